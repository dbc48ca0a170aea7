"""Reading the command line. Nothing here imports the numerical stack."""

import argparse
import difflib
import re
from collections.abc import Sequence
from importlib import import_module
from itertools import takewhile
from typing import Any, NoReturn, cast

from gridclear import __version__
from gridclear.cli.model_flags import PAPER_GRID
from gridclear.cli.output import examples, wrap
from gridclear.errors import InputError, unknown_name_error
from gridclear.model.axes import AXES
from gridclear.model.variables import VARIABLES, canonical_name, split_names

Parser = argparse.ArgumentParser

_COMMANDS = (
    "sweep",
    "stats",
    "describe",
    "query",
    "advise",
    "solve",
    "prices",
    "fit",
    "info",
    "verify",
    "export",
    "plot",
    "explore",
    "bench",
    "paper",
    "compile",
)
_HINTS = {
    "solve": "A table goes after --cases. ",
    "prices": "A table goes after --cases. ",
    "stats": "Lists take commas. ",
    "query": "Lists take commas. ",
}


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    """Wraps help only at spaces, and continues a long example as a shell would."""

    def add_usage(self, usage: Any, actions: Any, groups: Any, prefix: Any = None) -> None:
        """Leave the optional flags out of the usage, since they are listed below it."""
        needed = [action for action in actions if action.required or not action.option_strings]
        flags = argparse.Action([], "flags", nargs="?", metavar="FLAGS")
        # argparse also asks for the usage with an empty prefix, to name a command's parser.
        super().add_usage(usage, needed if prefix == "" else [*needed, flags], [], prefix)

    def _split_lines(self, text: str, width: int) -> list[str]:
        return wrap(text, width).splitlines()

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        prose, title, commands = text.partition("examples:\n")
        paragraphs = (wrap(" ".join(part.split()), width) for part in prose.split("\n\n"))
        lines = []
        for command in commands.splitlines():
            lines.append("  ")
            for part in re.split(r" (?=--?[a-z])", command.strip()):  # A flag keeps its value.
                if lines[-1].strip() and len(lines[-1]) + len(part) + 1 > width:
                    lines[-1:] = [lines[-1] + "\\", " " * 6]
                lines[-1] += f"{part} "
        return "\n\n".join(paragraphs) + title + "\n".join(map(str.rstrip, lines))


class _Parser(Parser):
    """An argument parser that raises InputError where argparse would print its usage and exit."""

    def __init__(self, **options: Any) -> None:
        # Abbreviations are off, because a new flag would break a script that relies on one.
        super().__init__(allow_abbrev=False, formatter_class=_HelpFormatter, **options)
        # This has --p1 -1:1:0.1 reported as a negative price, and not as a missing value.
        self._negative_number_matcher = re.compile(r"-([\d.]|inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. Raise an InputError, with a suggestion if a word is misspelt."""
    parser, merged = build_parser(), _merge_lists(words)
    if not words:
        return argparse.Namespace(run=lambda _: parser.print_help())
    try:
        args, extra = parser.parse_known_args(merged)
    except InputError as error:
        raise _spelling_error(parser, words) or error from None
    # The extra words may be paths with a flag between them, which needs intermixed parsing.
    if extra and words[0] == args.command and "--" not in words:
        subparser = _parser_of(args.command, parser)
        start = argparse.Namespace(command=args.command)
        args, extra = subparser.parse_known_intermixed_args(merged[1:], start)
    if extra:
        raise _spelling_error(parser, words) or InputError(
            f"{args.command} does not take {' '.join(extra)}. {_HINTS.get(args.command, '')}See: "
            f"gridclear {args.command} --help"
        )
    return args


def _parser_of(command: str, parser: Parser) -> Parser:
    """Return the subparser of a command."""
    (commands,) = (action for action in parser._actions if action.dest == "command")
    return cast(Any, commands).choices[command]


def _spelling_error(parser: Parser, words: Sequence[str]) -> InputError | None:
    """Return the error for the first command or flag that does not exist, if there is one."""
    if not words or words[0].startswith("-"):
        return None
    command, *rest = words
    if command not in _COMMANDS:
        return unknown_name_error("command", command, _COMMANDS)
    known = _parser_of(command, parser)._option_string_actions
    for word in takewhile("--".__ne__, rest):
        flag = word.partition("=")[0]
        is_short = not flag.startswith("--") and flag[:2] in known and f"-{flag}" not in known
        if re.fullmatch(r"--?(?!inf)[^\W\d][\w-]*", flag) and flag not in known and not is_short:
            name = "--" + flag.lstrip("-").lower().replace("_", "-")
            near = [each for each in known if each.startswith(name)]
            near += difflib.get_close_matches(name, known, cutoff=0.72)
            hint = f"Did you mean {near[0]}? " if near else ""
            return InputError(
                f"{command} does not take {flag}. {hint}See: gridclear {command} --help"
            )
    return None


def _merge_lists(words: Sequence[str]) -> list[str]:
    """Rewrite `--by alpha capacity` as `--by alpha,capacity`, and so for --variables and --sel.

    Only the names of axes and variables are merged, so a path that follows stays a separate word.
    """
    merged: list[str] = []
    for word in words:
        name, has_choice, _ = word.partition("=")
        is_named = all(canonical_name(part) in AXES | VARIABLES for part in split_names(name))
        flags = ["--sel"] if has_choice else ["--by", "--variables"]
        if is_named and len(merged) > 1 and merged[-2] in flags:
            merged[-1] += f",{word}"
        else:
            merged.append(word)
    return merged


def build_parser() -> Parser:
    """Return the parser, with a subparser from each module in `commands`."""
    parser = _Parser(
        prog="gridclear",
        description="Whether to hold a clearance sale, and how much to put in it, when some "
        "customers wait for the sale on purpose. Use advise for your own products, or sweep and "
        "stats for research. gridclear COMMAND --help says more.",
        epilog=examples(
            "solve --p1 0.3 --p2 0.1 --alpha 0.8 --capacity 0.8",
            f"sweep {PAPER_GRID} -o paper.zarr",
            "stats paper.zarr --by alpha",
        ),
    )
    parser.add_argument("--version", action="version", version=f"gridclear {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        command = import_module(f"gridclear.cli.commands.{name}")
        description = command.SUMMARY[0].upper() + command.SUMMARY[1:] + "."
        subparser = commands.add_parser(name, help=command.SUMMARY, description=description)
        subparser.set_defaults(run=command.run)
        command.add_flags(subparser)
    return parser
