"""One analysis, in the order of Sawada and Duc's equations.

With k members, anomalies Xᵇ of the state and the parameters together, and their forecast Yᵇ of the observations:

    Xᵇ ← √ρ Xᵇ                                                          inflation, Eqs. 29 and 30
    θᵇ is drawn to N(θ_c, C), or θ_c joins the observations             RTC, Eqs. 20-24, or PSO, Eq. 13
    P̃ᵃ = [(k - 1) I + Yᵇᵀ R⁻¹ Yᵇ]⁻¹                                      Eq. 8, with R⁻¹ tapered at each point
    x̄ᵃ = x̄ᵇ + Xᵇ P̃ᵃ Yᵇᵀ R⁻¹ (yᵒ - ȳᵇ)                                    Eqs. 7 and 9
    Xᵃ = Xᵇ [(k - 1) P̃ᵃ]^½                                               Eqs. 10 and 11

Another `Scheme` replaces the last three lines. Relaxation, the next adaptive ρ and the random rotation follow.
Everything is carried as an increment to the forecast. No anomaly is squared in its field's own units, where float32
would overflow or underflow.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays import centre, copy_with, power_of_two, spread, unit_of
from ..geometry._grid import Grid
from ..observations._observations import Observations
from ._background import Background, Evidence, Transformed
from ._climatology import moments
from ._ensemble import Ensemble
from ._groups import Fields, Group, arrange, widest_taper
from ._hoope import PSO, RTC, AnyMethod, regress, whiten_climatology
from ._inflation import Adaptive, next_factor, per_field, starting_factors, with_factors
from ._plan import at_places
from ._result import Analysis
from ._rotation import rotation_increments
from ._scheme import draw_noise, mapped_scheme
from ._screening import Observed, screen

if TYPE_CHECKING:
    from ._filter import Filter


class Earlier(NamedTuple):
    """A smoother's earlier analyses, as (members, lag, ...), and the factor on the increments of each."""

    fields: Ensemble
    damping: Float[Array, " lag"]


class Change(NamedTuple):
    """What an analysis does, by the index of each field."""

    increments: dict[int, Array]
    applied_factors: dict[int, Array]
    next_factors: dict[int, Array]
    unrelaxed: dict[int, Array]
    """The spread before relaxation, over the spread after it."""
    ill_conditioned: Bool[Array, ""]


def update(
    filter: "Filter",
    forecast: Ensemble,
    observations: Observations,
    grid: Grid | None,
    key: PRNGKeyArray | None,
    predicted: Float[Array, "members observations"] | None,
    cycle: Int[Array, ""],
    earlier: Earlier | None = None,
) -> tuple[Analysis, Ensemble | None]:
    """The analysis by a filter that is laid out for these observations, and the earlier analyses revised."""
    layout, taper, dtype = filter._layout, filter.localization, jax.tree.leaves(forecast)[0].dtype
    assert layout is not None
    if predicted is None:
        predicted = jax.vmap(lambda fields: observations.predict(fields, grid))(forecast.state)
    observed, report = screen(observations, jnp.asarray(predicted, dtype), filter.gross_error, layout.padding)
    if layout.plan and layout.plan.places is None and grid and observations.network is not None:
        layout = layout._replace(plan=at_places(layout.plan, grid, observations.network))

    fields = arrange(forecast, filter.updates, taper, grid)
    past = [] if earlier is None else fields.pack(earlier.fields)
    evidence = Evidence(observed, layout, grid, taper)
    if filter.scheme.needs_noise:
        leaves = jax.tree.leaves(forecast.parameters)
        values = [jnp.arange(x[0].size).reshape(x.shape[1:]) * len(leaves) + index for index, x in enumerate(leaves)]
        evidence = with_noise(evidence, key, np.arange(len(observed.used)), values)
    change = analyse_fields(filter, fields, forecast, evidence, cycle, past)
    members, present = fields.pack(forecast) + past, len(fields.places)
    increments = [change.increments[index] for index in range(len(members))]
    if earlier is not None:
        damping = earlier.damping.astype(dtype)
        increments[present:] = [x * damping.reshape(-1, *[1] * (x.ndim - 2)) for x in increments[present:]]

    if filter.rotate and key is not None:
        turns = rotation_increments(key, [centre(x)[1] + s for x, s in zip(members, increments, strict=True)])
        increments = [s + turn for s, turn in zip(increments, turns, strict=True)]

    exceeded = jnp.asarray(False)
    if layout.reach is not None and (widest := widest_taper(taper, filter.updates)) is not None:
        exceeded = widest.support * jnp.asarray(widest.radius) > layout.reach
        increments = [jnp.where(exceeded, jnp.nan, increment) for increment in increments]
    members = [field + increment for field, increment in zip(members, increments, strict=True)]
    inflation = filter.inflation
    if isinstance(inflation, Adaptive):
        inflation = with_factors(inflation, fields.unpack(change.next_factors))
    flags, applied = (change.ill_conditioned, exceeded), fields.unpack(change.applied_factors)
    by_field = (applied, fields.unpack(change.unrelaxed).parameters if filter.relaxation else None)
    analysis = Analysis(fields.unpack(members), fields.unpack(increments), inflation, *report, *flags, *by_field)
    return analysis, None if earlier is None else fields.unpack(members[present:])


