"""The grid that the ensemble's coordinates and the options describe."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..._errors import InputError
from ..._messages import argument
from ...geometry._grid import Grid
from ...io._table import heading_key
from ...io._units import quantity
from ...io.ensembles._files import EnsembleFiles
from ...io.ensembles._layout import Axis, is_geographic
from ._options import Options

_PRESSURE_NAMES = ("plev", "pressure", "pressurelevel", "isobaricinhpa")
_LARGEST_LOG_RADIUS = 10.0  # ln p spans less than this from the ground to the mesosphere.


@dataclasses.dataclass(frozen=True)
class Geometry:
    """A grid, or None if every field is one number, and whether its levels are logarithms."""

    grid: Grid | None
    logarithmic: bool = False
    notes: tuple[str, ...] = ()

    def vertical(self, levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Levels in the ensemble's units, as the grid measures them."""
        return np.log(np.maximum(levels, np.finfo(float).tiny)) if self.logarithmic else levels


def vertical_kind(axis: Axis) -> str | None:
    """What the levels are: "pressure", "depth", "height", or None if the file does not say."""
    key, measures = heading_key(axis.dimension), quantity(axis.units)
    if measures == "pressure" or (measures is None and key in _PRESSURE_NAMES):
        return "pressure"
    if measures == "length" or key in ("depth", "height", "altitude"):
        return "depth" if axis.downward or (axis.downward is None and "depth" in key) else "height"
    return None


def _is_air_pressure(axis: Axis) -> bool:
    return vertical_kind(axis) == "pressure" and not axis.units.lower().startswith(("dbar", "decibar"))


def _surface(axis: Axis) -> int | None:
    """The index of the level nearest the ground or the sea's surface, if the file shows it."""
    kind = vertical_kind(axis)
    if _is_air_pressure(axis) or (kind is None and (axis.downward or heading_key(axis.dimension) == "sigma")):
        return int(axis.values.argmax())
    return int(np.abs(axis.values).argmin()) if kind or axis.downward is not None else None


def build_geometry(ensemble: EnsembleFiles, options: Options) -> Geometry:
    """The ensemble's grid, checked against the options."""
    axes, path = dict(ensemble.axes), ensemble.path
    notes = [f"{a.dimension!r} has no coordinates, so its points count from 0." for a in axes.values() if not a.name]
    level = axes.pop("level", None)
    if options.period is not None and list(axes) != ["x"]:
        raise InputError(f"{argument('period')} closes a line into a ring, but {path} is not on a line. Leave it out.")
    if options.vertical_radius is not None and level is None:
        raise InputError(f"{argument('vertical_radius')} needs levels, but {path} has none. Leave it out.")
    if not axes:
        return Geometry(None)
    if options.radius is None:
        units = "km" if "lon" in axes else f"the units of {axes['x'].dimension!r}"
        raise InputError(f"{argument('radius')} is missing. Give the taper's σ in {units}, or inf for no localization.")

    if "lon" not in axes and any(is_geographic(axis) for axis in axes.values()):
        notes.append(f"{path} is not on a longitude-latitude grid, so {argument('radius')} is in degrees, not km.")

    levels, surface, logarithmic = None, None, False
    if level is not None:
        positive = bool((level.values > 0).all())
        logarithmic = (
            options.vertical_scale == "log" if options.vertical_scale else _is_air_pressure(level) and positive
        )
        if logarithmic and not positive:
            raise InputError(
                f"{argument('vertical_scale', 'log')} needs levels above zero, unlike those of {path}. Use linear."
            )
        if logarithmic and not options.vertical_scale and _LARGEST_LOG_RADIUS < (options.vertical_radius or 0) < np.inf:
            raise InputError(
                f"{argument('vertical_radius', options.vertical_radius)} is measured in ln p, since {path} has "
                "pressure levels, and 0.1 to 1 is usual. "
                f"If it is a pressure, add {argument('vertical_scale', 'linear')}."
            )
        levels = np.log(level.values) if logarithmic else level.values
        surface = {"first": 0, "last": -1}[options.surface] if options.surface else _surface(level)
        if surface is None:
            surface = int(level.values.argmin())
            if options.vertical_radius and any(len(f.dimensions) == len(axes) for f in ensemble.fields.values()):
                notes.append(
                    f"Fields without levels are placed at {level.dimension} = {level.values[surface]:g}. "
                    f"If the surface is elsewhere, add {argument('surface', 'first')} or last."
                )
    places = {role: axis.values for role, axis in axes.items()}
    try:
        if options.period is not None:
            grid = Grid.ring(places["x"], period=options.period, levels=levels, surface=surface or 0)
        else:
            make = Grid.sphere if "lon" in axes else Grid.plane if "y" in axes else Grid.line
            grid = make(**places, levels=levels, surface=surface or 0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Geometry(grid, logarithmic, tuple(notes))
