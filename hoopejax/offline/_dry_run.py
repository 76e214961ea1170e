"""What was understood of an ensemble and its observations, as text."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..geometry._grid import EARTH_RADIUS_KM, Grid, point_positions
from ..geometry._interpolation import longitude_span
from ..io.model_files._description import EnsembleFiles, Field, Levels, Places
from ..io.model_files._reader import EnsembleReader, sample_tile
from ..screening._fates import count_fates, is_used, rows_by_text
from ._filter import horizontal_units, vertical_units
from .files._times import time_label

_SHOWN_IN = {"pressure": ("hPa", 0.01), "height": ("m", 1.0), "depth": ("m", 1.0)}


def _aligned(rows: Iterable[Sequence[object]]) -> list[str]:
    """Rows as indented lines, whose columns line up."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells]


def _span(values: Iterable[float], units: str = "") -> str:
    ends = [f"{value:.5g}" for value in values]
    return f"{ends[0]} to {ends[-1]} {units}".rstrip()


def _grid_kind(grid: Grid) -> str:
    if grid.places is not None and len(grid.places) > 1:
        kind = "curvilinear" if len(grid.shape) == 2 else "unstructured"
        return kind if grid.kind == "sphere" else f"{kind}, on a plane"
    if grid.kind == "ring":
        return f"ring of length {grid.period:g}"
    return "longitude-latitude" if grid.kind == "sphere" else grid.kind


def _extent(grid: Grid) -> str:
    """The range of each coordinate, and on the Earth how far apart the points are."""
    coordinates = grid.places or grid.axes
    spans = {name: (values.min(), values.max()) for name, values in reversed(coordinates.items())}
    if grid.kind != "sphere":
        return ", ".join(f"{name} {_span(ends)}" for name, ends in spans.items())
    ends = longitude_span(coordinates["lon"])
    text = f"{f'lon {_span(ends)}' if ends else 'all longitudes'}, lat {_span(spans['lat'])}"
    if len(grid.shape) < 2 or grid.shape[-1] < 2:
        return text
    rows = (*sample_tile(grid.shape[:-1], 9), slice(None))
    points = point_positions(grid, rows).reshape(3, -1, grid.shape[-1])
    spacing = EARTH_RADIUS_KM * np.median(np.linalg.norm(np.diff(points), axis=0))
    return f"{text}, columns about {float(f'{spacing:.2g}'):g} km apart"


def _level_lines(reader: EnsembleReader, levels: Levels) -> list[str]:
    axis, count = levels.axis, len(levels.numbers)
    values = _span(axis.values, axis.units if axis.units != "1" else "")
    own = f"{axis.name} = {values}" if axis.name else "no coordinate of their own"
    meaning = f", a {levels.kind}" if levels.kind and not levels.doubt else ""
    lines = [f"  {axis.dimension}: {count} levels, {own}{meaning}"]
    for kind, column in levels.columns.items():
        units, scale = _SHOWN_IN[kind]
        medians = [scale * median for median in reader.typical_column(column, count) if not np.isnan(median)]
        typical = f"typically {_span(medians, units)}" if medians else "missing wherever it was looked at"
        lines.append(f"     {kind} from {column.origin}, {typical}")
    if levels.doubt:
        lines.append(f"     {levels.doubt}")
    elif not levels.kind and not levels.columns:
        lines.append("     their pressure, height or depth is not known")
    return lines


def _variable_row(field: Field, grids: Sequence[Places]) -> list[str]:
    layers = [
        axis.dimension if field.levels and axis is field.layer_axes[-1] else f"{axis.dimension} (no level)"
        for axis in field.layer_axes
    ]
    if field.only_layer:
        kind, units, *ends = field.only_layer
        layers = [f"{kind} {_span(ends, units)}"]
    return [
        field.name,
        field.units or "-",
        str(grids.index(field.places) + 1) if field.places else "-",
        ", ".join(layers) or "-",
        ", ".join(term.name for term, _ in field.masks) or "-",
        "yes" if field.varies else "no: the members agree",
    ]


def _distinct(values: Iterable[object]) -> str:
    return ", ".join(dict.fromkeys(value for value in values if isinstance(value, str) and value)) or "-"


def _observation_rows(ensemble: EnsembleFiles, table: pd.DataFrame) -> list[list[str]]:
    """For each kind: its variable, its units, what places it, its mean innovation and the count of each fate."""
    rows = [["kind", "variable", "units", "placed by", "mean O-B", "fate"]]
    shown = table.filter(["units", "placed_by", "value", "forecast", "fate"])
    for (kind, name), found in rows_by_text(table, slice(None), "kind", "variable"):
        part, field = shown.iloc[found], ensemble.fields.get(name)
        units = _distinct(part["units"].unique()) if "units" in part else "-"
        if field and field.units and units not in ("-", field.units):
            units += f" -> {field.units}"
        own = field.layer_axes[-1].name or field.layer_axes[-1].dimension if field and field.layer_axes else ""
        placed_by = _distinct({"own": own, "number": "model level"}.get(by, by) for by in part["placed_by"].unique())
        innovations = (part["value"] - part["forecast"]).to_numpy()[is_used(part)]
        mean = f"{innovations.mean():.3g}" if len(innovations) else "-"
        fates = ", ".join(f"{count:,} {fate}" for fate, count in count_fates(part).items())
        rows.append([kind or "-", name or "-", units, placed_by, mean, fates])
    return rows


def describe_files(ensemble: EnsembleFiles, table: pd.DataFrame | None = None) -> str:
    """The grids, the levels, the variables with their units, and the fates of each kind in a screened table."""
    fields = list(ensemble.fields.values())
    grids = list(dict.fromkeys(places for places in (ensemble.places, *(f.places for f in fields)) if places))
    valid = f", valid at {label}" if (label := time_label(ensemble.time)) else ""
    files = f"{len(ensemble.sources)} files like " if len(ensemble.sources) > 1 else ""
    lines = [f"Ensemble: {ensemble.members} members in {files}{ensemble.path}{valid}"]
    if grids:
        lines += ["", f"Grids (the radius is in {horizontal_units(ensemble)})"]
    for number, places in enumerate(grids, 1):
        shape = " × ".join(f"{size:,} ({dimension})" for dimension, size in places.sizes.items())
        lines.append(f"  {number}: {_grid_kind(places.grid)}, {shape}, from {places.origin}")
        lines.append(f"     {_extent(places.grid)}")
    if ensemble.vertical is None:
        lines += ["", "Levels: none"]
    else:
        lines += ["", f"Levels (the vertical radius is in {vertical_units(ensemble)})"]
        with EnsembleReader(ensemble) as reader:
            for levels in dict.fromkeys(field.levels for field in fields if field.levels):
                lines += _level_lines(reader, levels)
    heading = ["name", "units", "grid", "levels", "mask", "analysed"]
    lines += ["", "Variables", *_aligned([heading, *(_variable_row(field, grids) for field in fields)])]
    if table is not None and len(table):
        lines += ["", "Kinds of observation", *_aligned(_observation_rows(ensemble, table))]
    return "\n".join([*lines, ""])
