"""Periodic planes, and curvilinear and unstructured grids."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator

import hoopejax as hj
from hoopejax.geometry._grid import distance, point_positions, positions
from hoopejax.geometry._interpolation import stencil

pytestmark = pytest.mark.usefixtures("quick_compile")


def interpolate(field, grid, **places):
    indices, weights, inside = stencil(grid, {name: np.asarray(x, float) for name, x in places.items()})
    return np.where(inside, (np.ravel(field)[indices] * weights).sum(0), np.nan)


def anywhere(count, seed=0):
    random = np.random.default_rng(seed)
    return {"lon": random.uniform(-360, 360, count), "lat": np.degrees(np.arcsin(random.uniform(-1, 1, count)))}


def degrees(x, y, z):
    return {"lon": np.degrees(np.arctan2(y, x)), "lat": np.degrees(np.arctan2(z, np.hypot(x, y)))}


def misplacement(grid, places):
    """How far the weighted mean of each stencil's points lies from its place, in degrees."""
    mean = np.array([interpolate(part, grid, **places) for part in point_positions(grid)])
    return np.degrees(np.linalg.norm(mean / np.linalg.norm(mean, axis=0) - positions(grid, places), axis=0))


def test_a_doubly_periodic_plane_and_a_channel():
    field, places = np.arange(12.0).reshape(3, 4), {"x": [3.5, -4, 1], "y": [2.5, 7, -0.5]}
    torus, channel = hj.Grid.plane(x=4, y=3, x_period=4, y_period=3), hj.Grid.plane(x=4, y=3, x_period=4)
    np.testing.assert_allclose(interpolate(field, torus, **places), [5.5, 4, 5])
    np.testing.assert_allclose(interpolate(field, channel, x=[3.5, 1], y=[2, 2.5]), [9.5, np.nan])
    for grid, expected in ((torus, 2**0.5), (channel, 5**0.5), (hj.Grid.plane(x=4, y=3, y_period=3), 10**0.5)):
        corners = point_positions(grid)
        np.testing.assert_allclose(distance(grid.surface_only, corners[:, 0], corners[:, -1]), expected, rtol=1e-6)
    assert len({torus, channel, hj.Grid.plane(x=4, y=3)}) == 3


@settings(max_examples=10)
@given(seed=st.integers(0, 2**31))
def test_bent_cells_invert_the_bilinear_map(seed):
    random = np.random.default_rng(seed)
    y, x = np.indices((5, 6)) + random.uniform(-0.24, 0.24, (2, 5, 6))
    x, field = 40 * x + 3 * y, random.normal(size=(5, 6))
    cells = {"x": random.uniform(0, 5, 30), "y": random.uniform(0, 4, 30)}
    at_x, at_y, expected = (interpolate(part, hj.Grid.plane(x=6, y=5), **cells) for part in (x, y, field))
    np.testing.assert_allclose(interpolate(field, hj.Grid.curvilinear(x=x, y=y), x=at_x, y=at_y), expected, atol=1e-9)


@pytest.mark.parametrize("halo", [0, 2])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_tilted_globe_has_no_seam_and_no_hole_at_its_poles(halo, transposed):
    lon, lat = np.radians(np.meshgrid(np.arange(-halo, 72 + halo) * 5.0, np.arange(-87.5, 90, 5)))
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    places = degrees(0.6 * x + 0.8 * z, y, 0.6 * z - 0.8 * x)
    grid = hj.Grid.curvilinear(**{name: part.T if transposed else part for name, part in places.items()})
    assert misplacement(grid, anywhere(20_000)).max() < 0.01


def test_a_tripolar_cap_is_joined_along_its_fold():
    across, around = np.meshgrid((np.arange(20)[::-1] + 0.5) * 0.05, (np.arange(60) + 0.5) * np.pi / 30, indexing="ij")
    plane = 0.2 * np.cosh(across + 1j * around)  # Ellipses that close in on the line between two poles.
    grid = hj.Grid.curvilinear(**degrees(plane.real, plane.imag, 1.0))
    x, y = np.random.default_rng(0).uniform([-0.19, -0.02], [0.19, 0.02], (2000, 2)).T
    assert misplacement(grid, degrees(x, y, 1.0)).max() < 1e-3
    assert not hj.Network(lon=[0, 90], lat=[60, -89]).inside(grid).any()


