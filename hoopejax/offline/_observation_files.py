"""Reading files of observations with the columns that an ensemble's grid and levels call for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._errors import InputError, argument, listing
from ..io._dates import calendar_of
from ..io._table import Headings, heading_key
from ..io._units import quantity
from ..io.model_files._description import EnsembleFiles
from ..io.observations._read import read_requested
from ..io.observations._table import COORDINATES, Request
from ..screening._fates import first_row
from ._options import Options
from .files._describe import describe_ensemble
from .files._times import is_date


def _headings(ensemble: EnsembleFiles) -> dict[str, Headings]:
    """The ensemble's own names come first. On a plane of unknown axes, "x" might mean either."""
    fields = ensemble.fields.values()
    layers = [f.levels.axis for f in fields if f.levels] or [axis for f in fields for axis in f.layer_axes]
    layers = [ensemble.vertical.levels.axis, *layers] if ensemble.vertical else layers
    own = [list(dict.fromkeys([axis.dimension, axis.name or axis.dimension])) for axis in dict.fromkeys(layers)]
    usual = [["level", "lev"], ["z", "vertical"]] if ensemble.vertical else [] if own else [["level", "lev"]]
    headings: dict[str, Headings] = {"level": own + usual}
    places = ensemble.places
    if places is None:
        return headings
    names = places.grid.coordinate_names
    if not all(axis.name or places.origin == "the axes" for axis in places.axes):
        return headings | {name: COORDINATES[name] for name in names}
    unknown = names == ("y", "x") and not {"x", "y"} & {heading_key(axis.dimension) for axis in places.axes}
    for name, axis in zip(names, places.axes, strict=True):
        headings[name] = [[axis.dimension, axis.name or axis.dimension], *([] if unknown else COORDINATES[name])]
    return headings


def point_columns(ensemble: EnsembleFiles) -> dict[str, Headings]:
    """The columns of observations that are called like a variable which names the grid's points."""
    return {f"point {term.name}": [[term.name]] for term in ensemble.identifiers}


def _request(ensemble: EnsembleFiles, options: Options) -> Request:
    levels = [field.levels for field in ensemble.fields.values() if field.levels]
    known = {kind for own in levels for kind in (own.kind, *own.columns)}
    known |= {field.only_layer[0] for field in ensemble.fields.values() if field.only_layer}
    kinds = sorted(("pressure", "depth", "height"), key=lambda kind: kind not in known)
    return Request(
        options.encoding,
        options.decimal,
        options.date_order,
        options.missing_value,
        _headings(ensemble),
        needs_time=bool(options.start or options.end or options.forecast) or is_date(ensemble.time),
        needs_height=options.terrain is not None or "ground" in ensemble.auxiliary,
        level_kinds=[*kinds, "altitude"] if known else (),
        calendar=calendar_of(ensemble.time),
        extra=point_columns(ensemble),
    )


def _along_own_axes(ensemble: EnsembleFiles) -> EnsembleFiles | None:
    """The ensemble on the plane or the line of its own axes, if it lies on the Earth but has such."""
    places = ensemble.places
    if places is None or ensemble.reading.coordinates or any(axis.name for axis in places.axes):
        return None
    sources = [source.path if source.dataset is None else source.dataset for source in ensemble.sources]
    try:
        flat = describe_ensemble(sources, dataclasses.replace(ensemble.reading, own_axes=True))
    except InputError:
        return None
    axes = flat.places.axes if flat.places else ()
    return flat if all(axis.name and (axis.units not in ("", "1") or not axis.counts) for axis in axes) else None


def _can_read(source: Any, request: Request, options: Options) -> bool:
    try:
        table = read_requested(source, options.format, request)
    except InputError:
        return False
    return all(name in table for name in request.coordinates or () if name != "level")


def read_tables(
    ensemble: EnsembleFiles, sources: Sequence[Any], options: Options
) -> tuple[EnsembleFiles, list[pd.DataFrame]]:
    """The files' tables, and the ensemble on the grid whose coordinates they give."""
    request = _request(ensemble, options)
    try:
        tables = [read_requested(source, options.format, request) for source in sources]
        for table in tables:
            lacking = [name for name in request.coordinates or () if name != "level" and name not in table]
            if lacking and len(table) and ensemble.places:
                raise InputError(
                    f"{first_row(table)}: no {lacking[0]!r} is given, which the grid of {ensemble.path} needs. "
                    f"Add a column {(request.coordinates or {})[lacking[0]][0][0]!r}."
                )
        return ensemble, tables
    except InputError as error:
        flat = _along_own_axes(ensemble)
        if flat and flat.places and _can_read(sources[0], _request(flat, options), options):
            flat.notes.append(
                f"The observations give no longitudes and latitudes, so they are placed by "
                f"{listing(axis.name for axis in flat.places.axes)}, and {argument('radius')} is in the units of those."
            )
            return read_tables(flat, sources, options)
        on_earth = dataclasses.replace(request, coordinates={name: COORDINATES[name] for name in ("lon", "lat")})
        if ensemble.grid and ensemble.grid.kind != "sphere" and _can_read(sources[0], on_earth, options):
            raise InputError(
                f"{error} To place observations by longitude and latitude, name the ensemble's with "
                f"{argument('coordinates', 'LON,LAT')}, or the file that has them with {argument('grid_file', 'FILE')}."
            ) from None
        raise


def with_level_units(table: pd.DataFrame, units: str | None) -> pd.DataFrame:
    """The table with the user's units on its levels. Of mixed levels, only those that the units can measure."""
    if not units or "level" not in table:
        return table
    if table.attrs["format"] == "miyoshi" and "level_units" in table:  # As the file has them.
        table = table.assign(level=table["level"].mask(table["level_units"] == "Pa", table["level"] / 100))
    kinds, is_pressure = table["level_kind"], quantity(units) == "pressure"
    measured = ["pressure"] if is_pressure else ["height", "altitude", "height above ground", "depth"]
    fits = kinds.isin(["level", *measured])
    if is_pressure:
        kinds = kinds.mask(fits, "pressure")
    elif not fits.any():  # The file calls pressures what the user knows to be none.  # pyright: ignore
        fits = kinds == "pressure"
        kinds = kinds.mask(fits, "level")
    texts = table["level_units"].astype(object) if "level_units" in table else pd.Series("", table.index)
    return table.assign(level_kind=kinds, level_units=texts.mask(fits, units).astype("category"))
