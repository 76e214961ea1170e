"""A run in pieces of the scan, so that it can show its progress."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from ..analysis._letkf import LETKF
from ..cycle._assimilate import assimilate
from ..cycle._result import Result, Save
from ..cycle._smoother import Smoother
from ..experiments._experiment import Experiment

_MOST_PIECES = 40


def run_in_pieces(
    experiment: Experiment,
    letkf: LETKF,
    save: Save,
    advance: Callable[[int], None],
    smoother: Smoother | None,
) -> Result:
    """The result of `experiment.run`. The pieces are equal, so that they share one compilation."""
    if smoother is not None:  # Each piece would end in entries that are not fully smoothed.
        return experiment.run(letkf, save=save, smoother=smoother)
    cycles = len(experiment.observations)
    length = cycles // max(pieces for pieces in range(1, _MOST_PIECES + 1) if cycles % pieces == 0)
    observations, truth = jax.device_get((experiment.observations, experiment.truth))
    start, scores, results = experiment.ensemble, None, []
    for first in range(0, cycles, length):
        rows = slice(first, first + length)
        result = assimilate(
            experiment.model,
            letkf,
            start,
            observations[rows],
            truth=truth and truth[rows],
            spin_up=experiment.spin_up,
            save=save,
            key=experiment.key,
        )
        start, scores = result.final, result.scores
        results.append(jax.device_get(dataclasses.replace(result, scores=None, final=None)))
        advance(first + length)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    return dataclasses.replace(joined, scores=scores, final=start)
