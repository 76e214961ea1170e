"""The ensemble smoother with multiple data assimilation (ES-MDA; Emerick and Reynolds 2013), in square-root form.

The model is run for an ensemble of parameters, which then assimilates the observed climate γᵒ. That is repeated with
the error variances α₁ R, α₂ R and so on. Since Σ 1 / αᵢ = 1, the observations count once in all,

    p(γᵒ | θ) = Π p(γᵒ | θ)^(1 / αᵢ),

so a linear Gaussian problem gets its exact posterior. The α fall in equal ratios, so the steps are short while the
ensemble is wide and the model far from linear across it. Each update is the LETKF's, of the free values that
`Bounded(by="transform")` would give the parameters. A random rotation follows it. Without one, a few members are left
far out where the model is not linear, and make the posterior several times too wide.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays import as_leaf, check_range, copy_with, count, is_traced
from .._errors import InputError, log
from ..analysis._climatology import Climatology, moments
from ..analysis._ensemble import Ensemble, wild_members
from ..analysis._letkf import LETKF
from ..analysis._localization import Taper
from ..geometry._grid import Grid
from ..models._bounds import from_free, match_moments, to_free
from ..observations._network import Network
from ..observations._observations import Observations
from ._calibrate import Calibration
from ._runs import ClimateRuns, check_box, in_one_batch

_FIRST_OVER_LAST = 30  # The ratio of the first α to the last.
_FEWEST_RUNS = 3


class ESMDA(eqx.Module):
    """ES-MDA one iteration at a time, for runs that are made elsewhere. `calibrate_esmda` is the loop over it.

    Run the model at `parameters`, and hand the statistics to `update`, until it is `done`. That takes
    `iterations` + 1 batches of runs, of which the last checks the fit. To resume, make the same object again and hand
    it the same statistics, or keep it with `equinox.tree_serialise_leaves`. It computes in float64, outside `jit`.

    Args:
        lower, upper: The bounds of the parameters: numbers, arrays, or pytrees of them. With a `prior` they may be
            infinite.
        observed: The observed climate γᵒ.
        error_variance: R_o: one number, or one per statistic. It must cover the scatter between runs too.
        key: For the first parameters, and those that replace failed runs.
        runs: The number of runs in each batch.
        iterations: The number of updates.
        prior: The parameters' mean, standard deviation and correlations. None is uniform between the bounds.
        localization: A taper, for fields of parameters that have far more values than there are runs.
        grid, network: Where those fields lie, and where the statistics do.
    """

    lower: PyTree[np.ndarray]
    upper: PyTree[np.ndarray]
    observed: Float[np.ndarray, " statistics"]
    error_variance: Float[np.ndarray, " #statistics"]
    localization: Taper | None
    grid: Grid | None
    network: Network | None
    iteration: Int[np.ndarray, ""]
    """How many batches of runs are done."""
    _seed: Int[np.ndarray, ""]
    _free: PyTree[Float[np.ndarray, "batches runs ..."]]
    _statistics: Float[np.ndarray, "batches runs statistics"]
    """NaN for a run that failed, or is yet to be made."""

    def __init__(
        self,
        lower: PyTree[ArrayLike],
        upper: PyTree[ArrayLike],
        observed: ArrayLike | list,
        error_variance: ArrayLike | list,
        key: PRNGKeyArray,
        *,
        runs: int = 100,
        iterations: int = 6,
        prior: Climatology | None = None,
        localization: Taper | None = None,
        grid: Grid | None = None,
        network: Network | None = None,
    ) -> None:
        if is_traced(lower, upper, observed, error_variance, key, prior):
            raise InputError("ES-MDA looks at each batch of runs in turn, so call it outside jit, vmap and grad.")
        if prior is not None and not isinstance(prior, Climatology):
            raise InputError(f"prior must be a Climatology(mean, std), not {type(prior).__name__}.")
        self.lower, self.upper = _in_float64(check_box(lower, upper, finite=prior is None))
        self.observed = _in_float64(check_range(observed, "observed")).ravel()
        self.error_variance = _in_float64(check_range(error_variance, "error_variance", above=0)).ravel()
        if len(self.error_variance) not in (1, len(self.observed)):
            raise InputError(f"error_variance holds {len(self.error_variance)} values. Give one, or one per statistic.")
        self.localization, self.grid, self.network = localization, grid, network
        self.iteration, self._seed = np.asarray(0), np.asarray(jax.random.bits(key, dtype=jnp.uint32))
        shape = (count(iterations, "iterations") + 1, count(runs, "runs", least=_FEWEST_RUNS))
        self._statistics = np.full((*shape, len(self.observed)), np.nan)
        with jax.enable_x64(True):
            first = _draw_first(self.lower, self.upper, prior, grid, int(self._seed), runs)
        self._free = jax.tree.map(lambda x: np.repeat(x[None], shape[0], 0), first)

    def __check_init__(self) -> None:
        """A trial refuses a localization that does not fit, before any run is paid for."""
        first, runs = jax.tree.map(lambda x: x[0], self._free), self._statistics.shape[1]
        values = sum(bound.size for bound in jax.tree.leaves(self.lower))
        if self.localization is not None:
            self._analyse(first, np.zeros_like(self._statistics[0]), 1.0)
        elif values >= runs and 4 * len(self.observed) > runs:
            log.warning(
                f"{runs} runs are few for {values} parameter values and {len(self.observed)} statistics. Chance "
                "correlations will make the posterior too narrow. Make more runs, or give a localization."
            )

    @property
    def done(self) -> bool:
        """Whether all batches of runs are done."""
        return int(self.iteration) == len(self._statistics)

    @property
    def parameters(self) -> PyTree[Float[np.ndarray, "runs ..."]]:
        """The parameters of the next batch of runs, within their bounds. When it is `done`, those of the last."""
        index = int(self.iteration) - self.done
        return self._bounded(jax.tree.map(lambda x: x[index], self._free))

    def update(self, statistics: Float[ArrayLike, "runs statistics"]) -> Self:
        """The smoother after a batch of runs at its `parameters`. A run that failed holds NaN, and is replaced."""
        index, (batches, runs, size) = int(self.iteration), self._statistics.shape
        if self.done:
            raise InputError(f"All {batches} batches of runs are done. Call calibration().")
        given = np.array(as_leaf(statistics, "statistics"), float)
        if given.shape[:1] != (runs,) or given.size != runs * size:
            raise InputError(f"statistics has shape {given.shape}, but (runs, observed) is {(runs, size)}.")
        given = given.reshape(runs, size)
        healthy = _healthy_runs(given)
        recorded = _with_row(self._statistics, index, np.where(healthy[:, None], given, np.nan))
        following = copy_with(self, iteration=np.asarray(index + 1), _statistics=recorded)
        if following.done:
            return following

        shares = np.geomspace(1, _FIRST_OVER_LAST, batches - 1)
        misfits = (given[healthy] - self.observed) / np.sqrt(self.error_variance)
        free = jax.tree.map(lambda x: x[index, healthy], self._free)
        free = self._analyse(free, misfits, alpha=shares.sum() / shares[index])
        free = _replace_failed(free, healthy, np.random.default_rng([int(self._seed), index]))
        return copy_with(following, _free=jax.tree.map(lambda x, new: _with_row(x, index + 1, new), self._free, free))

    def calibration(self) -> Calibration:
        """The posterior: the parameters of the last batch, less those whose runs failed."""
        if not self.done:
            raise InputError(f"Only {self.iteration} of {len(self._statistics)} batches are done. Call update first.")
        healthy = ~np.isnan(self._statistics[..., 0])
        samples = jax.tree.map(lambda x: x[healthy[-1]], self.parameters)
        values = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(samples)])
        means, stds = jax.tree.map(lambda x: x.mean(0), samples), jax.tree.map(lambda x: x.std(0, ddof=1), samples)
        design, statistics = jax.tree.map(np.concatenate, (self._bounded(self._free), self._statistics))
        fits = (self._statistics[-1, healthy[-1]] - self.observed) ** 2 / self.error_variance
        return Calibration(
            climatology=Climatology(means, stds, physical=True),
            correlation=np.atleast_2d(np.corrcoef(values.T)) if len(values) > values.shape[1] else None,
            samples=jax.tree.map(lambda x: x[None], samples),
            r_hat=None,
            effective_sample_size=None,
            acceptance=None,
            failed_runs=np.asarray((~healthy).sum()),
            runs=ClimateRuns(design, statistics, self.lower, self.upper),
            chi_square=fits[fits.sum(1).argmin()],
        )

    def _analyse(self, free: PyTree, misfits: Float[np.ndarray, "runs statistics"], alpha: float) -> PyTree:
        """The free values after one update, from the runs' γᶠ - γᵒ over the errors."""
        row = Observations(np.zeros_like(self.observed), np.sqrt(alpha), network=self.network)
        key, letkf = (
            jax.random.fold_in(jax.random.key(self._seed), self.iteration),
            LETKF(self.localization, rotate=True),
        )
        with jax.enable_x64(True):
            analysis = letkf.analyse(Ensemble(free), row, self.grid, predicted=misfits, key=key)
        return _in_float64(analysis.ensemble.state)

    def _bounded(self, free: PyTree) -> PyTree[np.ndarray]:
        with jax.enable_x64(True):
            return _in_float64(jax.tree.map(jax.jit(from_free), free, self.lower, self.upper))


