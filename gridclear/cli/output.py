"""What commands print: results on standard output, and messages on standard error.

Most imports are inside functions, so that `--help` does not load NumPy.
"""

import math
import shutil
import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING

from gridclear.errors import InputError, hide_secrets, import_optional, unknown_name_error
from gridclear.io.locations import suffix
from gridclear.model.variables import PICTURE_FORMATS, in_column_order, split_names

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from matplotlib.figure import Figure

    from gridclear.io.writing.text import Column, Columns
    from gridclear.io.writing.xlsx import Report

_MIN_TERMINAL_WIDTH = 30
_FORMATS = {"table": "", "csv": ".csv", "json": ".json", "markdown": ".md", "latex": ".tex"}


def add_format_flag(parser: ArgumentParser) -> None:
    """Add --format and the flags that shape a table. A format may be named by its suffix, as md."""
    parser.set_defaults(own_axes=())  # the parameters of a user's model, once they are known
    by_suffix = {ending[1:]: name for name, ending in _FORMATS.items()}
    add = parser.add_argument
    add("--format", type=lambda word: by_suffix.get(word, word), choices=_FORMATS, default="table")
    add("--show", metavar="COLUMNS", help="only these columns of the result, in this order")
    add("--digits", type=int, choices=range(16), metavar="N", help="show results to N decimals")
    add(
        "--headings",
        choices=("names", "words"),
        default="names",
        help="head the columns with their names, or in words as for a paper",
    )
    parser.set_defaults(saved_to=None, pivot=None)


def add_output_flags(parser: ArgumentParser, *, may_draw: bool = False) -> None:
    """Add --format, --pivot and --output. With `may_draw`, the output may be a figure."""
    add_format_flag(parser)
    parser.add_argument("--pivot", metavar="AXIS", help="a column for each value of this axis")
    text = "write the result to a .xlsx, .csv, .parquet, .md or .tex file"
    if may_draw:
        text += ", or draw it in a .png, .svg, .pdf or .eps"
        add_style_flag(parser)
    parser.add_argument("-o", "--output", dest="saved_to", metavar="FILE", help=text)
    parser.set_defaults(may_draw=may_draw)


def add_style_flag(parser: ArgumentParser) -> None:
    """Add --style, for a command that draws."""
    text = "print draws in black and grey, 3.4 inches wide, for a journal"
    parser.add_argument("--style", choices=("default", "print"), default="default", help=text)


def wants_picture(args: Namespace) -> bool:
    """Return whether --output names a figure, for a command that can draw one."""
    is_picture = args.saved_to is not None and suffix(args.saved_to) in PICTURE_FORMATS
    if args.may_draw and args.style != "default" and not is_picture:
        raise InputError(f"--style {args.style} is for a figure. Add one, as in: -o figure.pdf")
    return args.may_draw and is_picture


def wants_workbook(args: Namespace) -> bool:
    """Return whether --output names an Excel workbook."""
    return args.saved_to is not None and suffix(args.saved_to) == ".xlsx"


def save_picture(figure: "Figure", args: Namespace) -> None:
    """Save a figure to --output, and clear that flag so that the table is then printed."""
    from gridclear.plotting.figures import save

    save(figure, args.saved_to)
    say(f"Wrote {args.saved_to}.")
    args.saved_to = None


def check_output(args: Namespace) -> None:
    """Raise if the format of --output cannot be written, so that no work is wasted on it."""
    from gridclear.io.writing.saving import check_table_path

    if wants_picture(args):
        import_optional("matplotlib", "plot", "Plotting")
        return
    check_table_path(args.saved_to)
    if args.format != "table" and _FORMATS[args.format] != suffix(args.saved_to):
        raise InputError(f"--format {args.format} does not suit {args.saved_to}. Drop one of them.")


def is_for_reading(args: Namespace) -> bool:
    """Return whether the result is printed for a person, in the layout that suits it best."""
    return args.format == "table" and args.saved_to is None and args.pivot is None


