"""The ensemble transform (Eqs. 7-11 of Sawada and Duc) at many points, which lie along the last axis.

Let Z be the observed anomalies over their localized errors and √(members - 1), and A = ZᵀZ. The anomalies x
of a value become (1 + A)^-½ x, and its mean gains xᵀ(1 + A)⁻¹ Zᵀd. With fewer observations than members the same
follows from ZZᵀ. `_algorithms` chooses how it is computed.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import matmul
from .._xla import computed_once, dot, end_kernel, keep_in_memory, one_kernel
from ._algorithms import LARGEST_WRITTEN_OUT, Algorithm, by_elements, choose, one_matrix, one_matrix_of_members
from ._newton_schulz import inverse_root, over_one_plus
from ._resolvents import Pseudo, Solution, System, by_resolvents, products

Anomalies = Float[Array, "members values lanes"]
Increments = tuple[Anomalies, Float[Array, "values lanes"]]
"""The increments of the anomalies and of the mean."""


def in_ensemble_space(
    gram: Float[Array, "members members lanes"],
    projected_innovation: Float[Array, "members lanes"],
    anomalies: Anomalies,
    pseudo: Pseudo | None,
) -> Increments:
    """The increments from ZᵀZ and Zᵀd."""

    def transform(anomalies: Anomalies, pseudo: Pseudo | None) -> Increments:
        solution = _solve(System(gram, anomalies, projected_innovation, None, pseudo))
        return solution.vectors - anomalies, solution.mean_increment

    return _of_all_values(transform, len(gram), anomalies, pseudo)


def in_observation_space(
    observed: Float[Array, "members observations #lanes"],
    scale: Float[Array, "observations lanes"],
    innovation: Float[Array, "observations lanes"],
    anomalies: Anomalies,
    pseudo: Pseudo | None,
) -> Increments:
    """The increments from Z = scale × observed and d. Lanes that share `observed` share its products."""
    (members, size, _), lanes = observed.shape, scale.shape[-1]
    in_lanes = keep_in_memory(observed)  # Sums along the lanes vectorise only if it is stored so.
    observed = in_lanes if by_elements(members, size, size, lanes) else observed
    gram = products(observed, observed) * scale[:, None] * scale

    def solve(projected: Array) -> tuple[Array, Array]:
        return _solve(System(gram, projected, innovation, jnp.zeros_like(projected[0]), None))[:2]

    def transform(anomalies: Anomalies, pseudo: Pseudo | None) -> Increments:
        anomalies = end_kernel(anomalies)
        projected, own_change = products(observed, anomalies) * scale[:, None], None
        if pseudo is None and one_matrix(*projected.shape[:2]):
            combined, increment = _through_matrix(solve, projected)
        elif pseudo is None:
            combined, increment = solve(projected)
        else:
            system = System(gram, projected, innovation, dot(anomalies, anomalies), pseudo)
            combined, increment, own_change = _solve(system)
        coefficients = computed_once(combined * scale[:, None])
        if size <= LARGEST_WRITTEN_OUT + 2:  # So the sum joins the loop that reads it.
            change = -functools.reduce(jnp.add, (in_lanes[:, i, None] * row for i, row in enumerate(coefficients)))
        else:
            rows = in_lanes if by_elements(size, members, anomalies.shape[1], lanes) else observed
            change = -products(rows.swapaxes(0, 1), coefficients)
        return (change if own_change is None else change + own_change * anomalies), increment

    return _of_all_values(transform, size, anomalies, pseudo)


def _of_all_values(
    transform: Callable[[Anomalies, Pseudo | None], Increments], size: int, anomalies: Anomalies, pseudo: Pseudo | None
) -> Increments:
    """Transform few values directly, and many through one matrix. Those that PSO observes always go directly."""
    members, values, lanes = anomalies.shape
    if pseudo is None:
        if one_matrix(members, values) if size == members else one_matrix_of_members(size, members, values):
            return _through_matrix(lambda identity: transform(identity, None), anomalies)
        return transform(anomalies, None)
    rows = slice(pseudo.rows.start, pseudo.rows.stop)
    together = choose(size, values, lanes, constrained=len(pseudo.rows)) is not Algorithm.NEWTON_SCHULZ
    if len(pseudo.rows) == values or (together and not one_matrix(size, values - len(pseudo.rows))):
        return transform(anomalies, pseudo)
    own = Pseudo(pseudo.precision[rows], pseudo.innovation[rows], range(len(pseudo.rows)))
    return jax.tree.map(
        lambda free, held: jnp.concatenate([free[..., : rows.start, :], held, free[..., rows.stop :, :]], -2),
        _of_all_values(transform, size, anomalies, None),
        transform(anomalies[:, rows], own),
    )


def _through_matrix(linear: Callable[[Array], tuple[Array, Array]], vectors: Array) -> tuple[Array, Array]:
    """A linear function of each vector, from what it makes of the identity."""
    size, _, lanes = vectors.shape
    matrix, weights = linear(jnp.broadcast_to(jnp.eye(size, dtype=vectors.dtype)[..., None], (size, size, lanes)))
    both = products(computed_once(jnp.concatenate([matrix, weights[None]])).swapaxes(0, 1), vectors)
    return both[:-1], both[-1]


def _algorithm_for(system: System, *, derivative: bool) -> Algorithm:
    constrained = 0 if system.pseudo is None else len(system.pseudo.rows)
    return choose(*system.vectors.shape, constrained=constrained, derivative=derivative)


@jax.custom_jvp
def _solve(system: System) -> Solution:
    algorithm = _algorithm_for(system, derivative=False)
    if algorithm is Algorithm.NEWTON_SCHULZ:
        return _mapped_in_front(_by_iteration(system) if system.pseudo is None else _by_iteration_for_each(system))
    solve = functools.partial(by_resolvents, algorithm=algorithm, smooth=False)
    return _mapped_in_front(one_kernel(solve, system) if algorithm is Algorithm.TRIDIAGONAL else solve(system))


@_solve.defjvp
def _differentiate(primals: tuple[System], tangents: tuple[System]) -> tuple[Solution, Solution]:
    algorithm = _algorithm_for(*primals, derivative=True)
    return jax.jvp(lambda system: _mapped_in_front(by_resolvents(system, algorithm, smooth=True)), primals, tangents)


def _mapped_in_front(solution: Solution) -> Solution:
    """JAX takes it that a function and its derivative's rule leave a mapped axis in one place. This makes it so."""
    return jax.tree.map(lambda x: x.ravel().reshape(x.shape), solution)


