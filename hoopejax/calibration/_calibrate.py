"""From climate runs and an observed climate to a climatology (section 2.2 and Appendix B)."""

from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree
from scipy import special

from .._arrays import Leaf, check_range, count, field_names
from .._errors import InputError
from .._placement import on_cpu_if_small
from .._xla import jit_one_off
from ..analysis._climatology import Climatology
from ._inference import fit_surrogate, metropolis, mixing, nuts
from ._runs import ClimateRuns, check_box

_SAMPLERS = {"metropolis": (metropolis, 1000, 5000), "nuts": (nuts, 500, 1000)}
_FORMS = ("statistic", "misfit", "mean_misfit")
_CHANCE_OF_FALSE_ALARM = 1e-3
_SAMPLES_SEARCHED = 200  # For the best fit, beside the chains' starts.
_MOST_NOTES = 10  # On single parameter values.


class Calibration(eqx.Module):
    """The posterior of the time-invariant parameters, and its Gaussian fit.

    Attributes:
        climatology: The samples' mean and standard deviation, with independent parameters as in the paper.
        correlation: Their correlation, for `Climatology(mean, std, correlation)`. None if the samples are too few.
        samples: A pytree like the bounds, with (chains, samples) in front. ES-MDA's ensemble is one chain.
        r_hat, effective_sample_size: Of each parameter: from chains split in half, so that a drift shows.
        acceptance: The acceptance rate of each chain. ES-MDA has None for these three.
        failed_runs: How many runs blew up and were left out.
        runs: The runs.
        chi_square: How far the best fit in the box is from the observed climate, as squared differences over their
            variance: one for each statistic, or their sum if the surrogate learns the misfit.
    """

    climatology: Climatology
    correlation: Float[Leaf, "values values"] | None
    samples: PyTree[Array]
    r_hat: PyTree[Array]
    effective_sample_size: PyTree[Array]
    acceptance: Float[Array, " chains"] | None
    failed_runs: Int[Leaf, ""]
    runs: ClimateRuns
    chi_square: Float[Leaf, " outputs"] | None = None

    def problems(self) -> list[str]:
        """Reasons to doubt the climatology, in words. Call it outside `jit`."""
        found = [] if self.chi_square is None else _fit_problems(np.asarray(self.chi_square), self.runs)
        if self.failed_runs:
            found.append(f"{self.failed_runs} of {len(self.runs.statistics)} runs blew up and were left out.")
        notes = [] if self.acceptance is None else self._chain_problems(np.asarray(self.acceptance))
        for name, lower, upper, samples in each_value("the parameter", self.runs.lower, self.runs.upper, self.samples):
            notes += _posterior_problems(name, samples.astype(float).ravel(), float(lower), float(upper))
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such notes."]
        return found + notes

    def _chain_problems(self, acceptance: np.ndarray) -> list[str]:
        found = []
        for chain in np.flatnonzero(~(acceptance > 0.02)):
            found.append(f"Chain {chain} is stuck: it accepted {acceptance[chain]:.1%} of its steps.")
        for name, r_hat, size in each_value("the parameter", self.r_hat, self.effective_sample_size):
            if not (r_hat < 1.05 and size > 100):
                found.append(
                    f"The chains of {name} have not mixed (R-hat {r_hat:.2f}, effective sample size {size:.0f}). "
                    "Draw more samples."
                )
        return found


def each_value(bare: str, *trees: PyTree) -> Iterator[tuple[Any, ...]]:
    """Each parameter value's name, such as "F[2]", and its part of each tree. Later trees may have axes in front."""
    for name, *leaves in zip(field_names(trees[0], bare), *map(jax.tree.leaves, trees), strict=True):
        for index in np.ndindex(np.shape(leaves[0])):
            yield f"{name}{list(index) or ''}", *(np.asarray(leaf)[(..., *index)] for leaf in leaves)


def _fit_problems(chi_square: np.ndarray, runs: ClimateRuns) -> list[str]:
    """Report it if even the best parameters fit badly. The posterior would not show that: it is narrow anyway."""
    statistics = runs.statistics.shape[1]
    if chi_square.sum() <= special.chdtri(statistics, _CHANCE_OF_FALSE_ALARM):
        return []
    if len(chi_square) == statistics:
        miss = f"misses statistic {chi_square.argmax()} by {np.sqrt(chi_square.max()):.3g} standard errors"
    else:
        miss = f"misses them by {np.sqrt(chi_square.sum() / statistics):.3g} standard errors (root mean square)"
    return [
        f"No parameter in the box fits the observed statistics: the best {miss}. "
        "Check the model and the statistics, widen the box, or allow for the model's error in their variance."
    ]


def _posterior_problems(name: str, values: np.ndarray, lower: float, upper: float) -> list[str]:
    found = []
    if not (std := values.std()) > 0:
        return found
    # The density in the last fifth of a standard deviation, against the peak of the Gaussian fit.
    for side, bound in (("lower", lower), ("upper", upper)):
        if np.mean(np.abs(values - bound) < std / 5) * 5 > 0.25 / np.sqrt(2 * np.pi):
            found.append(f"The posterior of {name} presses against its {side} bound, {bound:g}. Widen the box.")
    gap = np.abs(special.ndtr((np.sort(values) - values.mean()) / std) - np.linspace(0, 1, len(values))).max()
    if gap > max(0.1, 1.5 / np.sqrt(len(values))):  # Few samples are as far from their own law by chance.
        found.append(
            f"The posterior of {name} is far from Gaussian: its distribution function is up to {gap:.2f} from the "
            "fit's. Consider a transform of the parameter."
        )
    return found


