"""The serial ensemble adjustment Kalman filter (Anderson 2003), in the form of Anderson and Collins (2007).

The observations are taken one at a time, in their order. Let the members' forecasts y of one have the mean ȳ and the
variance σ², in units of its error. They are shifted and contracted to the posterior of that one number,

    δy = α² σ² (yᵒ - ȳ) + (α - 1) (y - ȳ),    α² = 1 / (1 + σ²),

and every other quantity x follows by regression, times the taper w at its distance from the observation:

    x ← x + w cov(x, y) δy / σ²

The forecasts of the later observations are such quantities too. They do not depend on the state, so they are
adjusted first, once for all points. Then the points are independent of one another.
"""

import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import Leaf, copy_with, is_traced
from .._errors import InputError
from .._xla import dot
from ..geometry._grid import Grid, distance, point_positions, positions
from ..geometry._neighbours import Neighbours
from ..observations._network import AnyNetwork, Network
from ..observations._padding import pad_to, padded_size
from ._filter import Filter
from ._groups import widest_taper
from ._localization import Chosen, Weigher, for_points, take, vertical_distance
from ._resolvents import Pseudo
from ._scheme import Point, SerialScheme

Departures = Float[Array, "members *observations"]
"""y - yᵒ, over the errors' standard deviations. All are zero for an observation that is not used."""

_MOST_WITHOUT_LISTS = 256
_MOST_WEIGHTS_AT_ONCE = 2**24


def _adjust(departures: Departures) -> tuple[Departures, Departures]:
    """The vector whose product with x is cov(x, y), and δy / σ² in a form that does not divide by σ²."""
    mean = departures.mean(0)
    anomalies = departures - mean
    probe = anomalies / (len(departures) - 1)
    contraction = lax.rsqrt(1 + (probe * anomalies).sum(0))
    return probe, -(contraction**2) * (mean + anomalies / (1 + contraction))


def _regress(values: Float[Array, "members *rest"], probe: Array, shift: Array, weights: Array) -> Array:
    """The values after one observation, from the two parts of `_adjust`."""
    return values + shift * (weights * dot(probe, values))


class Adjustment(SerialScheme):
    """The update of the EAKF.

    Attributes:
        neighbours: The observations that each one may reach. An index past the end pads a list. None is all.
        homes: The point that is nearest to each observation. With None, it is searched for in each analysis.
    """

    neighbours: Int[Leaf, "observations listed"] | None = None
    homes: Int[Leaf, " observations"] | None = None

    def increments(self, point: Point) -> Float[Array, "members values"]:
        """With no localization. All columns change alike, so the identity stands in for them if it is smaller."""
        joint, count = jnp.hstack([point.observed - point.innovation, point.anomalies]), len(point.weights)
        identity = jnp.eye(min(joint.shape), dtype=joint.dtype)
        basis, coordinates = (identity, joint) if len(joint) < joint.shape[1] else (joint, identity)

        def assimilate(change: Array, observation: tuple[Array, Array]) -> tuple[Array, None]:
            probe, shift = _adjust((basis + change) @ observation[0])
            return change + jnp.outer(observation[1] * shift, probe @ (basis + change)), None

        change, _ = lax.scan(assimilate, jnp.zeros_like(basis), (coordinates.T[:count], point.weights))
        return change @ coordinates[:, count:]

    def in_turn(self, departures: Departures, weigher: Weigher, inflation: Float[Array, "levels points"]) -> Departures:
        mean = departures.mean(0)
        inflated = mean + jnp.sqrt(self._nearest_factors(weigher, inflation)) * (departures - mean)
        return adjust_observations(inflated.T, weigher, jnp.arange(len(mean)), self.neighbours).T

    def _nearest_factors(self, weigher: Weigher, inflation: Array) -> Float[Array, " observations"]:
        """The inflation at each observation's nearest point and level. Of two levels that tie, the larger counts."""
        homes = self.homes
        if homes is None:
            points = jnp.asarray(point_positions(weigher.grid), weigher.places.dtype)
            homes = jax.vmap(lambda place: distance(weigher.grid, points, place[:, None]).argmin(), 1)(weigher.places)
        if weigher.heights is None or weigher.vertical is None:
            return inflation[:, homes].max(0)
        apart = vertical_distance(weigher.heights, weigher.vertical)
        return jnp.where(apart == apart.min(0), inflation[:, homes], 0).max(0)

    def at_points(
        self, anomalies: Array, departures: Departures, chosen: Chosen, weights: Array, pseudo: Pseudo | None
    ) -> Float[Array, "members values lanes"]:
        parts = _adjust(departures)

        def assimilate(values: Array, observation: tuple[Array, Array]) -> tuple[Array, None]:
            probe, shift = (for_points(part, observation[0]) for part in parts)
            return _regress(values, probe, shift, observation[1]), None

        indices = jnp.arange(len(weights))[:, None] if chosen is None else chosen
        values, _ = lax.scan(assimilate, anomalies, (indices[:, None], weights))
        if pseudo is not None:  # PSO's pseudo-observations come last, and each reaches only its own value.
            inverse_std = jnp.sqrt(jnp.where(pseudo.precision > 0, pseudo.precision * (len(values) - 1), 1))
            values = _regress(values, *_adjust((values - pseudo.innovation) * inverse_std), pseudo.precision > 0)
        return values - anomalies


