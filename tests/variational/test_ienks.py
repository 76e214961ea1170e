import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import hoopejax as hj

from ..kalman import moments
from .linear import SIZE, first_two, random_problem, transition

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY = jax.random.key(0)
ALL = hj.Save(members=True, innovations=True)
RING = hj.Lorenz96(12).grid


def members_of(series):
    return np.concatenate([series.state.members, series.parameters.members[..., None]], -1)


def kalman_smoother(step, mean, covariance, rows, errors, lag, prior):
    """The moments of (x, θ) at the start and the end of each window. `prior` changes those at its start."""
    starts, ends = [], []
    for cycle, (values, error) in enumerate(zip(rows, errors, strict=True)):
        present, across = ~np.isnan(values), np.linalg.matrix_power(step, min(cycle + 1, lag))
        mean, covariance = prior(mean, covariance)
        operator = across[:2][present]
        total = operator @ covariance @ operator.T + error[np.ix_(present, present)]
        gain = np.linalg.solve(total, operator @ covariance).T
        mean, covariance = mean + gain @ (values[present] - operator @ mean), covariance - gain @ operator @ covariance
        starts.append((mean, covariance))
        ends.append((across @ mean, across @ covariance @ across.T))
        if cycle + 1 >= lag:
            mean, covariance = step @ mean, step @ covariance @ step.T
    return starts, ends


def inflate_and_regress(mean, covariance):
    """Factors of 1.2 and 1.5, and then Eqs. 23 and 24 for a climatology of 0.7 ± 0.9."""
    roots, mean = np.sqrt([1.2] * SIZE + [1.5]), mean.copy()
    ratio = 1.5 * covariance[-1, -1] / 0.9**2
    mean[-1] += ratio / (1 + ratio) * (0.7 - mean[-1])
    roots[-1] /= np.sqrt(1 + ratio)
    return mean, covariance * np.outer(roots, roots)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_linear_run_in_two_parts_is_the_kalman_filter_and_smoother(float64, seed):
    problem, lag = random_problem(seed, 8), 3
    values, std, correlation = problem.observations.values, problem.observations.error_std, [[1, 0.6], [0.6, 1]]
    rows = hj.Observations(values, std, operator=first_two, error_correlation=np.array(correlation))
    members = np.random.default_rng(seed).multivariate_normal(problem.mean, problem.background, 6)
    errors = std[:, :, None] * correlation * std[:, None]
    starts, ends = kalman_smoother(
        transition(problem.model), *moments(members), values, errors, lag, inflate_and_regress
    )
    method = hj.IEnKS(None, hj.Multiplicative(1.2, 1.5), hj.RTC(hj.Climatology(0.7, 0.9)), lag=lag, iterations=3)

    first = hj.assimilate(problem.model, method, hj.Ensemble(members[:, :-1], members[:, -1]), rows[:4], save=ALL)
    second = hj.assimilate(problem.model, method, first.final, rows[4:], save=ALL)

    filtered = np.concatenate([members_of(first), members_of(second)])
    # The cycle with the index 3 ends the window that starts at the first entry, and 7 that which starts at the fifth.
    smoothed = [members_of(first.smoothed)[0], members_of(second.smoothed)[0]]
    for found, expected in zip([*filtered, *smoothed], [*ends, starts[3], starts[7]], strict=True):
        for part, wanted in zip(moments(found), expected, strict=True):
            np.testing.assert_allclose(part, wanted, atol=1e-7, rtol=1e-7)
    assert not second.details.fell_back.any()


def advect(state, parameters, time):
    return 0.6 * state + 0.38 * state[np.arange(-1, 11)] + 0.2 * parameters["source"] + parameters["bias"] / 10


def on_a_ring(cycles=5, members=6, **options):
    random = np.random.default_rng(1)
    values = np.where(random.random((cycles, 6)) < 0.2, np.nan, random.standard_normal((cycles, 6)))
    values[2, 0] = 40
    rows = hj.Observations(values, 0.4, network=hj.Network(x=np.arange(0.5, 12, 2)), **options)
    parameters = {"source": random.standard_normal((members, 12)), "bias": random.standard_normal(members)}
    return hj.Ensemble(random.standard_normal((members, 12)), parameters), rows


