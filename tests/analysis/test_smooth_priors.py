import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

KEY, MEMBERS = jax.random.key(0), 4000
TOLERANCE = 5 / MEMBERS**0.5  # Five standard errors of a correlation.


def circle(x, period):
    return [period / (2 * np.pi) * wave(2 * np.pi * x / period) for wave in (np.cos, np.sin)]


def earth(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return [6371 * x for x in (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))]


def gaussian(coordinates, length):
    return np.exp(-sum((np.ravel(x)[:, None] - np.ravel(x)) ** 2 for x in coordinates) / (2 * length**2))


def assert_correlation(draws, expected):
    draws = np.reshape(draws, (len(draws), -1))
    np.testing.assert_allclose(draws.T @ draws / len(draws), expected, atol=TOLERANCE)


UNEVEN, (Y, X) = np.arange(24) ** 2 / 30, np.indices((4, 6))
LON, LAT = np.arange(6) * 60.0, np.array([-40.0, 20, 75, 90])
CLUSTERED = np.random.default_rng(0).normal(size=(2, 24)) ** 3
GRIDS = {
    "uneven line": (hj.Grid.line(UNEVEN), [UNEVEN], 3.0),
    "ring": (hj.Grid.ring(24), circle(np.arange(24), 24), 3.0),
    "channel": (hj.Grid.plane(x=6, y=4, x_period=6), [Y, *circle(X, 6)], 1.5),
    "sphere": (hj.Grid.sphere(lon=LON, lat=LAT), earth(*np.meshgrid(LON, LAT)), 4000.0),
    "clustered points": (hj.Grid.unstructured(x=CLUSTERED[0] + 1e7, y=CLUSTERED[1]), CLUSTERED, 1.0),
}


@pytest.mark.parametrize(("grid", "coordinates", "length"), GRIDS.values(), ids=GRIDS)
def test_draws_have_the_stated_correlation_up_to_the_edges(grid, coordinates, length):
    std = 1 + np.arange(24).reshape(grid.shape)
    draws = hj.Climatology(5.0, std, correlation_length=length).sample(KEY, MEMBERS, std, grid=grid)
    assert_correlation((draws - 5) / std, gaussian(coordinates, length))


def test_each_field_has_its_own_lengths_beside_correlated_globals():
    levels = np.array([0, 0.2, 0.7])
    like = {"a": 0.0, "both": np.zeros((3, 4)), "column": np.zeros((3, 4)), "rows": np.zeros((3, 4)), "z": 0.0}
    climatology = hj.Climatology(
        0.0,
        1.0,
        [[1, -0.8], [-0.8, 1]],
        correlation_length={"both": 2.0, "rows": 1.0},
        vertical_correlation_length={"both": 0.5, "column": 0.3},
    )
    draws = jax.jit(lambda: climatology.sample(KEY, MEMBERS, like, grid=hj.Grid.line(4, levels=levels)))()
    expected = np.eye(38)
    expected[0, -1] = expected[-1, 0] = -0.8
    expected[1:13, 1:13] = np.kron(gaussian([levels], 0.5), gaussian([np.arange(4)], 2))
    expected[13:25, 13:25] = np.kron(gaussian([levels], 0.3), np.eye(4))
    expected[25:37, 25:37] = np.kron(np.eye(3), gaussian([np.arange(4)], 1))
    assert_correlation(np.hstack([x.reshape(MEMBERS, -1) for x in draws.values()]), expected)


def test_a_few_members_on_a_large_grid_have_the_correlation_and_its_derivative():
    grid = hj.Grid.plane(x=150, y=150)

    def correlation(length):
        draws = hj.Climatology(np.zeros(grid.shape), 1.0, correlation_length=length).sample(KEY, 30, grid=grid)
        return (draws[..., 3:] * draws[..., :-3]).mean() / (draws**2).mean()

    value, slope = jax.jit(jax.value_and_grad(correlation))(3.0)
    np.testing.assert_allclose([value, slope], [np.exp(-0.5), np.exp(-0.5) / 3], atol=0.02)


@pytest.mark.parametrize("constraint", [hj.RTC, lambda climatology: hj.PSO(climatology, joint=True)])
def test_a_constraint_links_the_globals_and_not_the_field(float64, constraint):
    random = np.random.default_rng(1)
    members, correlation = random.normal(size=(9, 6)), np.array([[1, 0.7, 0], [0.7, 1, -0.3], [0, -0.3, 1]])
    parameters = {"a": members[:, 0], "b": members[:, 1], "field": members[:, 2:5], "z": members[:, 5]}
    letkf = hj.LETKF(constraint=constraint(hj.Climatology(2.0, 0.5, correlation, correlation_length=1.0)))
    analysis = letkf.analyse(hj.Ensemble(members[:, :1], parameters), hj.Observations(np.array([np.nan]), 1.0))
    found = jnp.column_stack(jax.tree.leaves(analysis.ensemble.parameters))

    is_global = np.array([1, 1, 0, 0, 0, 1], bool)
    linked, prior, covariance = np.ix_(is_global, is_global), np.cov(members.T), np.eye(6) / 4
    covariance[linked] = correlation / 4
    if constraint is hj.RTC:
        prior = prior * (np.outer(is_global, is_global) | np.eye(6, dtype=bool))
    gain = prior @ np.linalg.inv(prior + covariance)
    np.testing.assert_allclose(found.mean(0), members.mean(0) + gain @ (2 - members.mean(0)), atol=1e-10)
    np.testing.assert_allclose(np.cov(found.T)[linked], (gain @ covariance)[linked], atol=1e-10)
    np.testing.assert_allclose(found.var(0, ddof=1), (gain @ covariance).diagonal(), atol=1e-10)


@pytest.mark.parametrize(
    ("settings", "grid", "message"),
    [
        ({"correlation_length": 0.0}, None, "above 0"),
        ({"correlation_length": [1.0, 2.0]}, None, "one number"),
        ({"correlation_length": 1.0}, None, "needs the grid"),
        ({"correlation_length": 1.0}, hj.Grid.ring(4), r"ends in the grid's \(4,\)"),
        ({"correlation_length": {"a": 1.0}}, hj.Grid.ring(3), "of a needs a field"),
        ({"correlation_length": {"feild": 1.0}}, hj.Grid.ring(3), "names 'feild'"),
        ({"vertical_correlation_length": 1.0}, hj.Grid.ring(3), "with levels"),
        ({"correlation_length": 1.0, "correlation": np.eye(4)}, hj.Grid.ring(3), "global parameters alone"),
        ({"correlation": np.eye(2)}, None, "4 values, of which 1 are global"),
    ],
)
def test_bad_input(settings, grid, message):
    with pytest.raises(hj.InputError, match=message):
        hj.Climatology({"a": 0.0, "field": np.zeros(3)}, 1.0, **settings).sample(KEY, 2, grid=grid)
