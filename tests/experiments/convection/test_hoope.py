"""HOOPE's first thresholds and inflation."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import hoopejax as hj
from hoopejax.experiments.convection._setup import paper_filter, with_hoopes_patterns

LON, LAT = np.arange(0, 360, 9), np.array([-85, -40, 0, 9, 60])
GRID = hj.Grid.sphere(lon=LON, lat=LAT)
RTC = hj.RTC(hj.Climatology(8.0, 4.0))


def twin(members, names=("qthr1", "qthr2")):
    field = np.zeros((members, *GRID.shape), np.float32)
    ensemble = hj.Ensemble({"t": field}, dict.fromkeys(names, field) or None)
    return hj.Experiment(SimpleNamespace(grid=GRID), paper_filter(), ensemble, None)


@pytest.mark.parametrize(("given", "length"), [(None, 3651), (1000.0, 1000)])
def test_the_first_thresholds_are_smooth_draws_from_the_climatology(given, length):
    rtc = hj.RTC(hj.Climatology({"qthr1": 8.0, "qthr2": 5.0}, 4.0, correlation_length=given))
    first = hj.experiments.speedy_hoope(jax.random.key(0), twin(2000), rtc).ensemble.parameters
    assert [np.mean(x) for x in first.values()] == pytest.approx([8, 5], abs=0.2)
    assert [np.std(x) for x in first.values()] == pytest.approx([4, 4], abs=0.1)
    equator = np.asarray(first["qthr1"][:, 2])
    found = np.corrcoef(equator.ravel(), np.roll(equator, 1, 1).ravel())[0, 1]
    assert found == pytest.approx(np.exp(-((6371 * np.radians(9) / length) ** 2) / 2), abs=0.05)


def test_the_control_has_hoopes_patterns_with_its_own_mean_and_spread():
    uniform = np.arange(5.0).reshape(-1, 1, 1) + np.zeros(GRID.shape)
    given = dataclasses.replace(twin(5), ensemble=hj.Ensemble({"t": uniform}, {"qthr1": uniform, "qthr2": uniform}))
    first = np.asarray(with_hoopes_patterns(jax.random.key(0), given).ensemble.parameters["qthr1"])
    hoopes = np.asarray(hj.experiments.speedy_hoope(jax.random.key(0), given, RTC).ensemble.parameters["qthr1"])
    assert first == pytest.approx(2 + np.sqrt(2) * (hoopes - hoopes.mean(0)) / hoopes.std(0), abs=1e-4)


def test_the_rest_of_the_filter_and_the_weather_are_kept():
    before = twin(3)
    after = hj.experiments.speedy_hoope(jax.random.key(0), before, RTC)
    assert after.ensemble.state is before.ensemble.state
    assert after.letkf.constraint is RTC
    assert (before.letkf.inflation.parameter_rule, after.letkf.inflation.parameter_rule) == ("miyoshi", "drift")
    assert (after.letkf.updates, after.letkf.gross_error) == (before.letkf.updates, before.letkf.gross_error)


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
