"""Calibration of a model with forcing, noise, and leaves that are only carried."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

DAYS, NOISE = 2000, 0.5
RAIN = np.random.default_rng(0).exponential(2.0, DAYS)


class Lake(hj.Model):
    """A level that keeps a share of itself each day, with a count of days and a flag."""

    step_size: float = 1.0

    def step(self, state, parameters, time):
        level = parameters["kept"] * state["level"] + parameters["rain"]
        return {"level": level, "days": state["days"] + 1, "spilled": state["spilled"] | (level.max() > 1e9)}


def climate(parameters, key):
    """The level's mean and variance, and the count."""
    model = hj.Noisy(hj.Forced(Lake(), {"rain": RAIN}), additive=NOISE)
    start = {"level": jnp.zeros(3), "days": jnp.int32(0), "spilled": jnp.array(False)}
    last, series = hj.simulate(model, start, parameters, cycles=DAYS, key=key)
    level = series["level"][50:]
    return jnp.stack([level.mean(), level.var(axis=1, ddof=1).mean(), last["days"] + last["spilled"]])


def test_the_runs_have_the_closed_forms_climate_and_lead_back_to_the_parameter():
    runs = hj.climate_runs(climate, {"kept": 0.2}, {"kept": 0.8}, jax.random.key(0), runs=40)
    kept, (mean, variance, days) = runs.parameters["kept"], runs.statistics.T
    np.testing.assert_allclose(mean, RAIN[50:].mean() / (1 - kept), rtol=0.015)
    scatter = variance * (1 - kept**2) / NOISE**2  # The rain is the same at the three sites, so only noise parts them.
    assert scatter.mean() == pytest.approx(1, abs=0.02)
    assert 0.015 < scatter.std() < 0.05  # Each run has noise of its own.
    np.testing.assert_array_equal(days, DAYS)

    means = hj.ClimateRuns(runs.parameters, mean, runs.lower, runs.upper)
    found = hj.calibrate(means, [RAIN[50:].mean() / 0.5], 0.1**2, jax.random.key(1))
    assert found.climatology.mean["kept"] == pytest.approx(0.5, abs=0.005)
    assert found.climatology.std["kept"] == pytest.approx(0.1 * 0.5**2 / RAIN[50:].mean(), rel=0.1)
    assert found.problems() == []
