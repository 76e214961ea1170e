"""The variances of a window's forecast and analysis, from the errors that they would have along some directions.

The control's prior is N(0, I). If the rows of D have DᵀD = I, and F is the Jacobian of some values, the variances
of those are the sums of the squares of D Fᵀ. A small problem has a basis for D, and a large one has random draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._arrays import einsum, normal, power_of_two, safe_sqrt
from ._minimum import Vector

_MOST_FOR_A_BASIS = 256
_SEED = 2**31 - 4


class Directions(NamedTuple):
    """Rows in the space of the control. Only random ones have a key, for the draws that go with them."""

    rows: Float[Array, "directions size"]
    key: PRNGKeyArray | None = None


def choose_directions(increments: Callable[[Vector], Vector], zero: Vector, draws: int, cycle: ArrayLike) -> Directions:
    """As few as span all that the control can change by its `increments`, or random ones if that is too many."""
    size, values = len(zero), len(jax.eval_shape(increments, zero))
    if values <= _MOST_FOR_A_BASIS and values < size:
        # The basis Q of U's rows may count as constant, since U Q Qᵀ Uᵀ then still has the derivative of U Uᵀ.
        root = jax.lax.stop_gradient(jax.jacrev(increments)(zero))
        return Directions(jnp.linalg.qr(root.T)[0].T)
    if size <= _MOST_FOR_A_BASIS:
        return Directions(jnp.eye(size, dtype=zero.dtype))
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(_SEED), cycle))
    return Directions(normal(first, (draws, size), zero.dtype) / draws**0.5, second)


def length(changes: Float[Array, "directions *shape"]) -> Float[Array, "*shape"]:
    """The root of the sum of the squares over the directions, in any units."""
    unit = power_of_two(jnp.abs(changes).max(0))
    return unit * safe_sqrt(((changes / unit) ** 2).sum(0))


def changes_along(function: Callable[[Vector], PyTree], control: Vector, rows: Array) -> PyTree:
    """The derivative along each row. For a model that has only an adjoint, it is a finite difference."""
    if not _has_only_an_adjoint(jax.make_jaxpr(function)(control)):
        return jax.vmap(lambda row: jax.jvp(function, (control,), (row,))[1])(rows)
    values = function(control)

    def difference(row: Vector) -> PyTree:
        step = jnp.finfo(row.dtype).eps ** 0.25 / power_of_two(jnp.abs(row).max())
        return jax.tree.map(lambda moved, value: (moved - value) / step, function(control + step * row), values)

    return jax.lax.map(difference, rows)


def _has_only_an_adjoint(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name.startswith("custom_vjp")
        or any(_has_only_an_adjoint(inner) for inner in jax.tree.leaves(equation.params) if hasattr(inner, "eqns"))
        for equation in jaxpr.eqns
    )


def analysis_spread(
    function: Callable[[Vector], tuple[Vector, PyTree]], control: Vector, directions: Directions, iterations: int
) -> PyTree:
    """The root of the diagonal of F (I + GᵀG)⁻¹ Fᵀ.

    Args:
        function: From the control to the whitened misfits, whose Jacobian is G, and to some values, with F.
        control: The analysis.
        directions: With a basis the result is exact.
        iterations: For random directions, the most that the analysis of each may take.
    """
    if directions.key is not None:
        return jax.tree.map(length, _errors_of_draws(function, control, directions.rows, directions.key, iterations))
    misfits, changes = changes_along(function, control, directions.rows)
    return jax.tree.map(length, after_analysis(misfits, changes))


def after_analysis(misfits: Float[Array, "directions misfits"], changes: PyTree) -> PyTree:
    """From changes along a basis, those along the rows of R⁻ᵀ, where RᵀR = I + GᵀG and `misfits` is Gᵀ."""
    # Forming that sum would lose the I where the observations are precise.
    upper = jnp.linalg.qr(jnp.vstack([misfits.T, jnp.eye(len(misfits), dtype=misfits.dtype)]), mode="r")
    inverse = solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))
    return jax.tree.map(lambda change: einsum("ij,i...->j...", inverse, change), changes)


def _errors_of_draws(
    function: Callable[[Vector], tuple[Vector, PyTree]], control: Vector, draws: Array, key: Array, iterations: int
) -> PyTree:
    """The errors of the values after linear analyses of simulated errors ξ of the background and η of the data.

    Conjugate gradients minimise |w|² + |G (ξ + w) - η|², and the error is F (ξ + w). No estimate from the data is
    better on average than that minimum, so too few iterations can only make the errors too large.
    """
    misfits, errors = changes_along(function, control, draws)
    if not iterations:
        return errors
    adjoint = jax.vmap(jax.vjp(lambda control: function(control)[0], control)[1])

    def squares(rows: Array) -> Array:
        return (rows**2).sum(1)

    def times_ratio(above: Array, below: Array, rows: Array) -> Array:
        return (above / jnp.where(below > 0, below, 1)).reshape(-1, *[1] * (rows.ndim - 1)) * rows

    def iterate(_: Array, last: tuple) -> tuple:
        (corrections, misfits, _errors), steps, last_size = last
        downhill = -corrections - adjoint(misfits)[0]
        size = squares(downhill)
        steps = downhill + times_ratio(size, last_size, steps)
        changes = (steps, *changes_along(function, control, steps))
        curvature = squares(steps) + squares(changes[1])
        moved = jax.tree.map(lambda old, change: old + times_ratio(size, curvature, change), last[0], changes)
        return moved, steps, size

    misfits -= normal(key, misfits.shape, misfits.dtype) / len(draws) ** 0.5
    zero = jnp.zeros_like(draws)
    (_, _, errors), _, _ = jax.lax.fori_loop(0, iterations, iterate, ((zero, misfits, errors), zero, squares(zero)))
    return errors
