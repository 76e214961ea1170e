"""A leaky bucket, written as each kind of model, under rain and noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from tests.kalman import kalman_update, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(0)
RAIN, START, VALUES = RANDOM.exponential(size=12), RANDOM.normal(2, 1, (5, 1)), RANDOM.normal(2, 1, (6, 1))
KEY, KEPT = jax.random.key(3), 0.6
OBSERVED = hj.Observations(VALUES, 0.5, interval=2.0)


def leak(state, parameters, time):
    return KEPT * state + parameters["rain"]


class Bucket(hj.Model):
    step_size = 1.0

    def step(self, state, parameters, time):
        return leak(state, parameters, time)


def echo(state, parameters, time):
    return 0 * state + parameters["rain"]


KINDS = {
    "subclass": Bucket(),
    "step": hj.StepModel(leak),
    "ode": hj.ODEModel(lambda x, p, t: leak(x, p, t) - x, 1.0, solver="Euler"),
    "external": hj.ExternalModel(leak),
    "wrapped": hj.View(hj.BoundedState(hj.Bounded(Bucket(), 0, 1e-3), -100)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_receives_its_forcing(kind):
    run = hj.assimilate_external if kind == "external" else hj.assimilate
    result = run(hj.Forced(KINDS[kind], {"rain": RAIN}), hj.LETKF(), hj.Ensemble(START), OBSERVED)
    mean, covariance = moments(START)
    for cycle, (first, second) in enumerate(RAIN.reshape(-1, 2)):
        forecast = KEPT**2 * mean + KEPT * first + second, KEPT**4 * covariance
        mean, covariance = kalman_update(*forecast, np.eye(1), VALUES[cycle], [0.25])
        np.testing.assert_allclose(result.state.mean[cycle], mean, rtol=2e-6)


def test_the_row_is_exact_where_float32_time_is_not():
    start, step = 1.7e9 + 0.1, 0.25  # Past int32 in steps, and 512 steps to one float32.
    model = hj.Forced(hj.StepModel(echo, step), hj.Forcing({"rain": RAIN}, start + 2 * step * np.arange(12)))
    rows = np.float32(np.repeat(RAIN, 2))
    np.testing.assert_array_equal(hj.simulate(model, 0.0, cycles=21, start_time=start + 3 * step)[1], rows[3:])
    ahead = hj.forecast(model, hj.Ensemble(START), cycles=4, start_time=start + 5 * step)
    np.testing.assert_array_equal(ahead.state[:, 0, 0], rows[5:9])
    with pytest.raises(hj.InputError, match="too coarse"):
        hj.simulate(model, 0.0, cycles=1, start_time=np.float32(start))

    # A run from time 0 that has gone on for 2²⁵ cycles.
    late = hj.Forced(hj.StepModel(echo), hj.Forcing({"rain": RAIN}, 2.0**25 + np.arange(12)))
    first = hj.Assimilation(late, hj.LETKF()).start(hj.Ensemble(START))
    first = type(first)(**vars(first) | {"cycle": jnp.int32(2**25 + 1)})
    result = hj.assimilate(late, hj.LETKF(), first, hj.Observations(VALUES, 1.0))
    np.testing.assert_allclose(result.state.mean[:, 0], RAIN[1:7], rtol=1e-6)


@given(st.lists(st.integers(1, 5), min_size=4, max_size=4), st.integers(-30, 30), st.sampled_from(["start", "end"]))
def test_uneven_rows_hold_until_the_next_and_repeat(gaps, first, label):
    times = 0.1 * (7 + np.cumsum([0, *gaps]))
    model = hj.Forced(hj.StepModel(echo, 0.1), hj.Forcing({"rain": RAIN[:5]}, times, label), repeat=True)
    lengths, origin = ([*gaps, gaps[-1]], 7) if label == "start" else ([gaps[0], *gaps], 7 - gaps[0])
    wanted = np.repeat(np.float32(RAIN[:5]), lengths).take(first - origin + np.arange(30), mode="wrap")
    np.testing.assert_array_equal(hj.simulate(model, 0.0, cycles=30, start_time=0.1 * first)[1], wanted)


def test_a_run_past_the_record_is_refused_or_is_nan():
    model = hj.Forced(Bucket(), {"rain": RAIN})
    with pytest.raises(hj.InputError, match="covers the model times 0 to 12, but the run goes from 2 to 14"):
        hj.assimilate(model, hj.LETKF(), hj.Ensemble(START), OBSERVED, start_time=2)
    with pytest.raises(hj.InputError, match="but the run goes from -1 to 2"):
        hj.simulate(model, 0.0, cycles=3, start_time=-1)
    series = jax.jit(lambda time: hj.simulate(model, 0.0, cycles=3, start_time=time)[1])(10.0)
    assert np.isnan(series).tolist() == [False, False, True]


def test_noise_has_the_stated_moments_and_only_in_the_named_fields():
    def step(state, parameters, time):
        return {**state, "rain": parameters["rain"], "own": jax.random.normal(parameters["key"])}

    forced = hj.Forced(hj.StepModel(step), hj.Forcing({"rain": [2.0, 2.0]}, [0, 2]), multiplicative={"rain": 0.5})
    model = hj.Noisy(forced, additive={"a": [0.1, 0.3]}, multiplicative={"m": 0.2}, pass_key=True)
    ones = np.ones(20_000)
    start = {"a": np.ones((20_000, 2)), "m": 3 * ones, "still": ones, "rain": ones, "own": ones}
    path = jax.device_get(hj.forecast(model, hj.Ensemble(start), cycles=4, key=KEY).state)
    np.testing.assert_allclose(path["a"][3].std(0), [0.2, 0.6], rtol=0.02)
    np.testing.assert_allclose([path["m"][3].mean(), np.log(path["m"][3]).std()], [3, 0.4], rtol=0.02)
    np.testing.assert_allclose([path["rain"][0].mean(), np.log(path["rain"][0]).std()], [2, 0.5], rtol=0.02)
    assert (path["still"] == 1).all()
    assert (path["rain"][0] == path["rain"][1]).all()  # One draw for each row.
    draws = [path["a"][0, :, 0], path["a"][0, :, 1], path["m"][0], path["rain"][0], path["rain"][2], *path["own"]]
    np.testing.assert_allclose(np.corrcoef(draws), np.eye(9), atol=0.025)


def noisy(model, std=0.2):
    return hj.Noisy(hj.Forced(model, {"rain": RAIN}, multiplicative=0.3), additive=std)


def test_a_noisy_run_is_the_same_in_pieces_and_from_a_python_loop():
    whole = hj.assimilate(noisy(Bucket()), hj.LETKF(), hj.Ensemble(START), OBSERVED, key=KEY)
    model = noisy(hj.ExternalModel(leak))
    first = hj.assimilate(model, hj.LETKF(), hj.Ensemble(START), OBSERVED[:3], key=KEY)
    rest = hj.assimilate_external(model, hj.LETKF(), first.final, OBSERVED[3:], key=KEY)
    np.testing.assert_allclose(np.r_[first.state.mean, rest.state.mean], whole.state.mean, rtol=2e-6)
    assert rest.final.ensemble.state.dtype == np.float64
    quiet = hj.simulate(noisy(Bucket()), 0.0, cycles=2)[0]
    assert quiet == pytest.approx(KEPT * RAIN[0] + RAIN[1])


def test_noise_can_be_swept_mapped_and_differentiated(float64):
    def spread(std):
        return hj.assimilate(noisy(Bucket(), std), hj.LETKF(), hj.Ensemble(START), OBSERVED, key=KEY).state.spread.sum()

    stds = 0.2 + 1e-5 * np.arange(-4, 5)
    mapped = np.asarray(jax.vmap(spread)(stds))
    np.testing.assert_allclose(hj.sweep(spread, {"std": stds})["value"], mapped, rtol=1e-12)
    assert jax.grad(spread)(0.2) == pytest.approx((mapped[5] - mapped[3]) / 2e-5, rel=1e-7)


class Holder(hj.Model):
    inner: hj.Model
    step_size = 1.0

    def step(self, state, parameters, time):
        return self.inner.step(state, parameters, time)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hj.Forcing({"a": [1.0, 2.0], "b": [1.0]}), "equally many rows"),
        (lambda: hj.Forcing({"a": [1.0, np.nan]}), "'a' is not finite in row 1"),
        (lambda: hj.Forcing({"a": [1.0, 2.0]}, [1, 1]), "must rise"),
        (lambda: hj.Forced(Bucket(), hj.Forcing({"a": RAIN}, np.arange(12) / 4)), "shorter than the model's step"),
        (lambda: hj.Forced(Bucket(), {"rain": RAIN}, additive={"rian": 1}), "Did you mean 'rain'"),
        (lambda: hj.Noisy(Bucket(), additive=-1), "at least 0"),
        (lambda: hj.assimilate(noisy(Bucket()), hj.LETKF(), hj.Ensemble(START), OBSERVED), "Pass a key"),
        (lambda: hj.simulate(hj.Noisy(Bucket(), pass_key=True), 0.0, cycles=1), "Give the run a key"),
        (lambda: hj.simulate(noisy(Bucket()), 0.0, 1.0, cycles=1), "must be dicts"),
        (lambda: hj.simulate(noisy(Bucket()), 0.0, {"rain": 1.0}, cycles=1), "given twice"),
        (lambda: hj.simulate(Holder(noisy(Bucket())), 0.0, cycles=1), "Put Noisy around your model"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(hj.InputError, match=message):
        make()
