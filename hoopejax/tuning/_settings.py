"""The settings that tuning may move, each as a function of a free variable that starts at zero."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import Leaf, copy_with, name_leaves
from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._inflation import Adaptive, Multiplicative, Relaxation
from ..analysis._localization import Taper
from ..analysis._plan import capacity_for, reach
from ..cycle._experiment import Experiment
from ..geometry._grid import Grid
from ..models._closure import StateDependent
from ..models._model import grid_of
from ..observations._network import Network

Choice = str | Callable[[Experiment], PyTree]
USUAL = ("inflation", "radius", "climatology", "closure")
NAMES = (*USUAL, "relaxation", "observation_errors")
_WIDEST_RADIUS = 4.0  # Times the first. The neighbour lists are made for it.
_WEIGHT_STEP = 0.5


class Setting(NamedTuple):
    """A leaf of the experiment. At the free variable u it is its start + step × u, or with no step × eᵘ."""

    name: str
    index: int
    step: Leaf | float | None = None
    lowest: Leaf | float = -math.inf
    highest: Leaf | float = math.inf
    """The limits of the free variable."""
    shared: bool = False
    """Whether one variable moves all the leaf's values."""
    followers: tuple[int, ...] = ()
    """Other leaves that the same variable moves."""


def _localized(experiment: Experiment) -> tuple[Taper, Grid, Network] | None:
    """The taper, the grid and the network, if the method localizes any observations."""
    taper, grid = getattr(experiment.letkf, "localization", None), grid_of(experiment.model)
    network = experiment.observations.network
    return (taper, grid, network) if taper and grid and isinstance(network, Network) and len(network) else None


def with_room(experiment: Experiment) -> Experiment:
    """The experiment with neighbour lists that let the radius grow, unless it has chosen their capacity."""
    match _localized(experiment):
        case (taper, grid, network) if taper.capacity is None:
            capacity = capacity_for(copy_with(taper, radius=taper.radius * _WIDEST_RADIUS), grid, network)
            return eqx.tree_at(lambda each: each.letkf.localization, experiment, copy_with(taper, capacity=capacity))
    return experiment


def _room(experiment: Experiment) -> float:
    """The logarithm of the factor by which the radius may grow."""
    match _localized(experiment):
        case (taper, grid, network) if taper.capacity is not None:
            return math.log(0.999 * reach(grid, network, taper.capacity) / (taper.support * float(taper.radius)))
    return math.inf


def choose(experiment: Experiment, learn: Sequence[Choice] | None) -> list[Setting]:
    """The settings that `learn` names. None takes those of `USUAL` that the experiment has."""
    leaves, structure = jax.tree.flatten(experiment)
    places = jax.tree.unflatten(structure, range(len(leaves)))
    found: dict[int, Setting] = {}
    for choice in USUAL if learn is None else learn:
        if not callable(choice) and choice not in NAMES:
            raise InputError(f"learn holds {choice!r}. Choose from {', '.join(NAMES)}, or give a function.")
        named = _settings(choice, experiment, places, leaves)
        settings = [each for each in named if eqx.is_inexact_array(leaves[each.index]) and leaves[each.index].size]
        if not settings and learn is not None:
            wanted = "array where the function points" if callable(choice) else choice
            raise InputError(f"This experiment has no {wanted} to learn.")
        found |= {each.index: each for each in settings}
    if not found:
        raise InputError(
            f"learn is empty. Choose from {', '.join(NAMES)}, or give a function such as lambda e: e.letkf.gain."
        )
    return list(found.values())


def _under(name: str, part: PyTree, **options: Any) -> list[Setting]:
    """A setting for each leaf in a part of the experiment, whose leaves have been replaced by their indices."""
    return [Setting(f"{name}.{rest}".strip("."), index, **options) for rest, index in name_leaves(part).items()]


