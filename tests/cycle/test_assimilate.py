import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from tests.kalman import Clock, Linear, assert_moments, kalman_update, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(0)
MATRIX = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0] * [1.1, 1.0, 0.8]
OPERATOR, START, VALUES = RANDOM.normal(size=(2, 3)), RANDOM.normal(size=(5, 3)), RANDOM.normal(size=(10, 2))
VALUES[3], VALUES[6, 0] = np.nan, np.nan
ERRORS = np.array([0.5, 1.5])
OBSERVED = hj.Observations(VALUES, ERRORS, operator=lambda x: OPERATOR @ x)


def kalman_filter():
    (mean, covariance), forecasts, analyses = moments(START), [], []
    for row in VALUES:
        forecasts.append((MATRIX @ mean, MATRIX @ covariance @ MATRIX.T))
        seen = ~np.isnan(row)
        mean, covariance = kalman_update(*forecasts[-1], OPERATOR[seen], row[seen], ERRORS[seen] ** 2)
        analyses.append((mean, covariance))
    return forecasts, analyses


def test_on_a_linear_model_it_is_the_kalman_filter_and_the_smoother_is_rauch_tung_striebel(float64):
    truth = RANDOM.normal(size=(10, 3))
    result = hj.assimilate(
        Linear(MATRIX),
        hj.LETKF(rotate=True),
        hj.Ensemble(START),
        OBSERVED,
        truth=hj.Truth(truth),
        spin_up=2,
        key=jax.random.key(0),
        save=hj.Save(members=True),
        smoother=hj.Smoother(lag=4),
    )
    forecasts, analyses = kalman_filter()
    for cycle, (mean, covariance) in enumerate(analyses):
        assert_moments(result.state.members[cycle], mean, covariance)
        np.testing.assert_allclose(result.state.mean[cycle], mean, atol=1e-9)
        np.testing.assert_allclose(result.state.spread[cycle] ** 2, np.diag(covariance), atol=1e-9)

        last = min(cycle + 4, 9)
        mean, covariance = analyses[last]
        for later in range(last, cycle, -1):
            gain = analyses[later - 1][1] @ MATRIX.T @ np.linalg.inv(forecasts[later][1])
            mean = analyses[later - 1][0] + gain @ (mean - forecasts[later][0])
            covariance = analyses[later - 1][1] + gain @ (covariance - forecasts[later][1]) @ gain.T
        assert_moments(result.smoothed.state.members[cycle], mean, covariance)
    assert (result.counts.used, result.counts.missing) == (17, 3)

    for part, cycles in ((result, slice(2, 10)), (result.smoothed, slice(2, 6))):
        estimate, true, score = np.asarray(part.state.mean[cycles]), truth[cycles], part.scores.state
        error = estimate - true
        expected = {
            "rmse": np.sqrt(np.mean(error**2)),
            "correlation": np.corrcoef(estimate.ravel(), true.ravel())[0, 1],
            "mean_rmse": np.sqrt(np.mean(error**2, 1)).mean(),
            "bias": error.mean(),
            "spread": np.sqrt(np.mean(part.state.spread[cycles] ** 2)),
            "constant_rmse": true.std(),
        }
        assert vars(score) == pytest.approx(expected, abs=1e-10)
        assert hj.rmse(estimate, true) == pytest.approx(expected["rmse"])
        assert hj.correlation(estimate, true) == pytest.approx(expected["correlation"])


@pytest.mark.parametrize("every", [1, 3])
def test_a_clock_pins_every_output_to_its_time(float64, every):
    def clock(times):
        return np.stack([times, times**2 / 2], -1)

    times, offset = 2 + 0.5 * np.arange(1, 8), np.array([-0.4, -0.25])
    exact = np.stack([times - 0.4, (times - 0.25) ** 2 / 2], -1)
    result = hj.assimilate(
        Clock(),
        hj.LETKF(),
        hj.Ensemble(clock(np.array(2.0)) + np.array([[-1.0], [0], [1]])),
        hj.Observations(exact, 0.1, interval=0.5, offset=offset),
        truth=hj.Truth(clock(times)),
        start_time=2.0,
        save=hj.Save(every=every, innovations=True, extra=lambda cycle: (cycle.index, cycle.time)),
    )
    kept = slice(every - 1, None, every)
    np.testing.assert_allclose(result.times, times[kept])
    np.testing.assert_allclose(result.extra, [np.arange(7)[kept], times[kept]])
    np.testing.assert_allclose(result.state.mean, clock(times[kept]), atol=1e-10)
    np.testing.assert_allclose(result.innovation, 0, atol=1e-10)
    assert result.scores.state.rmse < 1e-10
    free = hj.simulate(Clock(), clock(np.array(2.0)), cycles=7, interval=0.5, start_time=2.0)[1]
    np.testing.assert_allclose(free, clock(times))


