"""L-BFGS, run until it converges, as one `lax.while_loop`."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._errors import InputError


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


class _Search(NamedTuple):
    control: Float[Array, " size"]
    cost: Float[Array, ""]
    slope: Float[Array, " size"]
    memory: PyTree
    iterations: Int[Array, ""]
    stalled: Bool[Array, ""]


def minimise(
    cost: Callable[[PyTree], Float[Array, ""]], start: PyTree, iterations: int, tolerance: ArrayLike
) -> tuple[PyTree, Convergence]:
    """The control with the lowest cost found. It is never worse than `start`."""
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
    """The derivative of the search's steps is not that of the minimum."""
    return control


@_with_no_derivative.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise InputError("4D-Var's analysis has no derivative, so it cannot be tuned. Sweep its settings instead.")
