"""The workflows do in Python what the commands do."""

import inspect
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import typer
import xarray as xr

import hoopejax as hj
from hoopejax.cli._app import app

from ..stopping import assert_identical_files, empty_figures, interrupted  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile", "empty_figures", "lake")


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "released/files_656dbbe/inputs", tmp_path / "lake"))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")


def command(line):
    app(line.split(), standalone_mode=False)


@pytest.mark.parametrize("name", ["run", "sweep", "calibrate", "tune", "simulate"])
def test_every_flag_is_a_keyword_of_the_same_name_and_default(name):
    keywords = inspect.signature(getattr(hj.workflows, name)).parameters
    top = typer.main.get_command(app).commands[name]
    parts = top.commands.values() if name == "simulate" else [top]
    flags = {flag.opts[0][2:].replace("-", "_"): flag for part in parts for flag in part.params if flag.name != "name"}
    assert set(flags) == set(list(keywords)[1:])
    assert name == "simulate" or all(flag.default == keywords[key].default for key, flag in flags.items())


def test_run_writes_the_commands_files_and_returns_them():
    outcome = hj.workflows.run("lake.toml", method="rtc", inflation=(1.2, 1.3), climatology=[2, 0.5], out="python")
    command("run lake.toml --method rtc --inflation 1.2,1.3 --climatology 2.0,0.5 --out command")
    assert_identical_files(outcome.out, Path("command"))
    assert (outcome.climatology.mean, outcome.climatology.std) == (2, 0.5)
    assert outcome.scores["rtc"]["observations"]["used"] == 24
    assert outcome.tables["Innovations"].loc["HOOPE-RTC, level", "RMS"] > 0

    experiment = hj.load_experiment("lake.toml")
    letkf = hj.LETKF(None, hj.Multiplicative(1.2, 1.3), hj.RTC(outcome.climatology), rotate=True)
    by_hand = experiment.run(letkf).parameters.mean["inflow"]
    np.testing.assert_allclose(outcome.datasets["rtc"]["inflow_mean"], by_hand, rtol=1e-4)

    Path("python/rtc.nc").rename("python/pso.nc")
    assert list(hj.workflows.run("lake.toml", method="rtc", out="python", overwrite=True).datasets) == ["rtc"]


def test_a_brief_run_with_its_one_hurried_program_gives_each_methods_numbers(float64):
    outcome = hj.workflows.run("lorenz96", cycles=24, members=8, seed=3, climatology=(12, 3), float64=True)
    twin, climatology = hj.experiments.two_scale_lorenz96(jax.random.key(3), cycles=24, members=8), outcome.climatology
    for method, constraint in {"nohoope": None, "pso": hj.PSO(climatology), "rtc": hj.RTC(climatology)}.items():
        by_hand = twin.run(hj.LETKF(twin.letkf.localization, twin.letkf.inflation, constraint))
        np.testing.assert_allclose(outcome.datasets[method]["parameter_mean"], by_hand.parameters.mean, rtol=1e-9)


def test_an_experiment_object_is_run_and_resumed_only_with_the_same_data():
    experiment, options = hj.load_experiment("lake.toml", method="rtc"), {"method": "rtc", "checkpoint_every": 0}
    with interrupted(5):
        hj.workflows.run(experiment, out="object", **options)
    with pytest.raises(hj.InputError, match="differs in its"):
        hj.workflows.run(hj.load_experiment("lake.toml", method="rtc", seed=1), out="object", resume=True, **options)
    resumed = hj.workflows.run(experiment, out="object", resume=True, **options)
    from_file = hj.workflows.run("lake.toml", **options)
    assert from_file.out == Path("results/lake")
    xr.testing.assert_equal(resumed.datasets["rtc"], from_file.datasets["rtc"])


def test_a_stopped_sweep_ends_as_the_commands_and_notices_an_edited_model():
    options = {"method": "nohoope", "grid": 2, "out": "python"}
    with interrupted(1):
        hj.workflows.sweep("lake.toml", **options)
    code = Path("lake.py").read_bytes()
    Path("lake.py").write_bytes(code.replace(b"+", b"-"))
    with pytest.raises(hj.InputError, match=r"whose model\.file was"):
        hj.workflows.sweep("lake.toml", resume=True, **options)
    Path("lake.py").write_bytes(code)
    outcome = hj.workflows.sweep("lake.toml", resume=True, **options)
    command("sweep lake.toml --method nohoope --grid 2 --out command")
    xr.testing.assert_identical(outcome.datasets["sweep"], xr.load_dataset("command/sweep.nc"))
    assert outcome.scores["nohoope"]["innovation_rmse"] == outcome.datasets["sweep"]["innovation_rmse"].min()


