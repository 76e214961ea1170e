import cftime
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj

LINE = hj.Grid.line(11)
LAYERS = hj.Grid.line(11, levels=[500.0, 850.0])
PROFILE = {"time": 1, "x": 1, "level": [700, 700]}


def binned(interval=1.0, *, options=None, **columns):
    return hj.io.bin_observations({"value": 1.0, "error_std": 0.5, **columns}, interval, **options or {})


@given(st.integers(0, 2**31), st.booleans(), st.sampled_from(["exact", "nearest"]))
def test_every_row_keeps_its_time_place_and_error_or_is_counted(seed, stations, timing):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "time": rng.uniform(9, 17, 200),
            "x": rng.choice([-1, 0.5, 3, 10], 200) if stations else rng.uniform(-1, 11, 200),
            "variable": rng.choice(["u", "v"], 200),
            "value": np.where(rng.random(200) < 0.1, np.nan, np.arange(200)),
            "error_std": rng.uniform(1, 2, 200),
        }
    )
    found = hj.io.bin_observations(table, 0.25, grid=LINE, start=10, cycles=24, timing=timing)
    observations, shift = found.observations, 0.125 * (timing == "nearest")
    given, timely = table["value"].notna(), table["time"].between(10 + shift, 16 + shift)
    inside = table["x"].between(0, 10)
    counts = found.missing, found.outside_period, found.outside_grid
    assert counts == ((~given).sum(), (given & ~timely).sum(), (given & timely & ~inside).sum())
    assert isinstance(observations.network, hj.Network if stations else hj.MovingNetwork)

    cycle, column = np.nonzero(~np.isnan(observations.values))
    rows = table.iloc[observations.values[cycle, column].astype(int)]
    assert sorted(rows.index) == list(table.index[given & timely & inside])
    assert found.used == len(rows)
    places = np.broadcast_to(observations.network.coordinates["x"], observations.values.shape)
    np.testing.assert_array_equal(places[cycle, column], rows["x"])
    np.testing.assert_array_equal(observations.error_std[cycle, column], rows["error_std"])
    np.testing.assert_array_equal(observations.network.variable[column], rows["variable"].tolist())
    offset = 0 if observations.offset is None else observations.offset[cycle, column]
    np.testing.assert_allclose(10 + 0.25 * (cycle + 1) + offset, rows["time"], atol=shift + 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounded_times_stay_on_their_analyses(dtype):
    found = binned(0.1, time=(0.1 * np.arange(1, 3001)).astype(dtype)).observations
    assert found.values.shape == (3000, 1)
    assert found.offset is None


@pytest.mark.parametrize("convert", [list, lambda dates: pd.to_datetime(dates, utc=True)])
def test_dates_count_from_the_start_in_the_models_unit(convert):
    dates = convert(["2024-02-29T06:00+00:00", "2024-03-01T09:00+09:00"])
    found = binned(12, time=dates, options={"start": "2024-02-28 12:00", "time_unit": "hours"}).observations
    np.testing.assert_array_equal(found.values[:, 0], [np.nan, 1, 1])
    np.testing.assert_allclose(found.offset[:, 0], [0, -6, 0])


def test_moving_observations_of_a_function_meet_the_forecast_at_their_own_times():
    rng = np.random.default_rng(1)
    time, x = rng.uniform(0, 12, 30), rng.uniform(0, 10, 30)
    # The field is t + x, on which both interpolations are exact.
    model = hj.StepModel(lambda state, *_: {"u": state["u"] + 0.25}, 0.25, grid=LINE)
    options = {"grid": LINE, "operators": {"twice": lambda fields: 2 * fields["u"]}}
    found = binned(time=time, x=x, value=2 * (time + x) + 3, variable="twice", options=options).observations
    assert isinstance(found.network, hj.MovingNetwork)
    ensemble = hj.Ensemble({"u": np.tile(np.arange(11.0), (2, 1))})
    result = hj.assimilate(model, hj.LETKF(), ensemble, found, save=hj.Save(innovations=True))
    np.testing.assert_allclose(result.innovation[~np.isnan(found.values)], np.full(30, 3), atol=1e-4)


def test_with_no_grid_a_place_is_an_index():
    fields = {"a": jnp.array([1.0, 2.0, 3.0]), "b": jnp.array(7.0)}
    options = {"operators": {"c": lambda fields: fields["a"].prod()}}
    found = binned(time=1, variable=["b", "a", "c"], x=[np.nan, 2, np.nan], options=options).observations
    assert found[0].predict(fields).tolist() == [3, 7, 6]
    for columns, message in (({"variable": "a"}, "column 'x'"), ({"variable": "z"}, "fields are a, b")):
        with pytest.raises(hj.InputError, match=message):
            binned(time=[1], **columns).observations[0].predict(fields)


def test_poor_quality_is_counted_and_fractions_of_a_ring_are_scaled():
    options = {"grid": hj.Grid.ring(40)}
    found = binned(time=1, x=[0.25, 0.5], x_units="period", quality=[0, 7], options=options)
    assert (found.rejected, found.observations.network.coordinates["x"].tolist()) == (1, [10])


def test_duplicates_in_a_file_and_errors_of_zero_are_counted(caplog):
    columns = {"time": 1, "value": [1, 2, 1, 3], "error_std": [1, 1, 1, 0], "units": ["psu", "1e-3", "psu", "1"]}
    found = binned(**columns, row=range(4))
    assert (found.observations.values.tolist(), found.duplicates, found.missing) == ([[1, 2]], 1, 1)
    assert "count once" in caplog.text and "1 exact duplicates" in str(found)
    assert binned(**columns).used == 3


def test_dates_of_a_models_calendar():
    time = [cftime.Datetime360Day(2000, 3, 1), None]
    found = binned(time=time, options={"start": "2000-02-29", "time_unit": "day"})
    assert (len(found.observations), found.missing) == (2, 1)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"Time": [1]}, {}, "Did you mean 'Time'"),
        ({"time": [-1]}, {}, "1 outside the period"),
        ({"time": ["2024-01-01"]}, {}, "start must be the date"),
        ({"time": ["2024-01-02"]}, {"start": "2024-01-01"}, "time_unit"),
        ({"time": [1]}, {"start": "2024-01-01"}, "start must be a number"),
        ({"time": [1], "error_std": 0}, {}, "error_std must be"),
        ({"time": [1], "value": "high"}, {}, "'value' must hold numbers"),
        ({"time": [1], "lon": 3, "lat": 4}, {}, "needs the model's grid"),
        ({"time": [1]}, {"grid": LINE}, "no column 'x'"),
        ({"time": [1, 2], "units": ["K", "degC"]}, {}, "Convert it"),
        ({"time": [1, 2], "units": ["ppbv", "ug m-3"]}, {}, "'ppbv', 'ug m-3'. Convert it"),
        ({"time": [1, 2], "x": 1, "x_units": ["m", "km"]}, {"grid": LINE}, "x_units holds 'km', 'm'"),
        (PROFILE | {"level_kind": ["pressure", "height"]}, {"grid": LAYERS}, "'height', 'pressure'"),
        (PROFILE | {"level_units": ["Pa", "hPa"]}, {"grid": LAYERS}, "'Pa', 'hPa'"),
        ({"time": [1e15]}, {}, "GiB of memory"),
        ({"time": [1], "variable": "rain"}, {"operators": {"rian": abs}}, "Did you mean 'rain'"),
    ],
)
def test_bad_tables_are_named(columns, options, message):
    with pytest.raises(hj.InputError, match=message):
        binned(**columns, options=options)


def test_a_kind_with_no_single_place_needs_no_coordinates():
    options = {"grid": LINE, "operators": {"total": jnp.sum}, "extents": {"total": np.inf}}
    mixed = binned(time=1, x=[2.5, np.nan], variable=["state", "total"], options=options)
    alone = binned(time=[1], variable="total", options=options)
    assert mixed.observations.network.extent.tolist() == [0, np.inf]
    assert mixed.observations[0].predict(jnp.arange(11.0), LINE).tolist() == [2.5, 55]
    assert alone.observations[0].predict(jnp.arange(11.0), LINE).tolist() == [55]
    with pytest.raises(hj.InputError, match="'total' has an extent, but no observation"):
        binned(time=[1], x=1, options={"grid": LINE, "extents": {"total": 1}})


def test_a_fixed_network_can_be_asked_for():
    track = {"time": np.arange(1, 10), "x": np.arange(9)}
    assert isinstance(binned(**track, options={"grid": LINE}).observations.network, hj.MovingNetwork)
    fixed = binned(**track, options={"grid": LINE, "fixed_network": True}).observations
    assert (
        isinstance(fixed.network, hj.Network) and np.isfinite(fixed.values).tolist() == np.eye(9, dtype=bool).tolist()
    )
