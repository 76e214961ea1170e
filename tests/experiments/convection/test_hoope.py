"""HOOPE's first thresholds and inflation."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.experiments.convection._setup import paper_filter

LON, LAT = np.arange(0, 360, 9), np.array([-85, -40, 0, 9, 60])
GRID = hj.Grid.sphere(lon=LON, lat=LAT)
RTC = hj.RTC(hj.Climatology(8.0, 4.0))


def twin(members, names=("qthr1", "qthr2")):
    field = np.zeros((members, *GRID.shape), np.float32)
    ensemble = hj.Ensemble({"t": field}, dict.fromkeys(names, field) or None)
    return hj.Experiment(SimpleNamespace(grid=GRID), paper_filter(), ensemble, None)


first_thresholds = jax.jit(
    lambda key, members, constraint: hj.experiments.speedy_hoope(key, twin(members), constraint).ensemble.parameters,
    static_argnums=1,
)


@given(st.integers(0, 2**31 - 1), st.sampled_from([2, 30]))
def test_every_seed_starts_at_the_climatology_with_the_same_spread(seed, members):
    means = {"qthr1": np.random.default_rng(seed).uniform(1, 20, GRID.shape), "qthr2": 5.0}
    first = first_thresholds(jax.random.key(seed), members, hj.PSO(hj.Climatology(means, 4.0)))
    for name, mean in means.items():
        assert np.mean(first[name], 0) == pytest.approx(np.broadcast_to(mean, GRID.shape), abs=1e-3)
        assert np.std(first[name], 0, ddof=1) == pytest.approx(3, rel=1e-5)


def test_the_correlation_is_gaussian_within_a_threshold_and_none_between_the_two():
    members = 20_000
    first = first_thresholds(jax.random.key(0), members, RTC)
    lon, lat = (np.radians(x).ravel() for x in np.meshgrid(LON, LAT))
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon - lon[:, None])
    along_the_axis = (np.sin(lat) - np.sin(lat)[:, None]) ** 2
    across_it = 2 * (1 - cosine) - along_the_axis
    within = np.exp(-(6371**2) * (across_it / 5000**2 + along_the_axis / 1700**2) / 2)
    found = np.corrcoef(np.hstack([np.reshape(x, (members, -1)) for x in first.values()]), rowvar=False)
    assert np.abs(found - np.kron(np.eye(2), within)).max() < 5 / np.sqrt(members)


def test_the_rest_of_the_filter_and_the_weather_are_kept():
    before = twin(3)
    after = hj.experiments.speedy_hoope(jax.random.key(0), before, RTC)
    assert after.ensemble.state is before.ensemble.state
    assert after.letkf.constraint is RTC
    assert (after.letkf.updates, after.letkf.gross_error) == (before.letkf.updates, before.letkf.gross_error)


def test_learning_keeps_the_first_thresholds_under_a_higher_floor():
    before = twin(3)
    plain, after = (hj.experiments.speedy_hoope(jax.random.key(0), before, RTC, for_learning=x) for x in (False, True))
    assert after.ensemble is before.ensemble
    assert (plain.letkf.inflation.parameter_floor, after.letkf.inflation.parameter_floor) == (1.05, 1.1)


@pytest.mark.parametrize(
    ("experiment", "constraint", "message"),
    [
        (twin(3, ()), RTC, "no thresholds"),
        (twin(3, ["forcing"]), RTC, "no thresholds"),
        (twin(3), RTC.climatology, r"RTC\(climatology\), not Climatology"),
        (twin(3), hj.RTC(hj.Climatology(np.ones(7), 1.0)), "The climatology's mean"),
    ],
)
def test_bad_input(experiment, constraint, message):
    with pytest.raises(hj.InputError, match=message):
        hj.experiments.speedy_hoope(jax.random.key(0), experiment, constraint)
