"""Files that a release wrote still open or resume, and its results stand up to rounding."""

import functools
import json
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.cli._app import app
from hoopejax.experiments.convection import _calibration

from ..stopping import empty_figures  # noqa: F401
from . import programs

pytestmark = pytest.mark.usefixtures("quick_compile", "empty_figures", "release")
CLOSE = {"rel": 2e-4, "abs": 2e-5}
since_aad4885 = pytest.mark.parametrize("release", ["aad4885"], indirect=True)


@pytest.fixture(params=["656dbbe", "aad4885"])
def release(request, tmp_path, monkeypatch):
    """Work in a copy of that commit's files."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(f"files_{request.param}"), tmp_path / "files"))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    return request.param


def command(line, *more):
    app([*line.replace(" --cores 1", "").split(), *more], standalone_mode=False)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_bytes())


def assert_holds(new, old):
    """Every entry of the old record is in the new one."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    else:
        assert new == (old if isinstance(old, str | None) else pytest.approx(old, **CLOSE))


def assert_same_file(new, old):
    new, old = xr.load_dataset(new), xr.load_dataset(old)
    xr.testing.assert_allclose(new, old, rtol=CLOSE["rel"], atol=CLOSE["abs"])
    assert set(old.attrs) <= set(new.attrs)
    assert all(old[name].attrs.items() <= new[name].attrs.items() for name in old.variables)


def assert_same_results(new, old):
    assert summary(new)["climatology"] == summary(old)["climatology"]
    assert_holds(summary(new)["methods"], summary(old)["methods"])
    assert sorted(path.name for path in Path(new).glob("*.nc")) == sorted(path.name for path in Path(old).glob("*.nc"))
    for path in Path(old).glob("*.nc"):
        assert_same_file(Path(new, path.name), path)


@pytest.mark.parametrize("name", ["run", "sweep"])
def test_a_stopped_job_goes_on_to_the_released_results(release, name, capsys):
    command(programs.COMMANDS[name], "--out", f"stopped-{name}", "--resume")
    messages = capsys.readouterr().err
    assert "may not equal an unbroken one bit for bit" in messages
    assert "again." not in messages
    assert_same_results(f"stopped-{name}", name)
    assert not list(Path(f"stopped-{name}").glob("unfinished*"))


@since_aad4885
@pytest.mark.parametrize("name", ["reservoir", "learning"])
def test_a_stopped_run_with_forcing_and_bounds_or_with_a_learner_goes_on(name):
    command(programs.SINCE_AAD4885[name], "--out", f"stopped-{name}", "--resume")
    assert_same_results(f"stopped-{name}", name)


def test_a_stopped_twin_goes_on_or_starts_again_with_a_truth_of_other_rounding(capsys):
    command(programs.COMMANDS["twin"], "--out", "stopped-twin", "--resume")
    expected = "twin"
    if "Each method starts again" in capsys.readouterr().err:
        command(programs.COMMANDS["twin"], "--out", expected := "fresh")
    assert_same_results("stopped-twin", expected)


@pytest.mark.parametrize("name", ["run", "twin", "sweep"])
def test_a_finished_job_is_left_as_it_is(name, capsys):
    before = summary(name)
    command(programs.COMMANDS[name], "--out", name, "--resume")
    assert "already finished" in capsys.readouterr().err
    assert summary(name) == before


@pytest.mark.parametrize("name", ["run", "twin", "sweep"])
def test_a_stopped_job_still_refuses_other_settings(name):
    with pytest.raises(hj.InputError, match=r"seed was 0, but now it is 1"):
        command(programs.COMMANDS[name], "--out", f"stopped-{name}", "--resume", "--seed", "1")


@pytest.mark.parametrize(("file", "old", "new"), [("lake.py", "+", "-"), ("gauge.csv", "0.1\n", "0.2\n")])
def test_a_stopped_run_refuses_edited_inputs(file, old, new):
    path = Path("inputs", file)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hj.InputError, match=r"whose (model|observations)\.file was|differs in its observations"):
        command(programs.COMMANDS["run"], "--out", "stopped-run", "--resume")
    assert Path("stopped-run/unfinished-run/pso/checkpoint.npz").exists()


