"""4D-Var by name, a user's own method, and a filter's settings as keywords."""

import dataclasses
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import hoopejax as hj
from hoopejax.config._methods import method_titles

from ..stopping import assert_identical_files, empty_figures, interrupted  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile", "empty_figures")

STATIC = "[variational]\nwindow = 3\nbackground = { state = 0.5, parameters = { inflow = 0.3 } }"


@pytest.fixture
def lake(tmp_path, monkeypatch):
    """Gives the name of the lake's file, with more lines at its top and at its end."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "released/files_656dbbe/inputs", tmp_path / "lake"))

    def write(top="", end=""):
        Path("more.toml").write_text(f"{top}\n{Path('lake.toml').read_text('utf-8')}\n{end}", "utf-8")
        return "more.toml"

    return write


def test_a_file_names_4dvar_and_its_run_resumes(lake):
    file, climatology = lake('method = "4dvar"', STATIC), hj.Climatology(2, 0.5)
    options = {"climatology": climatology, "checkpoint_every": 0}
    whole = hj.workflows.run(file, out="whole", **options)
    method = hj.FourDVar(hj.StaticCovariance(0.5, 0.3), window=3, climatology=climatology)
    by_hand = hj.load_experiment("lake.toml").run(method).parameters.mean["inflow"]
    np.testing.assert_allclose(whole.datasets["4dvar"]["inflow_mean"], by_hand, rtol=1e-3)
    assert list(whole.scores) == ["4dvar"]
    assert whole.tables["Innovations"].loc["HOOPE-4D-Var, level", "RMS"] > 0
    with interrupted(2):
        hj.workflows.run(file, out="stopped", **options)
    assert_identical_files(whole.out, hj.workflows.run(file, out="stopped", resume=True, **options).out)


def test_the_default_b_is_the_prior_covariance_of_the_filter(lake):
    """For a linear model, the first analysis of 4D-Var is then the Kalman filter's."""
    found = hj.workflows.run(lake(), method=["nohoope", "4dvar-nohoope"], inflation=1).datasets
    for name in ("level_mean", "inflow_mean"):
        np.testing.assert_allclose(found["4dvar-nohoope"][name], found["nohoope"][name], rtol=5e-3)


def test_a_section_gives_the_arguments_of_four_d_var(lake):
    more = "ensemble_weight = 0.25\nshift = 1\niterations = 7\ntolerance = 0.1\nmodel_error = { state = 0.2 }"
    file = lake('method = "4dvar"', f"{STATIC}\n{more}")
    letkf = hj.load_experiment(file, method="rtc").letkf
    members = hj.EnsembleCovariance(inflation=hj.Multiplicative(1.1, 1.5))
    hybrid = hj.HybridCovariance(hj.StaticCovariance(0.5, {"inflow": 0.3}), members, 0.25)
    options = {"window": 3, "shift": 1, "iterations": 7, "tolerance": 0.1, "model_error": hj.StaticCovariance(0.2)}
    expected = hj.FourDVar(hybrid, climatology=letkf.climatology, companion=letkf, **options)
    assert eqx.tree_equal(hj.load_experiment(file).letkf, expected)


def test_4dvar_has_the_gross_error_of_the_filter(lake):
    path = Path(lake('method = "4dvar"', STATIC))
    path.write_text(path.read_text("utf-8").replace("[filter]", "[filter]\ngross_error = 4"), "utf-8")
    assert hj.load_experiment(path).letkf.gross_error == 4


@pytest.mark.slow
def test_4dvar_is_tuned_and_then_run_from_its_file(lake):
    file = lake(end=STATIC.replace("window = 3", "window = 1"))
    tuned = hj.workflows.tune(file, method="4dvar", steps=2, training_cycles=12, step_cycles=4)
    assert list(hj.workflows.run(file, tuned=tuned.out).scores) == ["4dvar"]
    with pytest.raises(hj.InputError, match="Choose from 4dvar"):
        hj.workflows.run(file, tuned=tuned.out, method="rtc")


class NoAnalysis(hj.Method):
    def step(self, state, problem):
        forecast = problem.forecast(state.ensemble)
        return hj.MethodState(forecast.ensemble), hj.StepInfo(forecast)


def test_an_experiments_own_method_is_run_and_takes_no_filters_settings(lake):
    experiment = dataclasses.replace(hj.load_experiment("lake.toml"), letkf=NoAnalysis())
    inflow = hj.workflows.run(experiment).datasets["custom"]["inflow_mean"]
    np.testing.assert_allclose(inflow, experiment.ensemble.parameters["inflow"].mean(), rtol=1e-5)
    for name, value in {"rtps": 0.5, "climatology": (2, 1), "method": "rtc"}.items():
        with pytest.raises(hj.InputError, match=f"{name}.* does not apply"):
            hj.workflows.run(experiment, **{name: value})
    with pytest.raises(hj.InputError, match=r"call hoopejax\.sweep"):
        hj.workflows.sweep(experiment)


