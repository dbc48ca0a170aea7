"""Everything in a cube but its results: Zarr metadata, coordinates and their spare copies."""

import json
import shlex
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Self

import numpy as np
import orjson

from gridclear.core.variables import STORE_ATTRIBUTES, VARIABLES, cf_attributes, dims_of
from gridclear.demand.collection import recorded_demand
from gridclear.errors import CubeError
from gridclear.model.grid import provenance, restored_grid
from gridclear.store import codec
from gridclear.store.files import PRIVATE, Files
from gridclear.store.layout import Layout, chunk_key
from gridclear.store.ledger import LEDGER, Ledger, page_size

FORMAT = 2  # the newest
ROOT = "zarr.json"
SPARE_ROOT = f"{PRIVATE}/spare.json"
STAMP = f"{PRIVATE}/fingerprint"
_AMENDED = "gridclear_amended"

Document = dict[str, Any]


class NewerFormatError(CubeError):
    """No repair applies."""


class RewrittenError(CubeError):
    """Another program has changed the axes or the curve, so the data are now the user's own."""


def spare_axis_key(name: str) -> str:
    return f"{PRIVATE}/spare.{name}"


def repair_command(files: Files) -> str:
    return f"gridclear verify --repair {shlex.quote(files.name)}"


def damaged(files: Files, key: str, fault: object) -> CubeError:
    return CubeError(f"{files.name} is damaged: {key} {fault}. Run: {repair_command(files)}")


def read_document(files: Files, key: str) -> Document:
    """A JSON file, or nothing if it is missing or cannot be parsed."""
    try:
        document = json.loads(files.get(key) or b"")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def listed_nodes(root: Document) -> dict[str, Document]:
    """The arrays and groups that a root's consolidated metadata describes, by path."""
    return dict((root.get("consolidated_metadata") or {}).get("metadata") or {})


def stored_nodes(files: Files, folder: str = "") -> Iterator[tuple[str, Document]]:
    """The arrays and groups that a listing finds."""
    for name in files.entries(folder):
        if name != ROOT and (node := read_document(files, f"{folder}{name}/{ROOT}")):
            yield folder + name, node
            if node.get("node_type") == "group":
                yield from stored_nodes(files, f"{folder}{name}/")


