"""An ensemble in NetCDF: one file with a member dimension, or a file for each member."""

import collections
import dataclasses
import math
from collections.abc import Collection, Sequence
from pathlib import Path

import netCDF4
import numpy as np
from jaxtyping import Bool, Float, Shaped

from ..._errors import InputError, listing, suggestion
from .._limits import require_memory
from .._netcdf import is_numeric, is_packed, open_netcdf, read_values, text_attribute
from ._layout import Axis, coordinate_names, find_axes, member_dimension

# Peak memory of reading, analysing and writing, for each value of each member.
_BYTES_PER_VALUE = 100
_LARGEST = 1e100  # Squares and products of larger values would overflow.


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, its member dimension if it has one, and how many members it holds."""

    path: Path
    dimension: str | None
    count: int


@dataclasses.dataclass(frozen=True)
class Field:
    """A variable of every member.

    Attributes:
        values: float64, with NaN where a member has none.
        dimensions: The names of the axes after the members, in the order of `EnsembleFiles.axes`.
        units: Its `units` attribute, or "".
    """

    values: Float[np.ndarray, "members *shape"]
    dimensions: tuple[str, ...]
    units: str

    def masked(self) -> Bool[np.ndarray, "*shape"]:
        """Where any member has no value."""
        return np.asarray(np.isnan(self.values).any(0))


@dataclasses.dataclass(frozen=True)
class EnsembleFiles:
    """The fields that can be analysed, the grid that they share, and what the user should hear about them."""

    sources: list[Source]
    axes: dict[str, Axis]
    fields: dict[str, Field]
    notes: list[str]

    @property
    def path(self) -> Path:
        """The file that stands for all in messages."""
        return self.sources[0].path


def _order(variable: netCDF4.Variable, source: Source, dimensions: Sequence[str]) -> list[int]:
    """The transposition that brings members and `dimensions` to the front."""
    front = [variable.dimensions.index(d) for d in (source.dimension, *dimensions) if d in variable.dimensions]
    return front + [axis for axis in range(variable.ndim) if axis not in front]


def to_file_order(
    values: Shaped[np.ndarray, "members *shape"], variable: netCDF4.Variable, source: Source, field: Field
) -> Shaped[np.ndarray, "..."]:
    """One file's members in the shape of its variable."""
    order = _order(variable, source, field.dimensions)
    return values.reshape([variable.shape[axis] for axis in order]).transpose(np.argsort(order).tolist())


def _extent(variable: netCDF4.Variable, source: Source) -> dict[str, int]:
    """The dimensions that place a variable's values: not the members', nor one of length 1."""
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    return {name: size for name, size in sizes if name != source.dimension and size != 1}


def _has_members(variable: netCDF4.Variable, source: Source) -> bool:
    return source.count == 1 or source.dimension in variable.dimensions


def _sources(paths: Sequence[Path], chosen: str | None) -> list[Source]:
    sources, seen = [], set()
    for path in paths:
        with open_netcdf(path) as file:
            dimension = member_dimension(path, file, chosen)
            if dimension is None and len(paths) == 1:
                raise InputError(
                    f"{path} has no member dimension among {listing(file.dimensions)}. Name it with "
                    "--member-dimension, or give a file for each member."
                )
            sources.append(Source(path, dimension, len(file.dimensions[dimension]) if dimension else 1))
        if path.resolve() in seen:
            raise InputError(f"{path} is given twice. Name each member once.")
        seen.add(path.resolve())
    if (count := sum(source.count for source in sources)) < 2:
        raise InputError(f"{paths[0]} holds {count} member, and an analysis needs at least 2. Add members.")
    return sources


def _candidates(file: netCDF4.Dataset, source: Source, only: Collection[str], also: Collection[str]) -> list[str]:
    """The variables with members that hold real numbers, or that the user named."""
    coordinates = coordinate_names(file)
    possible = [
        name
        for name, variable in file.variables.items()
        if is_numeric(variable) and _has_members(variable, source) and name not in coordinates and variable.size
    ]
    for name in (*only, *also):
        if name not in possible:
            raise InputError(
                f"{source.path} has no variable {name!r} with members. Choose from {listing(possible)}."
                + suggestion(name, possible)
            )

    def is_real(variable: netCDF4.Variable) -> bool:
        return variable.dtype.kind == "f" or is_packed(variable)

    return [name for name in possible if name in (*only, *also) or (not only and is_real(file.variables[name]))]