def _by_iteration(system: System) -> Solution:
    """With W = (1 + A)^-½, the mean gains the product of W x and W times the right-hand side."""
    both = jnp.concatenate([system.vectors, system.right[:, None]], 1)
    matrices, both = (jnp.moveaxis(x, -1, 0) for x in (system.matrix, both))
    if system.squares is None:
        moved = inverse_root(matrices, both)
        vectors = moved[..., :-1]
    else:  # (M + √M)⁻¹ is W (1 + W)⁻¹ W.
        roots = inverse_root(matrices, jnp.broadcast_to(jnp.eye(len(system.matrix), dtype=both.dtype), matrices.shape))
        moved = matmul(roots, both)
        vectors = matmul(keep_in_memory(roots.mT), over_one_plus(roots, moved[..., :-1]))
    return Solution(jnp.moveaxis(vectors, 0, -1), (moved[..., :-1] * moved[..., -1:]).sum(1).T)


def _by_iteration_for_each(system: System) -> Solution:
    """PSO, where each value has a matrix of its own that counts its pseudo-observation as one more observation."""
    matrix, _, right, _, pseudo = system
    assert pseudo is not None

    def one(vector: Array, square: Array | None, precision: Array, innovation: Array) -> tuple:
        if square is None:
            own, pull = precision * vector[:, None] * vector, precision * innovation * vector
            solution = _by_iteration(System(matrix + own, vector[:, None], right + pull, None, None))
            return solution.vectors[:, 0], solution.mean_increment[0], None
        root = jnp.sqrt(precision)
        longer = jnp.vstack([vector, root * square])
        bordered = jnp.concatenate([jnp.hstack([matrix, (root * vector)[:, None]]), (root * longer)[None]])
        innovations = jnp.vstack([right, root * innovation])
        solution = _by_iteration(System(bordered, longer[:, None], innovations, square, None))
        return solution.vectors[:-1, 0], solution.mean_increment[0], -root * solution.vectors[-1, 0]

    given = (system.vectors, system.squares, pseudo.precision, pseudo.innovation)
    return Solution(*jax.vmap(one, (1, 0, 0, 0), (1, 0, 0))(*given))
