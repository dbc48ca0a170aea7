"""The explorer in headless Chromium."""

import http.client
import os
import re
import shutil
import socket
import socketserver
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from gridclear import export, gap_stats, query, reproduce_paper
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
DATA = "([name, key]) => [...Bokeh.documents[0].get_model_by_name(name).data[key]]"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium"),
]


@pytest.fixture
def serve(spawn):
    def start(*arguments):
        server = spawn(*COMMAND, "explore", *arguments, "--no-browser", stderr=subprocess.PIPE)
        return re.search(r"http://127\.0\.0\.1:\d+/", server.stderr.readline())[0]

    return start


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=BROWSER, args=[offline])
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        expect.set_options(timeout=60_000)
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        yield page
        browser.close()
    assert errors == []
    assert all(request.startswith(("http://127.0.0.1:", "data:", "blob:")) for request in requests)


def expect_row(page, panel, name, *values):
    row = page.locator(f".{panel} tr", has=page.get_by_role("cell", name=name, exact=True))
    expect(row.locator("td")).to_have_text([name, *(f"{float(value):.6g}" for value in values)])


def drag(page, dim, pixels):
    handle = page.locator(f".slider-{dim} .noUi-handle")
    handle.hover()
    page.mouse.down()
    page.mouse.move(handle.bounding_box()["x"] + pixels, handle.bounding_box()["y"], steps=4)
    page.mouse.up()


def download(page, button):
    with page.expect_download() as started:
        page.get_by_role("button", name=button).click()
    return rows_of(started.value.path().read_text("utf-8"))


def test_the_page_shows_the_cubes_numbers(page, serve, paper_cube, tmp_path):
    export(paper_cube.assign_attrs(demand=MARKUP), tmp_path / "c.nc")
    page.goto(serve(tmp_path / "c.nc"))
    expect(page.locator(".heading")).to_contain_text(MARKUP)
    assert page.evaluate("window.ran") is None
    expect(page.locator(".advice")).to_contain_text("p₁ = 0.55, p₂ = 0.45, α = 0.5, c = 0.5:Ration")
    expect(page.locator(".advice")).to_contain_text("% of the market at 0.45")
    page.get_by_text("Click any cell").click()
    expect(page.get_by_text("always releases everything")).to_be_visible()
    page.get_by_text("Click any cell").click()

    for pixels, alpha in ((200, 0.8), (-140, 0.5), (200, 0.8)):
        drag(page, "alpha", pixels)
        part = paper_cube.sel(alpha=alpha, capacity=0.5)
        expect(page.locator(".slider-alpha")).to_contain_text(f"myopic customers, α = {alpha}")
        expect_row(page, "statistics", "largest gap (%)", *gap_stats(part).gap_max)

    page.get_by_label("variable").select_option(label="optimal θ, θ*")
    cell = part.sel(p1=0.65, p2=0.2)
    page.mouse.click(*page.evaluate(PIXEL_OF_CELL, [12, 3]))
    expect_row(page, "advice", "optimal revenue, Π(θ*)", cell.revenue_opt)
    expect_row(page, "advice", "optimal θ, θ*", cell.theta_opt)
    top = max(value for value in page.evaluate(DATA, ["curves", "pi"]) if value == value)
    assert top == pytest.approx(float(cell.revenue_opt))
    page.mouse.move(*page.evaluate(PIXEL_OF_CELL, [12.1, 3.1]))
    expect(page.locator(".bk-tooltip-row-value")).to_have_text(
        ["0.65", "0.2", f"{cell.theta_opt:#.6g}"]
    )

    rows = download(page, "these statistics")
    assert [float(row["gap_max"]) for row in rows] == gap_stats(part).gap_max.values.tolist()
    rows = download(page, "this slice")
    assert [float(row["theta_opt"]) for row in rows] == query(part).theta_opt.tolist()

    page.get_by_label("horizontal").select_option(label="capacity, c")
    expect(page.locator(".slider-p1")).to_contain_text("p₁ = 0.65")
    expect_row(page, "statistics", "valid cells", 120, 120)  # twelve values of p2 lie below it
    page.get_by_label("vertical").select_option(label="none: draw a line")
    expect_row(page, "statistics", "valid cells", 10, 10)
    page.reload()
    expect(page.locator(".advice")).to_contain_text("p₁ = 0.65, p₂ = 0.2, α = 0.8, c = 0.5")
    line = paper_cube.theta_opt.sel(p1=0.65, p2=0.2, alpha=0.8)
    assert page.evaluate(DATA, ["points", "y"]) == line.values.tolist()


