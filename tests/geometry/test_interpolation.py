import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")


def predict(field, grid, network):
    shape = jax.tree.leaves(network)[0].shape if isinstance(network, hj.MovingNetwork) else (1, len(network))
    observations = hj.Observations(np.zeros(shape), 1.0, network=network)
    return jax.jit(hj.Observations.predict)(observations[0], field, grid)


@given(seed=st.integers(0, 2**31))
def test_a_plane_with_uneven_unordered_axes_interpolates_as_scipy_does(seed):
    random = np.random.default_rng(seed)
    axes = [np.array([0.9, 0.5, 0.1]), np.array([3.0, -1.0, 2.0, 7.0]), np.array([10.0, 11.0, 15.0])]
    field, places = random.normal(size=(3, 4, 3)), [random.uniform(x.min(), x.max(), (1, 6)) for x in axes]
    grid = hj.Grid.plane(levels=axes[0], y=axes[1], x=axes[2])
    with jax.enable_x64():
        found = predict(field, grid, hj.MovingNetwork(level=places[0], y=places[1], x=places[2]))
    order = np.argsort(axes[1])
    expected = RegularGridInterpolator((axes[0], axes[1][order], axes[2]), field[:, order])(np.vstack(places).T)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_ring_and_a_globe_close_on_themselves():
    found = predict(np.array([0.0, 10, 20, 30]), hj.Grid.ring(4), hj.Network(x=[3.5, -0.25, 4, 9.5]))
    np.testing.assert_allclose(found, [15, 7.5, 0, 15])
    globe = hj.Grid.sphere(lon=[0, 90, 180, 270], lat=[60, 0, -60])
    found = predict(np.arange(12.0).reshape(3, 4), globe, hj.Network(lon=[-45, 315, 90, 0], lat=[0, 30, 89, -90]))
    np.testing.assert_allclose(found, [5.5, 3.5, 1, 8])


def test_a_region_across_the_date_line_knows_its_edges():
    region = hj.Grid.sphere(lon=[170, 180, -170], lat=[0, 10])
    network = hj.Network(lon=[175, 185, -175, 165, 0, 180], lat=[5, 5, 5, 5, 5, 11])
    assert network.inside(region).tolist() == [True, True, True, False, False, False]
    with pytest.raises(hj.InputError, match="Observation 3 lies outside the grid"):
        predict(np.zeros((2, 3)), region, network)


def test_named_fields_keep_the_order_of_the_observations():
    fields = {"b": np.arange(3.0), "a": 10 + np.arange(3.0)}
    found = predict(fields, hj.Grid.line(3), hj.Network(x=[0, 1, 2, 0.5], variable=["b", "a", "b", "a"]))
    np.testing.assert_allclose(found, [0, 11, 2, 10.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Grid.line([0, 1, 1]), "distinct coordinates"),
        (lambda: hj.Grid.ring([0, 5], period=4), "longer period"),
        (lambda: hj.Grid.sphere(lon=[0], lat=[91]), "lat must be"),
        (lambda: hj.Network(lon=[1]), "lon and lat"),
        (lambda: hj.Network(x=[1, 2], level=[1, 2, 3]), "one entry per observation"),
        (
            lambda: hj.Network(x=[1]).inside(hj.Grid.sphere(lon=[0], lat=[0])),
            "needs the coordinates lon and lat",
        ),
        (
            lambda: predict({"a": np.ones(3)}, hj.Grid.line(3), hj.Network(x=[1], variable="b")),
            "fields are a",
        ),
        (lambda: predict(np.ones(4), hj.Grid.line(3), hj.Network(x=[1])), "does not fit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()