def test_titles_name_the_scheme_and_say_whether_4dvar_has_a_climatology(lake):
    class Square(hj.ETKF):
        pass

    experiment = hj.load_experiment("lake.toml")
    bare = dataclasses.replace(experiment, ensemble=hj.Ensemble(experiment.ensemble.state))
    free = hj.FourDVar(hj.StaticCovariance(0.5, 0.3))
    for base, method, name, title in [
        (bare, hj.LETKF(), "letkf", "LETKF"),
        (bare, hj.LocalFilter(Square()), "letkf", "Square"),
        (bare, hj.LETKF(), "4dvar", "4D-Var"),
        (experiment, hj.LETKF(), "4dvar", "HOOPE-4D-Var"),
        (experiment, free, "4dvar", "4D-Var"),
        (experiment, hj.FourDVar(free.background, climatology=hj.Climatology(2, 1)), "4dvar", "HOOPE-4D-Var"),
    ]:
        assert method_titles(dataclasses.replace(base, letkf=method))[name] == title


def test_keywords_amend_a_filter_as_the_classes_do(lake):
    outcome = hj.workflows.run(lake(), method="nohoope", inflation=1.2, rtps="0.5", gross_error=1, rotate=False)
    letkf = hj.LETKF(None, hj.Multiplicative(1.2), relaxation=hj.RTPS(0.5), gross_error=1.0)
    by_hand = hj.load_experiment("lake.toml").run(letkf)
    np.testing.assert_allclose(outcome.datasets["nohoope"]["level_spread"], by_hand.state.spread["level"], rtol=1e-3)
    assert outcome.scores["nohoope"]["observations"]["rejected"] == by_hand.counts.rejected > 0


@pytest.mark.parametrize(
    ("workflow", "section", "keywords", "message"),
    [
        ("run", STATIC, {"inflation": 1.1}, "inflation is for a filter"),
        ("run", "", {"lag": 2}, "lag is for a filter"),
        ("run", "", {"learn_climatology": True}, "needs a filter"),
        ("run", "", {"taper": "gaussian"}, "no effect without localization"),
        ("run", "[variational]\nshift = 2", {}, "would skip observations"),
        ("run", "[variational]\nensemble_weight = 0.5", {}, "needs 'background'"),
        ("run", "[variational]\nbackground = { std = 1 }", {}, r"variational\.background has no key 'std'"),
        ("run", "[variational]\nmethod = '4dvar'", {}, "belongs at the top"),
        ("sweep", "", {}, "no filter's settings to sweep"),
    ],
)
def test_what_4dvar_cannot_use_is_refused(lake, workflow, section, keywords, message):
    with pytest.raises(hj.InputError, match=message):
        getattr(hj.workflows, workflow)(lake(end=section), method="4dvar", out="out", **keywords)
    assert not Path("out").exists()


def test_help_imports_neither_jax_nor_numpy():
    code = "import sys, typer, hoopejax.cli._app as cli; typer.main.get_command(cli.app); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"jax", "numpy"}.isdisjoint(modules)


HELD = hj.Climatology({"inflow": 2.0}, {"inflow": 1.0})
INFLATED = {"inflation": hj.Multiplicative(1.1, 1.5), "rotate": True}


@pytest.mark.parametrize(
    ("name", "section", "expected"),
    [
        ("enkf", "", hj.EnKF(**INFLATED)),
        ("EAKF_pso", "", hj.EAKF(constraint=hj.PSO(HELD), **INFLATED)),
        ("ienks-rtc", "[ienks]\nlag = 2", hj.IEnKS(constraint=hj.RTC(HELD), lag=2, **INFLATED)),
        ("particle", "[particle]\nbandwidth = 2", hj.ParticleFilter(bandwidth=2.0)),
        ("constant-spread", "", hj.LETKF(None, hj.Multiplicative(1.1), relaxation=hj.RTPS(0.0, 1.0), rotate=True)),
    ],
)
def test_a_name_gives_its_class_with_the_files_settings(lake, name, section, expected):
    assert eqx.tree_equal(hj.load_experiment(lake(f'method = "{name}"', section)).letkf, expected)


