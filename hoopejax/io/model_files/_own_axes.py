"""The places of fields without longitudes and latitudes: the line, the ring or the plane that their dimensions span."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from ..._errors import InputError, listing
from ..._messages import argument
from ...geometry._grid import Grid
from .._netcdf import listed_names
from . import _lon_lat
from ._catalog import Catalog, Entry
from ._description import Axis, Places, Reading
from ._layout import axis_values, find_axes, is_geographic
from ._places import PlaceFinder
from ._staggering import at_indices, indices_along


class AxesFinder:
    """Finds the axes of one variable after another. Those that share their places get the same object."""

    def __init__(self, catalog: Catalog, reading: Reading, finder: PlaceFinder) -> None:
        self._catalog, self._reading, self._finder, self._path = catalog, reading, finder, catalog.path
        self._known: dict[Any, Places] = {}

    def spanned(self, entry: Entry) -> Places:
        """The line, ring or plane that a variable's dimensions span."""
        listed = listed_names(entry, "coordinates")
        absent = [name for name in listed if _lon_lat.role_by_name(name) and name not in self._catalog.variables]
        is_unstructured = "unstructured" in map(entry.text, ("CDI_grid_type", "grid_type"))
        if not self._finder.own_axes and (absent or is_unstructured):
            with contextlib.suppress(InputError):
                axes = [self._catalog.axis(dimension)[1] for dimension in entry.dimensions[-2:]]
                if all(axis.name and not axis.counts for axis in axes):
                    return self._flat(entry)
            raise InputError(
                f"{self._path} lacks the longitudes and latitudes of {entry.name!r}"
                f"{f' ({listing(absent)})' if absent else ''}. Name the file that has them with "
                f"{argument('grid_file', 'FILE')}."
            )
        return self._flat(entry)

    def beside(self, entry: Entry, main: Places) -> Places | None:
        """A variable's places on the plane of `main`, where it may be staggered."""
        if set(main.sizes) <= set(entry.sizes):
            return main
        if len(main.axes) < 2 or len(entry.sizes) < 2 or main.grid.kind == "sphere" or main.grid.places:
            return None
        with contextlib.suppress(InputError):
            other = self._flat(entry)
            if len(other.axes) < 2:
                return None
            if all(
                a.dimension == b.dimension
                or (a.name and b.name and a.units == b.units and self._catalog.axis(b.dimension)[0] == role)
                for a, b, role in zip(main.axes, other.axes, "yx", strict=True)
            ):
                return other
            return self._between(main, other)
        return None

    def _between(self, main: Places, other: Places) -> Places | None:
        """The places of `other`, if its dimensions show it to lie between those of `main`."""
        if (key := ("between", *other.sizes)) not in self._known:
            axes = []
            for axis, shifted in zip(main.axes, other.axes, strict=True):
                if (indices := indices_along(axis, shifted)) is None:
                    return None
                axes.append(dataclasses.replace(shifted, values=at_indices(axis.values, indices, 0)))
            grid = Grid.plane(y=axes[0].values, x=axes[1].values)
            self._known[key] = Places(grid, tuple(axes), "the axes", other.coordinates)
        return self._known[key]

    def _flat(self, entry: Entry) -> Places:
        if ring := self._repeated_ring(entry):
            return ring
        period, found = self._reading.period, find_axes(self._path, self._catalog, entry.dimensions)
        axes = {role: axis for role, axis in found.items() if role != "level"}
        key = ("axes", *(axis.dimension for axis in axes.values()))
        if key in self._known:
            return self._known[key]
        values: dict[str, Any] = {role: axis.values for role, axis in axes.items()}
        if "lon" in axes:  # The user has asked for a plane, although the axes are called lon and lat.
            values = {"x": values["lon"], "y": values["lat"]}
        elif any(is_geographic(axis) for axis in axes.values()):
            self._catalog.note(
                f"{self._path} is not on a longitude-latitude grid, so {argument('radius')} is in degrees, not km."
            )
        along = self._catalog.variables.get(axes["x"].name) if len(axes) == 1 else None
        if period is None and along and "unit circle" in along.text("long_name") and np.ptp(values["x"]) < 1:
            period = 1.0  # DART's low-order models.
        try:
            if period is not None and len(axes) == 1:
                grid = Grid.ring(values["x"], period=period)
            else:
                grid = (Grid.plane if len(axes) == 2 else Grid.line)(**values)
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None
        names = tuple(axis.name for axis in axes.values() if axis.name)
        self._known[key] = places = Places(grid, tuple(axes.values()), "the axes", names)
        return places

    def _repeated_ring(self, entry: Entry) -> Places | None:
        """A ring whose coordinate goes round several times, because each variable holds several fields in turn."""
        coordinate = self._catalog.variables.get(entry.dimensions[0])
        if len(entry.sizes) != 1 or coordinate is None or coordinate.sizes != entry.sizes:
            return None
        x, period = axis_values(coordinate), self._reading.period
        points = len(np.unique(x))
        if not 1 < points < len(x) or len(x) % points or (x.reshape(-1, points) != x[:points]).any():
            return None
        cause = (
            f"{coordinate.name!r} goes through its {points} places {len(x) // points} times, so {entry.name!r} "
            f"seems to hold {len(x) // points} fields, one after the other"
        )
        if period is None or np.ptp(x) >= period:
            length = float(f"{np.ptp(x) * points / (points - 1):.6g}")
            raise InputError(
                f"{self._path}: {cause}. If they lie on a ring, and the first is the one that is observed, add "
                f"{argument('period', int(length) if length.is_integer() else length)}."
            )
        self._catalog.note(f"{cause}. All are analysed, and observations are compared with the first.")
        grid = Grid("ring", {"point": len(x)}, period, places={"x": x})
        axis = Axis(coordinate.name, coordinate.name, x, coordinate.text("units"))
        return Places(grid, (axis,), "the axes", (coordinate.name,))
