"""The `info` command, which describes a stored cube."""

import math
from argparse import ArgumentParser, Namespace

from gridclear.cli import cube_flags, output
from gridclear.errors import hide_secrets

SUMMARY = "show what a cube holds and how complete it is"


def add_flags(parser: ArgumentParser) -> None:
    """Add the arguments and examples of `info`."""
    cube_flags.add_cube_argument(parser)
    output.add_output_flags(parser)
    parser.epilog = output.examples("info paper.zarr", "info s3://bucket/cube.zarr --format json")


def run(args: Namespace) -> None:
    """Print a cube's axes, variables, size and progress."""
    from gridclear.grids.grid import count_valid_cells
    from gridclear.model.coordinates import describe_axis
    from gridclear.store.files import LocalFiles
    from gridclear.store.opening import open_source
    from gridclear.store.reader import StoredCube
    from gridclear.store.sweep_cost import format_bytes

    source = open_source(args.cube, allow_incomplete=True)
    attrs, is_table = source.attrs, output.is_for_reading(args)
    n_cells = math.prod(map(len, source.axes.values()))
    progress = attrs.get("incomplete")
    status = "unfinished" if progress else "complete"
    if progress and is_table:
        status += f": {progress} are done"
    record: dict[str, object] = {"cube": hide_secrets(args.cube), "status": status}
    record["cells"] = output.format_count(n_cells, args)
    record |= {name: describe_axis(values) for name, values in source.axes.items()}
    record.setdefault("demand", attrs.get("demand", ""))
    record["variables"] = ", ".join(source.variables)
    if isinstance(source, StoredCube):
        n_bytes = source.files.used_bytes()
        shapes = dict.fromkeys(" × ".join(map(str, c)) for c in source.layout.chunks.values())
        record |= {"chunk_shape": "; ".join(shapes), "format": source.format}
        if is_table:
            record["size"] = "not known" if n_bytes is None else format_bytes(n_bytes)
        else:
            record["bytes"] = math.nan if n_bytes is None else n_bytes
            record |= {"blocks": source.layout.n_blocks, "blocks_done": source.n_done}
    record |= {name: attrs.get(name, "") for name in ("created", "gridclear_version")}
    record["valid_cells"] = output.format_count(count_valid_cells(source.axes), args)
    record |= {name: attrs[name] for name in ("caveats", "model") if name in attrs}
    if isinstance(source, StoredCube) and (layout := source.layout).shards:
        sizes = (" × ".join(map(str, layout.file_sizes(name).values())) for name in layout.shards)
        record["shard_shape"] = "; ".join(dict.fromkeys(sizes))
    # The search takes a request for each file, so at a URL it needs a sign of another program.
    if not isinstance(source, StoredCube) or isinstance(source.files, LocalFiles):
        record |= _changes(args.cube)
    output.print_record(record, args)


def _changes(cube: str) -> dict[str, str]:
    """Return the fields that say how a cube's files differ from what its sweep wrote."""
    from gridclear.store.files import files_at
    from gridclear.store.header import damage_error
    from gridclear.store.verification import find_changes

    edited, faults = find_changes(files := files_at(cube))
    fields = {"damage": str(damage_error(files, *min(faults.items())))} if faults else {}
    if edited:
        fields["edits"] = f"some values of {', '.join(edited)} are not the model's"
    return fields
