"""Cubes that are read through xarray: NetCDF exports, and Zarr that another program wrote."""

import asyncio
import atexit
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.storage import FsspecStore, LocalStore

from gridclear.errors import CubeError, InputError, InputWarning
from gridclear.io.locations import netcdf_path
from gridclear.parallel.tiling import Edges, regular_edges
from gridclear.sources.base import Region, Source, Values
from gridclear.sources.dataset import DatasetSource
from gridclear.store.detect import ROOT
from gridclear.store.edits import Snapshot
from gridclear.store.files import Files, LocalFiles, RemoteFiles

_MAKE_AGAIN = "Make it again from its cube."
_REPLACED = "{} was replaced after it was opened, or its link has expired. Open it again."
_NETCDF_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")


@dataclass(frozen=True, eq=False)
class _Copy(DatasetSource):
    """A Dataset that gridclear opened itself, and so reports damage to and replacement of."""

    opened: xr.Dataset
    snapshot: Snapshot
    remedy: str  # What to tell the user to do about damage.
    cube: Source | None = None  # the same files as a sweep's, if it is an amended cube

    def check_unedited(self) -> None:
        if self.cube is not None:
            self.cube.check_unedited()

    def edges(self, name: str) -> Edges:
        """Return the edges of the stored chunks, if the variable has any."""
        on_disk = self.arrays[name].encoding.get("preferred_chunks")
        if not on_disk:
            return super().edges(name)
        return regular_edges(self.axes, {d: on_disk.get(d, 1) for d in self.variables[name].dims})

    def read(self, name: str, region: Region) -> Values:
        try:
            with _reporting_damage(self.snapshot.files, self.remedy):
                return super().read(name, region)
        finally:
            self.snapshot.check()  # A replacement is also the true cause of any other error.

    def close(self) -> None:
        self.opened.close()


class _Remote(FsspecStore):
    """A Zarr store that reads as a cube is read: with a link's query, and by portable ranges."""

    def __init__(self, files: RemoteFiles) -> None:
        listing = FsspecStore.from_mapper(files.mapper())
        super().__init__(listing.fs, read_only=True, path=listing.path)
        self._files = files

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.to_thread(self._read, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    def _read(self, key: str, wanted: ByteRequest | None) -> bytes | None:
        if isinstance(wanted, RangeByteRequest):
            return self._files.part(key, wanted.start, wanted.end - wanted.start)
        if wanted is None or isinstance(wanted, OffsetByteRequest):
            return (content := self._files.get(key)) and content[wanted.offset if wanted else 0 :]
        return (content := self._files.tail(key, wanted.suffix)) and content[-wanted.suffix :]


def open_netcdf(files: Files) -> DatasetSource:
    """Open a NetCDF export. One at a URL is downloaded to a file that lasts until Python exits."""
    if isinstance(files, LocalFiles):
        path = files.root
    else:
        folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        files.download(path := Path(folder, "cube.nc"))
    snapshot = Snapshot(files, _REPLACED.format(files.name), path=path)
    with path.open("rb") as file:
        if not file.read(4).startswith(_NETCDF_SIGNATURES):
            raise _not_a_cube(files)
    with _reporting_damage(files):
        dataset = xr.open_dataset(netcdf_path(path), engine="netcdf4", cache=False)
    return _as_source(dataset, snapshot, _MAKE_AGAIN)


def open_zarr(files: Files, cube: Source | None, remedy: str | None) -> DatasetSource:
    """Open a Zarr group that another program wrote or added to.

    For an amended `cube`, this restores the attributes that xarray may have dropped from it.
    `remedy` tells the user what to do about damage, if it is not a copy.
    """
    remedy = remedy or _MAKE_AGAIN
    folder = files.root if isinstance(files, LocalFiles) else None
    store = (
        LocalStore(files.root, read_only=True) if isinstance(files, LocalFiles) else _Remote(files)
    )
    with _reporting_damage(files, remedy), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated|Object at")
        dataset = xr.open_zarr(store, chunks=None)
    if not dataset.variables and not files.can_list:
        raise InputError(
            f"{files.name} does not list its arrays, and neither does its server. Write it with "
            "consolidated=True."
        )
    # The root and the labels identify the group. Their keys depend on how it was written.
    keys = [ROOT, ".zattrs", *(f"{d}/{c}" for d in dataset.dims for c in ("c/0", "c.0", "0"))]
    contents = {key: content for key in keys if (content := files.get(key))}
    path = folder / next(iter(contents), ROOT) if folder else None
    snapshot = Snapshot(files, _REPLACED.format(files.name), contents, path=path)
    return replace(
        _as_source(dataset.assign_attrs(cube.attrs if cube else {}), snapshot, remedy), cube=cube
    )


def _as_source(dataset: xr.Dataset, snapshot: Snapshot, remedy: str) -> _Copy:
    """Return the source for an opened Dataset. Close it and raise InputError if it is no cube."""
    if "gridclear_version" not in dataset.attrs and not {"p1", "p2"} <= {*dataset.coords}:
        dataset.close()
        raise _not_a_cube(snapshot.files)
    return _Copy.from_dataset(dataset, opened=dataset, snapshot=snapshot, remedy=remedy)


@contextmanager
def _reporting_damage(files: Files, remedy: str = _MAKE_AGAIN) -> Iterator[None]:
    """Turn the errors that xarray and its back ends raise for a damaged file into CubeError."""
    try:
        yield
    except (CubeError, InputError, InputWarning):
        raise
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise CubeError(f"{files.name} is damaged ({error}). {remedy}") from error


def _not_a_cube(files: Files) -> InputError:
    return InputError(
        f"{files.name} is not a gridclear cube. Give the output of a sweep, or a .nc export. The "
        "name of a spec ends in .toml."
    )
