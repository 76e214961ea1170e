import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats

import hoopejax as hj
from hoopejax.calibration._inference import fit_surrogate, mixing, nuts
from tests.models.speedy.quick import quick_jit

KEY = jax.random.key(0)
LINE = np.linspace(0, 10, 40)


def on_a_line(statistics, observed, variance, **options):
    return hj.calibrate(hj.ClimateRuns(LINE, statistics, 0.0, 10.0), [observed], variance, KEY, **options)


@pytest.mark.slow
def test_two_parameters_have_the_linear_gaussian_posterior():
    matrix, variances = np.array([[1.0, 0.5], [0.0, 1.0], [1.0, 1.0]]), np.array([0.25, 1.0, 0.5])
    runs = hj.climate_runs(
        lambda theta, key: matrix @ jnp.stack([theta["a"], theta["b"]]),
        {"a": -4, "b": -3},
        {"a": 6, "b": 7},
        KEY,
        runs=60,
    )
    calibration = hj.calibrate(runs, matrix @ [1.0, 2.0], variances, KEY)
    covariance = np.linalg.inv(matrix.T / variances @ matrix)
    std, found = np.sqrt(np.diag(covariance)), calibration.climatology
    np.testing.assert_allclose([found.mean["a"], found.mean["b"]], [1, 2], atol=0.08)
    np.testing.assert_allclose([found.std["a"], found.std["b"]], std, rtol=0.08)
    assert calibration.correlation[0, 1] == pytest.approx(covariance[0, 1] / std.prod(), abs=0.05)
    assert calibration.samples["a"].shape == (4, 5000)
    assert calibration.problems() == []


@pytest.mark.slow
def test_nuts_on_the_misfit_has_the_posterior_of_equation_b3(float64):
    calibration = on_a_line(2 * LINE, 8.0, 4.0, surrogate="misfit", sampler="nuts", chains=2)
    assert calibration.climatology.mean == pytest.approx(4, abs=0.15)
    assert calibration.climatology.std == pytest.approx(1, rel=0.1)


def test_nuts_takes_a_single_precision_start_and_asks_for_full_precision_products(float64):
    def positions(start):
        return nuts(lambda unit: -jnp.sum(unit**2), start, KEY, 100, 8)[0]

    traced = jax.jit(positions).trace(np.full((1, 2), 0.5, np.float32))
    assert traced.out_info.dtype == np.float32
    text = str(traced.jaxpr)
    assert text.count("dot_general") == text.count("precision=(Precision.HIGHEST") > 0


@pytest.mark.slow
def test_calibration_leaves_no_tracer_in_the_libraries_that_it_imports():
    on_a_line(LINE, 5.0, 1.0)
    import gpjax

    assert not isinstance(inspect.signature(gpjax.fit).parameters["key"].default, jax.core.Tracer)


def test_runs_that_blew_up_are_left_out_counted_and_never_sampled():
    calibration = on_a_line(np.where(LINE > 7, np.nan, LINE), 3.0, 0.25)
    assert calibration.failed_runs == np.sum(LINE > 7)
    assert calibration.samples.max() < 7.1
    assert calibration.climatology.mean == pytest.approx(3, abs=0.05)
    assert calibration.climatology.std == pytest.approx(0.5, rel=0.05)
    assert calibration.problems() == ["12 of 40 runs blew up and were left out."]


@pytest.mark.parametrize(
    ("statistics", "observed", "variance", "words"),
    [
        (LINE, 10.0, 1.0, "presses against its upper bound"),
        (LINE, 0.2, 1.0, "presses against its lower bound"),
        ((LINE - 5) ** 2, 9.0, 9.0, "far from Gaussian"),
        (np.cos(LINE * 1.2), 1.0, 1e-4, "have not mixed"),
    ],
)
def test_a_doubtful_posterior_is_reported(statistics, observed, variance, words):
    assert words in " ".join(on_a_line(statistics, observed, variance).problems())


def test_statistics_that_no_parameter_fits_are_reported_though_the_posterior_looks_sound():
    def problems(observed):
        return on_a_line((LINE - 5) ** 2 / 10, observed, 0.04).problems()

    (problem,) = problems(-1.2)  # The least that the model gives is 0, which is 6 standard errors away.
    assert problem.startswith("No parameter in the box fits the observed statistics")
    assert float(problem.split(" by ")[1].split()[0]) == pytest.approx(6, rel=0.02)
    assert problems(-0.5) == []


