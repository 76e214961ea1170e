"""What one member carries from step to step."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int


class Atmosphere(NamedTuple):
    """Spectral coefficients at one time level, or their tendencies."""

    vorticity: Float[Array, "level 2 m n"]
    divergence: Float[Array, "level 2 m n"]
    temperature: Float[Array, "level 2 m n"]
    humidity: Float[Array, "level 2 m n"]
    log_pressure: Float[Array, "2 m n"]  # ln(surface pressure / reference pressure)


class HeldRadiation(NamedTuple):
    """What depends on clouds, and is computed on every third step only."""

    solar_heating: Float[Array, "level *columns"]  # K/s
    surface_sunlight: Float[Array, "*columns"]  # W/m², downward
    transmissivity: Float[Array, "level band *columns"]  # long-wave
    polar_night_cooling: Float[Array, "*columns"]  # W/m²
    stratospheric_emissivity: Float[Array, "*columns"]  # per unit of sigma


class Diagnostics(NamedTuple):
    """Fluxes during one step."""

    convective_precipitation: Float[Array, "*columns"]  # g/(m² s)
    large_scale_precipitation: Float[Array, "*columns"]  # g/(m² s)
    outgoing_longwave: Float[Array, "*columns"]  # W/m²


class State(NamedTuple):
    """One member of `Speedy`. Read and change it through the model: its layout is private."""

    clock: Int[Array, ""]  # Steps since 1970-01-01 00:00.
    now: Atmosphere  # Valid at the clock's time.
    ahead: Atmosphere  # The leapfrog's other level, one step later.
    land_temperature: Float[Array, "lat lon"]
    ice_temperature: Float[Array, "lat lon"]
    orographic_humidity: Float[Array, "2 m n"]  # For horizontal diffusion; renewed daily.
    radiation: HeldRadiation
    diagnostics: Diagnostics
