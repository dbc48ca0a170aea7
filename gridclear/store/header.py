"""A cube's header: its Zarr metadata, its coordinates, and the spare copies of both.

That is everything but the results. The header alone is enough to compute the cube again.
"""

import json
import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Self

import orjson

from gridclear.errors import CubeError, InputError
from gridclear.grids.grid import provenance, restored_grid
from gridclear.model.customers import Model, ModelSnapshot
from gridclear.model.demand.collection import recorded_demand
from gridclear.model.variables import STORE_ATTRIBUTES, VARIABLES, cf_attributes, dims_of
from gridclear.sources.validation import Labels
from gridclear.store import codec, detect, edits
from gridclear.store.detect import ROOT, SPARE_ROOT, Document, listed_nodes, read_document
from gridclear.store.files import PRIVATE, Files
from gridclear.store.layout import Layout, Shape, chunk_key, spare_axis_key
from gridclear.store.ledger import LEDGER, Ledger, page_size
from gridclear.store.origins import Origins

FORMAT = 4  # the newest cube format that can be read
_CHECKSUM = "gridclear_model_checksum"


class NewerFormatError(CubeError):
    """A later release wrote the cube, so it is not damaged and no repair applies."""


class RewrittenError(CubeError):
    """Another program has changed the axes or the curve, so the data are now the user's own."""


def repair_command(files: Files) -> str:
    """Return the shell command that repairs a cube."""
    return f"gridclear verify --repair {shlex.quote(files.name)}"


def damage_error(files: Files, key: str, fault: object) -> CubeError:
    """Return the error for a damaged file. `fault` is a phrase such as "is missing"."""
    return CubeError(f"{files.name} is damaged: {key} {fault}. Run: {repair_command(files)}")


def built_in_error(files: Files) -> InputError:
    """Return the error for a model that is given with a cube that has none."""
    return InputError(f"{files.name} was swept with the built-in customers. Drop the model.")


def changed_model_error(files: Files, model: ModelSnapshot) -> InputError:
    """Return the error for a function that is not the one that a cube was swept with."""
    return InputError(
        f"The model now gives other values than {model.name} did when {files.name} was swept, as "
        "after an edit or a changed global. Restore it from the cube's attribute model_source, or "
        "sweep again."
    )


