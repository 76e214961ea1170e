"""Thinning, super-observations, the cap, the height correction, the table and the 4D-LETKF, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from tests.offline.analyze_cases import MEMBERS, RING, ring, ring_observations, save, sphere
from tests.offline.analyze_cases import analyze as analyze
from tests.offline.test_analyze import kalman, moments, ring_forecasts, ring_weights, taper

ON_RING = {"radius": 1.5, "period": 8}


def test_the_table_has_every_row_with_its_forecast_analysis_and_fate(analyze):
    table = ring_observations()
    extra = pd.DataFrame({"variable": ["u", "u", "gps"], "x": [2, 4, 1], "value": [np.nan, 99, 1], "error_std": 1})
    save(ring(), pd.concat([table, extra, table[:1]]))
    result = analyze(RING, "--skip", "gps", "--table", "t.csv").result
    found = pd.read_csv("t.csv")
    assert list(found["fate"]) == ["used"] * 3 + ["missing", "rejected", "skipped", "duplicate"]
    assert list(found["row"]) == list(range(2, 9)) and set(found["file"]) == {"o.csv"}
    assert list(found["reason"].dropna().items()) == [(4, "gross error")]
    for name, ensemble in (("forecast", ring()), ("analysis", result)):
        members = np.vstack([ring_forecasts(ensemble), ensemble["u"].sel(x=4)])
        np.testing.assert_allclose(found[name].dropna(), members.mean(1), rtol=1e-12)
        np.testing.assert_allclose(found[f"{name}_spread"].dropna(), members.std(1, ddof=1), rtol=1e-12)
    assert "--table t.csv exists" in analyze(RING, "--output", "b.nc", "--table", "t.csv", status=2).err
    analyze(RING, "--skip", "gps", "--overwrite", "--table", "t.nc")
    stored = xr.load_dataset("t.nc")
    assert list(stored["fate"].values) == list(found["fate"])
    np.testing.assert_allclose(stored["analysis"], found["analysis"], rtol=1e-12)


def crowded():
    places, errors = [2.1, 2.5, 3.6, 6.5, 2.2], [1, 0.5, 1, 1, 1]
    return pd.DataFrame({"variable": [*"uuuu", "F"], "x": places, "value": [1, 0, -1, 0.5, 8], "error_std": errors})


def test_thinning_keeps_the_best_of_each_kind_in_each_box(analyze):
    save(ring(), crowded().iloc[[1, 3, 4]])
    expected = analyze(RING).result
    save(ring(), crowded())
    run = analyze(RING, "--overwrite", "--thin", 2)
    assert run.counts == (3, 0, 0, 0, 2)
    xr.testing.assert_allclose(run.result, expected, rtol=1e-13)
    assert analyze(RING, "--overwrite", "--thin", "F=2").counts == (5, 0, 0, 0)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_super_observation_is_the_weighted_mean_of_values_and_of_forecasts(correlation):
    table, u = crowded()[:3], ring()["u"]
    outcome = hj.workflows.analyze(ring(), table, superob=2, superob_correlation=correlation, **ON_RING)
    assert (outcome.counts["used"], outcome.counts["merged"], *outcome.observations["superob"]) == (1, 2, 1, 1, 1)
    weights, errors = np.array([1, 4, 1]) / 6, table["error_std"].to_numpy()
    covariance = np.outer(errors, errors) * (correlation + (1 - correlation) * np.eye(3))
    one = pd.DataFrame({"value": [weights @ table["value"]], "error_std": np.sqrt(weights @ covariance @ weights)})
    predicted = u.interp(x=table["x"].to_numpy()).values @ weights
    expected = kalman(u.sel(x=4).values, predicted[None], one, taper(4 - weights @ table["x"], 1.5))
    np.testing.assert_allclose(moments(outcome.analysis["u"].sel(x=4)), expected, rtol=1e-12)
    np.testing.assert_allclose(outcome.observations["forecast"], u.interp(x=table["x"].to_numpy()).mean("member"))


def test_boxes_part_levels_unless_they_have_a_thickness():
    table = pd.DataFrame({"variable": "t", "lon": 10, "lat": 1, "level": [900, 850, 450], "value": 280, "error_std": 1})
    for box, used in ((500, 3), ((500, 0.5), 2)):
        assert hj.workflows.analyze(sphere(), table, dry_run=True, thin=box).counts["used"] == used


def test_a_point_uses_only_its_nearest_observations():
    analysis = hj.workflows.analyze(ring(), ring_observations(), max_local=1, **ON_RING).analysis
    for x in (1, 3, 4, 7, 8):
        weights = ring_weights(x) * (ring_weights(x) == ring_weights(x).max())
        expected = kalman(ring()["u"].sel(x=x).values, ring_forecasts(ring()), ring_observations(), weights)
        np.testing.assert_allclose(moments(analysis["u"].sel(x=x)), expected, rtol=1e-12)


@pytest.mark.parametrize(("units", "factor"), [("m", 1), ("m2 s-2", 9.80665)])
def test_surface_pressure_is_brought_to_the_models_terrain(units, factor):
    """The ICAO standard atmosphere has 954.61 hPa at 500 m and 977.73 hPa at 300 m."""
    ensemble = sphere().assign(zs=(("lat", "lon"), np.full((4, 6), 300.0 * factor), {"units": units}))
    ensemble["ps"] -= 2200
    table = pd.DataFrame({"variable": "ps", "lon": 60, "lat": 20, "value": 95461, "station_height": [500, 900]})
    table = table.assign(error_std=50)
    outcome = hj.workflows.analyze(ensemble, table, radius=3000, vertical_radius=0.4, terrain="zs")
    found = outcome.observations
    assert list(found["reason"]) == ["", "station height"] and outcome.counts["rejected"] == 1
    assert found["value"][0] == pytest.approx(97773, abs=1) and found["error_std"][0] > 50
    before = ensemble["ps"].sel(lon=60, lat=20).values
    expected = kalman(before, before[None], found[:1], 1.0)
    np.testing.assert_allclose(moments(outcome.analysis["ps"].sel(lon=60, lat=20)), expected, rtol=1e-10)
    assert "terrain='VARIABLE'" in " ".join(hj.workflows.analyze(ensemble, table, dry_run=True).notes)


def test_each_observation_meets_the_forecast_of_its_own_time(analyze):
    rng, times = np.random.default_rng(5), pd.date_range("2024-01-01 03:00", periods=3, freq="3h")
    window = xr.concat(
        [ring() + rng.normal(size=(MEMBERS, 8)) for _ in times], xr.DataArray(times, name="time", dims="time")
    )
    table = pd.concat([ring_observations(), ring_observations()[:1]], ignore_index=True)
    table["time"] = [f"2024-01-01 {hour:02}:00" for hour in (2, 6, 8, 11)]
    save(window.isel(time=1), table)
    for hour in (0, 2):
        for member in range(MEMBERS):
            window.isel(time=[hour], member=member).to_netcdf(f"f{member}_{hour}.nc")
    run = analyze(RING, "--forecast", "f*.nc", "--table", "t.csv")
    assert run.counts == (3, 0, 0, 0, 1)
    early, now, late = (ring_forecasts(window.isel(time=index)) for index in range(3))
    predicted = np.array([early[0], now[1], (now[2] + 2 * late[2]) / 3])
    for x in range(1, 9):
        expected = kalman(window["u"][1].sel(x=x).values, predicted, table[:3], ring_weights(x))
        np.testing.assert_allclose(moments(run.result["u"].sel(x=x)), expected, rtol=1e-11)
    at_places = [
        kalman(own, predicted, table[:3], ring_weights(x))[0] for own, x in zip(predicted, table["x"], strict=False)
    ]
    np.testing.assert_allclose(pd.read_csv("t.csv")["analysis"][:3], at_places, rtol=1e-11)

    Path("f0_0.nc").unlink()
    assert "5 members at 2024-01-01 03:00:00" in analyze(RING, "--overwrite", "--forecast", "f*.nc", status=2).err
    window.to_netcdf("e.nc")
    whole = analyze(RING, "--overwrite", "--time", "2024-01-01T06").result
    xr.testing.assert_allclose(whole.isel(time=1), run.result, rtol=1e-13)
    xr.testing.assert_equal(whole.isel(time=[0, 2]), window.isel(time=[0, 2]))