@dataclass(frozen=True)
class Header:
    layout: Layout
    root: Document  # the root's zarr.json, which holds every array's metadata too

    @classmethod
    def create(cls, layout: Layout) -> Self:
        lengths = {name: len(values) for name, values in layout.grid.axes.items()}
        attrs = {
            "title": "Clearance sales with strategic customers (Zhang and Cooper, 2008)",
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "complete": 0,
            **provenance(layout.grid),
            "gridclear_format": layout.format,
            "gridclear_layout": json.dumps({"axes": lengths, "chunks": layout.chunks}),
            "gridclear_fingerprint": layout.fingerprint,
        }
        return cls(layout, _root_document(layout, attrs))

    @classmethod
    def read(cls, files: Files, *, use_spares: bool = False) -> Self:
        """The header of a folder that is known to be a cube."""
        try:
            root = read_document(files, ROOT)
            if _is_amended(files, root):
                return cls._read_amended(files, root)
            return cls._parse(files, root, use_spares)
        except (NewerFormatError, RewrittenError):
            raise
        except CubeError:
            if not use_spares:
                raise
        try:
            return cls._parse(files, read_document(files, SPARE_ROOT), use_spares)
        except CubeError:
            raise CubeError(
                f"{files.name} is beyond repair: both copies of its description are damaged. "
                "Sweep it again to a new path."
            ) from None

    @classmethod
    def _parse(cls, files: Files, root: Document, use_spares: bool) -> Self:
        try:
            attrs = root["attributes"]
            if attrs["gridclear_format"] > FORMAT:
                raise NewerFormatError(
                    f"{files.name} has cube format {attrs['gridclear_format']}, newer than this "
                    f"gridclear reads ({FORMAT}). Upgrade gridclear."
                )
            described = json.loads(attrs["gridclear_layout"])
            axes = {
                name: _read_axis(files, name, length, use_spares)
                for name, length in described["axes"].items()
            }
            chunks = {name: tuple(shape) for name, shape in described["chunks"].items()}
            layout = Layout(restored_grid(axes, recorded_demand(attrs)), chunks)
            is_labelled = "demand" not in axes or list(axes["demand"]) == list(layout.grid.demand)
            is_same = is_labelled and layout.fingerprint == attrs["gridclear_fingerprint"]
            if not is_same or "complete" not in attrs:
                spares = {
                    name: _decoded(files, spare_axis_key(name), v) for name, v in axes.items()
                }
                if is_relabelled(files, spares):
                    raise _rewritten(files)
                raise damaged(files, ROOT, "does not match its fingerprint")
        except (AttributeError, KeyError, TypeError, ValueError):
            raise damaged(files, ROOT, "is missing or cannot be read") from None
        return cls(layout, root)

    @classmethod
    def _read_amended(cls, files: Files, root: Document) -> Self:
        """xarray replaces the root's attributes when it appends, so ours come from the spare."""
        spare = read_document(files, SPARE_ROOT)
        attrs = spare.get("attributes", {}) | root["attributes"] | {_AMENDED: 1}
        nodes = listed_nodes(spare) | listed_nodes(root) | dict(stored_nodes(files))
        root = _listing(root | {"attributes": attrs}, nodes)
        try:
            header = cls._parse(files, root, use_spares=True)
        except NewerFormatError:
            raise
        except CubeError:
            raise _rewritten(files) from None
        layout = header.layout
        ours = listed_nodes(_root_document(layout, {}))
        for name in (*layout.grid.axes, *layout.variables):
            node = nodes.setdefault(name, ours[name])
            if any(node.get(key) != ours[name][key] for key in ("shape", "chunk_grid")):
                raise _rewritten(files)
        is_done = Ledger(files, layout.n_numbers).count() == layout.n_blocks
        return header.marked(complete=header.is_complete or is_done)

    @property
    def attrs(self) -> dict[str, Any]:
        return {k: v for k, v in self.root["attributes"].items() if k not in STORE_ATTRIBUTES}

    @property
    def is_complete(self) -> bool:
        return bool(self.root["attributes"]["complete"] == 1)

    @property
    def is_amended(self) -> bool:
        """Another program has written to the cube, so its values may no longer be the model's."""
        return _AMENDED in self.root["attributes"]

    def amended(self) -> Self:
        return replace(
            self, root=self.root | {"attributes": self.root["attributes"] | {_AMENDED: 1}}
        )

    def marked(self, *, complete: bool) -> Self:
        attrs = self.root["attributes"] | {"complete": int(complete)}
        return replace(self, root=self.root | {"attributes": attrs})

    def renewed(self, files: Files) -> Self:
        """The same header with its arrays' metadata generated afresh, and the user's kept."""
        if self.is_amended:
            return self
        root = _root_document(self.layout, self.root["attributes"])
        return replace(self, root=root).with_added(files)

    def with_added(self, files: Files) -> Self:
        """The same header, listing the arrays that another program has put beside ours."""
        nodes = listed_nodes(self.root)
        nodes |= {path: node for path, node in stored_nodes(files) if path not in nodes}
        return replace(self, root=_listing(self.root, nodes))

    def documents(self) -> dict[str, Any]:
        """The metadata of each array and group below the root, by key."""
        return {f"{path}/{ROOT}": node for path, node in listed_nodes(self.root).items()}

    def contents(self) -> Iterator[tuple[str, bytes]]:
        """Every file. The root comes late, so that a cube with a root has the rest."""
        yield STAMP, self.layout.fingerprint.encode()
        for key, document in self.documents().items():
            yield key, _as_json(document)
        for name, values in self.layout.grid.axes.items():
            encoded = b"".join(codec.encode(values))
            yield chunk_key(name, (0,)), encoded
            yield spare_axis_key(name), encoded
        yield ROOT, self.root_bytes()
        yield SPARE_ROOT, self.marked(complete=False).root_bytes()

    def root_bytes(self) -> bytes:
        return _as_json(self.root)


