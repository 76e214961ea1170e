"""From an ensemble's files to a description of them, without loading a field."""

import collections
import contextlib
import dataclasses
import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..._errors import InputError, listing, suggestion
from ..._messages import argument
from .._netcdf import LOCK, is_packed
from ._catalog import Catalog, Entry
from ._columns import ColumnFinder
from ._description import EnsembleFiles, Field, Levels, Places, Reading, Source, Term
from ._layout import coordinate_names, member_dimension, refuse_times
from ._levels import choose_vertical, find_levels, level_dimension, only_layer, with_measure
from ._members import check_coordinates, differing, looks_like_land
from ._places import PlaceFinder, for_field
from ._reader import VALUES_AT_ONCE, EnsembleReader
from ._times import common_time, member_times, time_variable

_OFTEN_ZERO = re.compile(r"rain|snow|ice|cloud|precip|graupel|hail|mixing.ratio|flux|fraction", re.IGNORECASE)


def _source(given: Path | xr.Dataset, label: str) -> Source:
    return Source(Path(label), dataset=given) if isinstance(given, xr.Dataset) else Source(Path(given))


def _sources(paths: Sequence[Path | xr.Dataset], reading: Reading) -> list[Source]:
    sources, seen = [], set()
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
            sources.append(dataclasses.replace(source, dimension=dimension, count=count, fixed=fixed))
        if source.path.resolve() in seen:
            raise InputError(f"{source.path} is given twice. Name each member once.")
        seen.add(source.path.resolve())
    if (count := sum(source.count for source in sources)) < 2:
        raise InputError(f"{sources[0].path} holds {count} member, and an analysis needs at least 2. Add members.")
    return sources


