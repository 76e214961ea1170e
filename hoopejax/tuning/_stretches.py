"""Which cycles of which runs train, and which are held out to choose the settings that are kept."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._arrays import count
from .._errors import InputError, argument
from ..cycle._experiment import Experiment

Cycles = Bool[np.ndarray, " cycles"]
_WINDOW = 100
_FEWEST_WINDOWS = 4


class Scored(NamedTuple):
    """A run, and the cycles whose loss counts."""

    run: Experiment
    cycles: Cycles

    @property
    def is_observed(self) -> bool:
        """Whether those cycles hold an observation."""
        return not np.isnan(np.asarray(self.run.observations.values)[self.cycles]).all()


def training_stretch(experiment: Experiment, cycles: int | None, window: int | None) -> tuple[int, int]:
    """The number of training cycles and the length of a window, checked."""
    available = len(experiment.observations)
    if cycles is None:
        cycles = min(available, max(experiment.spin_up, available // 3, 2))
    if count(cycles, "training_cycles") > available:
        raise InputError(f"{argument('training_cycles')} is {cycles}, but there are only {available} cycles.")
    window = max(1, min(_WINDOW, cycles // _FEWEST_WINDOWS)) if window is None else count(window, "window")
    if cycles < 2 * window and cycles != window:
        raise InputError(
            f"Tuning needs two windows of {window} cycles, but has {cycles} training cycles. "
            "Give more cycles, a shorter window, or one window of them all."
        )
    return cycles, window


def first_cycles(run: Experiment, cycles: int) -> Experiment:
    """The run up to a cycle, with no spin-up."""
    truth = run.truth and run.truth[:cycles]
    return dataclasses.replace(run, observations=run.observations[:cycles], truth=truth, spin_up=0)


def in_stretches(stretches: Sequence[slice], cycles: int) -> Cycles:
    """Which of so many cycles lie in any of the user's stretches."""
    inside = np.zeros(cycles, bool)
    for stretch in stretches:
        if not len(inside[stretch]) or (stretch.stop or 0) > cycles:
            raise InputError(f"held_out has {stretch}, which is no stretch of the {cycles} cycles.")
        inside[stretch] = True
    return inside


def split_cycles(
    runs: Sequence[Experiment], others: Sequence[Experiment], is_held_out: Cycles, cycles: int, window: int, leads: int
) -> tuple[Cycles, list[Scored]]:
    """Which of the first `cycles` have a part in the gradient, and the held-out stretches that hold observations.

    `others` are held out whole. The first window only warms the ensemble, and cycles after the last are left over.
    If one window holds all the cycles, the spin-up warms the ensemble.
    """
    index, warm_up = np.arange(cycles), runs[0].spin_up if window == cycles else window
    counted = _with_leads(~is_held_out[:cycles] & (index >= warm_up) & (index < cycles - cycles % window), leads)
    if not any(Scored(first_cycles(run, cycles), counted).is_observed for run in runs):
        raise InputError(
            f"The first {cycles} cycles hold no observation to learn from, apart from those that warm the ensemble up "
            f"or are held out. Raise {argument('training_cycles')}."
        )
    judges = [Scored(run, _with_leads(is_held_out, leads)) for run in runs]
    judges += [Scored(run, _with_leads(np.arange(len(run.observations)) >= run.spin_up, leads)) for run in others]
    return counted, [judge for judge in judges if judge.is_observed]


def _with_leads(chosen: Cycles, leads: int) -> Cycles:
    """The chosen cycles after which so many more are chosen too."""
    return np.asarray(np.lib.stride_tricks.sliding_window_view(np.pad(chosen, (0, leads)), leads + 1).all(1))
