"""The file in which adaptive inflation carries over from one analysis to the next.

Version 1 is NetCDF with the attribute `content = "adaptive inflation"`. For each field it has a variable
of that name, on the field's dimensions and their coordinates: the factor on the next prior covariance.
"""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..._errors import InputError
from ...io._netcdf import LOCK, attribute, open_netcdf
from ...io._output import GEOGRAPHIC_AXES, check_version, whole_file, write_netcdf
from ...io.model_files._description import EnsembleFiles
from ...io.model_files._reader import VALUES_AT_ONCE
from ...io.model_files._tiles import TiledArray, block_shape, cut

_CONTENT = "adaptive inflation"


def _coordinates(ensemble: EnsembleFiles) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
    found = {}
    for field in ensemble.fields.values():
        geographic = field.grid is not None and field.grid.kind == "sphere" and field.grid.places is None
        roles = dict(zip(field.dimensions[-2:], ("lat", "lon"), strict=True)) if geographic else {}
        for axis in field.axes if field.varies else ():
            described = {"units": axis.units, "positive": {True: "down", False: "up", None: ""}[axis.downward]}
            attributes = GEOGRAPHIC_AXES.get(roles.get(axis.dimension, "")) or {k: v for k, v in described.items() if v}
            found[axis.dimension] = axis.dimension, axis.values, attributes
    return found


def _attributes(name: str) -> dict[str, str]:
    return {"long_name": f"factor on the prior covariance of {name}", "units": "1"}


class StoredFactors:
    """The factors that an analysis starts from, which are read a tile at a time.

    Attributes:
        dataset: Those that are stored, in the order of the ensemble's coordinates.
        means: The mean factor of each of the ensemble's fields that has some.
    """

    def __init__(self, stored: xr.Dataset, origin: str, ensemble: EnsembleFiles) -> None:
        other_grid = InputError(f"{origin} is for another grid than {ensemble.path}. Name a new file to start afresh.")
        coordinates, self._fields, self.means = _coordinates(ensemble), ensemble.fields, dict[str, float]()
        for dimension, values, _ in coordinates.values():
            if dimension in stored.dims:
                old = stored[dimension].values
                if len(old) != len(values) or not np.allclose(np.sort(old), np.sort(values), rtol=1e-6, atol=0):
                    raise other_grid
                order = np.argsort(old)[np.argsort(np.argsort(values))]
                stored = stored if (np.diff(order) == 1).all() else stored.isel({dimension: order})
        for name, field in ensemble.fields.items():
            if field.varies and name in stored:
                variable, self.means[name] = stored.variables[name], 0.0
                if set(variable.dims) != set(field.dimensions):
                    raise other_grid
                for index in cut(variable.shape, block_shape(variable.shape, VALUES_AT_ONCE)):
                    values = variable[index].values
                    if not (np.isfinite(values) & (values > 0)).all():
                        raise InputError(f"{origin}: not every factor of {name!r} is above zero. Name a new file.")
                    self.means[name] += float(values.sum(dtype=float)) / variable.size
        aligned = stored.assign_coords(coordinates).drop_encoding().drop_attrs(deep=False)
        self.dataset = aligned.assign_attrs(content=_CONTENT)

    def updated(self, factors: Mapping[str, TiledArray]) -> xr.Dataset:
        """`factors`, and the stored ones of fields that were not analysed this time."""
        variables = {
            name: (self._fields[name].dimensions, values[[slice(None)] * len(values.shape)], _attributes(name))
            for name, values in factors.items()
        }
        return self.dataset.assign(variables).compute()

    def write(self, path: Path, factors: Mapping[str, TiledArray], settings: dict[str, Any], mark: dict) -> None:
        """Write what `updated` gives, a block at a time, with the attributes in `mark`."""
        others = self.dataset.drop_vars(list(factors), errors="ignore")
        with LOCK, whole_file(path) as partial:
            write_netcdf(others.assign_attrs(mark), partial, settings)
            with netCDF4.Dataset(partial, "r+") as file:
                for name, values in factors.items():
                    variable = file.createVariable(name, "f8", self._fields[name].dimensions, fill_value=np.nan)
                    variable.setncatts(_attributes(name))
                    for index in cut(values.shape, block_shape(values.shape, VALUES_AT_ONCE)):
                        variable[index or ...] = values[index]


@contextlib.contextmanager
def open_inflation(source: Path | xr.Dataset | None, ensemble: EnsembleFiles) -> Iterator[StoredFactors]:
    """The factors in a file or a dataset. With no file yet there are none."""
    if not (isinstance(source, Path) and source.exists()):
        given = source if isinstance(source, xr.Dataset) else xr.Dataset()
        yield StoredFactors(given, "The dataset of inflation", ensemble)
        return
    with open_netcdf(source) as file:
        if attribute(file, "content") != _CONTENT:
            raise InputError(f"{source} is not a file of adaptive inflation. Name one, or a file to be made.")
        check_version(source, attribute(file, "format_version"))
    with xr.open_dataset(source, engine="netcdf4", decode_times=False, cache=False) as stored:
        yield StoredFactors(stored, str(source), ensemble)
