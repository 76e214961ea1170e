"""Each variable's places, levels and masks."""

import collections
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..._errors import InputError, listing
from ..._messages import argument
from ._catalog import Catalog, Entry
from ._columns import ColumnFinder
from ._description import Field, Levels, Places, Reading, Term, Vertical
from ._layout import refuse_times
from ._levels import choose_vertical, find_levels, level_dimension, only_layer, with_measure
from ._meanings import circle_of, form_of, meaning_of
from ._own_axes import AxesFinder
from ._places import PlaceFinder, for_field
from ._wrf import BASE_TEMPERATURE, temperature_form


def _needs_places(entry: Entry, main: Places | None) -> bool:
    """Whether a variable is so large that it must be a field on some grid, unlike a profile or a single number."""
    if main and len(main.axes) == 1 and main.grid.places:
        return any(4 * size >= main.grid.shape[0] for size in entry.sizes.values())  # Edges, faces or vertices.
    return len(entry.sizes) >= min(2, len(main.axes) if main else 0)


def _find_places(
    catalog: Catalog, reading: Reading, finder: PlaceFinder, names: Sequence[str], varying: Collection[str]
) -> tuple[dict[str, Places | None], str]:
    """The places of the variables that can be analysed or observed, and the name of the main one."""
    entries = {name: catalog.variables[name] for name in names}
    own_axes, named = AxesFinder(catalog, reading, finder), {*reading.variables, *reading.parameters}
    moving = [name for name in names if name in varying]
    stated = {name: finder.stated(entries[name]) for name in moving}
    votes = collections.Counter(frozenset(entries[name].sizes) for name in moving)
    main = max(moving, key=lambda n: (bool(stated[n]), len(entries[n].sizes), votes[frozenset(entries[n].sizes)]))
    places = stated[main] or (own_axes.spanned(entries[main]) if entries[main].sizes else None)
    for axis in places.axes if places and not stated[main] else ():
        if not axis.name:
            catalog.note(f"{axis.dimension!r} has no coordinates, so its points count from 0.")
    found: dict[str, Places | None] = {}
    for name, entry in entries.items():
        located = None
        if places is not None:
            try:
                located = finder.stated(entry) if stated[main] else None
                if located is None or located.grid.kind != places.grid.kind:
                    located = own_axes.beside(entry, places)
            except InputError:  # A variable that is neither analysed nor named is simply left out.
                if name in varying or name in named:
                    raise
        if located is not None or (not entry.sizes and (name in named or places is None)):
            found[name] = located
        elif name in named or (name in varying and _needs_places(entry, places)):
            raise InputError(
                f"{catalog.path}: {name!r} has the dimensions {listing(entry.dimensions)}, but {main!r} has "
                f"{listing(entries[main].dimensions)}, and nothing says where its points lie. Choose other fields "
                f"with {argument('variable')}, or name its longitudes and latitudes with "
                f"{argument('coordinates', 'LON,LAT')}."
            )
        elif name in varying:
            remedy = "" if entry.sizes else f" To estimate it, name it with {argument('parameter')}."
            catalog.note(f"{name!r} does not lie on the grid, and is copied as it is.{remedy}")
    return found, main


def _masks(catalog: Catalog, reading: Reading, name: str, sizes: dict[str, int], places: Places) -> Any:
    """The masks that fit a field. One with levels also fits a field without, which is active where any level is."""
    found = []
    for text in for_field(reading.mask, name):
        mask = catalog.require(text, argument("mask", text))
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
        mask = catalog.require(text.rpartition("=")[2], argument("mask", text))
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


def describe_fields(
    catalog: Catalog, reading: Reading, names: Sequence[str], varying: Collection[str], optional: Sequence[str] = ()
) -> tuple[dict[str, Field], str]:
    """The fields, whose levels have no `measure` yet, and the name of the main one. `optional` ones may be left out."""
    external = [name for name in optional if catalog.variables[name].external]
    names = [*names, *(name for name in optional if name not in external)]
    finder, named = PlaceFinder(catalog, reading), {*reading.variables, *reading.parameters}
    located, main = _find_places(catalog, reading, finder, names, varying)
    main_places, columns = located[main], None
    if main_places is not None:
        columns = ColumnFinder(catalog, finder, main_places, reading.levels)
        for name in {*reading.observed, *external} - set(located):
            entry = catalog.require(name, repr(name))
            if (places := (not entry.external and finder.stated(entry)) or main_places) and entry.along(places.sizes):
                located[name] = places
    fields, known_levels = {}, dict[str, Levels]()
    for name in sorted(located, key=lambda name: (name != main, name not in varying)):
        entry, places = catalog.variables[name], located[name]
        horizontal = places.sizes if places else {}
        try:
            axes = {} if entry.external else {d: catalog.axis(d) for d in entry.dimensions if d not in horizontal}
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
            term=entry.term(sizes) or Term(name),
            units=entry.text("units"),
            meaning=meaning_of(entry),
            varies=name in varying,
            places=places,
            layer_axes=layer_axes,
            levels=known_levels.get(along or ""),
            masks=_masks(catalog, reading, name, sizes, places) if places else (),
            only_layer=None if axes else only_layer(catalog, entry),
            chunks=_chunks(entry, list(sizes)),
            form=temperature_form(catalog, name) or form_of(catalog, entry),
            offset=BASE_TEMPERATURE if temperature_form(catalog, name) else 0.0,
            circle=circle_of(entry),
        )
    _check_masks(catalog, reading, fields)
    return {name: fields[name] for name in located if name in fields}, main


def measure_levels(catalog: Catalog, reading: Reading, fields: dict[str, Field], main: str) -> Vertical | None:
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
