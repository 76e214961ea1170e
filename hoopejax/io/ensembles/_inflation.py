"""The file in which adaptive inflation carries over from one analysis to the next.

Version 1 is NetCDF with the attribute `content = "adaptive inflation"`. For each field it has a variable
of that name, on the field's dimensions and their coordinates: the factor on the next prior covariance.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from ..._errors import InputError
from .._netcdf import attribute, open_netcdf, read_values
from .._output import GEOGRAPHIC_AXES, check_version, write_netcdf
from ._files import EnsembleFiles

_CONTENT = "adaptive inflation"


def read_inflation(path: Path, ensemble: EnsembleFiles) -> xr.Dataset:
    """The factors in a file, in the order of the ensemble's coordinates. With no file yet there are none."""
    coordinates = {axis.dimension: axis.values for axis in ensemble.axes.values()}
    if not path.exists():
        return xr.Dataset(coords=coordinates)
    with open_netcdf(path) as file:
        if attribute(file, "content") != _CONTENT:
            raise InputError(f"{path} is not a file of adaptive inflation. Name one, or a file to be made.")
        check_version(path, attribute(file, "format_version"))
        stored = xr.Dataset({name: (v.dimensions, read_values(v)) for name, v in file.variables.items()})
    other_grid = InputError(f"{path} is for another grid than {ensemble.path}. Name a new file to start afresh.")
    for dimension, values in coordinates.items():
        if dimension in stored.dims:
            old = stored[dimension].values
            if len(old) != len(values) or not np.allclose(np.sort(old), np.sort(values), rtol=1e-6, atol=0):
                raise other_grid
            stored = stored.isel({dimension: np.argsort(old)[np.argsort(np.argsort(values))]})
    for name, field in ensemble.fields.items():
        if name in stored:
            if set(stored[name].dims) != set(field.dimensions):
                raise other_grid
            if not (np.isfinite(stored[name].values) & (stored[name].values > 0)).all():
                raise InputError(f"{path}: not every factor of {name!r} is above zero. Name a new file.")
            stored[name] = stored[name].transpose(*field.dimensions)
    return stored.assign_coords(coordinates)


def write_inflation(
    path: Path,
    previous: xr.Dataset,
    factors: Mapping[str, Float[np.ndarray, "..."]],
    ensemble: EnsembleFiles,
    settings: Mapping[str, Any],
) -> None:
    """Write `factors`, and keep those in `previous` of fields that were not analysed this time."""
    dataset = previous.assign({name: (ensemble.fields[name].dimensions, v) for name, v in factors.items()})
    for name, variable in dataset.data_vars.items():
        variable.attrs = {"long_name": f"factor on the prior covariance of {name}", "units": "1"}
    for role, axis in ensemble.axes.items():
        described = {"units": axis.units, "positive": {True: "down", False: "up", None: ""}[axis.downward]}
        attributes = GEOGRAPHIC_AXES.get(role) or {key: text for key, text in described.items() if text}
        dataset = dataset.assign_coords({axis.dimension: (axis.dimension, axis.values, attributes)})
    write_netcdf(dataset.assign_attrs(content=_CONTENT), path.resolve(), settings)
