import json

import pytest
import xarray as xr
from typer.testing import CliRunner

from hoopejax import InputError
from hoopejax.cli._app import app
from tests.models.speedy.quick import QUICK_FLAGS

POOR_START = ("--inflation", "1.05,1.05", "--climatology", "11,0.5")


def summary_of(folder, process):
    assert process.returncode == 0, process.stderr
    return json.loads((folder / "summary.json").read_text())


def test_run_repeats_what_tune_scored(command, tmp_path):
    small, quick = (
        ("lorenz96", "--cycles", 240, "--members", 6, "--radius", "none"),
        {"XLA_FLAGS": QUICK_FLAGS},
    )
    flags = (*POOR_START, "--learn-closure", "--steps", 40, "--out", "tuned")

    tuned = summary_of(tmp_path / "tuned", command("tune", *small, *flags, env=quick))
    again = summary_of(tmp_path / "again", command("run", *small[:-2], "--tuned", "tuned", "--out", "again", env=quick))

    scores = tuned["methods"]["rtc"]
    assert list(again["methods"]) == ["rtc"]
    assert again["methods"]["rtc"]["parameter_rmse"] == pytest.approx(scores["parameter_rmse"], rel=1e-3)
    assert again["climatology"] == tuned["climatology"] != {"mean": 11, "std": 0.5}
    assert scores["innovation_loss"] < scores["before"]["innovation_loss"]
    assert (tmp_path / "tuned" / "tuning_rtc.png").exists()
    assert xr.load_dataset(tmp_path / "tuned" / "rtc.nc").parameter_mean.shape == (240, 9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tune sakov2012 --learn-closure", "this experiment has none"),
        ("tune sakov2012 --climatology 1,2", "has no parameters"),
        ("tune sakov2012 --method rtc", "does not apply"),
        ("tune sakov2012 --learn radius", "no radius to learn"),
        ("tune sakov2012 --neighbours 1", "Add --learn-closure"),
        ("tune sakov2012 --learn-closure --memory 1,x", "--memory must be"),
        ("tune sakov2012 --training-cycles 30", "none would score"),
        ("tune sakov2012 --forecast 25", "No forecast of 25 cycles fits"),
        ("run sakov2012 --tuned .", "holds no tuned settings"),
        ("run sakov2012 --tuned missing.json", "no such file"),
    ],
)
def test_bad_input_is_refused_before_any_file_is_written(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(app, [*arguments.split(), "--cycles", "30"], catch_exceptions=False)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_learned_closure_beats_the_paper(command, tmp_path, seed):
    flags = ("--members", 40, "--learn-closure", "--lag", 8, "--seed", seed, "--out", "out")
    scores = summary_of(tmp_path / "out", command("tune", "lorenz96", *flags))["methods"]["rtc"]
    assert scores["parameter_rmse"] == pytest.approx(0.77, abs=0.03)
    assert scores["smoothed_parameter_rmse"] == pytest.approx(0.69, abs=0.03)
    assert scores["parameter_correlation"] == pytest.approx(0.95, abs=0.01)
    assert scores["state_rmse"] == pytest.approx(0.15, abs=0.015)


@pytest.mark.slow
def test_an_experiment_without_parameters_reaches_its_published_score(command, tmp_path):
    flags = (
        "--inflation",
        1.5,
        "--radius",
        1.5,
        "--cycles",
        3000,
        "--steps",
        150,
        "--forecast",
        4,
        "--out",
        "out",
    )
    scores = summary_of(tmp_path / "out", command("tune", "sakov2008", *flags))["methods"]["letkf"]
    assert scores["state_rmse"] == pytest.approx(0.22, abs=0.015)
    assert scores["before"]["state_rmse"] > 0.3
    assert scores["forecast"]["state_rmse"][0] == sorted(scores["forecast"]["state_rmse"][0])
