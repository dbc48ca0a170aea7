"""The `verify` command, which finds and repairs damage to a cube."""

from argparse import ArgumentParser, Namespace

from gridclear.cli import cube_flags, output
from gridclear.cli.model_flags import add_function_flag, function_flags
from gridclear.errors import InputError

SUMMARY = "check every chunk of a cube"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `verify`."""
    cube_flags.add_cube_argument(parser)
    parser.add_argument("--repair", action="store_true", help="recompute what is faulty or missing")
    add_function_flag(parser.add_argument, "the model that the cube was swept with, if your own")
    cube_flags.add_worker_flags(parser)
    output.add_output_flags(parser)
    parser.epilog = output.examples("verify paper.zarr", "verify paper.zarr --repair")


def run(args: Namespace) -> int:
    """Check or repair a cube, and return 1 if it is left damaged or unfinished."""
    from gridclear.store import verification
    from gridclear.store.files import files_at
    from gridclear.store.header import repair_command
    from gridclear.store.opening import is_single_file

    files = files_at(args.cube)
    if is_single_file(files):
        raise InputError(
            f"{args.cube} is a file, and verify takes a Zarr cube. An export's checksums are "
            "tested whenever it is read."
        )
    model = function_flags(args).get("model")
    with cube_flags.cluster(args):
        check = verification.repair if args.repair else verification.verify
        found = check(files, args.workers, output.shows_progress(), model)

    keys = sorted(found.faults)
    if keys or not output.is_for_reading(args):
        output.print_rows([{"file": keys, "fault": [found.faults[key] for key in keys]}], args)
    counts = {"faulty files": len(keys), "unfinished blocks": found.n_unfinished}
    problems = ", ".join(f"{kind}: {count:,}" for kind, count in counts.items() if count)
    if found.added:
        output.say(
            f"Another program added {', '.join(found.added)}, which is kept but not checked."
        )
    if absent := found.unchecked_model:
        output.say(f"No value was solved again. For that, give --model FILE.py:{absent.name}.")
    if found.edited:
        output.say(
            f"The cube holds values which are not the model's, in {', '.join(found.edited)}. "
            "Another program wrote them, and a repair keeps them. Sweep with --overwrite to have "
            "the model's again."
        )
    if found.is_edited and found.to_redo:
        output.say(
            "Another program has written to this cube. A repair computes lost chunks from the "
            "model, so write again any edits that they held. That includes a mask over a whole "
            "chunk, which Zarr does not store, and all of a shard whose index is damaged."
        )
    if not problems:
        state = "no file is damaged" if found.edited else "every chunk is sound"
        output.say(f"{files.name} is complete, and {state}.")
    elif args.repair:
        output.say(f"Repaired {files.name} ({problems}).")
    else:
        output.say(f"Not sound ({problems}). Run: {repair_command(files)}")
        return 1
    return 0
