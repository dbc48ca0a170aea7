"""A benchmark of reading a long sales history, fitting demand, and pricing each product."""

import gzip
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gridclear import Demand, InputError, limits
from gridclear.benchmarks.harness import Result, Settings, Sides, Timings, figure, seconds_of
from gridclear.benchmarks.processes import measure_process
from gridclear.model.demand.read_options import ReadOptions
from gridclear.retail.products.solving import answer_product_list


def history(settings: Settings) -> Iterator[Result]:
    """Time pricing against pandas, measure its memory, and time the refusal of a huge file."""
    random, n_products = np.random.default_rng(0), settings.size(10_000, 50)
    skus = np.array([f"SKU{i:05}" for i in range(n_products)])
    product, week = np.tile(np.arange(n_products), 100), np.arange(100).repeat(n_products)
    top_price, size = random.uniform(20, 200, (2, n_products))
    share = random.uniform(0.2, 0.8, len(product))
    sales = {
        "week": week,
        "sku": skus[product],
        "price": (share * top_price[product]).round(2),
        "units": random.poisson(5 * size[product] * (1 - share)),
    }
    path, cases = settings.folder / "history.csv", settings.folder / "products.csv"
    pd.DataFrame(sales).to_csv(path, index=False)
    stock = (20 * size).round()
    pd.DataFrame({"sku": skus, "alpha": 0.6, "stock": stock}).to_csv(cases, index=False)

    def ours() -> Any:
        with warnings.catch_warnings(action="ignore"):  # Some prices lie outside the data.
            options = ReadOptions(fit="linear", scale=12)
            return answer_product_list(cases, {}, str(path), options, sets_prices=True)[0]

    def with_pandas() -> pd.DataFrame:
        """Fit lines from grouped sums, which is far faster than a fit for each group."""
        rows = pd.read_csv(path)
        rows = rows.assign(squares=rows.price**2, products=rows.price * rows.units)
        means = rows.groupby("sku", sort=False)[["price", "units", "squares", "products"]].mean()
        b = (means.price * means.units - means.products) / (means.squares - means.price**2)
        return pd.DataFrame({"a": means.units + b * means.price, "b": b})

    def group_by_group() -> Any:
        groups = pd.read_csv(path).groupby("sku", sort=False)[["price", "units"]]
        return groups.apply(lambda rows: np.polyfit(rows.price, rows.units, 1))

    lines = with_pandas()
    expected = lines.a / lines.b * (1 - np.minimum(stock / (12 * lines.a), 2 / 3.4))
    np.testing.assert_allclose(ours()["p2_opt"], expected, rtol=1e-9)
    work = "a million rows for 10,000 products: read, fitted and priced"
    sides: Sides = {"gridclear": ours, "pandas with grouped sums": with_pandas}
    sides["pandas with a fit for each group"] = group_by_group
    timings = Timings(work, sides, settings.rounds(5))
    for rival in list(sides)[1:]:
        yield timings.ratio(f"time against {rival}", "gridclear", rival, at_most=5)
    if settings.quick:
        return
    command = ["prices", "--cases", cases, "--demand", path, "--fit=linear", "--format=csv"]
    yield measure_process(work, "-m", "gridclear", *command)[1]._replace(at_most=2048)

    with gzip.open(compressed := settings.folder / "huge.csv.gz", "wb", compresslevel=1) as file:
        for _ in range(2 * limits.TABLE_BYTES // 2**24):
            file.write(b"10,20,3\n" * 2**21)

    def refuse() -> None:
        with suppress(InputError):
            Demand.read(compressed)

    yield figure("a gzipped gigabyte", "time to refuse it", seconds_of(refuse), " s")
