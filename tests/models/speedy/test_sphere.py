"""The transforms against closed forms, and the calendar against Python's."""

import datetime

import jax
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from hoopejax.models.speedy._boundary import season_of
from hoopejax.models.speedy._constants import EARTH_RADIUS
from hoopejax.models.speedy._sphere import Sphere, sphere

pytestmark = pytest.mark.usefixtures("float64")

GRID = Sphere(21)
LATITUDE, LONGITUDE = np.meshgrid(np.radians(GRID.latitudes), np.radians(GRID.longitudes), indexing="ij")
to_grid, to_spectral = jax.jit(GRID.to_grid), jax.jit(GRID.to_spectral)
winds, curl_and_divergence = jax.jit(GRID.winds), jax.jit(GRID.curl_and_divergence)


@pytest.mark.parametrize(("truncation", "shape"), [(21, (32, 64)), (30, (48, 96)), (42, (64, 128))])
def test_the_usual_grids(truncation, shape):
    assert sphere(truncation).shape == shape


@given(st.integers(0, 21).flatmap(lambda total: st.tuples(st.just(total), st.integers(0, total))))
def test_a_harmonic_has_one_coefficient(wavenumbers):
    total, m = wavenumbers
    harmonic = scipy.special.sph_harm_y(total, m, np.pi / 2 - LATITUDE, LONGITUDE)
    field = (-1) ** m * np.sqrt(2 * np.pi) * harmonic.real * (2 if m else 1)
    coefficients = np.zeros((2, 22, 23))
    coefficients[0, m, total - m] = 1
    np.testing.assert_allclose(to_spectral(field), coefficients, atol=1e-12)
    np.testing.assert_allclose(to_grid(coefficients), field, atol=1e-11)


@given(st.floats(0, np.pi))
def test_rotation_about_a_tilted_axis(tilt):
    u = np.cos(LATITUDE) * np.cos(tilt) + np.sin(LATITUDE) * np.cos(LONGITUDE) * np.sin(tilt)
    v = -np.sin(LONGITUDE) * np.sin(tilt)
    along_axis = np.sin(LATITUDE) * np.cos(tilt) - np.cos(LATITUDE) * np.cos(LONGITUDE) * np.sin(tilt)
    curl, divergence = curl_and_divergence(u, v)
    np.testing.assert_allclose(to_grid(curl) * EARTH_RADIUS, 2 * along_axis, atol=1e-10)
    np.testing.assert_allclose(divergence * EARTH_RADIUS, 0, atol=1e-11)
    np.testing.assert_allclose(winds(curl, divergence), (u, v), atol=1e-11)


@given(st.integers(0, 2**31))
def test_winds_give_back_their_vorticity_and_divergence(seed):
    # The last zonal wave is left out: SPEEDY's analysis lacks the term above it.
    noise = np.random.default_rng(seed).standard_normal((2, *GRID.shape))
    pair = [to_spectral(field) * GRID.is_wave * (np.arange(23) < 21) for field in noise]
    np.testing.assert_allclose(curl_and_divergence(*winds(*pair)), pair, atol=1e-12)


def test_gradient():
    field = np.cos(LATITUDE) ** 2 * np.sin(2 * LONGITUDE)
    expected = 2 * np.cos(LATITUDE) * np.cos(2 * LONGITUDE), -np.sin(2 * LATITUDE) * np.sin(2 * LONGITUDE)
    found = np.array(jax.jit(GRID.gradient)(to_spectral(field)))
    np.testing.assert_allclose(found * EARTH_RADIUS, expected, atol=1e-10)


@pytest.mark.parametrize("truncation", [10, 21])
def test_a_turned_spheres_budget_is_the_source_less_the_divergence(truncation):
    grid, turned = Sphere(truncation), Sphere(truncation, turned=True)
    source, u, v = np.random.default_rng(0).standard_normal((3, 2, *grid.shape))
    u, v = u * EARTH_RADIUS, v * EARTH_RADIUS
    expected = jax.jit(lambda: grid.to_spectral(source) - grid.curl_and_divergence(u, v)[1])()
    found = jax.jit(turned.budget)(*(field.swapaxes(1, 2) for field in (source, u, v)))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_calendar_over_four_centuries():
    dates = [datetime.date(1800, 1, 1) + datetime.timedelta(days) for days in range(146097)]
    season = jax.jit(season_of)(np.array(dates, "datetime64[D]").astype(np.int32))
    month, day = np.array([(date.month - 1, date.day) for date in dates]).T
    starts = np.arange("2001-01", "2002-02", dtype="datetime64[M]").astype("datetime64[D]").astype(int)
    np.testing.assert_array_equal(season.month, month)
    np.testing.assert_allclose(season.month_fraction, (day - 0.5) / np.diff(starts)[month])
    np.testing.assert_allclose(season.year_fraction, (starts[month] - starts[0] + day - 0.5) / 365)