def _settings(choice: Choice, experiment: Experiment, places: Experiment, leaves: list) -> list[Setting]:
    """The settings that one choice names. `places` is the experiment with each leaf's index in its place."""

    def parts(name: str, setting: Any) -> list[Setting]:
        estimated = setting.parameters if jax.tree.leaves(experiment.ensemble.parameters) else None
        return _under(f"{name}.state", setting.state) + _under(f"{name}.parameters", estimated)

    if callable(choice):
        chosen = {i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf)} & {*jax.tree.leaves(choice(places))}
        found = [each for each in _under("", places) if each.index in chosen]
        return [each._replace(step=float(np.abs(leaves[each.index]).mean()) / 10 or 1.0) for each in found]
    match choice, getattr(places.letkf, "localization" if choice == "radius" else choice, None):
        case "inflation", Adaptive() as inflation:
            return _under("inflation", {"prior_std": inflation.prior_std, "floor": inflation.floor})
        case "inflation", Multiplicative() as inflation:
            return parts("inflation", inflation)
        case "radius", Taper() as taper:
            radius = _under("radius", taper.radius, highest=_room(experiment))
            return radius + _under("vertical_radius", taper.vertical_radius)
        case "climatology", Climatology() as climatology:
            means = _under("climatology.mean", climatology.mean)
            steps = _spreads(climatology.mean, experiment.ensemble.parameters)
            means = [each._replace(step=step) for each, step in zip(means, steps, strict=True)]
            return means + _under("climatology.std", climatology.std)
        case "closure", _ if isinstance(places.model, StateDependent):
            return _under("closure", places.model.closure, step=_WEIGHT_STEP) + _under("memory", places.model.memory)
        case "relaxation", Relaxation() as relaxation:
            return [
                each._replace(step=0.25, lowest=-4 * leaves[each.index], highest=4 * (1 - leaves[each.index]))
                for each in parts("relaxation", relaxation)
            ]
        case "observation_errors", _:
            relative = tuple(jax.tree.leaves(places.observations.relative_error))
            return _under("observation_errors", places.observations.error_std, shared=True, followers=relative)
    return []


def _spreads(setting: PyTree, parameters: PyTree) -> list[float]:
    """For each leaf of a setting, the ensemble's spread in the parameters that it applies to.

    One digit is enough for a step, and lets similar ensembles share a compilation.
    """
    parts = jax.tree.structure(setting).flatten_up_to(parameters)
    variances = [min(np.var(np.asarray(x, float), 0).mean() for x in jax.tree.leaves(part)) for part in parts]
    return [float(f"{variance**0.5:.1g}") or 1.0 for variance in variances]


@dataclasses.dataclass(frozen=True)
class FreeVariables:
    """Turns the free variables of the chosen settings into an experiment."""

    chosen: Sequence[Setting]

    def start(self, experiment: Experiment) -> list[Array]:
        """The free variables that give the experiment as it is."""
        leaves = jax.tree.leaves(experiment)
        return [jnp.zeros(() if each.shared else leaves[each.index].shape) for each in self.chosen]

    def clip(self, free: list[Array]) -> list[Array]:
        """The nearest free variables that are allowed."""
        pairs = zip(free, self.chosen, strict=True)
        return [jnp.clip(x, each.lowest, each.highest).astype(x.dtype) for x, each in pairs]

    def apply(self, free: list[Array], experiment: Experiment) -> Experiment:
        """The experiment at these free variables."""
        leaves, structure = jax.tree.flatten(experiment)
        for x, each in zip(free, self.chosen, strict=True):
            for index in (each.index, *each.followers):
                first = jnp.asarray(leaves[index])
                moved = first * jnp.exp(x) if each.step is None else first + each.step * x
                leaves[index] = moved.astype(first.dtype)
        return jax.tree.unflatten(structure, leaves)

    def single_values(self, experiment: Experiment) -> dict[str, Array]:
        """The settings that are one number, by name."""
        leaves = jax.tree.leaves(experiment)
        return {each.name: leaves[each.index] for each in self.chosen if leaves[each.index].ndim == 0}
