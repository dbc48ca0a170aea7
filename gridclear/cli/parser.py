"""The commands and their flags. Nothing here imports the numerical stack."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from gridclear import __version__
from gridclear.errors import InputError
from gridclear.variables import AXES, DEFAULT_THRESHOLDS, FITS, VARIABLES, canonical, split_names

Parser = argparse.ArgumentParser

_AXIS_FORMS = """\
An axis is a value (0.5), a list (0.2,0.5,inf), a range with a step (0.05:0.95:0.05)
or a range with a count (0:1:n=101)."""
_PAPER_GRID = "--p1 0.05:0.95:0.05 --p2 0.05:0.9:0.05 --alpha 0.2,0.5,0.8 --capacity 0.1:1:0.1"
_HINTS = {
    "solve": "A table goes after --cases, and --format csv > FILE saves the result. ",
    "stats": "Lists take commas, and --format csv > FILE saves the result. ",
    "query": "Lists take commas, and --format csv > FILE saves the result. ",
}


class _Parser(Parser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a new flag would break a script that relies on one.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)
        # So that --p1 -1:1:0.1 is reported as a negative price, and not as a missing value.
        self._negative_number_matcher = re.compile(r"-([\d.]|inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")


def _examples(*lines: str) -> str:
    return "examples:\n" + "\n".join(f"  gridclear {line}" for line in lines)


def parse(words: Sequence[str]) -> argparse.Namespace:
    args, extra = build_parser().parse_known_args(_join_lists(words))
    if extra:
        hint = _HINTS.get(args.command, "")
        raise InputError(
            f"{args.command} does not take {' '.join(extra)}. {hint}See: gridclear {args.command} "
            "--help"
        )
    return args


def _join_lists(words: Sequence[str]) -> list[str]:
    """`--by alpha capacity` as `--by alpha,capacity`. A path that follows stays apart."""
    joined: list[str] = []
    for word in words:
        name, has_choice, _ = word.partition("=")
        is_named = all(canonical(part) in AXES | VARIABLES for part in split_names(name))
        flags = ["--sel"] if has_choice else ["--by", "--variables"]
        if is_named and len(joined) > 1 and joined[-2] in flags:
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def build_parser() -> Parser:
    parser = _Parser(
        prog="gridclear",
        description="Clearance sales with strategic customers, solved over very large grids.",
        epilog=_examples(
            "solve --p1 0.3 --p2 0.1 --alpha 0.8 --capacity 0.8",
            f"sweep {_PAPER_GRID} -o paper.zarr",
            "stats paper.zarr --by alpha",
        ),
    )
    parser.add_argument("--version", action="version", version=f"gridclear {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (summary, add_flags) in _COMMANDS.items():
        description = summary[0].upper() + summary[1:] + "."
        add_flags(commands.add_parser(name, help=summary, description=description))
    return parser


def _model_flags(parser: Parser, axes: list[str], metavar: str) -> None:
    group = parser.add_argument_group("the model")
    for name in axes:
        flags = [f"--{name}", *(["--c"] if name == "capacity" else [])]
        default = " (default: inf)" if name == "capacity" else ""
        group.add_argument(*flags, metavar=metavar, help=AXES[name].long_name + default)
    group.add_argument(
        "--demand",
        metavar="CURVE",
        help="linear (default), exponential:a=500,b=0.02, normal:mean=50,sd=10, "
        "logistic:mean=,scale=, lognormal:median=,sigma=, or a CSV, TSV or xlsx table",
    )
    group.add_argument("--fit", choices=FITS, help="fit a curve to a table that does not fall")
    group.add_argument("--encoding", help="a table's encoding, such as cp1250 (default: detected)")
    group.add_argument("--decimal", metavar="MARK", help="a table's . or , (default: detected)")


def _worker_flags(parser: Parser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler")


def _format_flag(parser: Parser) -> None:
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table")


def _cube_argument(parser: Parser) -> None:
    parser.add_argument("cube", metavar="CUBE", help="a cube's path or URL, or a .nc export")


def _incomplete_flag(parser: Parser) -> None:
    parser.add_argument(
        "--allow-incomplete",
        action="store_true",
        help="read an unfinished cube; its missing cells look like invalid ones",
    )


def _reading_flags(parser: Parser) -> None:
    parser.add_argument(
        "--sel",
        action="append",
        default=[],
        metavar="AXIS=CHOICE",
        help="a part: alpha=0.5, alpha=0.2,0.5 or alpha=0.2:0.5 (both ends included)",
    )
    _incomplete_flag(parser)


def _variables_flag(parser: Parser, text: str) -> None:
    parser.add_argument("--variables", action="append", metavar="NAMES", help=text)


def _sweep(parser: Parser) -> None:
    parser.add_argument("spec", nargs="?", metavar="GRID", help="a TOML spec; flags override it")
    parser.add_argument("-o", "--output", metavar="CUBE", help="default: outputs/<spec>.zarr")
    _model_flags(parser, list(AXES), "AXIS")
    listed = ", ".join(name + "*" * variable.default for name, variable in VARIABLES.items())
    _variables_flag(parser, f"all, or some of (* by default): {listed}")
    parser.add_argument("--overwrite", action="store_true", help="replace a cube at that path")
    parser.add_argument("--dry-run", action="store_true", help="estimate time and disk, and stop")
    _worker_flags(parser)
    _format_flag(parser)
    parser.epilog = f"{_AXIS_FORMS}\n\n" + _examples(
        f"sweep {_PAPER_GRID} -o paper.zarr",
        "sweep sweep.toml --demand exponential --variables all -o cube.zarr",
        "sweep sweep.toml --dry-run",
    )


def _stats(parser: Parser) -> None:
    parser.add_argument("source", nargs="?", metavar="CUBE|GRID", help="a cube, or a .toml spec")
    _model_flags(parser, list(AXES), "AXIS")
    add = parser.add_argument
    add("--by", action="append", default=[], metavar="AXES", help="axes to group by")
    add("--policy", help="two_extreme or naive (default: both)")
    thresholds = ",".join(f"{threshold:g}" for threshold in DEFAULT_THRESHOLDS)
    add("--thresholds", default=thresholds, metavar="LIST", help=f"percent (default: {thresholds})")
    add("--quantiles", metavar="LIST", help="such as 0.5,0.99")
    add("--refine", action="store_true", help="also find the worst case between the grid's points")
    _reading_flags(parser)
    _worker_flags(parser)
    _format_flag(parser)
    parser.epilog = f"{_AXIS_FORMS}\nFrom a grid, nothing is stored.\n\n" + _examples(
        "stats paper.zarr --by alpha,capacity --policy naive --format csv",
        "stats paper.zarr --sel alpha=0.2:0.5 --quantiles 0.5,0.99",
        f"stats {_PAPER_GRID} --refine",
    )


def _query(parser: Parser) -> None:
    _cube_argument(parser)
    _reading_flags(parser)
    add = parser.add_argument
    add("--where", action="append", metavar="CONDITION", help="comparisons joined by and, or, not")
    add("--top", type=int, metavar="N", help="only N rows: the first, or the best by --sort")
    add("--sort", metavar="VARIABLE", help="rank by this, largest first; needs --top")
    add("--ascending", action="store_true", help="rank the smallest first")
    _variables_flag(parser, "the variables to show")
    _format_flag(parser)
    parser.epilog = _examples(
        "query paper.zarr --sel p1=0.3 p2=0.1 alpha=0.8 capacity=0.8",
        'query paper.zarr --where "gap_naive > 10 and alpha >= 0.5" --format csv',
        "query paper.zarr --top 10 --sort gap_two_extreme",
    )


def _solve(parser: Parser) -> None:
    _model_flags(parser, list(AXES), "VALUE")
    parser.add_argument(
        "--cases",
        metavar="TABLE",
        help="a CSV, TSV or xlsx file with columns p1, p2, alpha, and optionally capacity, "
        "demand, a, b; a flag can stand in for a column",
    )
    _format_flag(parser)
    parser.epilog = _examples(
        "solve --p1 0.3 --p2 0.1 --alpha 0.8 --capacity 0.8",
        "solve --p1 0.3 --p2 0.1 --alpha 0.8 --theta 0:1:0.1",
        "solve --cases products.xlsx --format csv > advice.csv",
    )


def _prices(parser: Parser) -> None:
    _model_flags(parser, ["alpha", "capacity"], "AXIS")
    _format_flag(parser)
    parser.epilog = f"{_AXIS_FORMS}\n\n" + _examples(
        "prices --alpha 0:1:0.25 --capacity 0.4,inf",
        "prices --alpha 0.6 --capacity 900 --demand survey.csv --fit isotonic",
    )


def _info(parser: Parser) -> None:
    _cube_argument(parser)
    _format_flag(parser)
    parser.epilog = _examples("info paper.zarr", "info s3://bucket/cube.zarr --format json")


def _verify(parser: Parser) -> None:
    _cube_argument(parser)
    parser.add_argument("--repair", action="store_true", help="recompute what is faulty or missing")
    _worker_flags(parser)
    _format_flag(parser)
    parser.epilog = _examples("verify paper.zarr", "verify paper.zarr --repair")


def _export(parser: Parser) -> None:
    _cube_argument(parser)
    parser.add_argument("output", metavar="OUT", help="a name that ends in .nc, .csv or .parquet")
    _reading_flags(parser)
    _variables_flag(parser, "the variables to export (default: all)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.epilog = _examples(
        "export paper.zarr paper.nc",
        "export paper.zarr half.csv --sel alpha=0.5 --variables theta_opt,regime",
    )


def _plot(parser: Parser) -> None:
    _cube_argument(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="a .png, .svg or .pdf file")
    add("--variable", help="default: regime; psi or pi draws the revenue curve")
    add("--x", metavar="AXIS", help="the horizontal axis; alone, it draws lines")
    add("--y", metavar="AXIS", help="the vertical axis of a map")
    _reading_flags(parser)
    parser.epilog = (
        "An axis that is neither drawn nor fixed shows its maximum for a gap, and otherwise its\n"
        "middle value.\n\n"
    ) + _examples(
        "plot paper.zarr -o regimes.png --sel alpha=0.5 capacity=0.5",
        "plot paper.zarr -o gaps.svg --variable gap_naive --x alpha --y capacity",
        "plot paper.zarr -o curve.pdf --x theta --sel p1=0.3 p2=0.1 alpha=0.8 capacity=0.8",
    )


def _explore(parser: Parser) -> None:
    _cube_argument(parser)
    parser.add_argument("--port", type=int, default=0, help="on 127.0.0.1 (default: a free one)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    _incomplete_flag(parser)
    parser.epilog = _examples("explore paper.zarr", "explore paper.zarr --port 5006 --no-browser")


def _paper(parser: Parser) -> None:
    parser.add_argument(
        "-o", "--output", default="outputs/paper", metavar="FOLDER", help="default: %(default)s"
    )
    parser.epilog = _examples("paper -o outputs/paper")


_COMMANDS: dict[str, tuple[str, Callable[[Parser], None]]] = {
    "sweep": ("solve a grid into a Zarr cube, or resume one", _sweep),
    "stats": ("policy-gap statistics of a cube, or of a grid with nothing stored", _stats),
    "query": ("list a cube's cells: a point, a slice, matches or the top few", _query),
    "solve": ("solve one case, or a table with a row for each product", _solve),
    "prices": ("find the optimal prices", _prices),
    "info": ("show what a cube holds and how complete it is", _info),
    "verify": ("check every chunk of a cube", _verify),
    "export": ("write a cube to NetCDF, CSV or Parquet", _export),
    "plot": ("draw a map or lines from a cube", _plot),
    "explore": ("browse a cube on a local web page", _explore),
    "paper": ("recompute the paper's tables and figures", _paper),
}
