"""A user's own method in every driver, against the recursion that it writes down."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(0)
TRUE = np.cumsum(RANDOM.normal(size=(60, 2)), 0)
VALUES = np.where(RANDOM.random((60, 2)) < 0.1, np.nan, TRUE + RANDOM.normal(size=(60, 2)))


def decay(state, parameters, time):
    return 0.99 * state


class Nudging(hj.Method):
    """One member moves toward the observations by a gain, and by a share of its last move."""

    gain: np.ndarray

    def init(self, ensemble, problem):
        return hj.MethodState(ensemble, own=jnp.zeros_like(problem.fields(ensemble).state))

    def step(self, state, problem):
        forecast = problem.forecast(state.ensemble)
        move = self.gain * jnp.nan_to_num(problem.observations.values - forecast.predicted) + 0.1 * state.own
        analysis = problem.add(forecast.ensemble, hj.Ensemble(move))
        return hj.MethodState(analysis, move), hj.StepInfo(forecast, details={"move": move[0]})


def by_hand(gain):
    state, move, rows = np.zeros(2), 0, []
    for values in VALUES:
        innovation = values - 0.99 * state
        move = gain * np.nan_to_num(innovation) + 0.1 * move
        state = 0.99 * state + move
        rows.append((state, innovation, move))
    return np.array(rows).swapaxes(0, 1)


def error_by_hand(gain):
    return np.sqrt(np.mean((by_hand(gain)[0] - TRUE) ** 2))


START, ROWS = hj.Ensemble(np.zeros((1, 2))), hj.Observations(VALUES, 1.0)
TWIN = hj.Experiment(hj.StepModel(decay), Nudging(np.array(0.3)), START, ROWS, hj.Truth(TRUE))


@pytest.mark.parametrize("driver", ["scan", "external"])
def test_a_run_scores_saves_and_continues_it(driver):
    run, model = (hj.assimilate, TWIN.model) if driver == "scan" else (hj.assimilate_external, hj.ExternalModel(decay))
    save = hj.Save(innovations=True, extra=hj.departures(model))
    first = run(model, TWIN.letkf, START, ROWS[:30], truth=TWIN.truth[:30], save=save)
    result = run(model, TWIN.letkf, first.final, ROWS[30:], truth=TWIN.truth[30:], save=save)
    expected = by_hand(0.3)[:, 30:]
    np.testing.assert_allclose([result.state.mean, result.innovation, result.details["move"]], expected, atol=1e-4)
    assert result.scores.state.rmse == pytest.approx(error_by_hand(0.3), rel=1e-4)
    assert (result.counts.missing, result.problems()) == (np.isnan(VALUES).sum(), [])
    assert hj.diagnose(result.extra)["all"].bias == pytest.approx(np.nanmean(expected[1]), abs=1e-4)


def test_steps_take_over_from_a_filters_checkpoint():
    members = hj.Ensemble(np.array([[-1.0, 1.0], [1.0, -1.0]]))
    checkpoint, assimilation = (
        hj.Assimilation(TWIN.model, hj.LETKF()).start(members),
        hj.Assimilation(TWIN.model, TWIN.letkf),
    )
    for cycle in range(3):
        checkpoint, report = assimilation.step(checkpoint, ROWS[cycle])
    np.testing.assert_allclose(report.state.mean, by_hand(0.3)[0, 2], atol=1e-5)


def test_a_sweep_and_a_tuning_move_its_fields():
    gains = np.array([0.1, 0.5, 0.9])
    swept = hj.sweep(lambda gain: TWIN.run(Nudging(gain)).summary(), {"gain": gains})
    np.testing.assert_allclose(swept["state_rmse"], [error_by_hand(gain) for gain in gains], rtol=1e-4)
    tuned = hj.tune(TWIN, learn=lambda each: each.letkf.gain, steps=40, learning_rate=0.5, training_cycles=40)
    assert error_by_hand(float(tuned.experiment.letkf.gain)) < 0.9 * error_by_hand(0.3)


class Bare(hj.Method):
    def step(self, state, problem):
        return problem.forecast(state.ensemble).ensemble


class Growing(hj.Method):
    def step(self, state, problem):
        return state._replace(own=jnp.zeros(3)), hj.StepInfo(problem.forecast(state.ensemble))


class OwnAnalysis(hj.LETKF):
    def analyse(self, *arguments, **options):
        raise AssertionError


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (Bare(), {}, "Bare.step must return the pair"),
        (Growing(), {}, "must keep the shapes of its state"),
        (TWIN.letkf, {"smoother": hj.Smoother(2)}, "Nudging does not revise earlier analyses"),
        (OwnAnalysis(), {}, "OwnAnalysis overrides analyse"),
        (hj.ETKF(), {}, "or another Method, not ETKF"),
    ],
)
def test_what_a_run_cannot_use_is_refused(method, options, message):
    with pytest.raises(hj.InputError, match=message):
        dataclasses.replace(TWIN, ensemble=hj.Ensemble(np.eye(2))).run(method, **options)


def test_the_python_loop_smooths_as_the_scan_does():
    arguments = (hj.LETKF(None, hj.Multiplicative(2.0)), hj.Ensemble(np.eye(3)[:, :2]), ROWS[:6])
    options = {"smoother": hj.Smoother(2), "truth": TWIN.truth[:6]}
    found = hj.assimilate_external(hj.ExternalModel(decay), *arguments, **options).smoothed
    expected = hj.assimilate(TWIN.model, *arguments, **options).smoothed
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-4), found, expected)
