"""Global maps, with coastlines from the model's own land mask."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from .._errors import InputError, listing
from ..models.speedy._constants import GAS_CONSTANT, GRAVITY
from ._style import ESTIMATE, wrapped_panels

_COLOURS = {"mm day-1": "YlGnBu", "g kg-1": "YlGnBu", "K": "RdYlBu_r", "W m-2": "magma"}
_LAPSE_RATE = 0.0065  # K m⁻¹, of the air that would lie below the ground.
_HIGH_GROUND = 1500.0  # m. Over it, sea-level pressure says more of that air than of the weather.
_ARROWS_ROUND = 48


def maps(fields: Mapping[str, xr.DataArray], land_fraction: xr.DataArray | None = None) -> Figure:
    """One map per field, two to a row. Fields with the same `units` attribute share their colour scale.

    Args:
        fields: By title. Each has the dimensions lat and lon, in degrees, and covers all longitudes.
        land_fraction: Its contour at one half is drawn as the coast.
    """
    if not fields:
        raise InputError("fields is empty. Give at least one field to draw.")
    closed = {title: without_seam(field, title) for title, field in fields.items()}
    land = None if land_fraction is None else without_seam(land_fraction, "land_fraction")
    figure, panels = wrapped_panels(len(fields), (5.2, 2.55), (0, 0), across=2)
    for axes, (title, field) in zip(panels, closed.items(), strict=True):
        units = field.attrs.get("units", "")
        alike = [other for other in closed.values() if units and other.attrs.get("units") == units] or [field]
        mesh = draw_field(axes, field, land, np.concatenate([other.to_numpy().ravel() for other in alike]))
        figure.colorbar(mesh, ax=axes, label=units, shrink=0.9, pad=0.02, extend="both")
        axes.set_title(title, fontsize="medium")
    return figure


def without_seam(field: xr.DataArray, name: str) -> xr.DataArray:
    """From 0° east, with one more column at each side so that the map has no seam."""
    if not isinstance(field, xr.DataArray) or set(field.dims) != {"lat", "lon"}:
        raise InputError(f"{name!r} must be a DataArray of lat and lon alone. Select or average the rest.")
    field = field.assign_coords(lon=field["lon"] % 360).sortby(["lat", "lon"]).transpose("lat", "lon")
    longitudes = field["lon"].to_numpy()
    wrapped = np.concatenate([longitudes[-1:] - 360, longitudes, longitudes[:1] + 360])
    return field.isel(lon=np.arange(-1, len(longitudes) + 1) % len(longitudes)).assign_coords(lon=wrapped)


def draw_field(axes: Axes, field: xr.DataArray, land: xr.DataArray | None, values: np.ndarray) -> ScalarMappable:
    """One map, on a colour scale that suits `values`."""
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (0, 1)
    colours = _COLOURS.get(field.attrs.get("units", ""), "viridis")
    if min(-low, high) > 0.1 * (high - low):  # Of both signs: white is zero.
        high = max(-low, high)
        low, colours = -high, "RdBu_r"
    mesh = axes.pcolormesh(field["lon"], field["lat"], field, cmap=colours, vmin=low, vmax=high)
    _frame_map(axes, land)
    return mesh


def _frame_map(axes: Axes, land: xr.DataArray | None, coast: str = "black") -> None:
    """Give a global map its coast, its limits and its ticks."""
    if land is not None and land.min() < 0.5 < land.max():
        axes.contour(land["lon"], land["lat"], land, [0.5], colors=coast, linewidths=0.6)
    axes.set(xlim=(0, 360), ylim=(-90, 90), aspect="equal")
    axes.set_xticks(range(0, 361, 90), ["0°", "90°E", "180°", "90°W", "0°"], fontsize="small")
    axes.set_yticks(range(-60, 61, 30), ["60°S", "30°S", "0°", "30°N", "60°N"], fontsize="small")


def weather_map(fields: xr.Dataset, stations: ArrayLike | None = None) -> Figure:
    """Sea-level pressure over the temperature at 850 hPa, and below it the height and the wind at 500 hPa.

    Args:
        fields: As in the files of `run speedy` and `simulate speedy`: "u" and "v" (m/s) and "t" (K) along `level`,
            which is σ, "ps" (Pa), "orography" (m), and "land_fraction" for the coast. A name may end in "_mean".
            Of several times the last is drawn, and of several members their mean.
        stations: Places to mark: longitude and latitude in degrees, shape (stations, 2).
    """
    now = _one_state(fields)
    places = np.zeros((0, 2)) if stations is None else np.asarray(stations, float)
    if places.ndim != 2 or places.shape[1] != 2:
        raise InputError(f"stations has shape {places.shape}. Give a longitude and a latitude for each.")
    land = without_seam(now["land_fraction"], "land_fraction") if "land_fraction" in now else None
    figure = Figure(figsize=(10, 9.4), layout="constrained")
    ground, aloft = figure.subplots(2)

    warmth = at_pressure(now["t"], now, 85_000) - 273.15
    _shade(ground, warmth, "temperature at 850 hPa (°C)", levels=np.arange(-36, 37, 4), cmap="RdYlBu_r", extend="both")
    _draw_lines(ground, sea_level_pressure(now).where(now["orography"] < _HIGH_GROUND) / 100, 8)
    ground.set_title("Sea-level pressure (hPa)", loc="left", fontsize="medium")

    u, v = (at_pressure(now[name], now, 50_000) for name in "uv")
    _shade(aloft, (u**2 + v**2) ** 0.5, "wind at 500 hPa (m/s)", levels=np.arange(0, 51, 5), cmap="BuPu", extend="max")
    _draw_lines(aloft, at_pressure(heights(now), now, 50_000) / 10, 12)
    every = slice(None, None, max(1, now.sizes["lon"] // _ARROWS_ROUND))
    u, v = (part.isel(lat=every, lon=every) for part in (u, v))
    aloft.quiver(u["lon"] % 360, u["lat"], u, v, color="0.3", scale=1400, width=0.0012)
    aloft.set_title("Height of 500 hPa (dam)", loc="left", fontsize="medium")

    for axes in (ground, aloft):
        _frame_map(axes, land, "0.45")
    aloft.scatter(places[:, 0] % 360, places[:, 1], 14, ESTIMATE, edgecolors="white", linewidths=0.4, zorder=3)
    if "time" in now.coords and now["time"].dtype.kind == "M":
        figure.suptitle(f"{now['time'].to_numpy().astype('datetime64[m]').item():%Y-%m-%d %H:%M} UTC")
    return figure


def _one_state(fields: xr.Dataset) -> xr.Dataset:
    """The fields under their plain names, from the ground up."""
    if not isinstance(fields, xr.Dataset):
        raise InputError(f"fields is a {type(fields).__name__}. Give a Dataset, such as xarray.open_dataset(...).")
    wanted = ["u", "v", "t", "ps", "orography"]
    fields = fields.rename({f"{name}_mean": name for name in wanted if f"{name}_mean" in fields and name not in fields})
    if absent := [name for name in (*wanted, "level", "lat", "lon") if name not in fields.variables]:
        raise InputError(f"fields has no {listing(absent)}. Give SPEEDY's fields, as `run speedy` writes them.")
    if fields["level"].size < 2 or not ((fields["level"] > 0) & (fields["level"] <= 1)).all():
        raise InputError("The coordinate `level` of fields must be σ, from 0 to 1, with at least two levels.")
    fields = fields[[name for name in (*wanted, "land_fraction") if name in fields]]
    fields = fields.isel(time=-1, missing_dims="ignore")
    fields = fields.mean("member") if "member" in fields.dims else fields
    if extra := set(fields.dims) - {"level", "lat", "lon"}:
        raise InputError(f"fields has the dimension {listing(map(str, extra))}. Select along it, or average.")
    return fields.sortby("level", ascending=False).transpose("level", "lat", "lon")


def _ground_temperature(now: xr.Dataset) -> xr.DataArray:
    return now["t"].isel(level=0, drop=True) * float(now["level"][0]) ** (-GAS_CONSTANT * _LAPSE_RATE / GRAVITY)


def sea_level_pressure(now: xr.Dataset) -> xr.DataArray:
    """pₛ (1 + Γ z / Tₛ)^(g / R Γ), where the lapse rate Γ also gives Tₛ from the lowest level."""
    warming = 1 + _LAPSE_RATE * now["orography"] / _ground_temperature(now)
    return now["ps"] * warming ** (GRAVITY / (GAS_CONSTANT * _LAPSE_RATE))


def heights(now: xr.Dataset) -> xr.DataArray:
    """The height of each level in m, by the hypsometric equation for dry air."""
    t = np.concatenate([_ground_temperature(now).to_numpy()[None], now["t"]])
    steps = -np.diff(np.log(now["level"].to_numpy()), prepend=0)[:, None, None]
    thickness = GAS_CONSTANT / GRAVITY * (t[1:] + t[:-1]) / 2 * steps
    return now["t"].copy(data=now["orography"].to_numpy() + thickness.cumsum(0))


def at_pressure(field: xr.DataArray, now: xr.Dataset, pressure: float) -> xr.DataArray:
    """A field at a pressure in Pa, linearly in ln p. It is NaN where that lies below the ground."""
    rise = np.log(now["ps"].to_numpy() / pressure)
    levels = -np.log(now["level"].to_numpy())
    above = np.clip(np.searchsorted(levels, rise), 1, len(levels) - 1)
    share = (rise - levels[above - 1]) / (levels[above] - levels[above - 1])
    lower, upper = (np.take_along_axis(field.to_numpy(), index[None], 0)[0] for index in (above - 1, above))
    return now["ps"].copy(data=np.where(rise >= 0, lower + share * (upper - lower), np.nan))


def _shade(axes: Axes, field: xr.DataArray, label: str, **style: Any) -> None:
    field = without_seam(field, label)
    axes.set_facecolor("0.85")
    filled = axes.contourf(field["lon"], field["lat"], field, alpha=0.85, **style)
    axes.figure.colorbar(filled, ax=axes, label=label, shrink=0.85, pad=0.02)


def _draw_lines(axes: Axes, field: xr.DataArray, step: int) -> None:
    field = without_seam(field, "the contours' field")
    values: Float[np.ndarray, " n"] = field.to_numpy()[np.isfinite(field.to_numpy())]
    levels = step * np.arange(values.min() // step + 1, values.max() / step)[:100] if values.size else []
    if len(levels):
        lines = axes.contour(field["lon"], field["lat"], field, levels, colors="black", linewidths=0.7)
        axes.clabel(lines, fmt="%d", fontsize=6)
