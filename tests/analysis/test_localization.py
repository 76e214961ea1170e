import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from benchmarks import plain

pytestmark = pytest.mark.usefixtures("quick_compile")


def oracle(members, predicted, values, precisions, factor=1.0):
    """`members` is (members, fields, points)."""
    inflated = (plain.inflate(x, factor) for x in (members, predicted))
    return np.asarray(jax.jit(plain.analyse)(*inflated, values, precisions))


def great_circle(lon, lat, other_lon, other_lat):
    lon, lat, other_lon, other_lat = map(np.radians, (lon, lat, other_lon, other_lat))
    haversine = (
        np.sin((lat - other_lat) / 2) ** 2 + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def test_gaspari_cohn_is_their_equation_4_10(float64):
    z = np.linspace(0.001, 2.5, 200)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    found = hj.GaspariCohn(2.0).weight(jnp.asarray(z * 2 * (10 / 3) ** 0.5), 2.0)
    np.testing.assert_allclose(found, np.select([z <= 1, z < 2], [near, far]), atol=1e-13)


@pytest.mark.parametrize(
    ("members", "radius", "crowd"),
    [(8, 0.6, 0), (5, 2.0, 0), (5, 2.0, 1000), (5, 400.0, 0)],
    ids=["observation space", "ensemble space", "1,000 observations at one site", "every site"],
)
def test_a_ring_of_several_tiles_equals_the_oracle(float64, members, radius, crowd):
    random, size = np.random.default_rng(0), 1100
    sites = np.concatenate([np.arange(0.5, size - 30, 2), [size - 0.5], np.full(crowd, 700.0)])
    state, predicted, values = (random.normal(size=s) for s in ((members, size), (members, len(sites)), len(sites)))
    letkf = hj.LETKF(hj.GaussianTaper(radius), hj.Multiplicative(1.2))
    observations = hj.Observations(values, 0.8, network=hj.Network(x=sites))
    analysis = letkf.analyse(hj.Ensemble(state), observations, hj.Grid.ring(size), predicted=predicted)
    precisions = plain.gaussian_weights(plain.ring_distance(size, sites), radius) / 0.64
    expected = oracle(state[:, None], predicted, values, precisions, 1.2)
    np.testing.assert_allclose(analysis.ensemble.state, expected[:, 0], atol=1e-9)


@pytest.mark.parametrize("moving", [False, True])
def test_a_sphere_with_levels_equals_the_oracle_at_the_poles_and_the_date_line(float64, moving):
    random, members = np.random.default_rng(1), 5
    lon, lat, levels = (
        np.arange(-180, 180, 45.0),
        np.array([90, 60, 10, -40, -90.0]),
        np.array([0.2, 0.5, 0.9]),
    )
    stations = np.array([[179, 5], [181, 12], [10, 89], [200, 88], [0, -90], [359, -35], [359, -35], [90, 55]])
    at = np.repeat(stations, 3, 0).T
    heights, kinds = np.tile([0.25, 0.8, np.nan], len(stations)), np.tile(["t", "q", "ps"], len(stations))
    shapes = {"t": (3, 5, 8), "q": (3, 5, 8), "ps": (5, 8)}
    state = {name: random.normal(size=(members, *shape)) for name, shape in shapes.items()}
    parameters = {"threshold": random.normal(size=(members, 5, 8)), "global": random.normal(size=members)}
    predicted, values = random.normal(size=(members, len(kinds))), random.normal(size=len(kinds))
    updates = {"q": hj.Update(every=0), "threshold": hj.Update(kinds=["q"], level=1)}
    if moving:
        network = hj.MovingNetwork(lon=at[:1], lat=at[1:], level=heights, variable=kinds)
    else:
        network = hj.Network(lon=at[0], lat=at[1], level=heights, variable=kinds)
    analysis = hj.LETKF(hj.GaussianTaper(1500.0, 0.15), hj.Multiplicative(1.1, 1.1), updates=updates).analyse(
        hj.Ensemble(state, parameters),
        hj.Observations(values[None], 1.0, network=network)[0],
        hj.Grid.sphere(lon=lon, lat=lat, levels=levels),
        predicted=predicted,
    )

    apart = great_circle(*(x.reshape(-1, 1) for x in np.meshgrid(lon, lat)), *at)

    def expected(field, level, allowed=1.0):
        vertical = plain.gaussian_weights(np.abs(levels[level] - np.nan_to_num(heights, nan=0.9)), 0.15)
        precisions = plain.gaussian_weights(apart, 1500.0) * vertical * allowed
        return oracle(field.reshape(members, 1, -1), predicted, values, precisions, 1.1).reshape(field.shape)

    found = {**analysis.ensemble.state, **analysis.ensemble.parameters}
    np.testing.assert_allclose(found["t"], np.stack([expected(state["t"][:, i], i) for i in range(3)], 1), atol=1e-9)
    np.testing.assert_allclose(found["ps"], expected(state["ps"], 2), atol=1e-9)
    np.testing.assert_allclose(found["threshold"], expected(parameters["threshold"], 1, kinds == "q"), atol=1e-9)
    everywhere = oracle(parameters["global"][:, None, None], predicted, values, np.ones((1, len(kinds))), 1.1)
    np.testing.assert_allclose(found["global"], everywhere.ravel(), atol=1e-9)
    np.testing.assert_array_equal(found["q"], state["q"])


def ring_analysis(taper, size=60, sites=None):
    sites = np.arange(0, size, 2) if sites is None else sites
    observations = hj.Observations(np.ones(len(sites)), 1.0, network=hj.Network(x=sites))
    return lambda state: hj.LETKF(taper).analyse(hj.Ensemble(state), observations, hj.Grid.ring(size))


def test_a_capacity_that_is_too_small_is_reported_at_the_top_of_a_radius_sweep():
    state = np.random.default_rng(2).normal(size=(4, 60))
    analyses = jax.vmap(lambda radius: ring_analysis(hj.GaussianTaper(radius, capacity=8))(state))(
        jnp.array([2.0, 2.5])
    )
    assert analyses.capacity_exceeded.tolist() == [False, True]
    assert np.isnan(analyses.ensemble.state[1]).all()
    np.testing.assert_allclose(
        analyses.ensemble.state[0], ring_analysis(hj.GaussianTaper(2.0))(state).ensemble.state, atol=1e-5
    )
    with pytest.raises(hj.InputError, match=r"capacity is 8, but at radius 2\.5 a point sees 10 sites"):
        ring_analysis(hj.GaussianTaper(2.5, capacity=8))(state)


def test_memory_grows_linearly_and_a_crowded_site_adds_little(on_cpu):
    def needed(size, crowd=0):
        sites = np.append(np.arange(0, size, 2), np.zeros(crowd))
        analyse = ring_analysis(hj.GaspariCohn(4.0), size, sites=sites)
        return jax.jit(analyse).lower(np.zeros((6, size), "float32")).compile().memory_analysis().temp_size_in_bytes

    large = needed(40_000)
    assert large < 12 * needed(4000)
    assert large < 40_000 * 20_000 * 4 / 100
    assert needed(40_000, crowd=1000) < 2 * large


def test_a_parameter_with_a_schedule_of_its_own_takes_the_states_inflation_at_its_level(float64):
    random, grid = np.random.default_rng(3), hj.Grid.ring(6, levels=[0.0, 1.0, 2.0])
    ensemble = hj.Ensemble(random.normal(size=(4, 3, 6)), random.normal(size=(4, 6)))
    observations = hj.Observations([1.0, 2.0], 1.0, network=hj.Network(x=[0, 3], level=[0.5, 2]))
    inflation = hj.Multiplicative(np.array([[1.1], [1.5], [2.0]]), 1.2)

    def analyse(every):
        letkf = hj.LETKF(hj.GaussianTaper(2.0, 1.0), inflation, updates={"parameters": hj.Update(every, level=1)})
        return letkf.analyse(ensemble, observations, grid, cycle=1).ensemble.parameters

    np.testing.assert_allclose(analyse(2), analyse(1), atol=1e-12)


def test_a_column_of_many_layers_equals_the_oracle(float64):
    random, sites = np.random.default_rng(4), np.linspace(0, 7.5, 30)
    state, predicted, values = (random.normal(size=shape) for shape in ((16, 20, 8), (16, 30), 30))
    values[:20] = np.nan
    observations = hj.Observations(values, 0.3, network=hj.Network(x=sites))
    analysis = hj.LETKF(hj.GaussianTaper(0.8)).analyse(
        hj.Ensemble(state), observations, hj.Grid.ring(8), predicted=predicted
    )
    precisions = plain.gaussian_weights(plain.ring_distance(8, sites[20:]), 0.8) / 0.09
    np.testing.assert_allclose(
        analysis.ensemble.state, oracle(state, predicted[:, 20:], values[20:], precisions), atol=1e-9
    )
