"""The parts of the experiment that need no run of the model."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import hoopejax as hj
from hoopejax.cli._app import app
from hoopejax.experiments.convection._calibration import shipped_calibration, threshold_design
from hoopejax.experiments.convection._setup import radiosonde_stations
from hoopejax.storage._checkpoint import release
from hoopejax.storage._stored_runs import load_or_run

SIGMA = np.array([0.1, 0.3, 0.6, 0.95])
GRID = hj.Grid.sphere(lon=np.arange(0, 360, 45), lat=[-60, -20, 20, 60], levels=np.log(SIGMA))
PLACES = {"lon": [10.0, 350.0, 180.0, 100.0, 200.0], "lat": [5.0, -50.0, 20.0, 33.0, -3.0]}
NETWORK = hj.Network(**PLACES, variable=["t", "t", "t", "t", "ps"])


@jax.jit
def at_pressures(pressure, fields):
    operator = hj.PressureLevels(GRID, NETWORK, pressure)
    return operator(fields), operator.covered(fields)


@given(st.integers(0, 2**31))
def test_pressure_levels_match_scipy(seed):
    random = np.random.default_rng(seed)
    fields = {"t": random.normal(size=(4, 4, 8)), "ps": random.uniform(7e4, 1.03e5, (4, 8))}
    pressure = np.append(random.uniform(3e3, 1.05e5, 4), np.nan)

    def at_places(field):
        closed = np.moveaxis(np.concatenate([field, field[..., :1]], -1), (-2, -1), (0, 1))
        axes = GRID.axes["lat"], np.arange(0, 361, 45)
        return RegularGridInterpolator(axes, closed)((PLACES["lat"], PLACES["lon"]))

    columns, ground = at_places(fields["t"]), at_places(fields["ps"])
    wanted = [np.interp(np.log(pressure[i]), np.log(SIGMA * ground[i]), columns[i]) for i in range(4)]
    values, covered = at_pressures(pressure, fields)
    assert values == pytest.approx([*wanted, ground[4]], rel=1e-5, abs=2e-5)
    assert covered.tolist() == [*(0.1 <= pressure[i] / ground[i] <= 0.95 for i in range(4)), True]


def test_pressure_levels_refuse_bad_input():
    with pytest.raises(hj.InputError, match="ln σ"):
        hj.PressureLevels(hj.Grid.sphere(lon=[0, 90], lat=[0, 9], levels=SIGMA), NETWORK, 5e4)
    with pytest.raises(hj.InputError, match="5 observations"):
        hj.PressureLevels(GRID, NETWORK, [5e4, 6e4])
    with pytest.raises(hj.InputError, match="above 0"):
        hj.PressureLevels(GRID, NETWORK, -1.0)


def test_stations_favour_northern_land_but_reach_every_ocean():
    grid = hj.Grid.sphere(lon=np.arange(96) * 3.75, lat=np.linspace(-87, 87, 48))
    lon, lat = radiosonde_stations(grid, np.broadcast_to(grid.axes["lon"] < 120, (48, 96))).T
    assert len(set(zip(lon, lat, strict=True))) == 416
    assert 0.7 < np.mean(lon < 120) < 0.95
    assert np.sum(lat > 30) > 2 * np.sum(lat < -30)
    assert np.histogram2d(lon, lat, [[120, 240, 360], [-60, -20, 20, 60]])[0].min() > 0


@pytest.mark.reference
def test_stations_are_spread_like_the_real_ones(reference):
    real = hj.io.read_stations(reference("speedy/stations_real.csv"))
    surface = xr.load_dataset(reference("speedy/restart.nc"))
    land = surface["fmask_l"]
    ours = radiosonde_stations(hj.Grid.sphere(lon=surface["lon"].values, lat=surface["lat"].values), land.values)
    bands = [-90, -30, 30, 60, 90]
    assert len(ours) == len(real)
    assert np.histogram(ours[:, 1], bands)[0] == pytest.approx(np.histogram(real["lat"], bands)[0], rel=0.25)


@given(st.integers(3, 100))
def test_any_number_of_thresholds_covers_the_range(runs):
    design = threshold_design(runs)
    assert design == threshold_design(100)[:runs]
    assert (min(design), max(design)) == (1, 20)
    assert np.diff(np.sort(design)).max() <= 2 * 19 / (runs - 1) + 19 / 99
    assert sorted(threshold_design(100)) == pytest.approx(np.linspace(1, 20, 100))


def test_stored_runs_are_made_once_and_again_if_cut_short(tmp_path):
    calls = []

    def rows(stop=None):
        calls.append(stop)
        for index in range(3):
            if index == stop:
                raise KeyboardInterrupt
            yield {"x": np.full(2, index, np.float32), "clock": np.int32(index)}

    with pytest.raises(KeyboardInterrupt):
        load_or_run(tmp_path, "run", 1, lambda: rows(2))
    for _ in range(2):
        made = load_or_run(tmp_path, "run", 1, rows)
        release(made)
        jax.tree.map(
            np.testing.assert_array_equal,
            made,
            {"x": [[0, 0], [1, 1], [2, 2]], "clock": [0, 1, 2]},
            is_leaf=lambda x: isinstance(x, list),
        )
    assert calls == [2, None]
    del made
    next(tmp_path.glob("run-*/0.rows")).write_bytes(b"")
    assert load_or_run(tmp_path, "run", 1, rows)["x"].shape == (3, 2)
    load_or_run(tmp_path, "run", 2, rows)
    assert len(calls) == 4


def test_the_shipped_climatology_is_centred_on_its_own_posterior():
    record, climatology = shipped_calibration(), hj.experiments.speedy_climatology()
    runs, edges = record["settings"]["runs"], np.array(record["posterior"]["edges"])
    assert record["command"].startswith("hoopejax calibrate speedy")
    assert record["posterior"]["thresholds"] == pytest.approx(sorted(threshold_design(runs)), abs=1e-4)
    centres, shares = (edges[1:] + edges[:-1]) / 2, np.diff(edges) * record["posterior"]["density"]
    assert shares @ centres == pytest.approx(climatology.mean, abs=0.02)
    best = record["posterior"]["thresholds"][np.argmin(record["posterior"]["misfits"])]
    assert runs == 100
    assert abs(climatology.mean - best) < 0.5
    # Stations disagree, so it is wider than the posterior. It is narrower than the whole box's 5.5.
    assert np.sqrt(shares @ (centres - climatology.mean) ** 2) < climatology.std < 19 / 12**0.5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run lorenz96 --stations a.csv", "--stations applies only to speedy"),
        ("run sakov2008 --paper", "not from the paper"),
        ("run speedy --paper --cycles 4", "--paper means --cycles 1820"),
        ("run speedy --resume", "--resume needs --out"),
        ("run speedy --stations missing.csv", "missing.csv"),
        ("run speedy --boundary nowhere", "nowhere is not a folder"),
        ("run speedy --pressure-levels 85000", "must be in hPa"),
        ("run speedy --members 1", "--members must be"),
        ("run speedy --boundary aquaplanet --inflation much", "--inflation must be"),
        ("run speedy --boundary aquaplanet --climatology 3", "--climatology must be"),
        ("calibrate speedy --window 30", "--window does not apply"),
        ("calibrate speedy --weighting sum", "--weighting must be one of 'variability', 'instrument'"),
        ("calibrate lorenz96 --weighting instrument", "--weighting applies only to speedy"),
        ("calibrate lorenz96 --runs 5", "--runs applies only to speedy"),
    ],
)
def test_bad_flags_are_refused_before_any_work(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(jax.local_device_count()))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with pytest.raises(hj.InputError, match=message):
        app(words.split(), standalone_mode=False)
    assert not list(tmp_path.iterdir())
