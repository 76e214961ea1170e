"""What an ensemble's metadata says. These objects hold no field's values, so workers can be sent them cheaply."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from ...geometry._grid import Grid
from .._datasets import open_dataset


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user says about the files. Most are the arguments of `analyze`, which describes them.

    Attributes:
        variables: The variables to analyse. Default: all of real numbers that lie on a grid.
        parameters: Variables to analyse as well, which may have a single value in each member.
        observed: Variables to describe but not to analyse. They may have no members, or be in the grid file.
        own_axes: Whether to ignore longitudes and latitudes that are not axes.
        time_index: Which time to read, of files that hold several.
    """

    member_dimension: str | None = None
    variables: Sequence[str] = ()
    parameters: Sequence[str] = ()
    observed: Sequence[str] = ()
    period: float | None = None
    vertical_scale: str | None = None
    surface: str | None = None
    mask: Sequence[str] = ()
    levels: Sequence[str] = ()
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    coordinates: Sequence[str] = ()
    grid_file: Path | xr.Dataset | None = None
    ignore_times: bool = False
    own_axes: bool = False
    time_index: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A file, a Zarr store or a dataset in memory.

    Attributes:
        path: Where it is, or what messages call a `dataset`.
        dimension: Its member dimension, if it has one.
        count: How many members it holds.
        dataset: The dataset, if it is in memory.
        fixed: The index that is read along a dimension of times.
        first: The index of its first member in the ensemble.
    """

    path: Path
    dimension: str | None = None
    count: int = 1
    dataset: xr.Dataset | None = None
    fixed: Mapping[str, int] = dataclasses.field(default_factory=dict)
    first: int = 0

    def open(self) -> contextlib.AbstractContextManager[Any]:
        """The content, with the interface of `netCDF4.Dataset`."""
        return open_dataset(self.path if self.dataset is None else self.dataset)

    def extent(self, variable: Any) -> dict[str, int]:
        """The dimensions that place a variable's values: not the members', nor one of which a single index is read."""
        sizes = zip(variable.dimensions, variable.shape, strict=True)
        return {name: size for name, size in sizes if size != 1 and name != self.dimension and name not in self.fixed}

    def has_members(self, variable: Any) -> bool:
        """Whether a variable has a value for each of this source's members."""
        return self.count == 1 or self.dimension in variable.dimensions


def member_name(sources: Sequence[Source], member: int) -> str:
    """What messages call a member of the ensemble."""
    source = next(source for source in sources if member < source.first + source.count)
    place = f", member {member - source.first + 1} of {source.count}" if source.count > 1 else ""
    return f"{source.path}{place}"


@dataclasses.dataclass(frozen=True)
class Term:
    """A variable that is read along a field's dimensions: the field itself, a mask, or a part of its levels.

    Attributes:
        name: Its name.
        external: Whether it is in the grid file, and not in the members.
        dimensions: Each of its own dimensions, with the field's that it is. A grid file may have other names.
        scale: The factor that brings it to the units in which it is used.
        exponential: Whether it holds the logarithm of what is used.
    """

    name: str
    external: bool = False
    dimensions: tuple[tuple[str, str], ...] = ()
    scale: float = 1.0
    exponential: bool = False

    def used(self, values: np.ndarray) -> np.ndarray:
        """Its unpacked values, after `scale` or `exponential` is applied."""
        return np.exp(values) if self.exponential else values if self.scale == 1 else values * self.scale


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """One dimension of a field.

    Attributes:
        dimension: Its name in the file.
        name: That of the variable with its coordinates, or "" if there is none and they count from 0.
        values: The coordinates, in the file's order.
        units: Their units, or "".
        downward: Whether a vertical coordinate grows downward, if the file says so.
    """

    dimension: str
    name: str
    values: Float[np.ndarray, " size"]
    units: str = ""
    downward: bool | None = None

    @property
    def counts(self) -> bool:
        """Whether the coordinates merely number the points, from 0 or from 1."""
        return bool(self.values[0] in (0, 1) and (np.diff(self.values) == 1).all())


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """Where the horizontal points of some fields lie.

    Attributes:
        grid: The points, without levels.
        axes: The file's dimensions, in the order of the grid's shape.
        origin: What in the file gives the places, for the user.
        coordinates: The variables that were read for them.
        unknown: The points whose coordinates are missing, if there are any. They count as masked.
    """

    grid: Grid
    axes: tuple[Axis, ...]
    origin: str
    coordinates: tuple[str, ...] = ()
    unknown: Bool[np.ndarray, "*shape"] | None = None

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each dimension."""
        return {axis.dimension: len(axis.values) for axis in self.axes}


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A vertical coordinate that differs from point to point, and may differ from member to member.

    Attributes:
        kind: "pressure" in Pa, or "height" or "depth" in m.
        formula: The key in `FORMULAS` of the function that gives it.
        terms: That function's arguments.
        dimension: The dimension along which the terms have their levels.
        size: Its length, which may be one more or less than that of the levels between which they lie.
        places: Where the terms lie, which need not be where the field does.
        origin: What in the file gives it, for the user.
        ground: The coordinate of the ground, if it is known.
        by_chance: Whether it comes from a variable that the levels' own definition does not name.
        above_ground: Whether it is a height above the ground, and not above sea level.
    """

    kind: str
    formula: str
    terms: Mapping[str, Term | float | Float[np.ndarray, "size 1"]]
    dimension: str
    size: int
    places: Places
    origin: str
    ground: Term | None = None
    by_chance: bool = False
    above_ground: bool = False


