"""The explorer in headless Chromium."""

import http.client
import os
import re
import shutil
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from gridclear import export, gap_stats, query, reproduce_paper, solve
from tests.helpers import COMMAND, EXAMPLES, HANG_SECONDS, free_port, rows_of
from tests.models import waiting_cost

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
URL = re.compile(r"http://127\.0\.0\.1:\d+/")
MARKUP = "<img src=x onerror='window.ran = true'>"
PIXEL_OF_CELL = """async ([i, j]) => {
    const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name('map'))
    await view.ready  // A new colour bar moves the frame when the chart is next painted.
    await new Promise(requestAnimationFrame)
    const box = view.el.getBoundingClientRect()
    return [box.x + view.frame.x_scale.compute(i), box.y + view.frame.y_scale.compute(j)]
}"""
DATA = "([name, key]) => [...Bokeh.documents[0].get_model_by_name(name).data[key]]"
MAP_RANGES = """() => {
    const {x_range: x, y_range: y} = Bokeh.documents[0].get_model_by_name('map')
    return [x.start, x.end, y.start, y.end]
}"""
MAP_VALUES = "[...Bokeh.documents[0].get_model_by_name('cells').data.image[0]]"
PAPER = EXAMPLES / "paper.toml"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium"),
]


@pytest.fixture
def start_server(spawn):
    """A function that starts the explorer, and returns its process and its URL."""

    def start(*arguments):
        server = spawn(*COMMAND, "explore", *arguments, "--no-browser", stderr=subprocess.PIPE)
        return server, next(filter(None, map(URL.search, server.stderr)))[0]

    return start


@pytest.fixture
def serve(start_server):
    return lambda *arguments: start_server(*arguments, "--port=0")[1]


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        hang = 1000 * HANG_SECONDS
        browser = playwright.chromium.launch(executable_path=BROWSER, args=[offline], timeout=hang)
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.set_default_timeout(hang)
        expect.set_options(timeout=hang)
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


def expect_up_to_date(page):
    """Wait until the results are those of the controls. Until then they take no clicks."""
    expect(page.locator(".advice")).to_contain_text("At ")
    expect(page.locator(".stale")).to_have_count(0)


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
    expect(page.locator(".advice")).to_contain_text("0.45 and put enough for 8.25% of the market")
    page.get_by_text("Click any cell").click()
    expect(page.get_by_text("always releases everything")).to_be_visible()
    page.get_by_text("Click any cell").click()

    for pixels, alpha in ((200, 0.8), (-140, 0.5), (200, 0.8)):
        drag(page, "alpha", pixels)
        part = paper_cube.sel(alpha=alpha, capacity=0.5)
        expect(page.locator(".slider-alpha")).to_contain_text(f"myopic customers, α: {alpha}")
        expect_row(page, "statistics", "largest gap (%)", *gap_stats(part).gap_max)

    page.get_by_label("variable").select_option(label="optimal θ, θ*")
    page.wait_for_url(re.compile("variable=theta_opt"))
    expect_up_to_date(page)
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
    expect(page.locator(".slider-p1")).to_contain_text("p₁: 0.65")
    expect_row(page, "statistics", "valid cells", 120, 120)  # twelve values of p2 lie below it
    page.get_by_label("vertical").select_option(label="none: draw a line")
    expect_row(page, "statistics", "valid cells", 10, 10)
    page.reload()
    expect(page.locator(".advice")).to_contain_text("p₁ = 0.65, p₂ = 0.2, α = 0.8, c = 0.5")
    line = paper_cube.theta_opt.sel(p1=0.65, p2=0.2, alpha=0.8)
    assert page.evaluate(DATA, ["points", "y"]) == line.values.tolist()


