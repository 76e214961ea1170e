import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

KEY = jax.random.key(0)
TIMES, SEASON, WIDTHS = np.arange(4.0), np.array([1.0, 3.0, 2.0, -1.0]), np.array([1.0, 2.0, 0.5, 1.0])


def seasonal(**settings):
    return hj.Climatology(hj.Forcing(SEASON, TIMES), hj.Forcing(WIDTHS, TIMES), **settings)


def show(state, parameters, time):
    return parameters


def shown(**settings):
    """A model whose state is the parameter that it was given."""
    return hj.StepModel(show, 0.5, **settings)


def test_forecasts_have_the_moments_of_the_law():
    grid, members = hj.Grid.line(2), 6000
    climatology = hj.Climatology(1.0, 2.0, correlation_length={"field": 1.0})
    model = hj.Drifting(shown(grid=grid), climatology, {"field": 3.0, "quick": 0.0}, noise={"walk": 0.3})
    start = {name: np.full(members, 5.0) for name in ("quick", "still", "walk")} | {"field": np.full((members, 2), 5.0)}
    run = hj.forecast(model, hj.Ensemble(start, start), cycles=3, interval=1.0, key=KEY)
    last, kept = jax.tree.map(lambda x: np.asarray(x[-1]), run.parameters), np.exp(-1)
    for name, mean, std in ("field", 1 + 4 * kept, 2 * (1 - kept**2) ** 0.5), ("quick", 1, 2), ("walk", 5, 0.27**0.5):
        np.testing.assert_allclose([last[name].mean(), last[name].std()], [mean, std], atol=4 * std / members**0.5)
    np.testing.assert_allclose(np.corrcoef(last["field"].T)[0, 1], np.exp(-0.5), atol=0.04)
    np.testing.assert_array_equal(last["still"], 5)
    jax.tree.map(np.testing.assert_array_equal, run.state, run.parameters)


def test_an_anomaly_decays_about_a_season_and_has_a_derivative_by_its_time_scale():
    def run(scale):
        model = hj.Drifting(shown(), seasonal(repeat=True), scale)
        return hj.simulate(model, 0.0, 4.0, cycles=5, interval=1.0, start_time=4e8, keep_parameters=True)[1]

    (given, saved), (_, slope) = jax.jvp(run, (2.0,), (1.0,))
    time = np.arange(1, 6)
    anomaly = 3 * np.exp(-time / 2)
    np.testing.assert_allclose(saved, SEASON[time % 4] + WIDTHS[time % 4] * anomaly, rtol=1e-5)
    np.testing.assert_allclose(given, SEASON[(time - 1) % 4] + WIDTHS[(time - 1) % 4] * anomaly, rtol=1e-5)
    np.testing.assert_allclose(slope, WIDTHS[time % 4] * anomaly * time / 4, rtol=1e-5)


def test_a_forecast_relaxes_toward_a_season():
    start = hj.Ensemble(np.zeros(1), np.full(1, 4.0))
    run = hj.forecast(shown(), start, cycles=4, interval=1.0, climatology=seasonal(), time_scale=2.0)
    rows = np.array([1, 2, 3, 3])
    np.testing.assert_allclose(run.parameters[:, 0], SEASON[rows] + WIDTHS[rows] * 3 * np.exp(-(TIMES + 1) / 2), 1e-5)


@pytest.mark.parametrize(("time", "row"), [(0, 0), (0.1 * 30 - 2 - 1e-15, 1), (2.9, 2), (4, 0), (-0.5, 3)])
def test_the_climatology_at_a_time(time, row):
    found = seasonal(repeat=True).at(time)
    assert (found.mean, found.std, found.varies) == (SEASON[row], WIDTHS[row], False)


VALUES = np.array([[2.0], [0.5], [1.5], [-0.5]])


def kalman_filter(mean, variance, kept):
    """Of the standardised anomaly, which the model shows in the units of the interval's own row."""
    for row, value in enumerate(VALUES[:, 0]):
        mean, variance = kept * mean, kept**2 * variance + 1 - kept**2
        gain = variance * WIDTHS[row] / (variance * WIDTHS[row] ** 2 + 1)
        mean, variance = mean + gain * (value - SEASON[row] - WIDTHS[row] * mean), (1 - gain * WIDTHS[row]) * variance
    return SEASON[-1] + WIDTHS[-1] * mean, WIDTHS[-1] * variance**0.5


