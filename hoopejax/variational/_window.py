"""The cost of one window, and its minimum."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import divide
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..analysis._hoope import whiten_climatology
from ..cycle._cycle import join
from ..cycle._problem import Problem, predict
from ..models._model import has_type
from ..observations._observations import Observations

if TYPE_CHECKING:
    from ._four_d_var import FourDVar


class Convergence(eqx.Module):
    """How a minimisation went. In a cycled run, each part has one entry per window.

    Attributes:
        initial_cost, cost: At the background, and at the analysis.
        gradient_ratio: The norm of the cost's gradient at the analysis, over that at the background or over
            1 if that is larger.
        iterations: How many were taken.
        converged: Whether the ratio fell to the tolerance, or the cost stopped falling with a gradient that
            promises less than its rounding error.
    """

    initial_cost: Float[Array, "..."]
    cost: Float[Array, "..."]
    gradient_ratio: Float[Array, "..."]
    iterations: Int[Array, "..."]
    converged: Bool[Array, "..."]


def repeated(tree: PyTree, times: int) -> PyTree:
    """A series whose entries are all the same."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (times, *x.shape)), tree)


class Window:
    """One window's problem. An estimate is an `Ensemble` of one, with the model's own state.

    Args:
        background: The estimate one interval before the first row.
        members: The companion's fields at that time, or, for 3D-Var, at the row's.
    """

    def __init__(self, method: "FourDVar", problem: Problem, background: Ensemble, members: Ensemble | None) -> None:
        self.method, self.problem, self.background, self.members = method, problem, background, members
        like = members or problem.fields(background)
        self.background_root = method.background.transform(like, problem.grid)  # B^½
        self.model_error_root = method.model_error and method.model_error.transform(like, problem.grid)  # Q^½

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
                return start, repeated(start, 1), predicted
            return start, *self._run(start, control[1], ahead)

        errors = self.model_error_root and repeated(self.model_error_root.zero, len(ahead))
        zero = (self.background_root.zero, errors)
        # An error that grows with the value is taken at the background. Else the cost would fall as the values rise.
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

        control, convergence = _minimise(cost, zero, self.method.iterations, self.method.tolerance)
        start, path, _ = trajectory(control)
        path, is_sound = join(repeated(start, 1), path), jnp.isfinite(convergence.cost)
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
        return self.problem.add(estimate, repeated(increments, 1))

    def _departures(self, parameters: PyTree) -> list[Array]:
        """C^-½ (θ - θ_c) at each row, scaled so that the term of Eq. 12 counts once in the window."""
        if (climatology := self.method.climatology) is None:
            return []

        def white(lone: PyTree) -> Array:
            return whiten_climatology(climatology, jax.tree.map(lambda x: x[0], lone), lone)[1]

        departures = jax.vmap(white)(parameters)
        return [departures / len(departures) ** 0.5]


class _Search(NamedTuple):
    control: Float[Array, " size"]
    cost: Float[Array, ""]
    slope: Float[Array, " size"]
    memory: PyTree
    iterations: Int[Array, ""]
    stalled: Bool[Array, ""]


def _minimise(
    cost: Callable[[PyTree], Float[Array, ""]], start: PyTree, iterations: int, tolerance: ArrayLike
) -> tuple[PyTree, Convergence]:
    """The control with the lowest cost that L-BFGS finds. It is never worse than `start`."""
    flat, unflatten = ravel_pytree(start)
    flat_cost = jax.jit(lambda control: cost(unflatten(control)))
    solver, rounding = optax.lbfgs(), 16 * jnp.finfo(flat.dtype).eps
    first_cost, first_slope = jax.value_and_grad(flat_cost)(flat)
    scale = jnp.maximum(jnp.linalg.norm(first_slope), 1)

    def unfinished(search: _Search) -> Array:
        steep = jnp.linalg.norm(search.slope) > tolerance * scale
        return steep & (search.iterations < iterations) & ~search.stalled

    def iterate(last: _Search) -> _Search:
        change, memory = solver.update(
            last.slope, last.memory, last.control, value=last.cost, grad=last.slope, value_fn=flat_cost
        )
        value, slope = (optax.tree.get(memory, name) for name in ("value", "grad"))
        flatter = jnp.linalg.norm(slope) < jnp.linalg.norm(last.slope)
        level = (value <= jnp.minimum(last.cost * (1 + rounding), first_cost)) & flatter
        better = ((value < last.cost) | level) & jnp.isfinite(slope).all()
        moved = (optax.apply_updates(last.control, change), value, slope)
        control, value, slope = jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, last[:3])
        return _Search(control, value, slope, memory, last.iterations + 1, ~better)

    first = _Search(flat, first_cost, first_slope, solver.init(flat), jnp.int32(0), jnp.asarray(False))
    end = jax.lax.while_loop(unfinished, iterate, first)
    slope = jnp.linalg.norm(end.slope)
    # The background term gives the cost a curvature of about 1 or more, so it can fall by slope² / 2 at most.
    converged = (slope <= tolerance * scale) | (slope**2 / 2 <= rounding * end.cost)
    converged &= jnp.isfinite(end.cost)
    convergence = Convergence(first_cost, end.cost, slope / scale, end.iterations, converged)
    return unflatten(_with_no_derivative(end.control)), convergence


@jax.custom_jvp
def _with_no_derivative(control: Array) -> Array:
    """The same control. It refuses a derivative, since that of the search's steps is not that of the minimum."""
    return control


@_with_no_derivative.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise InputError("4D-Var's analysis has no derivative, so it cannot be tuned. Sweep its settings instead.")