def test_the_page_reloads_its_view_after_a_restart(page, start_server):
    port = f"--port={free_port()}"
    server, url = start_server(PAPER, port)
    page.goto(url + "?p1=0.65&p2=0.2&alpha=0.5&capacity=0.5&variable=gap_naive")
    expect_up_to_date(page)
    drag(page, "alpha", 200)
    expect(page.locator(".advice")).to_contain_text("α = 0.8")

    server.kill()
    server.wait()
    expect(page.get_by_role("alert")).to_contain_text("this page is out of date")
    box = page.locator(".slider-alpha .noUi-base").bounding_box()
    page.mouse.click(box["x"] + 2, box["y"] + 2)
    expect(page.locator(".slider-alpha")).to_contain_text("α: 0.8")  # The controls are locked.

    start_server(PAPER, port, "--demand=exponential")
    expect(page.locator(".heading")).to_contain_text("exponential")
    expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.get_by_label("variable").locator(":checked")).to_contain_text("gap of the naive")
    for pixels, alpha in ((0, 0.8), (-140, 0.5)):
        if pixels:
            drag(page, "alpha", pixels)
        solved = solve(0.65, 0.2, alpha, 0.5, "exponential")
        expect_row(page, "advice", "optimal revenue, Π(θ*)", solved.revenue_opt)
        expect_up_to_date(page)
        cells = page.evaluate(MAP_VALUES)
        assert cells[3 * 19 + 12] == pytest.approx(float(solved.gap_naive))


def test_the_next_server_takes_the_same_port_if_it_is_free(start_server):
    first, url = start_server(PAPER)
    connection = http.client.HTTPConnection("127.0.0.1", urlsplit(url).port)
    connection.request("GET", "/gap_stats.csv")  # A connection that is cut off lingers on its port.
    assert connection.getresponse().status == 200
    assert start_server(PAPER)[1] != url
    first.kill()
    first.wait()
    assert start_server(PAPER)[1] == url
    connection.close()


def test_a_slider_shows_its_value_and_redraws_only_the_last(page, serve):
    url = serve("--p1=0.1:0.9:0.1", "--p2=0.1:0.9:0.1", "--alpha=0:1:0.01", "--c=0.5,0.7,inf")
    page.goto(url + "?p1=0.6&p2=0.2&alpha=0.1&capacity=0.5")
    expect_up_to_date(page)
    page.evaluate("""() => {
        const address = [...Bokeh.documents[0].all_models].find(m => m.css_classes == 'address')
        window.drawn = []
        address.properties.text.change.connect(() => drawn.push(address.text))
    }""")
    page.locator(".slider-alpha .noUi-handle").focus()
    for _ in range(53):  # A key that is down already repeats.
        page.keyboard.down("ArrowRight")
    expect(page.locator(".slider-alpha .bk-slider-value")).to_have_text("0.63")
    expect(page.locator(".stale .advice")).to_contain_text("α = 0.1,")
    page.keyboard.up("ArrowRight")
    expect(page.locator(".advice")).to_contain_text("α = 0.63")
    expect_up_to_date(page)
    assert [dict(parse_qsl(text))["alpha"] for text in page.evaluate("drawn")] == ["0.63"]

    page.locator(".slider-capacity .noUi-handle").hover()
    page.mouse.down()
    page.mouse.move(1365, 0, steps=4)
    expect(page.locator(".slider-capacity .noUi-tooltip")).to_have_text("∞")
    page.mouse.up()
    expect(page.locator(".advice")).to_contain_text("c = ∞")


def test_swapping_the_axes_while_zoomed_shows_the_whole_map(page, serve):
    same = "0.05:0.95:0.05"  # So the labels do not show that the axes have changed.
    url = serve(f"--p1={same}", f"--p2={same}", "--alpha=0.2,0.5,0.8", "--c=0.5")
    page.goto(url + "?x=p1&y=p2&alpha=0.5")
    expect_up_to_date(page)
    whole = page.evaluate(MAP_RANGES)
    page.get_by_title("Box Zoom").first.click()
    page.mouse.move(*page.evaluate(PIXEL_OF_CELL, [12, 1]))
    page.mouse.down()
    page.mouse.move(*page.evaluate(PIXEL_OF_CELL, [17, 5]), steps=4)
    page.mouse.up()
    page.wait_for_function(f"({MAP_RANGES})()[0] > 11")
    zoomed = page.evaluate(MAP_RANGES)
    drag(page, "alpha", 200)
    expect(page.locator(".advice")).to_contain_text("α = 0.8")
    assert page.evaluate(MAP_RANGES) == zoomed

    page.get_by_label("horizontal").select_option(label="clearance price, p₂")
    expect(page.get_by_label("vertical").locator(":checked")).to_contain_text("p₁")
    expect_up_to_date(page)
    assert page.evaluate(MAP_RANGES) == whole