def _read(sources: Sequence[Source], extents: dict[str, dict[str, int]]) -> dict[str, Field]:
    """Every member of each variable, with its dimensions in the order of `extents`."""
    members, start = sum(source.count for source in sources), 0
    fields: dict[str, Field] = {}
    for source in sources:
        with open_netcdf(source.path) as file:
            for name, extent in extents.items():
                variable = file.variables.get(name)
                if variable is None or _extent(variable, source) != extent or not _has_members(variable, source):
                    raise InputError(
                        f"{source.path} has no {name!r} with the dimensions {extent}, as {sources[0].path} "
                        "has. Give members of one model on one grid."
                    )
                units = text_attribute(variable, "units")
                if name not in fields:
                    fields[name] = Field(np.empty((members, *extent.values())), tuple(extent), units)
                if units != fields[name].units:
                    raise InputError(
                        f"{source.path} has {name!r} in {units!r}, but {sources[0].path} has it in "
                        f"{fields[name].units!r}. Give every member the same units."
                    )
                values = read_values(variable).transpose(_order(variable, source, list(extent)))
                fields[name].values[start : start + source.count] = values.reshape(-1, *extent.values())
        start += source.count
    return fields


def _check_members(sources: Sequence[Source], name: str, field: Field) -> list[str]:
    """Refuse a member that has failed, and tell of points that only some members have."""
    flat = field.values.reshape(len(field.values), -1)
    absent = np.isnan(flat)
    places = [
        f"{source.path}, member {index + 1} of {source.count}" if source.count > 1 else f"{source.path}"
        for source in sources
        for index in range(source.count)
    ]
    for failed, what in (
        (absent.all(1) & ~absent.all(), "is all NaN or missing"),
        ((np.abs(flat) > _LARGEST).any(1), f"holds an infinity or a value beyond {_LARGEST:g}"),
    ):
        if failed.any():
            raise InputError(f"{places[failed.argmax()]}: {name!r} {what}. Run that member again, or leave it out.")
    if partly := (absent.any(0) & ~absent.all(0)).sum():
        worst = places[absent.sum(1).argmax()]
        return [f"{name!r} stays as it is at {partly:,} points that some members lack, most of all {worst}."]
    return []


def _shared_axes(sources: Sequence[Source], dimensions: Sequence[str]) -> dict[str, Axis]:
    first: dict[str, Axis] = {}
    for source in sources:
        with open_netcdf(source.path) as file:
            axes = find_axes(source.path, file, dimensions)
        first = first or axes
        for role, axis in first.items():
            if role not in axes or not np.allclose(axes[role].values, axis.values, rtol=1e-6, atol=0):
                raise InputError(
                    f"{source.path} has other coordinates along {axis.dimension!r} than {sources[0].path}. "
                    "Give every member the same grid, in the same order."
                )
    return first


def read_ensemble(
    paths: Sequence[Path],
    *,
    members: str | None = None,
    variables: Collection[str] = (),
    parameters: Collection[str] = (),
) -> EnsembleFiles:
    """Read the fields of an ensemble.

    Args:
        paths: The files. Their members are joined in this order.
        members: The member dimension. Default: the one with a usual name.
        variables: The variables to read. Default: all of real numbers that lie on the grid.
        parameters: Variables to read as well, which may have a single value in each member.
    """
    sources = _sources(paths, members)
    path, count = paths[0], sum(source.count for source in sources)
    with open_netcdf(path) as file:
        notes = [f"The groups {listing(file.groups)} are copied as they are."] if file.groups else []
        extents = {
            n: _extent(file.variables[n], sources[0]) for n in _candidates(file, sources[0], variables, parameters)
        }
    size = count * sum(math.prod(extent.values()) for extent in extents.values())
    require_memory(
        size * _BYTES_PER_VALUE,
        f"Analysing the {size:,} values of {path}",
        "Analyse fewer fields at a time with --variable, or a smaller region.",
    )
    found = _read(sources, extents)
    varying = [
        name
        for name, field in found.items()
        if not all(np.array_equal(member, field.values[0], equal_nan=True) for member in field.values[1:])
    ]
    if not varying:
        raise InputError(
            f"{path}: no variable of real numbers differs between the members, so there is nothing to "
            "analyse. Perturb the members, or name a variable of integers with --variable."
        )
    votes = collections.Counter(frozenset(extents[name]) for name in varying)
    widest = max(varying, key=lambda name: (len(extents[name]), votes[frozenset(extents[name])]))
    axes = _shared_axes(sources, list(extents[widest]))
    full = tuple(axis.dimension for axis in axes.values())
    flat = full[1:] if "level" in axes else full

    fields = {}
    for name, field in found.items():
        named = name in (*variables, *parameters)
        shapes = (full, flat, ()) if named else (full, flat)
        order = next((shape for shape in shapes if set(shape) == set(field.dimensions)), None)
        if order is not None:
            notes += _check_members(sources, name, field)
            values = field.values.transpose(0, *(1 + field.dimensions.index(d) for d in order))
            fields[name] = Field(values, order, field.units)
        elif named or (name in varying and len(field.dimensions) >= len(flat)):
            raise InputError(
                f"{path}: {name!r} has the dimensions {listing(field.dimensions)}, but {widest!r} has "
                f"{listing(full)}. One analysis has one grid: choose its fields with --variable."
            )
        elif name in varying:
            mend = "" if field.dimensions else " To estimate it, name it with --parameter."
            notes.append(f"{name!r} does not lie on the grid, and is copied as it is.{mend}")
    return EnsembleFiles(sources, axes, fields, notes)
