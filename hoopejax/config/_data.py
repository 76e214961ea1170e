"""The NetCDF files of members and of a truth that an experiment file names."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError, listing, suggestion
from ..analysis._ensemble import Ensemble
from ..cycle._scores import Truth
from ..geometry._grid import Grid, point_positions
from ..io._cf_times import is_dated, read_cf_times
from ..io._netcdf import is_numeric, open_netcdf, read_values
from ..io.ensembles._grid_file import read_grid_and_dimensions
from ..io.ensembles._layout import axis_values, find_axes, member_dimension
from ..io.observations._binning import model_times
from ._schema import ObservationsSection


def _order_on(grid: Grid | None, role: str, values: np.ndarray, path: Path) -> Any:
    """The indices that put a file's coordinates in the order of the grid's."""
    wanted = None if grid is None else grid.levels if role == "level" else grid.axes.get(role)
    if grid is None or wanted is None:
        return slice(None)
    apart = wanted[:, None] - values
    if role == "lon":
        apart = (apart + 180) % 360 - 180
    near = np.abs(apart) <= 1e-6 * np.abs(wanted).max()
    if len(values) != len(wanted) or not near.any(1).all():
        raise InputError(f"{path} has other coordinates along {role} than the model's grid. Make them agree.")
    return near.argmax(1)


def _dimensions_on_places(path: Path, name: str, dimensions: Sequence[str], grid: Grid) -> Sequence[str]:
    """A field's dimensions in the order of a curvilinear or unstructured grid. With no coordinates, the file's."""
    own = None
    with contextlib.suppress(InputError):
        own, ordered = read_grid_and_dimensions(path, name)
        dimensions = dimensions if own.places is None else ordered
    if own is not None and own.places is not None:
        theirs, ours = point_positions(own), point_positions(grid)
        if own.shape != grid.shape or not np.allclose(theirs, ours, rtol=0, atol=1e-5 * np.abs(ours).max()):
            raise InputError(f"{path}: {name!r} lies at other places than the model's grid. Make them agree.")
    return dimensions


def _read_field(path: Path, name: str, leading: str, grid: Grid | None) -> Float[np.ndarray, "leading *shape"]:
    """A variable with its `leading` dimension first, of length 1 if it lacks it, and the rest in the grid's order."""
    with open_netcdf(path) as file:
        values, stored = read_values(file[name]), list(file[name].dimensions)
        if leading not in stored:
            values, stored = values[None], [leading, *stored]
        dimensions = [each for each, size in zip(stored, values.shape, strict=True) if each != leading and size != 1]
        on_axes = dimensions and (grid.places is None if grid else leading != "time")
        axes = find_axes(path, file, dimensions) if on_axes else {}
    if axes:
        dimensions = [axis.dimension for axis in axes.values()]
    elif dimensions and grid is not None:
        dimensions = _dimensions_on_places(path, name, dimensions, grid)
    front = [stored.index(each) for each in (leading, *dimensions)]
    values = np.moveaxis(values, front, range(len(front))).reshape([values.shape[axis] for axis in front])
    for position, (role, axis) in enumerate(axes.items(), 1):
        if axis.name:
            values = values[(slice(None),) * position + (_order_on(grid, role, axis.values, path),)]
    return values


def read_members(path: Path, name: str, grid: Grid | None) -> Float[np.ndarray, "members *shape"]:
    """One field of the first ensemble."""
    with open_netcdf(path) as file:
        if (dimension := member_dimension(path, file, None)) is None or len(file.dimensions[dimension]) < 2:
            raise InputError(f"{path} needs a dimension 'member' of at least 2, but has {listing(file.dimensions)}.")
        known = [key for key, x in file.variables.items() if dimension in x.dimensions and is_numeric(x)]
    if name not in known:
        hint = suggestion(name, known) or f" It has {listing(known)}."
        raise InputError(f"{path} has no variable {name!r} with members.{hint}")
    if not np.isfinite(values := _read_field(path, name, dimension, grid)).all():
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
        values, shape = _read_field(path, name, leading, grid), fields[name].shape
        values = values[np.minimum(rows, len(values) - 1)]
        if list(values.shape[1:]) != [size for size in shape if size != 1] or not np.isfinite(values).all():
            raise InputError(f"{path}: {name!r} must have shape {shape} at each time, and no gap.")
        found[name] = jnp.asarray(values.reshape(cycles, *shape), float)
    if not found:
        raise InputError(f"{path} has none of the fields {listing(fields)}, only {listing(names)}.")
    return Truth(*({name: found[name] for name in part or () if name in found} or None for part in vars(like).values()))
