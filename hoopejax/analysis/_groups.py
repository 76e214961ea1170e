"""Which fields share their local transforms, and how they are stacked for the kernel."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import Leaf, copy_with, field_names, in_range, is_traced, whole_number
from .._errors import InputError
from ..geometry._grid import Grid
from ._ensemble import Ensemble
from ._localization import Taper


def _sorted_kinds(kinds: str | Sequence[str] | None) -> tuple[str, ...] | None:
    return None if kinds is None else tuple(sorted([kinds] if isinstance(kinds, str) else kinds))


class Update(eqx.Module):
    """How one field is analysed.

    Args:
        every: Analyse the field in every n-th cycle, first in the n-th. In the others it is neither inflated
            nor constrained, but its adaptive factor goes on learning. 0 never analyses it, though it can still
            be observed.
        kinds: The observations that may change it, by their `variable`. None allows all.
        level: The index of the level at which a field without levels lies. None means the grid's surface.
        radius, vertical_radius: The field's own, in place of the taper's. Each such field costs an analysis of its own.
    """

    every: int = eqx.field(default=1, static=True, converter=whole_number("every", least=0))
    kinds: Sequence[str] | None = eqx.field(default=None, static=True, converter=_sorted_kinds)
    level: int | None = eqx.field(default=None, static=True)
    _: dataclasses.KW_ONLY
    radius: Leaf | None = eqx.field(default=None, converter=in_range("radius", above=0))
    vertical_radius: Leaf | None = eqx.field(default=None, converter=in_range("vertical_radius", above=0))

    def __check_init__(self) -> None:
        if any(jnp.ndim(radius) for radius in self.radii.values()):
            raise InputError("A radius must be one number. To try several, use `jax.vmap` or `sweep`.")

    @property
    def radii(self) -> dict[str, Leaf]:
        """Those that it gives, under the taper's names."""
        given = {"radius": self.radius, "vertical_radius": self.vertical_radius}
        return {name: radius for name, radius in given.items() if radius is not None}


def _sharing(update: Update) -> tuple:
    """What fields must have in common to share their transforms. Radii may be traced, so they cannot be compared."""
    return update.every, update.kinds, id(update) if update.radii else None


def widest_taper(taper: Taper | None, updates: Mapping[str, Update]) -> Taper | None:
    """The taper with the largest radius of any field. What is laid out for that one serves them all."""
    for name, update in updates.items():
        for setting in update.radii:
            if getattr(taper, setting, None) is None:
                raise InputError(f"updates[{name!r}] has a {setting}, so the filter's localization needs one too.")
    own = [update.radius for update in updates.values() if update.radius is not None]
    if taper is None or not own:
        return taper
    radii = [taper.radius, *own]
    return copy_with(taper, radius=jnp.stack(radii).max() if is_traced(radii) else max(radii, key=float))


@dataclasses.dataclass(frozen=True)
class Place:
    """Where a field lies: at which levels, and on how many horizontal points. A global field has one of each."""

    shape: tuple[int, ...]
    local: bool
    levels: tuple[int, ...]
    points: int

    @property
    def rows(self) -> int:
        """How many values the field has at one point of one level."""
        return math.prod(self.shape) // (len(self.levels) * self.points)


def locate(name: str, shape: tuple[int, ...], update: Update, grid: Grid | None, *, vertical: bool) -> Place:
    """The place of one member's field. `grid` is None with no localization. A scalar is always global."""
    if update.radii and (grid is None or shape == ()):
        raise InputError(f"{name} is global, and sees every observation, so its Update cannot have a radius.")
    if grid is None or shape == ():
        return Place(shape, False, (0,), 1)
    rank = len(grid.shape)
    depth = 0 if grid.levels is None else len(grid.levels)
    layered = vertical and depth and len(shape) > rank
    if not update.every and (shape[-rank:] != grid.shape or (layered and shape[-rank - 1] != depth)):
        return Place(shape, False, (0,), 1)
    if shape[-rank:] != grid.shape:
        raise InputError(
            f"{name} has shape {shape} in each member, which does not end in the grid's {grid.shape}. "
            "Give each global value as a field of its own, with shape (members,)."
        )
    if layered and shape[-rank - 1] != depth:
        raise InputError(f"{name} has shape {shape} in each member, but the grid has {depth} levels.")
    if layered or not (vertical and depth):
        return Place(shape, True, tuple(range(depth if layered else 1)), math.prod(grid.shape))
    level = grid.surface if update.level is None else update.level
    if not -depth <= level < depth:
        raise InputError(f"{name} is placed at level {level}, but the grid has {depth} levels.")
    return Place(shape, True, (level % depth,), math.prod(grid.shape))


