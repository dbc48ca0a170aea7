"""Stores and sizes that start late or are renamed, totals among the rows, and missing days."""

import numpy as np
import pandas as pd
import pytest

from gridclear import InputError, InputWarning, fit_demand

pytestmark = pytest.mark.filterwarnings("ignore::gridclear.InputWarning")

MONDAYS = pd.date_range("2026-03-02", periods=16, freq="7D")


def sales_of(parts, rate, n_products=8, days=MONDAYS, role="store"):
    """Return steady sales of `rate` a period at the price 40, with staggered markdowns."""
    index = [days, [f"S{i}" for i in range(n_products)], parts]
    rows = pd.MultiIndex.from_product(index, names=["date", "sku", role]).to_frame(index=False)
    week = (rows["date"] - days[0]).dt.days // 7
    rows["price"] = np.where((week + 3 * rows["sku"].str[1:].astype(int)) % 8 < 3, 30, 40)
    rows["units"] = np.random.default_rng(0).poisson(rate * 2 ** (4 - rows["price"] / 10))
    return rows[rows["units"] > 0].reset_index(drop=True)


def demand(sales, fit="seasonal", **options):
    """Return the demand of all products at the price 40."""
    fits = fit_demand(sales, fit, **options)
    return (fits["a"] * np.exp(-40 * fits["b"])).sum()


@pytest.mark.parametrize("n_weeks", [1, 2, 3, 6])
@pytest.mark.parametrize(("rate", "n_products"), [(30, 8), (2, 40), (0.4, 100), (30, 1)])
@pytest.mark.parametrize("role", ["store", "size"])
def test_renamed_stores_or_sizes_count_once(role, rate, n_products, n_weeks):
    sales = sales_of([*"ABC"], rate, n_products, role=role)
    renamed = sales[role].mask(sales["date"] >= MONDAYS[-n_weeks], sales[role] + "2")
    noise = (3 * rate * n_products * n_weeks) ** -0.5
    assert demand(sales.assign(**{role: renamed})) == pytest.approx(demand(sales), rel=3 * noise)


@pytest.mark.parametrize("fit", ["seasonal", "poisson"])
def test_one_renamed_store_counts_once(fit):
    sales = sales_of([*"AB"], 30)
    is_renamed = (sales["date"] >= MONDAYS[-3]) & (sales["store"] == "A")
    assert demand(sales.assign(store=sales["store"].mask(is_renamed, "C")), fit) == pytest.approx(
        480, rel=0.06
    )


@pytest.mark.parametrize("n_weeks", [1, 3])
def test_new_stores_add_to_the_level_and_not_to_the_trend(n_weeks):
    sales = sales_of([*"ABCD"], 30)
    sales = sales[(sales["store"] < "C") | (sales["date"] >= MONDAYS[-n_weeks])]
    assert demand(sales) == pytest.approx(960, rel=0.08)
    assert abs(fit_demand(sales, "seasonal")["trend"].median()) < 1


def test_stores_that_sell_seldom_keep_their_periods_of_no_sales():
    assert demand(sales_of(range(200), 0.1), "poisson") == pytest.approx(160, rel=0.06)


def with_totals(sales, role, groups, at_end=False):
    """Return the sales with a row for each named group of labels, in each period."""
    keys, parts = [key for key in ("date", "sku", "store", "size") if key in sales], []
    for name, members in groups:
        rows = sales[sales[role].isin(members)]
        total = rows.assign(**{role: name}).groupby(keys, as_index=False)
        parts += [rows, total.agg({"price": "mean", "units": "sum"})]
    parts = parts[::2] + parts[1::2] if at_end else parts
    return pd.concat(parts).sort_values("date", kind="stable").reset_index(drop=True)


def assert_same_curves(sales, clean, **options):
    found, expected = (
        fit_demand(each, "poisson", **more).dropna(subset="b").set_index("product")[["a", "b"]]
        for each, more in ((sales, options), (clean, {}))
    )
    pd.testing.assert_frame_equal(found.sort_index(), expected.sort_index(), rtol=1e-6)


@pytest.mark.parametrize("at_end", [False, True])
@pytest.mark.parametrize(
    ("role", "groups"),
    [
        ("store", {"North": "AC", "South": "BDE"}),
        ("store", {"North": "ABCD", "South": "E"}),
        ("size", {"Small ones": "AB", "Large ones": "CDE"}),
    ],
)
def test_a_store_or_size_that_adds_up_others_is_left_out(role, groups, at_end):
    clean = sales_of([*"ABCDE"], 20, role=role)
    sales = with_totals(clean, role, [(name, [*x]) for name, x in groups.items()], at_end)
    with pytest.warns(InputWarning, match="are the sum of other rows in every period"):
        assert_same_curves(sales, clean)