def with_noise(
    evidence: Evidence, key: PRNGKeyArray | None, numbers: Int[ArrayLike, " observations"], value_numbers: PyTree
) -> Evidence:
    """The evidence with noise for the observations that have these numbers, and what decides PSO's.

    A parameter value's number is its flat index in its field, times the count of parameters, plus the field's index.
    """
    assert key is not None
    anomalies, (real, pseudo) = evidence.observed.anomalies, jax.random.split(jax.random.fold_in(key, 1))
    noise = draw_noise(real, numbers, len(anomalies), anomalies.dtype)
    return evidence._replace(observed=evidence.observed._replace(noise=noise), key=pseudo, value_numbers=value_numbers)


def analyse_fields(
    filter: "Filter", fields: Fields, forecast: Ensemble, evidence: Evidence, cycle: Array | int, past: list[Array]
) -> Change:
    """The equations above, for the forecast's fields and then a smoother's `past` ones."""
    means, anomalies = (list(part) for part in zip(*map(centre, fields.pack(forecast)), strict=True))

    # Eqs. 29 and 30.
    factors = fields.pack(starting_factors(filter.inflation, forecast))
    inflated = [jnp.sqrt(factor) * x for factor, x in zip(factors, anomalies, strict=True)]
    background = Background(fields, factors, inflated, [jnp.zeros_like(mean) for mean in means])

    # The climatological term of Eq. 12.
    units: list[ArrayLike] = [1] * (len(means) + len(past))
    if filter.constraint is not None and len(means) > fields.state_count:
        background, units[: len(means)] = _constrain(filter.constraint, background, means, forecast)
    if past:
        earlier = [centre(x)[1] for x in past]
        if background.pseudo is not None:
            units[len(means) :] = map(unit_of, earlier)
        background = background.with_earlier([x / unit for x, unit in zip(earlier, units[len(means) :], strict=True)])
        means, anomalies = means + [centre(x)[0] for x in past], anomalies + earlier
    means = [mean / unit + shift for mean, unit, shift in zip(means, units, background.shifts, strict=True)]
    shares = [] if filter.relaxation is None else fields.pack(per_field(filter.relaxation, forecast))

    def analyse(group: Group) -> Change:
        # Eqs. 7-11.
        result = background.transform(group, evidence, mapped_scheme(filter.scheme), means)
        increments, applied, unrelaxed = {}, {}, {}
        for index in group.places:
            prior, change = background.anomalies[index], result.anomaly_increments[index]
            if (relaxation := filter.relaxation) is not None and index < len(shares):
                target = background.constrained_anomalies(index) if relaxation.keep_constraint else prior
                relaxed = relaxation.relax(target, posterior := prior + change, shares[index])
                before, after = spread(posterior), spread(relaxed)
                ratio = jnp.where(after > 0, before / jnp.where(after > 0, after, 1), 1)
                unrelaxed[index] = where_allowed(result, index, ratio, 1)
                change = relaxed - prior
            unit, shift = units[index], background.shifts[index] + result.mean_increments[index]
            increment = (prior * unit - anomalies[index]) + change * unit + shift * unit
            increments[index] = where_allowed(result, index, increment, 0)
            applied[index] = where_allowed(result, index, background.factors[index], 1)
        return Change(increments, applied, learn(group, result, constrained=True), unrelaxed, result.ill_conditioned)

    def wait(group: Group) -> Change:
        idle = leave_alone(list(group.places))
        if not isinstance(filter.inflation, Adaptive):
            return idle
        return idle._replace(next_factors=learn(group, background.observe(group, evidence), constrained=False))

    def learn(group: Group, result: Transformed, *, constrained: bool) -> dict[int, Array]:
        # Miyoshi's estimate of ρ for the next analysis.
        old = {index: background.factors[index] for index in group.places}
        if not isinstance(filter.inflation, Adaptive):
            return old
        statistics = background.statistics_by_field(group, result.statistics, constrained=constrained)
        new = {i: next_factor(filter.inflation, old[i], statistics[i], parameter=i >= fields.state_count) for i in old}
        return {index: where_allowed(result, index, new[index], old[index]) for index in old}

    def where_allowed(result: Transformed, index: int, value: Array, otherwise: ArrayLike) -> Array:
        return jnp.where(result.reached[index], value, otherwise) if filter.inflate == "observed" else value

    def leave_alone(indices: list[int]) -> Change:
        zeros = {index: jnp.zeros_like(anomalies[index]) for index in indices}
        old = {index: background.factors[index] for index in indices}
        unrelaxed = {index: jnp.ones_like(zeros[index][0]) for index in indices if index < len(shares)}
        return Change(zeros, jax.tree.map(jnp.ones_like, old), old, unrelaxed, jnp.asarray(False))

    whole = leave_alone(list(range(len(anomalies))))
    for group in background.fields.groups():
        run, skip = functools.partial(analyse, group), functools.partial(wait, group)
        part = run() if group.every == 1 else jax.lax.cond((cycle + 1) % group.every == 0, run, skip)
        # `|` merges the dictionaries, and takes the logical or of the flags.
        whole = Change(*(old | new for old, new in zip(whole, part, strict=True)))  # pyright: ignore
    return whole


