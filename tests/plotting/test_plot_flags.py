"""Each flag of `gridclear plot` has its effect on the figure that the command saves."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib import colormaps, image

from gridclear.plotting import figures

ONE_MAP = ["--sel", "alpha=0.5", "capacity=0.5"]


@pytest.fixture
def draw(cli, paper_path, monkeypatch):
    """Runs the command on the paper's cube, and returns the figure that it saved as a.png."""
    saved, save = [], figures.save

    def recording_save(figure, path):
        saved.append(figure)
        return save(figure, path)

    def run(*flags):
        cli("plot", paper_path, "-o", "a.png", "--variable=revenue_opt", *flags)
        return saved.pop()

    monkeypatch.setattr(figures, "save", recording_save)
    return run


@pytest.fixture
def revenue(paper_cube):
    """The values of the map that ONE_MAP selects."""
    return paper_cube.revenue_opt.sel(alpha=0.5, capacity=0.5)


def mesh_of(figure):
    (mesh,) = figure.axes[0].collections
    return mesh


def values_in(panel):
    return panel.collections[0].get_array().filled(np.nan)


def test_x_alone_draws_a_line_over_that_axis(draw, paper_cube):
    (panel,) = draw("--x", "capacity", "--sel", "p1=0.6", "p2=0.3", "alpha=0.5").axes
    (line,) = panel.lines
    expected = paper_cube.revenue_opt.sel(p1=0.6, p2=0.3, alpha=0.5)
    np.testing.assert_array_equal(line.get_xydata(), np.c_[expected.capacity, expected])
    assert panel.get_xlabel() == "capacity, c (items)"


def test_x_and_y_draw_a_map_over_those_axes(draw, paper_cube):
    panel = draw("--x", "capacity", "--y", "alpha", "--sel", "p1=0.6", "p2=0.3").axes[0]
    expected = paper_cube.revenue_opt.sel(p1=0.6, p2=0.3).transpose("alpha", "capacity")
    np.testing.assert_array_equal(values_in(panel), expected)
    assert panel.get_ylabel() == "share of myopic customers, α"


def test_y_alone_takes_the_first_other_axis_for_x(draw, revenue):
    panel = draw("--y", "p1", *ONE_MAP).axes[0]
    np.testing.assert_array_equal(values_in(panel), revenue.transpose("p1", "p2"))
    assert panel.get_xlabel().startswith("clearance price")


def test_row_stacks_a_panel_for_each_value(draw, paper_cube):
    *panels, _ = draw("--row", "alpha", "--sel", "capacity=0.5").axes
    for row, (panel, alpha) in enumerate(zip(panels, [0.2, 0.5, 0.8], strict=True)):
        assert panel.get_subplotspec().get_geometry() == (3, 1, row, row)
        assert panel.get_title() == f"α = {alpha}"
        expected = paper_cube.revenue_opt.sel(alpha=alpha, capacity=0.5)
        np.testing.assert_array_equal(values_in(panel), expected.T)


def test_hue_draws_a_line_of_its_own_colour_for_each_value(draw, paper_cube):
    (panel,) = draw("--hue", "alpha", "--sel", "p1=0.6", "p2=0.3").axes
    expected = paper_cube.revenue_opt.sel(p1=0.6, p2=0.3)
    np.testing.assert_array_equal([line.get_ydata() for line in panel.lines], expected)
    legend, colours = panel.get_legend(), [line.get_color() for line in panel.lines]
    assert [text.get_text() for text in legend.texts] == ["0.2", "0.5", "0.8"]
    assert [line.get_color() for line in legend.get_lines()] == colours
    assert len(set(colours)) == 3


def test_cmap_colours_a_map(draw, revenue):
    mesh = mesh_of(draw("--cmap", "magma", *ONE_MAP))
    assert mesh.to_rgba(float(revenue.max())) == colormaps["magma"](1.0)


def test_cmap_colours_hues(draw):
    (panel,) = draw("--hue", "alpha", "--x", "capacity", "--cmap", "magma").axes
    colours = [line.get_color() for line in panel.lines]
    shades = colours / colormaps["magma"]([0, 0.45, 0.9])[:, :3]  # The lightest would be faint.
    np.testing.assert_allclose(shades, shades[0, 0])
    assert 0.8 < shades[0, 0] < 1


@pytest.mark.parametrize(("norm", "middle"), [("linear", 0.505), ("log", 0.1)])
def test_norm_decides_which_value_has_the_middle_colour(draw, norm, middle):
    mesh = mesh_of(draw("--norm", norm, "--vmin", 0.01, "--vmax", 1, *ONE_MAP))
    assert mesh.norm(middle) == pytest.approx(0.5)
    assert mesh.colorbar.ax.get_yscale() == norm


def test_vmin_sets_only_the_lower_end(draw, revenue):
    mesh = mesh_of(draw("--vmin", 0.1, *ONE_MAP))
    assert (mesh.get_clim(), mesh.colorbar.extend) == ((0.1, revenue.max()), "min")


def test_vmax_sets_only_the_upper_end(draw, revenue):
    mesh = mesh_of(draw("--vmax", 0.2, *ONE_MAP))
    assert (mesh.get_clim(), mesh.colorbar.extend) == ((revenue.min(), 0.2), "max")


def test_vmin_may_be_zero(draw, revenue):
    assert mesh_of(draw("--vmin", 0, *ONE_MAP)).get_clim() == (0, revenue.max())


def test_robust_ends_the_scale_at_percentiles(draw, revenue):
    full, robust = (mesh_of(draw(*flags, *ONE_MAP)).get_clim() for flags in ([], ["--robust"]))
    assert full == (revenue.min(), revenue.max())
    assert robust == pytest.approx(np.nanpercentile(revenue, [2, 98]))
    assert full[0] < robust[0] < robust[1] < full[1]


@pytest.mark.parametrize("flags", [[], ["--col", "alpha"]])
def test_figsize_sets_the_size_of_the_picture(draw, flags):
    draw("--figsize", 9, 4, *flags)
    assert image.imread("a.png").shape[:2] == (4 * 130, 9 * 130)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--row price", "Unknown axis"),
        ("--cmap virdis", "viridis"),
        ("--vmin 2 --vmax 1", "vmin below vmax"),
        ("--norm log --vmin 0", "above 0"),
        ("--x p1 --robust", "no colour scale"),
        ("--figsize 0 4", "figsize"),
        ("--figsize 6 -4", "figsize"),
        ("--figsize nan 4", "figsize"),
        ("--figsize 6 inf", "figsize"),
    ],
)
def test_a_bad_value_is_an_error_and_writes_nothing(cli, paper_path, flags, message):
    command = ["plot", paper_path, "-o", "a.png", "--variable=revenue_opt", *flags.split()]
    assert message in cli(*command, status=2).err
    assert not Path("a.png").exists()
