import json
import os

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import hoopejax as hj
from hoopejax.cli._app import app, main

# Tables 1 and 2 of the paper: 20 members, adaptive inflation.
PAPER = {"nohoope": (3.910, 0.255), "pso": (2.313, 0.421), "rtc": (2.265, 0.458)}


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def test_the_default_run_shows_the_papers_result(command, tmp_path):
    finished = command("run", "lorenz96")
    assert finished.returncode == 0, finished.stderr
    assert "shortened run of 7,200 cycles" in finished.stderr
    assert "best constant" in finished.stdout
    out = tmp_path / "results" / "lorenz96"
    found, truth = summary(out), xr.load_dataset(out / "truth.nc")
    assert found["format_version"] == 1
    assert found["climatology"] == pytest.approx({"mean": 11.9, "std": 3.0}, abs=0.4)
    scores = {method: row["parameter_rmse"] for method, row in found["methods"].items()}
    assert max(scores["pso"], scores["rtc"]) < float(truth["parameter"].std()) < scores["nohoope"]
    saved = xr.load_dataset(out / "rtc.nc")
    error = (saved["parameter_mean"] - truth["parameter"])[2500:]
    assert float(np.sqrt((error**2).mean())) == pytest.approx(scores["rtc"], rel=1e-4)
    assert json.loads(saved.attrs["settings"])["members"] == 20
    assert {path.name for path in out.glob("*.png")} >= {"posterior.png", "hovmoller.png", "time_series.png"}
    for source in ("climatology.nc", "summary.json"):
        assert hj.io.read_climatology(out / source).std == pytest.approx(found["climatology"]["std"])

    before = (out / "summary.json").read_bytes()
    refused = command("run", "lorenz96", "--out", out)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "--overwrite" in refused.stderr
    assert "Traceback" not in refused.stderr
    assert (out / "summary.json").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_full_length_run_gives_the_papers_tables(tmp_path, seed):
    invoke("run", "lorenz96", "--cycles", 144_000, "--seed", seed, "--out", tmp_path)
    for method in ("rtc", "pso", "nohoope"):
        row, (rmse, correlation) = summary(tmp_path)["methods"][method], PAPER[method]
        if method == "nohoope" and row["diverged"]:
            pytest.xfail("NOHOOPE diverges by chance in some full-length runs: see docs/results.md")
        assert row["parameter_rmse"] < 1.05 * rmse
        assert row["parameter_correlation"] > correlation - 0.05


@pytest.mark.parametrize(
    ("arguments", "score", "tolerance"),
    [
        (["sakov2008"], 0.22, 0.015),
        pytest.param(["sakov2008", "--members", 20, "--radius", "none"], 0.20, 0.015, marks=pytest.mark.slow),
        (["sakov2012"], 0.60, 0.05),
    ],
)
def test_the_standard_set_ups_give_dappers_scores(tmp_path, arguments, score, tolerance):
    invoke("run", *arguments, "--out", tmp_path)
    assert summary(tmp_path)["methods"]["letkf"]["state_rmse"] == pytest.approx(score, abs=tolerance)


def test_a_sweep_writes_labelled_scores_and_its_best_cell(command, tmp_path):
    flags = ["--method", "nohoope", "--members", 6, "--cycles", 120, "--grid", 3, "--out", "out"]
    finished = command("sweep", "lorenz96", *flags, env={"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"})
    assert finished.returncode == 0, finished.stderr
    scores, found = xr.load_dataset(tmp_path / "out" / "sweep.nc"), summary(tmp_path / "out")
    for name in ("state_rmse", "state_correlation", "parameter_rmse", "parameter_correlation", "diverged"):
        assert scores[name].dims == ("method", "members", "state_inflation", "parameter_inflation")
    assert scores["parameter_inflation"].values.tolist() == [1.05, 4.05, 7.05]
    assert 0 < scores["diverged"].sum() < 9
    assert (scores["parameter_rmse"].isnull() == scores["diverged"]).all()
    assert found["methods"]["nohoope"]["parameter_rmse"] == pytest.approx(float(scores["parameter_rmse"].min()))
    assert {"cpu_seconds", "compile_seconds"} <= set(found)
    assert (tmp_path / "out" / "parameter_rmse.png").exists()
    assert not (tmp_path / "out" / "unfinished-sweep").exists()

    again = ["sweep", "lorenz96", *flags, "--resume"]
    assert "already finished" in command(*again).stderr
    assert summary(tmp_path / "out") == found


def test_bad_input_from_a_called_back_model_is_one_message(monkeypatch, capsys):
    model = hj.ExternalModel(lambda state, *_: state[:1])
    monkeypatch.setattr("os.environ", dict(os.environ))
    monkeypatch.setattr("hoopejax.cli._app.app", lambda **_: float(hj.simulate(model, np.ones(2), cycles=1)[0][0]))
    with pytest.raises(SystemExit, match="2"):
        main()
    assert capsys.readouterr().err.splitlines()[-1].startswith("Error: step(state, parameters, time) returns")


def test_simulate_has_lorenz96s_known_climate(tmp_path):
    invoke("simulate", "lorenz96", "--out", tmp_path)
    state = xr.load_dataset(tmp_path / "simulation.nc")["state"]
    assert state.sizes == {"time": 2000, "x": 40}
    assert (float(state.mean()), float(state.std())) == pytest.approx((2.3, 3.6), abs=0.15)  # Lorenz and Emanuel 1998.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "lorenz69"], "Did you mean 'lorenz96'"),
        (["run", "lorenz96", "--members", 1], "--members must be a whole number of at least 2"),
        (["run", "lorenz96", "--cycles", 0], "--cycles must be"),
        (["run", "sakov2012", "--cycles", 4, "--inflation", "1,05"], "with a decimal point"),
        (
            ["run", "lorenz96", "--cycles", 4, "--inflation", "1.5,nan"],
            "--inflation must be .adaptive., a positive factor",
        ),
        (
            ["run", "lorenz96", "--cycles", 4, "--climatology", "12,-3"],
            "--climatology must be MEAN,STD with STD above 0",
        ),
        (["run", "lorenz96", "--cycles", 4, "--climatology", "missing.nc"], "a file that exists"),
        (["run", "lorenz96", "--cycles", 4, "--step-size", 0.03], "not a whole multiple"),
        (["run", "lorenz96", "--cycles", 4, "--method", "letkf"], "does not apply to lorenz96"),
        (["sweep", "lorenz96", "--processes", 2], "go together"),
        (["simulate", "lorenz96", "--interval", 0.03], "not a whole multiple"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, arguments, message):
    with pytest.raises(hj.InputError, match=message):
        invoke(*arguments, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