@dataclasses.dataclass(frozen=True)
class Group:
    """Fields, by their index, that see the same observations in the same cycles."""

    local: bool
    every: int
    kinds: Sequence[str] | None
    places: dict[int, Place]
    radii: dict[str, Leaf]
    """Those that replace the taper's."""

    @property
    def levels(self) -> list[int]:
        """The levels at which any of the fields lies."""
        return sorted({level for place in self.places.values() for level in place.levels})

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one member's stacked fields."""
        places = list(self.places.values())
        return sum(place.rows for place in places), len(self.levels), places[0].points

    def expand(self, array: Array, place: Place) -> Float[Array, "*lead rows levels points"]:
        """A field on the group's levels, with zero at those where it does not lie."""
        lead = array.shape[: array.ndim - len(place.shape)]
        array = array.reshape(*lead, place.rows, len(place.levels), place.points)
        if list(place.levels) == self.levels:
            return array
        layers = dict(zip(place.levels, jnp.unstack(array, axis=-2), strict=True))
        return jnp.stack([layers.get(level, jnp.zeros_like(array[..., 0, :])) for level in self.levels], -2)

    def stack(self, arrays: Sequence[Array]) -> Float[Array, "*lead fields levels points"]:
        """The group's fields, picked from all the fields, as one array."""
        return jnp.concatenate([self.expand(arrays[index], place) for index, place in self.places.items()], -3)

    def unstack(self, stacked: Float[Array, "*lead fields levels points"]) -> dict[int, Array]:
        """The inverse of `stack`, by field index."""
        fields, start = {}, 0
        for index, place in self.places.items():
            first = self.levels.index(place.levels[0])
            part = stacked[..., start : start + place.rows, first : first + len(place.levels), :]
            fields[index] = part.reshape((*stacked.shape[:-3], *place.shape))
            start += place.rows
        return fields


@dataclasses.dataclass(frozen=True)
class Fields:
    """The ensemble's leaves as the fields of an analysis: first the state's, then the parameters'.

    Leaves of one shape that are analysed alike are bundled into one field, so that many compile as soon as one.

    Attributes:
        bundles: The leaves of each field.
        state_count: How many fields are the state's.
    """

    structure: Any
    bundles: list[list[int]]
    places: list[Place]
    updates: list[Update]
    state_count: int

    @property
    def is_global(self) -> list[bool]:
        """For each field of the parameters, whether its leaves are single numbers."""
        fields = list(zip(self.bundles, self.places, strict=False))[self.state_count :]
        return [len(place.shape) == (len(bundle) > 1) for bundle, place in fields]

    def pack(self, ensemble: Ensemble) -> list[Array]:
        """The fields of an ensemble, or of anything that has a value for each of its leaves."""
        return self._bundle(jax.tree.leaves(ensemble), 0)

    def pack_parameters(self, parameters: PyTree[Array]) -> list[Array]:
        """The fields of the parameters alone."""
        return self._bundle([None] * self.bundles[self.state_count][0] + jax.tree.leaves(parameters), self.state_count)

    def _bundle(self, leaves: list[Any], first: int) -> list[Array]:
        return [
            jnp.stack([leaves[index] for index in bundle], -len(place.shape)) if len(bundle) > 1 else leaves[bundle[0]]
            for bundle, place in zip(self.bundles[first:], self.places[first:], strict=False)
        ]

    def unpack(self, fields: Sequence[Array] | Mapping[int, Array]) -> Ensemble:
        """The inverse of `pack`."""
        leaves = {}
        for index, (bundle, place) in enumerate(zip(self.bundles, self.places, strict=False)):
            parts = jnp.unstack(fields[index], axis=-len(place.shape)) if len(bundle) > 1 else [fields[index]]
            leaves.update(zip(bundle, parts, strict=True))
        return self.structure.unflatten(leaves[index] for index in sorted(leaves))

    def with_earlier(self, shapes: Sequence[tuple[int, ...]]) -> "Fields":
        """With each field a second time, in the shape that a smoother gives it."""
        places = [dataclasses.replace(place, shape=shape) for place, shape in zip(self.places, shapes, strict=True)]
        return dataclasses.replace(self, places=self.places + places, updates=self.updates * 2)

    def is_alone(self, index: int) -> bool:
        """Whether a field is global while others are local."""
        return not self.places[index].local and any(place.local for place in self.places)

    def groups(self) -> list[Group]:
        """The groups of the fields that are ever analysed."""
        groups: dict[tuple, Group] = {}
        for index, (place, update) in enumerate(zip(self.places, self.updates, strict=True)):
            if update.every and math.prod(place.shape):
                empty = Group(place.local, update.every, update.kinds, {}, update.radii)
                groups.setdefault((place.local, *_sharing(update)), empty).places[index] = place
        return list(groups.values())


def bundle_alike(structure: Any, places: Sequence[Place], updates: Sequence[Update], state_count: int) -> Fields:
    """The fields of leaves that lie at these places. Parameters keep their order, which a correlation relies on."""
    kinds = [(place, update.level, *_sharing(update)) for place, update in zip(places, updates, strict=True)]
    bundles = dict[Any, list[int]]()
    for index, kind in enumerate(kinds[:state_count]):
        bundles.setdefault(kind, []).append(index)
    runs = [list(run) for _, run in itertools.groupby(range(state_count, len(kinds)), kinds.__getitem__)]
    every = [*bundles.values(), *runs]
    stacked = [
        dataclasses.replace(places[run[0]], shape=(len(run), *places[run[0]].shape)) if len(run) > 1 else places[run[0]]
        for run in every
    ]
    return Fields(structure, every, stacked, [updates[run[0]] for run in every], len(bundles))


def arrange(ensemble: Ensemble, updates: Mapping[str, Update], taper: Taper | None, grid: Grid | None) -> Fields:
    """The fields of an ensemble, where they lie and how each is analysed."""
    leaves, structure = jax.tree.flatten(ensemble)
    names = field_names(ensemble.state, "state")
    split, names = len(names), names + field_names(ensemble.parameters, "parameters")
    usual = Update()
    rules = [updates.get(name, usual) for name in names]
    grid, vertical = (None, False) if taper is None else (grid, taper.vertical_radius is not None)
    places = [
        locate(name, leaf.shape[1:], rule, grid, vertical=vertical)
        for name, leaf, rule in zip(names, leaves, rules, strict=True)
    ]
    return bundle_alike(structure, places, rules, split)
