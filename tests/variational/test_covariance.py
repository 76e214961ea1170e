import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import hoopejax as hj
from hoopejax.variational import _covariance
from tests.models.speedy.quick import quick_jit

RANDOM = np.random.default_rng(0)
RING, PLACES = hj.Grid.ring(24), np.arange(24)
APART = np.minimum(abs(PLACES[:, None] - PLACES), 24 - abs(PLACES[:, None] - PLACES))


def written_out(covariance, members, grid):
    """U Uᵀ."""

    @quick_jit
    def root(members):
        transform = covariance.transform(members, grid)
        zero, unflatten = ravel_pytree(transform.zero)
        return jax.jacfwd(lambda v: ravel_pytree(transform.increments(unflatten(v), members))[0])(zero)

    matrix = np.asarray(root(members), float)
    return matrix @ matrix.T


def test_a_hybrid_is_the_weighted_sum_of_a_gaussian_and_the_localized_members():
    state, forcing = RANDOM.standard_normal((2, 5, 24))
    static = hj.StaticCovariance(2.0, 0.5, radius=1.5)
    ensemble = hj.EnsembleCovariance(2.5, inflation=hj.Multiplicative(4.0, 1.0))

    found = written_out(hj.HybridCovariance(static, ensemble, 0.3), hj.Ensemble(state, forcing), RING)

    fixed = np.kron(np.diag([4, 0.25]), np.exp(-((APART / 1.5) ** 2) / 2))
    sampled = np.cov(np.hstack([2 * state, forcing]).T) * np.tile(np.exp(-((APART / 2.5) ** 2) / 2), (2, 2))
    np.testing.assert_allclose(found, 0.7 * fixed + 0.3 * sampled, atol=1e-3)


def test_localization_keeps_every_variance_with_levels_surfaces_and_global_values():
    grid = hj.Grid.line(6, levels=np.arange(12.0))
    state = {"a": RANDOM.standard_normal((4, 12, 6)), "b": RANDOM.standard_normal((4, 6))}
    members = hj.Ensemble(state, RANDOM.standard_normal(4))
    sampled = np.cov(np.hstack([x.reshape(4, -1) for x in jax.tree.leaves(members)]).T)

    weights = written_out(hj.EnsembleCovariance(1.0, 1.5), members, grid) / sampled

    np.testing.assert_allclose(weights.diagonal(), 1, atol=1e-4)
    assert weights[5 * 6, 7 * 6] == pytest.approx(np.exp(-((2 / 1.5) ** 2) / 2), abs=0.01)
    assert weights[11 * 6, 12 * 6] == pytest.approx(1, abs=1e-4)  # The surface field lies at the last level.
    assert abs(weights[0, 12 * 6]) < 1e-4


def test_the_correlation_on_a_sphere_follows_the_great_circle():
    lon, lat = np.arange(0, 360, 15.0), np.arange(-82.5, 90, 15)
    members = hj.Ensemble(np.zeros((1, len(lat), len(lon))))
    found = written_out(hj.StaticCovariance(1.0, radius=2200.0), members, hj.Grid.sphere(lon=lon, lat=lat))
    east, north = (np.radians(x).ravel() for x in np.meshgrid(lon, lat))
    cosine = np.outer(np.sin(north), np.sin(north))
    cosine += np.outer(np.cos(north), np.cos(north)) * np.cos(east[:, None] - east)
    np.testing.assert_allclose(found, np.exp(-((6371 * np.arccos(cosine.clip(-1, 1)) / 2200) ** 2) / 2), atol=0.03)


def test_samples_give_their_covariance_even_if_it_is_singular_and_badly_scaled():
    scales = np.array([1e5, 1, 1, 1e-4, 1, 1])
    samples = RANDOM.standard_normal((3, 6)) * scales
    covariance = hj.MatrixCovariance.from_samples(samples[:, :5], samples[:, 5], scale=0.5)
    found = written_out(covariance, hj.Ensemble(samples[:, :5], samples[:, 5]), None)
    np.testing.assert_allclose(found / np.outer(scales, scales), np.cov((samples / scales).T) / 2, atol=1e-5)


def test_the_correlation_wraps_round_a_doubly_periodic_plane():
    grid = hj.Grid.plane(x=24, y=24, x_period=24, y_period=24)
    found = written_out(hj.StaticCovariance(1.0, radius=2.0), hj.Ensemble(np.zeros((1, 24, 24))), grid)
    along = np.exp(-((APART / 2) ** 2) / 2)
    np.testing.assert_allclose(found, np.kron(along, along), atol=1e-3)


def test_the_correlation_on_a_curvilinear_grid_follows_its_places():
    lon, lat = np.meshgrid(np.linspace(0, 2, 21), np.linspace(-1, 1, 21))
    grid = hj.Grid.curvilinear(lon=lon, lat=lat)
    found = written_out(hj.StaticCovariance(1.0, radius=25.0), hj.Ensemble(np.zeros((1, 21, 21))), grid)
    kilometres = 111.19 * np.hypot(lon - 1, lat).ravel()
    np.testing.assert_allclose(found[220], np.exp(-((kilometres / 25) ** 2) / 2), atol=2e-3)


@pytest.mark.parametrize(
    ("grid", "radius"),
    [
        (hj.Grid.ring(15), 2.0),
        (hj.Grid.line(np.arange(9.0)[::-1]), 5.0),
        (hj.Grid.plane(x=7, y=[0, 1, 1.5, 4], x_period=7.5, y_period=5), 2.0),
        (hj.Grid.sphere(lon=np.arange(0, 360, 45), lat=[90, 50, 0, -70]), 4000.0),
        (hj.Grid.sphere(lon=np.arange(-100, 140, 40), lat=[30, 80]), 4000.0),
    ],
    ids=["ring", "falling line", "plane with a wider seam", "globe", "region"],
)
def test_the_fft_gives_the_product_with_the_matrix_and_its_slope_in_the_radius(float64, monkeypatch, grid, radius):
    white = np.random.default_rng(0).normal(size=(2, np.prod(grid.shape)))

    def product(radius):
        return _covariance.horizontal_root(grid, radius, np.dtype(float))(white)

    def with_slope():
        return quick_jit(lambda radius: jax.jvp(product, (radius,), (radius,)))

    expected = with_slope()(radius)
    monkeypatch.setattr(_covariance, "_FEWEST_POINTS_FOR_FFT", 0)
    monkeypatch.setattr(_covariance, "_FEWEST_COLUMNS_FOR_FFT", 0)
    assert "fft" in str(jax.make_jaxpr(lambda: product(radius))())
    np.testing.assert_allclose(with_slope()(radius), expected, atol=1e-12)


def test_only_an_uneven_grid_is_limited_to_a_dense_matrix():
    def shape(x):
        root = _covariance.horizontal_root
        return jax.eval_shape(lambda white: root(hj.Grid.line(x), 2.0, white.dtype)(white), x.astype("f")).shape

    assert shape(np.arange(30_000.0)) == (30_000,)
    with pytest.raises(hj.InputError, match="30000 points, which is too many"):
        shape(np.arange(30_000.0) ** 1.1)
