import subprocess
import sys

import jax
import numpy as np
import pytest

import hoopejax as hj

TURN = 0.99 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
RNG = np.random.default_rng(0)
ENSEMBLE = hj.Ensemble(RNG.normal(size=(6, 2)), RNG.normal(size=6))
# One observation in each cycle of three steps, made 0, 1 or 2 steps before its end.
EARLY, VALUES = np.arange(6) % 3, RNG.normal(size=(6, 1))
OBSERVATIONS = hj.Observations(VALUES, 0.5, operator=lambda x: x[:1], interval=1.5, offset=-0.5 * EARLY[:, None])
OPTIONS = {"start_time": 2.0, "save": hj.Save(every=2), "truth": hj.Truth(np.zeros((6, 2)))}


def step(state, drift, time):
    state[:] = TURN @ state + [drift, time]
    return state


def kalman_means():
    """The filter on (state, drift, what was observed)."""
    members = np.c_[ENSEMBLE.state, ENSEMBLE.parameters, np.zeros(6)]
    mean, covariance, means = members.mean(0), np.cov(members.T), []
    for cycle in range(6):
        for index in range(3):
            move = np.eye(4)
            move[:2, :2], move[0, 2] = TURN, 1
            if index == 2 - EARLY[cycle]:
                move[3] = move[0]
            mean = move @ mean + [0, 2.0 + 0.5 * (3 * cycle + index), 0, 0]
            covariance = move @ covariance @ move.T
        gain = covariance[3] / (covariance[3, 3] + 0.25)
        mean, covariance = mean + gain * (VALUES[cycle] - mean[3]), covariance - np.outer(gain, covariance[3])
        means.append(mean)
    return np.array(means)


def run(function=step, start=ENSEMBLE, rows=slice(None), **more):
    options = {**OPTIONS, "truth": OPTIONS["truth"][rows], **more}
    model = hj.ExternalModel(function, 0.5, workers=2)
    return hj.assimilate_external(model, hj.LETKF(), start, OBSERVATIONS[rows], **options)


def test_the_python_loop_is_the_kalman_filter():
    result, expected = run(), kalman_means()
    np.testing.assert_allclose(result.times, [5, 8, 11])
    np.testing.assert_allclose(result.state.mean, expected[1::2, :2], atol=2e-3)
    np.testing.assert_allclose(result.parameters.mean, expected[1::2, 2], atol=2e-3)
    np.testing.assert_allclose(result.scores.state.rmse, np.sqrt(np.mean(expected[:, :2] ** 2)), rtol=1e-4)
    assert result.counts.used == 6
    assert result.final.ensemble.state.dtype == np.float64


def test_a_run_goes_on_from_the_cycle_before_a_failure():
    def fragile(state, drift, time):
        if time >= 8:
            raise OSError("the disk is full")
        return step(state, drift, time)

    cycles = []
    with pytest.raises(OSError, match="disk is full"):
        run(fragile, after_cycle=cycles.append)
    assert len(cycles) == 4
    resumed, whole = run(start=cycles[-1].final, rows=slice(4, None)), run()
    np.testing.assert_array_equal(resumed.final.ensemble.state, whole.final.ensemble.state)
    assert resumed.scores.state.rmse == whole.scores.state.rmse


def test_a_member_that_blows_up_is_a_status_and_is_not_run_again():
    def explosive(state, drift, time):
        assert np.isfinite(state).all()
        return state * (np.nan if time >= 5 else 1)

    assert run(explosive).status.diverged_at == 2


def test_compiled_code_calls_a_program_back():
    def double(state, parameters, time):
        command = [sys.executable, "-S", "-c", f"print(2 * {float(state)} + {time})"]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    model = hj.ExternalModel(double)
    assert hj.simulate(model, 1.0, cycles=3)[1].tolist() == [2, 5, 12]
    with pytest.raises(hj.InputError, match="no gradient"):
        jax.grad(lambda start: hj.simulate(model, start, cycles=3)[0])(1.0)


def test_a_large_state_is_called_back_with_all_its_digits(float64):
    start = np.full(400_000, 1 + 1e-12)
    end = hj.simulate(hj.ExternalModel(lambda x, factor, _: factor * x, constants=1 / 3), start, cycles=1)[0]
    np.testing.assert_array_equal(end, 1 / 3 * start)


def test_a_wrong_result_is_named():
    with pytest.raises(hj.InputError, match=r"shape \(1,\), but the state is an array of shape \(2,\)"):
        run(lambda state, *_: state[:1])


def test_the_python_loop_sends_3d_var_to_the_scan():
    model, method = hj.ExternalModel(lambda x, parameters, time: 0.9 * x), hj.FourDVar(hj.StaticCovariance(1), window=0)
    arguments = (model, method, hj.Ensemble(np.ones((1, 1))), hj.Observations(np.ones((1, 1)), 0.5))
    with pytest.raises(hj.InputError, match="Use assimilate"):
        hj.assimilate_external(*arguments)
    assert hj.assimilate(*arguments).state.mean[0, 0] == pytest.approx(0.9 + 0.1 / 1.25, abs=1e-4)
