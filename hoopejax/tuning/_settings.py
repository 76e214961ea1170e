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

from .._arrays import Leaf, copy_with
from .._errors import InputError
from ..analysis._inflation import Adaptive, Multiplicative
from ..analysis._plan import capacity_for, reach
from ..cycle._experiment import Experiment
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


def with_room(experiment: Experiment) -> Experiment:
    """The experiment with neighbour lists that let the radius grow, unless it has chosen their capacity."""
    taper, grid, network = getattr(experiment.letkf, "localization", None), *_places(experiment)
    if taper is None or taper.capacity is not None or grid is None or network is None:
        return experiment
    wide = copy_with(taper, radius=taper.radius * _WIDEST_RADIUS)
    roomy = copy_with(taper, capacity=capacity_for(wide, grid, network))
    return eqx.tree_at(lambda experiment: experiment.letkf.localization, experiment, roomy)


def _places(experiment: Experiment) -> tuple[Any, Network | None]:
    network = experiment.observations.network
    return grid_of(experiment.model), network if isinstance(network, Network) and len(network) else None


def choose(experiment: Experiment, learn: Sequence[Choice] | None) -> list[Setting]:
    """The settings that `learn` names. None takes those of `USUAL` that the experiment has."""
    leaves, structure = jax.tree.flatten(experiment)
    places = jax.tree.unflatten(structure, range(len(leaves)))
    found: dict[int, Setting] = {}
    for choice in USUAL if learn is None else learn:
        if not callable(choice) and choice not in NAMES:
            raise InputError(f"learn holds {choice!r}. Choose from {', '.join(NAMES)}, or give a function.")
        settings = [
            each
            for each in _settings(choice, experiment, places, leaves)
            if eqx.is_inexact_array(leaves[each.index]) and leaves[each.index].size
        ]
        if not settings and learn is not None:
            wanted = "array where the function points" if callable(choice) else choice
            raise InputError(f"This experiment has no {wanted} to learn.")
        found |= {each.index: each for each in settings}
    if not found:
        raise InputError(
            f"learn is empty. Choose from {', '.join(NAMES)}, or give a function such as lambda e: e.letkf.gain."
        )
    return list(found.values())


def _settings(choice: Choice, experiment: Experiment, places: Experiment, leaves: list) -> list[Setting]:
    """`places` is the experiment with each leaf's index in its place."""

    def under(name: str, part: PyTree, **options: Any) -> list[Setting]:
        paths = jax.tree.leaves_with_path(part)
        names = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths)
        return [
            Setting(f"{name}.{rest}".strip("."), index, **options)
            for rest, (_, index) in zip(names, paths, strict=True)
        ]

    def parts(name: str, setting: Any) -> list[Setting]:
        estimated = bool(jax.tree.leaves(experiment.ensemble.parameters))
        return under(f"{name}.state", setting.state) + under(f"{name}.parameters", setting.parameters) * estimated

    inflation, taper, climatology, relaxation = (
        getattr(places.letkf, name, None) for name in ("inflation", "localization", "climatology", "relaxation")
    )
    if callable(choice):
        chosen = set(jax.tree.leaves(choice(places)))
        return [
            each._replace(step=float(np.abs(leaves[each.index]).mean()) / 10 or 1.0)
            for each in under("", places)
            if each.index in chosen and eqx.is_inexact_array(leaves[each.index])
        ]
    if choice == "inflation" and isinstance(inflation, Adaptive):
        return under("inflation", {"prior_std": inflation.prior_std, "floor": inflation.floor})
    if choice == "inflation" and isinstance(inflation, Multiplicative):
        return parts("inflation", inflation)
    if choice == "radius" and taper is not None:
        return under("radius", taper.radius, highest=_room(experiment)) + under(
            "vertical_radius", taper.vertical_radius
        )
    if choice == "climatology" and climatology is not None:
        means = under("climatology.mean", climatology.mean)
        steps = _spreads(climatology.mean, experiment.ensemble.parameters)
        means = [each._replace(step=step) for each, step in zip(means, steps, strict=True)]
        return means + under("climatology.std", climatology.std)
    if choice == "closure" and isinstance(places.model, StateDependent):
        return under("closure", places.model.closure, step=_WEIGHT_STEP) + under("memory", places.model.memory)
    if choice == "relaxation" and relaxation is not None:
        return [
            each._replace(step=0.25, lowest=-4 * leaves[each.index], highest=4 * (1 - leaves[each.index]))
            for each in parts("relaxation", relaxation)
        ]
    if choice == "observation_errors":
        relative = tuple(jax.tree.leaves(places.observations.relative_error))
        return under("observation_errors", places.observations.error_std, shared=True, followers=relative)
    return []


def _room(experiment: Experiment) -> float:
    """The logarithm of the factor by which the radius may grow."""
    taper, grid, network = getattr(experiment.letkf, "localization", None), *_places(experiment)
    if taper is None or taper.capacity is None or grid is None or network is None:
        return math.inf
    return math.log(0.999 * reach(grid, network, taper.capacity) / (taper.support * float(taper.radius)))


def _spreads(setting: PyTree, parameters: PyTree) -> list[float]:
    """For each leaf of a setting, the ensemble's spread in the parameters that it applies to.

    One digit is enough for a step, and lets similar ensembles share a compilation.
    """
    parts = jax.tree.structure(setting).flatten_up_to(parameters)
    variances = [min(np.var(np.asarray(x, float), 0).mean() for x in jax.tree.leaves(part)) for part in parts]
    return [float(f"{variance**0.5:.1g}") or 1.0 for variance in variances]


@dataclasses.dataclass(frozen=True)
class FreeVariables:
    """The way between free variables and an experiment."""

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
