import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from gridclear import Demand, Grid, InputError, gap_stats, plot, sweep
from gridclear.plotting.captions import name_curve, short_labels
from gridclear.plotting.figures import new_figure
from tests.helpers import EXAMPLES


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
    assert panel.get_title() == "maximum over p₁, p₂, α; linear demand"


def test_regimes_have_a_legend(paper_cube):
    figure = plot(paper_cube.sel(alpha=0.5, capacity=0.5))
    assert [text.get_text() for text in figure.legends[0].texts][2] == "rationed"
    blank = figure.axes[0].collections[0].get_array().mask
    np.testing.assert_array_equal(blank, paper_cube.p2 >= paper_cube.p1)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_formats(cli, paper_path, name, start):
    cli("plot", paper_path, "-o", name)
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "beta_opt + q"}, "Unknown name"),
        ({"x": "p1", "y": "p1"}, "both"),
        ({"x": "price"}, "Unknown axis"),
        ({"variable": "regime,gap_naive"}, "together"),
        ({"variable": "regime", "x": "theta"}, "one number"),
        ({"hue": "alpha", "col": "α"}, "both"),
        ({"hue": "alpha", "y": "p2"}, "hue gives lines"),
        ({"row": "p1", "col": "p2"}, "342 panels"),
        ({"row": "alpha", "col_wrap": 2}, "col_wrap"),
        ({"vmax": 3}, "fixed colours"),
        ({"variable": "gap_naive", "x": "p1", "vmax": 3}, "no colour scale"),
        ({"variable": "gap_naive", "vmin": 3, "vmax": 1}, "vmin below vmax"),
        ({"variable": "gap_naive", "vmin": 0, "norm": "log"}, "above 0"),
        ({"variable": "gap_naive", "cmap": "virdis"}, "viridis"),
        ({"variable": "gap_naive", "levels": 1}, "levels"),
    ],
)
def test_bad_requests(paper_cube, options, message):
    with pytest.raises(InputError, match=message):
        plot(paper_cube, **options)


def test_panels_share_one_colour_scale(paper_cube):
    part = paper_cube.sel(capacity=[0.3, 0.9])
    *panels, bar = plot(part, "revenue_opt", row="capacity", col="alpha", title="Mine").axes
    assert bar.get_ylim() == pytest.approx(np.nanpercentile(part.revenue_opt, [0, 100]))
    cases = [(c, alpha) for c in (0.3, 0.9) for alpha in (0.2, 0.5, 0.8)]
    for panel, (c, alpha) in zip(panels, cases, strict=True):
        (mesh,) = panel.collections
        assert (panel.get_title(), mesh.norm) == (
            f"c = {c}, α = {alpha}",
            panels[0].collections[0].norm,
        )
        expected = part.revenue_opt.sel(capacity=c, alpha=alpha).T
        np.testing.assert_array_equal(mesh.get_array().filled(np.nan), expected)
    assert bar.figure.get_suptitle() == "Mine"


def test_a_line_for_each_hue_and_one_legend(paper_cube):
    figure = plot(paper_cube, "gap_naive", "capacity", hue="alpha", col="p1", p1=[0.5, 0.7])
    expected = paper_cube.gap_naive.sel(p1=[0.5, 0.7]).max("p2")
    drawn = [[line.get_ydata() for line in panel.lines] for panel in figure.axes]
    np.testing.assert_array_equal(drawn, expected)
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.texts] == ["0.2", "0.5", "0.8"]
    assert not any(panel.get_legend() for panel in figure.axes)
    assert len(plot(paper_cube, "gap_naive", "capacity", alpha=[0.2, 0.5]).axes[0].lines) == 1


def test_revenue_curves_side_by_side(paper_grid):
    figure = plot(paper_grid, x="theta", hue="alpha", col="p2", p1=0.3, p2=[0.1, 0.4], c=0.8)
    valid, invalid = figure.axes
    assert valid.lines[-1].get_xydata()[0] == pytest.approx([0.2928932, 0.2113726])
    assert (len(valid.lines), len(invalid.lines)) == (12, 0)


@pytest.mark.slow
def test_drawing_into_a_panel_of_ones_own(paper_cube):
    figure, (left, right) = new_figure(n_columns=2)
    assert plot(paper_cube, "gap_naive", ax=right, vmax=5, cmap="magma", title="") is figure
    (mesh,) = right.collections
    assert (mesh.get_clim(), mesh.cmap.name, mesh.colorbar.extend) == ((0, 5), "magma", "max")
    assert (left.has_data(), right.get_title()) == (False, "")
    with pytest.raises(InputError, match="one panel"):
        plot(paper_cube, ax=left, col="alpha")


