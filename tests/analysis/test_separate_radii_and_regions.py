import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from tests.analysis.closed_form import assert_local_moments, local_moments

POINTS, GRID = np.arange(12), hj.Grid.line(12)
LABELS = np.repeat(["west", "middle", "east"], 4)


def problem(count, members=6):
    random = np.random.default_rng(count)
    places, values = random.uniform(0, 11, count), random.normal(size=count)
    return random.normal(size=(2, members, 12)), random.normal(size=(members, count)), places, values


def gaussian(places, radius):
    radii = np.abs(POINTS[:, None] - places) / radius
    return np.where(radii < hj.GaussianTaper.support, np.exp(-(radii**2) / 2), 0)


@pytest.mark.parametrize("count", [4, pytest.param(300, marks=pytest.mark.slow)], ids=["lists", "search"])
def test_each_field_has_its_own_radius_within_its_region(float64, count):
    (state, field), predicted, places, values = problem(count)
    letkf = hj.LETKF(hj.GaussianTaper(0.3, regions=LABELS), updates={"parameters": hj.Update(radius=5.0)})
    observations = hj.Observations(values, 1.0, network=hj.Network(x=places))
    found = letkf.analyse(hj.Ensemble(state, field), observations, GRID, predicted=predicted).ensemble
    same = LABELS[:, None] == LABELS[np.rint(places).astype(int)]
    for before, after, radius in (state, found.state, 0.3), (field, found.parameters, 5.0):
        weights = same * gaussian(places, radius)
        assert_local_moments(after, local_moments(before, predicted, values, np.ones(count), weights))


def test_an_own_radius_has_a_derivative_across_regions_of_a_moving_network(float64):
    (state, field), predicted, places, values = problem(4)
    extent = np.array([np.inf, 0, 0, 0])
    observations = hj.Observations(values[None], 1.0, network=hj.MovingNetwork(x=places[None], extent=extent))[0]

    def found(radius):
        letkf = hj.LETKF(hj.GaussianTaper(1.0, regions=LABELS), updates={"parameters": hj.Update(radius=radius)})
        return letkf.analyse(hj.Ensemble(state, field), observations, GRID, predicted=predicted).ensemble.parameters

    def expected(radius):
        weights = gaussian(places, radius) * (LABELS[:, None] == LABELS[np.rint(places).astype(int)])
        anomalies, means = predicted - predicted.mean(0), []
        for point, row in enumerate(np.where(extent > 0, 1, weights)):
            mixture = np.linalg.solve(5 * np.eye(6) + anomalies * row @ anomalies.T, anomalies * row)
            means.append(field[:, point].mean() + field[:, point] @ mixture @ (values - predicted.mean(0)))
        return sum(means)

    value, slope = jax.jit(jax.value_and_grad(lambda radius: found(radius).mean(0).sum()))(0.9)
    np.testing.assert_allclose([value, slope], [expected(0.9), (expected(0.9001) - expected(0.8999)) / 2e-4], 1e-6)


def test_in_the_serial_filter_no_observation_reaches_another_region_through_a_later_one():
    (state, _), predicted, _, values = problem(4)
    eakf, network = hj.EAKF(hj.GaspariCohn(1e9, regions=LABELS)), hj.Network(x=[3.4, 3.6, 7, 8])
    first, second = (
        eakf.analyse(hj.Ensemble(state), hj.Observations(given, 1.0, network=network), GRID, predicted=predicted)
        for given in (values, values + np.array([1, 0, 0, 0]))
    )
    np.testing.assert_array_equal((first.ensemble.state != second.ensemble.state).any(0), LABELS == "west")


@pytest.mark.slow
def test_analyze_gives_a_field_its_own_radius_on_every_tile():
    (state, field), _, places, values = problem(4)
    members = xr.Dataset({"u": (("member", "x"), state), "F": (("member", "x"), field)}, {"x": POINTS * 1.0})
    table = pd.DataFrame({"variable": "u", "x": places, "value": values, "error_std": 1.0})
    letkf = hj.LETKF(hj.GaussianTaper(0.3), updates={"F": hj.Update(radius=5.0)})
    found = hj.workflows.analyze(members, table, filter=letkf, parameter=["F"], memory="10kB", cores=1).analysis
    predicted = np.stack([np.interp(places, POINTS, member) for member in state])
    for before, name, radius in (state, "u", 0.3), (field, "F", 5.0):
        assert_local_moments(
            found[name], local_moments(before, predicted, values, np.ones(4), gaussian(places, radius))
        )
    with pytest.raises(hj.InputError, match="no regions"):
        hj.workflows.analyze(members, table, filter=hj.LETKF(hj.GaussianTaper(1.0, regions=LABELS)))


def analyse(taper, **updates):
    (state, field), _, places, values = problem(4)
    ensemble = hj.Ensemble(state, {"field": field, "number": field[:, 0]})
    hj.LETKF(taper, updates=updates).analyse(ensemble, hj.Observations(values, 1.0, network=hj.Network(x=places)), GRID)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Update(radius=0.0), "above 0"),
        (lambda: hj.Update(radius=np.ones(2)), "one number"),
        (lambda: analyse(None, field=hj.Update(radius=1.0)), "localization needs one too"),
        (lambda: analyse(hj.GaspariCohn(1.0), field=hj.Update(vertical_radius=1.0)), "localization needs one too"),
        (lambda: analyse(hj.GaspariCohn(1.0), number=hj.Update(radius=1.0)), "number is global"),
        (lambda: analyse(hj.GaspariCohn(1.0, regions=[0, 1])), r"the grid has \(12,\)"),
        (lambda: hj.GaspariCohn(1.0, regions=[0, np.nan]), "one label of their own"),
        (lambda: hj.GaspariCohn(1.0, regions=["a", None]), "one label of their own"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


def test_a_scheme_changes_nothing_on_a_row_without_observations():
    members, nothing = problem(4)[0][0], hj.Observations(np.zeros(0), 1.0, network=hj.Network(x=np.zeros(0)))
    enkf = hj.EnKF(hj.GaspariCohn(1.0, regions=LABELS))
    found = enkf.analyse(hj.Ensemble(members), nothing, GRID, key=jax.random.key(0))
    np.testing.assert_allclose(found.increments.state, 0, atol=1e-6)