def _units(given: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    if isinstance(given, Mapping):
        return dict(given)
    parts = [text.partition("=") for text in given]
    for text, (name, _, units) in zip(given, parts, strict=True):
        if not name.strip() or not units.strip():
            raise InputError(f"{argument('units', text)}: give a variable and its units, as NAME=UNITS.")
    return {name.strip(): units.strip() for name, _, units in parts}


def _candidates(catalog: Catalog, source: Source, reading: Reading) -> list[str]:
    """The variables with members that hold real numbers, or that the user named."""
    named = [*reading.variables, *reading.parameters]
    helpers = [text.rpartition("=")[2].split(",") for text in (*reading.mask, *reading.coordinates)]
    excluded = coordinate_names(catalog.file) | {name for names in helpers for name in names}
    members = {n: e for n, e in catalog.variables.items() if not e.external and source.has_members(e.variable)}
    possible = [name for name in members if name not in excluded]
    for name in named:
        if name not in possible:
            raise InputError(
                f"{source.path} has no variable {name!r} with members. Choose from {listing(possible)}."
                + suggestion(name, possible)
            )
    real = {name for name in possible if members[name].dtype.kind == "f" or is_packed(members[name].variable)}
    return [name for name in possible if name in named or (not reading.variables and name in real)]


def _find_places(
    catalog: Catalog, finder: PlaceFinder, names: Sequence[str], varying: Collection[str], named: Collection[str]
) -> tuple[dict[str, Places | None], str]:
    """The places of the variables that can be analysed or observed, and the name of the main one."""
    entries = {name: catalog.variables[name] for name in names}
    moving = [name for name in names if name in varying]
    stated = {name: finder.stated(entries[name]) for name in moving}
    votes = collections.Counter(frozenset(entries[name].sizes) for name in moving)
    main = max(moving, key=lambda n: (bool(stated[n]), len(entries[n].sizes), votes[frozenset(entries[n].sizes)]))
    places = stated[main] or (finder.along_own_axes(entries[main]) if entries[main].sizes else None)
    found: dict[str, Places | None] = {}
    for name, entry in entries.items():
        own = None
        if places is not None:
            with contextlib.suppress(*[] if name in varying or name in named else [InputError]):
                own = finder.stated(entry) if stated[main] else None
                own = own if own and own.grid.kind == places.grid.kind else finder.beside(entry, places)
        if own is not None or (not entry.sizes and (name in named or places is None)):
            found[name] = own
        elif name in named or (name in varying and len(entry.sizes) >= len(places.axes if places else ())):
            raise InputError(
                f"{catalog.path}: {name!r} has the dimensions {listing(entry.dimensions)}, but {main!r} has "
                f"{listing(entries[main].dimensions)}, and nothing says where its points lie. Choose other fields "
                f"with {argument('variable')}, or name its longitudes and latitudes with "
                f"{argument('coordinates', 'LON,LAT')}."
            )
        elif name in varying:
            mend = "" if entry.sizes else f" To estimate it, name it with {argument('parameter')}."
            catalog.note(f"{name!r} does not lie on the grid, and is copied as it is.{mend}")
    return found, main


def _masks(catalog: Catalog, reading: Reading, name: str, sizes: dict[str, int], places: Places) -> Any:
    """The masks that fit a field. One with levels also fits a field without, which is active where any level is."""
    found = []
    for text in for_field(reading.mask, name):
        mask = catalog.named(text, argument("mask", text))
        extra = {} if mask.along(sizes) or sizes != places.sizes else dict([*mask.sizes.items()][: -len(sizes)])
        if mask.sizes and len(extra) < 2 and (term := mask.term(extra | sizes)):
            found.append((term, extra))
    return tuple(found)


def _check_masks(catalog: Catalog, reading: Reading, fields: Mapping[str, Field]) -> None:
    for text in (*reading.mask, *reading.coordinates):
        if (name := text.rpartition("=")[0]) and name not in fields:
            raise InputError(f"{text}: {catalog.path} has no field {name!r}, only {listing(fields)}.")
    used = {term.name for field in fields.values() for term, _ in field.masks}
    for text in reading.mask:
        mask = catalog.named(text.rpartition("=")[2], argument("mask", text))
        if mask.name not in used:
            raise InputError(
                f"{argument('mask', text)} has the dimensions {listing(mask.dimensions)}, which fit no field. "
                "Name a mask on the fields' grid."
            )
    if used and (bare := [name for name, field in fields.items() if field.varies and field.places and not field.masks]):
        catalog.note(f"No mask fits {listing(bare)}. To mask them too, repeat {argument('mask', 'VARIABLE')}.")


def _chunks(entry: Entry, dimensions: Sequence[str]) -> tuple[int, ...] | None:
    chunks = entry.variable.chunking()
    if entry.external or not isinstance(chunks, list):
        return None
    return tuple(int(chunks[entry.variable.dimensions.index(dimension)]) for dimension in dimensions)


def _fields(
    catalog: Catalog, reading: Reading, names: Sequence[str], varying: Collection[str]
) -> tuple[dict[str, Field], str]:
    """The fields, whose levels have no `measure` yet, and the name of the main one."""
    finder, named = PlaceFinder(catalog, reading), {*reading.variables, *reading.parameters}
    located, main = _find_places(catalog, finder, names, varying, named)
    if (main_places := located[main]) is None:
        columns = None
    else:
        columns = ColumnFinder(catalog, finder, main_places, reading.levels)
        for name in set(reading.observed) - set(located):
            entry = catalog.named(name, repr(name))
            if (places := (not entry.external and finder.stated(entry)) or main_places) and entry.along(places.sizes):
                located[name] = places
    fields, known_levels = {}, dict[str, Levels]()
    for name in sorted(located, key=lambda name: (name != main, name not in varying)):
        entry, places = catalog.variables[name], located[name]
        horizontal = places.sizes if places else {}
        try:
            axes = {} if entry.external else {d: finder.axis(d) for d in entry.dimensions if d not in horizontal}
            for role, axis in axes.values():
                refuse_times(catalog.path, role, axis)
        except InputError:
            if name in varying or name in named:
                raise
            continue
        along = level_dimension({dimension: role for dimension, (role, _) in axes.items()})
        if along is not None and along not in known_levels and columns is not None:
            known_levels[along] = find_levels(catalog, columns, reading, axes[along][1], entry)
        layer_axes = tuple(axes[dimension][1] for dimension in sorted(axes, key=lambda d: d == along))
        sizes = {axis.dimension: len(axis.values) for axis in layer_axes} | horizontal
        fields[name] = Field(
            entry.term(sizes) or Term(name),
            entry.text("units"),
            " ".join(filter(None, map(entry.text, ("standard_name", "long_name", "description")))),
            name in varying,
            places,
            layer_axes,
            known_levels.get(along or ""),
            _masks(catalog, reading, name, sizes, places) if places else (),
            None if axes else only_layer(catalog, entry),
            _chunks(entry, list(sizes)),
        )
    _check_masks(catalog, reading, fields)
    return {name: fields[name] for name in located if name in fields}, main


def _measure_levels(catalog: Catalog, reading: Reading, fields: dict[str, Field], main: str) -> Any:
    """Give the fields' levels their `measure`, and return how vertical distance is measured."""
    counted = collections.Counter(f.levels for f in fields.values() if f.levels and (f.varies or f.name == main))
    counted = counted or collections.Counter(field.levels for field in fields.values() if field.levels)
    if not counted:
        if reading.levels:
            raise InputError(f"{argument('levels')} is given, but {catalog.path} has none. Leave it out.")
        return None
    chief = max(counted, key=lambda levels: (bool(levels.kind or levels.columns), counted[levels], len(levels.numbers)))
    vertical = choose_vertical(catalog, chief, reading)
    every = {field.levels for field in fields.values() if field.levels}
    measured = {levels: with_measure(levels, vertical, levels is chief) for levels in every}
    fields.update({n: dataclasses.replace(f, levels=measured[f.levels]) for n, f in fields.items() if f.levels})
    return dataclasses.replace(vertical, levels=measured[chief])


def _land_note(ensemble: EnsembleFiles) -> list[str]:
    """Tell of fields that seem to have land stored as zeros. One layer of three members is looked at."""
    suspects, members = [], slice(0, 3)
    with EnsembleReader(ensemble) as reader:
        for name, field in ensemble.fields.items():
            if not field.varies or field.masks or not field.grid or _OFTEN_ZERO.search(f"{name} {field.meaning}"):
                continue
            first, *rest = field.grid.shape
            tile = (slice(max(1, VALUES_AT_ONCE // (4 * math.prod(rest)))), *[slice(None)] * len(rest))
            if first * math.prod(rest) > 8 and looks_like_land(reader.read(name, tile, "f4", members, slice(1))):  # pyright: ignore
                suspects.append(name)
    if not suspects:
        return []
    return [
        f"A region of {listing(suspects)} is exactly 0 in the members, which looks like land stored as zeros. "
        f"If it is, add {argument('mask', 'VARIABLE')}, or observations beside it are compared with those zeros."
    ]


def describe_ensemble(paths: Sequence[Path | xr.Dataset], reading: Reading | None = None) -> EnsembleFiles:
    """Work out from the metadata what an ensemble's files hold.

    Args:
        paths: NetCDF files, Zarr stores or datasets. Their members are joined in this order.
        reading: What the user says about them.
    """
    reading = reading or Reading()
    with LOCK, contextlib.ExitStack() as stack:
        sources = _sources(paths, reading)
        first, file = sources[0], stack.enter_context(sources[0].open())
        grid_file, grid = None, None
        if (given := reading.grid_file) is not None:
            grid_file = _source(given if isinstance(given, xr.Dataset) else Path(given).absolute(), "the grid dataset")
            grid = grid_file, stack.enter_context(grid_file.open())
        catalog = Catalog(first, file, grid, _units(reading.units))
        if file.groups:
            catalog.note(f"The groups {listing(file.groups)} are copied as they are.")
        names, varying, times = _candidates(catalog, first, reading), set(), []
        for source in sources:
            with contextlib.nullcontext(file) if source is first else source.open() as other:
                differing(first, file, source, other, names, varying)
                times += member_times(source, other)
        time = None if reading.ignore_times else common_time(sources, times)
        if not varying:
            raise InputError(
                f"{first.path}: no variable of real numbers differs between the members, so there is nothing to "
                f"analyse. Perturb the members, or name a variable of integers with {argument('variable')}."
            )
        fields, main = _fields(catalog, reading, names, varying)
        vertical, places = _measure_levels(catalog, reading, fields, main), fields[main].places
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
                check_coordinates(first, file, source, other, coordinates)
        ensemble = EnsembleFiles(
            sources, fields, places, vertical, time, catalog.notes, reading, grid_file, catalog.model
        )
    ensemble.notes.extend(_land_note(ensemble))
    return ensemble
