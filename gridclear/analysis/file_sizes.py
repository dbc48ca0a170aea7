"""Refusing, before it is written, a file that its format or its disk cannot hold."""

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from gridclear import limits
from gridclear.analysis.queries import Query
from gridclear.errors import InputError
from gridclear.io.locations import Location, local_path, suffix
from gridclear.io.writing.saving import save_table
from gridclear.io.writing.xlsx import check_sheet_size
from gridclear.store.sweep_cost import format_bytes

_SAMPLE_BLOCKS = 12
_MARGIN = 2  # So small a sample must exceed the free space by this factor to refuse a file.
_VALUE_BYTES = 25  # No number takes more, even as text.


def check_room(location: Location, n_values: int, estimate: Callable[[int], float]) -> None:
    """Raise InputError if a file has too many values, or clearly will not fit on its disk.

    `estimate` gives the file's size from a sample of so many blocks. It is called only if in doubt.
    """
    remedy = "Select a part or fewer variables, or get statistics with no file: gridclear stats."
    if n_values > limits.FILE_VALUES:
        raise InputError(
            f"{location} would hold {n_values:,} values, and the limit for one file is "
            f"{limits.FILE_VALUES:,}. {remedy}"
        )
    path = local_path(location) or Path(tempfile.gettempdir(), "upload")
    folder = next((parent for parent in path.parents if parent.exists()), path.parent)
    disk = shutil.disk_usage(folder)
    # Some network file systems report a size of 0.
    is_in_doubt = disk.total > 0 and n_values * _VALUE_BYTES > disk.free
    if is_in_doubt and (needed := estimate(_SAMPLE_BLOCKS)) > _MARGIN * disk.free:
        raise InputError(
            f"{location} needs about {format_bytes(needed)}, and {format_bytes(disk.free)} is free "
            f"on the disk of {folder}. {remedy}"
        )


def check_room_for_rows(
    location: Location, query: Query, top: int | None = None, *, is_as_stored: bool = True
) -> None:
    """Do as `check_room` for a query's rows, or the `top` ones, if their number is already known.

    Unless all rows, columns and digits will be written `is_as_stored`, the size is not estimated.
    """
    n_rows, n_columns = query.known_shape()
    if top is not None and top < n_rows:
        n_rows, is_as_stored = top, False
    if (ending := suffix(location)) == ".xlsx":
        check_sheet_size(n_rows, n_columns)
    else:
        estimate = partial(_estimate_table, query, ending) if is_as_stored else lambda _: 0
        check_room(location, n_rows * n_columns, estimate)


def _estimate_table(query: Query, ending: str, n_blocks: int) -> float:
    """Return the size of a query's rows in a format, scaled up from those of a few blocks."""
    batches, scale = query.sample(n_blocks)
    with tempfile.TemporaryDirectory() as folder:
        save_table(batches, path := Path(folder, f"sample{ending}"))
        return scale * path.stat().st_size
