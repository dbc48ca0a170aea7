"""A simulated shop whose true demand curves are known, for scoring estimates and advice.

Three stores sell each product for 26 weeks. All stores share a product's markdowns, its
advertisements and its weekly luck. One product in seven is never marked down, deliveries sometimes
fall short, and a few units come back.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gridclear import Demand
from gridclear.model.checks import Floats

SHAPES = ("exponential", "linear", "constant elasticity")
_STORE_SHARES = np.array([0.5, 0.3, 0.2])
_WEEKS = 26
_ADVERTISING_LIFT = 1.3
_WEEKLY_SHOCK = 0.2  # This is the standard deviation of the logarithm of demand.
_SHORT_DELIVERIES, _RETURNS = 0.06, 0.02


class Shop(NamedTuple):
    """A shop's export, and the truth behind it."""

    lines: pd.DataFrame  # This has one row for each order line.
    products: pd.DataFrame  # By sku: the full price, its elasticity and its weekly units there.
    shape: str

    def curve(self, sku: str, weeks: float) -> Demand:
        """Return a product's true demand over some weeks, with advertising at its average."""
        price, elasticity, units = self.products.loc[sku, ["price", "elasticity", "units"]]
        if self.shape == "exponential":
            return Demand.exponential(weeks * units * np.exp(elasticity), elasticity / price)
        prices = np.linspace(0.3, 6, 571)
        quantities = weeks * units * _response(self.shape, prices, elasticity)
        return Demand.table([*price * prices, 7 * price], [*quantities, 0])


def _response(shape: str, price: Floats, elasticity: Floats) -> Floats:
    """Return demand at a share of the full price, as a multiple of demand at the full price."""
    if shape == "linear":
        return np.maximum(1 - elasticity * (price - 1), 0)
    return np.exp(-elasticity * (price - 1)) if shape == "exponential" else price**-elasticity


def simulate(seed: int, n_products: int = 150, shape: str = "exponential") -> Shop:
    """Return a shop whose curves have one of the `SHAPES`. A product has about 1,000 lines."""
    random, size = np.random.default_rng(seed), (n_products, _WEEKS, 1)
    full_price = random.lognormal(np.log(45), 0.5, n_products).round() + 4.99
    elasticity = random.normal(2.8, 0.5, n_products).clip(1.3)
    units = random.lognormal(np.log(27), 0.8, n_products)

    n_markdowns = random.integers(2, 7, n_products) * (np.arange(n_products) % 7 > 0)
    is_marked_down = random.random(size).argsort(axis=1) < n_markdowns[:, None, None]
    share = 1 - is_marked_down * random.choice([0.2, 0.3, 0.4, 0.5], size)
    price = (full_price[:, None, None] * share).round(2)
    is_advertised = random.random(size) < np.where(is_marked_down, 0.6, 0.1)
    lift = np.where(is_advertised, _ADVERTISING_LIFT, 1.0)
    usual = units[:, None, None] * _STORE_SHARES * lift
    usual = usual * _response(shape, price / full_price[:, None, None], elasticity[:, None, None])
    wanted = random.poisson(usual * random.lognormal(-(_WEEKLY_SHOCK**2) / 2, _WEEKLY_SHOCK, size))
    is_short = random.random(usual.shape) < _SHORT_DELIVERIES
    stock = np.ceil(usual * np.where(is_short, random.random(usual.shape), 4)) + 5 * ~is_short
    kept = np.minimum(wanted, stock).astype(int).ravel()

    # Most lines have one unit and some have two. A unit that comes back has two lines more.
    pairs, returns = random.binomial(kept // 2, 0.2), random.binomial(kept, _RETURNS)
    counts = np.concatenate([kept - 2 * pairs + returns, pairs, returns])
    kind, cell = np.divmod(np.arange(len(counts)).repeat(counts), len(kept))
    product, week, store = np.unravel_index(cell, usual.shape)
    seconds = (7 * week + random.integers(0, 7, len(cell))) * 86400
    seconds += random.integers(9 * 3600, 20 * 3600, len(cell))
    skus = np.array([f"SKU{i:05}" for i in range(n_products)], object)
    lines = pd.DataFrame(
        {
            "date": np.datetime64("2026-01-05T00:00:00") + seconds,
            "store": np.array(["North", "Centre", "South"], object)[store],
            "sku": skus[product],
            "price": price[product, week, 0],
            "quantity": np.array([1, 2, -1])[kind],
            "in_stock": np.where(wanted >= stock, "no", "yes").ravel()[cell],
            "advertised": is_advertised[product, week, 0].astype(int),
        }
    ).sort_values("date", ignore_index=True)
    lines.insert(0, "order_id", 1_000_000 + np.arange(len(lines)))
    truth = {"price": full_price, "elasticity": elasticity, "units": units * lift.mean(axis=(1, 2))}
    return Shop(lines, pd.DataFrame(truth, skus), shape)