def _in_float64(tree: PyTree) -> PyTree[np.ndarray]:
    return jax.tree.map(lambda x: np.array(x, float), tree)


def _with_row(array: np.ndarray, index: int, row: np.ndarray) -> np.ndarray:
    return np.concatenate([array[:index], row[None], array[index + 1 :]])


def _draw_first(
    lower: PyTree, upper: PyTree, prior: Climatology | None, grid: Grid | None, seed: int, runs: int
) -> PyTree[np.ndarray]:
    """Free values from the prior. Under a transform, that is the Gaussian which gives the prior's moments."""
    if prior is None:
        random = np.random.default_rng(seed)
        draws = jax.tree.map(lambda low, high: random.uniform(low, high, (runs, *low.shape)), lower, upper)
        return _in_float64(jax.tree.map(jax.jit(to_free), draws, lower, upper))
    pairs = jax.tree.map(match_moments, *moments(prior, jax.tree.map(lambda x: x[None], lower)), lower, upper)
    mean, std = jax.tree.transpose(jax.tree.structure(lower), None, pairs)
    return _in_float64(dataclasses.replace(prior, mean=mean, std=std).sample(jax.random.key(seed), runs, grid=grid))


def _healthy_runs(statistics: Float[np.ndarray, "runs statistics"]) -> Bool[np.ndarray, " runs"]:
    """Those whose statistics are finite, and have not blown up."""
    healthy = np.asarray(np.isfinite(statistics).all(1))
    if healthy.any():
        healthy[healthy] = ~np.asarray(wild_members(statistics[healthy], np))
    if healthy.sum() < _FEWEST_RUNS:
        raise InputError(
            f"Fewer than {_FEWEST_RUNS} runs have finite statistics. Narrow the prior, or shorten the model's step."
        )
    return healthy


