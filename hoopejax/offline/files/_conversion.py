"""Copying a dataset between NetCDF and Zarr, a block at a time and with its values as they are stored."""

import json
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..._errors import InputError
from ...io._datasets import is_zarr, open_dataset
from ...io._netcdf import LOCK, is_numeric
from ...io._output import writing
from ...io.model_files._description import Source
from ...io.model_files._tiles import block_shape, cut

_CHUNK_SIDE, _CHUNK_VALUES = 128, 2**20


def open_as_stored(path: Path) -> xr.Dataset:
    """A file or a store as a dataset that is neither loaded nor decoded."""
    how: dict[str, Any] = {"engine": "zarr", "consolidated": False} if is_zarr(path) else {"engine": "netcdf4"}
    return xr.open_dataset(path, decode_cf=False, cache=False, **how)


def check_conversion(source: Source, output: Path, to_zarr: bool) -> None:
    """Refuse a change of format that would lose groups, which `convert` leaves out."""
    if source.dataset is not None or to_zarr == is_zarr(source.path):
        return
    if to_zarr:
        with source.open() as file:
            groups = list(file.groups)
    else:
        import zarr

        groups = list(zarr.open_group(source.path, mode="r", use_consolidated=False).group_keys())
    if groups:
        raise InputError(f"{source.path} has groups, which {output} would lose. Give the output the same format.")


def _for_netcdf(attributes: dict[Any, Any]) -> dict[str, Any]:
    """Zarr's attributes are any JSON, and NetCDF's are text, numbers or lists of those."""

    def fits(value: Any) -> bool:
        try:
            return np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufUS"
        except ValueError:
            return False

    return {str(key): value if fits(value) else json.dumps(value, default=str) for key, value in attributes.items()}


def _copy_values(variable: Any, target: Any, most: int, chunks: Any) -> None:
    for index in cut(variable.shape, block_shape(variable.shape, most, chunks)):
        target[index] = variable[index]


def convert(source: Source, target: Path, most: int, *, to_zarr: bool) -> None:
    """Write a source to a new Zarr store or to a NetCDF-4 file that has no chunks, `most` values at a time."""
    with LOCK, open_dataset(source.path) as file, open_as_stored(source.path) as dataset:
        large = {name: v for name, v in file.variables.items() if is_numeric(v) and v.ndim > 1 and v.size}
        rest = dataset.drop_vars(list(large)).drop_encoding()
        for variable in rest.variables.values():
            variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        with writing(target):  # Else a full disk would be taken for damage to the source.
            if to_zarr:
                _to_zarr(dataset, rest, large, target, most, source.dimension)
            else:
                _to_netcdf(dataset, rest, large, target, most)


def _to_netcdf(dataset: xr.Dataset, rest: xr.Dataset, large: dict[str, Any], target: Path, most: int) -> None:
    for holder in (rest, *rest.variables.values()):
        holder.attrs = _for_netcdf(holder.attrs)
    rest.to_netcdf(target, engine="netcdf4")
    with netCDF4.Dataset(target, "r+") as file:
        file.set_fill_off()
        for name, variable in large.items():
            for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            attributes, dtype = _for_netcdf(dataset[name].attrs), variable.dtype.newbyteorder("=")
            copy = file.createVariable(name, dtype, variable.dimensions, fill_value=attributes.pop("_FillValue", None))
            copy.set_auto_maskandscale(False)
            _copy_values(variable, copy, most, variable.chunking())
            copy.setncatts(attributes)


def _to_zarr(
    dataset: xr.Dataset, rest: xr.Dataset, large: dict[str, Any], target: Path, most: int, members: str | None
) -> None:
    """Format 2, which every reader knows, with chunks that hold a square of one member's columns."""
    import zarr

    rest.to_zarr(target, mode="w", zarr_format=2, consolidated=False)
    group = zarr.open_group(target, mode="r+")
    for name, variable in large.items():
        sizes = [1 if d == members else size for d, size in zip(variable.dimensions, variable.shape, strict=True)]
        sizes[-2:] = [min(size, _CHUNK_SIDE) for size in sizes[-2:]]
        chunks = block_shape(sizes, _CHUNK_VALUES)
        attributes: Any = {key: np.asarray(value).tolist() for key, value in dataset[name].attrs.items()}
        copy = group.create_array(
            name,
            shape=variable.shape,
            dtype=variable.dtype,
            chunks=tuple(chunks),
            fill_value=attributes.pop("_FillValue", None),
            attributes=attributes | {"_ARRAY_DIMENSIONS": list(variable.dimensions)},
            config={"write_empty_chunks": True},
        )
        _copy_values(variable, copy, most, chunks)
    zarr.consolidate_metadata(target)
