"""The physical processes in their order, on independent columns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._xla import keep_in_memory
from ._clouds import Clouds, form_clouds
from ._columns import LAYER_MASS, LEVELS, LOWEST, NO_LEVEL, Air, HeldRadiation, per_level
from ._condensation import Condensation, condense
from ._constants import HEAT_CAPACITY
from ._convection import Convection, convect, humidity_thresholds
from ._dynamics import Sources
from ._longwave import Longwave, black_body_emission, radiate_down, radiate_up, stratospheric_losses, transmissivities
from ._shortwave import Shortwave, absorb_sunlight, daily_sun
from ._slabs import Slabs
from ._surface_fluxes import Exchange, Ground, SurfaceFluxes, albedos, exchange
from ._vertical_diffusion import VerticalDiffusion, diffuse


class Physics(eqx.Module):
    """The constants of every physical process."""

    convection: Convection = eqx.field(default_factory=Convection)
    condensation: Condensation = eqx.field(default_factory=Condensation)
    clouds: Clouds = eqx.field(default_factory=Clouds)
    shortwave: Shortwave = eqx.field(default_factory=Shortwave)
    longwave: Longwave = eqx.field(default_factory=Longwave)
    surface_fluxes: SurfaceFluxes = eqx.field(default_factory=SurfaceFluxes)
    vertical_diffusion: VerticalDiffusion = eqx.field(default_factory=VerticalDiffusion)
    slabs: Slabs = eqx.field(default_factory=Slabs)


class Diagnostics(NamedTuple):
    """Fluxes during one step."""

    convective_precipitation: Float[Array, "*columns"]  # g/(m² s)
    large_scale_precipitation: Float[Array, "*columns"]  # g/(m² s)
    outgoing_longwave: Float[Array, "*columns"]  # W/m²


class Effects(NamedTuple):
    """All that one step of physics gives."""

    sources: Sources
    exchange: Exchange
    radiation: HeldRadiation
    diagnostics: Diagnostics


def run_physics(
    physics: Physics,
    air: Air,
    wind: tuple[Array, Array],
    ground: Ground,
    thresholds: tuple[Array, Array] | None,
    year_fraction: ArrayLike,
    held: HeldRadiation,
    renew_radiation: Bool[Array, ""],
) -> Effects:
    """One step, given the lowest level's `wind`. With no `thresholds`, they are RH_cnv × q_sat."""
    if thresholds is None:
        thresholds = humidity_thresholds(physics.convection, air.saturation)
    updraught = convect(physics.convection, air, thresholds)
    condensate = condense(physics.condensation, air)
    per_mass = per_level(1 / LAYER_MASS, air.humidity) * (1 / air.pressure)

    def compute_radiation() -> HeldRadiation:
        rain = updraught.precipitation + condensate.precipitation
        top = jnp.minimum(updraught.top, condensate.top)
        sky = keep_in_memory(form_clouds(physics.clouds, air, rain, top, ground.land_fraction))
        sun = keep_in_memory(daily_sun(physics.shortwave, year_fraction, ground.sine_of_latitude))
        albedo = ground.mean(*albedos(physics.surface_fluxes, ground))
        solar = absorb_sunlight(physics.shortwave, air, sky, sun, albedo)
        return HeldRadiation(
            solar.absorbed * per_mass / HEAT_CAPACITY,
            solar.down_at_surface,
            transmissivities(physics.longwave, air, sky),
            *stratospheric_losses(physics.longwave, air.pressure, sun.insolation),
        )

    held = jax.lax.cond(renew_radiation, compute_radiation, lambda: held)

    emissivity = physics.surface_fluxes.emissivity
    emission = black_body_emission(air.temperature)
    down = radiate_down(physics.longwave, air.temperature, emission, held, emissivity)
    surface = keep_in_memory(exchange(physics.surface_fluxes, air, wind, ground, held.surface_sunlight, down.leaving))
    up = radiate_up(
        physics.longwave,
        air.temperature,
        emission,
        held,
        surface_temperature=ground.mean(ground.land_temperature, ground.sea_temperature),
        emitted=surface.mean.emission,
        reflected=(1 - emissivity) * down.leaving_by_band,
    )
    mixed_heat, mixed_water = diffuse(physics.vertical_diffusion, air, updraught.top < NO_LEVEL)

    is_lowest = per_level(np.arange(LEVELS) == LOWEST, per_mass)
    energy = updraught.energy_gain + down.absorbed + up.absorbed + is_lowest * surface.mean.sensible_heat
    water = updraught.water_gain + is_lowest * surface.mean.evaporation
    friction = -surface.mean.drag * per_mass[LOWEST]
    sources = Sources(
        u=friction * wind[0],
        v=friction * wind[1],
        temperature=energy * per_mass / HEAT_CAPACITY + held.solar_heating + condensate.warming + mixed_heat,
        humidity=water * per_mass + condensate.moistening + mixed_water,
    )
    return Effects(
        keep_in_memory(sources),
        surface,
        held,
        Diagnostics(updraught.precipitation, condensate.precipitation, up.leaving),
    )


def no_radiation(columns: Float[Array, "*columns"]) -> HeldRadiation:
    """What a state holds before its first step."""
    zero, layers = jnp.zeros_like(columns), jnp.zeros((LEVELS, *columns.shape))
    return HeldRadiation(layers, zero, jnp.stack([layers] * 4, axis=1), zero, zero)
