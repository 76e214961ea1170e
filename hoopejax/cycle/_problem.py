"""What a method is given in each cycle: the observations, and the model behind a few functions."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import copy_with, is_traced, name_leaves, to_floating
from .._errors import InputError
from .._xla import on_accelerator
from ..analysis._climatology import Climatology
from ..analysis._ensemble import Ensemble, wild_members
from ..analysis._method import Forecast
from ..analysis._result import Analysis
from ..geometry._grid import Grid
from ..models._clock import Clock, advance, is_random, move_parameters, mover_of
from ..models._function import ExternalModel
from ..models._model import Model, grid_of, has_type, innermost, steps_in
from ..models._run import cast_fields, check_run, promote_integers
from ..observations._observations import Observations
from ._bounds import AnyClimatology, Outcome, analyse_within_bounds, in_free_values
from ._drifting import check_record, climatology_at


class Problem(eqx.Module):
    """One cycle's task, as a `Method` sees it: to go from the last analysis to the next row of observations.

    Attributes:
        model: The model. Its forcing, noise and bounds act in `forecast`.
        observations: This cycle's row.
        cycle: The number of cycles before this one.
        rows_left: How many of this row and the `lookahead` after it the run has.
        wants_spread: Whether the run saves or scores the spread. If not, a method may skip costly work for it.
        may_pad: Whether `Method.prepare` may return rows that are padded with missing values.
    """

    model: Model
    observations: Observations
    cycle: Int[ArrayLike, ""]
    _clock: Clock
    """The clock at the start of the run."""
    _key: PRNGKeyArray | None
    _steps: int = eqx.field(static=True, default=1)
    _upcoming: Observations | None = None
    rows_left: Int[ArrayLike, ""] | int = 1
    _earlier: Ensemble | None = None
    _damping: Array | None = None
    wants_spread: bool = eqx.field(static=True, default=True)
    may_pad: bool = eqx.field(static=True, default=False)
    _looks_for_wild_members: bool = eqx.field(static=True, default=False)
    """Whether a member that has blown up, but is still finite, ends the run. A sweep has no time to look for one."""

    @property
    def grid(self) -> Grid | None:
        """The model's grid, if it has one."""
        return grid_of(self.model)

    @property
    def interval(self) -> float:
        """The model time between two rows."""
        return self._steps * self.model.step_size

    @property
    def key(self) -> PRNGKeyArray | None:
        """A random key that is new in each cycle, if the run was given one."""
        return None if self._key is None else jax.random.fold_in(self._key, self.cycle)

    @property
    def parameters_move(self) -> bool:
        """Whether the model is `Drifting`, so that a forecast has other parameters than the members it starts from."""
        return mover_of(self.model) is not None

    def forecast(self, ensemble: Ensemble, *, noise: bool = True) -> Forecast:
        """Run members of any number over this cycle's interval. With `noise=False` the model draws none."""
        clock = self._clock if noise else self._clock._replace(keys=None)
        if noise and is_random(self.model):
            if self._key is None:
                raise InputError("The model has noise, which draws random numbers. Pass a key.")
            if clock.keys is None or len(clock.keys) != ensemble.size:
                clock = clock.with_keys(self.model, self._key, ensemble.size, "assimilate")
        if self.parameters_move:
            now = clock.later(self.model, self.cycle, self._steps)
            during, after = self._compiled(move_parameters)(self.model, ensemble.parameters, now, self._steps)
            states, fields, predicted = self._run_model(Ensemble(ensemble.state, during), clock)
            fields = Ensemble(fields.state, after)
        else:
            states, fields, predicted = self._run_model(ensemble, clock)
        found = Forecast(Ensemble(states, fields.parameters), fields, predicted, self._earlier)
        return _replace_failed(self, found) if self._may_fail else found

    def fields(self, ensemble: Ensemble) -> Ensemble:
        """The members as an analysis sees them: the arrays that are observed and updated, and the parameters."""
        return fields_of(self.model, ensemble)

    def field_shapes(self, ensemble: Ensemble) -> Ensemble:
        """The shapes and types of `fields`. Nothing is computed."""
        return field_shapes(self.model, ensemble)

    def add(self, ensemble: Ensemble, increments: Ensemble) -> Ensemble:
        """The members after increments to their `fields`. With None for the parameters, those stay as they are."""
        parameters = ensemble.parameters
        if increments.parameters is not None:
            parameters = jax.tree.map(jnp.add, parameters, increments.parameters)
        return Ensemble(self._map_members(self.model.add_increments, ensemble.state, increments.state), parameters)

    def rows(self, ahead: Int[ArrayLike, "*rows"]) -> Observations:
        """The rows so many cycles after this one. Before it and beyond `rows_left`, every value is missing."""
        ahead, rows = jnp.asarray(ahead), self._upcoming
        if rows is None:  # The method has no lookahead, so every row is like this one.
            rows = copy_with(self.observations, values=self.observations.values[None])
        rows = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, rows)
        rows = rows[jnp.clip(ahead, 0, self.rows_left - 1)]
        exists = (ahead >= 0) & (ahead < self.rows_left)
        return copy_with(rows, values=jnp.where(exists[..., None], rows.values, jnp.nan))

    def later(self, cycles: Int[ArrayLike, ""]) -> Self:
        """The problem so many cycles later, or earlier, for its `forecast` and its `observations`."""
        cycle = self.cycle + jnp.minimum(cycles, self.rows_left - 1)  # The forcing may end with the last row.
        return copy_with(self, observations=self.rows(cycles), cycle=cycle)

    def in_free_values(self, climatology: AnyClimatology) -> AnyClimatology:
        """A climatology of the values that the ensemble holds, which differ where a transform bounds them.

        One that varies in time is only checked to cover the rows. `at_present` converts it.
        """
        if self.observations is not None and not is_traced(self.cycle):
            first = self._clock._replace(step=self._clock.step + int(np.asarray(self.cycle)) * self._steps)
            check_record(self.model, climatology, first, self._steps * math.prod(self.observations.values.shape[:-1]))
        return in_free_values(self.model, climatology)

    def at_present(self, tree: PyTree) -> PyTree:
        """A climatology, or anything that holds some, with those that vary as they are at the time of this row."""

        def is_varying(node: PyTree) -> bool:
            return isinstance(node, Climatology) and node.varies

        def pick(node: PyTree) -> PyTree:
            if not is_varying(node):
                return node
            return climatology_at(self.model, node, self._clock.later(self.model, self.cycle + 1, self._steps))

        return jax.tree.map(pick, tree, is_leaf=is_varying)

    def within_bounds(self, update: Callable[..., Outcome], forecast: Forecast) -> Outcome:
        """A filter's update of a forecast, made on the free values of a bounded state, and kept within its bounds."""
        return self._compiled(_analyse)(self, update, forecast._replace(ensemble=None))

    @property
    def _may_fail(self) -> bool:
        """Whether the run continues without the members that fail. Finding those takes a pass over all members."""
        return isinstance(innermost(self.model), ExternalModel)

    # A run on the host overrides `fields` and those that follow.

    def _run_model(self, ensemble: Ensemble, clock: Clock) -> tuple[PyTree, Ensemble, Array]:
        now = clock.later(self.model, self.cycle, self._steps)
        return forecast_cycle(self.model, ensemble, self.observations, now, self._steps)

    def _map_members(self, function: Callable[..., PyTree], *members: PyTree) -> PyTree:
        return jax.vmap(function)(*members)

    def _with_floats(self, ensemble: Ensemble) -> Ensemble:
        states = promote_integers(self.model, ensemble.state, ensemble.parameters, self._clock)
        return Ensemble(states, ensemble.parameters)

    def _first_members(self, ensemble: Ensemble) -> Ensemble:
        return prepare_members(self.model, ensemble, self._clock)

    def _check_run(self, ensemble: Ensemble, cycles: int) -> None:
        steps = self._steps
        check_run(self.model, ensemble.state, ensemble.parameters, self._clock, cycles * steps, self.cycle, steps)

    def _compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function