def small_twin(cycles):
    random = np.random.default_rng(1)
    ensemble = hj.Ensemble(random.normal(2, 1, (6, 8)), random.normal(8, 1, (6, 8)))
    observations = hj.Observations(random.normal(2, 1, (cycles, 3)), 0.5, network=hj.Network(x=[0, 3, 5]), interval=0.1)
    return ensemble, observations, hj.Truth(*random.normal(2, 1, (2, cycles, 8)))


def test_a_run_in_pieces_equals_the_run_in_one(float64):
    ensemble, observations, truth = small_twin(6)
    letkf = hj.LETKF(hj.GaussianTaper(2.0), hj.Adaptive(), rotate=True, updates={"parameters": hj.Update(every=2)})

    def run(start, rows):
        options = {
            "truth": truth[rows],
            "spin_up": 1,
            "key": jax.random.key(1),
            "save": hj.Save(inflation=True),
        }
        return hj.assimilate(hj.Lorenz96(8), letkf, start, observations[rows], **options)

    whole, second = run(ensemble, slice(6)), run(run(ensemble, slice(3)).final, slice(3, 6))
    expected = (whole.final, whole.scores, *jax.tree.map(lambda x: x[3:], (whole.times, whole.parameters)))
    found = (second.final, second.scores, second.times, second.parameters)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), found, expected)


def test_with_scores_only_memory_is_flat_in_the_number_of_cycles(on_cpu):
    def needed(cycles):
        ensemble, *data = small_twin(cycles)

        def run(observations, truth):
            options = {"truth": truth, "save": hj.Save.scores_only()}
            return hj.assimilate(hj.Lorenz96(8), hj.LETKF(), ensemble, observations, **options)

        memory = jax.jit(run).lower(*data).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    assert needed(100_000) == needed(100)


def test_one_diverged_setting_spares_the_others():
    ensemble, observations, truth = small_twin(12)

    def run(factor):
        letkf = hj.LETKF(inflation=hj.Multiplicative(1.1, factor))
        return hj.assimilate(hj.Lorenz96(8), letkf, ensemble, observations, truth=truth)

    results = jax.vmap(run)(jnp.array([1.0, 1e6, 1.0]))
    first_bad = np.isfinite(results.state.spread[1]).all(1).argmin()
    assert results.status.diverged_at.tolist() == [-1, first_bad, -1]
    scores = results.summary()["state_rmse"]
    assert np.isnan(scores[1])
    assert scores[0] == scores[2] < 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"model": hj.Lorenz96(8, step_size=0.03)},
            r"interval, 0\.1, is not a whole multiple of the model's step_size",
        ),
        ({"model": hj.Lorenz96(9)}, r"state must be an array of shape \(9,\)"),
        ({"model": lambda x: x}, "model must be a Model"),
        ({"ensemble": hj.Ensemble(np.ones((1, 8)))}, "at least 2 members"),
        ({"observations": hj.Observations(np.ones(8), 1.0)}, r"shape \(cycles, observations\)"),
        ({"truth": hj.Truth(np.ones((5, 8)))}, r"has shape \(5, 8\), but 4 cycles need \(4, 8\)"),
        ({"truth": hj.Truth({"u": np.ones((4, 8))})}, "The truth has 'u'"),
        ({"spin_up": -1}, "spin_up must be a whole number"),
    ],
)
def test_bad_input_is_named(change, message):
    ensemble, observations, _ = small_twin(4)
    arguments = {
        "model": hj.Lorenz96(8),
        "letkf": hj.LETKF(),
        "ensemble": ensemble,
        "observations": observations,
    }
    with pytest.raises(hj.InputError, match=message):
        hj.assimilate(**(arguments | change))
