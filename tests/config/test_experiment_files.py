import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.cli._app import app
from hoopejax.config._toml import read_specification
from hoopejax.workflows._recipes import TomlRecipe

CODE = """
import numpy as np

def step(state, parameters, time):
    return {"level": parameters["memory"] * state["level"] + parameters["inflow"]}

def in_numpy(state, parameters, time):
    return {"level": np.dot(parameters["memory"], state["level"]) + parameters["inflow"]}

def ramp(time):
    return time
"""
FILE = """
format_version = 1
members = 8

[model]
file = "lake.py"
step = "step"
step_size = 1
constants = { memory = 0.5 }

[state.level]
mean = 4
std = 1

[parameters.inflow]
mean = 2
std = 1

[observations]
file = "données/gauge.csv"
interval = 1
start = 2024-01-01
time_unit = "day"

[filter]
inflation = [1.1, 1.5]

[climatology]
mean = { inflow = 2 }
std = { inflow = 1 }
"""
DAYS = 200
INFLOW = 2 + np.sin(np.arange(1, DAYS + 1) / 10)
LEVEL = np.convolve(np.r_[4, INFLOW], 0.5 ** np.arange(DAYS + 1))[1 : DAYS + 1]
DATES = pd.date_range("2024-01-02", periods=DAYS)
WITH_TRUTH = ("[filter]", '[truth]\nfile = "truth.nc"\n[filter]')


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write the experiment with some text replaced, in a folder that is not the current one."""
    folder = tmp_path / "my lake"
    (folder / "données").mkdir(parents=True)
    (folder / "lake.py").write_text(CODE)
    values = LEVEL + np.random.default_rng(0).normal(0, 0.1, DAYS)
    table = pd.DataFrame({"Time": DATES, "Variable": "Level", "Value": values, "error_std": 0.1})
    table.to_csv(folder / "données/gauge.csv", index=False, sep=";", decimal=",")
    truth = xr.Dataset({"level": ("time", LEVEL), "inflow": ("time", INFLOW)}, {"time": DATES})
    truth.isel(time=slice(None, None, -1)).to_netcdf(folder / "truth.nc")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")

    def write(*changes, encoding="utf-8"):
        text = FILE
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (folder / "lake.toml").write_text(text, encoding)
        return Path("my lake/lake.toml")

    return write


def summary_of(*arguments, out="out"):
    app([*map(str, arguments), "--out", out], standalone_mode=False)
    return json.loads(Path(out, "summary.json").read_text())


def built(path, **sizes):
    recipe = TomlRecipe(path)
    return recipe.build(jax.random.key(0), **{"cycles": recipe.cycles, "members": recipe.members, **sizes})


def test_a_run_with_no_truth_finds_the_parameter_and_reports_innovations(write, capsys):
    summary = summary_of("run", write(), "--method", "rtc")
    assert summary["climatology"] == {"mean": {"inflow": 2}, "std": {"inflow": 1}}
    scores = summary["methods"]["rtc"]
    assert scores["state_rmse"] is None
    assert scores["diagnostics"]["level"]["count"] == 180
    assert hj.rmse(xr.load_dataset("out/rtc.nc")["inflow_mean"].values, INFLOW) < INFLOW.std() / 2
    assert Path("out/rtc_diagnostics.png").exists()
    printed = capsys.readouterr()
    assert "200 observations in 200 cycles" in printed.err
    assert "Innovations" in printed.out
    assert "RMSE" not in printed.out


def test_a_sweep_with_no_truth_scores_by_innovations(write):
    best = summary_of("sweep", write(), "--method", "nohoope", "--grid", 2)["methods"]["nohoope"]
    scores = xr.load_dataset("out/sweep.nc")["innovation_rmse"].squeeze()
    assert best["innovation_rmse"] == pytest.approx(scores.min())
    assert best["parameter_inflation"] == 2

    # With no inflation it is the Kalman filter.
    experiment, move, innovations = built(write()), np.array([[0.5, 1], [0, 1]]), []
    members = np.array(jax.tree.leaves(experiment.ensemble), float)
    mean, covariance = members.mean(1), np.cov(members)
    for value in experiment.observations.values[:, 0]:
        mean, covariance = move @ mean, move @ covariance @ move.T
        innovations.append(value - mean[0])
        gain = covariance[0] / (covariance[0, 0] + 0.01)
        mean, covariance = mean + gain * innovations[-1], covariance - np.outer(gain, covariance[0])
    assert scores[0, 0] == pytest.approx(np.sqrt(np.mean(np.square(innovations[20:]))) / 0.1, rel=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_truth_is_matched_by_time(write, encoding):
    truth = built(write(WITH_TRUTH, encoding=encoding), cycles=50).truth
    np.testing.assert_allclose(truth.state["level"], LEVEL[:50], rtol=1e-6)
    np.testing.assert_allclose(truth.parameters["inflow"], INFLOW[:50], rtol=1e-6)
    with pytest.raises(hj.InputError, match="no truth for analysis 201"):
        built(write(WITH_TRUTH), cycles=201)


def test_a_truth_has_its_times_read_by_cf(write):
    path = write(WITH_TRUTH)
    time = ("time", 24.0 * np.arange(1, DAYS + 1), {"units": "h since 2024-01-01 03:00 UTC+3"})
    xr.Dataset({"level": ("time", LEVEL)}, {"time": time}).to_netcdf(path.with_name("truth.nc"))
    np.testing.assert_allclose(built(path).truth.state["level"], LEVEL, rtol=1e-6)


TWIN = (
    ("members = 8", "cycles = 400"),
    ('file = "données/gauge.csv"\n', ""),
    ('start = 2024-01-01\ntime_unit = "day"', "[twin.observe.level]\nerror_std = 0.1"),
    ("[filter]", '[twin]\nlead_in = 30\nparameters = { inflow = "ramp", memory = 0.75 }\n[filter]'),
)


def test_a_twin_follows_its_own_parameters(write):
    twin, time = built(write(*TWIN)), np.arange(1, 401)
    np.testing.assert_allclose(twin.truth.parameters["inflow"], time)
    np.testing.assert_allclose(twin.truth.state["level"], 4 * time - 12, atol=0.03)
    assert np.std(twin.observations.values[:, 0] - twin.truth.state["level"]) == pytest.approx(0.1, rel=0.11)
    assert twin.ensemble.state["level"].mean() == pytest.approx(-12, abs=0.7)


def test_a_smaller_ensemble_is_the_start_of_a_larger_one(write):
    small, large = (built(write(), members=size).ensemble for size in (3, 8))
    np.testing.assert_array_equal(jax.tree.leaves(small), np.array(jax.tree.leaves(large))[:, :3])


def test_members_from_a_file_are_put_in_the_grids_order(write):
    path = write(
        ("members = 8\n", ""),
        ("mean = 4\nstd = 1", 'file = "members.nc"\n[grid]\nkind = "plane"\nx = 3\ny = [10, 20]'),
    )
    (path.parent / "données/gauge.csv").write_text("time,variable,x,y,value,error_std\n2024-01-03,level,1,15,4,1")
    values = np.arange(24.0).reshape(4, 2, 3)
    members = xr.Dataset({"level": (("member", "y", "x"), values)}, {"y": [10, 20], "x": [0, 1, 2]})
    members.isel(y=[1, 0]).transpose("x", "member", "y").to_netcdf(path.parent / "members.nc")
    np.testing.assert_allclose(built(path).ensemble.state["level"], values)
    members.assign_coords(y=[10, 30]).to_netcdf(path.parent / "members.nc")
    with pytest.raises(hj.InputError, match="other coordinates along y"):
        built(path)


def test_a_twin_on_levels_is_observed_everywhere_or_at_given_places(write):
    grid = '[grid]\nkind = "sphere"\nlon = {first=0, last=270, count=4}\nlat = [-30, 30]\nlevels = [1, 2]'
    changes = (*TWIN, ("[state.level]", f'{grid}\n[state.level]\nshape = "levels"'))
    assert TomlRecipe(write(*changes)).cycles == 400
    some = ("error_std = 0.1", "error_std = 1e-4\nlon = [-90, 90]\nlat = 30\nlevel = [1, 2]")
    twin = built(write(*changes, some, ("lead_in = 30", "")), cycles=2)
    true = twin.truth.state["level"]
    np.testing.assert_allclose(twin.observations.values, true[:, [0, 1], 1, [3, 1]], atol=1e-3)


def test_messages_about_text_name_what_a_file_can_set(write):
    with pytest.raises(hj.InputError, match=r"line 20: not UTF-8. Save it as UTF-8, as TOML"):
        built(write(encoding="cp1252"))
    path = write()
    (path.parent / "données/gauge.csv").write_text("time,variable,value,error_std\n01/02/2024,level,4,1")
    with pytest.raises(hj.InputError, match=r"observations\.date_order"):
        built(path)
    assert len(built(write(("interval = 1", 'interval = 1\ndate_order = "dmy"'))).observations) == 31


def test_a_mistyped_key_gives_one_message_and_status_2(write, command):
    done = command("run", write(("inflation", "inflaton")))
    assert done.returncode == 2
    assert done.stderr == f"Error: {write()}: filter has no key 'inflaton'. Did you mean 'inflation'?\n"
    assert not Path("results").exists()


@given(
    st.sampled_from(["format_version", "step_size", "interval", "observations", "constants"]),
    st.integers(0, 7),
)
def test_any_dropped_letter_gets_the_key_suggested(tmp_path_factory, key, index):
    path = tmp_path_factory.mktemp("typo") / "lake.toml"
    path.write_text(FILE.replace(key, key[:index] + key[index + 1 :], 1), "utf-8")
    with pytest.raises(hj.InputError, match=f"Did you mean '{key}'"):
        read_specification(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 2", "Upgrade hoopejax"),
        ("format_version = 1", "", "format_version is missing"),
        ("members = 8", "members = 1", "members must be a whole number of at least 2, not 1"),
        ("members = 8", "members = true", "members must be a whole number"),
        ("members = 8", "radius = 3", r"It belongs in \[filter\]"),
        ("members = 8", "spin_up = 200", "leaves none of 200 cycles"),
        ("members = 8", "members = 1000000000000", "GiB of memory"),
        ("[filter]", "[filter]\ncycles = 3", "at the top"),
        ("[filter]", "[filter]\nradius = 3", r"needs a \[grid\]"),
        ("[1.1, 1.5]", '"adaptiv"', "filter.inflation must be 'adaptive'.*Did you mean"),
        ("interval = 1", "interval = 1.5", "whole multiple"),
        ("interval = 1", "interval = 0,5", "line 21.*decimal point"),
        ("interval = 1", 'interval = 1\ntiming = "neares"', "Did you mean 'nearest'"),
        ("interval = 1", 'interval = 1\nkinds = { Level = "depth" }', "row 2: unknown variable 'depth'"),
        ("données/gauge", "données\\gauge", "with / in place"),
        ("gauge.csv", "gage.csv", "gage.csv cannot be read"),
        ("lake.py", "pond.py", "there is no file"),
        ('step = "step"', 'step = "stepp"', "Did you mean 'step'"),
        ('step = "step"', 'step = "in_numpy"', "line 8: JAX cannot trace"),
        ('step = "step"', 'step = "step"\nsolver = "Tsit5"', "has 'solver', which needs 'vector_field'"),
        ('step = "step"', "", "model needs 'step', or else 'vector_field'"),
        ("memory = 0.5", "memry = 0.5", "lake.py, line 5: KeyError: 'memory'"),
        ("mean = 4", "mean = nan", "state.level.mean must be a finite number"),
        ("mean = 4", "mean = [1, 2]\nshape = [3]", "Each must be one number"),
        ("std = { inflow", "std = { inflw", "Did you mean 'inflow'"),
        ("std = { inflow = 1", "std = { inflow = 0", "std must be finite and above 0"),
    ],
)
def test_bad_files_are_named(write, old, new, message):
    with pytest.raises(hj.InputError, match=message) as raised:
        built(write((old, new)))
    assert "\n" not in str(raised.value)


@pytest.mark.slow
def test_an_external_model_gives_the_scores_of_the_same_one_in_jax(write):
    traced = summary_of("run", write(WITH_TRUTH), "--method", "pso")["methods"]["pso"]
    path = write(WITH_TRUTH, ('step = "step"', 'external = "in_numpy"'))
    external = summary_of("run", path, "--method", "pso", out="other")["methods"]["pso"]
    assert external["parameter_rmse"] == pytest.approx(traced["parameter_rmse"], rel=1e-3)
    assert external["parameter_rmse"] == external["inflow_rmse"] < external["parameter_constant_rmse"] / 2


@pytest.mark.slow
def test_tuning_a_file_with_no_truth_beats_a_poor_start(write):
    summary_of("tune", write(), "--inflation", "1.01,1.01", "--steps", 100, out="tuned")
    poor = summary_of("run", write(), "--method", "rtc", "--inflation", "1.01,1.01", out="poor")
    tuned = summary_of("run", write(), "--tuned", "tuned")
    before, after = (run["methods"]["rtc"]["diagnostics"]["level"]["rms"] for run in (poor, tuned))
    assert after < before / 2
