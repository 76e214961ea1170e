"""The lower boundary: as the user gives it, as the model keeps it, and on each day of the Gregorian calendar."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ..._errors import InputError
from ._constants import GRAVITY
from ._sphere import Sphere, gaussian_latitudes

_SMALLEST_FRACTION = 0.1  # A grid box with less land, or less sea, than this has none.
_FIXED_RANGES = {"orography": (-500, 9000), "land_fraction": (0, 1), "bare_albedo": (0, 1)}
# Each monthly field: whether it belongs to the land, its range, and its value outside its tile.
_MONTHLY = {
    "land_temperature": (True, (150, 400), 273.0),
    "snow_depth": (True, (0, 20000), 0.0),
    "soil_wetness": (True, (0, 1), 0.0),
    "sea_surface_temperature": (False, (150, 400), 273.0),
    "sea_ice_fraction": (False, (0, 1), 0.0),
}
FREEZING_POINT = 271.4  # K, of sea water

_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MONTH_STARTS = np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS
_DAYS_FROM_MARCH_OF_YEAR_0_TO_1970 = 719468


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Boundary:
    """Orography and monthly surface climatology on a Gaussian grid, south to north and eastward from 0°.

    Land fields may be NaN where the land fraction is under 0.1, and sea fields where it is over 0.9. A
    model on another grid interpolates them.

    Attributes:
        orography: In m.
        land_fraction: From 0 to 1.
        bare_albedo: Of land without snow.
        land_temperature: In K, January first.
        snow_depth: In kg/m² of water.
        soil_wetness: From 0 to 1: how freely the land evaporates.
        sea_surface_temperature: In K, the mean over open water and ice.
        sea_ice_fraction: From 0 to 1.
    """

    orography: Float[np.ndarray, "lat lon"]
    land_fraction: Float[np.ndarray, "lat lon"]
    bare_albedo: Float[np.ndarray, "lat lon"]
    land_temperature: Float[np.ndarray, "12 lat lon"]
    snow_depth: Float[np.ndarray, "12 lat lon"]
    soil_wetness: Float[np.ndarray, "12 lat lon"]
    sea_surface_temperature: Float[np.ndarray, "12 lat lon"]
    sea_ice_fraction: Float[np.ndarray, "12 lat lon"]

    def __post_init__(self) -> None:
        grid = np.shape(self.orography)
        if len(grid) != 2 or min(grid) < 2:
            raise InputError(f"The boundary's orography has shape {grid}. Give it as (lat, lon).")
        for name, limits in _FIXED_RANGES.items():
            self._check_field(name, grid, limits, np.ones(grid, dtype=bool))
        for name, (is_land, limits, _) in _MONTHLY.items():
            self._check_field(name, (12, *grid), limits, _has_tile(self.land_fraction, is_land))

    def _check_field(self, name: str, shape: tuple[int, ...], limits: tuple[int, int], needed: np.ndarray) -> None:
        field = np.array(getattr(self, name), dtype=np.float64)
        if field.shape != shape:
            raise InputError(f"The boundary's {name} has shape {field.shape}. Give it as {shape}.")
        is_bad = needed & ~((field >= limits[0]) & (field <= limits[1]))
        if is_bad.any():
            index = tuple(np.argwhere(is_bad)[0].tolist())
            raise InputError(
                f"The boundary's {name} is {field[index]:g} at index {index}. "
                f"Give values from {limits[0]} to {limits[1]}."
            )
        object.__setattr__(self, name, field)

    @classmethod
    def aquaplanet(cls) -> "Boundary":
        """An ocean with no ice, at 27 °C × [1 - (s² + s⁴)/2] with s = sin(1.5 φ), and at 0 °C beyond 60°."""
        latitudes = np.radians(np.clip(gaussian_latitudes(48), -60, 60))
        s = np.sin(1.5 * latitudes)[:, None]
        fixed, monthly = np.zeros((48, 96)), np.zeros((12, 48, 96))
        return cls(
            orography=fixed,
            land_fraction=fixed,
            bare_albedo=fixed,
            land_temperature=monthly + np.nan,
            snow_depth=monthly,
            soil_wetness=monthly,
            sea_surface_temperature=monthly + 273.15 + 27 * (1 - (s**2 + s**4) / 2),
            sea_ice_fraction=monthly,
        )


class Surface(NamedTuple):
    """A boundary on the model's grid, with no gaps and with the orography truncated."""

    spectral_geopotential: Float[Array, "2 m n"]
    geopotential: Float[Array, "lat lon"]
    land_fraction: Float[Array, "lat lon"]
    bare_albedo: Float[Array, "lat lon"]
    land_temperature: Float[Array, "12 lat lon"]
    snow_depth: Float[Array, "12 lat lon"]
    soil_wetness: Float[Array, "12 lat lon"]
    sea_surface_temperature: Float[Array, "12 lat lon"]
    sea_ice_fraction: Float[Array, "12 lat lon"]