def test_a_stopped_calibration_goes_on_to_its_runs(release, monkeypatch, capsys):
    def stop(*_, runs, cycles, weighting="variability", **options):
        raise TimeoutError(f"{runs} runs of {cycles} cycles, {weighting}")

    monkeypatch.setattr(_calibration, "calibrate_speedy", stop)
    weighting = "instrument" if release == "656dbbe" else "variability"
    for _ in range(2):
        with pytest.raises(TimeoutError, match=f"3 runs of 8 cycles, {weighting}"):
            command(programs.SPEEDY_CALIBRATION, "--out", "stopped-calibration", "--resume")
    assert "bit for bit" in capsys.readouterr().err
    with pytest.raises(hj.InputError, match="whose --runs was 3"):
        command(programs.SPEEDY_CALIBRATION, "--out", "stopped-calibration", "--resume", "--runs", "4")


@pytest.mark.parametrize("name", ["climatology.nc", "summary.json"])
def test_a_climatology_opens(name):
    found, stated = hj.io.read_climatology(Path("calibration", name)), summary("calibration")["climatology"]
    assert_holds({"mean": found.mean, "std": found.std}, stated)


@pytest.mark.slow
def test_a_calibration_makes_the_released_runs():
    command(programs.COMMANDS["calibration"], "--out", "again")
    new, old = (xr.load_dataset(f"{folder}/climatology.nc") for folder in ("again", "calibration"))
    xr.testing.assert_allclose(*(x[["design_inflow", "statistics", "mean_inflow"]] for x in (new, old)), rtol=1e-3)


def test_a_tuned_filter_gives_the_run_that_was_scored():
    command("run inputs/lake.toml --tuned tuning --out again")
    assert_same_file("again/rtc.nc", "tuning/rtc.nc")
    assert_holds(summary("again")["climatology"], summary("tuning")["climatology"])


@since_aad4885
def test_a_tuned_closure_gives_the_run_that_was_scored():
    command("run inputs/lake.toml --tuned closure --out again")
    assert_same_file("again/rtc.nc", "closure/rtc.nc")


@since_aad4885
def test_a_learned_climatology_opens_whole():
    experiment = hj.io.read_tuned("learning/tuned_rtc.json", hj.load_experiment("inputs/lake.toml"))
    hj.io.write_tuned(experiment, "again.json")
    new, old = (json.loads(Path(name).read_bytes()) for name in ("again.json", "learning/tuned_rtc.json"))
    assert new["closure"].pop("predictors") == old["closure"].pop("predictors")
    assert_holds(new["closure"], old["closure"])


def test_adaptive_inflation_goes_on_from_its_file():
    shutil.copy("first-inflation.nc", "inflation.nc")
    command(programs.ANALYSIS, "analysis.nc")
    assert_same_file("analysis.nc", "second-analysis.nc")
    assert_same_file("inflation.nc", "second-inflation.nc")


def test_a_checkpoint_saved_from_python_goes_on(monkeypatch):
    """Bare leaves fit only a checkpoint of the same rule, so the program takes the upgrade step and names it."""
    monkeypatch.setattr(hj, "Adaptive", functools.partial(hj.Adaptive, parameter_rule="miyoshi"))
    checkpoint = eqx.tree_deserialise_leaves("checkpoint.eqx", jax.eval_shape(programs.first_half))
    np.testing.assert_allclose(programs.second_half(checkpoint), np.load("second-half.npy"), atol=1e-4)


def test_the_checkpoint_of_a_swept_function_goes_on_only_with_that_function(release, caplog):
    with pytest.raises(hj.InputError, match="another function"):
        programs.sweep_of_a_function("stopped-function.npz", gain=1.1)
    scores = programs.sweep_of_a_function("stopped-function.npz")
    assert release != "656dbbe" or "agrees up to rounding" in caplog.text
    np.testing.assert_allclose(scores["end"], np.load("function.npy"), rtol=1e-5)
