"""From an ensemble's files to a description of them, without loading a field."""

import contextlib
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError, argument, listing, suggestion
from ...io._limits import require_memory
from ...io._netcdf import LOCK, Packing, is_packed, text_attribute
from ...io.model_files._description import EnsembleFiles, Reading, Source, Term
from ...io.model_files._fields import describe_fields
from ...io.model_files._layout import Catalog, coordinate_names, member_dimension
from ...io.model_files._lon_lat import pairs
from ...io.model_files._meanings import auxiliary_names, identifiers
from ...io.model_files._reader import VALUES_AT_ONCE, EnsembleReader, read_stored
from ...io.model_files._tiles import block_shape, cut
from ...io.model_files._wrf import check_temperatures
from ._times import common_time, member_times, time_variable

_OFTEN_ZERO = re.compile(r"rain|snow|ice|cloud|precip|graupel|hail|mixing.ratio|flux|fraction", re.IGNORECASE)
_FIRST_BLOCK = 2**14  # Members that differ mostly do so at once.
_MASK_NAME = re.compile(r"mask|^wet|^kmt$", re.IGNORECASE)


def _source(given: Path | xr.Dataset, label: str) -> Source:
    return Source(Path(label), dataset=given) if isinstance(given, xr.Dataset) else Source(Path(given))


def _sources(paths: Sequence[Path | xr.Dataset], reading: Reading) -> list[Source]:
    sources, seen, members = [], set(), 0
    for number, given in enumerate(paths, 1):
        source = _source(given, f"dataset {number}" if len(paths) > 1 else "the dataset")
        with source.open() as file:
            dimension, fixed = member_dimension(source.path, file, reading.member_dimension), {}
            if dimension is None and len(paths) == 1:
                raise InputError(
                    f"{source.path} has no member dimension among {listing(file.dimensions)}. Name it with "
                    f"{argument('member_dimension')}, or give a file for each member."
                )
            if reading.time_index is not None and (times := time_variable(file)) is not None:
                fixed = dict.fromkeys([d for d in times.dimensions if d != dimension][:1], reading.time_index)
            count = len(file.dimensions[dimension]) if dimension else 1
        sources.append(dataclasses.replace(source, dimension=dimension, count=count, fixed=fixed, first=members))
        members += count
        if source.path.resolve() in seen:
            raise InputError(f"{source.path} is given twice. Name each member once.")
        seen.add(source.path.resolve())
    if members < 2:
        raise InputError(f"{sources[0].path} holds {members} member, and an analysis needs at least 2. Add members.")
    return sources


def _candidates(catalog: Catalog, source: Source) -> list[str]:
    """The variables with members that hold real numbers, or that the user named."""
    reading = catalog.reading
    named = [*reading.variables, *reading.parameters]
    helpers = [text.rpartition("=")[2].split(",") for text in (*reading.mask, *reading.coordinates)]
    excluded = coordinate_names(catalog.file) | {name for names in helpers for name in names}
    members = {n: e for n, e in catalog.variables.items() if not e.external and source.has_members(e.variable)}
    excluded |= {entry.name for pair in pairs(members.values()) for entry in pair} - set(named)
    possible = [name for name in members if name not in excluded]
    for name in named:
        if name not in possible:
            raise InputError(
                f"{source.path} has no variable {name!r} with members. Choose from {listing(possible)}."
                + suggestion(name, possible)
            )
    real = {name for name in possible if members[name].dtype.kind == "f" or is_packed(members[name].variable)}
    return [name for name in possible if name in named or (not reading.variables and name in real)]


