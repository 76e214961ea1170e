"""Each variable's places, levels and masks."""

import contextlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..._errors import InputError, argument, listing
from ._description import Axis, Field, Places, Term, Vertical
from ._layout import Catalog, Entry, refuse_times
from ._levels import LevelFinder, measure_levels, only_layer
from ._meanings import circle_of, form_of, meaning_of
from ._places import for_field, main_variable, places_beside
from ._wrf import BASE_TEMPERATURE, temperature_form


def _refuse_unplaced(catalog: Catalog, entry: Entry, main: Entry, places: Places | None, *, named: bool) -> None:
    """Refuse a variable without places if the user names it, or if it is so large that it must lie on some grid."""
    if places and len(places.axes) == 1 and places.grid.places:
        is_large = any(4 * size >= places.grid.shape[0] for size in entry.sizes.values())  # Edges, faces or vertices.
    else:
        is_large = len(entry.sizes) >= min(2, len(places.axes) if places else 0)
    if named or is_large:
        raise InputError(
            f"{catalog.path}: {entry.name!r} has the dimensions {listing(entry.dimensions)}, but {main.name!r} has "
            f"{listing(main.dimensions)}, and nothing says where its points lie. Choose other fields with "
            f"{argument('variable')}, or name its longitudes and latitudes with {argument('coordinates', 'LON,LAT')}."
        )
    remedy = "" if entry.sizes else f" To estimate it, name it with {argument('parameter')}."
    catalog.note(f"{entry.name!r} does not lie on the grid, and is copied as it is.{remedy}")


def _masks(catalog: Catalog, name: str, sizes: dict[str, int], places: Places) -> Any:
    """The masks that fit a field. One with levels also fits a field without, which is active where any level is."""
    found = []
    for text in for_field(catalog.reading.mask, name):
        mask = catalog.require(text, argument("mask", text))
        extra = {} if mask.along(sizes) or sizes != places.sizes else dict([*mask.sizes.items()][: -len(sizes)])
        if mask.sizes and len(extra) < 2 and (term := mask.term(extra | sizes)):
            found.append((term, extra))
    return tuple(found)


def _check_masks(catalog: Catalog, fields: Mapping[str, Field]) -> None:
    for text in (*catalog.reading.mask, *catalog.reading.coordinates):
        if (name := text.rpartition("=")[0]) and name not in fields:
            raise InputError(f"{text}: {catalog.path} has no field {name!r}, only {listing(fields)}.")
    used = {term.name for field in fields.values() for term, _ in field.masks}
    for text in catalog.reading.mask:
        mask = catalog.require(text.rpartition("=")[2], argument("mask", text))
        if mask.name not in used:
            raise InputError(
                f"{argument('mask', text)} has the dimensions {listing(mask.dimensions)}, which fit no field. "
                "Name a mask on the fields' grid."
            )
    if used and (bare := [name for name, field in fields.items() if field.varies and field.places and not field.masks]):
        catalog.note(f"No mask fits {listing(bare)}. To mask them too, repeat {argument('mask', 'VARIABLE')}.")


def _layer_axes(catalog: Catalog, entry: Entry, places: Places | None) -> tuple[tuple[Axis, ...], bool]:
    """A variable's axes that are not horizontal, and whether the last of them holds levels."""
    others = [name for name in entry.dimensions if not entry.external and name not in (places.sizes if places else ())]
    roles = {axis: role for role, axis in map(catalog.axis, others)}
    for axis, role in roles.items():
        refuse_times(catalog.path, role, axis)
    possible = [axis for axis, role in roles.items() if role != "month"]
    stated = [axis for axis in possible if roles[axis] == "level"]
    named = [axis for axis in possible if re.search("lev|lay|bottom_top", axis.dimension, re.IGNORECASE)]
    vertical = next((found[0] for found in (possible, stated, named) if len(found) == 1), None)
    return tuple(sorted(roles, key=lambda axis: axis is vertical)), vertical is not None


def _field(catalog: Catalog, finder: LevelFinder | None, entry: Entry, places: Places | None, varies: bool) -> Field:
    axes, has_levels = _layer_axes(catalog, entry, places)
    sizes = {axis.dimension: len(axis.values) for axis in axes} | (places.sizes if places else {})
    chunks, stored = entry.variable.chunking(), entry.variable.dimensions
    is_chunked, form = isinstance(chunks, list) and not entry.external, temperature_form(catalog, entry.name)
    return Field(
        term=entry.term(sizes) or Term(entry.name),
        units=entry.text("units"),
        meaning=meaning_of(entry),
        varies=varies,
        places=places,
        layer_axes=axes,
        levels=finder.levels(axes[-1], entry) if finder and has_levels else None,
        masks=_masks(catalog, entry.name, sizes, places) if places else (),
        only_layer=None if axes else only_layer(catalog, entry),
        chunks=tuple(int(chunks[stored.index(dimension)]) for dimension in sizes) if is_chunked else None,
        form=form or form_of(catalog, entry),
        offset=BASE_TEMPERATURE if form else 0.0,
        circle=circle_of(entry),
    )


def describe_fields(
    catalog: Catalog, names: Sequence[str], varying: Collection[str], optional: Sequence[str] = ()
) -> tuple[dict[str, Field], Places | None, Vertical | None]:
    """The fields, the places of the main one, and how vertical distance is measured.

    A variable that cannot be described is left out, unless it is analysed or the user names it.
    """
    entries = {name: catalog.require(name, repr(name)) for name in (*names, *optional, *catalog.reading.observed)}
    main, main_places = main_variable(catalog, [entries[name] for name in names if name in varying])
    finder = main_places and LevelFinder(catalog, main_places)
    fields, named = {}, {*catalog.reading.variables, *catalog.reading.parameters}
    for name in sorted(entries, key=lambda name: (name != main.name, name not in varying)):
        entry, is_needed = entries[name], name in varying or name in named
        with contextlib.suppress(*() if is_needed or name in catalog.reading.observed else [InputError]):
            places = main_places and places_beside(catalog, entry, main_places)
            if places or (not entry.sizes and (name in named or not main_places)):
                fields[name] = _field(catalog, finder, entry, places, name in varying)
            elif is_needed:
                _refuse_unplaced(catalog, entry, main, main_places, named=name in named)
    _check_masks(catalog, fields)
    fields = {name: fields[name] for name in entries if name in fields}
    return fields, fields[main.name].places, measure_levels(catalog, fields, main.name)
