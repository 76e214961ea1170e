"""A map of an ensemble's grid, and of what became of each observation."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._errors import InputError, argument
from ..geometry._grid import Grid, point_coordinates
from ..geometry._interpolation import longitude_span
from ..io._output import write_figure
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._reader import EnsembleReader, sample_tile
from ..screening._fates import count_fates

_MOST_POINTS = 40_000  # Of the grid, and of the observations of one fate.
_MOST_PANELS = 6
_ACTIVE, _MASKED, _USED = "#9ecae1", "#8c7b5a", "#1b7837"
_OTHER_FATES = ("#d7191c", "#e08214", "#7b3294", "#000000", "#2c7bb6", "#c51b7d")


def _on_page(grid: Grid, coordinates: Any, west: float) -> tuple[np.ndarray, np.ndarray]:
    """Where places are drawn. Longitudes count on from `west`, and a line's places lie at the height 0."""
    values = [np.asarray(coordinates[name], float) for name in reversed(grid.coordinate_names)]
    if grid.kind == "sphere":
        return (values[0] - west) % 360 + west, values[1]
    return values[0], values[1] if len(values) > 1 else np.zeros_like(values[0])


def _draw_grid(axes: Any, reader: EnsembleReader, field: Field, west: float) -> None:
    """A sample of a field's points. One that the first member lacks in both end layers is drawn as masked."""
    assert field.grid is not None
    tile = sample_tile(field.grid.shape, _MOST_POINTS)
    ends = slice(0, None, max(1, field.layers - 1))
    masked = np.isnan(reader.read(field.name, tile, np.float32, slice(1), ends)[0]).all(0)
    x, y = _on_page(field.grid, point_coordinates(field.grid, tile), west)
    size = float(np.clip(60_000 / len(x), 2.5, 14))
    axes.scatter(x, y, size, np.where(masked, _MASKED, _ACTIVE), linewidths=0, rasterized=True)


def fate_map(ensemble: EnsembleFiles, table: pd.DataFrame) -> Figure:
    """One panel for each of the most numerous kinds of observation, and one for all the others."""
    grid = ensemble.grid
    if grid is None:
        raise InputError(f"{argument('map')} needs a grid, but {ensemble.path} has none. Leave it out.")
    ends = longitude_span((grid.places or grid.axes)["lon"]) if grid.kind == "sphere" else None
    west = sum(ends) / 2 - 180 if ends else -180.0
    kinds = [kind for kind, count in table["kind"].value_counts().items() if count]
    panels = {str(kind): [kind] for kind in kinds} or {"No observations": []}
    if len(panels) > _MOST_PANELS:
        panels = {str(kind): [kind] for kind in kinds[: _MOST_PANELS - 1]} | {"Others": kinds[_MOST_PANELS - 1 :]}
    fates = [fate for fate in count_fates(table) if fate != "used"]
    styles = {"used": ("o", _USED)} | {fate: ("x+"[i // 6 % 2], _OTHER_FATES[i % 6]) for i, fate in enumerate(fates)}
    main = next(field for field in ensemble.fields.values() if field.places is ensemble.places)

    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(7 * columns, 4.5 * rows + 0.5), layout="constrained")
    with EnsembleReader(ensemble) as reader:
        for index, (title, shown) in enumerate(panels.items(), 1):
            axes, part = figure.add_subplot(rows, columns, index), table.loc[table["kind"].isin(shown)]
            field = ensemble.fields.get(part["variable"].iloc[0] if len(part) else "", main)
            _draw_grid(axes, reader, field if field.grid else main, west)
            for fate, (marker, colour) in styles.items():
                own = part.loc[part["fate"] == fate]
                places = _on_page(grid, own.iloc[:: 1 + len(own) // _MOST_POINTS], west)
                size = float(np.clip(8000 / len(part), 2, 30)) if len(part) else 1
                axes.scatter(*places, size, colour, marker=marker, linewidths=0.8, rasterized=True)
            axes.set_title(f"{title}: {(part['fate'] == 'used').sum():,} of {len(part):,} used", parse_math=False)
            axes.set(**dict(zip(("xlabel", "ylabel"), reversed(grid.coordinate_names), strict=False)))
    keys = {"grid point": ("o", _ACTIVE), "masked point": ("o", _MASKED)} | styles
    handles = [Line2D([], [], marker=marker, color=colour, linestyle="") for marker, colour in keys.values()]
    figure.legend(handles, list(map(str, keys)), loc="outside lower center", ncols=5, frameon=False)
    return figure


def draw_map(ensemble: EnsembleFiles, table: pd.DataFrame, path: Path) -> None:
    """Write `fate_map` in the format that the path's ending names, or else as PNG."""
    ending = path.suffix.lower().removeprefix(".")
    write_figure(fate_map(ensemble, table), path, ending if ending in FigureCanvasBase.filetypes else "png")