@pytest.mark.parametrize(
    "form", ["statistic", *(pytest.param(x, marks=pytest.mark.slow) for x in ("misfit", "mean_misfit"))]
)
def test_statistics_that_need_different_parameters_are_reported(form):
    runs = hj.ClimateRuns(LINE, np.stack([LINE, 2 * LINE], 1), 0.0, 10.0)
    clash, agreed = (hj.calibrate(runs, observed, 0.25, KEY, surrogate=form) for observed in ([2, 14], [5.2, 9.7]))
    assert "No parameter in the box fits" in clash.problems()[0]
    assert agreed.problems() == []
    if form == "statistic":  # Least squares gives θ = 6, with residuals of 4 and 2.
        assert clash.chi_square.sum() == pytest.approx((4**2 + 2**2) / 0.25, rel=0.01)
        assert "statistic 0" in clash.problems()[0]


def test_a_stuck_chain_is_reported():
    calibration = on_a_line(LINE, 5.0, 1.0)
    assert calibration.problems() == []
    stuck = type(calibration)(**vars(calibration) | {"acceptance": np.array([0.4, 0.0, 0.4, 0.4])})
    assert stuck.problems() == ["Chain 1 is stuck: it accepted 0.0% of its steps."]


def test_autocorrelation_is_that_of_the_pairs_that_are_present(float64):
    series = np.cumsum(np.random.default_rng(0).normal(size=(60, 2)), 0)
    series[7, 1] = np.nan
    for lag, found in zip((1, 4), hj.autocorrelation(series, (1, 4)), strict=True):
        pairs = np.stack([series[:-lag].ravel(), series[lag:].ravel()])
        assert found == pytest.approx(np.corrcoef(pairs[:, np.isfinite(pairs).all(0)])[0, 1])


def test_the_window_variance_of_a_mean_of_white_noise_is_one_over_the_window():
    noise = np.random.default_rng(0).normal(size=(20_000, 3))
    found = hj.window_variance(lambda window: window.mean(keepdims=True), noise, KEY, window=25, windows=4000)
    assert found[0] == pytest.approx(1 / 25, rel=0.12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.parameter_design(3.0, 1.0), "lower must be below upper"),
        (lambda: hj.parameter_design({"a": 0}, {"b": 1}), "same parameters"),
        (lambda: hj.ClimateRuns(LINE[:5], LINE, 0, 10), "40 runs in this box need"),
        (lambda: on_a_line(LINE * np.nan, 1.0, 1.0), "Fewer than 3 runs"),
        (lambda: on_a_line(LINE, 1.0, -1.0), "error_variance must be"),
        (lambda: on_a_line(np.ones((40, 2)), 1.0, 1.0), "each run has 2"),
        (lambda: on_a_line(LINE, 1.0, 1.0, sampler="gibbs"), "sampler must be one of metropolis, nuts"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


@pytest.mark.parametrize("length", [2000, 2003])
def test_r_hat_and_the_sample_size_are_blackjaxs_and_near_the_closed_form(float64, length):
    from blackjax import diagnostics

    memory, noise = np.array([0.0, 0.8, 0.8]), np.random.default_rng(0).normal(size=(4, length, 3))
    chains = np.stack([signal.lfilter([1], [1, -each], noise[..., k]) for k, each in enumerate(memory)], -1)
    chains[0, :, 2] += np.linspace(-4, 4, length)
    r_hat, size = quick_jit(mixing)(chains)
    halves = chains[:, length % 2 :].reshape(8, -1, 3)
    np.testing.assert_allclose(r_hat, quick_jit(diagnostics.potential_scale_reduction)(halves), rtol=1e-10)
    np.testing.assert_allclose(size, quick_jit(diagnostics.effective_sample_size)(halves), rtol=0.02)
    np.testing.assert_allclose(size[:2], (4 * length * (1 - memory) / (1 + memory))[:2], rtol=0.2)
    assert r_hat[2] > 1.1 > 1.01 > r_hat[:2].max()


def test_the_surrogate_is_at_the_top_of_the_valid_runs_likelihood(float64):
    inputs = np.linspace(0, 1, 30)[:, None]
    outputs = np.sin(7 * inputs) + 0.2 * np.random.default_rng(0).normal(size=(30, 1))
    valid = np.arange(30) % 7 > 0
    fitted = quick_jit(fit_surrogate)(inputs, outputs, valid)
    x, y = inputs[valid], outputs[valid, 0]

    def covariance(logs):
        length, signal, noise = np.exp(logs)
        distance = np.sqrt(5) * np.abs(x - x.T) / length
        return (signal**2 * (1 + distance + distance**2 / 3) * np.exp(-distance)), noise**2 * np.eye(len(x))

    best = optimize.minimize(
        lambda logs: -stats.multivariate_normal.logpdf(y - y.mean(), cov=sum(covariance(logs))), np.log([0.3, 1, 0.2])
    ).x
    mean = y.mean() + covariance(best)[0] @ np.linalg.solve(sum(covariance(best)), y - y.mean())
    np.testing.assert_allclose(quick_jit(lambda x: jax.vmap(fitted)(x))(x)[0][:, 0], mean, atol=1e-3)
    assert np.sqrt(fitted.noise_variance[0]) == pytest.approx(np.exp(best[2]), rel=1e-3)