@pytest.fixture
def tunnel():
    """Forwards another port to a server, as ssh does."""

    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(2**16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", server.target)) as far:
                threading.Thread(target=copy, args=(self.request, far), daemon=True).start()
                copy(far, self.request)

    def start(url):
        server.target = urlsplit(url).port
        return f"http://127.0.0.1:{server.server_address[1]}/"

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield start
        server.shutdown()


def test_a_grid_with_more_axes_through_a_tunnel(page, serve, tunnel):
    flags = ["--p1=0.1:0.9:0.05", "--p2=0.1:0.9:0.05", "--alpha=0.5", "--c=0.5,0.7,inf"]
    url = serve(*flags, "--patience=0.8,1", "--demand=linear", "--demand=exponential")
    page.goto(tunnel(url) + "?alpha=0.25")
    expect(page.locator(".status")).to_contain_text("alpha = 0.25, which this cube lacks")
    expect(page.locator(".heading")).to_contain_text("α = 0.5")
    expect(page.locator(".slider-alpha")).to_have_count(0)
    page.get_by_label("demand curve").select_option(label="exponential")
    expect(page.locator(".advice")).to_contain_text("demand: exponential")
    page.wait_for_url(lambda now: dict(parse_qsl(urlsplit(now).query))["demand"] == "exponential")

    for width in (1366, 800):
        page.set_viewport_size({"width": width, "height": 768})
        page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")
        for part in (".advice table", ".statistics table", ".slider-capacity", ".menu-demand"):
            box = page.locator(part).bounding_box()
            assert 0 <= box["x"] < box["x"] + box["width"] <= width

    for headers in ({"Host": "other.example"}, {"Origin": "http://127.0.0.1:1"}):
        connection = http.client.HTTPConnection("127.0.0.1", urlsplit(url).port)
        connection.request("GET", "/slice.csv", headers=headers)
        assert connection.getresponse().status == 403
        connection.close()


def test_a_difference_of_cubes_is_still_drawn(page, serve, paper_cube, tmp_path):
    change = paper_cube.drop_vars("regime").diff("alpha")
    export(change, tmp_path / "c.nc")
    page.goto(serve(tmp_path / "c.nc") + "?p1=0.6&p2=0.2&alpha=0.5&capacity=0.7&y=none")
    expect(page.locator(".statistics")).to_contain_text("a gap is a percentage")
    cell = change.sel(p1=0.6, p2=0.2, alpha=0.5, capacity=0.7)
    expect_row(page, "advice", "gap of the naive policy (%)", cell.gap_naive)
    assert float(cell.theta_max) in page.evaluate(DATA, ["points", "y"])


def test_the_papers_report_fits_the_window_and_links_to_its_files(page, tmp_path, monkeypatch):
    monkeypatch.setattr("gridclear.paper.report.draw_findings", list)  # Those take long.
    checks = reproduce_paper(tmp_path / "out")
    assert set(checks["verdict"]) == {"agrees", "corrected"}
    page.set_content(Path(checks.attrs["report"]).read_text("utf-8"))
    overflows = "all => all.map(part => part.scrollWidth - part.clientWidth)"
    assert set(page.eval_on_selector_all("html, section", overflows)) == {0}
    links = set(page.eval_on_selector_all("a", "all => all.map(a => a.getAttribute('href'))"))
    assert {f"#{h.get_attribute('id')}" for h in page.locator("h2").all()} <= links
    files = {path.name for path in (tmp_path / "out").iterdir()} - {"report.html"}
    assert {link for link in links if not link.startswith("#")} == files