@pytest.mark.slow
def test_the_lag_is_the_window_of_the_smoother_and_its_run_resumes(lake):
    file, options = lake(end="[ienks]\nlag = 5"), {"method": "ienks-rtc", "lag": 2, "iterations": 1}
    whole = hj.workflows.run(file, out="whole", checkpoint_every=0, **options)
    with interrupted(2):
        hj.workflows.run(file, out="stopped", checkpoint_every=0, **options)
    with pytest.raises(hj.InputError, match="iterations was 1, but now it is 3"):
        hj.workflows.run(file, out="stopped", resume=True, **options | {"iterations": 3})
    assert_identical_files(whole.out, hj.workflows.run(file, out="stopped", resume=True, **options).out)
    recorded = whole.summary["settings"]["flags"]
    assert (recorded["--lag"], recorded["--iterations"]) == (2, 1)
    assert "smoothed_level_mean" in whole.datasets["ienks-rtc"]


def test_a_constant_spread_is_the_first_one_times_the_root_of_its_factor(lake):
    options = {"method": "constant-spread", "held_variance": 0.25, "inflation": (1.2, 3), "rtps": 0.5}
    spread = hj.workflows.run(lake(), **options).datasets["constant-spread"]["inflow_spread"]
    first = hj.load_experiment("lake.toml").ensemble.parameters["inflow"].std(ddof=1)
    np.testing.assert_allclose(spread, first / 2, rtol=1e-4)


@pytest.mark.slow
def test_each_method_is_swept_along_its_own_axes(lake):
    outcome = hj.workflows.sweep(lake(), method=["enkf-rtc", "constant-spread", "particle"], grid=2, final_cycles=12)
    assert outcome.datasets["sweep"]["method"].values.tolist() == ["enkf-rtc"]
    assert outcome.datasets["constant-spread"]["held_variance"].values.tolist() == [0.01, 2]
    swept, experiment = outcome.datasets["particle"]["innovation_rmse"], hj.load_experiment("lake.toml")
    result = experiment.run(hj.ParticleFilter(bandwidth=4.0), save=hj.Save(innovations=True))
    errors = (result.innovation / experiment.observations.error_std)[experiment.spin_up :]
    assert swept.sel(bandwidth=4).item() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-2)


@pytest.mark.parametrize(
    ("workflow", "keywords", "message"),
    [
        ("run", {"method": "particle", "inflation": 1.1}, "inflation is for a filter, and does not apply to Particle"),
        ("run", {"method": "particle", "lag": 1}, "lag is for a filter"),
        ("run", {"method": "particle", "learn_climatology": True}, "needs a filter with a climatology"),
        ("run", {"method": "particle-rtc"}, "method must be one of"),
        ("run", {"method": "enkf", "bandwidth": 2}, "bandwidth is for the particle filter"),
        ("run", {"held_variance": 2}, "held_variance is for constant-spread"),
        ("run", {"method": "constant-spread", "rtpp": 0.5}, "cannot have rtpp"),
        ("run", {"method": "4dvar", "ensemble_weight": 0.5}, "this experiment has none"),
        ("sweep", {"method": "rtc", "lag": 2}, "lag is for the IEnKS"),
        ("tune", {"method": "particle"}, "no filter's settings to tune"),
    ],
)
def test_a_combination_with_no_meaning_is_refused(lake, workflow, keywords, message):
    with pytest.raises(hj.InputError, match=message):
        getattr(hj.workflows, workflow)(lake(), out="out", **keywords)
    assert not Path("out").exists()


@pytest.mark.parametrize("name", ["ienks-rtc", "particle", "4dvar"])
def test_analyze_refuses_a_method_that_needs_more_than_a_forecast(name):
    with pytest.raises(hj.InputError, match="one analysis of files cannot use it"):
        hj.workflows.analyze("members.nc", "seen.csv", method=name)


@pytest.mark.slow
def test_a_calibration_by_esmda_gives_the_closed_form_and_resumes(lake):
    """The mean level is twice the inflow, and its error is the scatter of the gauge's means over a window."""
    options = {"sampler": "esmda"}
    Path("many.toml").write_text(Path("lake.toml").read_text("utf-8").replace("runs = 8", "runs = 200"), "utf-8")
    whole, gauge = hj.workflows.calibrate("many.toml", **options), pd.read_csv("gauge.csv")["value"]
    assert whole.climatology.mean["inflow"] == pytest.approx(gauge.mean() / 2, abs=0.15)
    assert whole.climatology.std["inflow"] == pytest.approx(gauge.rolling(6).mean().std(ddof=0) / 2, rel=0.2)
    with interrupted(2):
        hj.workflows.calibrate("many.toml", out="stopped", **options)
    assert_identical_files(whole.out, hj.workflows.calibrate("many.toml", out="stopped", resume=True, **options).out)
