"""What a run saves and returns."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import name_leaves, use_float64, whole_number
from ..analysis._ensemble import Ensemble
from ..analysis._method import Method
from ..analysis._result import Analysis, Counts
from ..observations._observations import Observations
from ._bundles import map_alike
from ._learning import Fit
from ._problem import Problem
from ._scores import Tally, Truth
from ._smoother import Recent
from ._spreads import describe_spreads


class Cycle(eqx.Module):
    """All that one cycle knows, for `Save(extra=...)`.

    Attributes:
        index, time: The cycle's number, from 0, and the model time of its analysis. That is NaN where JAX's
            precision cannot tell the cycles apart.
        letkf: The method, with the inflation factors that this cycle used.
        observations: This cycle's row.
        forecast: The fields before inflation and analysis.
        predicted: Each member's forecast of the observations.
        analysis: The analysis.
        ensemble: Its members with the model's own states, from which the next forecast starts.
    """

    index: Int[Array, ""]
    time: Float[Array, ""]
    letkf: Method
    observations: Observations
    forecast: Ensemble
    predicted: Float[Array, "members observations"]
    analysis: Analysis
    ensemble: Ensemble = None  # pyright: ignore[reportAssignmentType]
    _problem: Problem = None  # pyright: ignore[reportAssignmentType]


class Save(eqx.Module):
    """What a run keeps of its cycles. The default is the analysis mean and spread of each.

    Args:
        mean, spread, members: Of the analysis.
        inflation: The factors that an adaptive inflation has reached.
        innovations: Each observation's innovation and forecast variance.
        details: What the method reports of its own, such as how a minimisation went.
        extra: A function from a `Cycle` to any arrays, which the result holds as `extra`.
        every: Keep only every n-th cycle, first the n-th.
    """

    mean: bool = eqx.field(static=True, default=True, kw_only=True)
    spread: bool = eqx.field(static=True, default=True, kw_only=True)
    members: bool = eqx.field(static=True, default=False, kw_only=True)
    inflation: bool = eqx.field(static=True, default=False, kw_only=True)
    innovations: bool = eqx.field(static=True, default=False, kw_only=True)
    details: bool = eqx.field(static=True, default=True, kw_only=True)
    extra: Callable[[Cycle], PyTree] | None = eqx.field(default=None, kw_only=True)
    every: int = eqx.field(static=True, default=1, kw_only=True, converter=whole_number("every"))

    @classmethod
    def scores_only(cls) -> "Save":
        """No cycle is kept, so memory does not grow with their number."""
        return cls(mean=False, spread=False, details=False)


class Series(eqx.Module):
    """The saved cycles of the state's fields or of the parameters, time first. What was not saved is None."""

    mean: PyTree
    spread: PyTree
    members: PyTree
    inflation: PyTree


class Scores(eqx.Module):
    """A `Score` in the place of each field of the truth."""

    state: PyTree
    parameters: PyTree


def scores_of(truth: Truth | None, tallies: Iterable[Tally]) -> Scores | None:
    """From one tally for each of the truth's fields, in their order."""
    scored = jax.tree.unflatten(jax.tree.structure(truth), map_alike(Tally.score, list(tallies)))
    return scored and Scores(scored.state, scored.parameters)


class Report(eqx.Module):
    """What one step of an `Assimilation` tells of its cycle. It is one entry of a `Result`.

    Attributes:
        time: The model time of the analysis.
        state, parameters, innovation, forecast_variance, extra, details: As in `Result`, with no axis of time.
        smoothed_state, smoothed_parameters: The smoother's estimate for the cycle `lag` before this one, or None.
            In the first `lag` cycles there is no such cycle, and they mean nothing.
    """

    time: Float[Array, ""] | None
    state: Series
    parameters: Series
    innovation: Float[Array, " observations"] | None
    forecast_variance: Float[Array, " observations"] | None
    extra: PyTree
    smoothed_state: Series | None
    smoothed_parameters: Series | None
    details: PyTree = None


class Smoothed(eqx.Module):
    """The smoother's estimates, at the same times as the filter's.

    The last `lag` entries have seen fewer later cycles, and the scores leave them out.
    """

    state: Series
    parameters: Series
    scores: Scores | None
    _earlier: tuple[Series, Series] | None = None
    """The last `lag` entries of the run that this one continues, as this one has revised them."""


class Status(eqx.Module):
    """Numerical trouble, as data.

    Attributes:
        diverged_at: The index of the first cycle whose analysis was not finite, or -1.
        ill_conditioned: The number of cycles in which an analysis lost digits. See `Analysis`.
        capacity_exceeded: Whether a traced radius outgrew the taper's capacity. The run is then NaN.
    """

    diverged_at: Int[Array, "..."]
    ill_conditioned: Int[Array, "..."]
    capacity_exceeded: Bool[Array, "..."]

    @property
    def diverged(self) -> Bool[Array, "..."]:
        """Whether any analysis was not finite."""
        return self.diverged_at >= 0


