from pathlib import Path

import numpy as np
import pytest

from gridclear import Grid, InputError, plot


def test_a_map_shows_the_cube_with_invalid_cells_blank(paper_path, paper_cube, chunk_reads):
    panel = plot(paper_path, "theta_opt", "p2", "p1", alpha=0.8).axes[0]
    expected = paper_cube.theta_opt.sel(alpha=0.8, capacity=0.6)
    np.testing.assert_array_equal(panel.collections[0].get_array().filled(np.nan), expected)
    assert panel.get_xlabel() == "clearance price, p₂ (currency/item)"
    assert "α = 0.8, c = 0.6 (middle value)" in panel.get_title()
    assert {key.partition("/")[0] for key in chunk_reads} == {"theta_opt"}


def test_a_gap_shows_its_maximum(paper_cube):
    panel = plot(paper_cube, "gap_naive,gap_two_extreme", "c").axes[0]
    for line, name in zip(panel.lines, ["gap_naive", "gap_two_extreme"], strict=True):
        np.testing.assert_array_equal(line.get_ydata(), paper_cube[name].max(["p1", "p2", "alpha"]))
    assert "maximum over α" in panel.get_title().replace("\n", " ")


def test_regimes_have_a_legend(paper_cube):
    figure = plot(paper_cube.sel(alpha=0.5, capacity=0.5))
    assert [text.get_text() for text in figure.legends[0].texts][2] == "rationed"
    blank = figure.axes[0].collections[0].get_array().mask
    np.testing.assert_array_equal(blank, paper_cube.p2 >= paper_cube.p1)


def test_the_revenue_curve_marks_the_limit_and_the_optimum(paper_cube):
    panel = plot(paper_cube, x="theta", p1=0.3, p2=0.1, alpha=0.8, capacity=0.8).axes[0]
    psi, pi, limit, optimum = panel.lines
    assert psi.get_ydata()[-1] == pytest.approx(0.202)
    assert np.isnan(pi.get_ydata()[-1])
    assert limit.get_xdata()[0] == pytest.approx(0.625)
    assert optimum.get_xydata()[0] == pytest.approx([0.2928932, 0.2113726])


def test_infinite_capacity_has_a_place():
    panel = plot(Grid([0.5, 0.6], 0.2, 0.5, "0.2:1:0.2,inf"), "theta_max").axes[0]
    assert panel.get_yticklabels()[-1].get_text() == "∞"


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_formats(cli, paper_path, name, start):
    cli("plot", paper_path, "-o", name)
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "beta_opt"}, "does not hold"),
        ({"x": "p1", "y": "p1"}, "both"),
        ({"x": "price"}, "Unknown axis"),
        ({"variable": "regime,gap_naive"}, "together"),
        ({"variable": "regime", "x": "theta"}, "one number"),
    ],
)
def test_bad_requests(paper_cube, options, message):
    with pytest.raises(InputError, match=message):
        plot(paper_cube, **options)
