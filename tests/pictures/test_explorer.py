"""The explorer in headless Chromium."""

import os
import re
import shutil
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from gridclear import export, gap_stats
from tests.helpers import COMMAND, rows_of

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
MARKUP = "<img src=x onerror='window.ran = true'>"
PIXEL_OF_CELL = """([i, j]) => {
    const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name('map'))
    const box = view.el.getBoundingClientRect()
    return [box.x + view.frame.x_scale.compute(i), box.y + view.frame.y_scale.compute(j)]
}"""

pytestmark = pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium")


@pytest.fixture
def page(paper_cube, tmp_path, spawn):
    export(paper_cube.assign_attrs(demand=MARKUP), tmp_path / "c.nc")
    server = spawn(*COMMAND, "explore", tmp_path / "c.nc", "--no-browser", stderr=subprocess.PIPE)
    url = re.search(r"http://127\.0\.0\.1:\d+/", server.stderr.readline())[0]
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=BROWSER, args=[offline])
        page = browser.new_page(viewport={"width": 1500, "height": 900})
        expect.set_options(timeout=60_000)
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        page.goto(url)
        yield page
        browser.close()
    assert errors == []
    assert all(request.startswith((url, "data:", "blob:")) for request in requests)


def expect_row(page, panel, name, *values):
    row = page.locator(f".{panel} tr", has=page.get_by_role("cell", name=name, exact=True))
    expect(row.locator("td")).to_have_text([name, *(f"{float(value):.6g}" for value in values)])


def test_the_page_shows_the_cubes_numbers(page, paper_cube):
    expect(page.locator(".heading")).to_contain_text(MARKUP)
    assert page.evaluate("window.ran") is None
    expect_row(
        page, "statistics", "gap_max", *gap_stats(paper_cube.sel(alpha=0.5, capacity=0.6)).gap_max
    )

    handle = page.locator(".slider-alpha .noUi-handle")
    handle.hover()
    page.mouse.down()
    page.mouse.move(handle.bounding_box()["x"] + 200, handle.bounding_box()["y"], steps=4)
    page.mouse.up()
    part = paper_cube.sel(alpha=0.8, capacity=0.6)
    stats = gap_stats(part)
    expect(page.locator(".slider-alpha")).to_contain_text("alpha = 0.8")
    expect_row(page, "statistics", "gap_max", *stats.gap_max)

    page.get_by_label("variable").select_option("theta_opt")
    cell = part.sel(p1=0.5, p2=0.2)
    page.mouse.click(*page.evaluate(PIXEL_OF_CELL, [9, 3]))
    for name in ("p1", "p2", "theta_opt", "revenue_opt", "gap_two_extreme"):
        expect_row(page, "advice", name, cell[name])
    expect(page.locator(".advice")).to_contain_text("Ration the clearance")
    top = page.evaluate(
        "Math.max(...Bokeh.documents[0].get_model_by_name('curves').data.pi.filter(isFinite))"
    )
    assert top == pytest.approx(float(cell.revenue_opt))

    page.mouse.move(*page.evaluate(PIXEL_OF_CELL, [9.1, 3.1]))
    expect(page.locator(".bk-tooltip-row-value")).to_have_text(
        ["0.5", "0.2", f"{cell.theta_opt:#.6g}"]
    )

    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    rows = rows_of(download.value.path().read_text())
    assert [float(row["gap_max"]) for row in rows] == stats.gap_max.values.tolist()

    page.get_by_label("horizontal").select_option("capacity")
    expect_row(page, "statistics", "n_cells", 90, 90)  # p1 = 0.5 leaves nine values of p2
