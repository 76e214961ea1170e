"""4D-Var with forcing, carried leaves and correlated errors, against least squares."""

import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

RNG = np.random.default_rng(0)
RAIN, VALUES, START = RNG.uniform(size=(4, 2)), RNG.normal(size=(4, 2)) + 3, np.array([1.0, 2.0])
CORRELATION = np.array([[1.0, 0.7], [0.7, 1.0]])
ENSEMBLE = hj.Ensemble({"store": START[None], "steps": np.zeros(1, np.int32)})


def step(state, inputs, time):
    return {"store": 0.8 * state["store"] + inputs["rain"], "steps": state["steps"] + 1}


def free_run(start):
    rows = [start]
    for rain in RAIN:
        rows.append(0.8 * rows[-1] + rain)
    return np.array(rows[1:])


@pytest.mark.parametrize("relative", [0.0, 0.3])
def test_a_window_is_generalised_least_squares(relative, float64):
    model = hj.Forced(hj.StepModel(step, 1.0), {"rain": RAIN})
    errors = {"relative_error": relative or None, "error_correlation": CORRELATION}
    observations = hj.Observations(VALUES, 0.5, operator=lambda x: x["store"], **errors)
    method = hj.FourDVar(hj.StaticCovariance(2.0), window=4, tolerance=1e-9)

    hessian, gradient = np.eye(2) / 4, np.zeros(2)
    for row, background in enumerate(free_run(START)):
        std = np.hypot(0.5, relative * background)
        precision, gain = np.linalg.inv(CORRELATION * std * std[:, None]), 0.8 ** (row + 1)
        hessian, gradient = hessian + gain**2 * precision, gradient + gain * precision @ (VALUES[row] - background)
    expected = free_run(START + np.linalg.solve(hessian, gradient))

    analysis = method.analyse(model, ENSEMBLE, observations)
    np.testing.assert_allclose(analysis.state.mean["store"], expected, atol=1e-6)
    assert analysis.end.state["steps"].dtype == jnp.int32
    assert analysis.end.state["steps"] == 4


def test_each_window_gets_the_forcing_of_its_time():
    model = hj.Forced(hj.StepModel(step, 1.0), {"rain": RAIN})
    observations = hj.Observations(VALUES * np.nan, 0.5, operator=lambda x: x["store"])
    result = hj.FourDVar(hj.StaticCovariance(2.0), window=3).run(
        hj.Experiment(model, hj.LETKF(), ENSEMBLE, observations)
    )
    np.testing.assert_allclose(result.state.mean["store"], free_run(START), rtol=1e-5)


def test_a_climatology_that_varies_counts_at_the_time_of_each_row():
    """With no observations, θ is the mean of the rows' climatological means, weighed equally with its background."""
    climatology = hj.Climatology(hj.Forcing(np.array([0.0, 2.0, 6.0, 9.0]), np.arange(4.0)), 1.0)
    method = hj.FourDVar(hj.StaticCovariance(1.0, 1.0), window=2, climatology=climatology)
    model, rows = hj.StepModel(lambda x, parameters, time: x), hj.Observations(np.full((2, 1), np.nan), 1.0)
    found = method.analyse(model, hj.Ensemble(np.zeros((1, 1)), np.zeros(1)), rows)
    np.testing.assert_allclose(found.parameters.mean, [2, 2], rtol=1e-5)
    np.testing.assert_allclose(found.parameters.spread**2, [0.5, 0.5], rtol=1e-5)


@pytest.mark.slow
def test_drifting_parameters_decay_within_a_window():
    """The state is the parameter, which halves in each interval. Only the second row sees it, as θ₀ / 4."""
    model = hj.Drifting(hj.StepModel(lambda x, theta, time: 0 * x + theta), hj.Climatology(0.0, 1.0), 1 / np.log(2))
    method, rows = hj.FourDVar(hj.StaticCovariance(0.0, 4.0), window=2), hj.Observations([[np.nan], [2.0]], 1.0)
    found = method.analyse(model, hj.Ensemble(np.zeros((1, 1)), np.zeros(1)), rows)
    np.testing.assert_allclose(found.parameters.mean, [2, 1], rtol=1e-4)
