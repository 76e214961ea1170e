"""The settings that tuning may move, and the free variables that stand for them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import copy_with, name_leaves
from .._errors import InputError
from ..analysis._climatology import Climatology, with_rows
from ..analysis._groups import widest_taper
from ..analysis._inflation import Adaptive, Multiplicative, Relaxation
from ..analysis._localization import Taper
from ..analysis._plan import capacity_for, reach
from ..cycle._drifting import Drifting
from ..cycle._experiment import Experiment
from ..geometry._grid import Grid
from ..models._closure import StateDependent
from ..models._model import grid_of, replace_leaves, wrappers_of
from ..observations._network import Network

Choice = str | Callable[[Experiment], PyTree]
Free = dict[str, Array]
"""The variables that the optimizer moves, under their settings' names."""
USUAL = ("inflation", "radius", "climatology", "closure", "background")
NAMES = (*USUAL, "relaxation", "observation_errors", "time_scale")
_WIDEST_RADIUS = 4.0  # Times the first. The neighbour lists are made for it.
_WEIGHT_STEP = 0.5
_SHARE = {"step": 0.25, "lowest": 0.0, "highest": 1.0}


class Setting(NamedTuple):
    """A leaf of the experiment. Its free variable is the leaf itself or, with no step, ln(leaf / its start)."""

    name: str
    leaf: str
    """Its name among the experiment's leaves."""
    step: float | None = None
    """The change that the default optimizer takes to be large."""
    lowest: float = -math.inf
    highest: float = math.inf
    """The limits of the free variable."""
    shared: bool = False
    """Whether one variable moves all the leaf's values."""
    followers: tuple[str, ...] = ()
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
            widest = widest_taper(taper, getattr(experiment.letkf, "updates", {})) or taper
            capacity = capacity_for(copy_with(taper, radius=widest.radius * _WIDEST_RADIUS), grid, network)
            return eqx.tree_at(lambda each: each.letkf.localization, experiment, copy_with(taper, capacity=capacity))
    return experiment


def _room(experiment: Experiment, radius: float) -> float:
    """The logarithm of the factor by which a radius may grow."""
    match _localized(experiment):
        case (taper, grid, network) if taper.capacity is not None:
            return math.log(0.999 * reach(grid, network, taper.capacity) / (taper.support * radius))
    return math.inf


def choose(experiment: Experiment, learn: Sequence[Choice] | None) -> list[Setting]:
    """The settings that `learn` names. None takes those of `USUAL` that the experiment has."""
    leaves = name_leaves(experiment)
    places = jax.tree.unflatten(jax.tree.structure(experiment), leaves)
    found: dict[str, Setting] = {}
    for choice in USUAL if learn is None else learn:
        if not callable(choice) and choice not in NAMES:
            raise InputError(f"learn holds {choice!r}. Choose from {', '.join(NAMES)}, or give a function.")
        named = _settings(choice, experiment, places, leaves)
        settings = [each for each in named if eqx.is_inexact_array(leaves[each.leaf]) and leaves[each.leaf].size]
        if not settings and learn is not None:
            wanted = "array where the function points" if callable(choice) else choice
            raise InputError(f"This experiment has no {wanted} to learn.")
        found |= {each.leaf: each for each in settings}
    if not found:
        raise InputError(
            f"learn is empty. Choose from {', '.join(NAMES)}, or give a function such as lambda e: e.letkf.gain."
        )
    return list(found.values())


def _under(name: str, part: PyTree, **options: Any) -> list[Setting]:
    """A setting for each leaf in a part of the experiment, whose leaves have been replaced by their names."""
    return [Setting(f"{name}.{rest}".strip("."), leaf, **options) for rest, leaf in name_leaves(part).items()]


