"""The filter that the options describe."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, listing
from ..._messages import argument
from ...analysis._climatology import Climatology
from ...analysis._hoope import PSO, RTC
from ...analysis._inflation import Adaptive, Multiplicative
from ...config._filter import build_constraint, build_inflation
from ...io._netcdf import SIGNATURES, open_netcdf, read_values
from ...io._text import first_bytes
from ...io.ensembles._files import EnsembleFiles
from ...io.results._climatology import read_climatology
from ._options import Options


def starting_inflation(
    options: Options,
    state: Mapping[str, np.ndarray],
    parameters: Mapping[str, np.ndarray],
    stored: xr.Dataset | None,
) -> Multiplicative | Adaptive:
    """Fixed factors, or adaptive ones that go on from those that are `stored`."""
    if stored is None:
        return build_inflation(options.inflation)
    factors = [
        {n: stored[n].values if n in stored else np.full(v.shape[1:], start) for n, v in fields.items()} or start
        for fields, start in zip((state, parameters), options.inflation, strict=True)
    ]
    return build_inflation(factors, adaptive=True, floor=options.inflation_floor)


def _own_moments(path: Path, name: str, ensemble: EnsembleFiles) -> list[np.ndarray] | None:
    """The variables NAME_mean and NAME_std, if a NetCDF file has them."""
    if not first_bytes(path).startswith(SIGNATURES):
        return None
    moments, wanted = [], ensemble.fields[name].dimensions
    with open_netcdf(path) as file:
        keys = (f"{name}_mean", f"{name}_std")
        if not all(key in file.variables for key in keys):
            if "format_version" in file.ncattrs():
                return None
            raise InputError(f"{path} holds no climatology of {name!r}. Add the variables {listing(keys)}.")
        for axis in ensemble.axes.values():
            if axis.name in file.variables:
                own = read_values(file.variables[axis.name])
                if own.shape != axis.values.shape or not np.allclose(own, axis.values, rtol=1e-6, atol=0):
                    raise InputError(f"{path} has other {axis.name!r} than {ensemble.path}. Use one grid.")
        for key in keys:
            values = xr.Variable(file.variables[key].dimensions, read_values(file.variables[key])).squeeze()
            if values.dims and set(values.dims) != set(wanted):
                raise InputError(f"{path}: {key!r} must be one number, or have the dimensions {listing(wanted)}.")
            moments.append(values.transpose(*wanted).values if values.dims else values.values)
    return moments


def _calibrated_moments(path: Path, name: str, only: bool) -> list[Any]:
    """A parameter's part of a climatology that hoopejax wrote. The `only` one may have any name."""
    climatology = read_climatology(path)
    if climatology.correlation is not None and len(climatology.correlation) > 1:
        raise InputError(
            f"{path} holds a correlated climatology, but analyze takes parameters as independent. Give each "
            f"as {argument('climatology', 'NAME=MEAN,STD')}."
        )
    moments = []
    for part in (climatology.mean, climatology.std):
        if isinstance(part, Mapping):
            if name not in part and not (only and len(part) == 1):
                raise InputError(
                    f"{path} has {listing(part)}, but not {name!r}. Add {argument('climatology', f'{name}=MEAN,STD')}."
                )
            part = part.get(name, next(iter(part.values())))
        moments.append(part)
    return moments


def read_constraint(options: Options, ensemble: EnsembleFiles) -> PSO | RTC | None:
    """HOOPE's constraint, if the method has one."""
    means, stds = {}, {}
    for name, source in options.climatology.items():
        masked, origin = (
            ensemble.fields[name].masked(),
            source if isinstance(source, Path) else argument("climatology"),
        )
        if isinstance(source, Path):
            only = len(options.parameter) == 1
            source = _own_moments(source, name, ensemble) or _calibrated_moments(source, name, only)
        if any(isinstance(moment, Mapping) or np.shape(moment) not in ((), masked.shape) for moment in source):
            raise InputError(f"{origin}: give {name!r} one mean and std, or arrays of the shape {masked.shape}.")
        means[name], stds[name] = (np.where(masked, 1.0, moment) for moment in source)
        if not (np.isfinite(means[name]) & np.isfinite(stds[name]) & (stds[name] > 0)).all():
            raise InputError(f"{origin}: give {name!r} a finite mean and a standard deviation above zero.")
    return build_constraint(options.method, Climatology(means, stds) if means else None)
