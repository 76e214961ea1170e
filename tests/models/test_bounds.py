"""Bounds on the state, and climatologies under a transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hoopejax as hj
from tests.kalman import kalman_update, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(0)
STILL = hj.StepModel(lambda state, parameters, time: state)
START = {"store": RANDOM.uniform(0.1, 0.9, 8), "level": RANDOM.normal(size=8)}
MEMBERS = hj.Save(members=True)


def gauge(fields):
    return fields["store"][None]


def test_a_limit_clips_the_kalman_analysis_of_the_named_field(float64):
    observations = hj.Observations([[0.0]], 0.2, operator=gauge)
    model = hj.BoundedState(STILL, {"store": 0.1})
    free, held = (hj.assimilate(m, hj.LETKF(), hj.Ensemble(START), observations, save=MEMBERS) for m in (STILL, model))
    assert free.state.members["store"].min() < 0.1
    wanted = {"store": np.maximum(free.state.members["store"][0], 0.1), "level": free.state.members["level"][0]}
    for found in (held.final.ensemble.state, jax.tree.map(lambda x: x[0], held.state.members)):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-14), found, wanted)


def test_a_transform_is_the_kalman_filter_on_the_logarithm(float64):
    model = hj.BoundedState(STILL, {"store": 0.0}, by="transform")
    observations = hj.Observations([[-3.0], [-2.0]], 0.3, operator=lambda fields: jnp.log(gauge(fields)))
    result = hj.assimilate(model, hj.LETKF(), hj.Ensemble(START), observations, save=MEMBERS, smoother=hj.Smoother(1))
    prior = moments(np.c_[np.log(START["store"]), START["level"]])
    mean, covariance = kalman_update(*prior, np.array([[1, 0], [1, 0]]), np.array([-3, -2]), [0.09] * 2)
    for members in (result.final.ensemble.state, jax.tree.map(lambda x: x[0], result.smoothed.state.members)):
        found = moments(np.c_[np.log(members["store"]), members["level"]])
        np.testing.assert_allclose(np.r_[found[0], found[1].ravel()], np.r_[mean, covariance.ravel()], atol=1e-12)


@pytest.mark.parametrize(("by", "external"), [("limit", False), ("transform", False), ("transform", True)])
def test_nothing_leaves_the_range(by, external):
    def step(state, parameters, time):
        return {"store": state["store"] * 1.5 - 0.2, "level": state["store"] + 0 * parameters}

    inner = (hj.ExternalModel if external else hj.StepModel)(step)
    bounded = hj.Bounded(hj.BoundedState(inner, {"store": 0.125}, {"store": 0.875}, by=by), 0, 1)
    model, ensemble = hj.Noisy(bounded, additive={"store": 0.5}), hj.Ensemble(START, START["level"])
    observations = hj.Observations(RANDOM.normal(0, 5, (6, 1)), 0.1, operator=gauge)
    run, options = (hj.assimilate_external, {}) if external else (hj.assimilate, {"smoother": hj.Smoother(2)})
    result = run(model, hj.LETKF(), ensemble, observations, save=MEMBERS, key=jax.random.key(0), **options)
    for part in (result,) if external else (result, result.smoothed):
        stores, parameters = part.state.members["store"], part.parameters.members
        assert 0.125 <= stores.min() < stores.max() <= 0.875
        assert 0 <= parameters.min() < parameters.max() <= 1
    assert 0.125 <= result.final.ensemble.state["store"].min() <= result.final.ensemble.state["store"].max() <= 0.875


@given(st.floats(0.02, 0.98), st.floats(1e-4, 0.5), st.sampled_from([(2, 12), (2, np.inf), (-np.inf, 12)]))
def test_a_converted_climatology_keeps_its_mean_and_spread(share, width, bounds):
    mean, std = 2 + 10 * share, 10 * width * np.sqrt(share * (1 - share))
    std = min(std, 2 * (mean - 2), 2 * (12 - mean))
    model = hj.Bounded(STILL, *bounds, by="transform")
    free = model.free(hj.Climatology(mean, std))
    nodes = np.linspace(-8, 8, 801)
    with jax.enable_x64():
        values = np.asarray(model.bounded(float(free.mean) + float(free.std) * nodes))
    found = np.average(values, weights=stats.norm.pdf(nodes))
    assert found == pytest.approx(mean, abs=2e-3 * std + 2e-6)
    assert np.average((values - found) ** 2, weights=stats.norm.pdf(nodes)) ** 0.5 == pytest.approx(std, rel=2e-3)


def test_a_run_converts_a_physical_climatology_and_doubts_one_that_looks_so(caplog):
    model = hj.Bounded(STILL, {"rate": 0.0}, {"rate": 20.0}, by="transform")
    normal = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    ensemble = hj.Ensemble(normal, model.free({"rate": 8 + normal, "other": normal}))
    mean, std = {"rate": 11.5, "other": -3.0}, {"rate": 2.0, "other": 1.0}

    def settle(climatology):
        letkf = hj.LETKF(None, hj.Multiplicative(1.0, 100.0), hj.RTC(climatology))
        return hj.assimilate(model, letkf, ensemble, hj.Observations(np.full((4, 1), np.nan), 1.0)).parameters

    physical = hj.Climatology(mean, std, physical=True)
    for found, wanted in zip(jax.tree.leaves(settle(physical)), jax.tree.leaves((mean, std)), strict=True):
        assert found[-1] == pytest.approx(wanted, rel=0.01)
    assert settle(model.free(physical)).mean["rate"][-1] == pytest.approx(11.5, rel=0.01)
    ahead = hj.forecast(model, ensemble, cycles=1, climatology=physical, time_scale=0.0)
    assert ahead.parameters["rate"].mean() == pytest.approx(11.5, rel=0.01)
    assert not caplog.messages
    assert settle(hj.Climatology(mean, std)).mean["rate"][-1] > 19.9
    assert ["of rate" in message and "physical=True" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(("lower", "upper"), [(-1e10, 0.0), (-7.0, 1e30), (-1e3, np.inf)])
def test_a_far_bound_keeps_the_values(lower, upper):
    model, values = hj.Bounded(STILL, lower, upper, by="transform"), np.array([-6.0, -5.0, -4.0])
    np.testing.assert_allclose(model.bounded(model.free(values)), values, rtol=2e-4)


@pytest.mark.parametrize("upper", [np.inf, 1e10])
def test_a_transform_with_only_far_bounds_is_refused(upper):
    values, model = np.array([-6.0, -5.0, -4.0]), hj.Bounded(STILL, -1e10, upper, by="transform")
    for physical in (values, hj.Climatology(-5.0, 1.0)):
        with pytest.raises(hj.InputError, match=r"bound is 1e\+10 away"):
            model.free(physical)
    with pytest.raises(hj.InputError, match=r"bound is 3e\+38 away"):
        hj.Bounded(STILL, -3e38, -3.0, by="transform").free(values)
    bounded = hj.BoundedState(STILL, -1e10, upper, by="transform")
    with pytest.raises(hj.InputError, match=r"bound is 1e\+10 away"):
        hj.assimilate(bounded, hj.LETKF(), hj.Ensemble(values), hj.Observations([[-5.0]], 1.0))


@pytest.mark.parametrize("upper", [np.inf, 1e3])
def test_a_transformed_state_ends_near_the_posterior_of_bayes_rule(upper):
    free, nodes = stats.norm.ppf((np.arange(20) + 0.5) / 20), np.linspace(-9, 6.9, 50_000)
    cases = [(12, 0.6), (300, 10), (0.1, 0.01), (0.01, 0.002), (1.5, 0.3), (5, 1), (-0.1, 0.1), (3, 30)]
    for unit, (value, error) in zip([1, 1e-24, 1e20] * 3, cases, strict=False):
        model = hj.BoundedState(STILL, 0.0, upper * unit, by="transform")
        rows = hj.Observations([[value * unit]], error * unit)
        result = hj.assimilate(model, hj.LETKF(), hj.Ensemble(np.exp(free) * unit), rows)
        density = stats.norm.pdf(nodes, 0, free.std(ddof=1)) * stats.norm.pdf(np.exp(nodes), value, error)
        mean = np.average(np.exp(nodes), weights=density)
        std = np.average((np.exp(nodes) - mean) ** 2, weights=density) ** 0.5
        # Below the bound the posterior is skewed, and no Gaussian of the logarithm has its moments.
        assert result.state.mean[0] / unit == pytest.approx(mean, abs=(0.5 if value > 0 else 1) * std)
        assert value < 0 or result.state.spread[0] / unit == pytest.approx(std, rel=0.4)