@pytest.mark.slow
def test_a_log_scale_tells_no_gap_from_no_cell(paper_cube):
    (mesh,) = plot(paper_cube, "gap_naive", norm="log").axes[0].collections
    is_clear = mesh.to_rgba(mesh.get_array())[..., 3] == 0
    np.testing.assert_array_equal(is_clear, paper_cube.p2 >= paper_cube.p1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "capacity", ["0.1,0.5,0.55,0.9,100,inf", "0:1:0.05,inf", "0.5,inf", "0.50001,0.50002,9"]
)
def test_every_cell_and_tick_is_seen(capacity):
    figure = plot(Grid(0.6, 0.3, [0.2, 0.8], capacity), "theta_max", "capacity", "alpha")
    figure.draw_without_rendering()
    panel = figure.axes[0]
    assert (
        np.diff(panel.transData.transform(panel.collections[0].get_coordinates()[0])[:, 0]).min()
        > 15
    )
    boxes = [text.get_window_extent() for text in panel.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    assert len({text.get_text() for text in panel.get_xticklabels()}) == len(boxes)


def test_curves_are_named_as_a_person_would():
    assert name_curve(str(Demand.linear())) == "linear demand"
    assert name_curve(str(Demand.linear(2013.26, 10))) == "linear demand 2013 − 10p"
    normal = Grid(2, 1, 1, demand="normal:mean=50,sd=5:10:5,tolerance=1e-3").demand
    assert name_curve(str(next(iter(normal.values())))) == "normal demand (mean 50, sd 5)"
    labels = np.array([*normal, "linear:b=2", "data/north.csv", "A/B"], object)
    expected = ["normal, sd 5", "normal, sd 10", "linear, b 2", "north.csv", "A/B"]
    assert short_labels("demand", labels) == expected


@pytest.mark.slow
def test_labels_stay_text():
    cube = sweep(Grid([0.5, 0.6], 0.2, [0.2, 0.8], demand={"$x^$": "linear", "_b": "exponential"}))
    for role in ("hue", "col", "y"):
        figure = plot(cube, "revenue_opt", x="p1", title="$^$", **{role: "demand"})
        figure.draw_without_rendering()  # as maths, these would not parse
        assert any(
            "_b" in text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))
        )


@pytest.mark.slow
def test_the_command_takes_a_spec_and_the_options(cli):
    flags = ["--variable=gap_naive", "--col=alpha", "--col-wrap=2", "--levels=0,1,10", "--title=Hi"]
    cli("plot", EXAMPLES / "paper.toml", "-o", "a.svg", *flags)
    assert {"<!-- Hi -->", "<!-- α = 0.8 -->"} <= set(
        map(str.strip, Path("a.svg").read_text("utf-8").splitlines())
    )


@pytest.mark.parametrize("second", [np.logspace(-2, 1, 13), "0.1:0.6:0.1,inf", "0,0.1,0.11,50"])
def test_overlaid_lines_keep_their_coordinates(second):
    _, (panel,) = new_figure()
    for capacity, curve in (("0.1:1:0.1,inf", "linear"), (second, "exponential")):
        grid = Grid(0.5, 0.2, 0.5, capacity, demand=curve)
        plot(grid, "revenue_opt", x="capacity", ax=panel)
        np.testing.assert_array_equal(
            panel.lines[-1].get_xdata(), grid.axes["capacity"].clip(0, 1e200)
        )
    places = np.unique(np.concatenate([line.get_xdata() for line in panel.lines]))
    assert np.diff(panel.transData.transform(np.c_[places, places])[:, 0]).min() > 0
    assert len({line.get_color() for line in panel.lines}) == 2
    assert [t.get_text().split()[-2] for t in panel.get_legend().texts] == ["linear", "exponential"]
    assert panel.get_title() == ""


@pytest.mark.slow
def test_shared_text_axes_keep_their_labels():
    cube = sweep(Grid(0.5, 0.2, 0.5, [0.6, 0.9], demand=["linear", "exponential"])).load()
    _, panels = new_figure(n_columns=2, sharey=True)
    for panel, part in zip(panels, (cube, cube.isel(demand=[1, 0])), strict=True):
        plot(part, "revenue_opt", x="capacity", y="demand", ax=panel)
        np.testing.assert_array_equal(panel.collections[0].get_array(), cube.revenue_opt.squeeze())
    assert [text.get_text() for text in panels[0].get_yticklabels()] == ["linear", "exponential"]


def test_a_derived_quantity_has_its_own_words_and_colours(paper_cube):
    change = paper_cube.revenue_opt.diff("p1").sel(alpha=0.5, capacity=0.5).rename("change")
    figure = plot(change.assign_attrs(long_name="change", units="€"), vmax=0.01)
    (mesh,) = figure.axes[0].collections
    assert (mesh.cmap.name, mesh.get_clim()) == ("RdBu_r", (-0.01, 0.01))
    assert figure.axes[1].get_ylabel() == "change (€)"
    with pytest.raises(InputError, match="log scale"):
        plot(change, norm="log")


def test_statistics_get_a_panel_or_a_line_for_each_policy():
    grid = Grid(
        "0.1:0.9:0.1",
        "0.1:0.9:0.1",
        0.5,
        0.6,
        demand=["linear", "exponential"],
        risk_aversion=[0, 0.5],
    )
    stats = gap_stats(grid, by=["demand", "risk_aversion"])
    figure = plot(stats, "gap_max", x="risk_aversion", hue="demand")
    for panel, policy in zip(figure.axes, stats.policy.values, strict=True):
        assert policy.replace("_", "-") in panel.get_title()
        drawn = [line.get_ydata() for line in panel.lines]
        np.testing.assert_array_equal(drawn, stats.gap_max.sel(policy=policy))
    panel = Figure().subplots()
    plot(stats, "gap_mean", x="risk_aversion", demand="linear", ax=panel)
    assert len(panel.lines) == 2
    with pytest.raises(InputError, match="each policy"):
        plot(stats, "gap_max", x="risk_aversion", hue="demand", ax=panel)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["", "TkAgg"])
def test_a_script_with_no_display_draws_many_figures(tmp_path, backend):
    script = """
import gridclear, matplotlib.pyplot as plt
figures = [gridclear.plot(gridclear.Grid([0.5, 0.6], [0.2, 0.3], 0.5)) for _ in range(22)]
figures[0].savefig("first.png")
assert len(plt.get_fignums()) < 20
"""
    script += "" if backend else "assert plt.gcf() is figures[-1]"
    settings = {"MPLBACKEND": backend, "DISPLAY": "", "WAYLAND_DISPLAY": ""}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    subprocess.run(command, cwd=tmp_path, env=os.environ | settings, check=True)
    assert (tmp_path / "first.png").read_bytes().startswith(b"\x89PNG")
