"""The cost of one window, and its minimum."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Leaf, divide
from ..analysis._climatology import Climatology
from ..analysis._ensemble import Ensemble
from ..analysis._hoope import whiten_climatology
from ..cycle._forecast import fields_of, forecast
from ..models._clock import Clock
from ..models._leaves import has_type
from ..models._model import Model, grid_of
from ..observations._observations import Observations
from ._covariance import Transform
from ._minimise import Convergence, minimise


class Window(NamedTuple):
    """What all windows of a run share. An estimate is an `Ensemble` of one, with the model's own state."""

    model: Model
    clock: Clock
    steps: int
    background: Transform
    model_error: Transform | None
    climatology: Climatology | None
    is_3d: bool
    iterations: int
    tolerance: Leaf

    def analyse(
        self, background: Ensemble, members: Ensemble | None, rows: Observations, cycles: Int[Array, " rows"]
    ) -> tuple[Ensemble, Ensemble, Convergence]:
        """The analysis where the control applies, and its trajectory with one entry per row.

        `cycles` are the rows' numbers since the clock's start. `background` is valid one interval before the first
        row. `members` are fields at that time, or, for 3D-Var, at the row's.
        """
        length, first_guess = len(rows), None
        if self.is_3d:
            background, first_guess = self._forecast(background, rows[0], cycles[0])

        def trajectory(control: tuple) -> tuple[Ensemble, Ensemble, Array]:
            increments = self.background.increments(control[0], members)
            start = self._add_increments(background, increments)
            if first_guess is not None:
                predicted = first_guess + self._predict(start, rows[0]) - self._predict(background, rows[0])
                return start, jax.tree.map(lambda x: x[None], start), predicted[None]
            return start, *self._run(start, control[1], members, rows, cycles)

        errors = self.model_error and jax.tree.map(
            lambda x: jnp.zeros((length, *x.shape), x.dtype), self.model_error.zero
        )
        zero = (self.background.zero, errors)
        # Errors that grow with the value are the background's. Else the cost would fall as the values rise.
        predicted = jnp.zeros(rows.values.shape, jax.tree.leaves(zero)[0].dtype)
        error_std = rows.total_error_std(predicted if rows.relative_error is None else trajectory(zero)[2])

        def cost(control: tuple) -> Float[Array, ""]:
            _, path, predicted = trajectory(control)
            values = jnp.asarray(rows.values, predicted.dtype)
            present = ~jnp.isnan(values)
            scaled = divide(jnp.where(present, values - predicted, 0), error_std)
            misfit = jax.vmap(rows.decorrelate)(scaled, present)[0]
            terms = [*jax.tree.leaves(control), misfit, *self._departures(path.parameters)]
            return sum(jnp.sum(term**2) for term in terms) / 2  # pyright: ignore[reportReturnType]

        control, convergence = minimise(cost, zero, self.iterations, self.tolerance)
        start, path, _ = trajectory(control)
        numbers = [x for x in jax.tree.leaves(path) if has_type(x, jnp.inexact)]
        converged = convergence.converged & jnp.isfinite(sum(x.sum() for x in numbers))
        return start, path, dataclasses.replace(convergence, converged=converged)

    def _run(
        self, start: Ensemble, errors: PyTree, members: Ensemble | None, rows: Observations, cycles: Array
    ) -> tuple[Ensemble, Float[Array, "rows observations"]]:
        """The estimate at each row, and what it predicts."""
        interval = self.steps * self.model.step_size

        def advance(last: Ensemble, inputs: tuple[Array, PyTree]) -> tuple[Ensemble, tuple[Ensemble, Array]]:
            row = rows[inputs[0]]
            now, predicted = self._forecast(last, row, cycles[inputs[0]])
            if self.model_error is not None:
                now, before = self._add_increments(now, self.model_error.increments(inputs[1], members)), now
                # An observation within the interval sees its share of the error.
                share = 1 if row.offset is None else 1 + jnp.nan_to_num(row.offset) / interval
                predicted += (share * (self._predict(now, row) - self._predict(before, row))).astype(predicted.dtype)
            return now, (now, predicted)

        return jax.lax.scan(advance, start, (jnp.arange(len(rows)), errors))[1]

    def _forecast(self, last: Ensemble, row: Observations, cycle: Array) -> tuple[Ensemble, Array]:
        clock = self.clock.later(self.model, cycle, self.steps)
        states, _, predicted = forecast(self.model, last, row, clock, self.steps)
        return Ensemble(states, last.parameters), predicted[0]

    def _predict(self, estimate: Ensemble, row: Observations) -> Float[Array, " observations"]:
        fields = jax.tree.map(lambda x: x[0], fields_of(self.model, estimate).state)
        return row.predict(fields, grid_of(self.model))

    def _add_increments(self, estimate: Ensemble, increments: Ensemble) -> Ensemble:
        state = jax.vmap(self.model.add_increments, (0, None))(estimate.state, increments.state)
        return Ensemble(state, jax.tree.map(jnp.add, estimate.parameters, increments.parameters))

    def _departures(self, parameters: PyTree) -> list[Array]:
        """C^-½ (θ - θ_c) at each row, scaled so that the term of Eq. 12 counts once in the window."""
        if (climatology := self.climatology) is None:
            return []

        def white(lone: PyTree) -> Array:
            return whiten_climatology(climatology, jax.tree.map(lambda x: x[0], lone), lone)[1]

        departures = jax.vmap(white)(parameters)
        return [departures / len(departures) ** 0.5]
