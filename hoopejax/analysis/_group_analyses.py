"""The analysis of each group of fields, from the inflated and constrained prior to its increments."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._arrays import spread
from ._background import Background, Evidence, Transformed
from ._drift import Drift, Effect, Felt, share_removed, shuffle, weigh_evidence
from ._globals import Globals, follow_globals
from ._groups import Group, Place
from ._inflation import Adaptive, next_factor
from ._scheme import mapped_scheme

if TYPE_CHECKING:
    from ._filter import Filter


class Change(NamedTuple):
    """What an analysis does, by the index of each field."""

    increments: dict[int, Array]
    applied_factors: dict[int, Array]
    next_factors: dict[int, Array]
    priors: dict[int, Array]
    """The increments of inflation and RTC alone. This and the next three are of the parameters."""
    effects: dict[int, Effect]
    memory: dict[int, Array]
    learned: dict[int, Array]
    """How the observations changed each member, under the rule "drift"."""
    ill_conditioned: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class GroupAnalyses:
    """What the analyses of all groups share. The lists follow the fields.

    Attributes:
        means, anomalies: The forecast's.
        factors, shares: The filter's inflation and relaxation.
        background: The prior, with each field in its own one of the `units`.
        held: The present fields as inflation and the climatology alone would leave them.
        memory, drifts: Those of the rule "drift", for the parameters that take it.
    """

    filter: "Filter"
    evidence: Evidence
    means: list[Array]
    anomalies: list[Array]
    factors: list[Array]
    shares: list[Array]
    background: Background
    units: list[ArrayLike]
    held: Background
    memory: dict[int, Array]
    drifts: dict[int, Drift]

    @property
    def parameters(self) -> range:
        return range(self.held.fields.state_count, len(self.held.anomalies))

    def leave_alone(self, indices: Iterable[int]) -> Change:
        """No change of these fields."""
        zeros = {index: jnp.zeros_like(self.anomalies[index]) for index in indices}
        factors = {index: self.factors[index] for index in zeros}
        priors = {index: zero for index, zero in zeros.items() if index in self.parameters}
        effects = {index: Effect(self.means[index], zero[0], zero[0]) for index, zero in priors.items()}
        memory, learned = ({i: part[i] for i in zeros if i in self.drifts} for part in (self.memory, zeros))
        ones = jax.tree.map(jnp.ones_like, factors)
        return Change(zeros, ones, factors, priors, effects, memory, learned, jnp.asarray(False))

    def wait(self, group: Group) -> Change:
        """A cycle in which the group is not analysed. Miyoshi's factors go on learning."""
        change = self.leave_alone(group.places)
        if not isinstance(self.filter.inflation, Adaptive) or group.places.keys() <= self.drifts.keys():
            return change
        result = self.background.observe(group, self.evidence)
        change = change._replace(next_factors=self._next_factors(group, result, constrained=False))
        return self._where_allowed(result, change)

    def analyse(self, group: Group, leaders: Globals | None) -> Change:
        """Eqs. 7-11 for a group, and the relaxation."""
        background, relaxation = self.background, self.filter.relaxation
        result, exact, chances, following = self._transform(group, leaders)
        factors = self._next_factors(group, result, constrained=True)
        change = self.leave_alone(group.places)._replace(next_factors=factors, ill_conditioned=result.ill_conditioned)
        trusts = {}
        for index in group.places:
            prior, unit, shift = background.anomalies[index], self.units[index], background.shifts[index]
            step, move = result.anomaly_increments[index], result.mean_increments[index]
            if index in self.parameters:
                held, held_shift = self.held.anomalies[index], self.held.shifts[index]
                removed = share_removed(held, (prior + exact.anomaly_increments[index]) * unit).clip(0)
                effect = Effect(self.means[index] + held_shift, (shift + move) * unit - held_shift, removed)
                if drift := self.drifts.get(index):
                    alone = background.fields.is_alone(index)
                    evidence = (effect, chances[index], self._felt(group, index, effect))
                    weighed = weigh_evidence(drift, held, (prior + step) * unit, *evidence, alone=alone)
                    effect, trusts[index + self.parameters.stop] = weighed.effect, weighed.trust
                    step, move = weighed.anomalies / unit - prior, (held_shift + effect.move) / unit - shift
                    change.memory[index], change.learned[index] = weighed.memory.as_rows(), weighed.learned
                    change.next_factors[index] = drift.growth
                change.effects[index] = effect
                change.priors[index] = prior * unit - self.anomalies[index] + shift * unit
            if index in trusts:  # A smoother's earlier parameters meet the same chance correlations.
                step, move = trusts[index] * step, trusts[index] * move
            if following is not None:
                move, step = move + following[0][index], step + following[1][index]
            if relaxation is not None and index < len(self.shares):
                target = background.constrained_anomalies(index) if relaxation.keep_constraint else prior
                step = relaxation.relax(target, prior + step, self.shares[index]) - prior
            change.increments[index] = (prior * unit - self.anomalies[index]) + step * unit + (shift + move) * unit
            change.applied_factors[index] = background.factors[index]
        return self._where_allowed(result, change)

    def _felt(self, group: Group, index: int, effect: Effect) -> Felt:
        """What the forecast of the observations stands for. It is inflated as the state is."""
        if self.filter._forecasts_from_prior:
            return Felt(effect.mean, spread(self.held.anomalies[index]))
        factors = jnp.broadcast_to(self.background.observed_inflation(group, self.evidence.inflation), group.shape)
        return Felt(self.means[index], spread(self.anomalies[index]) * jnp.sqrt(group.unstack(factors)[index]))

    def _transform(
        self, group: Group, leaders: Globals | None
    ) -> tuple[Transformed, Transformed, dict[int, Array], list[dict[int, Array]] | None]:
        """The scheme's result, the same without its noise, the share c of each parameter that takes the rule "drift",
        and the further increments of the means and of the anomalies by which the fields follow the globals.
        """
        drifting, first = [index for index in group.places if index in self.drifts], len(self.means)
        extras = [shuffle(self.held.anomalies[index], self.drifts[index].memory.count) for index in drifting]
        places = [group.places[index] for index in drifting]
        if leaders is not None:
            _, levels, points = group.shape
            places.append(Place((leaders.prior.shape[1], levels, points), True, tuple(group.levels), points))
            extras.append(jnp.broadcast_to(leaders.prior[..., None, None], (*leaders.prior.shape, levels, points)))
        background, scheme = _with_extras(self.background, extras), self.filter.scheme
        wider = dataclasses.replace(group, places=group.places | dict(enumerate(places, first)))
        means = [mean / unit for mean, unit in zip(self.means, self.units, strict=True)] + [0] * len(extras)
        means = [mean + shift for mean, shift in zip(means, background.shifts, strict=True)]
        result = exact = background.transform(wider, self.evidence, mapped_scheme(scheme), means)
        if scheme.needs_noise and drifting:  # The noise would hide how much variance the observations remove.
            exact = background.transform(wider, self.evidence._replace(key=None))

        chances, following = {}, None
        for at, index in enumerate(drifting):
            chances[index] = share_removed(extras[at], extras[at] + exact.anomaly_increments[first + at])
        if leaders is not None:
            posterior = [x + result.anomaly_increments.get(i, 0) for i, x in enumerate(background.anomalies)]
            copy = first + len(drifting)
            increments = result.anomaly_increments[copy], result.mean_increments[copy]
            following = [group.unstack(x) for x in follow_globals(leaders, group.stack(posterior), *increments)]
        return result, exact, chances, following

    def _next_factors(self, group: Group, result: Transformed, *, constrained: bool) -> dict[int, Array]:
        """The factors for the next analysis, with Miyoshi's estimate where that is the rule."""
        factors, inflation = {index: self.factors[index] for index in group.places}, self.filter.inflation
        if isinstance(inflation, Adaptive):
            statistics = self.background.statistics_by_field(group, result.statistics, constrained=constrained)
            for index in sorted(factors.keys() - self.drifts.keys()):
                is_parameter = index >= self.parameters.start
                factors[index] = next_factor(inflation, factors[index], statistics[index], parameter=is_parameter)
        return factors

    def _where_allowed(self, result: Transformed, change: Change) -> Change:
        """With inflate="observed", the change only at the values that an observation reaches."""
        if self.filter.inflate != "observed":
            return change

        def choose(new: dict[int, PyTree], old: dict[int, PyTree]) -> dict[int, PyTree]:
            return {i: jax.tree.map(functools.partial(jnp.where, result.reached[i]), new[i], old[i]) for i in new}

        idle = self.leave_alone(change.increments)
        return Change(*map(choose, change[:-1], idle[:-1]), change.ill_conditioned)  # pyright: ignore


def _with_extras(background: Background, anomalies: list[Array]) -> Background:
    """With more fields, which are neither inflated nor constrained. Only a group knows where they lie."""
    zeros = [jnp.zeros_like(x[0]) for x in anomalies]
    return dataclasses.replace(
        background,
        factors=background.factors + [zero + 1 for zero in zeros],
        anomalies=background.anomalies + anomalies,
        shifts=background.shifts + zeros,
        pseudo=background.pseudo and (background.pseudo[0] + zeros, background.pseudo[1] + zeros),
    )
