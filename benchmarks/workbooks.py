"""From the sales of thousands of products to a workbook of decisions, as whole commands."""

import shlex
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gridclear.benchmarks.harness import Result, Settings, Timings
from gridclear.benchmarks.processes import measure_process
from gridclear.benchmarks.releases import installations

_WEEKS = 26
_PLAN, _SCALE = "--horizon=12", "--scale=12 --fit=poisson"


def _write_inputs(folder: Path, n_products: int) -> str:
    """Write weekly sales and a product list, and return the command that advises on them."""
    random, skus = np.random.default_rng(0), np.array([f"SKU{i:05}" for i in range(n_products)])
    price, units = random.integers(2, 20, n_products) * 10.0, random.uniform(20, 80, n_products)
    share = random.permuted(
        np.tile(np.resize([1, 1, 1, 0.8, 0.6, 0.5], _WEEKS), (n_products, 1)), axis=1
    )
    sales = {"sku": skus.repeat(_WEEKS), "week": np.tile(np.arange(_WEEKS), n_products)}
    sales["price"] = (price[:, None] * share).ravel()
    sales["units"] = random.poisson(units[:, None] * (1 + 3 * (1 - share))).ravel()
    offered = [f"{p / 2:g} to {0.9 * p:g} by {p / 10:g}" for p in price]
    stock = (12 * units * random.uniform(0.8, 2.5, n_products)).round()
    listed = {"sku": skus, "price": price, "sale price": offered, "stock": stock}
    paths = [folder / f"{name}{n_products}.csv" for name in ("list", "sales")]
    for path, columns in zip(paths, (listed, sales), strict=True):
        pd.DataFrame(columns).to_csv(path, index=False)
    flags = ["--cases", paths[0], "--demand", paths[1], "-o", folder / "advice.xlsx"]
    return shlex.join(map(str, ["advise", *flags, "--alpha=0.5:0.8"]))


def workbook(settings: Settings) -> Iterator[Result]:
    """Advise on 5,000 products with five sale prices and 11 values of α each.

    A plan also runs its backtest and tries 12 starts. The baseline has only --scale.
    """
    n_products = settings.size(5000, 20)
    large, small = (_write_inputs(settings.folder, n) for n in (n_products, n_products // 10))
    work = f"{n_products:,} products, from their sales to a workbook"
    _, memory = measure_process(work, "-m", "gridclear", *shlex.split(f"{large} {_PLAN}"))
    results = pd.read_excel(settings.folder / "advice.xlsx")
    assert results["problem"].isna().all()
    assert results["revenue_expected"].count() == n_products
    if settings.quick:
        return
    yield memory

    ours, theirs = installations(settings)
    for installation in (ours, theirs):
        installation.environment["GRIDCLEAR_COMPILE"] = "always"
        installation.gridclear(f"{small} {_SCALE}")
    ours.gridclear(f"{small} {_PLAN}")
    sides = {
        "--horizon": partial(ours.gridclear, f"{large} {_PLAN}"),
        "a tenth of the products": partial(ours.gridclear, f"{small} {_PLAN}"),
        "--scale": partial(ours.gridclear, f"{large} {_SCALE}"),
        settings.baseline: partial(theirs.gridclear, f"{large} {_SCALE}"),
    }
    timings = Timings(work, sides, 3, units=dict.fromkeys(sides, n_products))
    yield timings.ratio("time against a tenth", "--horizon", "a tenth of the products", at_most=11)
    for flag in ("--horizon", "--scale"):
        yield timings.ratio(
            f"{flag}: time against {settings.baseline}", flag, settings.baseline, at_most=2
        )
