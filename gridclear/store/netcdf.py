"""Cubes as single NetCDF-4 files. The library is not thread-safe, so one lock guards it."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from gridclear.engine.datasets import DatasetSource
from gridclear.engine.sources import View
from gridclear.engine.tiling import Edges, Tiling, choose_chunks, regular_edges
from gridclear.errors import CubeError, InputError
from gridclear.model.selection import Positions
from gridclear.store.files import Location
from gridclear.variables import VARIABLES, attributes

_CHUNK_CELLS = 2**18
_SIGNATURE = b"\x89HDF"


class NetcdfCube(DatasetSource):
    def __init__(self, location: Location) -> None:
        self._name, path = str(location), Path(location).expanduser()
        with path.open("rb") as file:
            is_hdf = file.read(len(_SIGNATURE)) == _SIGNATURE
        try:
            dataset = xr.open_dataset(path, engine="netcdf4", cache=False) if is_hdf else None
        except (OSError, RuntimeError) as error:
            raise self._damaged(error) from error
        if dataset is None or "gridclear_version" not in dataset.attrs:
            raise InputError(
                f"{location} is not a gridclear cube. Give the output of a sweep, or a .nc "
                "export. The name of a spec ends in .toml."
            )
        super().__init__(dataset)

    def edges(self, name: str) -> Edges:
        on_disk = self._arrays[name].encoding.get("preferred_chunks")
        if not on_disk:
            return super().edges(name)
        return regular_edges(self.axes, {dim: on_disk.get(dim, 1) for dim in VARIABLES[name].dims})

    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        try:
            return super().read(name, positions)
        except (OSError, RuntimeError) as error:
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> CubeError:
        return CubeError(f"{self._name} is damaged ({error}). Export it again from its cube.")


def write_netcdf(
    view: View, names: list[str], path: Path, advance: Callable[[float], object]
) -> None:
    """Write the variables chunk by chunk. `advance` hears each fraction of the work done."""
    view.require_coordinates()
    try:
        with NETCDF4_PYTHON_LOCK:
            file = netCDF4.Dataset(path, "w", format="NETCDF4")
        try:
            _write(view, names, file, advance)
        finally:
            with NETCDF4_PYTHON_LOCK:
                file.close()
    except CubeError:
        raise
    except RuntimeError as error:  # how the library reports a failed write
        raise OSError(f"{error} (is the disk full?)") from error


def _write(view: View, names: list[str], file: Any, advance: Callable[[float], object]) -> None:
    axes = view.axes_of(names)
    with NETCDF4_PYTHON_LOCK:
        file.setncatts({key: _attribute(value) for key, value in view.source.attrs.items()})
        for dim, values in axes.items():
            file.createDimension(dim, len(values))
            coordinate = file.createVariable(dim, "f8", (dim,), fletcher32=True)
            coordinate.setncatts(attributes(dim))
            coordinate[:] = values

    for name in names:
        variable = VARIABLES[name]
        chunks = choose_chunks({dim: len(axes[dim]) for dim in variable.dims}, _CHUNK_CELLS)
        with NETCDF4_PYTHON_LOCK:
            target = file.createVariable(
                name,
                variable.dtype,
                variable.dims,
                compression="zlib",
                complevel=1,
                shuffle=False,
                fletcher32=True,
                chunksizes=tuple(chunks.values()),
                fill_value=variable.fill if math.isnan(variable.fill) else False,
            )
            target.set_var_chunk_cache(size=2**22)
            attrs = attributes(name)
            if "flag_values" in attrs:
                attrs["flag_values"] = np.array(attrs["flag_values"], variable.dtype)
            target.setncatts(attrs)

        # A float chunk that is never written reads as NaN. An integer has no such fill value.
        tiling = Tiling(axes, regular_edges(axes, chunks))
        everything = map(tiling.block, np.ndindex(*tiling.counts))
        is_float = math.isnan(variable.fill)
        n_blocks = tiling.n_blocks if is_float else math.prod(tiling.counts)
        for block in tiling if is_float else everything:
            values = view.read(name, block)
            with NETCDF4_PYTHON_LOCK:
                target[tuple(block.slices.values())] = values
            advance(1 / n_blocks / len(names))


def _attribute(value: Any) -> Any:
    is_plain = isinstance(value, str | int | float | np.number | np.ndarray)
    return value if is_plain and not isinstance(value, bool) else str(value)