@pytest.mark.parametrize("n_products", [6, 40, 1200])
@pytest.mark.parametrize("names", [("Tops", "Shoes"), ("", "")])
def test_a_departments_total_is_not_a_product(names, n_products):
    clean = sales_of(["A"], 30, n_products).drop(columns="store")
    halves = np.split(clean["sku"].unique(), 2)
    sales = with_totals(clean, "sku", list(zip(names, halves, strict=True)))
    assert_same_curves(sales, clean)
    assert f"{clean['units'].sum():,} units" in " ".join(fit_demand(sales).attrs["notes"])
    if names[0]:
        assert fit_demand(sales, "poisson", product="Tops")["b"].item() > 0


def test_a_row_without_a_product_is_not_given_to_the_one_above():
    sales = sales_of(["A"], 30).drop(columns="store")
    with pytest.raises(InputError, match="is empty; name the product"):
        fit_demand(sales.assign(sku=sales["sku"].replace("S3", "")))


def test_stores_in_fixed_proportions_are_not_totals():
    sales = sales_of([1, 2, 3], 30)
    sales["units"] = sales["store"] * np.where(sales["price"] < 40, 20, 10)
    assert demand(sales, "poisson") == pytest.approx(8 * 60)


@pytest.mark.parametrize("form", ["%d %b %Y", "%Y-%m-%d 00:00:00", "%Y/%m/%d"])
def test_files_overlap_however_they_write_dates_and_stores(tmp_path, form):
    sales = sales_of(["North", "South"], 20)
    later = sales[sales["date"] >= MONDAYS[6]]
    later = later.assign(date=later["date"].dt.strftime(form), store=later["store"].str.upper())
    sales[sales["date"] < MONDAYS[10]].to_csv(tmp_path / "a.csv", index=False)
    later.to_csv(tmp_path / "b.csv", index=False)
    assert_same_curves([tmp_path / "a.csv", tmp_path / "b.csv"], sales)


def test_files_that_date_the_same_weeks_differently_are_refused(tmp_path):
    sales = sales_of(["North"], 20)
    sales.to_csv(tmp_path / "a.csv", index=False)
    sales.assign(date=sales["date"] + pd.Timedelta(days=6)).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(InputError, match="totals for the same week 16 times"):
        fit_demand([tmp_path / "a.csv", tmp_path / "b.csv"], "poisson")


DAYS = pd.date_range(MONDAYS[0], periods=16 * 7)


def daily_sales():
    sales = sales_of(["A"], 30, days=DAYS).drop(columns="store")
    sales["units"] *= np.where(sales["date"].dt.day_of_week == 5, 3, 1)
    return sales[sales["date"].dt.day_of_week < 6]


@pytest.mark.parametrize("missing", [DAYS[-11:-8], DAYS[-6:-3], DAYS[-26:-10]])
def test_days_that_the_whole_file_lacks_are_not_a_fall_in_demand(missing):
    sales = daily_sales()
    found = demand(sales[~sales["date"].isin(missing)], period="week")
    assert found == pytest.approx(8 * 8 * 30, rel=0.03)


@pytest.mark.parametrize("n_days", [4, 10])
def test_a_product_launched_in_midweek_has_a_whole_weeks_demand(n_days):
    sales = daily_sales()
    sales = sales[(sales["sku"] != "S2") | (sales["date"] >= DAYS[-n_days])]
    fit = fit_demand(sales, "seasonal", period="week").set_index("product").loc["S2"]
    assert fit["a"] * np.exp(-40 * fit["b"]) == pytest.approx(8 * 30, rel=0.15)


def declining_weeks(label, heading="week"):
    sales = sales_of(["A"], 200, days=MONDAYS - pd.Timedelta(weeks=16)).drop(columns="store")
    days = sales.pop("date")
    n_left = (days.max() - days).dt.days // 7
    sales["units"] = (sales["units"] * 1.05**n_left).round()
    sales[heading] = [*map(label, days, days + pd.Timedelta(days=6), n_left)]
    return sales


