"""The `Grid` of a variable in a NetCDF file, and its values in the order of a grid, for models that run in Python."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from ..._errors import InputError, argument, listing, log
from ...geometry._grid import Grid, point_positions, with_levels
from .._netcdf import LOCK, open_netcdf, read_values
from ._description import EnsembleFiles, Reading, Source
from ._fields import describe_fields
from ._layout import Catalog, coordinate_names, coordinate_role, find_axes, member_dimension
from ._lon_lat import geographic_role, pairs
from ._places import stated_places
from ._reader import EnsembleReader


def _widest(catalog: Catalog) -> str | None:
    """The variable that shows most of the grid. In a file of coordinates alone, that is each point's longitude."""
    coordinates = coordinate_names(catalog.file)
    entries = [entry for entry in catalog.variables.values() if entry.sizes]
    fields = [entry for entry in entries if entry.name not in coordinates and not geographic_role(entry)]
    fields = [entry for entry in fields if entry.dtype.kind == "f"] or fields
    fields = fields or [lon for lon, _ in pairs(entries)]
    if not fields:
        return None
    places = {entry.name: stated_places(catalog, entry) for entry in fields}
    ranks = {entry.name: (bool(places[entry.name]), len(entry.sizes)) for entry in fields}
    widest = [entry for entry in fields if ranks[entry.name] == max(ranks.values())]
    if len(grids := {places[entry.name] or frozenset(entry.sizes): entry.name for entry in widest[::-1]}) > 1:
        raise InputError(
            f"{catalog.path} has several grids, those of {listing(grids.values())}. Name a variable on the one "
            f"that you want with {argument('variable')}."
        )
    return widest[0].name


def _grid_and_dimensions(
    path: Path, variable: str | None, coordinates: Sequence[str] = (), period: float | None = None
) -> tuple[Grid, tuple[str, ...]]:
    """`read_grid`, and the file's names for a field's dimensions in the grid's order: levels first."""
    reading = Reading(coordinates=coordinates, period=period)
    with LOCK, Source(path).open() as file:
        times = [name for name in file.dimensions if coordinate_role(name, file.variables.get(name)) == "time"]
        source = Source(path, member_dimension(path, file, None), fixed=dict.fromkeys(times, 0))
        catalog = Catalog(source, file, reading)
        variable = variable or _widest(catalog)
        if variable is None:
            axes = dict(map(catalog.axis, file.dimensions))
            if not all(role in axes and axes[role].name for role in ("lon", "lat")):
                raise InputError(f"{path} holds no field, and no longitudes and latitudes. Name another file.")
            lon, lat = axes["lon"], axes["lat"]
            return Grid.sphere(lon=lon.values, lat=lat.values), (lat.dimension, lon.dimension)
        catalog.require(variable, argument("variable", variable))
        catalog.reading = dataclasses.replace(reading, variables=[variable])
        fields, places, vertical = describe_fields(catalog, [variable], [variable])
    field = fields[variable]
    if field.grid is None or len(field.layer_axes) > (field.levels is not None):
        raise InputError(
            f"{path}: {variable!r} has the dimensions {listing(field.dimensions)}, which are not a grid with at most "
            f"one dimension of levels. Name another with {argument('variable')}."
        )
    grid, notes = field.grid, catalog.notes
    if vertical is not None and vertical.levels.measure is not None:
        grid = with_levels(grid, vertical.levels.measure, vertical.surface or 0)
    elif vertical is not None:
        notes.append(
            f"The {vertical.kind} of the levels along {vertical.levels.axis.dimension!r} differs from column to "
            "column, so the grid counts them from 0, and measures vertical distance in levels."
        )
        count, column = len(vertical.levels.numbers), vertical.levels.columns[vertical.kind or ""]
        with EnsembleReader(EnsembleFiles([source], fields, places, vertical, None, [], reading)) as reader:
            typical = reader.typical_column(column, count)
        grid = with_levels(grid, count, int(np.nanargmin(-typical if column.kind == "pressure" else np.abs(typical))))
    for note in notes:
        log.warning("Note: %s", note)
    return grid, field.dimensions


def read_grid(
    path: str | os.PathLike[str],
    variable: str | None = None,
    *,
    coordinates: str | Sequence[str] | None = None,
    period: float | None = None,
) -> Grid:
    """The grid of a variable in a NetCDF file, as `analyze` understands it.

    It may be rectilinear, curvilinear or unstructured. Levels of air pressure become ln p, in the file's units.
    Levels that differ from column to column are counted from 0.

    Args:
        path: The file. Its members and times are ignored.
        variable: Default: the one with the most dimensions, or the longitudes in a file that holds no field.
        coordinates: The names of the longitudes and latitudes, or of x and y, if the file leaves them open.
        period: Closes a line into a ring of this length.

    Raises:
        InputError: The file does not show the grid, or has several.
    """
    pair = () if coordinates is None else (coordinates if isinstance(coordinates, str) else ",".join(coordinates),)
    return _grid_and_dimensions(Path(path), variable, pair, period)[0]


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
        own, ordered = _grid_and_dimensions(path, name)
        dimensions = dimensions if own.places is None else ordered
    if own is not None and own.places is not None:
        theirs, ours = point_positions(own), point_positions(grid)
        if own.shape != grid.shape or not np.allclose(theirs, ours, rtol=0, atol=1e-5 * np.abs(ours).max()):
            raise InputError(f"{path}: {name!r} lies at other places than the model's grid. Make them agree.")
    return dimensions


def read_field(path: Path, name: str, leading: str, grid: Grid | None) -> Float[np.ndarray, "leading *shape"]:
    """A variable with its `leading` dimension first, of length 1 if it lacks it, and the rest in the grid's order."""
    with open_netcdf(path) as file:
        values = xr.Variable(file[name].dimensions, read_values(file[name]))
        values = values.squeeze([each for each, size in values.sizes.items() if each != leading and size == 1])
        dimensions = [str(each) for each in values.dims if each != leading]
        on_axes = dimensions and (grid.places is None if grid else leading != "time")
        axes = find_axes(path, file, dimensions) if on_axes else {}
    if axes:
        dimensions = [axis.dimension for axis in axes.values()]
    elif dimensions and grid is not None:
        dimensions = _dimensions_on_places(path, name, dimensions, grid)
    order = {axis.dimension: _order_on(grid, role, axis.values, path) for role, axis in axes.items() if axis.name}
    return values.isel(order).set_dims([leading, *dimensions]).values