def _constrain(
    constraint: PSO | RTC | AnyMethod, background: Background, means: list[Array], forecast: Ensemble
) -> tuple[Background, list[ArrayLike]]:
    """HOOPE: RTC moves the inflated parameters, and PSO observes them. Also the unit that each field is then in."""
    fields, split, units = background.fields, background.fields.state_count, [1] * len(means)
    targets, stds = map(fields.pack_parameters, moments(constraint.climatology, forecast.parameters))
    climatology = copy_with(constraint.climatology, mean=targets, std=stds)
    means, anomalies, zeros = means[split:], background.anomalies[split:], background.shifts[:split]
    if isinstance(constraint, PSO) and constraint.joint:  # Eq. 13.
        white, innovation = whiten_climatology(climatology, means, anomalies, fields.is_global)
        every = jnp.ones(len(innovation), bool)
        return dataclasses.replace(background, joint=Observed(white, innovation, every, every)), [*units]

    if not isinstance(constraint, PSO):  # Eqs. 20-24.
        shifts, moved = regress(climatology, means, anomalies, fields.is_global)
        if isinstance(constraint, AnyMethod):
            choose = functools.partial(jnp.where, constraint.regresses)
            shifts, moved = jax.tree.map(choose, (shifts, moved), (background.shifts[split:], anomalies))
        moved = background.anomalies[:split] + moved
        background = dataclasses.replace(background, shifts=zeros + shifts, anomalies=moved)
    if isinstance(constraint, RTC):
        return background, [*units]

    # Eq. 13, where each pseudo-observation acts on its own parameter alone. Its solver squares every field.
    units = [*map(unit_of, background.anomalies[:split]), *map(power_of_two, stds)]
    shifts, anomalies = (jax.tree.map(jnp.divide, part, units) for part in (background.shifts, background.anomalies))
    precisions = jax.tree.map(lambda std, unit: 1 / ((forecast.size - 1) * (std / unit) ** 2), stds, units[split:])
    innovations = jax.tree.map(lambda target, mean, unit: (target - mean) / unit, targets, means, units[split:])
    pseudo = (zeros + precisions, zeros + innovations)
    if isinstance(constraint, AnyMethod):
        pseudo = jax.tree.map(lambda x: jnp.where(constraint.observes, x, 0), pseudo)
    return dataclasses.replace(background, shifts=shifts, anomalies=anomalies, pseudo=pseudo), [*units]
