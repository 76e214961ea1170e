"""One analysis, in order: screen the observations, inflate and constrain, transform, relax and rotate."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays import centre, einsum, field_names, matmul, normal, safe_sqrt, variance
from .._errors import InputError
from .._xla import computed_once
from ..geometry._grid import Grid, distance
from ..observations._network import AnyNetwork, Network, levels_on
from ..observations._observations import Observations
from ._climatology import moments
from ._ensemble import Ensemble
from ._groups import Group, Place, Update, group_fields, locate
from ._hoope import PSO, RTC, regress, whiten_climatology
from ._inflation import Adaptive, LocalStatistics, next_factor, per_field, with_factors
from ._local import Observed, Posterior, Prior, analyse_points
from ._localization import Taper
from ._plan import global_plan, local_plan, moving_plan, reach
from ._result import Analysis, Counts
from ._transform import Pseudo, largest_condition

if TYPE_CHECKING:
    from ._letkf import LETKF


class Earlier(NamedTuple):
    """A smoother's earlier analyses, as (members, lag, ...), and the factor on the increments of each."""

    fields: Ensemble
    damping: Float[Array, " lag"]


class _Fields(NamedTuple):
    """The forecast, field by field: first the state's, then the parameters', then those of `Earlier`."""

    factors: list[Array]
    anomalies: list[Array]
    """After inflation and RTC."""
    shifts: list[Array]
    """RTC's move of the mean."""
    pseudo: tuple[list[Array], list[Array]] | None
    """The two parts of `Pseudo`, with zeros for the state."""
    places: list[Place]
    state_count: int


def update(
    letkf: "LETKF",
    forecast: Ensemble,
    observations: Observations,
    grid: Grid | None,
    key: PRNGKeyArray | None,
    predicted: Float[Array, "members observations"] | None,
    cycle: Int[Array, ""],
    earlier: Earlier | None = None,
) -> tuple[Analysis, Ensemble | None]:
    """The analysis by a filter that `prepared` has passed, and the earlier analyses revised."""
    members, structure = jax.tree.flatten(forecast)
    dtype = members[0].dtype
    if predicted is None:
        predicted = jax.vmap(lambda fields: observations.predict(fields, grid))(forecast.state)
    elif predicted.shape != (wanted := (forecast.size, *observations.values.shape)):
        raise InputError(f"predicted has shape {predicted.shape}, but (members, observations) is {wanted}.")
    observed, used, report = _screen(letkf, observations, predicted.astype(dtype))

    names = field_names(forecast.state, "state") + field_names(forecast.parameters, "parameters")
    rules = [letkf.updates.get(name, Update()) for name in names]
    taper, network = letkf.localization, observations.network
    vertical = taper is not None and taper.vertical_radius is not None
    places = [
        locate(name, field.shape[1:], rule, None if taper is None else grid, vertical=vertical)
        for name, field, rule in zip(names, members, rules, strict=True)
    ]
    means, anomalies = (list(part) for part in zip(*map(centre, members), strict=True))
    fields, extra = _prior(letkf, forecast, means, anomalies, places)
    present = len(members)
    if earlier is not None:
        fields = _with_earlier(fields, jax.tree.leaves(earlier.fields))
        members, rules = members + jax.tree.leaves(earlier.fields), rules * 2
        anomalies = anomalies + fields.anomalies[present:]
    shares = letkf.relaxation and jax.tree.leaves(per_field(letkf.relaxation, forecast))

    def analyse(group: Group) -> tuple[dict[int, Array], dict[int, Array], Array]:
        posterior, ill_conditioned = _transform(letkf, group, fields, observed, used, extra, grid, network)
        changes, moves = group.unstack(posterior.anomaly_increment), group.unstack(posterior.mean_increment)
        increments = {}
        for index in group.places:
            prior, change = fields.anomalies[index], changes[index]
            if letkf.relaxation is not None and shares and index < present:
                change = letkf.relaxation.relax(prior, prior + change, shares[index]) - prior
            increments[index] = (prior - anomalies[index]) + change + (fields.shifts[index] + moves[index])
        return increments, _next_factors(letkf, group, fields, posterior.statistics), ill_conditioned

    def skip(group: Group) -> tuple[dict[int, Array], dict[int, Array], Array]:
        zeros = {index: jnp.zeros_like(members[index]) for index in group.places}
        if not isinstance(letkf.inflation, Adaptive):
            return zeros, {index: fields.factors[index] for index in group.places}, jnp.asarray(False)
        unconstrained = fields._replace(pseudo=None)
        idle = _transform(letkf, group, *_as_a_pair(unconstrained, observed), used, None, grid, network)[0]
        return zeros, _next_factors(letkf, group, unconstrained, idle.statistics), jnp.asarray(False)

    increments, factors = dict(enumerate(map(jnp.zeros_like, members))), dict(enumerate(fields.factors))
    ill_conditioned = jnp.asarray(False)
    for group in group_fields(fields.places, rules):
        run, wait = functools.partial(analyse, group), functools.partial(skip, group)
        results = run() if group.every == 1 else jax.lax.cond((cycle + 1) % group.every == 0, run, wait)
        increments |= results[0]
        factors |= results[1]
        ill_conditioned |= results[2]
    steps = list(increments.values())
    if earlier is not None:
        steps[present:] = [x * earlier.damping.astype(dtype).reshape(-1, *[1] * (x.ndim - 2)) for x in steps[present:]]

    if letkf.rotate and key is not None:
        turn = _rotation(key, forecast.size, dtype) - jnp.eye(forecast.size, dtype=dtype)
        steps = [s + einsum("ij,j...->i...", turn, x + s) for x, s in zip(anomalies, steps, strict=True)]
    exceeded = _capacity_exceeded(taper, grid, network)
    if exceeded is not None:
        steps = [jnp.where(exceeded, jnp.nan, step) for step in steps]
    inflation = letkf.inflation
    if isinstance(inflation, Adaptive):
        inflation = with_factors(inflation, structure.unflatten(list(factors.values())[:present]))
    members = [field + step for field, step in zip(members, steps, strict=True)]
    ensembles = structure.unflatten(members[:present]), structure.unflatten(steps[:present])
    analysis = Analysis(
        *ensembles, inflation, *report, ill_conditioned, jnp.asarray(False if exceeded is None else exceeded)
    )
    return analysis, None if earlier is None else structure.unflatten(members[present:])


