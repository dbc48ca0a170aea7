"""Figures survive black and white, and the print style suits a journal."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib import colormaps, image, rc_context, rcParams
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from gridclear import InputError, describe, gap_stats, plot
from gridclear.plotting import figures
from gridclear.plotting.colours import Hues
from gridclear.plotting.styles import DEFAULT
from tests.helpers import EXAMPLES

STYLES = ["default", "print"]
ADVISE = "advise --p1 100 --p2 60 --alpha 0.5,0.8 --demand linear:a=1540,b=7.8 --capacity"


def luminance(colour):
    red, green, blue = (((c + 0.055) / 1.055) ** 2.4 for c in to_rgb(colour))
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def saved(figure, kind):
    figure.savefig(file := io.BytesIO(), format=kind, dpi=50)
    return file.getvalue()


@pytest.mark.parametrize("style", STYLES)
def test_regimes_differ_in_lightness(paper_cube, style):
    (mesh,) = plot(paper_cube, style=style).axes[0].collections
    colours = [*mesh.to_rgba(np.arange(1, 5)), "white"]
    lightness = sorted(116 * luminance(colour) ** (1 / 3) for colour in colours)
    assert np.diff(lightness).min() > 10


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    ("variable", "hue"),
    [
        ("gap_naive", "capacity"),
        ("regime", "alpha"),
        ("gap_naive,gap_two_extreme", None),
        ("gap_naive,gap_two_extreme", "alpha"),
    ],
)
def test_lines_differ_in_dashes_or_markers(paper_cube, style, variable, hue):
    lines = plot(paper_cube, variable, "p1", hue=hue, style=style).axes[0].lines
    assert len({(line.get_linestyle(), line.get_marker()) for line in lines}) == len(lines) > 1


def test_a_later_plot_in_a_panel_has_other_dashes(paper_cube):
    panel = Figure().subplots()
    for alpha in (0.2, 0.5):
        plot(paper_cube, "gap_naive", "p1", alpha=alpha, ax=panel, style="print")
    assert [line.get_linestyle() for line in panel.lines] == ["-", "--"]


@pytest.mark.parametrize("background", ["white", "black", "0.5"])
def test_no_colour_map_hides_a_line(background):
    panel = Figure().add_subplot(facecolor=background)
    for name in colormaps:
        hues = Hues("alpha", list("abcde"), name, DEFAULT)
        hues.adapt_to(panel)
        for colour in hues.colours:
            dark, light = sorted(luminance(each) + 0.05 for each in (colour, background))
            assert light / dark > 1.95, name


def test_greys_gives_visible_lines_in_order(paper_cube):
    lines = plot(paper_cube, "gap_naive", "c", hue="alpha", cmap="Greys").axes[0].lines
    first, second, third = (luminance(line.get_color()) for line in lines)
    assert 0.5 > first > second > third


@pytest.mark.parametrize("style", STYLES)
def test_savefig_embeds_truetype_and_leaves_the_settings_alone(paper_cube, style):
    figure = plot(paper_cube, "gap_naive", "c", style=style)
    pdf, eps = saved(figure, "pdf"), saved(figure, "eps")
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)
    assert (b"/FontType 42" in eps, b"/FontType 3" in eps) == (True, False)
    assert (rcParams["pdf.fonttype"], rcParams["font.size"]) == (3, 10)


def test_a_users_figure_and_a_pickled_one_get_truetype(paper_cube):
    figure = plot(paper_cube, ax=Figure().subplots(), style="print")
    assert b"/FontFile2" in saved(figure, "pdf")
    assert b"/FontFile2" in saved(pickle.loads(pickle.dumps(figure)), "pdf")


@pytest.mark.parametrize("font_type", [3, 42])
def test_pdf_pages_keeps_its_own_font_type(paper_cube, font_type):
    def pages_of(save):
        with PdfPages(file := io.BytesIO(), metadata={"CreationDate": None}) as pages:
            save(plot(paper_cube, "gap_naive", "c"), pages, format="pdf")
        return file.getvalue()

    with rc_context({"pdf.fonttype": font_type}):
        ours = pages_of(lambda figure, *args, **options: figure.savefig(*args, **options))
        assert ours == pages_of(Figure.savefig)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "plot CUBE",
        "plot CUBE --variable gap_naive",
        "plot CUBE --col alpha",
        "plot CUBE --variable gap_naive --x capacity --hue alpha",
        "plot CUBE --x theta --sel p1=0.3 p2=0.1",
        f"{ADVISE} 950",
        f"{ADVISE} 800,950",
        "fit ORDERS --fit poisson",
    ],
)
def test_every_kind_is_grey_and_fills_a_column(cli, paper_path, monkeypatch, command):
    drawn, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda *args: drawn.append(args[0]) or save(*args))
    paths = {"CUBE": paper_path, "ORDERS": EXAMPLES / "orders.csv"}
    cli(*(paths.get(word, word) for word in command.split()), "--style=print", "-o", "a.png")
    pixels = image.imread("a.png")
    assert pixels.shape[1] == 3.4 * 600
    assert np.ptp(pixels[..., :3], axis=-1).max() == 0
    (figure,) = drawn
    assert sum(np.prod(panel.get_position().size) for panel in figure.axes) > 0.25
    assert all(0 <= edge <= 3.4 for edge in figure.get_tightbbox().intervalx)
    assert b"/Type3" not in saved(figure, "pdf")


def test_a_map_takes_most_of_the_figure_and_has_no_generic_units(paper_cube):
    panel = plot(paper_cube, style="print").axes[0]
    assert panel.get_position().size.min() > 0.7
    assert panel.get_xlabel() == "regular price, p₁"
    own = paper_cube.revenue_opt.assign_attrs(units="€")
    figure = plot(own, style="print", figsize=(5, 4), cmap="magma")
    assert figure.axes[1].get_xlabel().endswith("(€)")
    assert figure.get_size_inches().tolist() == [5, 4]
    assert figure.axes[0].collections[0].cmap(1.0) == to_rgba(colormaps["magma"](1.0))


def test_the_command_writes_eps(cli, paper_path):
    cli("plot", paper_path, "--x=capacity", "--style=print", "-o", "a.eps")
    assert Path("a.eps").read_bytes().startswith(b"%!PS-Adobe-3.0 EPSF")


def test_a_bad_style(cli, paper_cube):
    with pytest.raises(InputError, match="print"):
        plot(paper_cube, style="pront")
    assert "-o figure.pdf" in cli(*ADVISE.split(), 950, "--style=print", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "alpha"])
def test_any_statistic_over_any_of_its_dimensions(paper_cube, by):
    stats = gap_stats(paper_cube, by, quantiles=[0.9, 0.99])
    for name, values in stats.data_vars.items():
        for dim in values.dims:
            others = {other: values[other].values[-1] for other in values.dims if other != dim}
            (line,) = plot(stats, name, x=dim, **others).axes[0].lines
            np.testing.assert_array_equal(line.get_ydata(), values.sel(others))


def test_counts_over_thresholds(paper_cube):
    stats = gap_stats(paper_cube)
    for figure in (plot(stats, "n_above", x="threshold"), plot(stats, x="threshold")):
        np.testing.assert_array_equal([p.lines[0].get_ydata() for p in figure.axes], stats.n_above)
        assert figure.axes[0].get_xlabel() == "threshold of the gap (percent)"
    assert plot(stats.n_above.sel(policy="naive")).axes[0].has_data()
    with pytest.raises(InputError, match="gap_max does not vary over threshold"):
        plot(stats, "gap_max", x="threshold")


def test_a_histograms_key_matches_its_lines(paper_cube):
    counted = describe(paper_cube, "revenue_opt", "regime", bins=[-np.inf, 0.1, 0.2, np.inf])
    figure = plot(counted, style="print")
    (key,) = figure.findobj(Legend)
    assert {line.get_marker() for line in key.get_lines()} <= {"", "None"}
    assert figure.axes[0].get_xlabel() == "optimal revenue, with open-ended outer bins"
