"""The NetCDF files of members and of a truth that an experiment file names."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError, listing, suggestion
from ..analysis._ensemble import Ensemble
from ..cycle._scores import Truth
from ..geometry._grid import Grid
from ..io._cf_times import is_dated, read_cf_times
from ..io._dates import model_times
from ..io._netcdf import is_numeric, open_netcdf
from ..io._on_grid import read_field
from ..io.model_files._layout import axis_values, member_dimension
from ._schema import ObservationsSection


def read_members(path: Path, name: str, grid: Grid | None) -> Float[np.ndarray, "members *shape"]:
    """One field of the first ensemble."""
    with open_netcdf(path) as file:
        if (dimension := member_dimension(path, file, None)) is None or len(file.dimensions[dimension]) < 2:
            raise InputError(f"{path} needs a dimension 'member' of at least 2, but has {listing(file.dimensions)}.")
        known = [key for key, x in file.variables.items() if dimension in x.dimensions and is_numeric(x)]
    if name not in known:
        hint = suggestion(name, known) or f" It has {listing(known)}."
        raise InputError(f"{path} has no variable {name!r} with members.{hint}")
    if not np.isfinite(values := read_field(path, name, dimension, grid)).all():
        raise InputError(f"{path}: {name!r} has missing values. A model's state needs a number at every point.")
    return values


def read_truth(path: Path, section: ObservationsSection, cycles: int, like: Ensemble, grid: Grid | None) -> Truth:
    """The variables of a NetCDF file that are named like fields, at the time of each analysis."""
    fields, found = like.state | (like.parameters or {}), {}
    with open_netcdf(path) as file:
        names, time = list(file.variables), file.variables.get("time")
        if time is None or time.ndim != 1 or not time.size:
            raise InputError(f"{path} needs a coordinate 'time'.")
        leading, times = time.dimensions[0], read_cf_times(time) if is_dated(time) else axis_values(time)
    position = model_times(times, section.start, section.time_unit) / section.interval
    order = np.argsort(position)
    wanted = np.arange(1, cycles + 1)
    slack = 1e-3 + 2e-7 * wanted  # A file's times may have been summed in float32.
    rows = order[np.minimum(np.searchsorted(position[order], wanted - slack), len(order) - 1)]
    if (absent := ~(np.abs(position[rows] - wanted) <= slack)).any():
        raise InputError(
            f"{path} has no truth for analysis {wanted[absent][0]}, at model time "
            f"{wanted[absent][0] * section.interval:g}. Give one for each analysis, or run fewer cycles."
        )
    for name in (name for name in fields if name in names):
        values, shape = read_field(path, name, leading, grid), fields[name].shape
        values = values[np.minimum(rows, len(values) - 1)]
        if list(values.shape[1:]) != [size for size in shape if size != 1] or not np.isfinite(values).all():
            raise InputError(f"{path}: {name!r} must have shape {shape} at each time, and no gap.")
        found[name] = jnp.asarray(values.reshape(cycles, *shape), float)
    if not found:
        raise InputError(f"{path} has none of the fields {listing(fields)}, only {listing(names)}.")
    return Truth(*({name: found[name] for name in part or () if name in found} or None for part in vars(like).values()))
