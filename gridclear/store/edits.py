"""Telling from a cube's files whether another program has changed it.

Every such test is here. Edited values, which leave no trace in the metadata, are found by
sources/validation.py.

- `is_amended`: arrays or attributes were written. The cube is then read through xarray.
- `is_relabelled`: an axis has other labels. The cube can no longer be verified or resumed.
- `half_appended`: an append stopped part of the way. The cube must be repaired to be read.
- `added_arrays`: the user keeps arrays in it. No sweep may then replace it.
- `has_other_root`: its root metadata came from another cube. The spare copy is then used.
- `has_other_fingerprint`: another sweep wrote into it. Without stamps, no block can be trusted.
- `Snapshot`: it changed after it was opened. Reading it is then an error.
"""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridclear.errors import CubeError
from gridclear.model.axes import AXES, BASIC_AXES
from gridclear.model.variables import STORE_ATTRIBUTES, VARIABLES
from gridclear.sources.validation import Labels
from gridclear.store import codec
from gridclear.store.detect import (
    ROOT,
    SPARE_ROOT,
    Document,
    listed_nodes,
    read_document,
    recorded_parameters,
    stored_nodes,
)
from gridclear.store.files import PRIVATE, Files
from gridclear.store.layout import Layout, chunk_key
from gridclear.store.ledger import LEDGER

FINGERPRINT = f"{PRIVATE}/fingerprint"  # This file names the sweep that the chunks belong to.
AMENDED = "gridclear_amended"  # A repair sets this attribute in a cube that the user has edited.

_LABEL_SECONDS = 0.02  # Labels are checked this often, which is faster than xarray can write them.


@dataclass
class Snapshot:
    """What identified a cube or a copy when it was opened, to compare with after each read.

    Checksums cannot show a replacement, because the new chunks pass their own.
    """

    files: Files
    message: str  # The error to report if it has changed.
    contents: Mapping[str, bytes] = field(default_factory=dict)  # Files that must stay the same.
    axes: Mapping[str, Labels] = field(default_factory=dict)  # Labels that must stay the same.
    path: Path | None = None  # A local file that must not be written again, even with equal bytes.

    def __post_init__(self) -> None:
        self._status, self._labels_checked = self._file_status(), time.monotonic()

    def check(self) -> None:
        """Raise CubeError if what is stored is no longer what was opened."""
        now = time.monotonic()
        # A worker on another machine has another clock, so the difference may be negative.
        are_labels_due = abs(now - self._labels_checked) > max(self.files.pause, _LABEL_SECONDS)
        if (
            not all(self.files.holds(key, content) for key, content in self.contents.items())
            or self._file_status() != self._status
            or (are_labels_due and is_relabelled(self.files, self.axes))
        ):
            raise CubeError(self.message)
        if are_labels_due:
            self._labels_checked = now

    def _file_status(self) -> tuple[int, int, int] | None:
        """Return the inode, size and time of the last write of `path`, or None if there is none."""
        try:
            status = self.path.stat() if self.path else None
        except OSError:
            return None
        return (status.st_ino, status.st_size, status.st_mtime_ns) if status else None


def is_amended(files: Files, root: Document) -> bool:
    """Return whether another program has written a cube's root metadata, as xarray's append does.

    A root that is merely damaged does not count.
    """
    attrs = root.get("attributes")
    if root.get("node_type") != "group" or not isinstance(attrs, dict):
        return False
    if AMENDED in attrs or attrs.keys().isdisjoint(STORE_ATTRIBUTES) or not listed_nodes(root):
        return True
    try:
        described = json.loads(attrs["gridclear_layout"])
        shapes = {name: [length] for name, length in described["axes"].items()}
        ours = {PRIVATE, LEDGER, *shapes, *described["chunks"]}
        changed = {
            path: node.get("shape")
            for path, node in listed_nodes(root).items()
            if path not in ours or (path in shapes and node.get("shape") != shapes[path])
        }
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
    # The array's own metadata confirms a new or resized array, but would not confirm damage.
    return any(
        (own := read_document(files, f"{path}/{ROOT}")) and own.get("shape") == shape
        for path, shape in changed.items()
    )


def is_relabelled(files: Files, axes: Mapping[str, Labels]) -> bool:
    """Return whether the file of an axis is intact, and yet holds other labels than these."""
    return any(
        not np.array_equal(read_labels(files, chunk_key(name, (0,)), labels), labels)
        for name, labels in axes.items()
    )


def half_appended(nodes: dict[str, Document], before: dict[str, Document]) -> dict[str, Document]:
    """Return the metadata of the arrays that a failed append lengthened, with their old shapes.

    xarray appends to one array after another, so the others keep the length that they had before.
    """

    def lengths(node: Document) -> dict[str, int]:
        return dict(zip(node.get("dimension_names") or (), node.get("shape") or (), strict=False))

    arrays = {path: lengths(node) for path, node in nodes.items() if "/" not in path}
    in_use = {size for sizes in arrays.values() for size in sizes.items()}
    old = {
        dim: n for node in before.values() for dim, n in lengths(node).items() if (dim, n) in in_use
    }
    return {
        path: nodes[path] | {"shape": [min(n, old.get(dim, n)) for dim, n in sizes.items()]}
        for path, sizes in arrays.items()
        if any(n > old.get(dim, n) for dim, n in sizes.items())
    }


def read_labels(files: Files, key: str, default: Labels) -> Labels:
    """Return the labels in a file, or `default` if it has no intact labels of the same shape."""
    try:
        return codec.decode(files.get(key), default.shape, default.dtype.name)
    except ValueError:
        return default


def added_arrays(files: Files, layout: Layout | None) -> list[str]:
    """Return the arrays that are not in a cube's layout or, with None, not in any sweep's."""
    if layout is None:
        ours = {*AXES, *VARIABLES, *recorded_parameters(files)}
    else:
        ours = {*layout.grid.axes, *layout.variables}
    paths = {path for path, _ in stored_nodes(files)} or listed_nodes(read_document(files, ROOT))
    return sorted(path for path in paths if path not in {*ours, PRIVATE, LEDGER})


def has_other_root(files: Files, root: Document) -> bool:
    """Return whether a root names one sweep, and both other records of the sweep name another.

    Those two share a folder, which may have been copied whole. So stamps on the axes overrule them.
    """
    named, spare = (
        attrs.get("gridclear_fingerprint") if isinstance(attrs, dict) else None
        for attrs in (root.get("attributes"), read_document(files, SPARE_ROOT).get("attributes"))
    )
    if named in (None, spare) or files.get(FINGERPRINT) != str(spare).encode():
        return False
    keys = (chunk_key(dim, (0,)) for dim in BASIC_AXES)
    return any(codec.stamp_of(files.get(k) or b"") != codec.make_stamp(str(named), k) for k in keys)


def has_other_fingerprint(files: Files, layout: Layout) -> bool:
    """Return whether another sweep wrote here, so that intact chunks may hold its values."""
    stored, ours = files.get(FINGERPRINT) or b"", layout.fingerprint.encode()
    return len(stored) == len(ours) and stored != ours