def adjust_observations(
    rows: Float[Array, "observations members"],
    weigher: Weigher,
    turns: Int[Array, " turns"],
    neighbours: Int[Leaf, "turns listed"] | None,
) -> Float[Array, "observations members"]:
    """The `Departures`, one in each row, after those of these turns have each adjusted their later neighbours."""
    taper, count = weigher.taper, len(rows)

    def weigh(turn: Array, others: Leaf | None) -> Float[Array, " others"]:
        across = distance(weigher.grid, take(weigher.places, others, 1), weigher.places[:, turn, None])
        if weigher.extent is not None:
            across = jnp.maximum(across - take(weigher.extent, others, 0) - weigher.extent[turn], 0)
        weights = taper.weight(across, taper.radius)
        if weigher.vertical is not None and taper.vertical_radius is not None:
            apart = jnp.nan_to_num(jnp.abs(take(weigher.vertical, others, 0) - weigher.vertical[turn]))
            weights *= taper.weight(apart, taper.vertical_radius)
        return jnp.where((jnp.arange(count) if others is None else others) > turn, weights, 0)

    def assimilate(rows: Float[Array, "observations members"], given: tuple) -> tuple[Array, None]:
        turn, others, weights = given
        probe, shift = _adjust(rows[turn])
        weights = weigh(turn, others) if weights is None else weights
        change = jnp.outer(weights * (take(rows, others, 0) * probe).sum(1), shift)
        return rows + change if others is None else rows.at[others].add(change, mode="drop"), None

    fits = neighbours is not None or len(turns) * count <= _MOST_WEIGHTS_AT_ONCE
    return lax.scan(assimilate, rows, (turns, neighbours, jax.vmap(weigh)(turns, neighbours) if fits else None))[0]


@functools.lru_cache(maxsize=8)
def _lists(grid: Grid, network: Network, cutoff: float, size: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The two arrays of an `Adjustment`, for observations that are padded to `size`."""
    places = np.asarray(positions(grid, network.coordinates))
    homes = pad_to(Neighbours(grid, point_positions(grid)).nearest(places, 1, math.inf)[:, 0], size).astype(np.int32)
    if size <= _MOST_WITHOUT_LISTS or network.extent is not None:
        return None, homes
    search = Neighbours(grid, places)
    most = search.most_unless_above(places, cutoff, size / 8)
    if most is None:
        return None, homes
    neighbours = search.nearest(places, most if size == len(network) else padded_size(most), cutoff)
    return pad_to(neighbours.T, size, size).T.astype(np.int32), homes


class EAKF(Filter):
    """Anderson's serial ensemble adjustment Kalman filter, as in DART. `Filter` describes the arguments.

    The observations are assimilated in their order. The taper multiplies the regression of each on the state, the
    parameters and the later observations, and not R⁻¹. DART's `cutoff` is √(10/3) radii of `GaspariCohn`.
    """

    scheme: Adjustment = eqx.field(default_factory=Adjustment, init=False, repr=False)  # pyright: ignore[reportIncompatibleVariableOverride]

    def __check_init__(self) -> None:
        if self.localization is not None and self.localization.max_observations is not None:
            raise InputError(
                "In the EAKF each observation adjusts the later ones, so a point cannot leave some out. Drop "
                "max_observations, and shorten the radius or thin the observations."
            )

    def _for_network(self, grid: Grid | None, network: AnyNetwork | None) -> Self:
        taper, layout = widest_taper(self.localization, self.updates), self._layout
        if taper is None or grid is None or layout is None or not isinstance(network, Network) or not len(network):
            return copy_with(self, scheme=Adjustment())
        if is_traced(taper.radius):
            cutoff = math.inf if layout.reach is None else float(layout.reach)
        else:
            cutoff = taper.support * float(taper.radius)
        return copy_with(self, scheme=Adjustment(*_lists(grid, network, cutoff, len(network) + int(layout.padding))))
