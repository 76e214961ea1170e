"""Whole runs of the EnKF, the EAKF and the particle filter: DAPPER's scores, and HOOPE on the paper's Lorenz96."""

import dataclasses

import jax
import numpy as np
import pytest

import hoopejax as hj

pytestmark = pytest.mark.slow
KEY, CLIMATOLOGY = jax.random.key(0), hj.Climatology(11.9, 3.0)


@pytest.mark.parametrize(
    ("set_up", "members", "method", "recorded"),
    [
        (hj.experiments.sakov2008, 40, hj.EnKF(None, hj.Multiplicative(1.06**2)), 0.22),
        (hj.experiments.sakov2008, 7, hj.EAKF(hj.GaspariCohn(6.0), hj.Multiplicative(1.07**2), rotate=True), 0.23),
        (hj.experiments.sakov2012, 800, hj.ParticleFilter(bandwidth=0.9, resample_below=0.2), 0.28),
    ],
)
def test_dappers_scores(set_up, members, method, recorded):
    score = set_up(KEY, cycles=5000, members=members).run(method).scores.state.mean_rmse
    assert float(score) == pytest.approx(recorded, rel=0.07)


@pytest.mark.parametrize("kind", [hj.EnKF, hj.EAKF])
def test_rtc_beats_no_constraint_and_a_climatology_that_learns_beats_both(kind):
    twin = dataclasses.replace(hj.experiments.two_scale_lorenz96(KEY, cycles=3600), key=KEY)
    taper = hj.GaussianTaper(3.0)

    def error(std, factor):
        method = kind(taper, hj.Multiplicative(1.5, factor), hj.RTC(hj.Climatology(11.9, std)))
        return twin.run(method).scores.parameters.rmse

    # So wide a climatology as the second is no constraint.
    errors = hj.sweep(error, {"std": [3.0, 1e6], "factor": [1.0, 1.05, 1.2, 2.0]}, progress=False)["value"]
    held, free = errors.min("factor").to_numpy()
    learning = hj.learn_climatology(dataclasses.replace(twin, letkf=kind(taper, hj.Adaptive(), hj.RTC(CLIMATOLOGY))))
    assert learning.run().summary()["parameter_rmse"] < held < free


def test_a_sweep_of_the_bandwidth_is_the_runs_one_by_one():
    twin, widths = hj.experiments.sakov2012(KEY, cycles=5, members=100), [0.5, 1.0, 2.0]

    def error(bandwidth):
        return twin.run(hj.ParticleFilter(bandwidth=bandwidth)).scores.state.rmse

    swept = hj.sweep(error, {"bandwidth": widths}, progress=False)["value"]
    np.testing.assert_allclose(swept, [error(width) for width in widths], rtol=1e-3)
