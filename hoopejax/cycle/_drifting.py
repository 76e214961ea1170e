"""Parameters that move by a law of their own, and the climatology that holds at each time of a run."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import (
    Leaf,
    as_leaves,
    check_range,
    divide,
    fit_setting,
    is_traced,
    match_setting,
    name_leaves,
    safe_sqrt,
)
from .._errors import InputError
from ..analysis._climatology import Climatology, moments, standard_draws, with_rows
from ..geometry._time_series import Forcing, is_forcing
from ..models._clock import Clock, Moving, mover_of
from ..models._forcing import Forced
from ..models._model import Model, check_model, grid_of, replace_leaves
from ._bounds import in_free_values


class Drifting(Moving):
    """A model whose parameters move. At the start of each interval Δ between two rows or outputs,

        θ ← θ_c + a (θ - θ_c) + √((1 - a²) σ² + q² Δ) ε,    a = exp(-Δ / τ),

    and the model holds them during it. θ_c and σ are the climatology's, and ε is standard normal with the
    climatology's correlations and correlation lengths. If the climatology varies, then (θ - θ_c) / σ follows that law.
    The noise comes from the run's key: `assimilate` needs one, and `simulate` and `forecast` add none without it.

    The law is that of the values which the ensemble holds: the free values of `Bounded`, or the remainder of
    `StateDependent`. A `physical` climatology is converted.

    Args:
        model: The model to wrap.
        climatology: N(θ_c, C). It covers all parameters, also those that do not move.
        time_scale: τ in model time, for an AR(1) law: one number, an array of a field's shape, or a dict with one of
            those for some of the parameters.
        noise: q, for a random walk, in the parameter's units per root of model time. It has the same forms.
    """

    climatology: Climatology | None
    time_scale: PyTree[Leaf] | None
    noise: PyTree[Leaf] | None

    def __init__(
        self,
        model: Model,
        climatology: Climatology | None = None,
        time_scale: PyTree[ArrayLike] = None,
        *,
        noise: PyTree[ArrayLike] = None,
    ) -> None:
        self.model = check_model(model)
        if mover_of(model) is not None:
            raise InputError("The model is Drifting already. Name all moving parameters in one time_scale and noise.")
        self.time_scale, self.noise = as_leaves(time_scale, "time_scale"), check_range(noise, "noise", least=0)
        if not jax.tree.leaves((self.time_scale, self.noise)):
            raise InputError("Drifting needs a climatology and a time_scale, or noise for a random walk.")
        check_time_scale(climatology, self.time_scale)
        # Converted here if it can be, and not in every cycle.
        self.climatology = in_free_values(model, climatology)

    @property
    def is_random(self) -> bool:
        return True

    def check_period(self, clock: Clock, steps: int) -> None:
        check_record(self, self.climatology, clock, steps)

    def move(self, model: Model, parameters: PyTree, clock: Clock, steps: int) -> tuple[PyTree, PyTree]:
        if not jax.tree.leaves(parameters):
            raise InputError("Drifting moves the parameters, but the run has none. Give their first values.")
        key = None
        if clock.keys is not None:  # Two labels, so that it is none of the keys that act in the steps.
            key = jax.random.fold_in(jax.random.fold_in(clock.keys[0], 2**32 - 1), jnp.asarray(clock.step, jnp.uint32))
        climatology = self.climatology or Climatology(0.0, 1.0)
        return drift(model, climatology, self.time_scale, self.noise, parameters, clock, steps, key)


def check_time_scale(climatology: Climatology | None, time_scale: PyTree[Leaf]) -> None:
    """Refuse time scales that are negative, or that have nothing to relax toward."""
    if not isinstance(climatology, Climatology | None):
        raise InputError(f"climatology must be a Climatology(mean, std), not {type(climatology).__name__}.")
    for scale in jax.tree.leaves(time_scale):
        if not is_traced(scale) and not np.all(np.asarray(scale) >= 0):
            raise InputError(f"A time scale must be at least 0, not {scale}.")
        if climatology is None and may_be_finite(scale):
            raise InputError("A finite time scale needs a climatology to relax toward.")


def may_be_finite(time_scale: Leaf) -> bool:
    """Whether any of these time scales is finite, or traced."""
    return is_traced(time_scale) or bool(np.isfinite(np.asarray(time_scale)).any())


def drift(
    model: Model,
    climatology: Climatology,
    time_scale: PyTree[Leaf],
    noise: PyTree[Leaf],
    parameters: PyTree[Array],
    clock: Clock,
    steps: int,
    key: PRNGKeyArray | None,
) -> tuple[PyTree, PyTree]:
    """The law of `Drifting`: the members' parameters during `steps` steps from `clock`, and after them."""
    interval, values = steps * model.step_size, name_leaves(parameters)
    scales, walks = match_setting(time_scale, parameters, "time_scale"), match_setting(noise, parameters, "noise")
    means, stds = map(name_leaves, moments(climatology_at(model, climatology, clock), parameters))
    draws = None
    if key is not None:
        members, one = len(jax.tree.leaves(parameters)[0]), jax.tree.map(lambda x: x[0], parameters)
        draws = name_leaves(standard_draws(climatology, key, members, one, grid_of(model)))

    for name in scales | walks:
        mean, std = means[name], stds[name]
        scale = fit_setting(scales.get(name, math.inf), mean.shape, mean.dtype, "time_scale")
        decay = -interval / jnp.maximum(scale, interval / 100)  # A scale of 0 would have no derivative.
        values[name] = values[name] + jnp.expm1(decay) * (values[name] - mean)
        if draws is not None:
            size = std * safe_sqrt(-jnp.expm1(2 * decay))
            if name in walks:
                walk = math.sqrt(interval) * fit_setting(walks[name], mean.shape, mean.dtype, "noise")
                size = jnp.hypot(size, walk)
            values[name] = values[name] + size * draws[name]
    during = replace_leaves(parameters, values)
    if not climatology.varies:
        return during, during

    later = climatology_at(model, climatology, clock.later(model, 1, steps))
    later_means, later_stds = map(name_leaves, moments(later, parameters))
    carried = {x: later_means[x] + divide(later_stds[x], stds[x]) * (values[x] - means[x]) for x in scales}
    return during, replace_leaves(during, carried)


def climatology_at(model: Model, climatology: Climatology, clock: Clock) -> Climatology:
    """`Climatology.at` the time that a run has reached, in free values. Outside its record it is NaN."""

    def pick(forcing: Forcing) -> PyTree:
        record = Forced(model, forcing, repeat=climatology.repeat)
        row, _, inside = record.locate(clock)
        inside |= record.locate(clock.later(model, -1))[2]  # The last analysis may be at the record's very end.
        return jax.tree.map(lambda series: jnp.where(inside, jnp.asarray(series, float)[row], jnp.nan), forcing.values)

    return in_free_values(model, with_rows(climatology, pick))


def check_record(model: Model, climatology: Climatology | None, clock: Clock, steps: int) -> None:
    """Refuse `steps` steps that leave the record of a climatology. Traced times pass."""
    for forcing in filter(is_forcing, jax.tree.leaves(climatology, is_forcing)):
        if climatology is not None and not is_traced(clock.step, clock.phase):
            record = Forced(model, forcing, repeat=climatology.repeat)
            record.check_period(clock._replace(step=int(clock.step)), steps, "climatology")
