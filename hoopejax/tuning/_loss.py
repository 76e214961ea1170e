"""What tuning minimises: a loss for each cycle, summed over a stretch of cycles."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, ScalarLike

from .._arrays import centre, copy_with, divide, variance_over
from .._errors import InputError
from ..analysis._ensemble import Ensemble, at_least_two
from ..cycle._assimilate import assimilate
from ..cycle._experiment import Experiment
from ..cycle._problem import whole_parameters
from ..cycle._result import Checkpoint, Cycle, Save
from ..cycle._scores import Truth
from ..diagnostics._statistics import log_likelihood
from ..models._model import Model
from ..observations._observations import Observations


class Ahead(NamedTuple):
    """The forecast from one analysis. Every array has the leads first, and the first lead is the next cycle.

    Attributes:
        fields: The members' fields and parameters.
        predicted: Each member's forecast of the observations.
        misfits: The observations minus their mean forecast, over their errors. They are 0 where one is missing.
        observations: The rows at those times. A missing value is NaN.
        truth: The truth at those times, if the experiment has one.
    """

    fields: Ensemble
    predicted: Float[Array, "leads members observations"]
    misfits: Float[Array, "leads observations"]
    observations: Observations
    truth: Truth | None


class Trial(Cycle):
    """One cycle at the settings that `tune` is trying, for a loss of your own. It has all that a `Cycle` has.

    Attributes:
        model: The model at those settings. The method is `letkf`.
        truth: This cycle's, if the experiment has one.
        ahead: The forecast from this cycle's analysis, if `tune` was given `leads`.
    """

    _: dataclasses.KW_ONLY
    model: Model
    truth: Truth | None
    ahead: Ahead | None

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """This cycle's term of `Result.log_likelihood`.

        Here an observation that is rejected as a gross error counts as if it lay on the limit, so that a method
        gains nothing by rejecting it.
        """
        innovation, limit = self.analysis.innovation, getattr(self.letkf, "gross_error", None)
        if limit is not None:
            mean, anomalies = centre(at_least_two(self.predicted))
            error_std = self.observations.error_std_for(mean, anomalies)
            limit = limit * error_std * jnp.sqrt(1 + variance_over(anomalies, error_std))
            is_rejected = jnp.isnan(innovation) & ~jnp.isnan(self.observations.values)
            innovation = jnp.where(is_rejected, limit.astype(innovation.dtype), innovation)
        return log_likelihood(self, innovation)


Loss = Callable[[Trial], ScalarLike | tuple[ScalarLike, ScalarLike]]


def innovation_loss(trial: Trial) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """-Σ ln N(d; 0, ρ s² + σ²) over a cycle's observations, and their number."""
    return -trial.log_likelihood, jnp.sum(~jnp.isnan(trial.observations.values))


class _CycleLoss(eqx.Module):
    """A cycle's loss and its weight, for `Save(extra=...)`. The rows and the truth start at the cycle `first`."""

    loss: Loss
    leads: int
    rows: Observations | None
    truth: Truth | None
    first: Int[Array, ""]
    last: int
    """The record's last cycle. No forecast goes beyond it, since the forcing may end there."""

    def __call__(self, cycle: Cycle) -> tuple[Float[Array, ""], Float[Array, ""]]:
        truth = self.truth and self.truth[cycle.index - self.first]  # pyright: ignore[reportArgumentType]
        ahead = self._forecast(cycle) if self.leads else None
        found = self.loss(Trial(**vars(cycle), model=cycle._problem.model, truth=truth, ahead=ahead))
        pair = found if isinstance(found, tuple) else (found, 1)
        if len(pair) != 2 or not all(eqx.is_array_like(part) and jnp.ndim(part) == 0 for part in pair):
            shapes = jax.tree.map(jnp.shape, found)
            raise InputError(f"loss must return one number, or a total and a count, but returns the shape {shapes}.")
        return jnp.asarray(pair[0], float), jnp.asarray(pair[1], float)

    def _forecast(self, cycle: Cycle) -> Ahead:
        rows, cycles = self.rows, jnp.minimum(cycle.index + jnp.arange(1, self.leads + 1), self.last)
        assert rows is not None

        def advance(members: Ensemble, index: Array) -> tuple[Ensemble, tuple]:
            row = rows[index - self.first]
            forecast = copy_with(cycle._problem, cycle=index, observations=row).forecast(members)
            mean, anomalies = centre(at_least_two(forecast.predicted))
            misfits = divide(jnp.where(jnp.isnan(row.values), 0, row.values - mean), row.error_std_for(mean, anomalies))
            whole = whole_parameters(cycle._problem.model, forecast.ensemble)
            return forecast.ensemble, (Ensemble(forecast.fields.state, whole), forecast.predicted, misfits)

        fields, predicted, misfits = jax.lax.scan(advance, cycle.ensemble, cycles)[1]
        truth = self.truth and self.truth[cycles - self.first]  # pyright: ignore[reportArgumentType]
        return Ahead(fields, predicted, misfits, rows[cycles - self.first], truth)


class Objective(eqx.Module):
    """A loss, and how many cycles its forecasts look ahead."""

    loss: Loss
    leads: int

    def total(
        self, experiment: Experiment, start: Checkpoint, cycles: int, counted: Bool[ArrayLike, " record"]
    ) -> tuple[Float[Array, ""], tuple[Float[Array, ""], Checkpoint]]:
        """The loss of the `counted` among so many cycles after a checkpoint, their weight, and the next checkpoint.

        The loss of a run that diverges is NaN.
        """
        last = len(experiment.observations) - 1
        indices = jnp.minimum(start.cycle + jnp.arange(cycles + self.leads), last)
        rows = experiment.observations[indices]
        truth = jax.tree.map(lambda field: jnp.asarray(field)[indices], experiment.truth)
        extra = _CycleLoss(self.loss, self.leads, rows if self.leads else None, truth, start.cycle, last)
        save = Save(mean=False, spread=False, details=False, extra=extra)
        result = assimilate(experiment.model, experiment.letkf, start, rows[:cycles], save=save, key=experiment.key)
        total, weight = (jnp.where(jnp.asarray(counted)[indices[:cycles]], part, 0).sum() for part in result.extra)
        return jnp.where(result.status.diverged, jnp.nan, total), (weight, result.final)