def test_advice_for_a_shop_on_a_phone(page, serve):
    flags = ["--p1=80,100", "--p2=60,90", "--alpha=0.3,0.6", "--c=625,800"]
    url = serve(*flags, "--demand", EXAMPLES / "jackets.csv")
    page.set_viewport_size({"width": 390, "height": 844})
    page.goto(url + "?p1=80&p2=60&alpha=0.6&capacity=800")
    expect(page.locator(".advice")).to_contain_text("Mark down the 59 that are left, to 60.")
    page.goto(url + "?p1=100&p2=90&alpha=0.3&capacity=625")
    loss = "could lose 1,849 (3.1%) of the optimal revenue of 60,456"
    expect(page.locator(".advice")).to_contain_text(loss)
    expect(page.locator("meta[name=viewport]")).to_have_count(1)
    page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture
def tunnel():
    """Forwards another port to a server, as ssh does, except during an outage."""
    opened, is_down = [], threading.Event()

    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(2**16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            opened.append(self.request)
            if is_down.is_set():
                return
            with socket.create_connection(("127.0.0.1", server.target)) as far:
                threading.Thread(target=copy, args=(self.request, far), daemon=True).start()
                copy(far, self.request)

    def start(url):
        server.target = urlsplit(url).port
        return f"http://127.0.0.1:{server.server_address[1]}/"

    @contextmanager
    def outage():
        is_down.set()
        for connection in opened:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        yield
        is_down.clear()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield SimpleNamespace(to=start, outage=outage)
        server.shutdown()


def test_a_grid_with_more_axes_through_a_tunnel_that_breaks(page, serve, tunnel):
    flags = ["--p1=0.1:0.9:0.05", "--p2=0.1:0.9:0.05", "--alpha=0.5", "--c=0.5,0.7,inf"]
    url = serve(*flags, "--patience=0.8,1", "--demand=linear", "--demand=exponential")
    page.goto(tunnel.to(url) + "?alpha=0.25")
    expect(page.locator(".status")).to_contain_text("alpha = 0.25, which this cube lacks")
    expect(page.locator(".heading")).to_contain_text("α = 0.5")
    expect(page.locator(".slider-alpha")).to_have_count(0)
    page.get_by_label("demand curve").select_option(label="exponential")
    expect(page.locator(".advice")).to_contain_text("demand: exponential")
    page.wait_for_url(lambda now: dict(parse_qsl(urlsplit(now).query))["demand"] == "exponential")

    with tunnel.outage():
        expect(page.get_by_role("alert")).to_contain_text("Not connected")
    expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.locator(".advice")).to_contain_text("demand: exponential")
    page.get_by_label("demand curve").select_option(label="linear")
    expect(page.locator(".advice")).to_contain_text("demand: linear")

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

    # A phone scales a page down unless the page has a viewport tag.
    phone = page.context.browser.new_page(viewport={"width": 390, "height": 844}, is_mobile=True)
    phone.set_default_timeout(1000 * HANG_SECONDS)
    phone.set_content(page.content())
    assert phone.evaluate("[innerWidth, document.documentElement.scrollWidth]") == [390, 390]
    assert set(phone.eval_on_selector_all(".checks", overflows)) == {0}
    phone.eval_on_selector_all(".gaps", "all => all.forEach(part => part.scrollLeft = 9999)")
    for table in phone.locator(".gaps").all():
        cells = table.locator("tbody tr").first.locator("td").all()
        alpha, label, last = (cells[i].bounding_box() for i in (0, 1, -1))
        assert 0 <= alpha["x"] < alpha["x"] + alpha["width"] <= label["x"] + 0.5
        assert label["x"] + label["width"] <= last["x"] < last["x"] + last["width"] <= 390


def test_a_model_has_a_slider_for_its_parameter_and_a_revenue_curve(serve, page):
    model = f"--model={EXAMPLES / 'models.py'}:waiting_cost"
    url = serve(PAPER, model, "--parameter=cost=0:0.04:0.02", "--market-cv=0,0.2")
    page.goto(f"{url}?p1=0.5&p2=0.3&alpha=0.8&capacity=0.7&cost=0.02&market_cv=0.2")
    expect_up_to_date(page)
    cell = solve(0.5, 0.3, 0.8, 0.7, market_cv=0.2, model=waiting_cost, parameters={"cost": 0.02})
    expect_row(page, "advice", "optimal revenue, Π(θ*)", cell.revenue_opt)
    expect(page.locator(".slider-cost")).to_be_visible()
    top = max(value for value in page.evaluate(DATA, ["curves", "pi"]) if value == value)
    assert top == pytest.approx(cell.revenue_opt.item())
