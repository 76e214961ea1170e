import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from benchmarks import plain
from hoopejax._xla import options
from hoopejax.analysis._search import prepare_search
from hoopejax.analysis._tile import TileObservations, analyse_tile
from hoopejax.geometry._grid import point_positions, positions
from tests.analysis.closed_form import apart, assert_local_moments, gaussian, local_moments

pytestmark = pytest.mark.usefixtures("quick_compile")
_ROWS, _COLUMNS = np.mgrid[:16, :20]
_SCATTER = np.random.default_rng(0).uniform(0, 30, (2, 320))
GRIDS = {
    "ring": hj.Grid.ring(np.arange(320) * 0.1 + 5, period=32),
    "torus": hj.Grid.plane(x=20, y=16, x_period=20, y_period=16),
    "channel": hj.Grid.plane(x=20, y=16, x_period=20),
    "sphere": hj.Grid.sphere(lon=np.arange(20) * 18, lat=np.linspace(90, -90, 16)),
    "curvilinear": hj.Grid.curvilinear(lon=150 + 4 * _COLUMNS + _ROWS, lat=10 + 4 * _ROWS + 0.02 * _COLUMNS**2),
    "unstructured": hj.Grid.unstructured(x=_SCATTER[0], y=_SCATTER[1]),
}


def random_places(random, grid, count):
    """Some lie beyond the grid's edges."""
    if grid.kind == "sphere":
        return {"lon": random.uniform(-180, 360, count), "lat": np.degrees(np.arcsin(random.uniform(-1, 1, count)))}
    return {name: random.uniform(-4, 36, count) for name in grid.coordinate_names}


def unit(grid):
    return 350.0 if grid.kind == "sphere" else 0.5


@jax.jit
def search(grid, tiles, places, extent, present, cutoff):
    return jax.lax.map(prepare_search(grid, tiles, places, extent, present, cutoff, in_cells=True).near, tiles)


@pytest.mark.parametrize("name", ["ring", "torus", "channel", "sphere"])
@given(seed=st.integers(0, 999), size=st.floats(-2, 4.5))
def test_the_search_finds_each_observation_in_reach_once_and_few_others(name, seed, size):
    random, grid = np.random.default_rng(seed), GRIDS[name]
    places, cutoff = random_places(random, grid, 2500), unit(grid) * np.exp(size)
    extent = random.choice([0, unit(grid), np.inf], 2500, p=[0.97, 0.02, 0.01])
    present, tiles = random.random(2500) < 0.8, point_positions(grid).reshape(-1, 160, 2).swapaxes(0, 1)
    found = jax.device_get(search(grid, tiles, positions(grid, places), extent, present, cutoff))
    beyond = (apart(grid, places) - extent).reshape(160, 2, -1).min(1)
    for chosen, count, distances in zip(*found, beyond, strict=True):
        times = np.bincount(chosen[:count], minlength=2500)
        assert (times[present & (distances < cutoff)] == 1).all() and not times[~present].any()
        assert cutoff > 10 * unit(grid) or distances[times > 0].max() < 1.1 * cutoff + 7 * unit(grid)


@pytest.mark.parametrize(
    ("name", "count", "moving", "cap"),
    [
        ("torus", 12, False, None),
        ("channel", 300, False, 5),
        ("curvilinear", 2500, True, None),
        ("unstructured", 2500, False, None),
    ],
)
def test_each_grid_gives_the_local_kalman_update(float64, name, count, moving, cap):
    grid, radius = GRIDS[name], unit(GRIDS[name])
    for seed in range(3):
        random = np.random.default_rng(seed)
        places, state = random_places(random, grid, count), random.normal(size=(8, *grid.shape))
        predicted, values = random.normal(size=(8, count)), random.normal(size=count)
        values[random.random(count) < 0.2] = np.nan
        extent = np.r_[np.inf, 3 * radius, np.zeros(count - 2)]
        rows = {axis: x[None] for axis, x in places.items()} if moving else places
        network = (hj.MovingNetwork if moving else hj.Network)(**rows, extent=extent)
        letkf = hj.LETKF(hj.GaussianTaper(radius, max_observations=cap), hj.Multiplicative(1.2))
        observations = hj.Observations(values[None], 2.0, network=network)[0]
        analysis = letkf.analyse(hj.Ensemble(state), observations, grid, predicted=predicted)
        radii = np.where(np.isnan(values), np.inf, np.maximum(apart(grid, places) - extent, 0) / radius)
        weights = gaussian(radii) * (radii.argsort(stable=True).argsort() < (cap or count))
        expected = local_moments(state.reshape(8, -1), predicted, values, np.full(count, 4.0), weights, 1.2)
        assert_local_moments(analysis.ensemble.state, expected)
        assert (analysis.innovation.shape, analysis.counts.missing) == ((count,), np.isnan(values).sum())


def compilations(caplog, function, counts):
    caplog.clear()
    with jax.log_compiles():
        for count in counts:
            function(count)
    return sum("XLA compilation" in record.getMessage() for record in caplog.records)


def test_new_places_and_a_few_more_observations_compile_nothing(caplog):
    grid, random = hj.Grid.ring(400), np.random.default_rng(0)
    ensemble = hj.Ensemble({name: random.normal(size=(4, 400)) for name in "ab"})
    letkf = hj.LETKF(hj.GaussianTaper(5.0), updates={"b": hj.Update(every=0)})

    def analyse(count):
        network = hj.Network(x=random.uniform(0, 400, count), variable=random.choice(["a", "b"], count))
        letkf.analyse(ensemble, hj.Observations(random.normal(size=count), np.ones(count), network=network), grid)

    assert compilations(caplog, analyse, [190]) > 0
    assert compilations(caplog, analyse, range(191, 300, 9)) == 0


