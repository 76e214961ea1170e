import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hoopejax as hj

from .linear import SIZE, kalman_smoother, kalman_update, random_problem, transition

EXACT = {"tolerance": 1e-10, "iterations": 200}
seeds = st.integers(0, 10**6)


@pytest.fixture(autouse=True)
def _double(float64):
    pass


def joined(result, kind="mean"):
    return np.column_stack([getattr(result.state, kind), getattr(result.parameters, kind)])


def lone_member(ensemble):
    return np.column_stack([ensemble.state, ensemble.parameters])[0]


def one_window(problem, weak, climatology=None, **options):
    method = hj.FourDVar(
        hj.MatrixCovariance(problem.background),
        window=len(problem.observations),
        model_error=hj.MatrixCovariance(problem.model_error[:SIZE, :SIZE]) if weak else None,
        climatology=climatology,
        **(EXACT | options),
    )
    return method.analyse(problem.model, problem.ensemble, problem.observations)


@pytest.mark.parametrize(("weak", "hoope"), [(False, False), (True, True)])
@given(seeds)
def test_one_window_equals_the_kalman_smoother(weak, hoope, seed):
    problem = random_problem(seed, 3)
    prior, rows = (problem.mean, problem.background), problem.observations
    if hoope:  # The term of Eq. 12 is an observation of θ.
        prior = kalman_update(*prior, np.array([0.7]), np.array([0.4]), [SIZE])
    _, expected, _, std = kalman_smoother(
        problem.model, *prior, problem.model_error * weak, rows.values, rows.error_std
    )

    found = one_window(problem, weak, hj.Climatology(0.7, 0.4) if hoope else None)

    np.testing.assert_allclose(joined(found), expected[1:], atol=1e-6)
    np.testing.assert_allclose(joined(found, "spread"), std[1:], rtol=1e-6)
    np.testing.assert_allclose(lone_member(found.start), expected[0], atol=1e-6)
    np.testing.assert_array_equal(lone_member(found.end), joined(found)[-1])
    assert found.convergence.converged
    assert found.convergence.cost <= found.convergence.initial_cost


def test_a_window_without_observations_keeps_the_background():
    problem = random_problem(0, 3)
    empty = eqx.tree_at(lambda rows: rows.values, problem.observations, np.full((3, 2), np.nan))
    found = one_window(problem._replace(observations=empty), weak=False)
    np.testing.assert_array_equal(lone_member(found.start), problem.mean)
    assert (found.convergence.iterations, found.convergence.cost, found.convergence.converged) == (0, 0, True)


def test_too_few_iterations_are_reported():
    report = one_window(random_problem(0, 3), weak=False, iterations=1).convergence
    assert (report.iterations, report.converged) == (1, False)
    assert report.cost < report.initial_cost
    assert report.gradient_ratio > 1e-3


def experiment_of(problem, **options):
    return hj.Experiment(problem.model, hj.LETKF(), problem.ensemble, problem.observations, **options)


def cycled(problem, window, shift):
    """The same cycle by the Kalman smoother, in which a row is crossed out once it has been used."""
    values, stds = np.array(problem.observations.values), problem.observations.error_std
    mean, first, analyses = problem.mean, 0, []
    while len(analyses) < len(values):
        rows = slice(first, first + window)
        path = kalman_smoother(problem.model, mean, problem.background, 0, values[rows], stds[rows])[1]
        analyses += list(path[1 + len(analyses) - first :])
        values[rows] = np.nan
        mean, first = path[min(shift, len(path) - 1)], first + shift
    return np.array(analyses)


@pytest.mark.parametrize(
    ("window", "shift", "cycles"),
    [(3, 2, 8), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(3, 1, 6), (3, 3, 7), (4, 3, 2)])],
)
@settings(max_examples=5)
@given(seeds)
def test_each_observation_counts_once(window, shift, cycles, seed):
    problem, truth = random_problem(seed, cycles), np.random.default_rng(0).standard_normal((cycles, SIZE))
    method = hj.FourDVar(hj.MatrixCovariance(problem.background), window=window, shift=shift, **EXACT)

    result = method.run(experiment_of(problem, truth=hj.Truth(truth), spin_up=1))

    expected, missing = cycled(problem, window, shift), np.isnan(problem.observations.values)
    np.testing.assert_allclose(joined(result), expected, atol=1e-5)
    np.testing.assert_allclose(lone_member(result.end), expected[-1], atol=1e-5)
    assert (result.counts.used, result.counts.missing) == ((~missing).sum(), missing.sum())
    summary = result.summary()
    assert summary["state_rmse"] == pytest.approx(np.mean((expected[1:, :SIZE] - truth[1:]) ** 2) ** 0.5, 1e-5)
    assert (summary["converged"], summary["diverged"]) == (1, False)