def _analyse(problem: Problem, update: Callable[..., Outcome], forecast: Forecast) -> Outcome:
    update = problem.at_present(update)

    def analyse(fields: Ensemble, predicted: Array, earlier: Any) -> Outcome:
        return update(fields, problem.observations, problem.grid, problem.key, predicted, problem.cycle, earlier)

    analysis, earlier = analyse_within_bounds(problem.model, analyse, problem.observations, forecast, problem._damping)
    return _nan_if_spoilt(analysis, forecast.predicted) if problem._looks_for_wild_members else analysis, earlier


def _nan_if_spoilt(analysis: Analysis, predicted: Array) -> Analysis:
    """The analysis, with NaN for its members if a member that has blown up has cost it its digits."""
    if on_accelerator():  # A conditional would wait for the host.
        spoilt = analysis.ill_conditioned & wild_members(predicted).any()
    else:
        spoilt = jax.lax.cond(analysis.ill_conditioned, lambda: wild_members(predicted).any(), lambda: False)
    members = jax.tree.map(lambda x: jnp.where(spoilt, jnp.nan, x), (analysis.ensemble, analysis.increments))
    return copy_with(analysis, ensemble=members[0], increments=members[1])


def _failed_members(fields: Ensemble) -> Bool[Array, " members"]:
    """Those that are not finite or have blown up. None counts if fewer than two would be left: the run diverges."""
    leaves = [x.reshape(len(x), -1) for x in jax.tree.leaves(fields.state)]
    failed = jnp.stack([~jnp.isfinite(x).all(1) | wild_members(x) for x in leaves]).any(0)
    return failed & ((~failed).sum() >= 2)


