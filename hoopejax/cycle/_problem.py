"""What a method is given in each cycle: the observations, and the model behind a few functions."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from .._arrays import copy_with
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..analysis._method import Forecast
from ..geometry._grid import Grid
from ..models._clock import Clock, is_random
from ..models._model import Model, grid_of
from ..models._run import check_run, promote_integers
from ..observations._observations import Observations
from ._bounded_analysis import Outcome, analyse_within_bounds
from ._bounds import AnyClimatology, in_free_values
from ._failures import copy_members, failed_members, may_fail, nan_if_spoilt, replacement
from ._forecast import fields_of, forecast, prepare_members, shapes_of


class Problem(eqx.Module):
    """One cycle's task, as a `Method` sees it: to go from the last analysis to the next row of observations.

    Attributes:
        model: The model. Its forcing, noise and bounds act in `forecast`.
        observations: This cycle's row.
        cycle: The number of cycles before this one.
        rows_left: How many of this row and the `lookahead` after it the run has.
        may_pad: Whether `Method.prepare` may return rows that are padded with missing values.
    """

    model: Model
    observations: Observations
    cycle: Int[ArrayLike, ""]
    _clock: Clock
    """At the start of the run."""
    _key: PRNGKeyArray | None
    _steps: int = eqx.field(static=True, default=1)
    _upcoming: Observations | None = None
    rows_left: Int[ArrayLike, ""] | int = 1
    _earlier: Ensemble | None = None
    _damping: Array | None = None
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

    def forecast(self, ensemble: Ensemble, *, noise: bool = True) -> Forecast:
        """Run members of any number over this cycle's interval. With `noise=False` the model draws none."""
        clock = self._clock if noise else self._clock._replace(keys=None)
        if noise and is_random(self.model):
            if self._key is None:
                raise InputError("The model has noise, which draws random numbers. Pass a key.")
            if clock.keys is None or len(clock.keys) != ensemble.size:
                clock = clock.with_keys(self.model, self._key, ensemble.size, "assimilate")
        states, fields, predicted = self._run_model(ensemble, clock)
        found = Forecast(Ensemble(states, fields.parameters), fields, predicted, self._earlier)
        return self._replace_failed(found) if may_fail(self.model) else found

    def fields(self, ensemble: Ensemble) -> Ensemble:
        """The members as an analysis sees them: the arrays that are observed and updated, and the parameters."""
        return fields_of(self.model, ensemble)

    def field_shapes(self, ensemble: Ensemble) -> Ensemble:
        """The shapes and types of `fields`. Nothing is computed."""
        return shapes_of(fields_of, self.model, ensemble)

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
        """A climatology of the values that the ensemble holds, which differ where a transform bounds them."""
        return in_free_values(self.model, climatology)

    def within_bounds(self, update: Callable[..., Outcome], forecast: Forecast) -> Outcome:
        """A filter's update of a forecast, made on the free values of a bounded state, and kept within its bounds."""
        return self._compiled(_analyse)(self, update, forecast._replace(ensemble=None))

    # A run on the host overrides `fields` and those that follow.

    def _run_model(self, ensemble: Ensemble, clock: Clock) -> tuple[PyTree, Ensemble, Array]:
        now = clock.later(self.model, self.cycle, self._steps)
        return forecast(self.model, ensemble, self.observations, now, self._steps)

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

    def _replace_failed(self, found: Forecast) -> Forecast:
        """The forecast with new members in place of those that failed."""
        failed = failed_members(found.fields)
        sources, change = replacement(failed)
        others = (found.fields.parameters, found.predicted, found.earlier)
        parameters, predicted, earlier = jax.tree.map(lambda x: x[sources] + change(x), others)
        copies = Ensemble(copy_members(found.ensemble.state, sources), parameters)
        ensemble = self.add(copies, Ensemble(jax.tree.map(change, found.fields.state)))
        return Forecast(ensemble, self.fields(ensemble), predicted, earlier, failed.sum(dtype=jnp.int32))


def _analyse(problem: Problem, update: Callable[..., Outcome], forecast: Forecast) -> Outcome:
    def analyse(fields: Ensemble, predicted: Array, earlier: Any) -> Outcome:
        return update(fields, problem.observations, problem.grid, problem.key, predicted, problem.cycle, earlier)

    analysis, earlier = analyse_within_bounds(problem.model, analyse, problem.observations, forecast, problem._damping)
    return nan_if_spoilt(analysis, forecast.predicted) if problem._looks_for_wild_members else analysis, earlier