def _capacity_exceeded(taper: Taper | None, grid: Grid | None, network: AnyNetwork | None) -> Array | None:
    """Whether the radius reaches past the neighbour lists. None if they hold every site."""
    if not (taper and taper.capacity and grid and network and isinstance(network, Network)):
        return None
    limit = reach(grid, network, taper.capacity)
    return taper.support * jnp.asarray(taper.radius) > limit if math.isfinite(limit) else None


def _with_earlier(fields: _Fields, earlier: list[Array]) -> _Fields:
    """With a smoother's fields, which lie where the present ones do, but are neither inflated nor constrained."""
    zeros = [jnp.zeros_like(x[0]) for x in earlier]
    places = [dataclasses.replace(place, shape=x.shape) for place, x in zip(fields.places, zeros, strict=True)]
    return fields._replace(
        factors=fields.factors + [zero + 1 for zero in zeros],
        anomalies=fields.anomalies + [centre(x)[1] for x in earlier],
        shifts=fields.shifts + zeros,
        pseudo=fields.pseudo and (fields.pseudo[0] + zeros, fields.pseudo[1] + zeros),
        places=fields.places + places,
    )


def _screen(
    letkf: "LETKF", observations: Observations, predicted: Array
) -> tuple[Observed, Bool[Array, " observations"], tuple[Counts, Array, Array]]:
    """The forecast in observation space, which observations are used, and the report on them."""
    values = jnp.asarray(observations.values, predicted.dtype)
    present = ~jnp.isnan(values)
    mean, anomalies = centre(predicted)
    error_std = observations.total_error_std(mean, variance(anomalies))
    innovation = jnp.where(present, values, mean) - mean
    used = present
    if letkf.gross_error is not None:
        used &= ~(jnp.abs(innovation) > jnp.asarray(letkf.gross_error, predicted.dtype) * error_std)
    observed = Observed(jnp.where(used, anomalies, 0) / error_std, jnp.where(used, innovation, 0) / error_std)
    counts = Counts(*(flags.sum(dtype=jnp.int32) for flags in (used, ~present, present & ~used)))
    report = (counts, jnp.where(used, innovation, jnp.nan), variance(anomalies))
    return jax.tree.map(computed_once, observed), used, report


def _prior(
    letkf: "LETKF", forecast: Ensemble, means: list[Array], anomalies: list[Array], places: list[Place]
) -> tuple[_Fields, Observed | None]:
    """The inflated and constrained fields, and joint PSO's pseudo-observations."""
    split = len(jax.tree.leaves(forecast.state))
    factors = jax.tree.leaves(per_field(letkf.inflation, forecast))
    anomalies = [x * jnp.sqrt(factor) for x, factor in zip(anomalies, factors, strict=True)]
    shifts, pseudo, extra = [jnp.zeros_like(mean) for mean in means], None, None

    def parameters(leaves: list[Array]) -> PyTree[Array]:
        return jax.tree.unflatten(jax.tree.structure(forecast.parameters), leaves[split:])

    match letkf.constraint:
        case RTC(climatology):
            moved = regress(climatology, parameters(means), parameters(anomalies))
            shifts[split:], anomalies[split:] = map(jax.tree.leaves, moved)
        case PSO(climatology, joint=True):
            extra = Observed(*whiten_climatology(climatology, parameters(means), parameters(anomalies)))
        case PSO(climatology):
            targets, stds = map(jax.tree.leaves, moments(climatology, forecast.parameters))
            precisions = [1 / ((forecast.size - 1) * std**2) for std in stds]
            innovations = [target - mean for target, mean in zip(targets, means[split:], strict=True)]
            pseudo = (shifts[:split] + precisions, shifts[:split] + innovations)
    return _Fields(factors, anomalies, shifts, pseudo, places, split), extra


