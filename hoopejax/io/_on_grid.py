"""A variable of a NetCDF file, in the order of a model's grid."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from ..geometry._grid import Grid, point_positions
from ._netcdf import open_netcdf, read_values
from .model_files._grid_file import read_grid_and_dimensions
from .model_files._layout import find_axes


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


def read_field(path: Path, name: str, leading: str, grid: Grid | None) -> Float[np.ndarray, "leading *shape"]:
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
