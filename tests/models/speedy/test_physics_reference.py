"""Every scheme against the Fortran model's, each from the Fortran model's own inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hoopejax.models.speedy import Convection, Physics, SurfaceFluxes
from hoopejax.models.speedy import _longwave as longwave
from hoopejax.models.speedy._clouds import Sky, form_clouds
from hoopejax.models.speedy._columns import LAYER_MASS, HeldRadiation, describe_air
from hoopejax.models.speedy._condensation import condense
from hoopejax.models.speedy._constants import GRAVITY, HEAT_CAPACITY, LATENT_HEAT
from hoopejax.models.speedy._convection import convect, humidity_thresholds
from hoopejax.models.speedy._physics import no_radiation, run_physics
from hoopejax.models.speedy._shortwave import absorb_sunlight, daily_sun
from hoopejax.models.speedy._surface_fluxes import Ground, albedos, exchange, snow_cover
from hoopejax.models.speedy._vertical_diffusion import diffuse
from tests.models.speedy.quick import quick_jit

pytestmark = pytest.mark.reference

SCHEMES = ("cnv_", "cnvq_", "lsc_", "cld_", "sw_", "lwd_", "sfc_", "lwu_", "vdi_", "pbl_", "total_")
# Inputs that carry a scheme's prefix, and a label of the Fortran model's branches.
NOT_OUTPUTS = {"cnvq_qthr1", "cnvq_qthr2", "cnv_branch", "cld_gse", "vdi_icnv"}


def our_outputs(given):
    """In the file's names and conventions, with columns last."""
    physics = Physics(
        convection=Convection(threshold_relative_humidity=given["rh_cnv"]),
        # These files have the drag factor of speedy.f90, whose amplitude is 1 / (g × height).
        surface_fluxes=SurfaceFluxes(orographic_drag=1 / (GRAVITY * 2000)),
    )
    air = describe_air(given["psa"], given["t"], given["phi"], given["q_raw"])
    wind = given["u"][-1], given["v"][-1]
    names = ("phis", "fmask_l", "alb0", "stl", "soilw", "snowd", "sst", "sice")
    ground = Ground(jnp.sin(jnp.radians(given["lat"])), *(given[name] for name in names))
    per_mass = 1 / (LAYER_MASS[:, None] * air.pressure)
    is_lowest = (np.arange(8) == 7)[:, None]
    out = {"q": air.humidity, "se": air.static_energy, "qsat": air.saturation, "rh": air.relative_humidity}

    for prefix, thresholds in [
        ("cnv", humidity_thresholds(physics.convection, air.saturation)),
        ("cnvq", (given["cnvq_qthr1"], given["cnvq_qthr2"])),
    ]:
        top, *fluxes = convect(physics.convection, air, thresholds)
        keys = (f"{prefix}_{name}" for name in ("itop", "cbmf", "precnv", "dfse", "dfqa"))
        out |= dict(zip(keys, (top + 1, *fluxes), strict=True))
    out |= {"cnv_ttend": out["cnv_dfse"] * per_mass / HEAT_CAPACITY, "cnv_qtend": out["cnv_dfqa"] * per_mass}

    top, out["lsc_precls"], out["lsc_ttend"], out["lsc_qtend"] = condense(physics.condensation, air)
    out["lsc_itop"] = jnp.minimum(top + 1, given["cnv_itop"])

    rain = given["cnv_precnv"] + given["lsc_precls"]
    sky = form_clouds(physics.clouds, air, rain, given["lsc_itop"] - 1, ground.land_fraction)
    out |= {"cld_icltop": sky.top + 1, "cld_cloudc": sky.cover, "cld_clstr": sky.stratiform_cover}
    out["cld_qcloud"] = air.humidity[-2]

    sky = Sky(given["cld_icltop"] - 1, given["cld_cloudc"], given["cld_clstr"])
    sun = daily_sun(physics.shortwave, given["tyear"], ground.sine_of_latitude)
    out["fsol"], out["zenit"], out["ozupp"], out["ozone"] = sun
    out["alb_l"], out["alb_s"] = albedos(physics.surface_fluxes, ground)
    out |= {
        "albsfc": ground.mean(out["alb_l"], out["alb_s"]),
        "snowc": snow_cover(physics.surface_fluxes, ground),
    }
    solar = absorb_sunlight(physics.shortwave, air, sky, sun, given["albsfc"])
    out["sw_dfabs"], out["sw_ssrd"], out["sw_ssr"], out["sw_tsr"] = solar
    out["sw_ttend"] = solar.absorbed * per_mass / HEAT_CAPACITY
    out["sw_tau2"] = longwave.transmissivities(physics.longwave, air, sky).swapaxes(0, 1)
    out["sw_stratc"] = jnp.stack(longwave.stratospheric_losses(physics.longwave, air.pressure, sun.insolation))
    out["fband"] = longwave.band_shares(physics.longwave, given["t_table"])

    held = HeldRadiation(given["sw_ttend"], given["sw_ssrd"], given["sw_tau2"].swapaxes(0, 1), *given["sw_stratc"])
    emission, emissivity = longwave.black_body_emission(air.temperature), physics.surface_fluxes.emissivity
    down = longwave.radiate_down(physics.longwave, air.temperature, emission, held, emissivity)
    out["lwd_dfabs"], out["lwd_flux"], out["lwd_slrd"], out["lwd_st4a"] = *down, jnp.stack(emission)

    surface = exchange(physics.surface_fluxes, air, wind, ground, given["sw_ssrd"], given["lwd_slrd"])
    tiles = jax.tree.map(lambda *values: jnp.stack(values), *surface)
    out |= {"sfc_ustr": -tiles.drag * wind[0], "sfc_vstr": -tiles.drag * wind[1], "sfc_slru": tiles.emission}
    out |= {"sfc_shf": tiles.sensible_heat, "sfc_evap": tiles.evaporation}
    # In these files the sea gains the turbulent fluxes that it should lose.
    turbulent = surface.sea.sensible_heat + LATENT_HEAT * surface.sea.evaporation
    out["sfc_hfluxn"] = jnp.stack([surface.land.heat_uptake, surface.sea.heat_uptake + 2 * turbulent])
    out["sfc_tsfc"] = ground.mean(ground.land_temperature, ground.sea_temperature)
    out |= {"sfc_tskin": surface.mean.skin_temperature, "sfc_t0": surface.mean.air_temperature}
    out["sfc_u0"], out["sfc_v0"] = (physics.surface_fluxes.wind_factor * component for component in wind)

    emitted, reflected = given["sfc_slru"][2], (1 - emissivity) * given["lwd_flux"]
    up = longwave.radiate_up(physics.longwave, air.temperature, emission, held, given["sfc_tsfc"], emitted, reflected)
    out |= {"lwu_dfabs": down.absorbed + up.absorbed, "lwu_flux": up.leaving_by_band, "lwu_olr": up.leaving}
    out |= {
        "lwu_slr": surface.mean.emission - down.leaving,
        "lwu_ttend": out["lwu_dfabs"] * per_mass / HEAT_CAPACITY,
    }

    out["vdi_ttend"], out["vdi_qtend"] = diffuse(physics.vertical_diffusion, air, given["vdi_icnv"] > 0)
    out["pbl_ttend"] = out["vdi_ttend"] + is_lowest * surface.mean.sensible_heat * per_mass / HEAT_CAPACITY
    out["pbl_qtend"] = out["vdi_qtend"] + is_lowest * surface.mean.evaporation * per_mass

    nothing = no_radiation(air.pressure)
    sources = run_physics(physics, air, wind, ground, None, given["tyear"], nothing, jnp.asarray(True)).sources
    out |= {"total_ttend": sources.temperature, "total_qtend": sources.humidity}
    for name, friction in {"u": sources.u, "v": sources.v}.items():
        out |= dict.fromkeys([f"pbl_{name}tend", f"total_{name}tend"], is_lowest * friction)
        out[f"vdi_{name}tend"] = ~is_lowest * out[f"total_{name}tend"]
    return out


compiled_outputs = quick_jit(our_outputs)


def relative_errors(dataset):
    dataset = dataset.transpose(..., "column")
    given = {name: variable.values for name, variable in dataset.variables.items()}
    ours = compiled_outputs(given)
    assert {name for name in given if name.startswith(SCHEMES)} - NOT_OUTPUTS <= set(ours)
    assert {name: value.shape for name, value in ours.items()} == {name: given[name].shape for name in ours}
    return {name: np.abs(ours[name] - given[name]).max() / (np.ptp(given[name]) or 1e-30) for name in ours}


@pytest.mark.parametrize("name", ["physics_rh09", "physics_rh05"])
def test_every_output_of_every_scheme(fortran, float64, name):
    errors = relative_errors(fortran(name))
    assert {key: error for key, error in errors.items() if not error <= 2e-13} == {}
