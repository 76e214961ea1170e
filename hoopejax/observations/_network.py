"""Where observations are made, and of what."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._arrays import as_leaf, checked, digest
from .._errors import InputError
from ..geometry._grid import Grid, Static, positions
from ..geometry._interpolation import stencil


@jax.tree_util.register_static
class Network(Static):
    """The place and kind of each observation, the same in every cycle.

    Args:
        x, y: The place on a line, a ring or a plane.
        lon, lat: The place on a sphere, in degrees.
        level: The vertical coordinate, in the units of the grid's levels. NaN means the surface.
        variable: The name of the observed field. With an operator of your own it is only a label, the
            observation's kind. It may be left out when the state has one field.

    A single value stands for every observation.
    """

    def __init__(
        self,
        *,
        x: ArrayLike | Sequence[float] | None = None,
        y: ArrayLike | Sequence[float] | None = None,
        lon: ArrayLike | Sequence[float] | None = None,
        lat: ArrayLike | Sequence[float] | None = None,
        level: ArrayLike | Sequence[float] | None = None,
        variable: str | Sequence[str] | np.ndarray | None = None,
    ) -> None:
        places = {"x": x, "y": y, "lon": lon, "lat": lat}
        columns = {
            name: np.array(checked(as_leaf(values, name), name), float)
            for name, values in places.items()
            if values is not None
        }
        if set(columns) not in ({"x"}, {"x", "y"}, {"lon", "lat"}):
            raise InputError("A Network needs x, or x and y, or lon and lat.")
        checked(columns.get("lat"), "lat", least=-90, most=90)
        if level is not None:
            columns["level"] = np.array(as_leaf(level, "level"), float)
        if variable is not None:
            columns["variable"] = np.array(variable, str)
        shapes = {name: values.shape for name, values in columns.items() if values.ndim}
        if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
            raise InputError(
                f"A Network needs one entry per observation in each list, but got shapes {shapes}."
            )
        shape = next(iter(shapes.values()), (1,))
        columns = {name: np.broadcast_to(values, shape) for name, values in columns.items()}
        self._fingerprint = digest(list(columns), *columns.values())
        self.level = columns.pop("level", None)
        self.variable = columns.pop("variable", None)
        self.coordinates = columns

    def __len__(self) -> int:
        return len(next(iter(self.coordinates.values())))

    def __repr__(self) -> str:
        return f"Network({len(self)} observations)"

    def inside(self, grid: Grid) -> Bool[np.ndarray, " observations"]:
        """Which observations the grid surrounds, so that a field can be interpolated to them."""
        positions(grid, self.coordinates)
        return np.asarray(stencil(grid, self.coordinates, levels_on(grid, self)).inside)


def levels_on(grid: Grid, network: Network) -> Float[np.ndarray, " observations"] | None:
    """Each observation's vertical coordinate, or None if the grid has no levels."""
    if grid.levels is None:
        return None
    given = np.full(len(network), np.nan) if network.level is None else network.level
    return np.where(np.isnan(given), grid.levels[grid.surface], given)
