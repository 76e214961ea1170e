"""Long runs with fixed parameters, spread over the prior's box, and the statistics of their climate."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._arrays import Leaf, as_leaf, as_leaves, check_range, count, is_traced
from .._errors import InputError
from .._xla import vmap_last


def check_box(lower: PyTree, upper: PyTree, *, finite: bool = True) -> tuple[PyTree[Leaf], PyTree[Leaf]]:
    """The bounds as arrays, if they leave room between them. A uniform prior needs `finite` ones."""
    convert = check_range if finite else as_leaves
    lower, upper = convert(lower, "lower"), convert(upper, "upper")
    if jax.tree.map(jnp.shape, lower) != jax.tree.map(jnp.shape, upper) or not jax.tree.leaves(lower):
        raise InputError("lower and upper must name the same parameters, with the same shapes.")
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        if not is_traced(low, high) and not np.all(np.asarray(low) < np.asarray(high)):
            raise InputError(f"lower must be below upper, but {low} is not below {high}.")
    return lower, upper


class ClimateRuns(eqx.Module):
    """The climate of a model at many parameter values. Get it from `climate_runs`, or from runs made elsewhere.

    Args:
        parameters: A pytree like `lower`, with the runs on a first axis.
        statistics: γᶠ of each run, shape (runs, statistics). A run that blew up holds NaN.
        lower, upper: The bounds of the prior. `calibrate` takes it to be uniform between them.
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
        self.lower, self.upper = check_box(lower, upper, finite=False)
        self.parameters, statistics = as_leaves(parameters, "parameters"), as_leaf(statistics, "statistics")
        runs = count(len(statistics) if statistics.ndim else 0, "The number of runs", least=3)
        self.statistics = statistics.reshape(runs, -1)
        shapes = jax.tree.map(jnp.shape, self.parameters)
        if shapes != (wanted := jax.tree.map(lambda bound: (runs, *bound.shape), self.lower)):
            raise InputError(f"parameters has shapes {shapes}, but {runs} runs in this box need {wanted}.")


def parameter_design(lower: PyTree[ArrayLike], upper: PyTree[ArrayLike], runs: int = 100) -> PyTree[Array]:
    """Parameter values that fill a box, runs first: even steps for one parameter, else a Halton sequence."""
    lower, upper = check_box(lower, upper)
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
    return ClimateRuns(design, in_one_batch(statistic)(design, key), lower, upper)


def in_one_batch(statistic: Callable[[PyTree, PRNGKeyArray], Array]) -> Callable[[PyTree, PRNGKeyArray], Array]:
    """The compiled function from many parameters, runs first, and a key to the statistics of all their runs."""

    @jax.jit
    def run_all(design: PyTree, key: PRNGKeyArray) -> Float[Array, "runs statistics"]:
        def run_one(parameters: PyTree, index: Array) -> Array:
            return jnp.ravel(statistic(parameters, jax.random.fold_in(key, index)))

        # A CPU computes 8 runs at a time, so the last run is repeated up to a multiple of 8.
        runs = len(jax.tree.leaves(design)[0])
        index = np.minimum(np.arange(runs + -runs % 8), runs - 1)
        return vmap_last(run_one)(jax.tree.map(lambda x: jnp.moveaxis(x[index], 0, -1), design), index).T[:runs]

    return run_all


def autocorrelation(series: Float[ArrayLike, "time *sites"], lags: Sequence[int]) -> Float[Array, " lags"]:
    """The correlation of a series with itself `lags` rows later, pooled over its sites. NaN is left out."""
    series = jnp.asarray(series, float)
    longest = max(count(lag, "A lag") for lag in lags)
    if longest > len(series) - 2:
        raise InputError(f"A lag of {longest} needs a series of more than {len(series)} rows.")
    padded = jnp.concatenate([series, jnp.full_like(series[:longest], jnp.nan)])

    def at(lag: Array) -> Array:
        later = jax.lax.dynamic_slice_in_dim(padded, lag, len(series))
        both = ~jnp.isnan(series + later)
        pairs = jnp.sum(both, dtype=series.dtype)
        early, late = (jnp.where(both, x - jnp.where(both, x, 0).sum() / pairs, 0) for x in (series, later))
        return jnp.sum(early * late) / jnp.sqrt(jnp.sum(early**2) * jnp.sum(late**2))

    return jax.lax.map(at, jnp.asarray(lags))


def window_variance(
    statistic: Callable[[Float[Array, " window"]], Float[Array, " statistics"]],
    series: Float[ArrayLike, "time *sites"],
    key: PRNGKeyArray,
    *,
    window: int = 30,
    windows: int = 1000,
) -> Float[Array, " statistics"]:
    """R_o of Appendix B: the variance of a statistic over random windows of `window` rows at single sites.

    The window sets the climatology's width: a short one gives a noisy statistic and so a wide climatology.
    """
    series = jnp.asarray(series)
    series = series.reshape(len(series), -1)
    if count(window, "window", least=2) > len(series):
        raise InputError(f"window is {window}, but the series has only {len(series)} rows.")
    starts = len(series) - window + 1
    shares = jax.random.uniform(key, (2 * count(windows, "windows", least=2),)).reshape(-1, 2)
    corners = (shares * jnp.array([starts, series.shape[1]])).astype(int)
    samples = jax.vmap(lambda corner: jax.lax.dynamic_slice(series, corner, (window, 1))[:, 0])(corners)
    return jnp.nanvar(jax.vmap(statistic)(samples), axis=0, ddof=1)
