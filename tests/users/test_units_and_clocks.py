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
    numbers += [*jax.tree.leaves(result.final.factors), (np.asarray(result.times, float) - origin) / HOUR]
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
    origin = 0.0
    try:
        found = run_lake(method, dict(zip(NAMES, (observed, *others), strict=True)), origin)
    except hj.InputError as refusal:
        assert "start_time" in str(refusal)
        assert origin > 1e4
        return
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