def estimates(result):
    return result.state, result.parameters, result.smoothed.state, result.smoothed.parameters, result.log_likelihood


def assert_same(found, expected, tolerance):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance, rtol=0)


def test_round_a_linear_external_model_the_local_iterations_change_nothing():
    """That holds with noise, offsets, PSO, a global parameter and a gross error, so the steps linearise exactly."""
    ensemble, rows = on_a_ring(interval=2.0, offset=[0, -0.5, -1, 0, -2, 0])
    model = hj.Noisy(hj.ExternalModel(advect, grid=RING), additive=0.2)
    method = hj.IEnKS(hj.GaspariCohn(1.5), None, hj.PSO(hj.Climatology(0.0, 1.0)), gross_error=5, lag=2, iterations=1)

    once, thrice = (
        hj.assimilate_external(model, dataclasses.replace(method, iterations=count), ensemble, rows, key=KEY, save=ALL)
        for count in (1, 3)
    )

    assert_same(estimates(thrice), estimates(once), 3e-4)
    assert thrice.counts.rejected == 1
    assert thrice.final.method_state.start.state.dtype == np.float64


def bend(state, parameters, time):
    return state + 0.5 * state**2 + 0.4 * jnp.sin(3 * state[::-1])


def test_the_iterations_find_the_least_cost_or_fall_back_on_the_filter(float64):
    model, members = hj.StepModel(bend), 0.5 + 0.4 * np.random.default_rng(2).standard_normal((8, 2))
    mean, covariance = moments(members)

    def analyse(values):
        return hj.assimilate(model, hj.IEnKS(), hj.Ensemble(members), hj.Observations([values], 0.01), save=ALL)

    def cost(x):
        misfit = (x + 0.5 * x**2 + 0.4 * np.sin(3 * x[::-1]) - [1.6, 1.5]) / 0.01
        return (x - mean) @ np.linalg.solve(covariance, x - mean) + misfit @ misfit

    least, found = minimize(cost, mean, method="Nelder-Mead", options={"xatol": 1e-7}), analyse([1.6, 1.5])
    np.testing.assert_allclose(found.final.ensemble.state.mean(0), bend(least.x, None, 0), atol=1e-3)
    np.testing.assert_allclose(found.details.cost, least.fun, rtol=0.01)
    assert not found.details.fell_back

    # No state leads to these values. The Kalman update of the forecast, with four times its covariance, takes them.
    values, found = np.array([-1.5, -1.5]), analyse([-1.5, -1.5])
    mean, covariance = moments(jax.vmap(bend, (0, None, None))(members, None, 0))
    expected = mean + 4 * covariance @ np.linalg.solve(4 * covariance + 1e-4 * np.eye(2), values - mean)
    assert found.details.fell_back
    np.testing.assert_allclose(found.state.mean[0], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lag": 0}, "lag"),
        ({"iterations": 2.5}, "iterations"),
        ({"drift": {"x": 1.0}}, "needs a localization"),
        ({"drift": 6.0}, "one number for each coordinate"),
        ({"drift": {"x": [1.0, 2.0]}}, "one number for each coordinate"),
    ],
)
def test_settings_with_no_meaning_are_refused(settings, message):
    with pytest.raises(hj.InputError, match=message):
        hj.IEnKS(**settings)


def test_uses_with_no_meaning_are_refused():
    (ensemble, rows), model = on_a_ring(), hj.StepModel(advect, grid=RING)
    with pytest.raises(hj.InputError, match="runs the model"):
        hj.IEnKS().analyse(ensemble, rows[0])
    for smoother in (hj.Smoother(3), hj.Smoother(2, 0.5)):
        with pytest.raises(hj.InputError, match="its own window"):
            hj.assimilate(model, hj.IEnKS(lag=2), ensemble, rows, smoother=smoother)
    with pytest.raises(hj.InputError, match="drift names 'lon'"):
        hj.assimilate(model, hj.IEnKS(hj.GaspariCohn(2.0), drift={"lon": 1.0}), ensemble, rows)
    keyed = hj.Ensemble({"x": ensemble.state, "key": jax.random.split(KEY, 6)})
    with pytest.raises(hj.InputError, match="pass_key"):
        hj.assimilate(hj.StepModel(lambda state, *_: state, grid=RING), hj.IEnKS(), keyed, rows)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["additive", "own draws", "drifting"])
