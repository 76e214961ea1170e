"""Grids, networks and observation errors from an experiment file, each against one Kalman analysis."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.io._output import write_json
from hoopejax.workflows._calibrate import climatology_entries

from ..stopping import empty_figures  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile", "empty_figures", "in_a_folder")

CODE = """
import numpy as np

step = lambda state, parameters, time: state
total = lambda fields: fields["h"].mean()
R = np.array([[1, 0.6, 0.1], [0.6, 1, -0.3], [0.1, -0.3, 1]])
"""
HEAD = 'format_version = 1\nspin_up = 0\n[model]\nfile = "still.py"\nstep = "step"\nstep_size = 1\n'
RING = 'kind = "ring"\nx = 8'
ROWS = {"x": [6, 1, 3], "value": [1.0, -2.0, 3.0], "error_std": [0.5, 1.0, 2.0]}
R = np.array([[1, 0.6, 0.1], [0.6, 1, -0.3], [0.1, -0.3, 1]])
APART = np.array([[0, 3, 3], [3, 0, 2], [3, 2, 0]])


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("still.py").write_text(CODE)


def write(grid=RING, rows=ROWS, observations="", letkf="inflation = 1", state='shape = "grid"\nmean = 0\nstd = 1'):
    pd.DataFrame({"time": 1, "variable": "h"} | rows).to_csv("seen.csv", index=False)
    seen = f'file = "seen.csv"\ninterval = 1\n{observations}'
    Path("still.toml").write_text(
        f"{HEAD}[grid]\n{grid}\n[state.h]\n{state}\n[filter]\n{letkf}\n[observations]\n{seen}"
    )
    return "still.toml"


def analyse(path):
    """The members before and after."""
    experiment = hj.load_experiment(path)
    return (np.asarray(x.state["h"], float) for x in (experiment.ensemble, experiment.run().final.ensemble))


def kalman_mean(members, predicted, values, covariance):
    size, joint = members.shape[1], np.cov(members.T, predicted.T)
    innovation = np.asarray(values) - predicted.mean(0)
    return members.mean(0) + joint[:size, size:] @ np.linalg.solve(joint[size:, size:] + covariance, innovation)


@pytest.mark.parametrize(
    ("block", "correlation"),
    [
        (f"x = [6, 1, 3]\ncorrelation = {R.tolist()}", R),
        ('correlation = "R"', R[np.ix_([2, 0, 1], [2, 0, 1])]),
        ("x = [3, 6]\ncorrelation = 0.8", np.array([[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])),
        ("length = 2.5", np.exp(-APART / 2.5)),
    ],
    ids=["matrix", "by name", "block", "length"],
)
def test_correlated_errors(block, correlation):
    before, after = analyse(write(observations=f'[[observations.correlated]]\nvariable = "h"\n{block}'))
    covariance = correlation * np.outer(ROWS["error_std"], ROWS["error_std"])
    expected = kalman_mean(before, before[:, ROWS["x"]], ROWS["value"], covariance)
    np.testing.assert_allclose(after.mean(0), expected, atol=1e-4)


def test_errors_that_grow_with_the_value():
    before, after = analyse(write(observations='relative_error = { h = 0.5 }\nrelative_to = "observed"'))
    covariance = np.diag(np.square(ROWS["error_std"]) + np.square(ROWS["value"]) / 4)
    expected = kalman_mean(before, before[:, ROWS["x"]], ROWS["value"], covariance)
    np.testing.assert_allclose(after.mean(0), expected, atol=1e-4)


def test_a_twin_draws_such_errors():
    errors = 'interval = 1\nrelative_error = 0.1\n[observations.correlated]\nvariable = "h"\ncorrelation = 0.6'
    twin = "[twin.observe.h]\nerror_std = 0.3\nx = [1, 2]"
    state = '[state.h]\nshape = "grid"\nmean = 4\nstd = 0'
    Path("twin.toml").write_text(f"cycles = 4000\n{HEAD}[grid]\n{RING}\n{state}\n[observations]\n{errors}\n{twin}")
    drawn = np.cov(np.asarray(hj.load_experiment("twin.toml").observations.values).T)
    np.testing.assert_allclose(drawn, 0.25 * np.array([[1, 0.6], [0.6, 1]]), rtol=0.08)


def test_an_observation_with_no_place_reaches_every_point_beside_a_local_one():
    rows = {"variable": ["mean", "h"], "x": [np.nan, 2], "value": [1.0, -1.0], "error_std": 0.5}
    keys = 'operators = { mean = "total" }\nplaceless = ["mean"]'
    before, after = analyse(write(rows=rows, observations=keys, letkf="inflation = 1\nradius = 0.1"))
    predicted = np.stack([before.mean(1), before[:, 2]], 1)
    expected = kalman_mean(before, predicted[:, :1], [1.0], 0.25)
    expected[2] = kalman_mean(before, predicted, rows["value"], 0.25 * np.eye(2))[2]
    np.testing.assert_allclose(after.mean(0), expected, atol=1e-4)


def test_a_cap_keeps_the_nearest_observation():
    before, after = analyse(write(letkf="inflation = 1\nradius = 1000\nmax_observations = 1"))
    for at, row in ((7, 0), (1, 1), (4, 2)):
        expected = kalman_mean(before, before[:, [ROWS["x"][row]]], ROWS["value"][row], ROWS["error_std"][row] ** 2)
        assert after.mean(0)[at] == pytest.approx(expected[at], abs=1e-4)


def test_a_doubly_periodic_plane_that_is_inflated_only_where_observed():
    plane = 'kind = "plane"\nx = 6\ny = 5\nx_period = 6\ny_period = 5'
    rows = {"x": [0], "y": [0], "value": [3.0], "error_std": 0.5}
    before, after = analyse(write(plane, rows, letkf='inflation = 2\nradius = 0.45\ninflate = "observed"'))
    changed = np.abs(after - before).max(0) > 1e-5
    np.testing.assert_array_equal(changed, np.outer([1, 1, 0, 0, 1], [1, 1, 0, 0, 0, 1]))


def bent_grid(shape):
    """Members on a sheared grid, or on its points in any order."""
    row, column = np.mgrid[:4, :5]
    order = np.arange(20) if len(shape) == 2 else np.random.default_rng(0).permutation(20)
    lon, lat = (x.ravel()[order].reshape(shape) for x in (178.0 + column + 0.4 * row, 10.0 + row + 0.2 * column))
    dimensions = ("j", "i")[-len(shape) :]
    values = np.random.default_rng(1).normal(size=(6, *shape))
    places = {"lon": (dimensions, lon, {"units": "degrees_east"}), "lat": (dimensions, lat, {"units": "degrees_north"})}
    return xr.Dataset({"h": (("member", *dimensions), values)}, places)


@pytest.mark.parametrize(
    "shape", [(4, 5), pytest.param((20,), marks=pytest.mark.slow)], ids=["curvilinear", "unstructured"]
)
def test_a_grid_and_members_from_a_file(shape):
    members = bent_grid(shape)
    members.to_netcdf("mesh.nc")
    members.transpose(..., "member").to_netcdf("members.nc")
    rows = {"lon": [180.4 - 360], "lat": [11.4], "value": [2.0], "error_std": 0.5}
    path = write('file = "mesh.nc"', rows, letkf="inflation = 1\nradius = 20", state='file = "members.nc"')
    written = hj.workflows.run(path, out="out").datasets["letkf"]["h_mean"].isel(time=0)

    before, at = members["h"].values.reshape(6, -1), np.abs(members["lon"].values - 180.4).argmin()
    expected = before.mean(0)
    expected[at] = kalman_mean(before, before[:, [at]], 2.0, 0.25)[at]
    np.testing.assert_allclose(written.values.ravel(), expected, atol=1e-4)
    np.testing.assert_allclose(written["lat"], members["lat"])

    members.assign_coords(lat=members["lat"] + 0.5).to_netcdf("members.nc")
    with pytest.raises(hj.InputError, match="other places than the model's grid"):
        hj.load_experiment(path)


BLOCK = '[[observations.correlated]]\nvariable = "h"\n'


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": f"{RING}\ny_period = 3"}, "grid of a ring takes"),
        ({"grid": 'kind = "plane"\nx = 3'}, "grid of a plane needs 'y'"),
        ({"grid": "x = 3"}, "needs 'kind'"),
        ({"grid": 'file = "absent.nc"'}, "absent.nc"),
        ({"letkf": "max_observations = 3"}, "needs 'radius'"),
        ({"letkf": "rtps = 0.5\nrtpp = 0.5"}, "Keep one"),
        ({"observations": "relative_error = { H = 0.1 }"}, "Did you mean 'h'"),
        ({"observations": 'placeless = ["flow"]'}, "flow"),
        ({"observations": BLOCK}, r"observations\.correlated needs 'correlation'"),
        ({"observations": f"{BLOCK}x = [1, 2]\ncorrelation = 0.5"}, "at x = 2 in a cycle, but there are 0"),
        ({"observations": f"{BLOCK}correlation = [[1, 0], [0, 1]]"}, "The block has 3 observations"),
        ({"observations": f"{BLOCK}correlation = -0.9"}, "positive definite"),
        ({"observations": f'{BLOCK}correlation = "step"'}, "not a matrix of numbers"),
        ({"observations": f"{BLOCK}correlation = 0.1\n{BLOCK}length = 1"}, r"correlated\.1 names an observation"),
    ],
)
def test_bad_files_are_named(changes, message):
    with pytest.raises(hj.InputError, match=message):
        hj.load_experiment(write(**changes))


@pytest.mark.parametrize("where", ["parameters.k", "climatology"])
def test_first_members_have_a_correlation_length(where):
    path = Path(write(grid='kind = "line"\nx = 8'))
    sections = '[parameters.k]\nshape = "grid"\nmean = 3\nstd = 2\n[climatology]\nmean = { k = 3 }\nstd = { k = 2 }'
    path.write_text(f"{path.read_text()}\n{sections}".replace(f"[{where}]", f"[{where}]\ncorrelation_length = 2"))
    members = hj.load_experiment(path, members=2000).ensemble
    apart = np.subtract.outer(np.arange(8), np.arange(8))
    np.testing.assert_allclose(np.cov(members.parameters["k"].T), 4 * np.exp(-(apart**2) / 8), atol=0.5)
    np.testing.assert_allclose(np.cov(members.state["h"].T), np.eye(8), atol=0.1)
    fewer = hj.load_experiment(path, members=5).ensemble.parameters["k"]
    np.testing.assert_allclose(fewer, members.parameters["k"][:5], atol=1e-4)


def test_a_correlation_length_needs_a_field_on_the_grid():
    with pytest.raises(hj.InputError, match=r'state\.h\.vertical_correlation_length needs .* shape = "levels"'):
        hj.load_experiment(write(state='shape = "grid"\nmean = 0\nstd = 1\nvertical_correlation_length = 1'))


def test_the_summary_holds_a_climatology_that_varies():
    seasons = hj.Climatology({"k": hj.Forcing([1.0, 2.0], [0.0, 5.0])}, {"k": 1.0}, repeat=True)
    write_json(climatology_entries(seasons), Path("summary.json"), {})
    assert hj.io.read_climatology("summary.json").at(16).mean == {"k": 2}


def with_more(sections, **options):
    path = Path(write(**options))
    path.write_text(f"{path.read_text()}\n{sections}")
    return path


def test_a_field_has_its_own_radius_and_regions_are_independent():
    letkf, rows = "radius = 50\nregions = [1, 1, 1, 1, 2, 2, 2, 2]", {"x": [1], "value": [1.0], "error_std": [0.5]}
    letkf += "\ninflation = 1"  # The adaptive rule would discount a faint correlation.
    path = with_more('[parameters.k]\nshape = "grid"\nmean = 0\nstd = 1\nradius = 0.3', letkf=letkf, rows=rows)
    experiment = hj.load_experiment(path)
    before, after = experiment.ensemble, experiment.run().final.ensemble
    for part, name, reached in (("state", "h", [0, 1, 2, 3]), ("parameters", "k", [0, 1, 2])):
        change = (getattr(after, part)[name] - getattr(before, part)[name]).mean(0)
        assert np.flatnonzero(np.abs(change) > 1e-6).tolist() == reached


def test_a_twins_parameter_follows_its_law_toward_a_seasonal_climatology():
    head = HEAD.replace("spin_up = 0", "cycles = 4000")
    Path("moving.toml").write_text(
        f"{head}[state.h]\nmean = 0\nstd = 1\n[parameters.k]\nmean = 0\nstd = 1\ntime_scale = 2\n"
        "[climatology]\ntimes = [0, 10]\nrepeat = true\nmean = { k = [5, -5] }\nstd = { k = 2 }\n"
        "[observations]\ninterval = 1\n[twin.observe.h]\nerror_std = 1"
    )
    experiment = hj.load_experiment("moving.toml")
    anomalies = experiment.truth.parameters["k"] - np.where(np.arange(4000) % 20 < 10, 5, -5)
    assert anomalies.std() == pytest.approx(2, rel=0.07)
    assert np.corrcoef(anomalies[1:], anomalies[:-1])[0, 1] == pytest.approx(np.exp(-1 / 2), abs=0.04)
    assert experiment.model.time_scale == {"k": 2}


@pytest.mark.parametrize(
    ("sections", "letkf", "message"),
    [
        ("radius = 2", "", "gives 'k' a radius of its own, so it needs filter.radius"),
        ("time_scale = [1, 2]", "", r"parameters\.k\.time_scale has shape \(2,\)"),
        ("", "regions = [1, 2]", "a label for each of its points"),
        ("[climatology]\ntimes = [0, 1]\nmean = { k = [1, 2, 3] }\nstd = { k = 1 }", "", "has 3 rows"),
        ("[climatology]\ntimes = [0, 1]\nmean = { k = 1 }\nstd = { k = 1 }", "", "needs a mean or a std that is a"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(sections, letkf, message):
    with pytest.raises(hj.InputError, match=message):
        hj.load_experiment(with_more(f"[parameters.k]\nmean = 0\nstd = 1\n{sections}", letkf=letkf))