def soundings():
    """A sphere with levels, and 300 stations with three observations each."""
    random, levels = np.random.default_rng(1), np.array([0.0, 0.5, 1.0])
    grid = hj.Grid.sphere(lon=np.arange(20) * 18, lat=np.linspace(90, -90, 16), levels=levels)
    places = {name: x.repeat(3) for name, x in random_places(random, grid, 300).items()}
    state = {"ps": random.normal(size=(4, 16, 20)), "t": random.normal(size=(4, 3, 16, 20))}
    return grid, places, random.random(900), state, random.normal(size=(4, 900)), random.normal(size=900)


@pytest.mark.parametrize("moving", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_accelerators_shape_has_the_same_numbers_and_gradients(float64, moving):
    grid, places, level, state, predicted, values = soundings()
    network = hj.Network(**places, level=level)
    if moving:
        network = hj.MovingNetwork(**{name: x[None] for name, x in places.items()}, level=level)
    observations = hj.Observations(values[None], 1.0, network=network)[0]

    def loss(radius):
        letkf = hj.LETKF(hj.GaspariCohn(radius, 0.3))
        members = letkf.analyse(hj.Ensemble(state), observations, grid, predicted=predicted).ensemble.state["t"]
        return (jnp.sin(members) * state["t"]).sum()

    on_cpu = jax.value_and_grad(loss)(700.0)
    with options(accelerator=True, memory=(30 if moving else 20) * 10**6):  # Two of the three tiles at once.
        np.testing.assert_allclose(jax.value_and_grad(loss)(700.0), on_cpu, rtol=1e-9)
    np.testing.assert_allclose(on_cpu[1], (loss(700.01) - loss(699.99)) / 0.02, rtol=1e-6)


def test_a_tile_with_levels_that_differ_by_column_gives_the_local_kalman_update(float64):
    grid, places, level, state, predicted, values = soundings()
    fields = {name: x.reshape(4, -1, 320) for name, x in state.items()}
    heights = grid.levels[:, None] + np.linspace(0, 0.3, 320)
    observed = TileObservations(
        predicted - predicted.mean(0), values - predicted.mean(0), positions(grid, places), level
    )
    letkf, levels = hj.LETKF(hj.GaussianTaper(400.0, 0.3), hj.Multiplicative(1.1)), {"t": heights, "ps": heights[2:]}
    found = analyse_tile(letkf, hj.Ensemble(fields), grid, point_positions(grid), levels, observed, 1.1).ensemble.state
    for name, layer in (("t", 0), ("t", 2), ("ps", 0)):
        weights = gaussian(apart(grid, places) / 400) * gaussian(np.abs(levels[name][layer, :, None] - level) / 0.3)
        expected = local_moments(fields[name][:, layer], predicted, values, np.ones(900), weights, 1.1)
        assert_local_moments(found[name][:, layer], expected)


@pytest.mark.slow
def test_the_search_runs_on_two_devices():
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-m", "tests.analysis.sharded_worker"], cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("accelerator", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_more_observations_in_reach_than_a_list_holds_all_count(float64, accelerator):
    random, grid, count = np.random.default_rng(0), hj.Grid.line(3), 20_000
    x, predicted, values = random.uniform(0, 2, count), random.normal(size=(3, count)), random.normal(size=count)
    state, observations = random.normal(size=(3, 3)), hj.Observations(values, 50.0, network=hj.Network(x=x))
    with options(accelerator=accelerator):
        analysis = hj.LETKF(hj.GaussianTaper(1.0)).analyse(hj.Ensemble(state), observations, grid, predicted=predicted)
    expected = plain.analyse(state[:, None], predicted, values, gaussian(apart(grid, {"x": x})) / 2500)
    np.testing.assert_allclose(analysis.ensemble.state, expected[:, 0], atol=1e-9)


def test_many_correlated_observations_under_a_traced_radius_ask_for_a_bound():
    network, ensemble = hj.Network(x=np.arange(600)), hj.Ensemble(np.zeros((3, 600)))
    observations = hj.Observations(np.zeros(600), 1.0, network=network, error_correlation=[([0, 1], np.eye(2))])
    with pytest.raises(hj.InputError, match="Give the taper a capacity or max_observations"):
        jax.eval_shape(lambda r: hj.LETKF(hj.GaussianTaper(r)).analyse(ensemble, observations, hj.Grid.ring(600)), 1.0)


def test_a_layout_from_a_float32_run_serves_a_float64_one():
    grid, network = hj.Grid.ring(7), hj.Network(x=[0.1, 3.3])

    def analyse(members):
        observations = hj.Observations(np.zeros(2), 1.0, network=network)
        return hj.LETKF(hj.GaussianTaper(1.0)).analyse(hj.Ensemble(members), observations, grid).ensemble

    single = jax.make_jaxpr(analyse)(np.ones((4, 7), np.float32))
    with jax.enable_x64():
        double = jax.make_jaxpr(analyse)(np.ones((4, 7)))
    assert "f32[" in str(single)
    assert "f32[" not in str(double)