def _replace_failed(problem: Problem, found: Forecast) -> Forecast:
    """The forecast with new members in place of those that failed. Each keeps its own random keys.

    A failed member goes to the mean of the healthy ones, and those spread out so that the whole ensemble has their
    covariance. The analysis then has the mean and the covariance that it would have with the healthy ones alone.
    """
    failed = _failed_members(found.fields)
    healthy, donor = (~failed).sum(), jnp.argmin(failed)
    sources = jnp.where(failed, donor, jnp.arange(len(failed)))

    def change(members: Array) -> Array:
        """How far each member moves from the healthy one that it starts as a copy of."""
        offsets = members[sources] - members[donor]
        mean = offsets.sum(0) / healthy.astype(members.dtype)
        widening = jnp.sqrt((len(failed) - 1) / (healthy - 1).astype(members.dtype)) - 1
        moves = jnp.where(failed.reshape(-1, *[1] * (members.ndim - 1)), mean, widening * (offsets - mean))
        return jnp.where(failed.any(), moves, 0)

    others = (found.fields.parameters, found.predicted, found.earlier)
    parameters, predicted, earlier = jax.tree.map(lambda x: x[sources] + change(x), others)
    copies = jax.tree.map(lambda x: x if has_type(x, jax.dtypes.prng_key) else x[sources], found.ensemble.state)
    ensemble = problem.add(Ensemble(copies, parameters), Ensemble(jax.tree.map(change, found.fields.state)))
    return Forecast(ensemble, problem.fields(ensemble), predicted, earlier, failed.sum(dtype=jnp.int32))


def check_rows(observations: Observations) -> int:
    """The number of rows. A run needs at least one."""
    if observations.values.ndim != 2 or len(observations) == 0:
        raise InputError(f"values must have shape (cycles, observations), not {observations.values.shape}.")
    return len(observations)