def _settings(choice: Choice, experiment: Experiment, places: Experiment, leaves: dict) -> list[Setting]:
    """The settings that one choice names. `places` is the experiment with each leaf's name in its place."""

    def parts(name: str, setting: Any) -> list[Setting]:
        estimated = setting.parameters if jax.tree.leaves(experiment.ensemble.parameters) else None
        return _under(f"{name}.state", setting.state) + _under(f"{name}.parameters", estimated)

    if callable(choice):
        picked = [name for name in jax.tree.leaves(choice(places)) if eqx.is_inexact_array(leaves.get(name))]
        return [Setting(name, name, _tenth(leaves[name])) for name in picked if leaves[name].size]
    match choice, getattr(places.letkf, "localization" if choice == "radius" else choice, None):
        case "inflation", Adaptive() as inflation:
            return _under("inflation", {"prior_std": inflation.prior_std, "floor": inflation.floor})
        case "inflation", Multiplicative() as inflation:
            return parts("inflation", inflation)
        case "radius", Taper() as taper:
            radii, heights = _under("radius", taper.radius), _under("vertical_radius", taper.vertical_radius)
            for field, update in getattr(places.letkf, "updates", {}).items():
                radii += _under(f"radius.{field}", update.radius)
                heights += _under(f"vertical_radius.{field}", update.vertical_radius)
            return [each._replace(highest=_room(experiment, float(leaves[each.leaf]))) for each in radii] + heights
        case "climatology", Climatology() as climatology:
            means = _under("climatology.mean", climatology.mean)
            steps = _spreads(
                with_rows(climatology, lambda forcing: forcing.values).mean, experiment.ensemble.parameters
            )
            means = [each._replace(step=step) for each, step in zip(means, steps, strict=True)]
            return means + _under("climatology.std", climatology.std)
        case "closure", _ if isinstance(places.model, StateDependent):
            return _under("closure", places.model.closure, step=_WEIGHT_STEP) + _under("memory", places.model.memory)
        case "relaxation", Relaxation() as relaxation:
            return [each._replace(**_SHARE) for each in parts("relaxation", relaxation)]
        case "background", covariance if covariance is not None:
            found = _under("background", covariance) + _under("model_error", getattr(places.letkf, "model_error", None))
            found = [each for each in found if not each.name.endswith(".root") and np.any(leaves[each.leaf])]
            return [each._replace(**_SHARE) if each.name.endswith(".weight") else each for each in found]
        case "time_scale", _:
            drifting = [each for each in wrappers_of(places.model) if isinstance(each, Drifting)][:1]
            found = [
                x for each in drifting for x in _under("time_scale", each.time_scale) + _under("noise", each.noise)
            ]
            return [each for each in found if np.isfinite(leaves[each.leaf]).all() and np.all(leaves[each.leaf])]
        case "observation_errors", _:
            relative = tuple(jax.tree.leaves(places.observations.relative_error))
            return _under("observation_errors", places.observations.error_std, shared=True, followers=relative)
    return []


def _tenth(leaf: np.ndarray) -> float:
    """A tenth of an array's usual size, or 1 for zeros."""
    return float(np.abs(leaf).mean()) / 10 or 1.0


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

    @property
    def leaves(self) -> list[str]:
        """The names of the leaves that move."""
        return [leaf for each in self.chosen for leaf in (each.leaf, *each.followers)]

    def start(self, experiment: Experiment) -> Free:
        """The free variables that give the experiment as it is."""
        leaves, free = name_leaves(experiment), {}
        for each in self.chosen:
            leaf = jnp.asarray(leaves[each.leaf], jnp.result_type(leaves[each.leaf]))
            free[each.name] = leaf if each.step else jnp.zeros(() if each.shared else leaf.shape, leaf.dtype)
        return free

    def clip(self, free: Free) -> Free:
        """The nearest free variables that are allowed."""
        limited = [each for each in self.chosen if math.isfinite(each.highest)]
        return free | {each.name: jnp.clip(free[each.name], each.lowest, each.highest) for each in limited}

    def apply(self, free: Free, experiment: Experiment) -> Experiment:
        """The experiment at these free variables."""
        leaves, moved = name_leaves(experiment), {}
        for each in self.chosen:
            for leaf in (each.leaf, *each.followers):
                moved[leaf] = free[each.name] if each.step else leaves[leaf] * jnp.exp(free[each.name])
        return replace_leaves(experiment, moved)

    def share(self, first: Experiment, other: Experiment) -> Experiment:
        """Another experiment with the first one's values of the settings. It keeps its own observations' errors."""
        leaves, own = name_leaves(first), name_leaves(other)
        values = {each.leaf: leaves[each.leaf] for each in self.chosen if not each.shared}
        for name in self.leaves:
            if name not in own or (name in values and np.shape(own[name]) != values[name].shape):
                raise InputError(f"Every experiment needs a {name} of the same shape, since that is learned.")
        return replace_leaves(other, values)

    def single_values(self, experiment: Experiment) -> dict[str, Array]:
        """The settings that are one number, by name."""
        leaves = name_leaves(experiment)
        return {each.name: leaves[each.leaf] for each in self.chosen if leaves[each.leaf].ndim == 0}
