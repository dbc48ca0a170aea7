"""The `explore` command, which serves a web page for browsing results."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import cube_flags, output
from gridclear.errors import import_optional

SUMMARY = "browse a cube or a grid on a local web page"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `explore`."""
    cube_flags.add_source_flags(parser)
    parser.add_argument("--port", type=int, help="on 127.0.0.1 (default: 5606 if it is free)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    cube_flags.add_incomplete_flag(parser)
    parser.epilog = output.examples(
        "explore paper.zarr", "explore paper.zarr --port 5006 --no-browser"
    )


def run(args: Namespace) -> None:
    """Serve the explorer until it is interrupted."""
    import_optional("bokeh", "explore", "The explorer")
    from gridclear.explorer.server import serve

    name = args.cube or "the grid"

    def announce(url: str) -> None:
        output.say(f"Exploring {name} at {url} (Ctrl-C stops it).")

    view = cube_flags.cube_or_grid(args)
    serve(view, name, args.port, announce=announce, open_browser=not args.no_browser)
