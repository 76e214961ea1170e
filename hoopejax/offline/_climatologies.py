"""The climatology that the keyword `climatology` gives to each parameter."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._arrays import copy_with
from .._errors import InputError, listing
from .._messages import argument
from ..analysis._climatology import Climatology
from ..io._netcdf import SIGNATURES, open_netcdf, read_values
from ..io._text import first_bytes
from ..io.model_files._description import EnsembleFiles
from ..io.results._learned import read_climatology


def _moments_as_fields(path: Path, name: str, ensemble: EnsembleFiles) -> list[xr.Variable] | None:
    """The variables NAME_mean and NAME_std, if a NetCDF file has them."""
    if not first_bytes(path).startswith(SIGNATURES):
        return None
    keys, wanted = (f"{name}_mean", f"{name}_std"), ensemble.fields[name].dimensions
    with open_netcdf(path) as file:
        if not all(key in file.variables for key in keys):
            if "format_version" in file.ncattrs():
                return None
            raise InputError(f"{path} holds no climatology of {name!r}. Add the variables {listing(keys)}.")
        for axis in ensemble.fields[name].axes:
            if axis.name in file.variables:
                own = read_values(file.variables[axis.name])
                if own.shape != axis.values.shape or not np.allclose(own, axis.values, rtol=1e-6, atol=0):
                    raise InputError(f"{path} has other {axis.name!r} than {ensemble.path}. Use one grid.")
        moments = [xr.Variable(file[key].dimensions, read_values(file[key])).squeeze() for key in keys]
    sizes = dict(zip(wanted, ensemble.fields[name].shape, strict=True))
    for key, values in zip(keys, moments, strict=True):
        if values.dims and values.sizes != sizes:
            raise InputError(f"{path}: {key!r} must be one number, or have the dimensions {sizes}.")
    return moments


def _moments(source: Any, name: str, ensemble: EnsembleFiles, *, only: bool) -> Any:
    """A parameter's mean and standard deviation. The `only` parameter may have any name in a `Climatology`."""
    if isinstance(source, Path):
        source = _moments_as_fields(source, name, ensemble) or read_climatology(source)
    if not isinstance(source, Climatology):
        return source
    if source.correlation is not None and len(source.correlation) > 1:
        raise InputError(
            f"The climatology of {name!r} is correlated, but {argument('climatology')} takes parameters as "
            f"independent. Give each as {argument('climatology', 'NAME=MEAN,STD')}."
        )
    moments = []
    for part in (source.mean, source.std):
        if isinstance(part, Mapping) and name not in part and not (only and len(part) == 1):
            raise InputError(
                f"The climatology has {listing(part)}, but not {name!r}. "
                f"Add {argument('climatology', f'{name}=MEAN,STD')}."
            )
        moments.append(part.get(name, next(iter(part.values()))) if isinstance(part, Mapping) else part)
    return moments


def joint_climatology(sources: Mapping[str, Any], ensemble: EnsembleFiles) -> Climatology:
    """One climatology for all parameters. It may be NaN at masked points, so each tile checks its own part."""
    moments = {name: _moments(source, name, ensemble, only=len(sources) == 1) for name, source in sources.items()}
    mean, std = ({name: both[index] for name, both in moments.items()} for index in (0, 1))
    return copy_with(Climatology(0.0, 1.0), mean=mean, std=std)