def test_with_noise_a_linear_run_is_the_ensemble_kalman_smoother(float64, kind):
    def step(state, parameters, time):
        drawn = 0.3 * jax.random.normal(parameters["key"], (12,)) if kind == "own draws" else 0
        return advect(state, parameters, time) + parameters["wind"] + drawn

    ensemble, rows = on_a_ring(interval=1.0)
    model = hj.Forced(hj.StepModel(step, grid=RING), {"wind": np.array([0.5, -1, 0.2, 0.9, -0.4])})
    if kind == "drifting":
        model = hj.Drifting(model, hj.Climatology(0.3, 1.0), 4.0)
    else:
        model = hj.Noisy(model, additive=0.3 if kind == "additive" else None, pass_key=kind == "own draws")

    found, expected = (
        hj.assimilate(model, method, ensemble, rows, key=KEY, smoother=hj.Smoother(2), save=ALL)
        for method in (hj.IEnKS(gross_error=5, lag=2, iterations=3), hj.LETKF(gross_error=5))
    )

    assert_same(estimates(found), estimates(expected), 1e-8)


@pytest.mark.slow
def test_the_drift_follows_a_wave_through_short_and_whole_windows(float64):
    """If the model only carries the field along, the smoother with that drift is the local filter."""
    ensemble, rows = on_a_ring(interval=1.0)
    model, start = hj.StepModel(lambda state, *_: jnp.roll(state, 2), grid=RING), hj.Ensemble(ensemble.state)
    settings = (hj.GaspariCohn(1.0), hj.Multiplicative(1.1))

    found, expected = (
        hj.assimilate(model, method, start, rows, save=ALL).state
        for method in (hj.IEnKS(*settings, lag=3, iterations=2, drift={"x": 2.0}), hj.LETKF(*settings))
    )

    assert_same(found, expected, 1e-8)


@pytest.mark.slow
def test_a_transformed_state_is_fitted_in_its_logarithm(float64):
    members = np.exp(0.3 * np.random.default_rng(3).standard_normal((10, 1)))
    model = hj.BoundedState(hj.StepModel(lambda state, *_: state**2), lower=0.0, by="transform")

    result = hj.assimilate(model, hj.IEnKS(), hj.Ensemble(members), hj.Observations([[0.04]], 0.001), save=ALL)

    np.testing.assert_allclose(result.state.mean, 0.04, rtol=0.01)
    np.testing.assert_allclose(result.state.spread, 0.001, rtol=0.05)


@pytest.mark.slow
def test_a_member_that_fails_is_left_out():
    (ensemble, rows), calls = on_a_ring(), iter(range(10**6))

    def flaky(state, parameters, time):
        return advect(state, parameters, time) * (np.nan if next(calls) % 23 == 22 else 1)

    method = hj.IEnKS(gross_error=5, lag=2, iterations=3)
    result = hj.assimilate_external(hj.ExternalModel(flaky, grid=RING), method, ensemble, rows)

    assert not result.status.diverged
    assert result.final.failed_members == next(calls) // 23


@pytest.mark.slow
def test_the_gradient_matches_finite_differences(float64):
    twin = hj.experiments.spantini2019(KEY, cycles=3, members=6)

    @jax.jit
    @jax.value_and_grad
    def error(settings):
        factor, radius, forcing, share = settings
        options = {"relaxation": hj.RTPS(share), "lag": 2, "iterations": 3}
        method = hj.IEnKS(hj.GaussianTaper(radius, capacity=20), hj.Multiplicative(factor), **options)
        return eqx.tree_at(lambda x: x.model.forcing, twin, forcing).run(method).summary()["state_rmse"]

    at = np.array([1.2, 6.0, 8.0, 0.2])
    differences = [(error(at + step)[0] - error(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(error(at)[1], differences, rtol=1e-4)