@dataclasses.dataclass(eq=False)
class Levels:
    """The levels along one dimension.

    Attributes:
        axis: Their own coordinate.
        kind: What it is, if that holds at every point: "pressure", "height" or "depth". Else None.
        columns: The coordinates that are computed for each point, by kind.
        ends: The least and the greatest own coordinate within the layers, if the file gives their bounds.
        numbers: The number of each level, from 1.
        doubt: Why the own coordinate's units are not believed, with the remedy, or "".
        above_ground: Whether the own coordinate is a height above the ground, if the file says.
        measure: Where the levels lie for localization, if that is the same at every point. If not, they lie at
            the column of the ensemble's `Vertical.kind`, or without one at the surface.
    """

    axis: Axis
    kind: str | None
    columns: Mapping[str, Column]
    ends: tuple[float, float] | None
    numbers: Float[np.ndarray, " levels"]
    doubt: str = ""
    above_ground: bool | None = None
    measure: Float[np.ndarray, " levels"] | None = None

    @property
    def in_sea(self) -> bool:
        """Whether they are depths, or heights below zero."""
        below_zero = self.kind == "height" and self.axis.values.max() <= 0
        return bool(self.kind == "depth" or below_zero or "depth" in self.columns)


@dataclasses.dataclass(frozen=True)
class Vertical:
    """How vertical distance is measured.

    Attributes:
        levels: The levels that set the measure.
        kind: "pressure", "height", "depth", or None if the file does not say.
        units: The coordinate's units.
        logarithmic: Whether distances are those of its logarithm.
        surface: The index of the level at which fields without levels lie, or None for each column's nearest
            to the ground or the sea's surface.
        surface_known: Whether the file or the user has said which that is.
    """

    levels: Levels
    kind: str | None
    units: str
    logarithmic: bool
    surface: int | None
    surface_known: bool = True

    def scaled(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Values of the coordinate, as distances are measured."""
        return np.log(np.maximum(values, np.finfo(float).tiny)) if self.logarithmic else values


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """A variable that can be analysed or observed.

    Attributes:
        term: Where it is stored.
        units: Its units, or "".
        meaning: Its standard name and its long name, as far as it has them.
        varies: Whether it differs between members, and is to be analysed.
        places: Its horizontal points, or None if it is one number in each member.
        layer_axes: Its other dimensions, such as levels, months or categories of ice.
        levels: The levels along the last of these, if it has any.
        masks: Variables that are zero where it is inactive, each with the size of a dimension that only it has.
        only_layer: For a field of one level: that level's kind, units, and least and greatest coordinate.
        chunks: The shape of its chunks in storage along `dimensions`, if it has any.
        form: Which form of its quantity it holds, such as "potential temperature", or "" if that is not known.
        offset: What must be added to its values to give that.
        circle: For a direction: the least value that it takes, and the size of a full turn.
        zero_is_land: Whether a point that is exactly 0 in every member is land that no mask marks.
    """

    term: Term
    units: str
    meaning: str
    varies: bool
    places: Places | None
    layer_axes: tuple[Axis, ...] = ()
    levels: Levels | None = None
    masks: tuple[tuple[Term, Mapping[str, int]], ...] = ()
    only_layer: tuple[str, str, float, float] | None = None
    chunks: tuple[int, ...] | None = None
    form: str = ""
    offset: float = 0.0
    circle: tuple[float, float] | None = None
    zero_is_land: bool = False

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def grid(self) -> Grid | None:
        return self.places and self.places.grid

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The layers' dimensions, then the grid's."""
        return self.layer_axes + (self.places.axes if self.places else ())

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(axis.dimension for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def layers(self) -> int:
        """How many values it has at one horizontal point."""
        return math.prod(len(axis.values) for axis in self.layer_axes)


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleFiles:
    """An ensemble, as its metadata describes it.

    Attributes:
        sources: The files, in the order of the members.
        fields: The variables that lie on a grid or that the user named.
        places: The points of the field with the most dimensions, or None if every field is one number.
        vertical: How vertical distance is measured, or None without levels.
        time: When the members are valid, if they say.
        notes: Messages for the user.
        reading: What the user said.
        grid_file: The source of the coordinates that the members lack.
        model: "WRF" if the files follow its conventions, else "".
        auxiliary: The "ground", the "salinity" and the "vapour", if the files have them. They need not be `fields`.
        identifiers: The variables that name the points of an unstructured grid, each with its dimension.
    """

    sources: list[Source]
    fields: dict[str, Field]
    places: Places | None
    vertical: Vertical | None
    time: Any
    notes: list[str]
    reading: Reading
    grid_file: Source | None = None
    model: str = ""
    auxiliary: dict[str, Field] = dataclasses.field(default_factory=dict)
    identifiers: dict[Term, str] = dataclasses.field(default_factory=dict)

    @property
    def path(self) -> Path:
        """The first member's file, which messages name."""
        return self.sources[0].path

    @property
    def members(self) -> int:
        return sum(source.count for source in self.sources)

    @property
    def grid(self) -> Grid | None:
        """A grid that measures distances as those of all the fields do."""
        return self.places and self.places.grid