@pytest.mark.parametrize(
    ("label", "heading"),
    [
        (lambda first, last, n: f"{first:%b %d} - {last:%b %d, %Y}", "week"),
        (lambda first, last, n: f"{first:%d} – {last:%d %B %Y}", "week"),
        (lambda first, last, n: f"{first:%b %d} - {last:%b %d}", "week"),
        (lambda first, last, n: f"{first:%F} to {last:%F}", "period"),
        (lambda first, last, n: f"{first:%b} Wk{(first.day + 6) // 7}", "week"),
        (lambda first, last, n: f"{n + 1} weeks ago", "week"),
        (lambda first, last, n: n, "weeks ago"),
        (lambda first, last, n: -n, "week"),
    ],
)
def test_weeks_keep_their_order_under_other_labels(label, heading):
    sales = declining_weeks(label, heading).sample(frac=1, random_state=0)
    expected = fit_demand(declining_weeks(lambda first, last, n: first), "seasonal")
    found = fit_demand(sales.sort_values("sku"), "seasonal", columns={"date": heading})
    assert found["trend"].tolist() == pytest.approx(expected["trend"].tolist())
    assert found["trend"].median() == pytest.approx(-4.8, abs=0.5)


@pytest.mark.parametrize("form", ["{0:%d/%m}", "{0:%d/%m}-{1:%d/%m}"])
def test_a_forecast_refuses_labels_whose_order_is_in_doubt(form):
    with pytest.raises(InputError, match="leave it in doubt"):
        fit_demand(declining_weeks(form.format), "seasonal")


@pytest.mark.parametrize("fit", ["poisson", "linear"])
@pytest.mark.parametrize("n_weeks", [1, 5, 16])
@pytest.mark.parametrize(
    ("role", "rate"), [("store", 30), ("size", 30), ("country", 30), ("store", 2)]
)
def test_exports_that_overlap_in_one_file_count_once(role, rate, n_weeks, fit):
    sales = sales_of([*"AB"], rate, role=role)
    pasted = pd.concat([sales, sales[sales["date"] >= MONDAYS[-n_weeks]]])
    with pytest.warns(InputWarning, match=f"count once: {len(pasted) - len(sales)}, from row"):
        found = fit_demand(pasted, fit)
    pd.testing.assert_frame_equal(found[["a", "b"]], fit_demand(sales, fit)[["a", "b"]])


def test_one_repeated_total_counts_once_and_a_changed_one_is_refused():
    sales = pd.DataFrame({"date": MONDAYS[:4], "price": [40, 30, 20, 40], "qty": [20, 40, 80, 20]})
    assert demand(sales.iloc[[0, 1, 2, 2, 3]], "poisson") == pytest.approx(20)
    with pytest.raises(InputError, match="row 5 has other totals than before"):
        fit_demand(pd.concat([sales[:3].assign(qty=[20, 40, 33]), sales[1:]]))


def test_order_lines_that_happen_to_be_alike_all_count():
    random = np.random.default_rng(0)
    for _ in range(20):
        days = random.integers(0, 112, 40)
        lines = pd.DataFrame({"date": MONDAYS[0] + pd.to_timedelta(days, "D")})
        lines = lines.assign(price=40 - 10 * (days // 7 % 2), qty=random.choice([1, 1, 2, 3], 40))
        lines["qty"] *= 1 + days // 7 % 2
        assert f"come to {lines['qty'].sum()} units" in "".join(fit_demand(lines).attrs["notes"])


def test_a_size_called_all_counts_unless_it_sells_as_much_as_the_rest():
    sales = sales_of(["M", "L", "All"], 20, role="size")
    assert demand(sales) == pytest.approx(demand(sales.replace("All", "One")), rel=1e-9)


@pytest.mark.parametrize("kind", ["age", "season"])
def test_a_products_age_or_season_is_no_length_of_a_period(kind):
    sales = sales_of(["A"], 50).drop(columns="store")
    more = {"weeks on sale": sales.groupby("sku").cumcount() + 1}
    if kind == "season":
        starts = np.where(sales["sku"] < "S4", "2026-01-05", "2026-03-02")
        more = {"start date": starts, "end date": "2026-08-30"}
    assert demand(sales.assign(**more)) == pytest.approx(demand(sales), rel=1e-9)


def test_small_sales_on_one_day_are_no_overlap_of_exports():
    random, days = np.random.default_rng(0), pd.date_range("2026-03-02", periods=60)
    sales = pd.DataFrame({"date": days, "price": np.repeat([40, 30], 30)})
    sales["qty"] = random.integers(1, 4, 60) + (sales["price"] < 40)
    again = sales[::5].assign(qty=sales["qty"][::5] + (np.arange(12) < 3))
    lines = pd.concat([sales, again]).sort_values("date")
    notes = " ".join(fit_demand(lines).attrs["notes"])
    assert f"{lines['qty'].sum()} units" in notes