def is_relabelled(files: Files, axes: Mapping[str, Any]) -> bool:
    """Whether a coordinate's file is sound, and yet holds other labels than these."""
    return any(
        not np.array_equal(_decoded(files, chunk_key(name, (0,)), values), values)
        for name, values in axes.items()
    )


def _decoded(files: Files, key: str, otherwise: Any) -> Any:
    try:
        return codec.decode(files.get(key), otherwise.shape, otherwise.dtype.name)
    except ValueError:
        return otherwise


def _rewritten(files: Files) -> RewrittenError:
    return RewrittenError(
        f"Another program has rewritten the axes or the description of {files.name}. It is read "
        "as it is, but cannot be verified or swept again. Sweep to a new path."
    )


def _is_amended(files: Files, root: Document) -> bool:
    attrs = root.get("attributes")
    if root.get("node_type") != "group" or not isinstance(attrs, dict):
        return False
    if _AMENDED in attrs or attrs.keys().isdisjoint(STORE_ATTRIBUTES) or not listed_nodes(root):
        return True
    try:
        described = json.loads(attrs["gridclear_layout"])
        shapes = {name: [length] for name, length in described["axes"].items()}
        ours = {PRIVATE, LEDGER, *shapes, *described["chunks"]}
        changed = {
            path: node
            for path, node in listed_nodes(root).items()
            if path not in ours or node.get("shape") != shapes.get(path, node.get("shape"))
        }
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
    # Damage to the root would not be borne out by the array's own file.
    return any(
        (own := read_document(files, f"{path}/{ROOT}")) and own.get("shape") == node.get("shape")
        for path, node in changed.items()
    )


def _listing(root: Document, nodes: dict[str, Document]) -> Document:
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
    return root | {"consolidated_metadata": consolidated}


def _as_json(document: Document) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_INDENT_2)


def _read_axis(files: Files, name: str, length: int, use_spare: bool) -> Any:
    key = chunk_key(name, (0,))
    stored = files.get(key)
    if use_spare and codec.fault_in(stored):
        stored = files.get(spare_axis_key(name))
    try:
        return codec.decode(stored, (length,), "object" if name == "demand" else "float64")
    except ValueError as fault:
        raise damaged(files, key, fault) from None


def _root_document(layout: Layout, attrs: dict[str, Any]) -> dict[str, Any]:
    """Zarr lays out the hierarchy in memory; its consolidated root then describes all of it."""
    import zarr

    memory: dict[str, Any] = {}
    group = zarr.create_group(memory, attributes=attrs, zarr_format=3)

    def add(name: str, sizes: dict[str, int], chunks: Any, dtype: str, **options: Any) -> None:
        group.create_array(
            name,
            shape=tuple(sizes.values()),
            dimension_names=tuple(sizes),
            chunks=chunks,
            dtype=str if dtype == "str" else dtype,
            compressors=codec.zarr_compressors(),
            chunk_key_encoding={"name": "default", "separator": "."},
            **options,
        )

    lengths = {name: len(values) for name, values in layout.grid.axes.items()}
    for name, length in lengths.items():
        dtype, fill = ("str", "") if name == "demand" else ("float64", "NaN")
        add(name, {name: length}, (length,), dtype, fill_value=fill, attributes=cf_attributes(name))
    for name, chunks in layout.chunks.items():
        variable = VARIABLES[name]
        sizes = {dim: lengths[dim] for dim in dims_of(name, lengths)}
        add(
            name,
            sizes,
            chunks,
            variable.dtype,
            fill_value=variable.fill,
            attributes=cf_attributes(name),
        )
    add(LEDGER, {"block": layout.n_numbers}, (page_size(layout.n_numbers),), "uint8", fill_value=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # without it xarray warns
        zarr.consolidate_metadata(memory)
    root: dict[str, Any] = json.loads(memory[ROOT].to_bytes())
    return root