@dataclass(frozen=True)
class Header:
    """The layout of a cube, and the Zarr metadata that describes it."""

    layout: Layout
    root: Document  # the root's zarr.json, which holds every array's metadata too

    @classmethod
    def create(cls, layout: Layout) -> Self:
        """Return the header of a new, unfinished cube. Nothing is written."""
        lengths = {name: len(values) for name, values in layout.grid.axes.items()}
        described: Document = {"axes": lengths, "chunks": layout.chunks}
        described |= {"shards": layout.shards} if layout.shards else {}
        attrs = {
            "title": "Clearance sales with strategic customers (Zhang and Cooper, 2008)",
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "complete": 0,
            **provenance(layout.grid, layout.model),
            "gridclear_format": layout.format,
            "gridclear_layout": json.dumps(described),
            "gridclear_fingerprint": layout.fingerprint,
        }
        if layout.model:
            attrs[_CHECKSUM] = json.dumps(layout.checksum)
        return cls(layout, _root_document(layout, attrs))

    @classmethod
    def read(cls, files: Files, *, use_spares: bool = False) -> Self:
        """Return the header of a location that is known to hold a cube.

        Damage raises CubeError, unless `use_spares` is set and a spare copy makes up for it.
        """
        try:
            root = read_document(files, ROOT)
            if use_spares and edits.has_other_root(files, root):
                raise damage_error(files, ROOT, codec.MISPLACED)
            if edits.is_amended(files, root):
                return cls._read_amended(files, root, use_spares)
            return cls._parse(files, root, use_spares)
        except CubeError as error:
            if not use_spares or isinstance(error, NewerFormatError | RewrittenError):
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
        """Rebuild the layout from a root and the stored axes, and check it by its fingerprint."""
        try:
            attrs = root["attributes"]
            if attrs["gridclear_format"] > FORMAT:
                raise NewerFormatError(
                    f"{files.name} has cube format {attrs['gridclear_format']}, newer than this "
                    f"gridclear reads ({FORMAT}). Upgrade gridclear."
                )
            described = json.loads(attrs["gridclear_layout"])
            lengths = described["axes"].items()
            fingerprint = attrs["gridclear_fingerprint"]
            axes = {dim: _read_axis(files, dim, n, fingerprint, use_spares) for dim, n in lengths}
            chunks, shards = (
                {name: tuple(shape) for name, shape in shapes.items()}
                for shapes in (described["chunks"], described.get("shards", {}))
            )
            grid, model = restored_grid(axes, recorded_demand(attrs)), ModelSnapshot.recorded(attrs)
            checksum = tuple(json.loads(attrs.get(_CHECKSUM, "[]")))
            layout = Layout(grid, chunks, shards, model, checksum)
            labels_match = "demand" not in axes or list(axes["demand"]) == list(layout.grid.demand)
            is_same = labels_match and layout.fingerprint == fingerprint
            if not is_same or "complete" not in attrs:
                spares = {d: edits.read_labels(files, spare_axis_key(d), axes[d]) for d in axes}
                if edits.is_relabelled(files, spares):
                    raise _rewritten_error(files)
                raise damage_error(files, ROOT, "does not match its fingerprint")
        except (AttributeError, KeyError, TypeError, ValueError):
            raise damage_error(files, ROOT, "is missing or cannot be read") from None
        return cls(layout, root)

    @classmethod
    def _read_amended(cls, files: Files, root: Document, use_spares: bool) -> Self:
        """Return the header of a cube that another program has added to.

        xarray replaces the root's attributes when it appends, so gridclear's come from the spare.
        Raise RewrittenError if the sweep's own arrays no longer have their labels and shapes.
        """
        spare = read_document(files, SPARE_ROOT)
        attrs = spare.get("attributes", {}) | root["attributes"]
        listed = listed_nodes(spare) | listed_nodes(root)

        def is_copied(node: Document) -> bool:
            """Return whether this is metadata of the root or of a listed array, and so no edit."""
            return node in listed.values() or "gridclear_format" in node.get("attributes", {})

        nodes = listed | {
            path: node
            for path, node in detect.stored_nodes(files)
            if path not in listed or not is_copied(node)
        }
        if shortened := edits.half_appended(nodes, listed_nodes(spare)):
            if not use_spares:
                raise CubeError(
                    f"An append to {files.name} stopped part of the way: only "
                    f"{', '.join(shortened)} grew. To drop what was appended, run: "
                    f"{repair_command(files)}"
                )
            nodes, attrs = nodes | shortened, spare["attributes"]
        root = _with_nodes(root | {"attributes": attrs | {edits.AMENDED: 1}}, nodes)
        try:
            header = cls._parse(files, root, use_spares=True)
        except NewerFormatError:
            raise
        except CubeError:
            raise _rewritten_error(files) from None
        layout = header.layout
        ours = listed_nodes(_root_document(layout, {}))
        for name in (*layout.grid.axes, *layout.variables):
            node = nodes.setdefault(name, ours[name])  # The header's root holds `nodes` itself.
            if any(
                node.get(key) != ours[name][key] for key in ("shape", "chunk_grid", "data_type")
            ):
                raise _rewritten_error(files)
        is_done = Ledger(files, layout.n_all_blocks).count() == layout.n_blocks
        return header.with_attrs(complete=int(header.is_complete or is_done))

    @property
    def attrs(self) -> dict[str, Any]:
        """The cube's attributes, without those that only describe how it is stored."""
        return {k: v for k, v in self.root["attributes"].items() if k not in STORE_ATTRIBUTES}

    @property
    def is_complete(self) -> bool:
        """Whether the sweep finished."""
        return bool(self.root["attributes"]["complete"] == 1)

    @property
    def is_amended(self) -> bool:
        """Whether another program has written to the cube, so its values may not be the model's."""
        return edits.AMENDED in self.root["attributes"]

    def with_function(self, files: Files, model: Model | None) -> Self:
        """Return the header with its model's function. Raise InputError unless that is the same."""
        if model is None:
            return self
        if self.layout.model is None:
            raise built_in_error(files)
        if (layout := self.layout.with_function(model)) is None:
            raise changed_model_error(files, self.layout.model)
        return replace(self, layout=layout)

    def origins(self, files: Files) -> Origins:
        """Return what checks the origin of the cube's chunks."""
        return Origins(files, self.layout, self.is_amended)

    def with_attrs(self, **attrs: int) -> Self:
        """Return the header with these attributes set."""
        return replace(self, root=self.root | {"attributes": self.root["attributes"] | attrs})

    def regenerated(self, files: Files) -> Self:
        """Return the header with its arrays' metadata made afresh, unless the user amended it."""
        if self.is_amended:
            return self
        root = _root_document(self.layout, self.root["attributes"])
        return replace(self, root=root).with_added_arrays(files)

    def with_added_arrays(self, files: Files) -> Self:
        """Return the header, also listing the arrays that another program has put in the cube."""
        nodes = listed_nodes(self.root)
        nodes |= {path: node for path, node in detect.stored_nodes(files) if path not in nodes}
        return replace(self, root=_with_nodes(self.root, nodes))

    def documents(self) -> dict[str, Document]:
        """Return the metadata of each array and group below the root, by the key of its file."""
        return {f"{path}/{ROOT}": node for path, node in listed_nodes(self.root).items()}

    def contents(self) -> Iterator[tuple[str, bytes]]:
        """Yield the key and content of each file. A cube with a root must have all before it."""
        yield edits.FINGERPRINT, self.layout.fingerprint.encode()
        for key, document in self.documents().items():
            yield key, _as_json(document)
        for name, values in self.layout.grid.axes.items():
            encoded = codec.encode(values, self.layout.stamp(name, (0,)))
            yield chunk_key(name, (0,)), encoded
            yield spare_axis_key(name), encoded
        yield ROOT, _as_json(self.root)
        yield SPARE_ROOT, self.root_bytes(complete=False)

    def root_bytes(self, *, complete: bool) -> bytes:
        """Return the content of the root's file, marked as finished or not."""
        return _as_json(self.with_attrs(complete=int(complete)).root)


