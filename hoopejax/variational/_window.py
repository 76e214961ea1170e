"""One window: its control, the forecast from its background, its cost and its analysis."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._arrays import divide
from ..analysis._ensemble import Ensemble
from ..analysis._hoope import whiten_climatology
from ..analysis._method import Forecast
from ..analysis._screening import screen
from ..cycle._cycle import entry, join
from ..cycle._problem import Problem, fields_of, predict, whole_parameters
from ..models._model import Model, has_type
from ..observations._observations import Observations
from ._minimum import Convergence, Vector, minimise
from ._variance import Directions, after_analysis, analysis_spread, changes_along, choose_directions, length

if TYPE_CHECKING:
    from ._four_d_var import FourDVar


def repeated(tree: PyTree, times: int) -> PyTree:
    """A series whose entries are all the same."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (times, *x.shape)), tree)


class Control:
    """The white variables of a window as one vector: v for the background, and wₖ for the model's error in each row.

    Args:
        fields: The companion's members at the window's start, or for a fixed covariance any one estimate.
    """

    def __init__(self, method: "FourDVar", problem: Problem, fields: Ensemble) -> None:
        self._fields, self._draws, self._cycle = fields, method.draws, problem.cycle
        self._background = method.background.transform(fields, problem.grid)
        self._model_error = method.model_error and method.model_error.transform(fields, problem.grid)
        errors = self._model_error and repeated(self._model_error.zero, method.lookahead + 1)
        self.zero, self._unflatten = ravel_pytree((self._background.zero, errors))

    def increments(self, control: Vector) -> tuple[Ensemble, Ensemble | None]:
        """B^½ v, and Q^½ wₖ for each row."""
        start, errors = self._unflatten(control)
        if self._model_error is not None:
            errors = jax.vmap(self._model_error.increments, (0, None))(errors, self._fields)
        return self._background.increments(start, self._fields), errors

    def directions(self) -> Directions:
        """Those along which the variances are found."""
        return choose_directions(lambda x: ravel_pytree(self.increments(x))[0], self.zero, self._draws, self._cycle)


class Prior(NamedTuple):
    """A window before its observations, at its start and at each row.

    Attributes:
        path: The forecast from the background, time first.
        changes: Those of its state's fields along each of the control's directions, as (times, directions, ...).
    """

    path: Ensemble
    changes: PyTree

    def forecast(self, problem: Problem, index: ArrayLike) -> Forecast:
        """That of the problem's row, which has this index in the window."""
        row, estimate = problem.observations, entry(self.path, index + 1)
        fields = problem.fields(estimate)
        if row.offset is None:
            predicted = predict(row, fields.state, problem.grid)
        else:
            predicted = problem.forecast(entry(self.path, index), noise=False).predicted
        return Forecast(estimate, fields, self.members(problem, index, predicted[0]))

    def members(
        self, problem: Problem, index: ArrayLike, mean: Float[Array, " observations"]
    ) -> Float[Array, "2 observations"]:
        """Two artificial forecasts of the problem's row, with this mean and the variance H M B Mᵀ Hᵀ."""
        row = problem.observations

        def spread_at(time: ArrayLike) -> Array:
            fields = entry(problem.fields(entry(self.path, time)).state, 0)
            flat, unflatten = ravel_pytree(fields)
            changes = jax.vmap(lambda change: ravel_pytree(change)[0])(entry(self.changes, time))
            return length(changes_along(lambda x: row.predict(unflatten(x), problem.grid), flat, changes))

        spread = spread_at(index + 1)
        if row.offset is not None:
            spread += (1 - _share(problem)).astype(spread.dtype) * (spread_at(index) - spread)
        members = jnp.stack([mean - spread / 2**0.5, mean + spread / 2**0.5])
        return members.astype(jax.tree.leaves(self.changes)[0].dtype)


def _share(problem: Problem) -> Array:
    """How far into their interval the observations of a row are."""
    offset = problem.observations.offset
    return jnp.ones(()) if offset is None else 1 + jnp.nan_to_num(offset) / problem.interval


