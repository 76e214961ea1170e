"""Learning a filter's settings from observations alone."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import centre, check_range, count, divide, variance, variance_over
from .._errors import InputError, argument, log
from ..analysis._ensemble import at_least_two, check_members
from ..cycle._assimilate import assimilate
from ..cycle._experiment import Experiment
from ..cycle._result import Checkpoint, Cycle, Save
from ..cycle._step import Assimilation
from ..diagnostics._statistics import inflated_anomalies
from ..geometry._grid import Grid
from ..models._model import grid_of
from ._settings import Choice, FreeVariables, choose, with_room

_WINDOW = 100
_FEWEST_WINDOWS = 4
_TIE = 1e-3  # In nats per observation: a likelihood that is 0.1% higher.
_STAGES = 4  # The settings after each quarter of the steps compete with the start.


class Tuning(eqx.Module):
    """The outcome of `tune`.

    Attributes:
        experiment: With the settings that were kept, and a `spin_up` that covers the training cycles. So its
            `run` scores the tuned filter on observations that no gradient saw.
        loss: The negative log-likelihood per observation in each step's window. NaN where the filter or its
            gradient was not finite, and where the window held no observation.
        history: By name, the value before each step, and after the last, of every learned setting that is one
            number.
        training_cycles: How many of the first cycles were used.
        held_out_loss: By the number of steps before it, each candidate's loss per observation on the held-out
            cycles. It is infinite where the filter diverged.
        kept_step: The number of steps before the settings that were kept, and so their index in `history`.
            0 means that tuning gained nothing, and that the experiment has its first settings.
    """

    experiment: Experiment
    loss: Float[np.ndarray, " steps"]
    history: dict[str, Float[np.ndarray, " entries"]]
    training_cycles: int = eqx.field(static=True)
    held_out_loss: dict[int, float] = eqx.field(default_factory=dict)
    kept_step: int = eqx.field(static=True, default=-1)


def tune(
    experiment: Experiment,
    *,
    learn: Choice | Sequence[Choice] | None = None,
    steps: int = 300,
    training_cycles: int | None = None,
    held_out_cycles: int | None = None,
    window: int | None = None,
    learning_rate: float = 0.05,
    optimizer: optax.GradientTransformation | None = None,
    progress: Callable[[int], None] | None = None,
) -> Tuning:
    """Move the settings of `experiment.letkf` to where its forecasts make the observations most probable.

    The filter runs through the training cycles again and again. After each window, the gradient of its
    innovation likelihood moves the settings, and the ensemble continues from there. The truth is never read.

    The start and the settings after each quarter of the steps then run through the held-out cycles, and the
    best are kept. So the result is never worse there than the start.

    Args:
        experiment: The problem. Its method is the starting point.
        learn: Any of "inflation", "radius", "climatology", "closure" (see `add_closure`), "relaxation" and
            "observation_errors" (one factor on them all), or a function that picks other arrays, such as
            `lambda experiment: experiment.model.forcing`. The default is those of the first four that apply.
        steps: The number of gradient steps.
        training_cycles: How many first cycles to use. The default is the spin-up, but at least a third.
        held_out_cycles: How many cycles after those, and after the spin-up, choose the settings to keep. The
            default is all. If they hold no observation, the training cycles choose.
        window: The cycles in one step. The gradient reaches no further back. The default is 100, or a
            quarter of a short training stretch.
        learning_rate: Adam's largest step, about the relative change of a setting. It decays along a cosine.
        optimizer: Replaces that Adam. It acts on the logarithms of positive settings.
        progress: Called with the number of steps done.
    """
    if not isinstance(experiment, Experiment):
        raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}.")
    check_members(experiment.ensemble, least=1)
    cycles, window = training_stretch(experiment, training_cycles, window)
    steps = count(steps, "steps")
    if optimizer is None:
        rate = optax.cosine_decay_schedule(float(check_range(learning_rate, "learning_rate", above=0)), steps, 0.02)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    learn = [learn] if isinstance(learn, str) or callable(learn) else learn
    blind = dataclasses.replace(experiment, truth=None)
    roomy = with_room(blind)
    settings = FreeVariables(choose(roomy, learn))
    training = dataclasses.replace(roomy, observations=roomy.observations[:cycles], spin_up=0)
    if np.isnan(training.observations.values).all():
        raise InputError(f"The first {cycles} cycles hold no observation. Raise {argument('training_cycles')}.")
    spin_up = max(experiment.spin_up, cycles)
    held_out = _held_out_stretch(roomy, spin_up, held_out_cycles) or training

    candidates, loss, history = _descend(training, settings, optimizer, steps, window, progress)
    last = settings.single_values(settings.apply(candidates[steps], blind))
    history = {name: np.append(history[name], value) for name, value in last.items()}
    losses = {step: float(_held_out_loss(settings.apply(free, held_out))) for step, free in candidates.items()}
    kept = _best_step(losses)
    tuned = settings.apply(candidates[kept], blind) if kept else blind
    tuned = dataclasses.replace(tuned, truth=experiment.truth, spin_up=spin_up)
    return Tuning(tuned, loss, history, cycles, losses, kept)


def _held_out_stretch(experiment: Experiment, spin_up: int, cycles: int | None) -> Experiment | None:
    """The experiment up to the last held-out cycle, scored after `spin_up`. None if nothing is observed there."""
    end = len(experiment.observations) if cycles is None else spin_up + count(cycles, "held_out_cycles", least=0)
    if np.isnan(experiment.observations.values[spin_up:end]).all():
        return None
    return dataclasses.replace(experiment, observations=experiment.observations[:end], spin_up=spin_up)


def training_stretch(experiment: Experiment, cycles: int | None, window: int | None) -> tuple[int, int]:
    """The number of training cycles and the length of a window, checked."""
    available = len(experiment.observations)
    if cycles is None:
        cycles = min(available, max(experiment.spin_up, available // 3, 2))
    if count(cycles, "training_cycles") > available:
        raise InputError(f"{argument('training_cycles')} is {cycles}, but there are only {available} cycles.")
    window = max(1, min(_WINDOW, cycles // _FEWEST_WINDOWS)) if window is None else count(window, "window")
    if cycles < 2 * window:
        raise InputError(
            f"Tuning needs two windows of {window} cycles, but has {cycles} training cycles. "
            "Give more cycles or a shorter window."
        )
    return cycles, window


def _descend(
    experiment: Experiment,
    settings: FreeVariables,
    optimizer: optax.GradientTransformation,
    steps: int,
    window: int,
    progress: Callable[[int], None] | None,
) -> tuple[dict[int, list[Array]], np.ndarray, dict[str, np.ndarray]]:
    """Each candidate's free variables by the number of steps before it, and each step's loss and single values."""
    arrays, rest = eqx.partition(experiment, eqx.is_array)
    arrays, cycles = jax.device_put(arrays), len(experiment.observations)
    save = _save_loss(experiment)

    def loss_of(free: list[Array], arrays: PyTree, last: Checkpoint, first: Array) -> tuple[Array, tuple]:
        trial = settings.apply(free, eqx.combine(arrays, rest))
        rows = trial.observations[first + jnp.arange(window)]
        result = assimilate(trial.model, trial.letkf, last, rows, save=save, key=trial.key)
        total, number = (part.sum() for part in result.extra)
        return total / jnp.maximum(number, 1), (result.final, number, settings.single_values(trial))

    @jax.jit
    def step(free: list[Array], moments: PyTree, arrays: PyTree, last: Checkpoint, first: Array) -> tuple:
        (loss, (last, number, values)), slope = jax.value_and_grad(loss_of, has_aux=True)(free, arrays, last, first)
        change, moments = optimizer.update(slope, moments, free)
        sound = jnp.isfinite(loss + optax.tree.norm(slope))
        moved = settings.clip(optax.apply_updates(free, change))  # pyright: ignore[reportArgumentType]
        return moved, moments, last, (loss, sound, number, values)

    cold = Assimilation(experiment.model, experiment.letkf, key=experiment.key).start(experiment.ensemble)
    free = before = settings.start(experiment)
    moments, last, first, records = optimizer.init(free), cold, 0, []
    stages, candidates = {steps * stage // _STAGES for stage in range(_STAGES)}, {}
    while len(records) < steps:
        if len(records) in stages:
            candidates[len(records)] = free
        moved, next_moments, last, report = step(free, moments, arrays, last, np.int32(first))
        loss, sound, number, values = jax.device_get(report)
        if first > 0 or not sound:  # The first window of a pass only warms the ensemble.
            records.append((loss if sound and number else np.nan, values))
            if progress is not None:
                progress(len(records))
        if not sound:
            free = before
        elif first > 0 and number:
            before, free, moments = free, moved, next_moments
        first += window
        if not sound or first + window > cycles:
            last, first = cold, 0
    loss, history = jax.tree.map(lambda *values: np.array(values, float), *records)
    return candidates | {steps: free}, loss, history


class InnovationLoss(eqx.Module):
    """-Σ ln N(dᵢ; 0, sᵢ² + σᵢ²) over one cycle's innovations dᵢ, and their number.

    sᵢ² is the inflated forecast variance and σᵢ² the error variance. Covariances between observations are
    left out: an ensemble estimates them poorly, and the filter itself localizes them. An observation that is
    rejected as a gross error counts as if it lay on the limit, so that rejecting it gains nothing.
    """

    grid: Grid | None

    def __call__(self, cycle: Cycle) -> tuple[Float[Array, ""], Int[Array, ""]]:
        mean, anomalies = centre(at_least_two(cycle.predicted))
        values = jnp.asarray(cycle.observations.values, mean.dtype)
        present = ~jnp.isnan(values)
        error_std = cycle.observations.error_std_for(mean, anomalies)
        innovation = divide(jnp.where(present, values, mean) - mean, error_std)
        if (limit := getattr(cycle.letkf, "gross_error", None)) is not None:
            limit = limit * jnp.sqrt(1 + variance_over(anomalies, error_std))
            innovation = jnp.clip(innovation, -limit, limit).astype(mean.dtype)
        anomalies = divide(jnp.where(present, inflated_anomalies(cycle, self.grid), 0), error_std)
        spread, number = 1 + variance(anomalies), present.sum(dtype=jnp.int32)
        terms = innovation**2 / spread + jnp.log(spread) + 2 * jnp.log(error_std)
        return (terms.sum() + number * math.log(2 * math.pi)) / 2, number


def _save_loss(experiment: Experiment) -> Save:
    """Keep nothing of a run but each cycle's `InnovationLoss`."""
    return Save(mean=False, spread=False, extra=InnovationLoss(grid_of(experiment.model)))


@eqx.filter_jit
def _held_out_loss(experiment: Experiment) -> Float[Array, ""]:
    """The loss per observation after the spin-up, or infinity if the filter diverges.

    This run has no break. The descent starts afresh when the filter is lost, and its gradient ends at each window,
    so it does not feel what a setting does over a long gap.
    """
    result = experiment.run(save=_save_loss(experiment))
    total, number = (part[experiment.spin_up :].sum() for part in result.extra)
    return jnp.where(result.status.diverged | jnp.isnan(total), jnp.inf, total / number)


def _best_step(losses: dict[int, float]) -> int:
    """The latest step that beats the start and ties with the best. If none beats the start, it warns and gives 0."""
    start, best = losses[0], min(loss for step, loss in losses.items() if step)
    if best < start:
        return max(step for step, loss in losses.items() if loss < start and loss <= best + _TIE)
    if np.isinf(start):
        cause = "The filter diverged with them, and with all that were tried. Try another starting point."
    else:
        found = "diverged" if np.isinf(best) else f"reached {best:.4g} at best"
        cause = f"Their held-out loss is {start:.4g}, and the learned ones {found}."
    log.warning(f"Tuning gained nothing, so the first settings are kept. {cause}")
    return 0
