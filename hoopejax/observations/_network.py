"""Where observations are made, and of what."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._arrays import Leaf, array_module, as_leaf, check_range, digest, is_traced
from .._errors import InputError
from ..geometry._grid import Grid, Static, positions
from ..geometry._interpolation import stencil

Floats = ArrayLike | Sequence[float] | None
Labels = str | Sequence[str] | np.ndarray | None


def _columns(places: dict[str, Floats], level: Floats, variable: Labels, extent: Floats) -> dict[str, Any]:
    """The arguments of a network that were given, as checked arrays by name."""
    columns = {name: as_leaf(x, name) for name, x in places.items() if x is not None}
    if set(columns) not in ({"x"}, {"x", "y"}, {"lon", "lat"}):
        raise InputError("A network needs x, or x and y, or lon and lat.")
    extent = _check_extent(extent)
    for name, values in columns.items():
        columns[name] = check_range(values if extent is None else _fill_placeless(values, np.isinf(extent)), name)
    check_range(columns.get("lat"), "lat", least=-90, most=90)
    if level is not None:
        columns["level"] = as_leaf(level, "level")
    if variable is not None:
        columns["variable"] = np.array(variable, str)
    if extent is not None:
        columns["extent"] = extent
    return columns


def _check_extent(given: Floats) -> np.ndarray | None:
    if is_traced(given):
        raise InputError("extent must be known before compilation, so it cannot be traced.")
    extent = np.asarray(as_leaf(0 if given is None else given, "extent"))
    if not (extent >= 0).all():
        raise InputError("extent must be 0 for a point, the radius of an area, or inf for no single place.")
    return extent if extent.any() else None


def _fill_placeless(coordinate: Leaf, placeless: np.ndarray) -> Leaf:
    """A coordinate with 0 for the NaN of observations that have no place. The caller refuses mismatched shapes."""
    if placeless.shape not in ((), coordinate.shape[-1:]) and coordinate.ndim:
        return coordinate
    xp = jnp if is_traced(coordinate) else np
    return xp.where(placeless & xp.isnan(coordinate), 0, coordinate)


@jax.tree_util.register_static
class Network(Static):
    """The place and kind of each observation, the same in every cycle.

    Args:
        x, y: The place on a line, a ring or a plane.
        lon, lat: The place on a sphere, in degrees.
        level: The vertical coordinate, in the units of the grid's levels. NaN means the surface.
        variable: The name of the observed field. With an operator of your own it is only a label, the
            observation's kind. It may be left out when the state has one field.
        extent: For an observation of an area, such as a basin's outflow, that area's radius around the place.
            Localization counts the distance from its edge. With `inf`, as for a domain mean, the place may be
            NaN, and every point gives it full weight: at every level too, if its own is NaN. It takes an
            operator to predict an observation whose extent is above 0.

    A single value stands for every observation.
    """

    extent: np.ndarray | None = None

    def __init__(
        self,
        *,
        x: Floats = None,
        y: Floats = None,
        lon: Floats = None,
        lat: Floats = None,
        level: Floats = None,
        variable: Labels = None,
        extent: Floats = None,
    ) -> None:
        columns = _columns({"x": x, "y": y, "lon": lon, "lat": lat}, level, variable, extent)
        shapes = {name: values.shape for name, values in columns.items() if values.ndim}
        if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
            raise InputError(f"A Network needs one entry per observation in each list, but got shapes {shapes}.")
        shape = next(iter(shapes.values()), (1,))
        columns = {
            name: np.broadcast_to(np.array(values, str if name == "variable" else float), shape)
            for name, values in columns.items()
        }
        self._fingerprint = digest(list(columns), *columns.values())
        self.level = columns.pop("level", None)
        self.variable = columns.pop("variable", None)
        self.extent = columns.pop("extent", None)
        self.coordinates = columns

    def __len__(self) -> int:
        return len(next(iter(self.coordinates.values())))

    def __repr__(self) -> str:
        return f"Network({len(self)} observations)"

    def inside(self, grid: Grid) -> Bool[np.ndarray, " observations"]:
        """Which observations the grid surrounds, so that a field can be interpolated to them."""
        return np.asarray(inside(grid, self))


class MovingNetwork(eqx.Module):
    """Observations whose places change from cycle to cycle.

    The arguments are those of `Network`, but places and levels have the shape (cycles, observations). Each
    column keeps its `variable` and `extent`. A missing observation costs little, but still needs a finite place
    inside the grid.
    """

    coordinates: dict[str, Leaf]
    level: Leaf | None
    _labels: tuple[str, ...] | None = eqx.field(static=True)
    _extents: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        x: Floats = None,
        y: Floats = None,
        lon: Floats = None,
        lat: Floats = None,
        level: Floats = None,
        variable: Labels = None,
        extent: Floats = None,
    ) -> None:
        columns = _columns({"x": x, "y": y, "lon": lon, "lat": lat}, level, variable, extent)
        shapes = {name: values.shape for name, values in columns.items()}
        labels, extents = columns.pop("variable", None), columns.pop("extent", None)
        shape = max(shapes.values(), key=len)
        fits = all(given in ((), shape[1:], shape) for given in shapes.values())
        if len(shape) != 2 or not fits or any(len(shapes.get(name, ())) > 1 for name in ("variable", "extent")):
            raise InputError(f"A MovingNetwork needs places of shape (cycles, observations), but got {shapes}.")
        columns = {name: values + np.zeros(shape, values.dtype) for name, values in columns.items()}
        self.level = columns.pop("level", None)
        self.coordinates = columns
        self._labels = None if labels is None else tuple(np.broadcast_to(labels, shape[1:]).tolist())
        self._extents = None if extents is None else tuple(np.broadcast_to(extents, shape[1:]).tolist())

    @property
    def variable(self) -> np.ndarray | None:
        """The name of the field that each column observes."""
        return None if self._labels is None else np.array(self._labels, str)

    @property
    def extent(self) -> np.ndarray | None:
        """The radius of the area that each column observes."""
        return None if self._extents is None else np.array(self._extents)

    def __len__(self) -> int:
        return next(iter(self.coordinates.values())).shape[-1]


AnyNetwork = Network | MovingNetwork


def levels_on(grid: Grid, network: AnyNetwork) -> Float[Leaf, "*cycles observations"] | None:
    """Each observation's vertical coordinate, or None if the grid has no levels."""
    if grid.levels is None:
        return None
    given = next(iter(network.coordinates.values())) * np.nan if network.level is None else network.level
    xp = array_module(given)
    return xp.where(xp.isnan(given), grid.levels[grid.surface], given)


def inside(grid: Grid, network: AnyNetwork) -> Bool[ArrayLike, "*cycles observations"]:
    """Which observations the grid surrounds. One of an area is not interpolated to, so it always counts."""
    positions(grid, network.coordinates)  # This refuses coordinates that are not the grid's.
    return stencil(grid, network.coordinates, levels_on(grid, network)).inside | of_areas(network)


def of_areas(network: AnyNetwork) -> Bool[np.ndarray, " observations"]:
    """Which observations have an extent."""
    return np.zeros(len(network), bool) if network.extent is None else network.extent > 0


def check_inside(grid: Grid, network: AnyNetwork) -> None:
    """Refuse a network that cannot be interpolated to. Traced places pass unchecked."""
    if is_traced(network):
        return
    outside = np.argwhere(~np.asarray(inside(grid, jax.device_get(network))))
    if len(outside):
        *cycle, observation = outside[0]
        when = "".join(f" of cycle {index}" for index in cycle)
        raise InputError(f"Observation {observation}{when} lies outside the grid. Leave it out.")
