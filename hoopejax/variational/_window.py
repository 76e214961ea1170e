"""The cost of one window, and its minimum."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import divide
from ..analysis._ensemble import Ensemble
from ..analysis._hoope import whiten_climatology
from ..cycle._forecast import predict
from ..cycle._problem import Problem
from ..models._model import has_type
from ..observations._observations import Observations
from ._covariance import Transform
from ._minimise import Convergence, minimise

if TYPE_CHECKING:
    from ._four_d_var import FourDVar


def join(first: PyTree, second: PyTree) -> PyTree:
    """One series after another."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


class Window(NamedTuple):
    """One window's problem. An estimate is an `Ensemble` of one, with the model's own state.

    Attributes:
        background: The estimate one interval before the first row.
        members: The companion's fields at that time, or, for 3D-Var, at the row's.
        background_root, model_error_root: B^½ and Q^½.
    """

    method: "FourDVar"
    problem: Problem
    background: Ensemble
    members: Ensemble | None
    background_root: Transform
    model_error_root: Transform | None

    @staticmethod
    def of(method: "FourDVar", problem: Problem, background: Ensemble, members: Ensemble | None) -> "Window":
        """With the roots of the method's covariances."""
        like, weak = members or problem.fields(background), method.model_error
        roots = method.background.transform(like, problem.grid), weak and weak.transform(like, problem.grid)
        return Window(method, problem, background, members, *roots)

    def analyse(self, first: Int[Array, ""]) -> tuple[Ensemble, Convergence]:
        """The analysis where the control applies and at each row, or NaN if its cost is not finite.

        The first row is `first` cycles after the problem's own. Earlier rows have been used, so they are missing.
        """
        ahead, background, first_guess = first + jnp.arange(self.method.lookahead + 1), self.background, None
        rows = self.problem.rows(ahead)
        if self.method.window == 0:
            background, _, first_guess, *_ = self.problem.forecast(background, noise=False)

        def trajectory(control: tuple) -> tuple[Ensemble, Ensemble, Array]:
            start = self._add(background, self.background_root.increments(control[0], self.members))
            if first_guess is not None:
                predicted = first_guess + self._predict(start, rows[0]) - self._predict(background, rows[0])
                return start, jax.tree.map(lambda x: x[None], start), predicted
            return start, *self._run(start, control[1], ahead)

        errors = self.model_error_root and jax.tree.map(
            lambda x: jnp.zeros((len(ahead), *x.shape), x.dtype), self.model_error_root.zero
        )
        zero = (self.background_root.zero, errors)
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

        control, convergence = minimise(cost, zero, self.method.iterations, self.method.tolerance)
        start, path, _ = trajectory(control)
        path, is_sound = join(jax.tree.map(lambda x: x[None], start), path), jnp.isfinite(convergence.cost)
        path = jax.tree.map(lambda x: jnp.where(is_sound, x, jnp.nan) if has_type(x, jnp.inexact) else x, path)
        numbers = [x for x in jax.tree.leaves(path) if has_type(x, jnp.inexact)]
        converged = convergence.converged & jnp.isfinite(sum(x.sum() for x in numbers))
        return path, dataclasses.replace(convergence, converged=converged)

    def _run(
        self, start: Ensemble, errors: PyTree, ahead: Int[Array, " rows"]
    ) -> tuple[Ensemble, Float[Array, "rows observations"]]:
        """The estimate at each row, and what it predicts."""

        def advance(last: Ensemble, inputs: tuple[Array, PyTree]) -> tuple[Ensemble, tuple[Ensemble, Array]]:
            problem = self.problem.later(inputs[0])
            row, (now, _, predicted, *_) = problem.observations, problem.forecast(last, noise=False)
            if self.model_error_root is not None:
                now, before = self._add(now, self.model_error_root.increments(inputs[1], self.members)), now
                # An observation within the interval sees its share of the error.
                share = 1 if row.offset is None else 1 + jnp.nan_to_num(row.offset) / problem.interval
                predicted += (share * (self._predict(now, row) - self._predict(before, row))).astype(predicted.dtype)
            return now, (now, predicted[0])

        return jax.lax.scan(advance, start, (ahead, errors))[1]

    def _predict(self, estimate: Ensemble, row: Observations) -> Float[Array, "1 observations"]:
        return predict(row, self.problem.fields(estimate).state, self.problem.grid)

    def _add(self, estimate: Ensemble, increments: Ensemble) -> Ensemble:
        return self.problem.add(estimate, jax.tree.map(lambda x: x[None], increments))

    def _departures(self, parameters: PyTree) -> list[Array]:
        """C^-½ (θ - θ_c) at each row, scaled so that the term of Eq. 12 counts once in the window."""
        if (climatology := self.method.climatology) is None:
            return []

        def white(lone: PyTree) -> Array:
            return whiten_climatology(climatology, jax.tree.map(lambda x: x[0], lone), lone)[1]

        departures = jax.vmap(white)(parameters)
        return [departures / len(departures) ** 0.5]
