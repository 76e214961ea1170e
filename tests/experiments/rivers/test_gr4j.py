import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.experiments.rivers._forecasts import baseline_forecasts, score_forecasts
from hoopejax.experiments.rivers._setup import split_catchment
from hoopejax.experiments.rivers._tuning import calibrate_gr4j, open_loop
from tests.experiments.rivers.plain_gr4j import gr4j, weather

SNOWY = weather(500)
MILD = {name: SNOWY[name] for name in ("precipitation", "evapotranspiration")}


def run(forcing, **parameters):
    model = hj.experiments.GR4J(**parameters, longest_delay=6)
    return hj.simulate(hj.Forced(model, forcing), model.initial_state(), cycles=500)[1]


@given(x1=st.floats(20, 2000), x2=st.floats(-8, 4), x3=st.floats(15, 600), x4=st.floats(0.5, 6))
def test_it_follows_the_published_equations_in_float32(x1, x2, x3, x4):
    found = run(MILD, x1=x1, x2=x2, x3=x3, x4=x4)["discharge"]
    np.testing.assert_allclose(found, gr4j(*MILD.values(), x1, x2, x3, x4), rtol=1e-4, atol=1e-4)


@given(x4=st.floats(0.5, 9), melt_factor=st.floats(0, 10), melt_temperature=st.floats(-3, 3))
def test_no_water_is_lost_in_the_snow_or_on_the_way(x4, melt_factor, melt_temperature):
    forcing = SNOWY | {"evapotranspiration": np.zeros(500)}
    series = run(forcing, x4=x4, melt_factor=melt_factor, melt_temperature=melt_temperature)
    held = sum(series[name][-1].sum() for name in ("production", "routing", "to_routing", "to_outlet"))
    gained = held + series["snow"][-1].mean() - (0.3 * 350 + 0.5 * 90)
    assert gained + series["discharge"].sum() == pytest.approx(SNOWY["precipitation"].sum(), rel=1e-5)


def test_snow_lies_in_frost_and_melts_by_the_degree_day():
    days = np.arange(500)
    forcing = SNOWY | {"precipitation": 100.0 * (days < 100), "temperature": np.where(days < 100, -10.0, 5.0)}
    snow = run(forcing, x4=2.0, melt_factor=3.0, melt_temperature=1.0)["snow"]
    np.testing.assert_allclose(snow[99], 10_000)
    np.testing.assert_allclose(snow[99] - snow[100], 3 * (4 + np.linspace(2, -2, 4)), rtol=2e-3)


def test_the_gradient_is_that_of_the_equations(float64):
    point, names = np.array([300.0, -1.0, 80.0, 2.3]), ("x1", "x2", "x3", "x4")
    found = jax.grad(lambda x: (run(MILD, **dict(zip(names, x, strict=True)))["discharge"] ** 2).sum())(point)
    ends = [[(gr4j(*MILD.values(), *(point + s * h)) ** 2).sum() for h in 1e-5 * np.eye(4)] for s in (1, -1)]
    np.testing.assert_allclose(found, np.subtract(*ends) / 2e-5, rtol=1e-5)


def test_mistakes_are_named():
    model = hj.experiments.GR4J()
    with pytest.raises(hj.InputError, match="needs the weather"):
        hj.simulate(model, model.initial_state(), cycles=1)
    with pytest.raises(hj.InputError, match="Did you mean 'temperature'"):
        hj.simulate(hj.Forced(model, MILD | {"temprature": np.ones(500)}), model.initial_state(), cycles=1)


@pytest.mark.reference
def test_the_baselines_of_a_real_river_are_those_measured_apart(reference):
    table = hj.io.read_catchment(reference("real/rivers/H622101001.csv")).drop(columns="temperature")
    catchment = split_catchment(table, "2008-12-31")
    simulated = open_loop(catchment.record, calibrate_gr4j(catchment.calibration, jax.random.key(0)))
    found = {name: score_forecasts(catchment, x)["nse"] for name, x in baseline_forecasts(catchment, simulated).items()}
    rows = reference("real/README.md").read_text("utf-8").splitlines()
    cells = next(row for row in rows if row.startswith("| H622101001")).split("|")[2:5]
    for name, cell in zip(("persistence", "open_loop", "ar1"), cells, strict=True):
        np.testing.assert_allclose(found[name][0:3:2], np.array(cell.split("/"), float) * np.ones(2), atol=0.004)
