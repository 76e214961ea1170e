"""The minimum of a cost whose curvature is about 1 or more, and the derivative of that minimum."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import matmul, power_of_two

Vector: TypeAlias = Float[Array, " size"]
Cost: TypeAlias = Callable[[Vector], Float[Array, ""]]

_MOST_TRIALS = 10  # Along one direction.
_MOST_PRODUCTS = 1000  # With the Hessian, for one derivative.
_BEYOND = 0.03  # The share of the tolerance that a preconditioned search aims at.
_ARMIJO, _WOLFE = 1e-4, 0.9
_ROUNDING = 16  # The relative error of a cost, in units of its type's precision.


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


class _Point(NamedTuple):
    control: Vector
    cost: Float[Array, ""]
    slope: Vector


class _Search(NamedTuple):
    point: _Point
    memory: PyTree
    iterations: Int[Array, ""]
    stalled: Bool[Array, ""]
    first_cost: Float[Array, ""]
    first_steepness: Float[Array, ""]


def minimise(
    cost: Cost, zero: Vector, iterations: int, tolerance: ArrayLike, steps: Float[Array, "steps size"] | None = None
) -> tuple[Vector, Convergence]:
    """The control with the lowest cost that L-BFGS finds from zero. It has a derivative in all that `cost` closes over.

    The search may be given `steps` to combine, which span the minimum and along which the curvature is near 1.
    It then needs few iterations, and goes on beyond the tolerance, so that the result is smooth in the cost.
    """
    cost = eqx.filter_closure_convert(cost, zero)
    arrays, rest = eqx.partition(cost, eqx.is_inexact_array)
    fixed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    if steps is None:
        control, convergence = _search(fixed, zero, iterations, tolerance, tolerance)
    else:
        combine = functools.partial(matmul, b=jax.lax.stop_gradient(steps))
        start = jnp.zeros(len(steps), zero.dtype)
        aim = _BEYOND * tolerance
        weights, convergence = _search(lambda weights: fixed(combine(weights)), start, iterations, tolerance, aim)
        control = combine(weights)
    return _as_minimum(cost, control), convergence


@eqx.filter_custom_jvp
def _as_minimum(cost: Cost, control: Vector) -> Vector:
    """The same control, with the derivative of the cost's minimum in place of that of the search's steps."""
    return control


@_as_minimum.def_jvp
def _derivative_of_minimum(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """The slope ∇J stays zero as the cost changes, so ∇²J dv = -d∇J. Conjugate gradients solve that."""
    cost, control = primals[0], _as_minimum(*primals)
    push = eqx.filter_jvp(lambda cost: jax.grad(cost)(control), (cost,), tangents[:1])[1]
    if push is None:
        return control, jnp.zeros_like(control)

    def solve(hessian: Callable[[Vector], Vector], right: Vector) -> Vector:
        unit, tolerance = power_of_two(jnp.abs(right).max()), float(jnp.finfo(right.dtype).eps) ** 0.75
        return unit * cg(hessian, right / unit, tol=tolerance, maxiter=_MOST_PRODUCTS)[0]

    hessian = jax.linearize(jax.grad(cost), control)[1]
    return control, jax.lax.custom_linear_solve(hessian, -push, solve, symmetric=True)


def _search(
    cost: Cost, start: Vector, iterations: int, tolerance: ArrayLike, aim: ArrayLike
) -> tuple[Vector, Convergence]:
    """L-BFGS. Its first pass only evaluates the start, so that the model's adjoint is compiled once."""
    solver = optax.scale_by_lbfgs()

    def unfinished(search: _Search) -> Array:
        is_steep = jnp.linalg.norm(search.point.slope) > aim * search.first_steepness
        return (search.iterations < 0) | (is_steep & (search.iterations < iterations) & ~search.stalled)

    def iterate(last: _Search) -> _Search:
        point, is_first = last.point, last.iterations < 0
        # A step along which the cost does not curve upward would spoil the memory, which then starts again.
        curvature = matmul(point.slope - last.memory.updates, point.control - last.memory.params)
        memory = jax.lax.cond(curvature > 0, lambda: last.memory, lambda: solver.init(start))
        uphill, memory = solver.update(point.slope, memory, point.control)
        trial, is_better = _backtrack(cost, point, -jnp.asarray(uphill), is_first)
        point = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), trial, point)
        first_cost = jnp.where(is_first, point.cost, last.first_cost)
        steepness = jnp.where(is_first, jnp.maximum(jnp.linalg.norm(point.slope), 1), last.first_steepness)
        return _Search(point, memory, last.iterations + 1, ~is_better, first_cost, steepness)

    zero = jnp.zeros((), start.dtype)
    unknown = _Point(start, zero, jnp.zeros_like(start))
    first = _Search(unknown, solver.init(start), jnp.int32(-1), jnp.asarray(False), zero, zero)
    end = jax.lax.while_loop(unfinished, iterate, first)
    steepness = jnp.linalg.norm(end.point.slope)
    # With a curvature of 1 or more, the cost can fall by half the squared slope at most.
    is_level = steepness**2 / 2 <= _ROUNDING * jnp.finfo(start.dtype).eps * end.point.cost
    ratio = steepness / end.first_steepness
    converged = ((ratio <= tolerance) | is_level) & jnp.isfinite(end.point.cost)
    return end.point.control, Convergence(end.first_cost, end.point.cost, ratio, end.iterations, converged)


def _backtrack(cost: Cost, start: _Point, direction: Vector, takes_any: Array) -> tuple[_Point, Bool[Array, ""]]:
    """The first point along ever shorter steps that is better than the start, and whether there is one.

    It is better if the cost has fallen enough, or, where rounding hides the fall, if the line has flattened.
    """
    rate = matmul(start.slope, direction)
    rounding = _ROUNDING * jnp.finfo(rate.dtype).eps * start.cost

    def attempt(last: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        _, _, length, trials = last
        control = start.control + length * direction
        trial = _Point(control, *jax.value_and_grad(cost)(control))
        rise, promised = trial.cost - start.cost, length * rate
        is_flatter = (rise <= rounding) & (jnp.abs(matmul(trial.slope, direction)) < -_WOLFE * rate)
        is_better = ((rise < _ARMIJO * promised) | is_flatter) & jnp.isfinite(trial.slope).all()
        lowest = jnp.nan_to_num(promised / (2 * (promised - rise)))  # Of the parabola through both costs.
        return trial, is_better | takes_any, length * jnp.clip(lowest, 0.1, 0.5), trials + 1

    first = (start, jnp.asarray(False), jnp.ones_like(rate), jnp.int32(0))
    return jax.lax.while_loop(lambda last: ~last[1] & (last[3] < _MOST_TRIALS), attempt, first)[:2]
