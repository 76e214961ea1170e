"""`compare`: its choice of settings, its score and error bar, its notes, and resuming."""

import dataclasses
import shutil
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from scipy.signal import lfilter

import hoopejax as hj
from hoopejax.workflows._scoring import safest_best, standard_error

from ..stopping import empty_figures, interrupted  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile", "empty_figures", "lake")

SMALL = {"method": "nohoope", "inflations": [1, 2], "parameter_inflations": [1, 1.5, 4], "training_cycles": 10}


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "released/files_656dbbe/inputs", tmp_path / "lake"))


def innovation_errors(experiment, inflation):
    result = experiment.run(hj.LETKF(None, hj.Multiplicative(*inflation), rotate=True), save=hj.Save(innovations=True))
    return np.asarray(result.innovation / experiment.observations.error_std, float).ravel()


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.95])
def test_the_standard_error_of_an_autoregression_is_its_closed_form(memory):
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=200_000))
    error, independent = standard_error(series)
    assert error == pytest.approx(1 / (1 - memory) / len(series) ** 0.5, rel=0.1)
    assert independent == pytest.approx(len(series) * (1 - memory) / (1 + memory), rel=0.2)


def test_a_tie_goes_to_the_cell_that_is_far_from_divergence():
    scores = np.array([[np.nan, 0.50, 0.52, 0.56, 0.70]])
    assert safest_best(scores, np.full_like(scores, 0.02)) == (0, 2)
    assert safest_best(scores, np.full_like(scores, 0.005)) == (0, 1)


def test_with_no_truth_the_first_innovations_choose_and_the_later_ones_score():
    with interrupted(1):
        hj.workflows.compare("lake.toml", out="out", **SMALL)
    with pytest.raises(hj.InputError, match=r"stopped comparison whose inflations was 1,2"):
        hj.workflows.compare("lake.toml", out="out", **SMALL | {"inflations": [1, 3]})
    outcome = hj.workflows.compare("lake.toml", out="out", **SMALL)
    experiment, row = hj.load_experiment("lake.toml"), outcome.scores["nohoope"]

    errors = {(a, b): innovation_errors(experiment, (a, b)) for a in (1.0, 2.0) for b in (1.0, 1.5, 4.0)}
    training = {setting: np.sqrt(np.mean(x[experiment.spin_up : 10] ** 2)) for setting, x in errors.items()}
    swept = outcome.datasets["nohoope"]["training_score"]
    np.testing.assert_allclose(swept.values.ravel(), list(training.values()), rtol=1e-3)
    best = tuple(row["best"].values())
    assert (
        best == list(errors)[np.ravel_multi_index(safest_best(*outcome.datasets["nohoope"].to_array().values), (2, 3))]
    )
    assert row["score"] == pytest.approx(np.sqrt(np.mean(errors[best][10:] ** 2)), rel=1e-3)
    assert row["standard_error"] == pytest.approx(
        standard_error(errors[best][10:] ** 2)[0] / row["score"] / 2, rel=0.01
    )
    assert row["edges"] == {"parameter_inflation": "largest"}  # The inflow keeps changing. A factor of 1 is no edge.
    assert "edge of ρθ" in outcome.tables[next(iter(outcome.tables))].loc["NOHOOPE", "note"]
    assert (outcome.out / "comparison.png").exists()
    assert hj.workflows.compare("lake.toml", out="out", resume=True, **SMALL).scores == outcome.scores


class BlowsUp(hj.Method):
    def step(self, state, problem):
        forecast = problem.forecast(state.ensemble)
        wider = eqx.tree_at(lambda x: x.state["level"], forecast.ensemble, replace_fn=lambda x: x * 1e9)
        return hj.MethodState(wider), hj.StepInfo(forecast)


def test_an_own_method_that_diverges_stands_beside_a_filter_that_a_truth_scores(caplog):
    experiment = hj.load_experiment("lake.toml")
    truth = hj.Truth({"level": np.asarray(experiment.observations.values[:, 0]) + 0.05})
    experiment = dataclasses.replace(experiment, letkf=BlowsUp(), truth=truth)
    rows = hj.workflows.compare(experiment, **SMALL).scores
    assert rows["custom"]["score"] is None
    assert "Custom method diverged in cycle" in caplog.text
    best = hj.LETKF(None, hj.Multiplicative(*rows["nohoope"]["best"].values()))
    errors = experiment.run(best).state.mean["level"] - truth.state["level"]
    assert rows["nohoope"]["score"] == pytest.approx(np.sqrt(np.mean(errors[10:] ** 2)), rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"training_cycles": 1000}, "training_cycles is 1,000 of"),
        ({"score": "inflow"}, "lake has no truth of 'inflow'"),
        ({"inflations": "1,0"}, "inflations must be numbers above 0"),
        ({"bandwidths": [1, 2]}, "these methods have no bandwidth"),
        ({"iterations": 3}, "iterations is for the IEnKS and 4D-Var"),
        ({"particles": 30}, "particles is for the particle filter"),
        ({"radii": [1, 2]}, "Localization needs a grid"),
    ],
)
def test_what_has_no_meaning_is_refused(keywords, message):
    with pytest.raises(hj.InputError, match=message):
        hj.workflows.compare("lake.toml", out="out", **SMALL | keywords)
    assert not Path("out").exists()
