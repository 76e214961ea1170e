"""Learning a filter's settings from observations alone."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from .._arrays import check_range, count
from .._errors import InputError
from ..analysis._ensemble import check_members
from ..cycle._assimilate import assimilate, first_checkpoint
from ..cycle._result import Checkpoint, Save
from ..experiments._experiment import Experiment
from ..models._model import grid_of
from ._likelihood import InnovationLoss
from ._settings import Choice, Settings, choose, with_room

_WINDOW = 100
_FEWEST_WINDOWS = 4


class Tuning(eqx.Module):
    """The outcome of `tune`.

    Attributes:
        experiment: With the learned settings, and a `spin_up` that covers the training cycles. So its `run`
            scores the tuned filter on observations that the tuning never saw.
        loss: The negative log-likelihood per observation in each step's window. NaN where the filter or its
            gradient was not finite, and where the window held no observation.
        history: By name, the value before each step, and after the last, of every learned setting that is one
            number.
        training_cycles: How many of the first cycles were used.
    """

    experiment: Experiment
    loss: Float[np.ndarray, " steps"]
    history: dict[str, Float[np.ndarray, " entries"]]
    training_cycles: int = eqx.field(static=True)


def tune(
    experiment: Experiment,
    *,
    learn: Choice | Sequence[Choice] | None = None,
    steps: int = 300,
    training_cycles: int | None = None,
    window: int | None = None,
    learning_rate: float = 0.05,
    optimizer: optax.GradientTransformation | None = None,
    progress: Callable[[int], None] | None = None,
) -> Tuning:
    """Move the settings of `experiment.letkf` to where its forecasts make the observations most probable.

    The filter runs through the training cycles again and again. After each window, the gradient of its
    innovation likelihood moves the settings, and the ensemble goes on, warm. The truth is never read.

    Args:
        experiment: The problem. Its filter is the starting point.
        learn: Any of "inflation", "radius", "climatology", "closure" (see `add_closure`), "relaxation" and
            "observation_errors" (one factor on them all), or a function that picks other arrays, such as
            `lambda experiment: experiment.model.forcing`. The default is those of the first four that apply.
        steps: The number of gradient steps.
        training_cycles: How many first cycles to use. The default is the spin-up, but at least a third.
        window: The cycles in one step. The gradient reaches no further back. The default is 100, or a
            quarter of a short training stretch.
        learning_rate: Adam's largest step, about the relative change of a setting. It decays along a cosine.
        optimizer: Replaces that Adam. It acts on the logarithms of positive settings.
        progress: Called with the number of steps done.
    """
    if not isinstance(experiment, Experiment):
        raise InputError(f"experiment must be an Experiment, not {type(experiment).__name__}.")
    check_members(experiment.ensemble)
    cycles, window = training_stretch(experiment, training_cycles, window)
    steps = count(steps, "steps")
    if optimizer is None:
        rate = optax.cosine_decay_schedule(float(check_range(learning_rate, "learning_rate", above=0)), steps, 0.02)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))
    learn = [learn] if isinstance(learn, str) or callable(learn) else learn
    blind = dataclasses.replace(experiment, truth=None)
    roomy = with_room(blind)
    settings = Settings(choose(roomy, learn))
    training = dataclasses.replace(roomy, observations=roomy.observations[:cycles])
    if np.isnan(training.observations.values).all():
        raise InputError(f"The first {cycles} cycles hold no observation. Raise training_cycles.")

    free, loss, history = _descend(training, settings, optimizer, steps, window, progress)
    tuned = settings.applied(free, blind)
    history = {name: np.append(history[name], last) for name, last in settings.single_values(tuned).items()}
    tuned = dataclasses.replace(tuned, truth=experiment.truth, spin_up=max(experiment.spin_up, cycles))
    return Tuning(tuned, loss, history, cycles)


def training_stretch(experiment: Experiment, cycles: int | None, window: int | None) -> tuple[int, int]:
    """The number of training cycles and the length of a window, checked."""
    available = len(experiment.observations)
    if cycles is None:
        cycles = min(available, max(experiment.spin_up, available // 3, 2))
    if count(cycles, "training_cycles") > available:
        raise InputError(f"training_cycles is {cycles}, but there are only {available} cycles.")
    window = max(1, min(_WINDOW, cycles // _FEWEST_WINDOWS)) if window is None else count(window, "window")
    if cycles < 2 * window:
        raise InputError(
            f"Tuning needs two windows of {window} cycles, but has {cycles} training cycles. "
            "Give more cycles or a shorter window."
        )
    return cycles, window


def _descend(
    experiment: Experiment,
    settings: Settings,
    optimizer: optax.GradientTransformation,
    steps: int,
    window: int,
    progress: Callable[[int], None] | None,
) -> tuple[list[Array], np.ndarray, dict[str, np.ndarray]]:
    """The free variables at the end, and each step's loss and single values."""
    arrays, rest = eqx.partition(experiment, eqx.is_array)
    arrays, cycles = jax.device_put(arrays), len(experiment.observations)
    save = Save(mean=False, spread=False, extra=InnovationLoss(grid_of(experiment.model)))

    def loss_of(free: list[Array], arrays: PyTree, last: Checkpoint, first: Array) -> tuple[Array, tuple]:
        trial = settings.applied(free, eqx.combine(arrays, rest))
        rows = trial.observations[first + jnp.arange(window)]
        result = assimilate(trial.model, trial.letkf, last, rows, save=save, key=trial.key)
        total, number = (part.sum() for part in result.extra)
        return total / jnp.maximum(number, 1), (result.final, number, settings.single_values(trial))

    @jax.jit
    def step(free: list[Array], moments: PyTree, arrays: PyTree, last: Checkpoint, first: Array) -> tuple:
        (loss, (last, number, values)), slope = jax.value_and_grad(loss_of, has_aux=True)(free, arrays, last, first)
        change, moments = optimizer.update(slope, moments, free)
        sound = jnp.isfinite(loss + optax.tree.norm(slope))
        moved = settings.limited(optax.apply_updates(free, change))  # pyright: ignore[reportArgumentType]
        return moved, moments, last, (loss, sound, number, values)

    cold = first_checkpoint(experiment.model, experiment.letkf, experiment.ensemble)
    free = before = settings.start(experiment)
    moments, last, first, records = optimizer.init(free), cold, 0, []
    while len(records) < steps:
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
    return free, loss, history
