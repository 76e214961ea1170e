"""Long runs with fixed parameters, spread over the prior's box."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._arrays import Leaf, as_leaf, as_leaves, check_range, count, is_traced
from .._errors import InputError
from .._xla import vmap_last


def _check_box(lower: PyTree, upper: PyTree) -> tuple[PyTree[Leaf], PyTree[Leaf]]:
    lower, upper = check_range(lower, "lower"), check_range(upper, "upper")
    if jax.tree.map(jnp.shape, lower) != jax.tree.map(jnp.shape, upper) or not jax.tree.leaves(lower):
        raise InputError("lower and upper must name the same parameters, with the same shapes.")
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        if not is_traced(low, high) and np.any(np.asarray(low) >= np.asarray(high)):
            raise InputError(f"lower must be below upper, but {low} is not below {high}.")
    return lower, upper


class ClimateRuns(eqx.Module):
    """The climate of a model at many parameter values. Get it from `climate_runs`, or from runs made elsewhere.

    Args:
        parameters: A pytree like `lower`, with the runs on a first axis.
        statistics: γᶠ of each run, shape (runs, statistics). A run that blew up holds NaN.
        lower, upper: The box of the uniform prior.
    """

    parameters: PyTree[Leaf]
    statistics: Leaf
    lower: PyTree[Leaf]
    upper: PyTree[Leaf]

    def __init__(
        self,
        parameters: PyTree[ArrayLike],
        statistics: ArrayLike,
        lower: PyTree[ArrayLike],
        upper: PyTree[ArrayLike],
    ) -> None:
        self.lower, self.upper = _check_box(lower, upper)
        self.parameters, statistics = as_leaves(parameters, "parameters"), as_leaf(statistics, "statistics")
        runs = count(len(statistics) if statistics.ndim else 0, "The number of runs", least=3)
        self.statistics = statistics.reshape(runs, -1)
        shapes = jax.tree.map(jnp.shape, self.parameters)
        if shapes != (wanted := jax.tree.map(lambda bound: (runs, *bound.shape), self.lower)):
            raise InputError(f"parameters has shapes {shapes}, but {runs} runs in this box need {wanted}.")


def parameter_design(lower: PyTree[ArrayLike], upper: PyTree[ArrayLike], runs: int = 100) -> PyTree[Array]:
    """Parameter values that fill a box, runs first: even steps for one parameter, else a Halton sequence."""
    lower, upper = _check_box(lower, upper)
    runs, size = count(runs, "runs", least=3), sum(np.size(leaf) for leaf in jax.tree.leaves(lower))
    if size == 1:
        unit = np.linspace(0, 1, runs)[:, None]
    else:
        from scipy.stats import qmc  # It is slow to import.

        unit = qmc.Halton(size, rng=0).random(runs)
    return _fill_box(lower, upper, unit)


@jax.jit
def _fill_box(lower: PyTree, upper: PyTree, unit: Float[ArrayLike, "runs values"]) -> PyTree[Array]:
    (low, unflatten), (high, _) = ravel_pytree(lower), ravel_pytree(upper)
    return jax.vmap(unflatten)(low + (high - low) * jnp.asarray(unit, low.dtype))


def climate_runs(
    statistic: Callable[[PyTree, PRNGKeyArray], Float[Array, " statistics"]],
    lower: PyTree[ArrayLike],
    upper: PyTree[ArrayLike],
    key: PRNGKeyArray,
    *,
    runs: int = 100,
) -> ClimateRuns:
    """Run a model at parameter values that fill a box, all in one batch.

    Args:
        statistic: From one set of parameters and a key to the climate γᶠ of a long run, say by `simulate`.
        lower, upper: The bounds of the parameters: numbers, or pytrees of them.
        key: Each run gets a key of its own from it.
        runs: The number of runs.
    """
    design = parameter_design(lower, upper, runs)

    def run_one(parameters: PyTree, index: Array) -> Array:
        return jnp.ravel(statistic(parameters, jax.random.fold_in(key, index)))

    # A CPU computes 8 runs at a time, so the last run is repeated up to a multiple of 8.
    index = np.minimum(np.arange(runs + -runs % 8), runs - 1)

    @jax.jit
    def run_all(design: PyTree) -> Array:
        return vmap_last(run_one)(jax.tree.map(lambda x: jnp.moveaxis(x[index], 0, -1), design), index).T[:runs]

    return ClimateRuns(design, run_all(design), lower, upper)
