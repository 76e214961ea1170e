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
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._arrays import centre, copy_with, power_of_two, unit_of
from ..geometry._grid import Grid
from ..observations._observations import Observations
from ._background import Background, Evidence
from ._climatology import moments
from ._drift import Effect, expect_drift, with_whole_climatology
from ._ensemble import Ensemble
from ._globals import globals_to_follow
from ._group_analyses import Change, GroupAnalyses
from ._groups import Fields, arrange, widest_taper
from ._hoope import PSO, RTC, AnyMethod, regress, whiten_climatology
from ._inflation import (
    Adaptive,
    Factors,
    follows_drift,
    memory_of,
    per_field,
    starting_factors,
    with_factors,
)
from ._plan import at_places
from ._result import Analysis
from ._rotation import rotation_increments
from ._scheme import draw_noise
from ._screening import Observed, screen

if TYPE_CHECKING:
    from ._filter import Filter

Constraint = PSO | RTC | AnyMethod


class Earlier(NamedTuple):
    """A smoother's earlier analyses, as (members, lag, ...), and the factor on the increments of each."""

    fields: Ensemble
    damping: Float[Array, " lag"]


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
        inflation = with_factors(inflation, next_factors(fields, change))
    flags, applied = (change.ill_conditioned, exceeded), fields.unpack(change.applied_factors)
    prior = jax.tree.map(jnp.add, forecast.parameters, _of_parameters(fields, change.priors))
    effects = [{index: effect[part] for index, effect in change.effects.items()} for part in range(len(Effect._fields))]
    by_field = (applied, prior, Effect(*(_of_parameters(fields, part) for part in effects)))
    analysis = Analysis(fields.unpack(members), fields.unpack(increments), inflation, *report, *flags, *by_field)
    return analysis, None if earlier is None else fields.unpack(members[present:])


def next_factors(fields: Fields, change: Change) -> Ensemble:
    """The adaptive factors for the next analysis, with the memory of the parameters' rule if it has one."""
    factors = fields.unpack(change.next_factors)
    if not change.memory:
        return factors
    return Factors(factors.state, factors.parameters, _of_parameters(fields, change.memory))


def _of_parameters(fields: Fields, by_index: dict[int, Array]) -> PyTree:
    """The parameters' leaves, from an array for each of their fields."""
    unused: dict[int, Any] = {
        index: np.zeros(place.shape, bool) for index, place in enumerate(fields.places[: fields.state_count])
    }
    return fields.unpack(unused | by_index).parameters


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
    analyses = _prepare(filter, fields, forecast, evidence, past)
    whole = analyses.leave_alone(range(len(analyses.means)))
    leading = [index for index in analyses.drifts if not fields.places[index].local and fields.updates[index].every]
    # The global groups come first, since the local ones follow their parameters.
    for group in sorted(analyses.background.fields.groups(), key=lambda group: group.local):
        priors, learned = ([part[index] for index in leading] for part in (analyses.held.anomalies, whole.learned))
        leaders = globals_to_follow(priors, learned) if group.local else None
        run, skip = functools.partial(analyses.analyse, group, leaders), functools.partial(analyses.wait, group)
        part = run() if group.every == 1 else jax.lax.cond((cycle + 1) % group.every == 0, run, skip)
        # `|` merges the dictionaries, and takes the logical or of the flags.
        whole = Change(*(old | new for old, new in zip(whole, part, strict=True)))  # pyright: ignore
    return whole


