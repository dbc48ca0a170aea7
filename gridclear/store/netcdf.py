"""Writing a cube, or a part of one, as a single NetCDF-4 file in bounded memory.

The NetCDF library is not thread-safe, so every call to it holds xarray's lock.
"""

import math
import os
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from gridclear.errors import CubeError, InputError
from gridclear.io.locations import netcdf_path
from gridclear.kernels.runtime.choice import Job
from gridclear.model.axes import AXES
from gridclear.model.variables import VARIABLES
from gridclear.parallel.tiling import Tiling, choose_chunks, regular_edges
from gridclear.sources.base import View
from gridclear.sources.lazy import as_dataset

_CHUNK_CELLS = 2**18
_TRIAL_BYTES = 2**22  # This is more than the library writes at once.


def write_netcdf(
    view: View,
    names: list[str],
    path: Path,
    advance: Callable[[float], object],
    get_attrs: Callable[[], Mapping[str, object]],
) -> None:
    """Write the named variables of a view to a file.

    `advance` is called with each share of the work as it is done. `get_attrs` is called last, for
    the attributes of the file.
    """
    results = _results(view, names)
    try:
        _write_labels(view, names, results, netcdf_path(path))
        with _appending(path) as file:
            for name in results:
                _write_result(view, name, file, lambda done: advance(done / len(results)))
            with NETCDF4_PYTHON_LOCK:
                file.setncatts(_storable(get_attrs()))
    except CubeError:
        raise
    except (AttributeError, OSError, RuntimeError) as error:  # netCDF4 raises all of these.
        if "NetCDF: Name" in str(error):
            raise InputError(f"{error}. Rename that variable or attribute.") from None
        # The library calls a full disk "Permission denied" or "HDF error". The system says why.
        with path.open("ab") as trial:
            trial.write(os.urandom(_TRIAL_BYTES))
        raise OSError(getattr(error, "strerror", None) or error) from error


def estimate_bytes(view: View, names: list[str], n_blocks: int) -> float:
    """Return the size of a file's results, scaled up from a sample of each one's chunks."""
    total = 0.0
    for name in _results(view, names):
        _, tiling = _chunks(view, name)
        read, blocks = Job(view.read, tiling.n_blocks), tiling.sample(n_blocks)
        for block in blocks:
            compressed = zlib.compress(read(name, block).tobytes(), level=1)
            total += len(compressed) * tiling.n_blocks / len(blocks)
    return total


def _results(view: View, names: list[str]) -> list[str]:
    """Return those of the variables that are the model's own arrays of numbers."""
    fields = view.source.variables
    return [n for n in names if n in VARIABLES and fields[n].dims and fields[n].dtype.kind in "fi"]


def _chunks(view: View, name: str) -> tuple[dict[str, int], Tiling]:
    """Return the lengths of a result's chunks, and those of the chunks that must be written."""
    field = view.source.variables[name]
    chunks = choose_chunks({dim: len(view.axes[dim]) for dim in field.dims}, _CHUNK_CELLS)
    edges = regular_edges(view.axes, chunks)
    # A float chunk that is never written reads as NaN. An integer has no such fill value.
    return chunks, view.tiling(edges) if field.dtype.kind == "f" else Tiling(edges)


def _write_labels(view: View, names: list[str], results: list[str], path: Path) -> None:
    """Create the file with its axes and all but the `results`.

    The user's own variables may hold text or dates, so xarray encodes them.
    """
    rest = as_dataset(view, [name for name in names if name not in results]).drop_attrs(deep=False)
    rest = rest.drop_dims(view.axes.keys() - view.axes_of(names).keys())
    encoding: dict[Hashable, dict[str, object]] = {}
    for name, variable in rest.variables.items():
        variable.attrs = _storable(variable.attrs)
        if variable.dtype == object and name not in rest.dims:  # xarray encodes them by value.
            variable.load(scheduler="synchronous")
        if name in AXES and variable.dtype.kind == "f":
            encoding[name] = {"fletcher32": True, "_FillValue": None}
        elif variable.ndim and variable.dtype.kind in "fiub":
            encoding[name] = {"fletcher32": True, "zlib": True, "complevel": 1}
    try:
        writing = rest.to_netcdf(path, engine="netcdf4", encoding=encoding, compute=False)
        writing.compute(scheduler="synchronous")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"NetCDF cannot hold this Dataset: {error}. Drop or convert that."
        ) from None


@contextmanager
def _appending(path: Path) -> Iterator[netCDF4.Dataset]:
    """Open the file to add to it, holding the lock only to open it and to close it."""
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        yield file
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


def _write_result(
    view: View, name: str, file: netCDF4.Dataset, advance: Callable[[float], object]
) -> None:
    """Add one numeric variable, compressed and checksummed, one chunk at a time."""
    field, (chunks, tiling) = view.source.variables[name], _chunks(view, name)
    with NETCDF4_PYTHON_LOCK:
        target = file.createVariable(
            name,
            field.dtype.name,
            field.dims,
            compression="zlib",
            complevel=1,
            shuffle=False,
            fletcher32=True,
            chunksizes=tuple(chunks.values()),
            fill_value=math.nan if field.dtype.kind == "f" else False,
        )
        target.set_var_chunk_cache(size=2**22)
        attrs = _storable(field.attrs)
        attrs.pop("_FillValue", None)
        if "flag_values" in attrs:
            attrs["flag_values"] = np.array(attrs["flag_values"], field.dtype)
        target.setncatts(attrs)

    n_blocks = tiling.n_blocks
    read = Job(view.read, n_blocks)
    for block in tiling:
        values = read(name, block)
        with NETCDF4_PYTHON_LOCK:
            target[tuple(block.slices.values())] = values
        advance(1 / n_blocks)


def _storable(attrs: Mapping[Any, object]) -> dict[Any, object]:
    """Return attributes that NetCDF can hold: any but numbers, text or flat lists become text."""

    def converted(value: object) -> object:
        items = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        kinds = set(map(type, items if isinstance(items, list | tuple) else [items]))
        kinds = {float if issubclass(kind, np.number) else kind for kind in kinds}
        return value if kinds and (kinds <= {int, float} or kinds == {str}) else str(value)

    return {str(key): converted(value) for key, value in attrs.items()}