def test_calibrate_returns_the_inflow_that_keeps_the_observed_level():
    outcome = hj.workflows.calibrate("lake.toml", samples=100, out="found")
    level = np.loadtxt("gauge.csv", delimiter=",", skiprows=1, usecols=2).mean()
    assert outcome.climatology.mean["inflow"] == pytest.approx(level * (1 - 0.5), abs=0.1)
    assert set(outcome.summary["climatology"]) == {"mean", "std"}
    assert {path.name for path in outcome.out.iterdir()} == {"summary.json", "climatology.nc", "posterior.png"}


@pytest.mark.parametrize(("rate", "gains"), [pytest.param(0.05, True, marks=pytest.mark.slow), (1e-12, False)])
def test_tune_offers_its_settings_only_if_they_are_better(rate, gains, capsys):
    flags = "--inflation 1.01,1.01 --steps 10 --step-cycles 8 --training-cycles 16"
    command(f"tune lake.toml {flags} --learning-rate {rate} --out command")
    messages = capsys.readouterr().err
    assert ("Use it with: hoopejax run lake.toml --tuned" in messages) == gains
    assert ("Tuning gained nothing" in messages) != gains
    if gains:
        options = {"inflation": (1.01, 1.01), "steps": 10, "step_cycles": 8, "training_cycles": 16}
        outcome = hj.workflows.tune("lake.toml", **options, out="python")
        assert_identical_files(outcome.out, Path("command"))
        assert outcome.scores["rtc"]["innovation_loss"] < outcome.scores["rtc"]["before"]["innovation_loss"]


def test_simulate_writes_the_commands_files_and_puts_the_precision_back():
    outcome = hj.workflows.simulate("lorenz63", cycles=5, out="python")
    command("simulate lorenz63 --cycles 5 --out command")
    assert_identical_files(outcome.out, Path("command"))
    with pytest.raises(hj.InputError, match="no offline step"):
        hj.workflows.calibrate(hj.load_experiment("lake.toml"), float64=True)
    assert not jax.enable_x64.value


@pytest.mark.parametrize(
    ("name", "experiment", "keywords", "message"),
    [
        ("run", "lake.toml", {"members": 1}, "members must be a whole number of at least 2"),
        ("run", "lake.toml", {"cycles": 2.5}, "cycles must be a whole number"),
        ("run", "lake.toml", {"method": "rtk"}, "Did you mean 'rtc'"),
        ("run", "lake.toml", {"method": "letkf"}, "method='letkf' does not apply"),
        ("run", "lake.toml", {"inflation": (1, 2, 3)}, "inflation must be 'adaptive', a positive factor"),
        ("run", "lake.toml", {"inflate": "seen"}, "inflate must be one of"),
        ("run", "lake.toml", {"climatology": (2, -1)}, r"climatology must be MEAN,STD with STD above 0.*not \(2, -1\)"),
        ("run", "lake.toml", {"resume": True}, "resume=True needs out"),
        ("run", "lake.toml", {"out": "."}, "add overwrite=True"),
        ("run", "lake.toml", {"out": 3}, "out must be a path"),
        ("run", "lake.toml", {"paper": True}, "paper=True does not apply"),
        ("run", "lake.toml", {"truncation": 10}, "truncation applies only to speedy"),
        ("run", "lake.toml", {"step_size": 0.5}, "step_size: the model of lake has a fixed step"),
        ("run", "lake.toml", {"tuned": ".", "radius": 2}, "radius does not apply to lake with tuned, which sets"),
        ("run", "lake.toml", {"bounds": (3, 1)}, "bounds must be"),
        ("run", "lake.toml", {"predictors": ["level"]}, "only together with learn_climatology=True"),
        ("run", 96, {}, "experiment must be a name"),
        ("sweep", "lake.toml", {"members": [4, 1]}, "members must be"),
        ("sweep", "lake.toml", {"processes": 2}, "process_id"),
        ("calibrate", "lake.toml", {"runs": 5}, "runs applies only to speedy"),
        ("calibrate", "lake.toml", {"sampler": "gibbs"}, "sampler must be one of"),
        ("tune", "lake.toml", {"neighbours": 1}, "Add learn_closure=True"),
        ("tune", "lake.toml", {"training_cycles": 30}, "training_cycles is 30"),
        ("simulate", "lorenz63", {"days": 3}, "days does not apply"),
    ],
)
def test_errors_name_arguments_and_nothing_is_written(name, experiment, keywords, message):
    before = set(Path().iterdir())
    with pytest.raises(hj.InputError, match=message) as raised:
        getattr(hj.workflows, name)(experiment, **keywords)
    assert not re.search(r"--[a-z]", str(raised.value))
    assert set(Path().iterdir()) == before
