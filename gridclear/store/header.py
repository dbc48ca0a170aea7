"""Everything in a cube but its results: Zarr metadata, coordinates and their spare copies."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Self

import orjson

from gridclear.errors import CubeError
from gridclear.model.demand import recorded_demand
from gridclear.model.grid import Grid, provenance
from gridclear.store import codec
from gridclear.store.files import PRIVATE, Files
from gridclear.store.layout import Layout, chunk_key
from gridclear.store.ledger import LEDGER, page_size
from gridclear.variables import VARIABLES, attributes

FORMAT = 1
ROOT = "zarr.json"
SPARE_ROOT = f"{PRIVATE}/spare.json"
STAMP = f"{PRIVATE}/fingerprint"
# These describe the store, and would be false on a slice or a copy of the Dataset.
_STORE_ATTRIBUTES = ("gridclear_format", "gridclear_layout", "gridclear_fingerprint")


def spare_axis_key(name: str) -> str:
    return f"{PRIVATE}/spare.{name}"


def damaged(files: Files, key: str, fault: object) -> CubeError:
    return CubeError(
        f"{files.name} is damaged: {key} {fault}. Run: gridclear verify --repair {files.name}"
    )


@dataclass(frozen=True)
class Header:
    layout: Layout
    root: dict[str, Any]  # the root's zarr.json, which holds every array's metadata too

    @classmethod
    def create(cls, layout: Layout) -> Self:
        lengths = {name: len(values) for name, values in layout.grid.axes.items()}
        attrs = {
            "title": "Clearance sales with strategic customers (Zhang and Cooper, 2008)",
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "complete": 0,
            **provenance(layout.grid),
            "gridclear_format": FORMAT,
            "gridclear_layout": json.dumps({"axes": lengths, "chunks": layout.chunks}),
            "gridclear_fingerprint": layout.fingerprint,
        }
        return cls(layout, _root_document(layout, attrs))

    @classmethod
    def read(cls, files: Files, *, use_spares: bool = False) -> Self:
        """The header of a folder that is known to be a cube."""
        try:
            return cls._read(files, ROOT, use_spares)
        except NewerFormatError:
            raise
        except CubeError:
            if not use_spares:
                raise
        try:
            return cls._read(files, SPARE_ROOT, use_spares)
        except CubeError:
            raise CubeError(
                f"{files.name} is beyond repair: both copies of its description are damaged. "
                "Sweep it again with --overwrite."
            ) from None

    @classmethod
    def _read(cls, files: Files, key: str, use_spares: bool) -> Self:
        stored = files.get(key)
        if stored is None:
            raise damaged(files, key, "is missing")
        try:
            root = json.loads(stored)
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
            layout = Layout(Grid(**axes, demand=recorded_demand(attrs)), chunks)
            if layout.fingerprint != attrs["gridclear_fingerprint"] or "complete" not in attrs:
                raise damaged(files, key, "does not match its fingerprint")
        except (AttributeError, KeyError, TypeError, ValueError):
            raise damaged(files, key, "cannot be read") from None
        return cls(layout, root)

    @property
    def attrs(self) -> dict[str, Any]:
        return {k: v for k, v in self.root["attributes"].items() if k not in _STORE_ATTRIBUTES}

    @property
    def is_complete(self) -> bool:
        return bool(self.root["attributes"]["complete"] == 1)

    def marked(self, *, complete: bool) -> Self:
        attrs = self.root["attributes"] | {"complete": int(complete)}
        return replace(self, root=self.root | {"attributes": attrs})

    def renewed(self) -> Self:
        """The same header with its arrays' metadata generated afresh."""
        return replace(self, root=_root_document(self.layout, self.root["attributes"]))

    def documents(self) -> dict[str, Any]:
        """The metadata of each array and group below the root, by key."""
        nodes = self.root.get("consolidated_metadata") or {}
        return {f"{path}/zarr.json": node for path, node in nodes.get("metadata", {}).items()}

    def write(self, files: Files) -> None:
        """Write it all. The root comes late, so that a cube with a root has the rest."""
        for key in self.documents():
            files.make_folder(key.rpartition("/")[0])
        for key, content in self._contents():
            files.put(key, content)
        files.put(ROOT, _as_json(self.root))
        files.put(SPARE_ROOT, _as_json(self.marked(complete=False).root))

    def write_root(self, files: Files) -> None:
        files.put(ROOT, _as_json(self.root))

    def _contents(self) -> Iterator[tuple[str, bytes]]:
        for key, document in self.documents().items():
            yield key, _as_json(document)
        for name, values in self.layout.grid.axes.items():
            encoded = b"".join(codec.encode(values))
            yield chunk_key(name, (0,)), encoded
            yield spare_axis_key(name), encoded
        yield STAMP, self.layout.fingerprint.encode()


class NewerFormatError(CubeError):
    """No repair applies."""


def _as_json(document: dict[str, Any]) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_INDENT_2)


def _read_axis(files: Files, name: str, length: int, use_spare: bool) -> Any:
    key = chunk_key(name, (0,))
    stored = files.get(key)
    if use_spare and codec.fault_in(stored):
        stored = files.get(spare_axis_key(name))
    try:
        return codec.decode(stored, (length,), "float64")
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
            dtype=dtype,
            compressors=codec.zarr_compressors(dtype),
            chunk_key_encoding={"name": "default", "separator": "."},
            **options,
        )

    lengths = {name: len(values) for name, values in layout.grid.axes.items()}
    for name, length in lengths.items():
        add(
            name,
            {name: length},
            (length,),
            "float64",
            fill_value="NaN",
            attributes=attributes(name),
        )
    for name, chunks in layout.chunks.items():
        variable = VARIABLES[name]
        sizes = {dim: lengths[dim] for dim in variable.dims}
        add(
            name,
            sizes,
            chunks,
            variable.dtype,
            fill_value=variable.fill,
            attributes=attributes(name),
        )
    add(LEDGER, {"block": layout.n_numbers}, (page_size(layout.n_numbers),), "uint8", fill_value=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # without it xarray warns
        zarr.consolidate_metadata(memory)
    root: dict[str, Any] = json.loads(memory[ROOT].to_bytes())
    return root
