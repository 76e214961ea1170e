import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from tests.kalman import assert_moments, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
RING, SITES = hj.Grid.ring(8), np.array([0, 1, 4, 6.5])
RANDOM = np.random.default_rng(0)
ENSEMBLE = hj.Ensemble(RANDOM.normal(size=(6, 8)), RANDOM.normal(size=(6, 8)))
VALUES = RANDOM.normal(size=4)
LOCAL = hj.LETKF(hj.GaspariCohn(2.0), hj.Adaptive(1.1, 1.4), gross_error=20)


def analyse(letkf, values=VALUES, sites=SITES, **options):
    observations = hj.Observations(values, 0.5, network=hj.Network(x=sites), mask=options.pop("mask", None))
    return letkf.analyse(ENSEMBLE, observations, RING, **options)


def assert_same(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), first, second)


def test_a_missing_masked_or_rejected_observation_equals_leaving_it_out_and_is_counted(float64):
    without = analyse(LOCAL, VALUES[1:], SITES[1:])
    cases = [
        (analyse(LOCAL, np.append(np.nan, VALUES[1:])), (3, 1, 0)),
        (analyse(LOCAL, mask=[False, True, True, True]), (3, 1, 0)),
        (analyse(LOCAL, np.ma.masked_array(VALUES, [1, 0, 0, 0])), (3, 1, 0)),
        (analyse(LOCAL, np.append(1e3, VALUES[1:])), (3, 0, 1)),
    ]
    for analysis, counts in cases:
        assert_same((analysis.ensemble, analysis.inflation), (without.ensemble, without.inflation))
        assert tuple(map(int, jax.tree.leaves(analysis.counts))) == counts
        assert np.isnan(analysis.innovation[0])


@pytest.mark.parametrize("count", [4, 0])
def test_with_no_observation_only_inflation_acts(float64, count):
    letkf = LOCAL.with_inflation(hj.Adaptive(1.1, 1.4, parameter_rule="miyoshi"))
    analysis = analyse(letkf, np.full(count, np.nan), SITES[:count])
    for part, factor in (("state", 1.1), ("parameters", 1.4)):
        mean, covariance = moments(getattr(ENSEMBLE, part))
        assert_moments(getattr(analysis.ensemble, part), mean, factor * covariance)
        np.testing.assert_array_equal(getattr(analysis.inflation, part), factor)


def test_neutral_inflation_changes_nothing():
    neutral = hj.LETKF(hj.GaspariCohn(2.0), hj.Multiplicative(1.0, 1.0), relaxation=hj.RTPP(0.0, 0.0))
    unobserved = analyse(neutral, np.full(4, np.nan)).ensemble
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=5e-7), unobserved, ENSEMBLE)
    plain = analyse(hj.LETKF(hj.GaspariCohn(2.0))).ensemble
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), analyse(neutral).ensemble, plain)


@given(share=st.floats(0, 1))
def test_relaxation_blends_the_spreads_or_the_anomalies_and_keeps_the_mean(share):
    with jax.enable_x64():
        bare, spread, anomalies = (
            jax.device_get(analyse(hj.LETKF(relaxation=relaxation)).ensemble)
            for relaxation in (hj.RTPP(), hj.RTPS(share, 0.0), hj.RTPP(share, 0.0))
        )
    prior, mean = ENSEMBLE.state, bare.state.mean(0)
    assert_same(spread.state.std(0), (1 - share) * bare.state.std(0) + share * prior.std(0))
    assert_same(spread.state.mean(0), mean)
    assert_same(anomalies.state - mean, (1 - share) * (bare.state - mean) + share * (prior - prior.mean(0)))
    assert_same((spread.parameters, anomalies.parameters), (bare.parameters, bare.parameters))


@pytest.mark.parametrize("constraint", [hj.PSO, hj.RTC])
def test_a_relaxation_that_keeps_the_constraint_undoes_the_observations_alone(float64, constraint):
    settings = (hj.GaspariCohn(2.0), hj.Multiplicative(1.0, 1.4), constraint(hj.Climatology(5.0, 0.7)))
    bare = analyse(hj.LETKF(*settings)).ensemble.parameters
    relaxation = hj.RTPP(0.0, 1.0, keep_constraint=True)
    kept = analyse(hj.LETKF(*settings, relaxation=relaxation)).ensemble.parameters
    prior = ENSEMBLE.parameters
    product = 1 / (1 / (1.4 * prior.var(0, ddof=1)) + 1 / 0.7**2)
    assert_same(kept, bare.mean(0) + (prior - prior.mean(0)) * np.sqrt(product / prior.var(0, ddof=1)))


def test_a_relaxation_cannot_keep_a_joint_constraint():
    with pytest.raises(hj.InputError, match="cannot keep the constraint"):
        hj.LETKF(constraint=hj.PSO(CLIMATOLOGY, joint=True), relaxation=hj.RTPS(0.5, keep_constraint=True))


def test_rotation_moves_the_members_and_keeps_their_moments(float64):
    still, turned = (
        np.hstack(jax.tree.leaves(analyse(letkf, key=jax.random.key(0)).ensemble))
        for letkf in (hj.LETKF(relaxation=hj.RTPP()), hj.LETKF(rotate=True))
    )
    assert_moments(turned, *moments(still))
    assert np.abs(turned - still).max() > 0.5


