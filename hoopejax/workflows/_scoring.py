"""The score by which `compare` judges a run, its standard error, and the choice among a sweep's scores."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

import hoopejax as hj

from .._arrays import name_leaves
from .._errors import argument, require_known
from ..cycle._problem import whole_parameters
from ..diagnostics._statistics import squared_innovations
from ..experiments._recipe import Recipe

_INNOVATION = "innovation"
_TIED_WITHIN = 2  # Standard errors.


class Estimate(NamedTuple):
    """A score, its standard error, and the number of independent cycles that the run is worth."""

    score: float
    standard_error: float
    independent_cycles: float


class Score(NamedTuple):
    """The RMSE of a field's analysis mean, or of the forecasts of the observations in units of their errors.

    Attributes:
        name: The field's, or "innovation".
        part: "state" or "parameters", or None for the innovations.
        averages_rms: Whether it is the time mean of each cycle's RMS error, and not the root of the mean square.
    """

    name: str
    part: str | None = None
    averages_rms: bool = False

    @property
    def title(self) -> str:
        """For tables and figures."""
        return "RMS innovation" if self.part is None else f"{self.name} RMSE"

    def run(self, experiment: hj.Experiment) -> hj.Result:
        """The experiment's result, with each cycle's RMS error as its `extra`."""

        def error(cycle: hj.Cycle) -> Array:
            if self.part is None:
                total, count = squared_innovations(cycle)
                return jnp.sqrt(total / jnp.maximum(count, 1))
            members = cycle.analysis.ensemble.state
            if self.part == "parameters":
                members = whole_parameters(cycle._problem.model, cycle.ensemble)
            true = _named(getattr(experiment.truth, self.part), self.part)[self.name]
            return hj.rmse(_named(members, self.part)[self.name].mean(0), jnp.asarray(true)[cycle.index])

        return experiment.run(save=hj.Save(mean=False, spread=False, details=False, extra=error))

    def estimate(self, errors: Float[np.ndarray, " cycles"], experiment: hj.Experiment) -> Estimate:
        """From the `extra` of `run`, for the cycles after the spin-up. It is NaN if the run diverged.

        For the root r of a mean square, an error ε of that mean square changes r by ε / 2r.
        """
        if not np.isfinite(errors).all():
            return Estimate(np.nan, np.nan, np.nan)
        errors = np.asarray(errors[experiment.spin_up :], float)
        if self.averages_rms:
            return Estimate(float(errors.mean()), *standard_error(errors))
        counts = np.ones_like(errors)
        if self.part is None:
            counts = np.isfinite(np.asarray(experiment.observations.values)[experiment.spin_up :]).sum(1)
        squares, weights = errors[counts > 0] ** 2, counts[counts > 0] / counts[counts > 0].mean()
        root = float(np.sqrt(np.mean(weights * squares)))
        return Estimate(root, *standard_error(weights * (squares - root**2) / (2 * root or 1)))


def _named(fields: Any, part: str) -> dict[str, Any]:
    return name_leaves(fields, part.removesuffix("s"))


def choose_score(name: str | None, recipe: Recipe, truth: hj.Truth | None) -> Score:
    """That of a name. The default is the first parameter with a truth, or else the first such field of the state."""
    scores = {}
    for part in ("parameters", "state"):
        known = _named(getattr(truth, part, None), part)
        ordered = [*(field for field in recipe.field_order if field in known), *known]
        scores |= {field: Score(field, part, recipe.averages_rms) for field in ordered}
    scores.setdefault(_INNOVATION, Score(_INNOVATION))
    name = name or next(iter(scores))
    require_known(name, scores, f"{argument('score')}: {recipe.name} has no truth of")
    return scores[name]


def standard_error(series: Float[np.ndarray, " cycles"]) -> tuple[float, float]:
    """The standard error of a series' mean, and the number of independent values that the series is worth.

    The mean's variance is (c₀ + 2 Σₖ cₖ) / n for the autocovariances cₖ. The sum runs over pairs of lags, up to the
    first pair that is not positive (Geyer 1992).
    """
    size = len(series)
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * size)) ** 2
    covariances = np.fft.irfft(power)[: size - size % 2] / size
    pairs = covariances.reshape(-1, 2).sum(1)
    summed = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - series.var()
    variance = max(summed, series.var()) / size
    return float(np.sqrt(variance)), float(series.var() / variance) if variance else size


def safest_best(scores: Float[np.ndarray, "*grid"], standard_errors: Float[np.ndarray, "*grid"]) -> tuple[int, ...]:
    """Of the cells that tie with the least score, the one that has the least mean score with its neighbours.

    The least score alone often lies on the brink of divergence, where a longer run loses the truth. A cell that
    diverged is NaN, and counts as twice the worst score.
    """
    least = np.unravel_index(np.nanargmin(scores), scores.shape)
    is_tied = scores <= scores[least] + _TIED_WITHIN * standard_errors[least]
    cross = ndimage.generate_binary_structure(scores.ndim, 1)
    filled = np.nan_to_num(scores, nan=2 * np.nanmax(scores))
    sums, counts = (ndimage.correlate(x, cross, mode="constant") for x in (filled, np.ones_like(filled)))
    order = np.lexsort((filled.ravel(), np.where(is_tied, sums / counts, np.inf).ravel()))
    return tuple(map(int, np.unravel_index(order[0], scores.shape)))
