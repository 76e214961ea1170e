"""Schemes that are mapped over the points, beside the LETKF's kernel and closed forms."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hoopejax as hj
from tests.kalman import kalman_update, moments

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
GRID = hj.Grid.plane(x=5, y=3, levels=[0.0, 1.0])
CLIMATOLOGY, TAPER, KEY = hj.Climatology(0.3, 0.8), hj.GaussianTaper(0.8, 1.0), jax.random.key(0)


class ByEigenvectors(hj.Scheme):
    """The ETKF as a textbook writes it."""

    def increments(self, point):
        weighted, members = point.observed * point.weights, len(point.observed)
        values, vectors = jnp.linalg.eigh((members - 1) * jnp.eye(members) + weighted @ point.observed.T)
        mean = vectors / values @ vectors.T @ weighted @ point.innovation
        return (vectors * jnp.sqrt((members - 1) / values) @ vectors.T + mean) @ point.anomalies - point.anomalies


class Wrapped(hj.ETKF):
    """A subclass is mapped over the points, and may change what the ETKF returns."""

    share: float = 1.0

    def increments(self, point):
        return self.share * super().increments(point)


class Perturbed(hj.Scheme):
    """The stochastic EnKF."""

    needs_noise = True

    def increments(self, point):
        weighted = point.observed * point.weights
        precision = (len(weighted) - 1) * jnp.eye(len(weighted)) + weighted @ point.observed.T
        return (
            (point.innovation + point.noise - point.observed)
            @ weighted.T
            @ jnp.linalg.solve(precision, point.anomalies)
        )


def problem(seed, correlated=False):
    random = np.random.default_rng(seed)
    state = {"t": random.normal(size=(6, 2, 3, 5)), "p": random.normal(size=(6, 3, 5))}
    parameters = {"field": random.normal(size=(6, 3, 5)), "scalar": random.normal(size=6)}
    places = {"x": np.linspace(0, 4, 13), "y": np.arange(13) % 3, "level": np.arange(13) % 2}
    network = hj.Network(**places, variable=["t"] * 9 + ["p"] * 4)
    values = np.where(random.random(13) < 0.2, np.nan, random.normal(size=13))
    correlation = [([0, 1, 2], 0.5 + 0.5 * np.eye(3))] if correlated else None
    row = hj.Observations(values, random.uniform(0.5, 2, 13), network=network, error_correlation=correlation)
    return hj.Ensemble(state, parameters), row


FILTERS = {
    "pso": hj.LETKF(TAPER, hj.Adaptive(1.2, 1.4), hj.PSO(CLIMATOLOGY), relaxation=hj.RTPS(0.5, 0.3), rotate=True),
    "rtc": hj.LETKF(hj.GaspariCohn(1.0, max_observations=4), hj.Multiplicative(1.1, 1.5), hj.RTC(CLIMATOLOGY)),
    "joint": hj.LETKF(None, hj.Multiplicative(1.3), hj.PSO(CLIMATOLOGY, joint=True), gross_error=1.0),
    "correlated": hj.LETKF(TAPER, updates={"p": hj.Update(kinds="p"), "field": hj.Update(every=2)}),
}


@pytest.mark.parametrize("name", FILTERS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_the_etkf_as_a_scheme_is_the_letkf(name, seed):
    letkf, arguments = FILTERS[name], (*problem(seed, name == "correlated"), GRID)
    expected, found = (each.analyse(*arguments, key=KEY) for each in (letkf, letkf.with_scheme(ByEigenvectors())))
    assert max(np.abs(x).max() for x in jax.tree.leaves(expected.increments)) > 0.01
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-8), found, expected)


def test_a_subclass_of_the_etkf_is_called_and_can_be_differentiated():
    ensemble, row = problem(0)

    def moved(share):
        return hj.LocalFilter(Wrapped(share), TAPER).analyse(ensemble, row, GRID).increments.state["t"]

    whole = hj.LETKF(TAPER).analyse(ensemble, row, GRID).increments.state["t"]
    np.testing.assert_allclose(jax.jvp(moved, (0.25,), (1.0,)), (whole / 4, whole), atol=1e-8)


def test_noise_gives_the_kalman_filter_with_pso_within_its_sampling_error():
    members = np.random.default_rng(0).normal(size=(1000, 2)) @ [[1.0, 0.6], [0.0, 0.8]]
    stochastic = hj.LocalFilter(Perturbed(), constraint=hj.PSO(CLIMATOLOGY))
    analysis = stochastic.analyse(hj.Ensemble(members[:, :1], members[:, 1]), hj.Observations([1.0], 0.7), key=KEY)
    mean, covariance = kalman_update(*moments(members), np.eye(2), np.array([1.0, 0.3]), [0.49, 0.64])
    found = analysis.ensemble.parameters
    assert found.mean() == pytest.approx(mean[1], abs=1e-9)  # The noise has no mean.
    assert found.var(ddof=1) == pytest.approx(covariance[1, 1], rel=4 * (2 / 1000) ** 0.5)


def test_every_point_sees_the_same_noise_whether_or_not_the_row_is_padded():
    (ensemble, row), local = problem(1), hj.LocalFilter(Perturbed(), hj.GaussianTaper(1e6))
    everywhere = dataclasses.replace(local, localization=None)
    found = eqx.filter_jit(lambda members: local.analyse(members, row, GRID, key=KEY))(ensemble).ensemble
    expected = everywhere.analyse(ensemble, row, GRID, key=KEY).ensemble
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-8), found, expected)


class OnlyTheMean(hj.Scheme):
    def increments(self, point):
        return point.anomalies[0]


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (Perturbed, "not the class Perturbed"),
        (Perturbed(), "Perturbed draws random numbers"),
        (OnlyTheMean(), r"returns shape \(1,\), but must return .* \(3, 1\)"),
    ],
)
def test_a_scheme_that_cannot_work_is_refused(scheme, message):
    with pytest.raises(hj.InputError, match=message):
        hj.LocalFilter(scheme).analyse(hj.Ensemble(np.arange(3.0)[:, None]), hj.Observations([1.0], 1.0))


def test_a_gross_error_is_measured_against_the_error_and_the_spread_together():
    members = np.array([-4.0, 0.0, 4.0])[:, None] * np.ones(2)  # With an error of 3, innovations have a spread of 5.
    analysis = hj.LETKF(None, hj.Multiplicative(9.0), gross_error=2).analyse(
        hj.Ensemble(members), hj.Observations([9.9, -10.1], 3.0)
    )
    np.testing.assert_array_equal(analysis.innovation, [9.9, np.nan])
