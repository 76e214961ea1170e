"""Conservation laws that the schemes keep in any column."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hoopejax.models.speedy import Condensation, Physics
from hoopejax.models.speedy._columns import LAYER_MASS, SIGMA, describe_air, saturation_humidity
from hoopejax.models.speedy._constants import HEAT_CAPACITY, LATENT_HEAT
from hoopejax.models.speedy._dynamics import HYDROSTATIC
from hoopejax.models.speedy._physics import no_radiation, run_physics
from hoopejax.models.speedy._shortwave import daily_sun
from hoopejax.models.speedy._surface_fluxes import Ground
from tests.models.speedy.quick import quick_jit

pytestmark = pytest.mark.usefixtures("float64")

COLUMNS = 200


@quick_jit
def effects_on(physics, pressure, temperature, relative_humidity, wind, ground, threshold):
    humidity = relative_humidity * saturation_humidity(temperature, SIGMA[:, None] * pressure)
    air = describe_air(pressure, temperature, HYDROSTATIC @ temperature + ground.geopotential, humidity)
    return run_physics(physics, air, wind, ground, (threshold, threshold), 0.3, no_radiation(pressure), True)


@given(st.integers(0, 2**31), st.floats(-1e6, 1e6) | st.floats(-5, 25))
def test_columns_keep_their_water_and_energy(seed, threshold):
    random = np.random.default_rng(seed)

    def draw(low, high, *leading):
        return random.uniform(low, high, (*leading, COLUMNS))

    surface, pressure, wind = draw(250, 305), draw(0.7, 1.05), draw(-20, 20, 2)
    temperature = np.maximum(surface * SIGMA[:, None] ** draw(0.15, 0.27), 205) + draw(-2, 2, 8)
    ground = Ground(
        *(draw(-1, 1), draw(0, 2e4), draw(0, 1), draw(0.1, 0.5), surface + draw(-5, 5)),
        *(draw(0, 1), draw(0, 100), surface + draw(-5, 5), draw(0, 1)),
    )
    physics = Physics(condensation=Condensation(maximum_excess=1e9))  # The cap on heating loses energy.
    effects = effects_on(physics, pressure, temperature, draw(-0.1, 1.05, 8), tuple(wind), ground, threshold)
    sources, exchange, radiation, diagnostics = jax.tree.map(np.asarray, effects)
    mass = LAYER_MASS[:, None] * pressure

    rain = diagnostics.convective_precipitation + diagnostics.large_scale_precipitation
    assert (diagnostics.convective_precipitation >= 0).all()
    assert (diagnostics.large_scale_precipitation >= 0).all()
    np.testing.assert_allclose((mass * sources.humidity).sum(0), exchange.mean.evaporation - rain, atol=1e-12)
    assert (sources.u * wind[0] <= 0).all()

    # The land's own balance gives the long-wave that the surface absorbs.
    land = exchange.land
    snow = np.minimum(ground.snow_depth / 60, 1)
    sunlight = radiation.surface_sunlight * (1 - ground.bare_albedo - snow * (0.6 - ground.bare_albedo))
    back = land.heat_uptake + land.emission + land.sensible_heat + LATENT_HEAT * land.evaporation - sunlight
    heating = (mass * HEAT_CAPACITY * (sources.temperature - radiation.solar_heating)).sum(0)
    thermal = exchange.mean.emission - back - diagnostics.outgoing_longwave
    expected = LATENT_HEAT * rain + exchange.mean.sensible_heat + thermal
    np.testing.assert_allclose(heating, expected, atol=1e-7, equal_nan=False)


def test_the_globe_gets_a_quarter_of_the_solar_constant():
    sine, weights = np.polynomial.legendre.leggauss(96)
    sun = quick_jit(daily_sun)(Physics().shortwave, (np.arange(365)[:, None] + 0.5) / 365, sine)
    assert (sun.insolation @ weights / 2).mean() == pytest.approx(1368 / 4, rel=1e-3)
    assert sun.insolation[0, -1] == pytest.approx(0, abs=1e-9)


def test_saturation_against_tables():
    vapour_pressure = np.array([1.0326, 6.112, 23.39, 42.47]) / 1000  # Over ice at -20 °C; then 0, 20, 30 °C.
    expected = 622 * vapour_pressure / (1 - 0.378 * vapour_pressure)
    np.testing.assert_allclose(saturation_humidity(273.15 + np.array([-20, 0, 20, 30]), 1.0), expected, rtol=0.01)