def _rewritten_error(files: Files) -> RewrittenError:
    return RewrittenError(
        f"Another program has rewritten the axes or the description of {files.name}, so it cannot "
        "be verified, repaired or swept again. Sweep to a new path."
    )


def _with_nodes(root: Document, nodes: dict[str, Document]) -> Document:
    """Return a root whose consolidated metadata lists these arrays and groups."""
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
    return root | {"consolidated_metadata": consolidated}


def _as_json(document: Document) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_INDENT_2)


def _read_axis(files: Files, name: str, length: int, fingerprint: str, use_spare: bool) -> Labels:
    """Return the stored labels of an axis. With `use_spare`, a copy makes up for damage."""
    key = chunk_key(name, (0,))
    stored, stamp = files.get(key), codec.make_stamp(fingerprint, key)
    if use_spare and codec.find_damage(stored, stamp):
        stored = files.get(spare_axis_key(name))
    if fault := codec.find_damage(stored, stamp):
        raise damage_error(files, key, fault)
    try:
        return codec.decode(stored, (length,), "object" if name == "demand" else "float64")
    except ValueError as fault:
        raise damage_error(files, key, fault) from None


def _root_document(layout: Layout, attrs: dict[str, Any]) -> Document:
    """Return the root metadata of a cube, with that of its arrays.

    Having Zarr create them would take longer than a small sweep, and keep every worker waiting.
    """
    lengths = {name: len(values) for name, values in layout.grid.axes.items()}
    group = {"attributes": {}, "zarr_format": 3, "node_type": "group"}
    nodes = {PRIVATE: _with_nodes(group, {})}
    for name, length in lengths.items():
        dtype, fill = ("string", "") if name == "demand" else ("float64", math.nan)
        nodes[name] = _array_document(name, {name: length}, (length,), dtype, fill)
    for name, chunks in layout.chunks.items():
        sizes = {dim: lengths[dim] for dim in dims_of(name, lengths)}
        shard = tuple(layout.file_sizes(name).values()) if layout.shards else None
        variable = VARIABLES[name]
        nodes[name] = _array_document(name, sizes, chunks, variable.dtype, variable.fill, shard)
    n_blocks = layout.n_all_blocks
    nodes[LEDGER] = _array_document(LEDGER, {"block": n_blocks}, (page_size(n_blocks),), "uint8", 0)
    # This makes lists of the tuples, so that the result equals what is read back.
    return dict(json.loads(json.dumps(_with_nodes(group | {"attributes": attrs}, nodes))))


def _array_document(
    name: str,
    sizes: dict[str, int],
    chunk: Shape,
    dtype: str,
    fill: object,
    shard: Shape | None = None,
) -> Document:
    """Return the Zarr v3 metadata of one array."""
    return {
        "shape": list(sizes.values()),
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shard or chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": fill if fill == fill else "NaN",
        "codecs": codec.zarr_codecs(dtype, chunk if shard else None),
        "attributes": {} if name == LEDGER else cf_attributes(name),
        "dimension_names": list(sizes),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }
