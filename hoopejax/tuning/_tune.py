"""Learning a method's settings and a model's constants by gradients, and choosing what to keep."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from .._arrays import check_range, count
from .._errors import InputError, log
from ..analysis._ensemble import check_members
from ..cycle._experiment import Experiment
from ..cycle._problem import check_rows, field_shapes
from ..cycle._scores import true_fields
from ..cycle._step import Assimilation
from ._descent import Descent
from ._loss import Loss, Objective, innovation_loss
from ._progress import Progress, ProgressFile
from ._settings import Choice, Free, FreeVariables, choose, with_room
from ._stretches import Cycles, Scored, first_cycles, in_stretches, split_cycles, training_stretch

_TIE = 1e-3  # In nats per observation: a likelihood that is 0.1% higher.
_STAGES = 4  # The settings after each quarter of the steps compete with the start.


class Tuning(eqx.Module):
    """The outcome of `tune`.

    Attributes:
        experiment: The first one, with the settings that were kept. Unless `held_out` was given, its `spin_up`
            covers the training cycles, so that its `run` is scored on observations that no gradient saw.
        loss: The mean loss in each step's windows. NaN where no window had a finite loss and gradient, and where
            they held no observation.
        history: By name, the value before each step, and after the last, of every learned setting that is one
            number.
        training_cycles: How many of the first cycles were used.
        held_out_loss: By the number of steps before it, each candidate's mean loss on the held-out cycles. It is
            infinite where the method diverged.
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
    experiment: Experiment | Sequence[Experiment],
    *,
    learn: Choice | Sequence[Choice] | None = None,
    loss: Loss | None = None,
    leads: int = 0,
    steps: int = 300,
    training_cycles: int | None = None,
    held_out_cycles: int | None = None,
    held_out: slice | Experiment | Sequence[slice | Experiment] | None = None,
    window: int | None = None,
    batch: int = 1,
    learning_rate: float = 0.05,
    optimizer: optax.GradientTransformation | None = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[int], None] | None = None,
) -> Tuning:
    """Learn a method's settings or a model's constants, by the gradient of a loss through the cycle.

    The method runs through the training cycles again and again. After each window, the gradient of the loss moves
    the settings, and the ensemble continues from there. The first window of each pass only warms the ensemble up.

    The start and the settings after each quarter of the steps then run through the held-out cycles, and the
    best are kept. So the result is never worse there than the start.

    Args:
        experiment: The problem, or a list of records of the same shape. All take the method of the first, and its
            values of what is learned.
        learn: Any of "inflation", "radius", "climatology", "closure" (see `add_closure`), "background" (4D-Var's
            B and Q), "relaxation", "observation_errors" (one factor on them all) and "time_scale" (with the noise,
            of a `Drifting` model), or a function that picks other arrays or modules, such as
            `lambda experiment: experiment.model.constants`. The default is those of the first five that apply.
        loss: A function from one cycle's `Trial` to a number, which is averaged over the cycles. It may also return
            a total and a count. The default is -ln N(d; 0, ρ s² + σ²) per observation, and never reads the truth.
        leads: The length, in cycles, of a forecast from every analysis, which `loss` finds in `trial.ahead`. A cycle
            counts only if its forecast stays within its own stretch of training or held-out cycles.
        steps: The number of gradient steps.
        training_cycles: How many first cycles to use. The default is the spin-up, but at least a third. With
            `held_out` it is all.
        held_out_cycles: How many cycles after those, and after the spin-up, choose the settings to keep. The
            default is all. If they hold no observation, the training cycles choose.
        held_out: Replaces that tail by slices of cycles, or by other experiments after their spin-up. The method
            runs through such slices in training too, but their loss has no part in the gradient.
        window: The cycles in one step. The gradient reaches no further back. The default is 100, or a
            quarter of a short training stretch. One window may hold all the training cycles: each step is then a whole
            run, with an exact gradient of the loss after the spin-up.
        batch: How many windows of each experiment a step takes, under `vmap`. They are evenly spaced.
        learning_rate: Adam's largest step, about the relative change of a setting. It decays along a cosine.
        optimizer: Replaces that Adam, and its steps are taken as they are. It gets a dict of the arrays by name.
            For a named setting that is positive, it gets the logarithm of the ratio to its start.
        checkpoint: A file that is written every few seconds. If it exists, the same call continues from it, exactly.
        progress: Called with the number of steps done.
    """
    given, parts = _as_list(experiment), _as_list(held_out)
    others = [part for part in parts if not isinstance(part, slice)]
    _check_arguments(given, others, loss, leads, optimizer)
    first, steps = given[0], count(steps, "steps")
    if held_out is not None and held_out_cycles is not None:
        raise InputError("Both held_out and held_out_cycles are given. Keep one.")
    if held_out is not None and training_cycles is None:
        training_cycles = len(first.observations)
    cycles, window = training_stretch(first, training_cycles, window)
    if count(batch, "batch") > cycles // window:
        raise InputError(f"batch is {batch}, but {cycles} training cycles hold only {cycles // window} windows.")
    is_held_out = in_stretches([part for part in parts if isinstance(part, slice)], len(first.observations))
    spin_up = max(first.spin_up, cycles) if held_out is None else first.spin_up
    if held_out is None:
        end = None if held_out_cycles is None else spin_up + count(held_out_cycles, "held_out_cycles", least=0)
        is_held_out[spin_up:end] = True

    roomy, objective = with_room(first), Objective(loss or innovation_loss, leads)
    settings = FreeVariables(choose(roomy, None if learn is None else _as_list(learn)))
    runs = [_like_first(run, roomy, settings, loss) for run in given]
    others = [_like_first(run, roomy, settings, loss) for run in others]
    counted, judges = split_cycles(runs, others, is_held_out, cycles, window, leads)
    if parts and not judges:
        raise InputError("held_out holds no observation to score. Give longer stretches.")
    training = [first_cycles(run, cycles) for run in runs]
    judges = judges or [Scored(run, counted) for run in training]

    optimizer = optimizer or _scaled_adam(settings, learning_rate, steps)
    descent = Descent(training, settings, objective, optimizer, counted, window, batch)
    done = _descend(descent, roomy, steps, checkpoint, progress)
    candidates = done.candidates | {steps: done.position.free}
    losses = {step: _held_out_loss(judges, settings, free, objective) for step, free in candidates.items()}
    kept = _best_step(losses, _TIE if loss is None else 0)

    last = settings.single_values(settings.apply(candidates[steps], first))
    history = {name: np.append(done.history[name], value) for name, value in last.items()}
    tuned = settings.apply(candidates[kept], first) if kept else first
    learned = {"letkf", *first._learned, *(settings.leaves if kept else ())}
    tuned = dataclasses.replace(tuned, spin_up=spin_up, _learned=tuple(sorted(learned)))
    return Tuning(tuned, done.loss, history, cycles, losses, kept)


def _as_list(given: Any) -> list:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _check_arguments(given: list, others: list, loss: object, leads: int, optimizer: object) -> None:
    for run in given or [None]:
        if not isinstance(run, Experiment):
            raise InputError(f"experiment must be an Experiment, or a list of some, not {type(run).__name__}.")
        if check_rows(run.observations) != len(given[0].observations):
            raise InputError("The experiments must have equally many cycles. Fill the shorter ones with NaN.")
    for run in others:
        if not isinstance(run, Experiment):
            raise InputError(f"held_out takes experiments or slices such as slice(100, 200), not {run!r}.")
    for run in given + others:
        check_members(run.ensemble, least=1)
    if loss is not None and not callable(loss):
        raise InputError(f"loss must be a function of a Trial, not {loss!r}.")
    if count(leads, "leads", least=0) and loss is None:
        raise InputError("leads needs a loss that reads the forecasts, such as lambda t: (t.ahead.misfits**2).mean().")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be one of optax's, such as optax.adam(1e-3), not {optimizer!r}.")


def _like_first(run: Experiment, first: Experiment, settings: FreeVariables, loss: Loss | None) -> Experiment:
    """A run with the method of the first experiment. Only a loss of the user's gets its truth."""
    run = dataclasses.replace(run, letkf=first.letkf, truth=None if loss is None else run.truth, _learned=())
    true_fields(run.truth, field_shapes(run.model, run.ensemble), len(run.observations))
    return settings.share(first, run)