def test_a_bent_region_across_the_date_line_knows_its_edges():
    j, i = np.indices((6, 8))
    grid = hj.Grid.curvilinear(lon=(176 + i + 0.5 * j + 180) % 360 - 180, lat=j)
    network = hj.Network(lon=[176, 180, -175, 176.5, -176, 0, 180], lat=[0, 2.5, 5, 4, 0.5, 2, 5.1])
    assert network.inside(grid).tolist() == [True] * 3 + [False] * 4


def test_scattered_points_interpolate_as_scipy_does_but_not_across_a_hole():
    random = np.random.default_rng(0)
    x, y = (np.indices((20, 20)) + random.uniform(-0.3, 0.3, (2, 20, 20))).reshape(2, -1)
    field, (at_x, at_y) = random.normal(size=400), random.uniform(1, 18, (2, 500))
    found = interpolate(field, hj.Grid.unstructured(x=x, y=y), x=at_x, y=at_y)
    np.testing.assert_allclose(found, LinearNDInterpolator(np.c_[x, y], field)(at_x, at_y), atol=1e-12)
    sea = np.hypot(x - 10, y - 10) > 4
    assert hj.Network(x=[10, 3, 20], y=[10, 3, 3]).inside(hj.Grid.unstructured(x=x[sea], y=y[sea])).tolist() == [
        0,
        1,
        0,
    ]


def test_given_triangles_keep_a_coast():
    grid = hj.Grid.unstructured(x=[0, 1, 0, 1], y=[0, 0, 1, 1], triangles=[[0, 1, 2]])
    np.testing.assert_allclose(interpolate([0, 4, 8, 1], grid, x=[0.25, 0.7, 1], y=[0.5, 0.7, 1]), [5, np.nan, 1])


@pytest.mark.parametrize("south", [-90, -20, 60])
def test_an_unstructured_globe_or_region(south):
    turn = np.arange(4000)
    lon, lat = turn * 137.507764 % 360, np.degrees(np.arcsin(1 - (turn + 0.5) / 2000))
    grid, places = hj.Grid.unstructured(lon=lon[lat > south], lat=lat[lat > south]), anywhere(5000)
    error = misplacement(grid, places)
    assert error[places["lat"] > (south + 4 if south > -90 else south)].max() < 0.01
    assert np.isnan(error[places["lat"] < south - 1]).all()


def test_moving_places_are_found_under_jit():
    j, i = np.indices((4, 5))
    grid = hj.Grid.curvilinear(x=i + j, y=2.0 * j, levels=[0.0, 1.0])
    network = hj.MovingNetwork(x=np.array([[2.5, 4.0]]), y=np.array([[1.0, 5.0]]), level=np.array([[0.25, 1.0]]))
    field = np.stack([i + 3.0 * j, 10 + i + 3.0 * j])  # x + y + 10 level
    found = jax.jit(hj.Observations.predict)(hj.Observations(np.zeros((1, 2)), 1.0, network=network)[0], field, grid)
    np.testing.assert_allclose(found, [6, 19], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Grid.plane(x=4, y=4, y_period=3), "y_period is 3, but y spans 3"),
        (lambda: hj.Grid.curvilinear(lon=[0, 1], lat=[0, 1]), "2-dimensional"),
        (lambda: hj.Grid.unstructured(lon=[0, 1], y=[0, 1]), "lon and lat, or"),
        (lambda: hj.Grid.unstructured(lon=[0, 1], lat=[0, 91]), "lat must be"),
        (lambda: hj.Grid.unstructured(x=[0, 1, 0], y=[0, 0, 1], triangles=[[1, 2, 3]]), "from 0 to 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()
