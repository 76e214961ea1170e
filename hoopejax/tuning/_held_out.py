"""Choosing among candidate settings by their loss on observations that no gradient saw."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cycle._experiment import Experiment
from ..cycle._result import Save
from ..models._model import grid_of
from ._likelihood import InnovationLoss

_TIE = 1e-3  # In nats per observation: a likelihood that is 0.1% higher.


def held_out_losses(candidates: Mapping[int, Experiment]) -> dict[int, float]:
    """Each candidate's loss per observation after its spin-up, or infinity if its filter diverges.

    Each runs from the first cycle without a break. The descent starts afresh when the filter is lost, and its
    gradient ends at each window, so it does not feel what a setting does over a long gap. This run does.
    """
    return {step: float(_loss_after_spin_up(experiment)) for step, experiment in candidates.items()}


@eqx.filter_jit
def _loss_after_spin_up(experiment: Experiment) -> Float[Array, ""]:
    result = experiment.run(save=Save(mean=False, spread=False, extra=InnovationLoss(grid_of(experiment.model))))
    total, number = (part[experiment.spin_up :].sum() for part in result.extra)
    return jnp.where(result.status.diverged | jnp.isnan(total), jnp.inf, total / number)


def best_step(losses: Mapping[int, float]) -> int:
    """The latest step that beats the start and ties with the best, or 0 if none beats the start."""
    best = min(losses.values())
    return max((step for step, loss in losses.items() if loss < losses[0] and loss <= best + _TIE), default=0)
