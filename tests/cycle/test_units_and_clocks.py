"""A run gives the same result in any units and from any origin of its clock, or it is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(0)
STILL = hj.StepModel(lambda state, parameters, time: state)
GRID, NETWORK = hj.Grid.ring(4), hj.Network(x=[0, 2], variable="level")
STATE = {"level": RANDOM.normal(3, 1, (6, 4)), "store": RANDOM.normal(0, 1, (6, 4))}
PARAMETERS = {"inflow": RANDOM.normal(1, 0.5, (6, 4)), "leak": RANDOM.normal(0.5, 0.02, 6)}
READINGS, TRUTH = RANDOM.normal(3, 0.5, (4, 2)), RANDOM.normal(2, 1, (4, 4))
NAMES = [*STATE, *PARAMETERS]
HOUR = 1 / 24


def lake(state, given, time):
    plain = {name: x / given[f"{name} unit"] for name, x in (state | given).items() if name in NAMES}
    tide = jnp.sin(2 * jnp.pi * (time - given["origin"]))
    level = plain["leak"] * plain["level"] + plain["inflow"] + 0.3 * jnp.roll(plain["store"], 1) + 0.1 * tide
    return {"level": level * given["level unit"], "store": 0.9 * state["store"]}


def run_lake(method, units, origin):
    """Everything that the run reports, back in plain units."""

    def scale(fields):
        return {name: np.multiply(x, units[name]) for name, x in fields.items()}

    constants = {f"{name} unit": unit for name, unit in units.items()} | {"origin": origin}
    climatology = hj.Climatology(scale({"inflow": 1.2, "leak": 0.5}), scale({"inflow": 0.6, "leak": 0.01}))
    constraint = hj.PSO(climatology)
    if method == "rtc":
        constraint = hj.RTC(hj.Climatology(climatology.mean, climatology.std, 0.7 * np.eye(5) + 0.3))
    relaxation = hj.RTPS(0.5, 0.7, keep_constraint=True)
    letkf = hj.LETKF(hj.GaussianTaper(1.0), hj.Adaptive(1.1, 1.2), constraint, relaxation=relaxation)
    unit = units["level"]
    rows = hj.Observations(READINGS * unit, 0.3 * unit, network=NETWORK, interval=HOUR, relative_error=0.1)
    result = hj.assimilate(
        hj.StepModel(lake, HOUR, constants=constants, grid=GRID),
        letkf,
        hj.Ensemble(scale(STATE), scale(PARAMETERS)),
        rows,
        truth=hj.Truth(scale({"level": TRUTH}), scale({"inflow": TRUTH})),
        smoother=hj.Smoother(1),
        start_time=origin,
    )
    parts = (result.state, result.parameters, result.smoothed.state, result.smoothed.parameters)
    numbers = [np.asarray(x, float) / units[name] for part in parts for name, x in part.mean.items()]
    numbers += [np.asarray(x, float) / units[name] for part in parts for name, x in part.spread.items()]
    for name, score in (result.scores.state | result.scores.parameters).items():
        numbers += [float(x) / (1 if measure == "correlation" else units[name]) for measure, x in vars(score).items()]
    factors = result.final.factors
    numbers += [
        *jax.tree.leaves((factors.state, factors.parameters)),
        (np.asarray(result.times, float) - origin) / HOUR,
    ]
    return np.concatenate([np.ravel(x) for x in numbers])


def powers(least, most):
    return st.integers(least, most).map(lambda power: 10.0**power)


@pytest.mark.parametrize("method", ["pso", "rtc"])
@given(
    observed=powers(-28, -12) | powers(12, 28),
    others=st.tuples(powers(-28, 28), powers(12, 28), powers(-28, 0)),
    origin=st.sampled_from([0.0, 10.0, -365.0]) | st.floats(6e4, 2e9),
)
@example(observed=1e-24, others=(1e20, 1e20, 1e-24), origin=100.0)
def test_units_and_the_clocks_origin_change_nothing(method, observed, others, origin):
    try:
        found = run_lake(method, dict(zip(NAMES, (observed, *others), strict=True)), origin)
    except hj.InputError as refusal:
        assert "start_time" in str(refusal)
        assert origin > 1e4
        return
    assert origin < 1e4
    np.testing.assert_allclose(found, run_lake(method, dict.fromkeys(NAMES, 1.0), 0.0), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-24, 1e20])
def test_rtc_has_its_closed_form_in_any_units(unit):
    members = PARAMETERS["inflow"][:, 0]
    letkf = hj.LETKF(constraint=hj.RTC(hj.Climatology(2 * unit, 0.5 * unit)))
    analysis = letkf.analyse(hj.Ensemble(members[:, None], members * unit), hj.Observations([np.nan], 1.0))
    found, prior = np.asarray(analysis.ensemble.parameters, float) / unit, members.var(ddof=1)
    wanted = (0.25 * members.mean() + 2 * prior) / (0.25 + prior), 0.25 * prior / (0.25 + prior)
    np.testing.assert_allclose((found.mean(), found.var(ddof=1)), wanted, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-24, 1e20])
def test_scores_of_arrays_in_any_units(unit):
    first, second = STATE.values()
    assert hj.rmse(first * unit, second * unit) / unit == pytest.approx(np.mean((first - second) ** 2) ** 0.5)
    linked = np.corrcoef(first.ravel(), second.ravel())[0, 1]
    assert hj.correlation(first * unit, second * unit) == pytest.approx(linked, abs=1e-6)


def tide(state, given, time):
    return jnp.sin(2 * jnp.pi * time) + 0 * state


ROWS, JULIAN_DAY = hj.Observations(np.ones((3, 1)), 0.5), 2460310.0
FEW = hj.Ensemble(STATE["level"][:, :1])
RUNS = {
    "simulate": lambda model, **start: hj.simulate(model, 0.0, cycles=3, **start),
    "forecast": lambda model, **start: hj.forecast(model, FEW, cycles=3, **start),
    "assimilate": lambda model, **start: hj.assimilate(model, hj.LETKF(), FEW, ROWS, **start),
    "step": lambda model, **start: (run := hj.Assimilation(model, hj.LETKF(), **start)).step(run.start(FEW), ROWS[0]),
    "4D-Var": lambda model, **start: hj.FourDVar(hj.StaticCovariance(1.0)).analyse(model, FEW, ROWS[:1], **start),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("kind", [hj.StepModel, hj.ODEModel, hj.ExternalModel])
def test_a_model_that_reads_a_coarse_clock_is_refused(run, kind):
    with pytest.raises(hj.InputError, match=r"rounded to 0\.25.*start_time"):
        RUNS[run](hj.BoundedState(kind(tide, HOUR), -2.0), start_time=JULIAN_DAY)


def test_a_clock_that_is_exact_or_unread_is_not_refused():
    days = hj.simulate(hj.StepModel(lambda x, _, time: time - JULIAN_DAY), 0.0, cycles=3, start_time=JULIAN_DAY)[1]
    assert days.tolist() == [0, 1, 2]
    decay = hj.simulate(hj.ODEModel(lambda x, *_: -x, HOUR), 1.0, cycles=24, start_time=JULIAN_DAY)[0]
    assert decay == pytest.approx(np.exp(-1), rel=1e-5)


def test_a_long_run_from_zero_is_refused_before_its_steps_merge():
    with pytest.raises(hj.InputError, match="too coarse"):
        hj.simulate(hj.StepModel(tide, HOUR), 0.0, cycles=10, interval=1e6)


def test_a_traced_time_that_is_too_coarse_gives_nan():
    rain = hj.Forcing({"rain": np.arange(99.0)}, JULIAN_DAY + HOUR * np.arange(99))
    for model in (hj.StepModel(tide, HOUR), hj.Forced(hj.StepModel(lambda x, given, _: given["rain"], HOUR), rain)):
        assert np.isnan(jax.jit(lambda time, model=model: RUNS["simulate"](model, start_time=time)[0])(JULIAN_DAY + 1))


def test_unix_times_label_every_kind_of_run():
    start, seen = 1.7e9 + 1, []
    first = RUNS["assimilate"](STILL, start_time=start)
    later = hj.assimilate(STILL, hj.LETKF(), first.final, ROWS, start_time=start)
    assert (hj.io.to_dataset(later)["time"].values - start).tolist() == [4, 5, 6]
    assert RUNS["step"](STILL, start_time=start)[1].time - start == 1
    external = hj.ExternalModel(lambda state, _, time: seen.append(time - start) or state)
    assert (hj.assimilate_external(external, hj.LETKF(), FEW, ROWS, start_time=start).times - start).tolist() == [
        1,
        2,
        3,
    ]
    assert set(seen) == {0, 1, 2}
    with pytest.raises(hj.InputError, match="start_time of 1700000001"):
        jax.eval_shape(lambda: RUNS["assimilate"](STILL, start_time=start))


WRITTEN = {
    "float32": np.float32,
    "once float32": lambda days: np.float32(days).astype(float),
    "float32 as text": lambda days: np.float32(days).astype(str).astype(float),
    "four decimals": lambda days: days.round(4),
    "six digits": lambda days: np.char.mod("%g", days).astype(float),
}


@pytest.mark.parametrize("written", WRITTEN)
@pytest.mark.parametrize("interval", [HOUR, 6 * HOUR, np.float32(HOUR)])
def test_rounded_times_fall_into_their_own_cycles(written, interval):
    hours = np.arange(1.0, 3001)
    table = {"time": WRITTEN[written](hours / 24), "value": hours, "error_std": 1.0}
    found = hj.io.bin_observations(table, interval).observations
    np.testing.assert_array_equal(found.values, hours.reshape(-1, round(24 * interval)))
    assert (found.offset is None) == (interval < 0.1)


def test_float32_times_that_cannot_tell_cycles_apart_are_refused():
    times = np.float32(JULIAN_DAY + HOUR * np.arange(1, 49))
    with pytest.raises(hj.InputError, match="float32"):
        hj.io.bin_observations({"time": times, "value": 1.0, "error_std": 1.0}, HOUR, start=JULIAN_DAY)
    with pytest.raises(hj.InputError, match="float32"):
        hj.Forcing({"rain": np.ones(48)}, times)


@pytest.mark.parametrize(
    ("spread", "error", "mean", "words"),
    [(0.03, 1.0, 4.5e6, "members of 'state' differ"), (100, 0.01, 4.5e6, "error_std of 0.01"), (1e-41, 1, 0, "range")],
)
def test_what_float32_cannot_hold_is_refused(spread, error, mean, words):
    members, rows = hj.Ensemble(mean + spread * STATE["store"][:, :1]), hj.Observations([[mean]], error)
    for run in (
        lambda: hj.assimilate(STILL, hj.LETKF(), members, rows),
        lambda: hj.assimilate_external(hj.ExternalModel(STILL.function), hj.LETKF(), members, rows),
        lambda: hj.FourDVar(hj.StaticCovariance(1.0)).analyse(STILL, members, rows),
        lambda: hj.LETKF().analyse(members, rows[0]),
    ):
        with pytest.raises(hj.InputError, match=f"{words}.*float64"):
            run()
    with jax.enable_x64():
        assert np.isfinite(run().ensemble.state).all()


def test_variances_beyond_float32_are_widened_or_refused():
    members, rows = hj.Ensemble(FEW.state * 1e-24), hj.Observations([[3e-24]], 1e-24)
    found = hj.LETKF().analyse(members, rows[0]).forecast_variance
    np.testing.assert_allclose(found, members.state.var(0, ddof=1), rtol=1e-5)
    with pytest.raises(hj.InputError, match="variances"):
        hj.assimilate(STILL, hj.LETKF(), members, rows, save=hj.Save(extra=hj.departures(STILL)))


def test_a_default_tolerance_that_swamps_the_state_is_refused():
    with pytest.raises(hj.InputError, match="atol such as 1e-26"):
        hj.simulate(hj.ODEModel(lambda x, *_: -9 * x, 1.0), 1e-20, cycles=1)
    end = hj.simulate(hj.ODEModel(lambda x, *_: -3 * x, 1.0, atol=1e-26), 1e-20, cycles=1)[0]
    assert end / 1e-20 == pytest.approx(np.exp(-3), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-24, 1e20])
def test_4d_var_and_gradients_have_their_closed_forms_in_any_units(unit):
    members, rows = hj.Ensemble(FEW.state * unit), hj.Observations([[5 * unit]], 0.5 * unit)
    mean, prior = FEW.state.mean(), FEW.state.var(ddof=1)
    found = hj.FourDVar(hj.StaticCovariance(unit)).analyse(STILL, members, rows).end.state
    assert found.item() / unit == pytest.approx(mean + (5 - mean) / 1.25, rel=1e-4)

    def analysed(factor):
        row = hj.Observations(rows.values[0], factor * rows.error_std)
        return hj.LETKF(relaxation=hj.RTPS(0.5)).analyse(members, row).ensemble.state.mean() / unit

    assert jax.grad(analysed)(1.0) == pytest.approx(-0.5 * prior * (5 - mean) / (prior + 0.25) ** 2, rel=1e-4)
