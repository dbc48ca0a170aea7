"""Cubes that are read through xarray: NetCDF exports, and Zarr that another program wrote."""

import atexit
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from gridclear.errors import CubeError, InputError, InputWarning
from gridclear.io.locations import netcdf_path
from gridclear.model.selection import Positions
from gridclear.parallel.tiling import Edges, regular_edges
from gridclear.sources.dataset import DatasetSource
from gridclear.store.files import Files, LocalFiles
from gridclear.store.header import ROOT, repair_command

_MAKE_AGAIN = "Make it again from its cube."
_NETCDF_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")


class _Copy(DatasetSource):
    """`checks` say whether what is stored is still what was opened."""

    def __init__(
        self,
        name: str,
        dataset: xr.Dataset,
        checks: Sequence[Callable[[], bool]],
        remedy: str = _MAKE_AGAIN,
    ) -> None:
        self._name, self._dataset, self._checks, self._remedy = name, dataset, checks, remedy
        if "gridclear_version" not in dataset.attrs and not {"p1", "p2"} <= {*dataset.coords}:
            dataset.close()
            raise _not_a_cube(name)
        super().__init__(dataset)

    def edges(self, name: str) -> Edges:
        on_disk = self._arrays[name].encoding.get("preferred_chunks")
        if not on_disk:
            return super().edges(name)
        return regular_edges(self.axes, {d: on_disk.get(d, 1) for d in self.variables[name].dims})

    def read(self, name: str, positions: Mapping[str, Positions]) -> NDArray[Any]:
        try:
            with _reading(self._name, self._remedy):
                return super().read(name, positions)
        finally:
            if not all(check() for check in self._checks):
                raise CubeError(f"{self._name} was replaced after it was opened. Open it again.")

    def close(self) -> None:
        self._dataset.close()


def open_netcdf(files: Files) -> DatasetSource:
    if isinstance(files, LocalFiles):
        path = files.root
    else:
        folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        files.download(path := Path(folder, "cube.nc"))
    is_unchanged = _watch(path)
    with path.open("rb") as file:
        if not file.read(4).startswith(_NETCDF_SIGNATURES):
            raise _not_a_cube(files.name)
    with _reading(files.name):
        dataset = xr.open_dataset(netcdf_path(path), engine="netcdf4", cache=False)
    return _Copy(files.name, dataset, [is_unchanged])


def open_zarr(files: Files, attrs: Mapping[str, Any]) -> DatasetSource:
    """`attrs` are those of a cube that xarray has added to, which may have lost them."""
    from zarr.storage import LocalStore

    store = (
        LocalStore(files.root, read_only=True) if isinstance(files, LocalFiles) else files.mapper()
    )
    with _reading(files.name), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated|Object at")
        dataset = xr.open_zarr(store, chunks=None)
    if not dataset.variables and not files.can_list:
        raise InputError(
            f"{files.name} does not list its arrays, and neither does its server. Write it with "
            "consolidated=True."
        )
    # The root and the labels, in whichever of their spellings is there.
    keys = [ROOT, ".zattrs", *(f"{d}/{c}" for d in dataset.dims for c in ("c/0", "c.0", "0"))]
    watched = {key: content for key in keys if (content := files.get(key))}
    checks = [partial(files.holds, *item) for item in watched.items()]
    if isinstance(files, LocalFiles):
        checks.append(_watch(files.root / next(iter(watched), ROOT)))
    remedy = f"Run: {repair_command(files)}" if attrs else _MAKE_AGAIN
    return _Copy(files.name, dataset.assign_attrs(attrs), checks, remedy)


def _watch(path: Path) -> partial[bool]:
    return partial(_has_identity, path, _identity(path))


def _has_identity(path: Path, identity: object) -> bool:
    return _identity(path) == identity


def _identity(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns


@contextmanager
def _reading(name: str, remedy: str = _MAKE_AGAIN) -> Iterator[None]:
    try:
        yield
    except (InputError, InputWarning):
        raise
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise CubeError(f"{name} is damaged ({error}). {remedy}") from error


def _not_a_cube(name: str) -> InputError:
    return InputError(
        f"{name} is not a gridclear cube. Give the output of a sweep, or a .nc export. The name "
        "of a spec ends in .toml."
    )
