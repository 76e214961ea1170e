"""The climatologies that HOOPE holds the parameters to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._errors import InputError, listing
from .._messages import argument
from ..geometry._grid import Tile
from ..io._netcdf import SIGNATURES, open_netcdf, read_values
from ..io._text import first_bytes
from ..io.model_files._description import EnsembleFiles, Field
from ..io.results._climatology import read_climatology
from ._options import Options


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
        for axis in ensemble.fields[name].axes:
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


class Moments(NamedTuple):
    """A parameter's climatology, as numbers or as arrays of its shape, and what messages call its source."""

    mean: np.ndarray
    std: np.ndarray
    origin: str

    def in_tile(self, field: Field, tile: Tile) -> "Moments":
        """The same with arrays of the shape (layers, points)."""
        mean, std = (np.broadcast_to(x, field.shape)[..., *tile].reshape(field.layers, -1) for x in self[:2])
        return Moments(mean, std, self.origin)

    def check(self, name: str, masked: np.ndarray | bool = False) -> None:
        """Refuse moments that no Gaussian has."""
        if not (masked | (np.isfinite(self.mean) & np.isfinite(self.std) & (self.std > 0))).all():
            raise InputError(f"{self.origin}: give {name!r} a finite mean and a standard deviation above zero.")


def read_climatologies(options: Options, ensemble: EnsembleFiles) -> dict[str, Moments]:
    """The climatology of each parameter, if the method has any."""
    found = {}
    for name, source in options.climatology.items():
        shape, origin = ensemble.fields[name].shape, source if isinstance(source, Path) else argument("climatology")
        if isinstance(source, Path):
            only = len(options.parameter) == 1
            source = _own_moments(source, name, ensemble) or _calibrated_moments(source, name, only)
        if any(isinstance(moment, Mapping) or np.shape(moment) not in ((), shape) for moment in source):
            raise InputError(f"{origin}: give {name!r} one mean and std, or arrays of the shape {shape}.")
        found[name] = moments = Moments(np.asarray(source[0], float), np.asarray(source[1], float), str(origin))
        if not moments.mean.ndim and not moments.std.ndim:
            moments.check(name)
    return found