def _mark_land(ensemble: EnsembleFiles, masks: Sequence[str]) -> list[str]:
    """Mark the fields that may have land stored as zeros, and tell of those whose first layer shows it."""
    suspects, members = [], slice(0, 3)
    with EnsembleReader(ensemble) as reader:
        for name, field in ensemble.fields.items():
            if not field.varies or field.masks or not field.grid or _OFTEN_ZERO.search(f"{name} {field.meaning}"):
                continue
            first, *rest = field.grid.shape
            tile = (slice(max(1, VALUES_AT_ONCE // (4 * math.prod(rest)))), *[slice(None)] * len(rest))
            if first * math.prod(rest) > 8 and _looks_like_land(reader.read(name, tile, "f4", members, slice(1))):
                suspects.append(name)
            if name in suspects or (field.levels and field.levels.in_sea):
                ensemble.fields[name] = dataclasses.replace(field, zero_is_land=True)
    if not suspects:
        return []
    offered = f" It may be {' or '.join(map(repr, masks[:4]))}." if masks else ""
    return [
        f"A region of {listing(suspects)} is exactly 0 in the members, which looks like land stored as zeros. "
        f"Observations beside it are left out. To say where the land is, add {argument('mask', 'VARIABLE')}." + offered
    ]


def describe_ensemble(paths: Sequence[Path | xr.Dataset], reading: Reading | None = None) -> EnsembleFiles:
    """Work out from the metadata and the user's `reading` what NetCDF files, Zarr stores or datasets hold.

    Their members are joined in the order of `paths`.
    """
    reading = reading or Reading()
    with LOCK, contextlib.ExitStack() as stack:
        sources = _sources(paths, reading)
        first, file = sources[0], stack.enter_context(sources[0].open())
        given, grid_file, grid = reading.grid_file, None, None
        if given is not None:
            grid_file = _source(given if isinstance(given, xr.Dataset) else Path(given).absolute(), "the grid dataset")
            grid = grid_file, stack.enter_context(grid_file.open())
        catalog = Catalog(first, file, reading, grid)
        if file.groups:
            catalog.note(f"The groups {listing(file.groups)} are copied as they are.")
        names, varying, times = _candidates(catalog, first), set(), []
        for source in sources:
            with contextlib.nullcontext(file) if source is first else source.open() as other:
                for name in names:
                    _check_field(first, file.variables[name], source, other, varying)
                times += member_times(source, other)
        time = None if reading.ignore_times else common_time(sources, times)
        if not varying:
            raise InputError(
                f"{first.path}: no variable of real numbers differs between the members, so there is nothing to "
                f"analyse. Perturb the members, or name a variable of integers with {argument('variable')}."
            )
        check_temperatures(catalog, varying)
        roles = auxiliary_names(catalog)
        unasked = [name for name in roles.values() if name not in (*names, *reading.observed)]
        fields, places, vertical = describe_fields(catalog, names, varying, unasked)
        auxiliary = {role: fields[name] for role, name in roles.items() if name in fields and fields[name].places}
        fields = {name: field for name, field in fields.items() if name not in unasked}
        if reading.period is not None and (places is None or places.grid.kind != "ring"):
            raise InputError(
                f"{argument('period')} closes a line into a ring, but {first.path} is not on a line. Leave it out."
            )
        moving = [field for field in fields.values() if field.varies]
        coordinates = {name for field in moving if field.places for name in field.places.coordinates}
        coordinates |= {axis.name for field in moving for axis in field.layer_axes if axis.name}
        coordinates = sorted(name for name in coordinates if not catalog.variables[name].external)
        for source in sources:
            with contextlib.nullcontext(file) if source is first else source.open() as other:
                for name in coordinates:
                    _check_coordinate(first, file.variables[name], source, other)
        ensemble = EnsembleFiles(
            sources, fields, places, vertical, time, catalog.notes, reading, grid_file, catalog.model, auxiliary
        )
        for own in {field.places for field in fields.values() if field.places and field.places.grid.places}:
            for entry in identifiers(catalog, own.axes[0].dimension) if len(own.axes) == 1 else ():
                ensemble.identifiers[Term(entry.name, entry.external)] = own.axes[0].dimension
    ensemble.notes.extend(_mark_land(ensemble, [name for name in catalog.variables if _MASK_NAME.search(name)]))
    return ensemble


def _blocks(sizes: Mapping[str, int], most: int) -> Iterator[dict[str, slice]]:
    """Parts of an array that cover it, each of at most `most` values."""
    shape = list(sizes.values())
    return (dict(zip(sizes, block, strict=True)) for block in cut(shape, block_shape(shape, most)))


class _Twins:
    """A variable in the ensemble's first source, and in another or the same one. Their dimensions must agree."""

    def __init__(self, first: Source, own: Any, source: Source, file: Any, *, with_members: bool) -> None:
        self.sizes, self.other = first.extent(own), file.variables.get(own.name)
        self._first, self._own, self._source = first, own, source
        fits = self.other is not None and source.extent(self.other) == self.sizes
        if not fits or (with_members and not source.has_members(self.other)):
            raise InputError(
                f"{source.path} has no {own.name!r} with the dimensions {self.sizes}, as {first.path} has. "
                "Give members of one model on one grid."
            )

    def differ(self, blocks: Iterable[Mapping[str, slice]], same: Callable[..., Any]) -> bool:
        """Whether any of the other source's members is not the `same` as the ensemble's first in some block."""
        source = self._source
        members = range(source is self._first, source.count if source.dimension in self.other.dimensions else 1)
        for block in blocks if members else ():
            values = _read_member(self._own, self._first, 0, block)
            others = (_read_member(self.other, source, index, block) for index in members)
            if not all(same(other, values, equal_nan=True) for other in others):
                return True
        return False


def _read_member(variable: Any, source: Source, index: int, block: Mapping[str, slice]) -> np.ndarray:
    stored = read_stored(variable, source, Term(variable.name), slice(index, index + 1), block)
    return Packing.of(variable).unpack(stored[0])


def _check_field(first: Source, own: Any, source: Source, file: Any, varying: set[str]) -> None:
    """Check that a source has a variable as the first has. If it differs between members, add it to `varying`."""
    twins = _Twins(first, own, source, file, with_members=True)
    units, own_units = text_attribute(twins.other, "units"), text_attribute(own, "units")
    if units != own_units:
        raise InputError(
            f"{source.path} has {own.name!r} in {units!r}, but {first.path} has it in {own_units!r}. "
            "Give every member the same units."
        )
    if own.name not in varying:
        level = 4 * math.prod([*twins.sizes.values()][-2:])
        require_memory(level, f"One level of {own.name!r} in {first.path}", "Cut a region.")
        beginning = itertools.islice(_blocks(twins.sizes, _FIRST_BLOCK), math.prod(twins.sizes.values()) > _FIRST_BLOCK)
        if twins.differ(itertools.chain(beginning, _blocks(twins.sizes, VALUES_AT_ONCE)), np.array_equal):
            varying.add(own.name)


def _check_coordinate(first: Source, own: Any, source: Source, file: Any) -> None:
    """Refuse a source whose coordinate is not that of the first. Of a table, three rows are compared."""
    twins = _Twins(first, own, source, file, with_members=False)
    whole, (along, size) = dict.fromkeys(twins.sizes, slice(None)), next(iter(twins.sizes.items()))
    rows = [whole | {along: slice(row, row + 1)} for row in (0, size // 2, size - 1)]
    if twins.differ(rows if len(whole) > 1 else [whole], functools.partial(np.allclose, rtol=1e-6, atol=0)):
        raise InputError(
            f"{source.path} has other coordinates along {along!r} than {first.path}. "
            "Give every member the same grid, in the same order."
        )


def _looks_like_land(samples: np.ndarray) -> bool:
    """Whether some members' values at one level are all exactly 0 over one region, and nowhere else."""
    zero, known = samples == 0, ~np.isnan(samples[0])
    return bool((zero == zero[0]).all() and zero[0].sum() > 1 and 0.02 < zero[0].sum() / known.sum() < 0.98)