def _scaled_adam(settings: FreeVariables, rate: float, steps: int) -> optax.GradientTransformation:
    """Adam on the settings in units of their usual steps, so that one rate suits them all."""
    schedule = optax.cosine_decay_schedule(float(check_range(rate, "learning_rate", above=0)), steps, 0.02)
    units = {each.name: each.step or 1.0 for each in settings.chosen}
    scale = optax.stateless(lambda updates, _: jax.tree.map(lambda x, unit: x * unit, updates, units))
    return optax.chain(scale, optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99), scale)


def _descend(
    descent: Descent, first: Experiment, steps: int, checkpoint: str | Path | None, progress: Callable | None
) -> Progress:
    """Take the steps, or those that the checkpoint still lacks."""
    history = {name: np.zeros(0) for name in descent.settings.single_values(first)}
    done = Progress(descent.start(descent.settings.start(first)), np.zeros(0), history, {})
    file = None if checkpoint is None else ProgressFile(checkpoint, descent, done)
    done = done if file is None else file.read()
    if len(done.loss) > steps:
        raise InputError(f"{checkpoint} has taken {len(done.loss)} steps already, but steps is {steps}.")
    stages = {steps * stage // _STAGES for stage in range(_STAGES)}
    try:
        while len(done.loss) < steps:
            if file is not None:
                file.write(done, only_if_due=True)
            if len(done.loss) in stages:
                done = done._replace(candidates=done.candidates | {len(done.loss): done.position.free})
            position, report = descent.step(done.position)
            done = done.after(position, jax.device_get(report))
            if progress is not None and report.is_step:
                progress(len(done.loss))
    finally:
        if file is not None:
            file.write(done)
    return done


def _held_out_loss(judges: list[Scored], settings: FreeVariables, free: Free, objective: Objective) -> float:
    """The mean loss of the scored cycles, or infinity if the method diverges.

    These runs have no break. The descent starts afresh when the filter is lost, and its gradient ends at each window,
    so it does not feel what a setting does over a long gap.
    """
    sums = []
    for run, scored in judges:
        end = int(np.flatnonzero(scored)[-1]) + 1 + objective.leads
        sums.append(_whole_run(objective, settings.apply(free, first_cycles(run, end)), scored[:end]))
    total, weight = np.sum(np.asarray(sums, float), 0)
    return float(total / weight) if weight and not np.isnan(total) else np.inf


@eqx.filter_jit
def _whole_run(objective: Objective, run: Experiment, scored: Cycles) -> tuple[Array, Array]:
    start = Assimilation(run.model, run.letkf, key=run.key).start(run.ensemble)
    total, (weight, _) = objective.total(run, start, len(scored), scored)
    return total, weight


def _best_step(losses: dict[int, float], tie: float) -> int:
    """The latest step that beats the start and ties with the best. If none beats the start, it warns and gives 0."""
    start, best = losses[0], min(loss for step, loss in losses.items() if step)
    if best < start:
        return max(step for step, loss in losses.items() if loss < start and loss <= best + tie)
    if np.isinf(start):
        cause = "The filter diverged with them, and with all that were tried. Try another starting point."
    else:
        found = "diverged" if np.isinf(best) else f"reached {best:.4g} at best"
        cause = f"Their held-out loss is {start:.4g}, and the learned ones {found}."
    log.warning(f"Tuning gained nothing, so the first settings are kept. {cause}")
    return 0
