"""The cost of one window, and its minimum."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..analysis._ensemble import Ensemble
from ..analysis._hoope import whiten_climatology
from ..cycle._forecast import fields_of, forecast
from ..models._model import Model, grid_of
from ..observations._observations import Observations
from ._covariance import Transform
from ._minimise import Convergence, minimise

if TYPE_CHECKING:
    from ._four_d_var import FourDVar


class Window(NamedTuple):
    """What all windows of a run share. An estimate is an `Ensemble` of one, with the model's own state."""

    method: "FourDVar"
    model: Model
    steps: int
    background: Transform
    model_error: Transform | None

    @staticmethod
    def of(method: "FourDVar", model: Model, steps: int, fields: Ensemble) -> "Window":
        """For an ensemble with these fields."""
        grid, weak = grid_of(model), method.model_error
        background = method.background.transform(fields, grid)
        return Window(method, model, steps, background, weak and weak.transform(fields, grid))

    def analyse(
        self, background: Ensemble, members: Ensemble | None, rows: Observations, time: Array
    ) -> tuple[Ensemble, Ensemble, Convergence]:
        """The analysis where the control applies, and its trajectory with one entry per row.

        `background` is valid at `time`, one interval before the first row. `members` are fields at that
        time, or, for 3D-Var, at the row's.
        """
        length, first_guess = len(rows), None
        if self.method.window == 0:
            background, first_guess = self._forecast(background, rows[0], time)

        def trajectory(control: tuple) -> tuple[Ensemble, Ensemble, Array]:
            increments = self.background.increments(control[0], members)
            start = self._moved(background, increments)
            if first_guess is not None:
                predicted = first_guess + self._seen(start, rows[0]) - self._seen(background, rows[0])
                return start, jax.tree.map(lambda x: x[None], start), predicted[None]
            return start, *self._run(start, control[1], members, rows, time)

        def cost(control: tuple) -> Float[Array, ""]:
            _, path, predicted = trajectory(control)
            values = jnp.asarray(rows.values, predicted.dtype)
            present = ~jnp.isnan(values)
            error_std = jnp.where(present, jnp.asarray(rows.error_std, predicted.dtype), 1)
            misfit = jnp.where(present, values - predicted, 0) / error_std
            terms = [*jax.tree.leaves(control), misfit, *self._departures(path.parameters)]
            return sum(jnp.sum(term**2) for term in terms) / 2  # pyright: ignore[reportReturnType]

        errors = self.model_error and jax.tree.map(
            lambda x: jnp.zeros((length, *x.shape), x.dtype), self.model_error.zero
        )
        zero = (self.background.zero, errors)
        control, convergence = minimise(cost, zero, self.method.iterations, self.method.tolerance)
        start, path, _ = trajectory(control)
        converged = convergence.converged & jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(path)))
        return start, path, dataclasses.replace(convergence, converged=converged)

    def _run(
        self, start: Ensemble, errors: PyTree, members: Ensemble | None, rows: Observations, time: Array
    ) -> tuple[Ensemble, Float[Array, "rows observations"]]:
        """The estimate at each row, and what it predicts."""
        interval = self.steps * self.model.step_size

        def advance(last: Ensemble, inputs: tuple[Array, PyTree]) -> tuple[Ensemble, tuple[Ensemble, Array]]:
            row = rows[inputs[0]]
            now, predicted = self._forecast(last, row, time + inputs[0] * interval)
            if self.model_error is not None:
                now, before = self._moved(now, self.model_error.increments(inputs[1], members)), now
                # An observation within the interval sees its share of the error.
                share = 1 if row.offset is None else 1 + jnp.nan_to_num(row.offset) / interval
                predicted += (share * (self._seen(now, row) - self._seen(before, row))).astype(predicted.dtype)
            return now, (now, predicted)

        return jax.lax.scan(advance, start, (jnp.arange(len(rows)), errors))[1]

    def _forecast(self, last: Ensemble, row: Observations, time: Array) -> tuple[Ensemble, Array]:
        states, _, predicted = forecast(self.model, last, row, time, self.steps)
        return Ensemble(states, last.parameters), predicted[0]

    def _seen(self, estimate: Ensemble, row: Observations) -> Float[Array, " observations"]:
        fields = jax.tree.map(lambda x: x[0], fields_of(self.model, estimate).state)
        return row.predict(fields, grid_of(self.model))

    def _moved(self, estimate: Ensemble, increments: Ensemble) -> Ensemble:
        state = jax.vmap(self.model.add_increments, (0, None))(estimate.state, increments.state)
        return Ensemble(state, jax.tree.map(jnp.add, estimate.parameters, increments.parameters))

    def _departures(self, parameters: PyTree) -> list[Array]:
        """C^-½ (θ - θ_c) at each row, scaled so that the term of Eq. 12 counts once in the window."""
        if (climatology := self.method.climatology) is None:
            return []

        def white(lone: PyTree) -> Array:
            return whiten_climatology(climatology, jax.tree.map(lambda x: x[0], lone), lone)[1]

        departures = jax.vmap(white)(parameters)
        return [departures / len(departures) ** 0.5]