def steps_per_row(model: Model, observations: Observations) -> int:
    """The model's steps in the interval of some observations."""
    if observations.offset is not None and observations.interval is None:
        raise InputError("Observations with an offset need an interval.")
    return steps_in(model, observations.interval, "observations' interval")


def whole_parameters(model: Model, ensemble: Ensemble) -> PyTree:
    """Each member's parameters as the innermost model receives them."""
    return jax.vmap(model.whole_parameters)(ensemble.state, ensemble.parameters)


def fields_of(model: Model, ensemble: Ensemble) -> Ensemble:
    """The ensemble as the analysis sees it."""
    fields = jax.vmap(model.fields)(ensemble.state)
    for name, field in name_leaves(fields).items():
        if has_type(field, jnp.complexfloating) or has_type(field, jax.dtypes.prng_key):
            raise InputError(
                f"The filter analyses real numbers, but {name or 'the state'} holds {field.dtype}. Say what the real "
                "fields are, with View(model, fields=..., add_increments=...)."
            )
    return to_floating(Ensemble(fields, ensemble.parameters))


def field_shapes(model: Model, ensemble: Ensemble) -> Ensemble:
    """The shapes and types of `fields_of`. JAX traces it only once for each kind of arguments."""
    arrays, rest = eqx.partition((model, ensemble), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return _fields_of_parts.eval_shape(arrays, tuple(leaves), structure)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fields_of_parts(arrays: PyTree, leaves: tuple, structure: Any) -> Ensemble:
    return fields_of(*eqx.combine(arrays, structure.unflatten(leaves)))


def prepare_members(model: Model, ensemble: Ensemble, clock: Clock | None = None) -> Ensemble:
    """The ensemble in the types in which a run carries it."""
    parameters = to_floating(ensemble.parameters)
    states = promote_integers(model, ensemble.state, parameters, clock or Clock.start(model, 0.0))
    states = cast_fields(model, states, parameters)
    return Ensemble(states, fields_of(model, Ensemble(states, parameters)).parameters)


def predict(row: Observations, fields: PyTree, grid: Grid | None) -> Float[Array, "members observations"]:
    """What each member's fields give for a row of observations."""
    return jax.vmap(lambda member: row.predict(member, grid))(fields)


def share_of_step(row: Observations, model: Model, steps: int, index: Array | int, predicted: Array) -> Array:
    """What the states after `index` of a cycle's steps add to the forecast of observations with an offset."""
    assert row.offset is not None
    position = jnp.clip(steps + jnp.nan_to_num(row.offset) / model.step_size, 0, steps)
    return jnp.maximum(0, 1 - jnp.abs(position - index)).astype(predicted.dtype) * predicted


def forecast_cycle(
    model: Model, ensemble: Ensemble, observations: Observations, time: ScalarLike | Clock, steps: int
) -> tuple[PyTree, Ensemble, Float[Array, "members observations"]]:
    """The states after `steps` steps, their fields, and each member's prediction of one row of observations.

    An observation with an offset is predicted at its own time, linearly between the two steps around it.
    """

    def look(states: PyTree) -> tuple[Ensemble, Array]:
        fields = fields_of(model, Ensemble(states, ensemble.parameters))
        return fields, predict(observations, fields.state, grid_of(model))

    clock = Clock.start(model, time)
    if observations.offset is None:
        states = advance(model, ensemble.state, ensemble.parameters, clock, steps)
        return states, *look(states)

    def share(states: PyTree, index: Array | int) -> Array:
        return share_of_step(observations, model, steps, index, look(states)[1])

    def step(carry: tuple[PyTree, Array], index: Array) -> tuple[tuple[PyTree, Array], None]:
        states = advance(model, carry[0], ensemble.parameters, clock.later(model, index), 1)
        return (states, carry[1] + share(states, index + 1)), None

    (states, predicted), _ = jax.lax.scan(step, (ensemble.state, share(ensemble.state, 0)), jnp.arange(steps))
    return states, look(states)[0], predicted