def calibrate(
    runs: ClimateRuns,
    observed: ArrayLike | list,
    error_variance: ArrayLike | list,
    key: PRNGKeyArray,
    *,
    surrogate: Literal["statistic", "misfit", "mean_misfit"] = "statistic",
    sampler: Literal["metropolis", "nuts"] = "metropolis",
    chains: int = 4,
    warmup: int | None = None,
    samples: int | None = None,
) -> Calibration:
    """Find the parameters whose climate is the observed one. It can be jitted.

    The prior is uniform on the runs' box, less the part that is nearest to a run that blew up.

    Args:
        runs: The model's climate at many parameter values.
        observed: The observed climate γᵒ.
        error_variance: R_o: one number, or with surrogate="statistic" one per statistic.
        key: For the chains.
        surrogate: What the Gaussian process learns. "statistic": each statistic (Eqs. 4a and B2). "misfit": the
            sum of their squared differences from `observed` (Eqs. 4b and B3), for when they are many.
            "mean_misfit": the mean in place of that sum, which gives a wider posterior.
        sampler: Metropolis-Hastings or NUTS.
        chains: The number of chains.
        warmup, samples: The steps of each chain that are dropped and kept. The defaults are 1,000 and 5,000 for
            Metropolis-Hastings, and 500 and 1,000 for NUTS.
    """
    for name, value, allowed in (("surrogate", surrogate, _FORMS), ("sampler", sampler, _SAMPLERS)):
        if value not in allowed:
            raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}.")
    check_box(runs.lower, runs.upper)
    observed = jnp.ravel(check_range(observed, "observed"))
    error_variance = jnp.ravel(check_range(error_variance, "error_variance", above=0))
    if len(observed) != runs.statistics.shape[1]:
        raise InputError(f"observed holds {len(observed)} statistics, but each run has {runs.statistics.shape[1]}.")
    if len(error_variance) not in (1, len(observed) if surrogate == "statistic" else 1):
        raise InputError(f"error_variance holds {len(error_variance)} values. Give one, or one per surrogate output.")
    if not isinstance(runs.statistics, Tracer) and np.isfinite(runs.statistics).all(1).sum() < 3:
        raise InputError("Fewer than 3 runs have finite statistics. Narrow the box, or shorten the model's step.")
    _, usual_warmup, usual_samples = _SAMPLERS[sampler]
    lengths = (
        count(chains, "chains", least=2),
        count(usual_warmup if warmup is None else warmup, "warmup"),
        count(usual_samples if samples is None else samples, "samples", least=8),
    )
    with on_cpu_if_small(lengths[0]):  # In a workflow: each chain takes one small step after another.
        return _calibrate(runs, observed, error_variance, key, surrogate, sampler, *lengths)


@jit_one_off
def _calibrate(
    runs: ClimateRuns,
    observed: Array,
    error_variance: Array,
    key: PRNGKeyArray,
    form: str,
    sampler: str,
    chains: int,
    warmup: int,
    samples: int,
) -> Calibration:
    (low, unflatten), (high, _) = ravel_pytree(runs.lower), ravel_pytree(runs.upper)
    design = (jax.vmap(lambda run: ravel_pytree(run)[0])(runs.parameters).astype(low.dtype) - low) / (high - low)
    outputs = jnp.asarray(runs.statistics, low.dtype)
    if form != "statistic":
        outputs = (jnp.sum if form == "misfit" else jnp.mean)((outputs - observed) ** 2, 1, keepdims=True)
    valid = jnp.isfinite(outputs).all(1)
    surrogate = fit_surrogate(design, outputs, valid)

    def log_density(unit: Array) -> Array:
        mean, variance = surrogate(unit)
        misfit = (observed - mean) ** 2 if form == "statistic" else mean
        # Where runs blew up R_gp is large, and Eq. B2 would call that a good fit.
        stable = valid[jnp.argmin(jnp.sum((design - unit) ** 2, 1))]
        return jnp.where(stable, -jnp.sum(misfit / (variance + error_variance)) / 2, -jnp.inf).astype(low.dtype)

    def chi_square(unit: Array) -> Array:
        """The misfit at a point, allowing for the surrogate's uncertainty and for the scatter between runs."""
        mean, variance = surrogate(unit)
        variance += surrogate.noise_variance
        if form == "statistic":
            return (observed - mean) ** 2 / (variance + error_variance)
        least = jnp.maximum(mean - 3 * jnp.sqrt(variance), 0)
        return least * (1 if form == "misfit" else len(observed)) / error_variance

    # Chains start at runs spread over the better half of the fits, far enough apart for R-hat to tell.
    order = jnp.argsort(-jax.vmap(log_density)(design))
    starts = design[order[jnp.arange(chains) * (valid.sum() // 2) // (chains - 1)]]
    units, acceptance = _SAMPLERS[sampler][0](log_density, starts, key, warmup, samples)
    pooled = units.reshape(-1, len(low))
    fits = jax.vmap(chi_square)(jnp.concatenate([starts, pooled[:: max(1, len(pooled) // _SAMPLES_SEARCHED)]]))
    mean, std = low + (high - low) * pooled.mean(0), (high - low) * pooled.std(0, ddof=1)
    with jax.default_matmul_precision("highest"):
        correlation = jnp.atleast_2d(jnp.corrcoef(pooled, rowvar=False))
    r_hat, effective_sample_size = (unflatten(each.astype(low.dtype)) for each in mixing(units))
    return Calibration(
        Climatology(unflatten(mean), unflatten(std), physical=True),
        correlation,
        jax.vmap(jax.vmap(unflatten))(low + (high - low) * units),
        r_hat,
        effective_sample_size,
        acceptance,
        jnp.sum(~valid),
        runs,
        fits[jnp.argmin(fits.sum(1))].astype(low.dtype),
    )
