"""Whole steps from the Fortran model's restart file."""

import numpy as np
import pytest

from benchmarks import speedy_climate
from hoopejax.models.speedy._boundary import normals_of, season_of
from hoopejax.models.speedy._stepping import _ground, _humidity_correction
from tests.models.speedy.quick import quick_jit
from tests.models.speedy.restart import errors, restarted

pytestmark = pytest.mark.reference


def test_surface_of_the_day(fortran, earth, float64):
    restart = fortran("restart")
    model, state = restarted(earth, restart)
    season, ground = season_of(state.clock // model.steps_per_day), _ground(model, state)
    normals = normals_of(model.surface, season)
    ours = {
        "phis_grid_alt": ground.geopotential,
        "fmask_l": ground.land_fraction,
        "fmask_s": 1 - ground.land_fraction,
        "alb0": ground.bare_albedo,
        "snowd": ground.snow_depth,
        "soilw": ground.soil_wetness,
        "sice": ground.ice_fraction,
        "sst": ground.sea_temperature,
        "stl_clim": normals.land_temperature,
        "sst_clim": normals.water_temperature,
        "tice_clim": normals.ice_temperature,
    }
    for name, field in ours.items():
        expected = restart[name].values
        found = field[:, restart.lon_index.values - 1]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.ptp(expected), err_msg=name)
    np.testing.assert_allclose([season.month_fraction, season.year_fraction], [restart.tmonth, restart.tyear])
    correction = quick_jit(lambda: _humidity_correction(model, _ground(model, state)))()
    expected = restart.qcorh_re_alt.where(restart.m + restart.n <= model.truncation, 0).transpose("m", "n")
    np.testing.assert_allclose(correction[0, : model.truncation + 1], expected, atol=1e-10)


@pytest.mark.parametrize("case", ["dyn", "full"])
def test_a_step_and_a_day_in_float64(fortran, earth, float64, case):
    model, state = restarted(earth, fortran("restart"), physics=case == "full")
    steps = fortran("steps_alt")
    state = model.step(state)
    assert np.max(list(errors(model, state, steps, f"{case}_1step").values())) < 5e-11
    for _ in range(model.steps_per_day - 1):
        state = model.step(state)
    for name, error in errors(model, state, steps, f"{case}_1day").items():
        kept = steps[f"{name}_{case}_1day"].values  # In float32, so it is off by up to half of its last place.
        assert error < np.spacing(np.abs(kept).max()) / 2 / kept.std() + 1e-9, name


def test_a_day_of_dynamics_in_float32(fortran, earth):
    """With physics, rounding flips switches in single columns, so that only the climate can be compared."""
    model, state = restarted(earth, fortran("restart"), physics=False)
    state, _ = quick_jit(lambda state: model.run(state, model.steps_per_day))(state)
    assert state.now.temperature.dtype == np.float32
    assert np.max(list(errors(model, state, fortran("steps_alt"), "dyn_1day").values())) < 1e-4


@pytest.mark.slow
def test_climate(fortran):
    reference = fortran("climate_alt")
    model, run = speedy_climate.climate_run(reference)
    scores = speedy_climate.compare(model, run, reference, speedy_climate.whole_year(reference))
    assert scores["precipitation"][0] == pytest.approx(scores["precipitation"][1], rel=0.005)
    assert scores["outgoing_longwave"][0] == pytest.approx(scores["outgoing_longwave"][1], abs=0.3)
    for name in "utq":
        difference, scatter = scores[name]
        assert difference < 2 * scatter, name


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [1.0, 20.0])
def test_a_year_with_a_fixed_threshold_is_stable(earth, threshold):
    run = speedy_climate.daily_run(speedy_climate.Speedy(earth), 365, threshold)
    assert (run["wind"] < 110).all()
