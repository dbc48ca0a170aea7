"""Reading the Zarr metadata at a location, and telling from it what the location holds.

This takes few requests, and works on a web server, which cannot list its files.
"""

import json
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

from gridclear.errors import CubeError, InputError
from gridclear.store.files import PRIVATE, Files
from gridclear.store.ledger import LEDGER

ROOT = "zarr.json"
SPARE_ROOT = f"{PRIVATE}/spare.json"  # A copy of the root, from which it can be repaired.

Document = dict[str, Any]  # The content of a JSON file.


class Contents(Enum):
    """What a location holds."""

    NOTHING = auto()
    EMPTY_CUBE = auto()  # A sweep stopped before it had written its header.
    CUBE = auto()
    ZARR = auto()  # Another program wrote this group, as when xarray copies a cube.
    OTHER = auto()


def read_document(files: Files, key: str) -> Document:
    """Return the content of a JSON file, which is empty if it is missing or cannot be parsed."""
    try:
        document = json.loads(files.get(key) or b"")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def listed_nodes(root: Document) -> dict[str, Document]:
    """Return the metadata of the arrays and groups in a root's consolidated metadata, by path."""
    return dict((root.get("consolidated_metadata") or {}).get("metadata") or {})


def stored_nodes(files: Files, folder: str = "") -> Iterator[tuple[str, Document]]:
    """Yield the path and the metadata of each array and group that listing the folders finds."""
    for name in files.entries(folder):
        if name != ROOT and (node := read_document(files, f"{folder}{name}/{ROOT}")):
            yield folder + name, node
            if node.get("node_type") == "group":
                yield from stored_nodes(files, f"{folder}{name}/")


def recorded_parameters(files: Files) -> list[str]:
    """Return the axes that a cube has from its model, as either copy of its root names them."""
    roots = (read_document(files, key).get("attributes") for key in (ROOT, SPARE_ROOT))
    texts = (attrs.get("model_parameters", "") for attrs in roots if isinstance(attrs, dict))
    return sorted({name for text in texts for name in str(text).split() if name.isidentifier()})


def detect_contents(files: Files) -> Contents:
    """Return what a location holds. A cube counts as one even if it is damaged."""
    root = read_document(files, ROOT)
    if LEDGER in listed_nodes(root) or files.get(SPARE_ROOT) is not None:
        return Contents.CUBE
    if files.is_file():
        return Contents.OTHER
    entries = files.entries()
    if PRIVATE in entries:
        return Contents.CUBE if ROOT in entries else Contents.EMPTY_CUBE
    if root.get("node_type") == "group" or files.get(".zgroup") is not None:
        return Contents.ZARR
    return Contents.OTHER if entries else Contents.NOTHING


def require_cube(files: Files, found: Contents) -> None:
    """Raise an error that names the remedy, unless what was found is a cube."""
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
    if found is Contents.EMPTY_CUBE:
        raise CubeError(f"{files.name} is unfinished: 0 blocks are done. Run its sweep again.")
