"""`hj.workflows.analyze` with xarray's and pandas' objects."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hoopejax as hj
from tests.offline.analyze_cases import MEMBERS, SPHERE, save, sphere, sphere_observations
from tests.offline.analyze_cases import analyze as analyze

SETTINGS = {"radius": 3000, "vertical_radius": 0.4, "inflation": 1.1}


def test_objects_give_what_files_give_and_are_not_changed(analyze):
    ensemble, table = sphere(), sphere_observations()
    outcome = hj.workflows.analyze(ensemble, table, **SETTINGS)
    assert not list(Path().iterdir()) and outcome.files == [] and outcome.counts["used"] == 4
    assert ensemble.identical(sphere()) and table.equals(sphere_observations())
    save(ensemble, table)
    expected = analyze(SPHERE).result
    xr.testing.assert_identical(outcome.analysis, expected)
    np.testing.assert_allclose(outcome.observations["analysis"][0], expected["ps"].sel(lon=60, lat=20).mean())

    xr.testing.assert_identical(hj.workflows.analyze("e.nc", table.to_xarray(), **SETTINGS).analysis, expected)
    members = [ensemble.isel(member=member) for member in range(MEMBERS)]
    outcome = hj.workflows.analyze(members, table.set_index(["lon", "lat"]), **SETTINGS)
    xr.testing.assert_identical(xr.concat(outcome.analysis, "member"), expected)
    with xr.open_dataset("e.nc") as lazy:
        assert hj.workflows.analyze(lazy, "o.csv", "b.nc", **SETTINGS).files == [Path("b.nc")]
    xr.testing.assert_identical(xr.load_dataset("b.nc"), expected)


def test_a_data_array_comes_back_as_one():
    table = sphere_observations()[1:]
    result = hj.workflows.analyze(sphere()["t"], table, **SETTINGS).analysis
    xr.testing.assert_allclose(result, hj.workflows.analyze(sphere(), table, **SETTINGS).analysis["t"], rtol=1e-13)


def test_adaptive_inflation_is_handed_on_in_memory(analyze):
    table = sphere_observations().assign(value=lambda table: table["value"] + 2)
    save(sphere(), table)
    inflation = "adaptive"
    for _ in range(2):
        outcome = hj.workflows.analyze(sphere(), table, **SETTINGS | {"inflation": inflation})
        inflation = outcome.inflation
        expected = analyze(f"{SPHERE} --overwrite --inflation adaptive --inflation-file i.nc").result
    xr.testing.assert_identical(outcome.analysis, expected)
    xr.testing.assert_equal(inflation, xr.load_dataset("i.nc"))
    assert inflation["t"].max() > 1


def test_a_packing_that_no_longer_fits_is_dropped(tmp_path):
    ensemble = sphere()
    scale = float(abs(ensemble["t"] - 280).max()) / 32000
    ensemble["t"].encoding = {"dtype": "i2", "scale_factor": scale, "add_offset": 280.0, "_FillValue": -32768}
    analysis = hj.workflows.analyze(ensemble, sphere_observations(), **SETTINGS | {"inflation": 9}).analysis
    analysis.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), analysis)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ensemble": np.zeros((3, 4))}, "ensemble takes paths or an xarray Dataset, not ndarray"),
        ({"observations": {"value": [1]}}, "observations takes paths or a pandas DataFrame, not dict"),
        ({"memory": 4000}, "memory must be a size with its unit"),
        ({"bounds": {"t": (1, 0)}}, "LOW below HIGH"),
        ({"bounds": {"tt": (0, None)}}, "Did you mean 't'"),
        ({"thin": (100, 0)}, "numbers above zero"),
        ({"max_local": 0}, "max_local"),
        ({"terrain": "t"}, "terrain='t' is not a field without levels"),
        ({"forecast": sphere()}, "does not say when it is valid"),
    ],
)
def test_errors_name_arguments(given, message):
    with pytest.raises(hj.InputError, match=message):
        hj.workflows.analyze(**{"ensemble": sphere(), "observations": sphere_observations()} | SETTINGS | given)


def test_a_dry_run_needs_no_observations(analyze):
    assert "6 members" in hj.workflows.analyze(sphere(), dry_run=True).report
    sphere().to_netcdf("e.nc")
    assert analyze("--ensemble e.nc --dry-run").counts[0] == 6
    assert "--observations is missing" in analyze("--ensemble e.nc --output a.nc", status=2).err
