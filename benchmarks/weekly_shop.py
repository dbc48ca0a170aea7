"""A fashion shop part of the way through a season, for scoring plans and their forecasts.

It imports nothing from gridclear, and its customers are not the paper's. They arrive week by week,
each style has a trend of its own, and every week has its luck. Some of the buyers in the three
weeks before a markdown wait for its first week, whatever the stock, and the rest who refuse a price
are gone.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]

PAST, AHEAD = 16, 10
MARKDOWNS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
_FIRST_MONDAY = np.datetime64("2026-08-03")
_SIZES = {"XS": 0.1, "S": 0.2, "M": 0.35, "L": 0.25, "XL": 0.1}
_WEEKS_OF_WAITING = 3
_SHARED_LUCK, _OWN_LUCK, _TREND_SPREAD = 0.06, 0.12, 0.01  # in the logarithm of demand


@dataclass(frozen=True)
class Season:
    """What kind of shop it is."""

    trend: float  # the growth of demand in a week
    waiting: float
    has_constant_elasticity: bool = False  # Otherwise the response to price is exponential.
    has_sizes: bool = False  # Sizes are bought in the wrong mix, and some have sold out.
    marks_slow_sellers: bool = False  # Otherwise chance decides which styles are marked down.


class Shop:
    """A shop's `sales` so far and its `stock` list, with the truth about the weeks ahead.

    Arrays are over (style, size, week), or over the first of those.
    """

    def __init__(self, season: Season, seed: int, n_styles: int = 120) -> None:
        self._season, self._random = season, np.random.default_rng(seed)
        random, weeks = self._random, np.arange(PAST + AHEAD)
        self.full_price = random.lognormal(np.log(60), 0.4, n_styles).round() - 0.01
        self._elasticity = random.normal(2.45, 0.4, n_styles).clip(1.2)
        planned = random.lognormal(np.log(50), 0.6, n_styles)
        level = planned * random.lognormal(0, 0.3, n_styles)
        spread = _TREND_SPREAD * (1 + season.marks_slow_sellers)
        own = random.normal(0, spread, n_styles)
        mix = np.array([*_SIZES.values()]) if season.has_sizes else np.ones(1)
        shares = random.dirichlet(25 * mix, n_styles)
        course = np.exp(np.outer(np.log1p(season.trend) + own, weeks))
        self._usual = level[:, None, None] * shares[..., None] * course[:, None]
        luck = self._luck(_SHARED_LUCK, len(weeks)) * self._luck(_OWN_LUCK, n_styles, 1, len(weeks))
        self._actual = self._usual * luck

        start = random.integers(8, PAST - 1, n_styles)
        score = random.random(n_styles)
        if season.marks_slow_sellers:  # They fell short of the plan in the four weeks before.
            recent = (weeks < start[:, None]) & (weeks >= start[:, None] - 4)
            expected = planned * (recent * (1 + season.trend) ** weeks).sum(axis=1)
            score = (self._actual.sum(axis=1) * recent).sum(axis=1) / expected
        start = np.where(score < np.quantile(score, 0.55), start, PAST)
        depth = random.choice([0.2, 0.3, 0.4], n_styles) * (start < PAST)
        self.price = (self.full_price * (1 - depth)).round(2)
        wanted = self._wanted(self._actual[..., :PAST], self.full_price, self.price, start)

        ahead = self._wanted(self._usual[..., PAST:], self.price, self.price, AHEAD + 0 * start)
        left = ahead.sum(axis=(1, 2)) * random.uniform(0.8, 3.0, n_styles)
        wanted = random.poisson(wanted).astype(float)
        bought = np.outer(wanted.sum(axis=(1, 2)) + left, mix).round()
        sold = np.diff(np.minimum(wanted.cumsum(axis=2), bought[..., None]), axis=2, prepend=0)
        self._left = bought - sold.sum(axis=2)
        self._write_tables(sold, start)

    def _luck(self, spread: float, *shape: int) -> Floats:
        return self._random.lognormal(-(spread**2) / 2, spread, shape)

    def _wanted(self, level: Floats, first: Floats, second: Floats, start: NDArray) -> Floats:
        """Return the demand in each week, if the price goes from the first to the second."""
        to_go = (start[:, None] - np.arange(level.shape[2]))[:, None]
        price = np.where(to_go > 0, first[:, None, None], second[:, None, None])
        share = price / self.full_price[:, None, None]
        rise = np.log(share) if self._season.has_constant_elasticity else share - 1
        wanted = level * np.exp(-self._elasticity[:, None, None] * rise)
        is_soon = (to_go > 0) & (to_go <= _WEEKS_OF_WAITING) & (second < first)[:, None, None]
        waiting = self._season.waiting * wanted * is_soon
        return wanted - waiting + (to_go == 0) * waiting.sum(axis=2, keepdims=True)

    def _write_tables(self, sold: Floats, start: NDArray) -> None:
        style, size, week = np.indices(sold.shape).reshape(3, -1)
        skus, sizes = np.array([f"ST{i:04}" for i in range(len(sold))]), np.array([*_SIZES])
        price = np.where(week < start[style], self.full_price[style], self.price[style])
        sales = {"week": _FIRST_MONDAY + 7 * week, "sku": skus[style], "size": sizes[size]}
        self.sales = pd.DataFrame(sales | {"price": price, "units": sold.ravel().astype(int)})
        style, size = np.indices(self._left.shape).reshape(2, -1)
        stock = {"sku": skus[style], "size": sizes[size], "full price": self.full_price[style]}
        stock |= {"current price": self.price[style], "stock": self._left.ravel().astype(int)}
        self.stock = pd.DataFrame(stock)
        if not self._season.has_sizes:
            del self.sales["size"], self.stock["size"]

    def revenue(self, sale_price: Floats, start: NDArray, *, with_luck: bool) -> Floats:
        """Return each style's revenue ahead under a plan: in usual weeks, or as it turns out."""
        level = (self._actual if with_luck else self._usual)[..., PAST:]
        wanted = self._wanted(level, self.price, sale_price, start)
        wanted = self._random.poisson(wanted).astype(float) if with_luck else wanted
        sold = np.diff(np.minimum(wanted.cumsum(axis=2), self._left[..., None]), axis=2, prepend=0)
        is_early = np.arange(AHEAD) < start[:, None]
        price = np.where(is_early, self.price[:, None], sale_price[:, None])
        return (sold.sum(axis=1) * price).sum(axis=1)

    def best_revenue(self) -> Floats:
        """Return each style's revenue in usual weeks at its best price and week."""
        offered = np.minimum(np.outer(1 - MARKDOWNS, self.full_price).round(2), self.price)
        plans = (
            (p, np.full(len(p), week)) for p in [self.price, *offered] for week in range(AHEAD)
        )
        return np.max([self.revenue(*plan, with_luck=False) for plan in plans], axis=0)
