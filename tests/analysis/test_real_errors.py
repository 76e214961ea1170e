"""Correlated errors, errors that grow with the value, observations of areas, and gaps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from tests.analysis.closed_form import apart, assert_local_moments, gaussian, local_moments
from tests.kalman import assert_moments, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
RING, SITES = hj.Grid.ring(24), np.array([0, 1, 2, 3, 4, 9, 10, 11, 23])


def correlated(random, blocks):
    """A correlation as the user gives it, and as one matrix."""
    whole, given = np.eye(len(SITES)), []
    for block in blocks:
        given.append((block, np.corrcoef(random.normal(size=(len(block), 2 * len(block) + 2)))))
        whole[np.ix_(block, block)] = given[-1][1]
    return given if len(blocks) > 1 else whole, whole


@given(seed=st.integers(0, 999))
def test_correlated_errors_that_grow_with_the_value_give_the_kalman_update(seed):
    random = np.random.default_rng(seed)
    state, values, floor = random.normal(3, 1, (6, 24)), random.normal(3, 1, 9), random.uniform(0.2, 1, 9)
    values[random.random(9) < 0.3] = np.nan
    blocks, correlation = correlated(random, [[0, 8, 2], [4, 5]])
    observations = hj.Observations(
        values, floor, network=hj.Network(x=SITES), relative_error=0.2, error_correlation=blocks
    )
    with jax.enable_x64():
        analysis = hj.LETKF().analyse(hj.Ensemble(state), observations, RING)
    (mean, covariance), kept = moments(state), ~np.isnan(values)
    std = np.sqrt(floor**2 + 0.04 * (mean**2 + covariance.diagonal())[SITES])
    operator, errors = np.eye(24)[SITES[kept]], (correlation * np.outer(std, std))[np.ix_(kept, kept)]
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + errors)
    expected = mean + gain @ (values[kept] - operator @ mean), covariance - gain @ operator @ covariance
    assert_moments(analysis.ensemble.state, *expected)


@pytest.mark.parametrize(
    ("blocks", "radius", "cap", "moving"),
    [([range(9)], 1.0, None, False), ([[0, 8, 2], [4, 5]], 4.0, 3, False), ([range(9)], 0.6, None, True)],
)
@given(seed=st.integers(0, 999))
def test_correlated_errors_are_localized(blocks, radius, cap, moving, seed):
    random, sites = np.random.default_rng(seed), SITES + np.linspace(0, 0.1, 9) ** 0.5
    state, predicted, values = random.normal(size=(5, 24)), random.normal(size=(5, 9)), random.normal(size=9)
    values[random.random(9) < 0.2] = np.nan
    (given, correlation), std = correlated(random, [list(block) for block in blocks]), random.uniform(0.3, 1, 9)
    network = hj.MovingNetwork(x=sites[None]) if moving else hj.Network(x=sites)
    observations = hj.Observations(values[None], std, network=network, error_correlation=given)[0]
    letkf = hj.LETKF(hj.GaussianTaper(radius, max_observations=cap), hj.Multiplicative(1.3))
    with jax.enable_x64():
        analysis = letkf.analyse(hj.Ensemble(state), observations, RING, predicted=predicted)
    radii = np.where(np.isnan(values), np.inf, apart(RING, {"x": sites}) / radius)
    weights = gaussian(radii) * (radii.argsort().argsort() < (cap or 9))
    expected = local_moments(state, predicted, values, correlation * np.outer(std, std), weights, 1.3)
    assert_local_moments(analysis.ensemble.state, expected)


@pytest.mark.parametrize(
    ("inflation", "constraint", "relaxation"),
    [(hj.Multiplicative(1.5, 2.0), hj.RTC, hj.RTPS(0.5, 0.5)), (hj.Adaptive(1.5, 2.0), hj.PSO, None)],
)
def test_with_inflate_observed_only_what_is_observed_changes(float64, inflation, constraint, relaxation):
    random = np.random.default_rng(0)
    ensemble = hj.Ensemble(random.normal(size=(6, 24)), {"a": random.normal(size=6), "b": random.normal(size=(6, 24))})

    def analyse(inflate, values):
        parts = (hj.GaspariCohn(1.0), inflation, constraint(hj.Climatology(1.0, 0.5)))
        letkf = hj.LETKF(*parts, relaxation=relaxation, gross_error=50, inflate=inflate)
        return letkf.analyse(ensemble, hj.Observations(values, 0.5, network=hj.Network(x=[4, 12, 18])), RING)

    near, values = np.abs(np.arange(24) - 4) <= 3, [1.0, np.nan, 1e3]
    found, usual = analyse("observed", values), analyse("everywhere", values)
    start = jax.tree.map(
        lambda x, factor: np.full(x.shape[1:], factor), ensemble, hj.Ensemble(1.5, {"a": 2.0, "b": 2.0})
    )
    reached = hj.Ensemble(near, {"a": True, "b": near})
    applied = usual.applied_inflation if isinstance(inflation, hj.Adaptive) else start
    pairs = [
        (found.ensemble, usual.ensemble, ensemble),
        (found.applied_inflation, applied, jax.tree.map(np.ones_like, start)),
    ]
    if isinstance(inflation, hj.Adaptive):
        pairs.append((*(hj.Ensemble(x.inflation.state, x.inflation.parameters) for x in (found, usual)), start))
    for ours, inside, outside in pairs:
        expected = jax.tree.map(np.where, reached, inside, outside)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), ours, expected)
    jax.tree.map(np.testing.assert_array_equal, analyse("observed", np.full(3, np.nan)).ensemble, ensemble)


def test_named_scalars_are_analysed_as_one_array_is(float64):
    random = np.random.default_rng(0)
    state, array, mean = random.normal(size=(6, 3)), random.normal(size=(6, 4)), np.arange(4.0)

    def analyse(form):
        inflation = hj.Adaptive(1.1, form(1 + mean / 10), parameter_floor=1.15)
        letkf = hj.LETKF(None, inflation, hj.RTC(hj.Climatology(form(mean), 2.0, 0.3 + 0.7 * np.eye(4))))
        analysis = letkf.analyse(hj.Ensemble(state, form(array)), hj.Observations(np.ones(3), 0.5))
        return analysis.ensemble.parameters, analysis.inflation.parameters, analysis.applied_inflation.parameters

    whole, named = analyse(lambda x: x), analyse(lambda x: dict(zip("abcd", x.T, strict=True)))
    for one, parts in zip(whole, named, strict=True):
        np.testing.assert_allclose(np.stack(list(parts.values()), -1), one, atol=1e-12)
    np.testing.assert_allclose(whole[2], [1.15, 1.15, 1.2, 1.3])


@pytest.mark.slow
def test_all_of_them_hold_under_sweep_vmap_and_grad(float64):
    random, model = np.random.default_rng(0), hj.Lorenz96(12)
    ensemble = hj.Ensemble(random.normal(3, 1, (6, 12)), random.normal(8, 1, (6, 12)))
    values = random.normal(3, 1, (4, 4))
    values[1], values[2, 3] = np.nan, np.nan
    network = hj.Network(x=[0, 1, 2.5, np.nan], extent=[0, 0, 0, np.inf])

    def score(factor):
        blocks = [([0, 1], jnp.eye(2) + 0.3 * factor * (1 - jnp.eye(2)))]
        errors = {"relative_error": 0.1 * factor, "error_correlation": blocks}
        observations = hj.Observations(values, 0.5, network=network, operator=jnp.mean, interval=0.05, **errors)
        parts = (hj.GaspariCohn(factor), hj.Adaptive(factor, factor), hj.RTC(hj.Climatology(8.0, 1.0)))
        result = hj.assimilate(model, hj.LETKF(*parts, inflate="observed"), ensemble, observations)
        return result.state.mean.std() + result.parameters.spread.mean()

    factors = np.linspace(1.1, 1.4, 9)
    singly = [score(jnp.asarray(factor)) for factor in factors]
    np.testing.assert_allclose(jax.jit(jax.vmap(score))(factors), singly, rtol=1e-9)
    np.testing.assert_allclose(hj.sweep(score, {"factor": factors})["value"], singly, rtol=1e-9)
    slope = (score(jnp.asarray(1.2 + 1e-6)) - score(jnp.asarray(1.2 - 1e-6))) / 2e-6
    np.testing.assert_allclose(jax.grad(score)(1.2), slope, rtol=1e-6)


@given(seed=st.integers(0, 999))
def test_a_long_list_of_small_blocks_is_decorrelated_as_by_one_matrix(seed):
    random, whole = np.random.default_rng(seed), np.eye(40)
    blocks = [
        (block, np.corrcoef(random.normal(size=(len(block), 12))))
        for block in np.split(random.permutation(40)[:35], [2, *range(5, 35, 3)])
    ]
    for block, matrix in blocks:
        whole[np.ix_(block, block)] = matrix
    correlation = hj.Observations(np.zeros(40), 1.0, error_correlation=blocks).error_correlation
    chosen, columns = random.permutation(40)[:31], random.normal(size=(40, 4))
    roots = random.uniform(-0.2, 1, 31).clip(0)

    white = np.asarray(correlation.decorrelate_near(columns, chosen[None], jnp.asarray(roots)[None])[0])

    tapered = np.eye(31) + np.outer(roots, roots) * (whole[np.ix_(chosen, chosen)] - np.eye(31))
    rows = roots[:, None] * columns[chosen]
    np.testing.assert_allclose(white.T @ white, rows.T @ np.linalg.solve(tapered, rows), atol=1e-4)