def _prepare(
    filter: "Filter", fields: Fields, forecast: Ensemble, evidence: Evidence, past: list[Array]
) -> GroupAnalyses:
    """Inflate and constrain the forecast."""
    means, anomalies = (list(part) for part in zip(*map(centre, fields.pack(forecast)), strict=True))
    parameters = range(fields.state_count, len(means))
    constraint = filter.constraint if parameters else None
    targets, stds = ([], []) if constraint is None else _climate(constraint, fields, forecast)

    # Eqs. 29 and 30. The rule "drift" chooses the parameters' factors, and how much the climatology counts.
    given = fields.pack(starting_factors(filter.inflation, forecast))
    factors, shifts, memory, drifts = list(given), [jnp.zeros_like(mean) for mean in means], {}, {}
    if isinstance(filter.inflation, Adaptive) and follows_drift(filter.inflation, forecast):
        memory = dict(zip(parameters, fields.pack_parameters(memory_of(filter.inflation, forecast)), strict=True))
        for at, index in enumerate(parameters):
            climate = (targets[at], stds[at], _holds(constraint)) if stds else (shifts[index], shifts[index], False)
            own = (memory[index], means[index], anomalies[index], given[index], climate)
            drifts[index] = expect_drift(*own, alone=fields.is_alone(index))
            if stds and filter.inflation._climatology_learns:
                drifts[index] = with_whole_climatology(drifts[index], stds[at])
            factors[index], shifts[index] = drifts[index].factor, drifts[index].shift
        stds = [drift.std for drift in drifts.values()]
    inflated = [jnp.sqrt(factor) * x for factor, x in zip(factors, anomalies, strict=True)]
    background = held = Background(fields, factors, inflated, shifts)

    # The climatological term of Eq. 12.
    units: list[ArrayLike] = [1] * len(means)
    if constraint is not None:
        background, held, units = _constrain(constraint, background, means, targets, stds)
    if past:
        earlier_means, earlier = (list(part) for part in zip(*map(centre, past), strict=True))
        earlier_units = [1 if background.pseudo is None else unit_of(x) for x in earlier]
        background = background.with_earlier([x / unit for x, unit in zip(earlier, earlier_units, strict=True)])
        means, anomalies, units = means + earlier_means, anomalies + earlier, units + earlier_units
        given = given + background.factors[len(given) :]
    shares = [] if filter.relaxation is None else fields.pack(per_field(filter.relaxation, forecast))
    return GroupAnalyses(filter, evidence, means, anomalies, given, shares, background, units, held, memory, drifts)


def _climate(constraint: Constraint, fields: Fields, forecast: Ensemble) -> tuple[list[Array], list[Array]]:
    """The climatology's mean and standard deviation for each field of the parameters."""
    targets, stds = moments(constraint.climatology, forecast.parameters)
    return fields.pack_parameters(targets), fields.pack_parameters(stds)


def _holds(constraint: Constraint | None) -> ArrayLike:
    """Whether the parameters are held to a climatology."""
    return constraint.observes | constraint.regresses if isinstance(constraint, AnyMethod) else constraint is not None


def _constrain(
    constraint: Constraint, background: Background, means: list[Array], targets: list[Array], stds: list[Array]
) -> tuple[Background, Background, list[ArrayLike]]:
    """HOOPE: RTC moves the inflated parameters, and PSO observes them.

    Returns:
        The background, the same as the climatology alone would leave it, and the unit of each field in the first.
    """
    fields, split, units = background.fields, background.fields.state_count, [1] * len(means)
    climatology = copy_with(constraint.climatology, mean=targets, std=stds)
    means, anomalies, zeros = means[split:], background.anomalies[split:], background.shifts[:split]
    regressed = regress(climatology, means, anomalies, fields.is_global)  # Eqs. 20-24.

    def regressed_if(chosen: ArrayLike) -> Background:
        shifts, moved = regressed
        if isinstance(constraint, AnyMethod):
            choose = functools.partial(jnp.where, chosen)
            shifts, moved = jax.tree.map(choose, regressed, (background.shifts[split:], anomalies))
        return dataclasses.replace(background, shifts=zeros + shifts, anomalies=background.anomalies[:split] + moved)

    held = regressed_if(_holds(constraint))
    if isinstance(constraint, RTC):
        return held, held, [*units]
    if isinstance(constraint, AnyMethod):
        background = regressed_if(constraint.regresses)
    elif constraint.joint:  # Eq. 13.
        white, innovation = whiten_climatology(climatology, means, anomalies, fields.is_global)
        every = jnp.ones(len(innovation), bool)
        return dataclasses.replace(background, joint=Observed(white, innovation, every, every)), held, [*units]

    # Eq. 13, where each pseudo-observation acts on its own parameter alone. Its solver squares every field.
    units = [*map(unit_of, background.anomalies[:split]), *map(power_of_two, stds)]
    shifts, anomalies = (jax.tree.map(jnp.divide, part, units) for part in (background.shifts, background.anomalies))
    precisions = jax.tree.map(lambda std, unit: 1 / ((len(anomalies[0]) - 1) * (std / unit) ** 2), stds, units[split:])
    innovations = jax.tree.map(lambda target, mean, unit: (target - mean) / unit, targets, means, units[split:])
    pseudo = (zeros + precisions, zeros + innovations)
    if isinstance(constraint, AnyMethod):
        pseudo = jax.tree.map(lambda x: jnp.where(constraint.observes, x, 0), pseudo)
    return dataclasses.replace(background, shifts=shifts, anomalies=anomalies, pseudo=pseudo), held, [*units]
