"""What commands print: results on standard output, and remarks on standard error."""

import math
import shutil
import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gridclear.core.variables import PICTURE_FORMATS, split_names
from gridclear.errors import InputError, import_optional, unknown_name_error

if TYPE_CHECKING:
    from gridclear.io.writing.text import Columns

_NARROWEST = 30
_FORMATS = {"table": "", "csv": ".csv", "json": ".json", "markdown": ".md", "latex": ".tex"}


def add_format_flag(parser: ArgumentParser) -> None:
    by_suffix = {ending[1:]: name for name, ending in _FORMATS.items()}
    add = parser.add_argument
    add(
        "--format",
        type=lambda word: by_suffix.get(word, word),
        choices=tuple(_FORMATS),
        default="table",
    )
    add("--show", metavar="COLUMNS", help="only these columns of the result, in this order")
    parser.set_defaults(saved_to=None)


def add_output_flags(parser: ArgumentParser, *, may_draw: bool = False) -> None:
    add_format_flag(parser)
    text = "write the result to a .xlsx, .csv, .parquet, .md or .tex file"
    text += ", or draw it in a .png, .svg or .pdf" * may_draw
    parser.add_argument("-o", "--output", dest="saved_to", metavar="FILE", help=text)
    parser.set_defaults(may_draw=may_draw)


def wants_picture(args: Namespace) -> bool:
    from gridclear.io.locations import suffix

    return args.may_draw and args.saved_to is not None and suffix(args.saved_to) in PICTURE_FORMATS


def save_picture(figure: Any, args: Namespace) -> None:
    """The numbers then go to standard output."""
    from gridclear.plotting.figures import save

    save(figure, args.saved_to)
    say(f"Wrote {args.saved_to}.")
    args.saved_to = None


def check_output(args: Namespace) -> None:
    """Before any work is done."""
    from gridclear.io.locations import suffix
    from gridclear.io.writing.saving import check_table_path

    if wants_picture(args):
        import_optional("matplotlib", "plot", "Plotting")
        return
    check_table_path(args.saved_to)
    if args.format != "table" and _FORMATS[args.format] != suffix(args.saved_to):
        raise InputError(f"--format {args.format} does not suit {args.saved_to}. Drop one of them.")


def is_for_reading(args: Namespace) -> bool:
    return args.format == "table" and args.saved_to is None


def examples(*lines: str) -> str:
    return "examples:\n" + "\n".join(f"  gridclear {line}" for line in lines)


def say(message: str) -> None:
    print(message, file=sys.stderr)


def shows_progress() -> bool:
    return sys.stderr.isatty()


def describe_speed(n_cells: int, seconds: float) -> str:
    from gridclear.kernels.runtime.notice import has_compiled

    if has_compiled():
        return "including a first compilation"
    rate = n_cells / seconds
    return f"{rate / 1e6:,.0f} million cells/s" if rate >= 1e7 else f"{rate:,.0f} cells/s"


def describe_valid(axes: Mapping[str, Any]) -> str:
    from gridclear.model.grid import count_valid_cells

    share = count_valid_cells(axes) / math.prod(map(len, axes.values()))
    return f"{100 * share:.3g}% of them are valid, with p2 < p1"


def show_count(count: int, args: Namespace) -> int | str:
    return f"{count:,}" if is_for_reading(args) else count


def print_rows(batches: Iterable["Columns"], args: Namespace) -> None:
    from gridclear.io.writing import aligned, markup, text

    batches = (_chosen(batch, args) for batch in batches)
    if args.saved_to is not None:
        from gridclear.io.writing.saving import save_table

        save_table(batches, args.saved_to)
        say(f"Wrote {args.saved_to}.")
        return
    if args.format == "table" and (width := _terminal_width()):
        aligned.write_fitted(batches, sys.stdout, width)
        return
    writers: dict[str, Callable[..., None]] = {
        "table": text.write_table,
        "csv": text.write_csv,
        "json": text.write_json,
        "markdown": markup.write_markdown,
        "latex": markup.write_latex,
    }
    writers[args.format](batches, sys.stdout)


def _chosen(columns: "Columns", args: Namespace) -> "Columns":
    for name in (names := split_names(args.show or ())):
        if name not in columns:
            raise unknown_name_error("column", name, columns)
    columns = {name: columns[name] for name in names} or columns
    is_rounded = args.format in ("table", "markdown", "latex") and args.saved_to is None
    is_rounded |= str(args.saved_to).lower().endswith((".md", ".tex"))
    prices = columns.keys() & {"p1_opt", "p2_opt"} if is_rounded else ()
    return columns | {name: _with_cents(columns[name]) for name in prices}


def _with_cents(prices: Any) -> Any:
    """Six digits would turn 12999.99 into 13000, which its customers will not pay."""
    from gridclear.io.writing.text import format_cells

    cents = prices.round(2)
    is_lost = (abs(prices - cents) <= 2e-8 * prices) & (prices >= 1e4) & (cents != prices.round())
    if not is_lost.any():
        return prices
    texts = zip(cents, is_lost, format_cells(prices), strict=True)
    return [f"{price:.2f}" if is_exact else text for price, is_exact, text in texts]


def _terminal_width() -> int | None:
    return max(shutil.get_terminal_size().columns, _NARROWEST) if sys.stdout.isatty() else None


def print_columns(columns: "Columns", args: Namespace) -> None:
    """Like `print_rows`, but a single readable row goes down the page."""
    from gridclear.io.writing.aligned import write_fitted_record
    from gridclear.io.writing.text import count_rows

    if is_for_reading(args) and count_rows(columns) == 1:
        write_fitted_record(_chosen(columns, args), sys.stdout, _terminal_width() or sys.maxsize)
    else:
        print_rows([columns], args)


def print_paragraphs(texts: Iterable[str]) -> None:
    from gridclear.io.writing.text import escape_controls

    width = min(_terminal_width() or 0, 100) or sys.maxsize
    print("\n\n".join(textwrap.fill(escape_controls(text), width) for text in texts))


def print_facts(facts: Mapping[str, Any], args: Namespace) -> None:
    import numpy as np

    print_columns({name: np.array([value]) for name, value in facts.items()}, args)


def columns_of(dataset: Any) -> "Columns":
    """A row for each case."""
    from gridclear.core.variables import in_column_order
    from gridclear.io.writing.text import with_regime_names

    sizes = dict(dataset.sizes)
    names = in_column_order([*dataset.coords, *dataset.data_vars])
    columns = {name: dataset[name].variable.set_dims(sizes).values.ravel() for name in names}
    return with_regime_names(columns)