class Checkpoint(eqx.Module):
    """All that one cycle hands to the next. Pass it to `assimilate` in place of an ensemble to continue.

    Attributes:
        ensemble: The last analysis, with the model's own states. A quick parameter has the next forecast's spread.
        cycle: The number of cycles done.
        factors: The adaptive inflation factors, or None.
        counts, status: Over all cycles done.
        method_state: The arrays that the method keeps beside the ensemble, if any.
    """

    ensemble: Ensemble
    cycle: Int[Array, ""]
    factors: Ensemble | None
    counts: Counts
    status: Status
    _tallies: dict[int, Tally]
    _recent: Recent | None
    _smoothed_tallies: dict[int, Tally]
    _smoothing_since: Int[Array, ""]
    _fit: Fit | None = None
    _failures: Int[Array, ""] | None = None
    method_state: PyTree = None
    _likelihood: Float[Array, "2"] | None = None
    """Only within a run. Between runs a checkpoint has no such leaf, so that stored ones fit it."""

    @property
    def failed_members(self) -> Int[Array, ""] | int:
        """How many forecasts of an external model failed, and were left out of their analysis."""
        return 0 if self._failures is None else self._failures

    @property
    def closure(self) -> Callable | None:
        """What `learn_climatology` has learned so far, for `StateDependent.with_closure`, or None."""
        return self._fit and self._fit.closure


class Result(eqx.Module):
    """The outcome of `assimilate`. Entry i of a series is the analysis at `times[i]`.

    Attributes:
        times: The model times of the saved cycles, or None if none is saved. With a `start_time` they are float64.
        state, parameters: The saved cycles.
        scores: None without a truth.
        innovation, forecast_variance: See `Analysis`. None unless saved.
        extra: What `Save(extra=...)` returned, time first.
        smoothed: None without a smoother.
        final: Where the run ended.
        details: What the method reported of each saved cycle, time first. For `FourDVar` it is a `Convergence`.
        log_likelihood: Σ ln N(d; 0, ρ s² + σ²) over the observations used after the spin-up, whatever is saved. d is
            the innovation, ρ s² the inflated variance of its forecast, and σ² that of its error. Those of a run's
            parts add up. It is NaN if the run diverged.
    """

    times: Float[Array, " saved"] | None
    state: Series
    parameters: Series
    scores: Scores | None
    innovation: Float[Array, "saved observations"] | None
    forecast_variance: Float[Array, "saved observations"] | None
    extra: PyTree
    smoothed: Smoothed | None
    final: Checkpoint
    details: PyTree = None
    log_likelihood: Float[Array, "..."] = None  # pyright: ignore[reportAssignmentType]

    @property
    def status(self) -> Status:
        """Whether the run met numerical trouble."""
        return self.final.status

    @property
    def counts(self) -> Counts:
        """How many observations were used, missing and rejected, over all cycles."""
        return self.final.counts

    def problems(self) -> list[str]:
        """In words: numerical trouble, failed members, spreads that went wrong and an unsettled fit. Not in `jit`."""
        notes = describe_spreads(self)
        notes += self.final._fit.problems() if self.final._fit else []
        if (failures := np.max(self.final.failed_members)) > 0:
            notes.append(f"{failures} forecasts of members failed or blew up. Each analysis went on without them.")
        if (cycle := np.max(self.status.diverged_at)) >= 0:
            notes.append(f"A member blew up or was not finite in cycle {cycle}. The run is NaN from there on.")
        elif (cycles := np.max(self.status.ill_conditioned)) > 0:
            notes.append(
                f"{cycles} analyses lost digits, since the forecast's spread is hundreds of times the observations' "
                f"error. Start from a narrower ensemble, or {use_float64()}."
            )
        return notes

    def summary(self) -> dict[str, Array]:
        """The scores and the status as named numbers, such as "state_rmse", "parameter_rmse" and "diverged".

        A named field's scores carry its name, as in "u_rmse", and a smoother's start with "smoothed_". The scores
        of a run that diverged are NaN.
        """
        status = self.status
        numbers = _named_scores(self.scores, "") | _named_scores(self.smoothed and self.smoothed.scores, "smoothed_")
        numbers = {name: jnp.where(status.diverged, jnp.nan, value) for name, value in numbers.items()}
        return {**numbers, "diverged": status.diverged, **vars(status)}


def _named_scores(scores: Scores | None, prefix: str) -> dict[str, Array]:
    """Each measure of each field, under a name such as "u_rmse"."""
    numbers = {}
    for part, bare in () if scores is None else ((scores.state, "state"), (scores.parameters, "parameter")):
        for name, value in name_leaves(part).items():
            field, _, measure = name.rpartition(".")
            numbers[f"{prefix}{field or bare}_{measure}"] = value
    return numbers
