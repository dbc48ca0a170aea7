"""What a location holds, found with few requests and without a listing where there is none."""

from enum import Enum, auto

from gridclear.core.variables import AXES, VARIABLES
from gridclear.errors import CubeError, InputError
from gridclear.store.files import PRIVATE, Files
from gridclear.store.header import ROOT, SPARE_ROOT, listed_nodes, read_document, stored_nodes
from gridclear.store.layout import Layout
from gridclear.store.ledger import LEDGER


class Contents(Enum):
    NOTHING = auto()
    CLAIM = auto()  # a sweep that stopped before it had described its cube
    CUBE = auto()
    ZARR = auto()  # a group that another program wrote, such as xarray's copy of a cube
    OTHER = auto()


def detect_contents(files: Files) -> Contents:
    root = read_document(files, ROOT)
    if LEDGER in listed_nodes(root) or files.get(SPARE_ROOT) is not None:
        return Contents.CUBE
    if files.is_file():
        return Contents.OTHER
    entries = files.entries()
    if PRIVATE in entries:
        return Contents.CUBE if ROOT in entries else Contents.CLAIM
    if root.get("node_type") == "group" or files.get(".zgroup") is not None:
        return Contents.ZARR
    return Contents.OTHER if entries else Contents.NOTHING


def require_cube(files: Files, found: Contents) -> None:
    if found is Contents.NOTHING:
        raise InputError(
            f"There is no cube at {files.name}. Check the path and your access, or sweep one."
        )
    if found is Contents.OTHER:
        raise InputError(f"{files.name} is not a gridclear cube. Give the output of a sweep.")
    if found is Contents.ZARR:
        raise InputError(
            f"{files.name} is a copy that another program wrote, with no record of its blocks. It "
            "can be read, but not verified or repaired. Verify the original."
        )
    if found is Contents.CLAIM:
        raise CubeError(f"{files.name} is unfinished: 0 blocks are done. Run its sweep again.")


def added_arrays(files: Files, layout: Layout | None) -> list[str]:
    """The arrays in a cube that no sweep wrote. With no layout, those that none could have."""
    ours = {*AXES, *VARIABLES} if layout is None else {*layout.grid.axes, *layout.variables}
    paths = {path for path, _ in stored_nodes(files)} or listed_nodes(read_document(files, ROOT))
    return sorted(path for path in paths if path not in {*ours, PRIVATE, LEDGER})
