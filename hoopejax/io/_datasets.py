"""NetCDF files, Zarr stores and xarray's datasets, all behind the interface of netCDF4."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from .._errors import InputError
from ._netcdf import open_netcdf
from ._output import encodable_path

_ZARR_MARKS = ("zarr.json", ".zgroup")
_REFERENCES = ("coordinates", "grid_mapping", "formula_terms", "bounds")  # xarray moves these to the encoding.
_RANGES = ("valid_range", "valid_min", "valid_max")


class Attributes:
    """Attributes, as netCDF4 offers them. Changes also go to `target`, an object of xarray or of Zarr."""

    def __init__(self, attributes: Mapping[Any, Any], target: Any = None) -> None:
        self.attributes, self._target = dict(attributes), target

    def ncattrs(self) -> list[str]:
        return list(self.attributes)

    def getncattr(self, name: str) -> Any:
        return self.attributes[name]

    def setncatts(self, attributes: Mapping[str, Any]) -> None:
        self.attributes.update(attributes)
        in_memory = isinstance(self._target, xr.Variable | xr.Dataset)
        self._target.attrs.update({k: v if in_memory else np.asarray(v).tolist() for k, v in attributes.items()})

    def delncattr(self, name: str) -> None:
        del self.attributes[name], self._target.attrs[name]


class _Variable(Attributes):
    """A variable of a dataset. What is written goes to `target`: its array in a Zarr store, or itself."""

    def __init__(self, name: str, dataset: xr.Dataset, target: Any) -> None:
        variable = dataset.variables[name]
        target, encoding = variable if target is None else target, variable.encoding
        located = [str(n) for n, v in dataset.coords.items() if n not in v.dims and set(v.dims) <= set(variable.dims)]
        implied = {"coordinates": " ".join(located)} if located and name in dataset.data_vars else {}
        implied |= {key: encoding[key] for key in _REFERENCES if encoding.get(key)}
        if variable.dtype.kind in "Mm" or (variable.dtype.kind == "O" and variable.ndim < 2):
            with contextlib.suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
                variable = xr.conventions.encode_cf_variable(variable, name=name)  # pyright: ignore
        super().__init__(implied | variable.attrs, target)
        if {"scale_factor", "add_offset"} & set(encoding):  # The values are unpacked, but their range is not.
            self.attributes = {key: value for key, value in self.attributes.items() if key not in _RANGES}
        self._variable, self._chunks = variable, encoding.get("chunks")
        self.name, self.dimensions = name, tuple(map(str, variable.dims))
        self.shape, self.ndim, self.size = variable.shape, variable.ndim, variable.size
        self.dtype = self.datatype = np.dtype("i1") if variable.dtype == bool else variable.dtype

    def chunking(self) -> Any:
        return list(self._chunks) if self._chunks and len(self._chunks) == self.ndim else "contiguous"

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._variable[index].values, self.dtype)

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._target[index] = values


class _Dataset(Attributes):
    def __init__(self, dataset: xr.Dataset, store: Any = None) -> None:
        super().__init__(dataset.attrs, dataset if store is None else store)
        self.dimensions = {str(name): range(size) for name, size in dataset.sizes.items()}
        self.groups: dict[str, Any] = {}
        names = [name for name in dataset.variables if isinstance(name, str)]
        self.variables = {name: _Variable(name, dataset, None if store is None else store[name]) for name in names}


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store."""
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


@contextlib.contextmanager
def _open_zarr(path: Path, writable: bool) -> Iterator[_Dataset]:
    try:
        import zarr
    except ImportError:
        raise InputError(f"{path} is a Zarr store. To read it, install zarr.") from None
    try:
        dataset = xr.open_zarr(path, chunks=None, decode_cf=False, consolidated=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a Zarr group with named dimensions, or is damaged: {error}") from None
    if not writable:
        yield _Dataset(dataset)
        return
    consolidated = zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None
    yield _Dataset(dataset, zarr.open_group(path, mode="r+", use_consolidated=False))
    if consolidated:  # The store has a copy of all its metadata, which is now out of date.
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(path)


@contextlib.contextmanager
def open_dataset(source: Path | xr.Dataset, writable: bool = False) -> Iterator[Any]:
    """A file, a store or a dataset in memory, whose values are read and written as they are stored."""
    if isinstance(source, xr.Dataset):
        yield _Dataset(source)
    elif is_zarr(source):
        with _open_zarr(source, writable) as store:
            yield store
    elif writable:
        with encodable_path(source) as usable, netCDF4.Dataset(usable, "r+") as file:
            file.set_auto_maskandscale(False)
            yield file
    else:
        with open_netcdf(source) as file:
            yield file