def drifting_experiment(method, members=1000, inner=None):
    first = seasonal().at(0).sample(jax.random.key(1), members)
    model, rows = hj.Drifting(inner or shown(), seasonal(), 3.0), hj.Observations(VALUES, 1.0, interval=1.0)
    return hj.Experiment(model, method, hj.Ensemble(jnp.zeros((members, 1)), first[:, None]), rows, key=KEY)


@pytest.mark.parametrize("method", [hj.LETKF(), pytest.param(hj.ParticleFilter(), marks=pytest.mark.slow)])
def test_a_method_matches_the_kalman_filter(method):
    last = drifting_experiment(method).run().final.ensemble.parameters
    np.testing.assert_allclose([last.mean(), last.std()], kalman_filter(0, 1, np.exp(-1 / 3)), atol=0.1)


def test_a_run_resumes_exactly_and_an_external_model_gets_the_same_parameters():
    experiment = drifting_experiment(hj.LETKF(), 5)
    model, method, first, rows = experiment.model, experiment.letkf, experiment.ensemble, experiment.observations

    def run(start, rows, key=KEY):
        return hj.assimilate(model, method, start, rows, key=key).final

    whole = run(first, rows).ensemble.parameters
    np.testing.assert_array_equal(run(run(first, rows[:2]), rows[2:]).ensemble.parameters, whole)
    assert not np.allclose(run(first, rows, jax.random.key(1)).ensemble.parameters, whole, atol=0.01)
    external = drifting_experiment(method, 5, hj.ExternalModel(show, 0.5)).model
    found = hj.assimilate_external(external, method, first, rows, key=KEY).final.ensemble.parameters
    np.testing.assert_allclose(found, whole, atol=1e-5)


def test_rtc_holds_a_bounded_parameter_to_the_row_of_each_analysis():
    means = np.exp(SEASON)
    climatology = hj.Climatology(hj.Forcing(means, TIMES), hj.Forcing(0.01 * means, TIMES), physical=True)
    letkf = hj.LETKF(None, hj.Multiplicative(1.0, 1e6), hj.RTC(climatology))
    model, first = hj.Bounded(shown(), 0.0, by="transform"), np.array([[-1.0], [1.0]])
    result = hj.assimilate(model, letkf, hj.Ensemble(first, first), hj.Observations(VALUES * np.nan, 1.0, interval=1.0))
    np.testing.assert_allclose(result.parameters.mean[:, 0], means[[1, 2, 3, 3]], rtol=1e-3)


SMALL = hj.Ensemble(np.array([[0.0], [1.0]]), np.array([[0.0], [1.0]]))
TOO_LONG = hj.Observations(np.zeros((5, 1)), 1.0, interval=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Drifting(shown(), seasonal()), "needs a climatology and a time_scale"),
        (lambda: hj.Drifting(shown(), time_scale=1.0), "needs a climatology"),
        (lambda: hj.Drifting(shown(), seasonal(), {"a": -1.0}), "at least 0"),
        (lambda: hj.Drifting(hj.Drifting(shown(), noise=1.0), noise=1.0), "Drifting already"),
        (lambda: hj.simulate(hj.Drifting(shown(), noise=1.0), 0.0, cycles=1), "has none"),
        (lambda: hj.simulate(hj.Drifting(shown(), noise={"b": 1.0}), 0.0, {"a": 1.0}, cycles=1), "names 'b'"),
        (lambda: hj.simulate(hj.Drifting(shown(), seasonal(), 1.0), 0.0, 0.0, cycles=9), "climatology covers"),
        (lambda: hj.forecast(shown(), SMALL, cycles=9, climatology=seasonal()), "climatology covers"),
        (lambda: hj.forecast(hj.Drifting(shown(), noise=1.0), SMALL, cycles=1, time_scale=1.0), "its own time_scale"),
        (lambda: hj.assimilate(shown(), hj.LETKF(constraint=hj.RTC(seasonal())), SMALL, TOO_LONG), "times 0 to 4"),
        (lambda: dataclasses.replace(drifting_experiment(hj.LETKF(), 5), key=None).run(), "Pass a key"),
        (lambda: hj.LETKF(constraint=hj.RTC(seasonal())).analyse(SMALL, TOO_LONG[0]), r"climatology.at\(time\)"),
        (lambda: seasonal().sample(KEY, 2), r"climatology.at\(time\)"),
        (lambda: seasonal().at(4.5), "covers the times 0 to 4"),
        (lambda: hj.Climatology(0.0, 1.0, repeat=True), "is a Forcing"),
        (lambda: hj.Climatology(0.0, hj.Forcing(SEASON, TIMES)), "above 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()