def test_steps_give_the_run_and_innovations_that_have_not_seen_their_window():
    problem = random_problem(0, 8)
    method = hj.FourDVar(hj.MatrixCovariance(problem.background), window=3, shift=2, **EXACT)
    assimilation, rows = hj.Assimilation(problem.model, method, save=hj.Save(innovations=True)), problem.observations
    checkpoint, expected = assimilation.start(problem.ensemble), cycled(problem, 3, 2)
    for cycle in range(5):
        checkpoint, report = assimilation.step(checkpoint, rows[cycle : cycle + 3])
        np.testing.assert_allclose(report.state.mean, expected[cycle, :SIZE], atol=1e-5)
    background = np.linalg.matrix_power(transition(problem.model), 2) @ expected[2]
    np.testing.assert_allclose(report.innovation, rows.values[4] - background[:2], atol=1e-5)
    carried = np.linalg.matrix_power(transition(problem.model), 3)  # From the start of the second window.
    np.testing.assert_allclose(report.forecast_variance, (carried @ problem.background @ carried.T).diagonal()[:2])
    with pytest.raises(hj.InputError, match=r"step takes observations\[cycle : cycle \+ 3\]"):
        assimilation.step(checkpoint, rows[5])


def test_a_run_that_ended_within_a_window_loses_no_observation_when_it_continues():
    problem = random_problem(0, 8)
    method, rows = hj.FourDVar(hj.MatrixCovariance(problem.background), window=3, **EXACT), problem.observations
    first = hj.assimilate(problem.model, method, problem.ensemble, rows[:4])
    rest = hj.assimilate(problem.model, method, first.final, rows[4:])
    prior = (joined(first)[-1], problem.background)
    expected = kalman_smoother(problem.model, *prior, 0, rows.values[4:7], rows.error_std[4:7])[1]
    np.testing.assert_allclose(joined(rest)[:3], expected[1:], atol=1e-5)


def test_divergence_is_data():
    problem = random_problem(0, 8)
    problem = problem._replace(model=dataclasses.replace(problem.model, matrix=1e200 * problem.model.matrix))
    method = hj.FourDVar(hj.MatrixCovariance(problem.background), window=3, shift=2, **EXACT)
    summary = method.run(experiment_of(problem, truth=hj.Truth(np.zeros((8, SIZE))), spin_up=1)).summary()
    assert (summary["diverged_at"], summary["converged"]) == (0, 0)
    assert np.isnan(summary["state_rmse"])


def test_3d_var_is_the_best_linear_estimate_at_each_row():
    problem = random_problem(1, 4)
    result = hj.FourDVar(hj.MatrixCovariance(problem.background), window=0, **EXACT).run(experiment_of(problem))
    mean, rows = problem.mean, problem.observations
    for cycle, (values, std) in enumerate(zip(rows.values, rows.error_std, strict=True)):
        mean, covariance = kalman_update(transition(problem.model) @ mean, problem.background, values, std)
        np.testing.assert_allclose(joined(result)[cycle], mean, atol=1e-6)
        np.testing.assert_allclose(joined(result, "spread")[cycle] ** 2, covariance.diagonal())


@pytest.mark.parametrize("window", [2, pytest.param(0, marks=pytest.mark.slow)])
def test_an_ensemble_covariance_gives_the_kalman_filter(window):
    problem, members = random_problem(2, 6), np.random.default_rng(0).standard_normal((6, SIZE + 1))
    experiment = dataclasses.replace(experiment_of(problem), ensemble=hj.Ensemble(members[:, :SIZE], members[:, SIZE]))
    method = hj.FourDVar(hj.EnsembleCovariance(), window=window, **EXACT)
    result = method.run(experiment)
    continued = dataclasses.replace(experiment, ensemble=result.final).run(method)
    assert (continued.final.cycle, continued.status.diverged) == (12, False)
    rows, every = problem.observations, max(window, 1)
    exact = kalman_smoother(problem.model, members.mean(0), np.cov(members.T), 0, rows.values, rows.error_std)
    np.testing.assert_allclose(joined(result)[every - 1 :: every], exact.filtered[every::every], atol=1e-6)
    np.testing.assert_allclose(joined(result, "spread")[every - 1 :: every], exact.filtered_std[every::every], 1e-6)