def surface_of(boundary: Boundary, sphere: Sphere) -> Surface:
    """The boundary as the model on this sphere sees it."""
    land = _regrid(boundary.land_fraction, sphere)
    monthly = {}
    for name, (is_land, _, filler) in _MONTHLY.items():
        field = _fill_gaps(getattr(boundary, name), _has_tile(boundary.land_fraction, is_land))
        monthly[name] = jnp.asarray(np.where(_has_tile(land, is_land), _regrid(field, sphere), filler))
    return Surface(
        *_truncate(sphere, GRAVITY * _regrid(boundary.orography, sphere)),
        land_fraction=jnp.asarray(np.where(_has_tile(land, False), land * _has_tile(land, True), 1.0)),
        bare_albedo=jnp.asarray(_regrid(boundary.bare_albedo, sphere)),
        **monthly,
    )


@functools.partial(jax.jit, static_argnums=0)
def _truncate(sphere: Sphere, field: Array) -> tuple[Array, Array]:
    coefficients = sphere.to_spectral(field)
    return coefficients, sphere.to_grid(coefficients)


def _has_tile(land_fraction: np.ndarray, is_land: bool) -> np.ndarray:
    return (land_fraction if is_land else 1 - land_fraction) >= _SMALLEST_FRACTION


def _fill_gaps(field: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Fill each gap with the nearest known value, so that interpolation near a coast meets no gap."""
    nearest = scipy.ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return field[:, *np.asarray(nearest)] if is_known.any() else np.zeros_like(field)


def _regrid(field: Float[np.ndarray, "... lat lon"], sphere: Sphere) -> np.ndarray:
    """Bilinear interpolation between Gaussian grids."""
    *_, rows, columns = field.shape
    if (rows, columns) == sphere.shape:
        return field
    latitudes, longitudes = gaussian_latitudes(rows), np.linspace(0, 360, columns + 1)
    closed = np.concatenate([field, field[..., :1]], axis=-1)
    field = scipy.interpolate.make_interp_spline(longitudes, closed, k=1, axis=-1)(sphere.longitudes)
    inside = np.clip(sphere.latitudes, latitudes[0], latitudes[-1])
    return scipy.interpolate.make_interp_spline(latitudes, field, k=1, axis=-2)(inside)


class Season(NamedTuple):
    """Where a day's noon lies in a year of 365 days. 29 February runs on past the end of its month."""

    month: Int[Array, ""]  # 0 is January.
    month_fraction: Float[Array, ""]
    year_fraction: Float[Array, ""]


class Normals(NamedTuple):
    """The surface climatology of one day."""

    land_temperature: Float[Array, "lat lon"]
    snow_depth: Float[Array, "lat lon"]
    soil_wetness: Float[Array, "lat lon"]
    water_temperature: Float[Array, "lat lon"]
    ice_temperature: Float[Array, "lat lon"]
    ice_fraction: Float[Array, "lat lon"]


def season_of(day: Int[Array, ""]) -> Season:
    """The season of a day that is counted from 1970-01-01."""
    # In years that begin on 1 March, the leap day ends each cycle of 4, 100 or 400 years.
    in_century = (4 * (day + _DAYS_FROM_MARCH_OF_YEAR_0_TO_1970) + 3) % 146097 // 4
    in_year = (4 * in_century + 3) % 1461 // 4
    from_march = (5 * in_year + 2) // 153
    noon = in_year - (153 * from_march + 2) // 5 + 0.5
    month = (from_march + 2) % 12
    start, length = (jnp.asarray(table.astype(float))[month] for table in (_MONTH_STARTS, _MONTH_LENGTHS))
    return Season(month, noon / length, (start + noon) / 365)


def normals_of(surface: Surface, season: Season) -> Normals:
    """Monthly means interpolated to a day, with the sea split into open water and ice."""
    x = season.month_fraction

    def blend(monthly: Array, weights: dict[int, Array]) -> Array:
        month = (jax.lax.dynamic_index_in_dim(monthly, (season.month + k) % 12, keepdims=False) for k in weights)
        return sum((w * mean for w, mean in zip(weights.values(), month, strict=True)), jnp.zeros(()))

    linear = {-1: jnp.maximum(0.5 - x, 0), 0: 1 - jnp.abs(x - 0.5), 1: jnp.maximum(x - 0.5, 0)}
    bulge = 3 * x * (1 - x)  # Temperatures follow a parabola that keeps each month's mean.
    twelfths = (x - 1 + bulge, 7 - 8 * x - 6 * bulge, 7 + 10 * bulge, 8 * x - 1 - 6 * bulge, bulge - x)
    smooth = {offset: weight / 12 for offset, weight in enumerate(twelfths, -2)}

    excess = blend(surface.sea_surface_temperature, smooth) - FREEZING_POINT
    ice, is_open = blend(surface.sea_ice_fraction, linear), excess > 0
    ice = jnp.where(is_open, jnp.minimum(ice, 0.5), jnp.maximum(ice, 0.5))
    excess = excess / jnp.where(is_open, 1 - ice, ice)  # All of it belongs to the larger part.
    return Normals(
        land_temperature=blend(surface.land_temperature, smooth),
        snow_depth=blend(surface.snow_depth, linear),
        soil_wetness=blend(surface.soil_wetness, linear),
        water_temperature=FREEZING_POINT + jnp.maximum(excess, 0),
        ice_temperature=FREEZING_POINT + jnp.minimum(excess, 0),
        ice_fraction=ice,
    )