def _replace_failed(free: PyTree, healthy: Bool[np.ndarray, " runs"], random: np.random.Generator) -> PyTree:
    """The healthy runs' values in their places, and in the others draws from the Gaussian with their moments."""
    mixing = random.normal(size=((~healthy).sum(), healthy.sum())) / np.sqrt(healthy.sum() - 1)

    def fill(values: np.ndarray) -> np.ndarray:
        whole, mean = np.empty((len(healthy), *values.shape[1:])), values.mean(0)
        whole[healthy], whole[~healthy] = values, mean + np.tensordot(mixing, values - mean, 1)
        return whole

    return jax.tree.map(fill, free)


def calibrate_esmda(
    statistic: Callable[[PyTree, PRNGKeyArray], Float[Array, " statistics"]],
    lower: PyTree[ArrayLike],
    upper: PyTree[ArrayLike],
    observed: ArrayLike | list,
    error_variance: ArrayLike | list,
    key: PRNGKeyArray,
    **options: Any,
) -> Calibration:
    """Find the parameters whose climate is the observed one by ES-MDA, which suits many parameters and costly runs.

    Args:
        statistic: As in `climate_runs`. A run that blows up is replaced.
        lower, upper, observed, error_variance, key, options: As in `ESMDA`.
    """
    smoother, run_all = ESMDA(lower, upper, observed, error_variance, key, **options), in_one_batch(statistic)
    while not smoother.done:
        smoother = smoother.update(run_all(smoother.parameters, jax.random.fold_in(key, smoother.iteration)))
    return smoother.calibration()