@pytest.mark.slow
def test_an_observation_counts_at_its_own_time():
    """Two rows a step apart are one row of two steps, half of it with an offset."""
    problem = random_problem(0, 2)
    rows = problem.observations
    merged = hj.Observations(
        rows.values.reshape(1, 4),
        rows.error_std.reshape(1, 4),
        operator=lambda state: state[np.array([0, 1, 0, 1])],
        interval=2.0,
        offset=[-1, -1, 0, 0],
    )
    expected = kalman_smoother(problem.model, problem.mean, problem.background, 0, rows.values, rows.error_std)[1]
    found = one_window(problem._replace(observations=merged), weak=False)
    np.testing.assert_allclose(joined(found)[0], expected[-1], atol=1e-6)


STATIC = hj.StaticCovariance(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: hj.FourDVar(np.eye(3)), "background must be a covariance"),
        (lambda _: hj.FourDVar(STATIC, window=2, shift=3), "would skip observations"),
        (lambda _: hj.FourDVar(STATIC, window=-1), "window must be"),
        (lambda _: hj.FourDVar(STATIC, window=0, model_error=STATIC), "3D-Var has no model"),
        (lambda _: hj.FourDVar(STATIC, climatology=(1, 2)), "must be a Climatology"),
        (lambda e: hj.FourDVar(STATIC).analyse(e.model, e.ensemble, e.observations), "takes 1 rows"),
        (lambda e: hj.FourDVar(hj.EnsembleCovariance()).run(e), "at least 2 members"),
        (lambda e: hj.FourDVar(hj.MatrixCovariance(np.eye(2))).run(e), "covers 2 values"),
        (lambda e: hj.FourDVar(hj.StaticCovariance(1.0, radius=2.0)).run(e), "needs a model with a grid"),
        (lambda _: hj.MatrixCovariance([[1, 2], [2, 1]]), "no negative eigenvalue"),
        (lambda _: hj.StaticCovariance(-1.0), "at least 0"),
        (lambda _: hj.HybridCovariance(STATIC, hj.EnsembleCovariance(), 1.5), "from 0 to 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hj.InputError, match=message):
        call(experiment_of(random_problem(0, 3)))


@pytest.mark.slow
@pytest.mark.parametrize(("window", "scale", "score"), [(0, 0.02, 0.41), (1, 0.2, 0.46), (2, 0.1, 0.39)])
def test_dappers_recorded_scores(window, scale, score):
    """3D-Var's B is a share of the climate's covariance, and 4D-Var's a share of the identity."""
    with jax.enable_x64(False):
        twin = hj.experiments.sakov2008(jax.random.key(0), cycles=4000, interval=0.2 if window else 0.05)
        climate = hj.simulate(twin.model, twin.ensemble.state[0], cycles=20_000, interval=0.2)[1]
        background = hj.MatrixCovariance(np.eye(40) if window else np.cov(climate.T), scale)
        result = hj.FourDVar(background, window=window, shift=1).run(twin)
        assert result.scores.state.mean_rmse == pytest.approx(score, abs=0.02)


def test_a_window_that_outlasts_the_forcing_is_refused():
    model = hj.Forced(
        hj.StepModel(lambda x, inputs, time: x + inputs["rain"]), hj.Forcing({"rain": np.ones(2)}, [0, 1])
    )
    method, rows = hj.FourDVar(hj.StaticCovariance(1.0), window=3), hj.Observations(np.ones((3, 1)), 1.0)
    with pytest.raises(hj.InputError, match="covers the model times 0 to 2, but the run goes from 0 to 3"):
        method.analyse(model, hj.Ensemble(np.zeros((1, 1))), rows)


def test_a_checkpoint_whose_members_are_for_another_shift_is_refused():
    model, rows = hj.StepModel(lambda x, parameters, time: x), hj.Observations(np.ones((3, 1)), 1.0)
    method = hj.FourDVar(hj.EnsembleCovariance(), window=3, companion=hj.LETKF())
    checkpoint = hj.Assimilation(model, method).start(hj.Ensemble(np.eye(2)[:, :1]))
    with pytest.raises(hj.InputError, match="another window or shift"):
        hj.assimilate(model, dataclasses.replace(method, shift=1), checkpoint, rows)