class Window:
    """One window's problem, with its `prior` and the observations that are `used`.

    An estimate is an `Ensemble` of one, with the model's own state.

    Args:
        background: The estimate one interval before the first row.
        members: The companion's fields at that time, or, for 3D-Var, at the row's.
        first: By how many cycles the first row follows the problem's own. Earlier rows count as missing.
    """

    def __init__(
        self, method: "FourDVar", problem: Problem, background: Ensemble, members: Ensemble | None, first: ArrayLike
    ) -> None:
        self.method, self.problem, self.background = method, problem, background
        self.ahead = jnp.arange(method.lookahead + 1) + first
        self.rows = problem.rows(self.ahead)
        self.control = Control(method, problem, members or problem.fields(background))
        self.first_guess = None if method.window else problem.forecast(background, noise=False)
        self.directions = self.control.directions()

        def outcome(control: Vector) -> tuple[PyTree, PyTree, Array]:
            path, predicted = self._trajectory(control)
            return saved_fields(problem.model, path).state, path.parameters, predicted

        path, predicted = self._trajectory(self.control.zero)
        changes, *misfit_changes = changes_along(outcome, self.control.zero, self.directions.rows)
        path = join(repeated(background, 1), entry(path, slice(1, None)))
        self.prior = Prior(path, jax.tree.map(lambda x: x.swapaxes(0, 1), changes))
        # An error that grows with the value is taken at the background. Else the cost would fall as the values rise.
        self.error_std = self.rows.total_error_std(predicted)
        self.used = self._screen(predicted)
        self.initial_cost = self._cost(self.control.zero, path, predicted)
        self.steps = None
        if self.directions.key is None:  # The Gauss-Newton Hessian is at hand, and spares most iterations.
            whiten = jax.linearize(self._misfits, path.parameters, predicted)[1]
            self.steps = after_analysis(jax.vmap(whiten)(*misfit_changes), self.directions.rows)

    def analyse(self) -> tuple[Ensemble, Ensemble, Convergence]:
        """The analysis where the control applies and at each row, and its spread at the rows.

        They are NaN if the cost is not finite. So is a spread that the run does not want.
        """

        def cost(control: Vector) -> Float[Array, ""]:
            return self._cost(control, *self._trajectory(control))

        def misfits_and_fields(control: Vector) -> tuple[Vector, Ensemble]:
            path, predicted = self._trajectory(control)
            fields = saved_fields(self.problem.model, entry(path, slice(1, None)))
            return self._misfits(path.parameters, predicted), fields

        method = self.method
        control, convergence = minimise(cost, self.control.zero, method.iterations, method.tolerance, self.steps)
        path, predicted = self._trajectory(control)
        lowest = self._cost(control, path, predicted)  # The search's own costs have no derivative.
        if self.problem.wants_spread:
            spread = analysis_spread(misfits_and_fields, control, self.directions, method.draw_iterations)
        else:
            spread = jax.tree.map(lambda x: jnp.full_like(x[1:], jnp.nan), saved_fields(self.problem.model, path))

        def nan_if_failed(leaf: Array) -> Array:
            return jnp.where(jnp.isfinite(lowest), leaf, jnp.nan) if has_type(leaf, jnp.inexact) else leaf

        path, spread = jax.tree.map(nan_if_failed, (path, spread))
        numbers = [x for x in jax.tree.leaves(path) if has_type(x, jnp.inexact)]
        converged = convergence.converged & jnp.isfinite(sum(x.sum() for x in numbers))
        changes = {"initial_cost": self.initial_cost, "cost": lowest, "converged": converged}
        return path, spread, dataclasses.replace(convergence, **changes)

    def _screen(self, predicted: Float[Array, "rows observations"]) -> Bool[Array, "rows observations"]:
        """Which observations are neither missing nor gross errors."""
        if self.method.gross_error is None:
            return ~jnp.isnan(self.rows.values)

        def is_used(index: Array, mean: Array) -> Array:
            problem = self.problem.later(self.ahead[index])
            members = self.prior.members(problem, index, mean)
            return screen(problem.observations, members, self.method.gross_error, 0)[0].used

        return jax.vmap(is_used)(jnp.arange(len(predicted)), predicted)

    def _cost(self, control: Vector, path: Ensemble, predicted: Array) -> Float[Array, ""]:
        return (jnp.sum(control**2) + jnp.sum(self._misfits(path.parameters, predicted) ** 2)) / 2

    def _misfits(self, parameters: PyTree, predicted: Float[Array, "rows observations"]) -> Vector:
        """R^-½ (y - h(x)), then C^-½ (θ_c - θ) at each row, scaled so that the term of Eq. 12 counts once in all."""
        values = jnp.asarray(self.rows.values, predicted.dtype)
        scaled = divide(jnp.where(self.used, values - predicted, 0), self.error_std)
        misfits = jax.vmap(self.rows.decorrelate)(scaled, self.used)[0].ravel()
        if (climatology := self.method.climatology) is None:
            return misfits

        def white(ahead: Array, lone: PyTree) -> Array:
            return whiten_climatology(self.problem.later(ahead).at_present(climatology), entry(lone, 0), lone)[1]

        departures = jax.vmap(white)(self.ahead, entry(parameters, slice(1, None)))
        return jnp.concatenate([misfits, departures.ravel() / len(departures) ** 0.5])

    def _trajectory(self, control: Vector) -> tuple[Ensemble, Float[Array, "rows observations"]]:
        """The estimate where the control applies and at each row, and what it predicts."""
        increments, errors = self.control.increments(control)
        if (guess := self.first_guess) is not None:
            start, row = self._add(guess.ensemble, increments), self.rows[0]
            change = self._predict(start, row) - self._predict(guess.ensemble, row)
            return repeated(start, 2), (guess.predicted + change).astype(control.dtype)

        def advance(last: Ensemble, inputs: tuple[Array, Ensemble | None]) -> tuple[Ensemble, tuple[Ensemble, Array]]:
            ahead, error = inputs
            problem = self.problem.later(ahead)
            now, _, predicted, *_ = problem.forecast(last, noise=False)
            if error is not None:  # An observation within the interval sees its share of the error.
                now, before, row = self._add(now, error), now, problem.observations
                predicted += _share(problem) * (self._predict(now, row) - self._predict(before, row))
            return now, (now, predicted[0].astype(control.dtype))

        start = self._add(self.background, increments)
        path, predicted = jax.lax.scan(advance, start, (self.ahead, errors))[1]
        return join(repeated(start, 1), path), predicted

    def _predict(self, estimate: Ensemble, row: Observations) -> Float[Array, "1 observations"]:
        return predict(row, self.problem.fields(estimate).state, self.problem.grid)

    def _add(self, estimate: Ensemble, increments: Ensemble) -> Ensemble:
        return self.problem.add(estimate, repeated(increments, 1))


def saved_fields(model: Model, path: Ensemble) -> Ensemble:
    """The fields and the whole parameters of a series of estimates, as a result holds them."""
    series = jax.tree.map(lambda x: x[:, 0], path)
    return Ensemble(fields_of(model, series).state, whole_parameters(model, series))
