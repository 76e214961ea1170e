"""Global maps, with coastlines from the model's own land mask."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from .._errors import InputError

_COLOURS = {"mm day-1": "YlGnBu", "g kg-1": "YlGnBu", "K": "RdYlBu_r", "W m-2": "magma"}


def maps(fields: Mapping[str, xr.DataArray], land_fraction: xr.DataArray | None = None) -> Figure:
    """One map per field, two to a row. Fields with the same `units` attribute share their colour scale.

    Args:
        fields: By title. Each has the dimensions lat and lon, in degrees, and covers all longitudes.
        land_fraction: Its contour at one half is drawn as the coast.
    """
    if not fields:
        raise InputError("fields is empty. Give at least one field to draw.")
    closed = {title: closed_round(field, title) for title, field in fields.items()}
    land = None if land_fraction is None else closed_round(land_fraction, "land_fraction")
    columns = min(len(fields), 2)
    rows = -(-len(fields) // columns)
    figure = Figure(figsize=(5.2 * columns, 2.55 * rows), layout="constrained")
    for index, (title, field) in enumerate(closed.items(), 1):
        units = field.attrs.get("units", "")
        alike = [other for other in closed.values() if units and other.attrs.get("units") == units] or [field]
        axes = figure.add_subplot(rows, columns, index)
        mesh = draw_map(axes, field, land, np.concatenate([other.to_numpy().ravel() for other in alike]))
        figure.colorbar(mesh, ax=axes, label=units, shrink=0.9, pad=0.02, extend="both")
        axes.set_title(title, fontsize="medium")
    return figure


def closed_round(field: xr.DataArray, name: str) -> xr.DataArray:
    """From 0° east, with one more column at each side so that the map has no seam."""
    if not isinstance(field, xr.DataArray) or set(field.dims) != {"lat", "lon"}:
        raise InputError(f"{name!r} must be a DataArray of lat and lon alone. Select or average the rest.")
    field = field.assign_coords(lon=field["lon"] % 360).sortby(["lat", "lon"]).transpose("lat", "lon")
    longitudes = field["lon"].to_numpy()
    wrapped = np.concatenate([longitudes[-1:] - 360, longitudes, longitudes[:1] + 360])
    return field.isel(lon=np.arange(-1, len(longitudes) + 1) % len(longitudes)).assign_coords(lon=wrapped)


def draw_map(axes: Axes, field: xr.DataArray, land: xr.DataArray | None, values: np.ndarray) -> ScalarMappable:
    """One map, on a colour scale that suits `values`."""
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (0, 1)
    colours = _COLOURS.get(field.attrs.get("units", ""), "viridis")
    if min(-low, high) > 0.1 * (high - low):  # Of both signs: white is zero.
        high = max(-low, high)
        low, colours = -high, "RdBu_r"
    mesh = axes.pcolormesh(field["lon"], field["lat"], field, cmap=colours, vmin=low, vmax=high)
    if land is not None and land.min() < 0.5 < land.max():
        axes.contour(land["lon"], land["lat"], land, [0.5], colors="black", linewidths=0.6)
    axes.set(xlim=(0, 360), ylim=(-90, 90), aspect="equal")
    axes.set_xticks(range(0, 361, 90), ["0°", "90°E", "180°", "90°W", "0°"], fontsize="small")
    axes.set_yticks(range(-60, 61, 30), ["60°S", "30°S", "0°", "30°N", "60°N"], fontsize="small")
    return mesh