def test_between_its_analyses_a_field_is_left_alone_but_its_factor_learns(float64):
    settings = (hj.GaspariCohn(2.0), hj.Adaptive(1.1, 1.4, parameter_rule="miyoshi"), hj.RTC(hj.Climatology(5.0, 1.0)))
    always = analyse(hj.LETKF(*settings))
    waiting, due = (analyse(hj.LETKF(*settings, updates={"parameters": hj.Update(every=3)}), cycle=i) for i in (1, 2))
    assert_same((due.ensemble, due.inflation), (always.ensemble, always.inflation))
    assert_same(waiting.ensemble, hj.Ensemble(always.ensemble.state, ENSEMBLE.parameters))
    assert_same(waiting.inflation, always.inflation)
    assert np.abs(waiting.inflation.parameters - 1.4).max() > 1e-6


CLIMATOLOGY = hj.Climatology(0.0, 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: LOCAL.analyse(hj.Ensemble(np.ones((1, 8))), hj.Observations(VALUES, 1)),
            "at least 2 members",
        ),
        (lambda: LOCAL.analyse(np.ones((3, 8)), hj.Observations(VALUES, 1)), "must be an Ensemble"),
        (
            lambda: LOCAL.analyse(hj.Ensemble(np.ones((3, 8)), np.ones(4)), hj.Observations(VALUES, 1)),
            "first axis",
        ),
        (lambda: LOCAL.analyse(ENSEMBLE, hj.Observations(VALUES, 1)), "needs a grid"),
        (
            lambda: hj.LETKF().analyse(ENSEMBLE, hj.Observations(VALUES, 1)),
            r"shape \(8,\), but a row of values has \(4,\)",
        ),
        (lambda: hj.LETKF().analyse(ENSEMBLE, hj.Observations(np.ones((2, 8)), 1)), r"observations\[cycle\]"),
        (lambda: hj.Observations(VALUES, -0.1), r"error_std must be finite and above 0, but holds -0\.1"),
        (lambda: hj.Observations(VALUES, [1, 1, np.nan, 1]), "error_std must be finite"),
        (lambda: hj.Observations(VALUES, [1, 1]), r"error_std has shape \(2,\)"),
        (lambda: hj.Observations([np.inf], 1), "infinity"),
        (lambda: hj.Observations(VALUES, 1, network=hj.Network(x=[1, 2])), "network has 2 observations"),
        (lambda: analyse(LOCAL, predicted=np.ones((4, 6))), r"predicted has shape \(4, 6\)"),
        (lambda: analyse(hj.LETKF(rotate=True)), "Pass a key"),
        (lambda: analyse(hj.LETKF(updates={"forcing": hj.Update(2)})), "fields are state, parameters"),
        (lambda: analyse(hj.LETKF(inflation=hj.Multiplicative(np.ones(3)))), r"state has shape \(3,\)"),
        (
            lambda: analyse(hj.LETKF(constraint=hj.RTC(hj.Climatology({"a": 1}, 1)))),
            "one value or one per field",
        ),
        (lambda: analyse(hj.LETKF(hj.GaussianTaper(1, 1))), "needs a grid with levels"),
        (lambda: hj.LETKF(updates={"state": None}), "must be an object such as Update"),
        (lambda: hj.LETKF().with_inflation(1.2), "inflation must be an object such as Multiplicative"),
        (lambda: hj.LETKF().analyse(hj.Ensemble(np.eye(3)), np.ones(3)), "must be Observations"),
        (lambda: hj.LETKF(3.0), "localization must be an object such as GaussianTaper"),
        (lambda: hj.LETKF(hj.GaussianTaper(1), None, hj.PSO(CLIMATOLOGY, joint=True)), "localization=None"),
        (lambda: hj.GaussianTaper(0), "radius must be finite and above 0"),
        (lambda: hj.Multiplicative(-1), "inflation must be finite and above 0"),
        (lambda: hj.Climatology(1, 0), "std must be finite and above 0"),
        (lambda: hj.Climatology(1, 1, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: hj.PSO(hj.Climatology(1, 1, np.eye(2))), "joint=True"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


@pytest.mark.filterwarnings("error")
def test_dataclasses_replace_changes_one_setting_and_keeps_the_others():
    letkf = dataclasses.replace(hj.LETKF(LOCAL.localization, inflate="observed"), gross_error=3.0)
    assert (letkf.inflate, letkf.gross_error, letkf.localization.radius) == ("observed", 3, 2)
    assert dataclasses.replace(hj.GaspariCohn(1.0, max_observations=3), radius=2.0).max_observations == 3
    assert dataclasses.replace(hj.Adaptive(parameter_floor=1.5), floor=None).parameter_floor == 1.5
    observations = hj.Observations(VALUES, 1.0, relative_error=0.1, error_correlation=np.eye(4))
    changed = dataclasses.replace(observations, error_std=2.0)
    assert (changed.error_std, changed.relative_error) == (2, 0.1) and changed.error_correlation is not None
