"""The prior of every field, and a group's share of it stacked for the local analyses."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._arrays import copy_with, safe_sqrt, variance
from ..geometry._grid import Grid
from ._groups import Fields, Group
from ._inflation import LocalStatistics
from ._local import Posterior, Prior, analyse_globally, analyse_points, one_unused
from ._localization import Taper
from ._plan import Layout
from ._resolvents import Pseudo, largest_condition
from ._scheme import Scheme, draw_noise
from ._screening import Observed


class Evidence(NamedTuple):
    """The screened observations, and what it takes to weigh them at a point."""

    observed: Observed
    layout: Layout
    grid: Grid | None
    taper: Taper | None
    inflation: ArrayLike | None = None
    """For each leaf, the factor on their forecast's covariance where no point's applies. None takes the state's."""
    key: PRNGKeyArray | None = None
    """For the noise of PSO's pseudo-observations, if the scheme needs noise."""
    value_numbers: PyTree = None
    """A number for each of one member's parameter values, which decides that noise."""

    def for_group(self, group: Group) -> Observed:
        """The observations that may change the group."""
        return self.observed if group.kinds is None else self.observed.only(self.layout.kinds[tuple(group.kinds)])


class Transformed(NamedTuple):
    """A group's analyses, field by field. The statistics are those of its levels and points."""

    anomaly_increments: dict[int, Array]
    mean_increments: dict[int, Array]
    reached: dict[int, Array]
    """Whether any real observation has a weight at each value."""
    statistics: LocalStatistics
    ill_conditioned: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Background:
    """The forecast as Eqs. 7-11 take it, in lists that follow `fields`.

    Attributes:
        factors: The inflation.
        anomalies: After inflation and RTC.
        shifts: RTC's move of the mean.
        pseudo: The two parts of PSO's `Pseudo`, with zeros for the state.
        joint: Joint PSO's pseudo-observations.
    """

    fields: Fields
    factors: list[Array]
    anomalies: list[Array]
    shifts: list[Array]
    pseudo: tuple[list[Array], list[Array]] | None = None
    joint: Observed | None = None

    def with_earlier(self, anomalies: list[Array]) -> "Background":
        """With a smoother's fields, which lie where the present ones do, but are neither inflated nor constrained."""
        zeros = [jnp.zeros_like(x[0]) for x in anomalies]
        return Background(
            self.fields.with_earlier([zero.shape for zero in zeros]),
            self.factors + [zero + 1 for zero in zeros],
            self.anomalies + anomalies,
            self.shifts + zeros,
            self.pseudo and (self.pseudo[0] + zeros, self.pseudo[1] + zeros),
            self.joint,
        )

    def transform(
        self, group: Group, evidence: Evidence, scheme: Scheme | None = None, means: list[Array] | None = None
    ) -> Transformed:
        """The update of a group's fields by a scheme, which sees their means, or else by the kernel for Eqs. 7-11."""
        observed, (plan, taper, grid) = evidence.for_group(group), (evidence.layout.plan, evidence.taper, evidence.grid)
        pseudo = self.pseudo and self._pseudo_of(group, evidence)
        mean = None if scheme is None or means is None else group.stack(means)
        prior = Prior(group.stack(self.anomalies), self.observed_inflation(group, evidence.inflation), pseudo, mean)
        if group.local and plan and taper and grid:
            if not len(observed.used):
                observed = one_unused(observed)
                plan = plan._replace(places=np.zeros((plan.tiles.points.shape[1], 1)), vertical=np.zeros(1))
            heights = None if plan.heights is None else plan.heights[np.array(group.levels)]
            taper = copy_with(taper, **group.radii)
            posterior = analyse_points(plan._replace(heights=heights), grid, taper, observed, prior, scheme)
            reached = posterior.statistics.weight > 0
        else:
            if (room := evidence.layout.room) is not None:
                observed = jax.tree.map(lambda x: x[..., :room], observed)
            if (joint := self.joint) is not None:
                joint = joint._replace(noise=self._noise(evidence.key, jnp.arange(len(joint.used))))
            posterior, reached = analyse_globally(observed, prior, joint, scheme), observed.used.any()
        reached = jnp.broadcast_to(reached, posterior.mean_increment.shape)
        changes, moves, reached = map(group.unstack, (posterior.anomaly_increment, posterior.mean_increment, reached))
        return Transformed(changes, moves, reached, posterior.statistics, _is_ill_conditioned(prior, posterior))

    def observe(self, group: Group, evidence: Evidence) -> Transformed:
        """Compute only the innovation statistics, using two artificial members with the ensemble's variance."""
        half = safe_sqrt(variance(evidence.observed.anomalies) / 2)
        pair = evidence.observed._replace(anomalies=jnp.stack([half, -half]), correlation=None, noise=None)
        idle = Background(self.fields, self.factors, [x[:2] for x in self.anomalies], self.shifts)
        return idle.transform(group, evidence._replace(observed=pair, key=None))

    def constrained_anomalies(self, index: int) -> Array:
        """A field's anomalies as PSO's pseudo-observation alone would leave them, which is as RTC does."""
        anomalies = self.anomalies[index]
        if self.pseudo is None:
            return anomalies
        return anomalies * jax.lax.rsqrt(1 + self.pseudo[0][index] * (len(anomalies) - 1) * variance(anomalies))

    def statistics_by_field(self, group: Group, local: LocalStatistics, *, constrained: bool) -> dict:
        """Each field's `LocalStatistics`. Under PSO they count the field's own pseudo-observation too."""
        if constrained and self.pseudo is not None:
            precision, innovation = map(group.stack, self.pseudo)
            inverse_variance, factors = precision * (len(self.anomalies[0]) - 1), group.stack(self.factors)
            forecast = variance(group.stack(self.anomalies)) / jnp.where(factors == 0, 1, factors)
            own = LocalStatistics(inverse_variance * innovation**2, inverse_variance * forecast, precision > 0)
            local = jax.tree.map(jnp.add, local, own)
        parts = [group.unstack(jnp.broadcast_to(part, group.shape)) for part in local]
        return {index: LocalStatistics(*(part[index] for part in parts)) for index in group.places}

    def _pseudo_of(self, group: Group, evidence: Evidence) -> Pseudo | None:
        """None if PSO observes none of the group's fields. A smoother's earlier ones follow the parameters."""
        assert self.pseudo is not None
        precision, innovation = map(group.stack, self.pseudo)
        start, stop = (
            sum(place.rows for index, place in group.places.items() if index < end)
            for end in (self.fields.state_count, len(self.fields.bundles))
        )
        if stop == start:
            return None
        if evidence.key is None:
            return Pseudo(precision, innovation, range(start, stop))
        numbers = [jnp.zeros(factor.shape, int) for factor in self.factors]
        own = self.fields.pack_parameters(evidence.value_numbers)
        numbers[self.fields.state_count : len(self.fields.bundles)] = own
        return Pseudo(precision, innovation, range(start, stop), self._noise(evidence.key, group.stack(numbers)))

    def _noise(self, key: PRNGKeyArray | None, numbers: Array) -> Array | None:
        """The noise of the pseudo-observations that have these numbers, members first."""
        members, dtype = len(self.anomalies[0]), self.anomalies[0].dtype
        return None if key is None else draw_noise(key, numbers.ravel(), members, dtype).reshape(-1, *numbers.shape)

    def observed_inflation(self, group: Group, given: ArrayLike | None) -> Float[Array, "levels points"]:
        """Forecasts of the observations are inflated as the state is at the point that is analysed."""
        state, places = range(self.fields.state_count), self.fields.places
        sources = [i for i in state if i in group.places] or [i for i in state if group.local and places[i].local]
        if given is None:
            counts = [len(self.fields.bundles[i]) for i in state]
            overall = sum(count * self.factors[i].mean() for i, count in enumerate(counts)) / sum(counts)
        else:
            overall = jnp.asarray(given, self.factors[0].dtype)[self.fields.bundles[min(group.places)][0]]
        if not sources or (given is not None and not group.local):
            return jnp.broadcast_to(overall, group.shape[1:])
        factors = jnp.concatenate([group.expand(self.factors[i], places[i]) for i in sources])
        largest = factors.max(0) if group.local else factors.mean(0)
        covered = np.array([any(level in places[i].levels for i in sources) for level in group.levels])
        return largest if covered.all() else jnp.where(covered[:, None], largest, overall)


def _is_ill_conditioned(prior: Prior, posterior: Posterior) -> Bool[Array, ""]:
    trace = posterior.statistics.forecast_variance if posterior.trace is None else posterior.trace
    trace = trace * prior.observed_inflation
    if prior.pseudo is not None:
        trace += prior.pseudo.precision * variance(prior.anomalies) * (len(prior.anomalies) - 1)
    return jnp.any(trace > largest_condition(trace.dtype))