def _observed_inflation(group: Group, fields: _Fields) -> Float[Array, "levels points"]:
    """Forecasts of the observations are inflated as the state is at the point that is analysed."""
    state = range(fields.state_count)
    sources = [i for i in state if i in group.places] or [i for i in state if group.local and fields.places[i].local]
    shape = (len(group.levels), next(iter(group.places.values())).points)
    overall = sum(fields.factors[i].mean() for i in state) / len(state)
    if not sources:
        return jnp.broadcast_to(overall, shape)
    factors = jnp.concatenate([group.expand(fields.factors[i], fields.places[i]) for i in sources])
    largest = factors.max(0) if group.local else factors.mean(0)
    covered = np.array([any(level in fields.places[i].levels for i in sources) for level in group.levels])
    return largest if covered.all() else jnp.where(covered[:, None], largest, overall)


def _transform(
    letkf: "LETKF",
    group: Group,
    fields: _Fields,
    observed: Observed,
    used: Array,
    extra: Observed | None,
    grid: Grid | None,
    network: AnyNetwork | None,
) -> tuple[Posterior, Bool[Array, ""]]:
    """A group's local analyses, and whether any was ill-conditioned."""
    members, dtype = len(observed.anomalies), observed.anomalies.dtype
    factor = _observed_inflation(group, fields)
    pseudo = fields.pseudo and Pseudo(*map(group.stack, fields.pseudo))
    prior = Prior(group.stack(fields.anomalies), factor, pseudo)
    if group.kinds is not None and network is not None and network.variable is not None:
        used &= np.isin(network.variable, list(group.kinds))
    weights = jnp.broadcast_to(used.astype(dtype), (len(group.levels), len(used)))
    taper = letkf.localization
    if group.local and taper and grid and network:
        if taper.vertical_radius is not None and grid.levels is not None:
            apart = abs(grid.levels[group.levels, None] - levels_on(grid, network))
            weights *= taper.weight(jnp.asarray(apart, dtype), taper.vertical_radius)
        if isinstance(network, Network):
            plan = local_plan(grid, network, taper.capacity or len(network), members)
        else:
            plan = moving_plan(grid, network, members)

        def horizontal(there: Array, here: Array) -> Array:
            return taper.weight(distance(grid, there, here), taper.radius)
    else:
        if extra is not None:  # Already inflated, so the kernel's inflation is taken out.
            extra = extra._replace(anomalies=extra.anomalies / jnp.sqrt(factor[0, 0]))
            observed = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), observed, extra)
            weights = jnp.concatenate([weights, jnp.ones_like(extra.innovation)[None]], -1)
        if weights.size == 0:  # The kernel needs an observation, so it gets one of no weight.
            observed, weights = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], 1), dtype), (observed, weights))
        plan = global_plan(weights.shape[-1], members, factor.shape[-1])

        def horizontal(there: Array, here: Array) -> Array:
            return jnp.ones_like(there - here)[0]

    posterior = analyse_points(plan, horizontal, observed, weights, prior)
    trace = posterior.statistics.forecast_variance * factor
    if pseudo is not None:
        trace += pseudo.precision * variance(prior.anomalies) * (members - 1)
    return posterior, jnp.any(trace > largest_condition(dtype))


def _as_a_pair(fields: _Fields, observed: Observed) -> tuple[_Fields, Observed]:
    """Two members whose `LocalStatistics` are the ensemble's, at a small part of the cost."""
    half = safe_sqrt(variance(observed.anomalies) / 2)
    pair = observed._replace(anomalies=jnp.stack([half, -half]))
    return fields._replace(anomalies=[x[:2] for x in fields.anomalies]), pair


def _next_factors(letkf: "LETKF", group: Group, fields: _Fields, local: LocalStatistics) -> dict[int, Array]:
    """The group's inflation factors for the next analysis."""
    if not isinstance(letkf.inflation, Adaptive):
        return {index: fields.factors[index] for index in group.places}
    factors = group.stack(fields.factors)
    factors = jnp.where(factors == 0, 1, factors)  # At levels where a field does not lie.
    if fields.pseudo is not None:
        precision, innovation = map(group.stack, fields.pseudo)
        inverse_variance = precision * (len(fields.anomalies[0]) - 1)
        forecast = variance(group.stack(fields.anomalies)) / factors
        own = LocalStatistics(inverse_variance * innovation**2, inverse_variance * forecast, precision > 0)
        local = jax.tree.map(jnp.add, local, own)
    return group.unstack(next_factor(letkf.inflation, factors, local))


def _rotation(key: PRNGKeyArray, members: int, dtype: np.dtype) -> Float[Array, "members members"]:
    """A uniformly random orthogonal matrix that leaves the mean over members as it is."""
    basis = jnp.asarray(scipy.linalg.helmert(members), dtype)
    turn, upper = jnp.linalg.qr(normal(key, (members - 1, members - 1), dtype))
    return matmul(basis.T, matmul(turn * jnp.sign(upper.diagonal()), basis)) + 1 / members