def examples(*lines: str) -> str:
    """Return the section of a command's help that lists these example command lines."""
    return "examples:\n" + "\n".join(f"  gridclear {line}" for line in lines)


def say(message: str) -> None:
    """Print a message on standard error, where it does not mix with the results.

    It is wrapped for a terminal, which would break lines within words, but not for a log.
    """
    message = hide_secrets(message)
    if sys.stderr.isatty():
        width = max(shutil.get_terminal_size().columns, _MIN_TERMINAL_WIDTH)
        message = "\n".join(wrap(line, width, "  ") for line in message.splitlines())
    print(message, file=sys.stderr)


def wrap(text: str, width: int, indent: str = "") -> str:
    """Return text wrapped only at spaces, so that a flag or a path stays whole."""
    return textwrap.fill(
        text, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


def shows_progress() -> bool:
    """Return whether to show progress bars, which need standard error to be a terminal."""
    return sys.stderr.isatty()


def describe_speed(n_cells: int, seconds: float) -> str:
    """Return the rate in cells per second, unless compiling has made it meaningless."""
    from gridclear.kernels.runtime.notice import has_compiled

    if has_compiled():
        return "including a first compilation"
    rate = n_cells / seconds
    return f"{rate / 1e6:,.0f} million cells/s" if rate >= 1e7 else f"{rate:,.0f} cells/s"


def describe_valid(axes: Mapping[str, "np.ndarray"]) -> str:
    """Return a phrase that gives the share of a grid's cells that have p2 < p1."""
    from gridclear.grids.grid import count_valid_cells

    share = count_valid_cells(axes) / math.prod(map(len, axes.values()))
    return f"{100 * share:.3g}% of them are valid, with p2 < p1"


def format_count(count: int, args: Namespace) -> int | str:
    """Return a count with thousands separators for a person, or unchanged for a program."""
    return f"{count:,}" if is_for_reading(args) else count


def print_rows(
    batches: Iterable["Columns"], args: Namespace, report: "Report | None" = None
) -> None:
    """Print batches of rows in the format of --format, or save them to the file of --output.

    A workbook also gets the `report`.
    """
    from gridclear.io.writing import aligned, markup, saving, text

    if args.pivot is None:
        batches = (_as_shown(batch, args, args.show) for batch in batches)
    else:
        batches = [_pivoted(batches, args)]
    if args.saved_to is not None:
        saving.save_table(batches, args.saved_to, report)
        # Excel reads CSV in the encoding and with the separators of its own country.
        hint = " It is UTF-8 with commas; .xlsx suits Excel better."
        say(f"Wrote {args.saved_to}.{hint if suffix(args.saved_to) == '.csv' else ''}")
        return
    writers: dict[str, Callable[..., None]] = {
        "table": partial(aligned.write_table, width=_terminal_width()),
        "csv": text.write_csv,
        "json": text.write_json,
        "markdown": markup.write_markdown,
        "latex": markup.write_latex,
    }
    writers[args.format](batches, sys.stdout)


def _pivoted(batches: Iterable["Columns"], args: Namespace) -> "Columns":
    """Return the table of --pivot. It keeps the axes that vary, even if --show leaves them out."""
    from gridclear.io.writing import pivot

    columns = pivot.collect(batches)
    labels = pivot.label_columns(columns, getattr(args, "by", None), args.own_axes)
    axis, chosen = pivot.choose_axis(args.pivot, labels), _select_columns(columns, args.show)
    needed, fixed = pivot.row_labels(columns, axis, labels)
    names = [*(name for name in [*needed, axis] if name not in chosen), *chosen]
    shown = _as_shown(columns, args, names)
    headings = {name: new for name, new in zip(names, shown, strict=True) if name in (*fixed, axis)}
    is_compact = _rounds_numbers(args)
    table = pivot.pivot(shown, headings[axis], [*headings.values()], is_compact=is_compact)
    is_binary = args.saved_to is not None and suffix(args.saved_to) in (".xlsx", ".parquet")
    return pivot.with_plain_columns(table) if is_binary else table


def _as_shown(columns: "Columns", args: Namespace, show: str | list[str] | None) -> "Columns":
    """Return the columns that `show` names, as --digits and --headings ask for them."""
    from gridclear.io.writing import headings

    columns = _select_columns(columns, show)
    if args.digits is not None:
        columns = headings.with_decimals(columns, args.digits, args.own_axes)
    elif _rounds_numbers(args):
        columns = _keep_cents(columns)
    return headings.in_words(columns) if args.headings == "words" else columns


def _select_columns(columns: "Columns", show: str | list[str] | None) -> "Columns":
    """Return the columns that --show names, in its order, or all of them if it names none."""
    names = show if isinstance(show, list) else split_names(show or ())
    for name in names:
        if name not in columns:
            raise unknown_name_error("column", name, columns)
    return {name: columns[name] for name in names} or columns


def _rounds_numbers(args: Namespace) -> bool:
    """Return whether the output's format shows numbers to only six significant digits."""
    if args.saved_to is None:
        return args.format in ("table", "markdown", "latex")
    return args.saved_to.lower().endswith((".md", ".tex"))


def _keep_cents(columns: "Columns") -> "Columns":
    """Return the columns with the optimal prices protected from losing their cents to rounding."""
    prices = columns.keys() & {"p1_opt", "p2_opt"}
    return columns | {name: _with_cents(columns[name]) for name in prices}


def _with_cents(prices: "np.ndarray") -> "Column":
    """Return the prices, as text with two decimals where six digits would drop their cents.

    Six digits would turn 12999.99 into 13000, which is more than its customers will pay.
    """
    from gridclear.io.writing.text import format_cells

    cents = prices.round(2)
    is_lost = (abs(prices - cents) <= 2e-8 * prices) & (prices >= 1e4) & (cents != prices.round())
    if not is_lost.any():
        return prices
    texts = zip(cents, is_lost, format_cells(prices), strict=True)
    return [f"{price:.2f}" if is_exact else text for price, is_exact, text in texts]


def _terminal_width() -> int | None:
    """Return the width of the terminal, or None if standard output is not one."""
    width = max(shutil.get_terminal_size().columns, _MIN_TERMINAL_WIDTH)
    return width if sys.stdout.isatty() else None


def print_columns(columns: "Columns", args: Namespace) -> None:
    """Print one batch as `print_rows` does, except that a table of one row goes down the page."""
    from gridclear.io.writing import aligned, text

    if is_for_reading(args) and text.count_rows(columns) == 1:
        row = _as_shown(columns, args, args.show)
        aligned.write_record(row, sys.stdout, _terminal_width() or sys.maxsize)
    else:
        print_rows([columns], args)


def print_paragraphs(texts: Iterable[str], widest: int | None = None) -> None:
    """Print paragraphs with blank lines between them, wrapped to `widest` or to a terminal."""
    from gridclear.io.writing.text import escape_controls

    width = min(_terminal_width() or widest or 0, widest or 100) or sys.maxsize
    print("\n\n".join(wrap(escape_controls(text), width) for text in texts))


def print_summary(columns: "Columns", widest: int) -> None:
    """Print a table after a blank line, no wider than `widest` or the terminal."""
    from gridclear.io.writing import aligned

    print()
    aligned.write_table([columns], sys.stdout, min(_terminal_width() or widest, widest))


def print_record(record: Mapping[str, object], args: Namespace) -> None:
    """Print named values as a table of one row."""
    import numpy as np

    print_columns({name: np.array([value]) for name, value in record.items()}, args)


def columns_of(dataset: "xr.Dataset") -> "Columns":
    """Flatten a Dataset into columns with a row for each case, and with regimes by name."""
    from gridclear.io.writing.text import with_regime_names

    sizes = dict(dataset.sizes)
    names = in_column_order(map(str, [*dataset.coords, *dataset.data_vars]))
    columns = {name: dataset[name].variable.set_dims(sizes).values.ravel() for name in names}
    return with_regime_names(columns)
