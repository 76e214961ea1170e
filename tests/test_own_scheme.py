"""The DEnKF of examples/own_scheme, in everything that takes a filter."""

import dataclasses
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from tests.stopping import assert_identical_files, empty_figures, interrupted  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile")
SCRIPT = Path(__file__).parents[1] / "examples/own_scheme/denkf.py"
DEnKF = runpy.run_path(str(SCRIPT))["DEnKF"]
CLIMATOLOGY = hj.Climatology(12.0, 3.0)


@pytest.fixture(scope="module")
def twin():
    paper = hj.experiments.two_scale_lorenz96(jax.random.key(0), cycles=400)
    return dataclasses.replace(paper, letkf=paper.letkf.with_scheme(DEnKF()))


def test_it_scores_what_dapper_records(capsys):
    runpy.run_path(str(SCRIPT), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(0.18, abs=0.01)


@pytest.mark.parametrize("constraint", [hj.PSO, hj.RTC])
def test_under_hoope_it_starts_with_the_kalman_mean_and_keeps_more_spread(twin, constraint):
    denkf = dataclasses.replace(twin.letkf, constraint=constraint(CLIMATOLOGY))
    ours, kalman = (twin.run(each) for each in (denkf, denkf.with_scheme(hj.ETKF())))
    np.testing.assert_allclose(ours.parameters.mean[0], kalman.parameters.mean[0], rtol=1e-3)
    assert (ours.parameters.spread[0] > kalman.parameters.spread[0]).all()
    assert ours.problems() == []


def test_a_sweep_equals_single_runs(twin):
    short = dataclasses.replace(twin, observations=twin.observations[:10], truth=twin.truth[:10], spin_up=0)

    def run(factor):
        return short.run(short.letkf.with_inflation(hj.Multiplicative(factor)))

    factors = np.linspace(1, 2, 32)
    swept = hj.sweep(run, {"factor": factors})["state_rmse"].values
    np.testing.assert_allclose(swept[[0, -1]], [run(factor).scores.state.rmse for factor in (1.0, 2.0)], rtol=1e-3)


def test_tuning_raises_an_inflation_that_is_too_low(twin):
    start = dataclasses.replace(twin, letkf=twin.letkf.with_inflation(hj.Multiplicative(1.0, 1.0)))
    tuning = hj.tune(start, learn="inflation", steps=12, window=25, training_cycles=200)
    assert isinstance(tuning.experiment.letkf.scheme, DEnKF)
    assert tuning.experiment.run().scores.state.rmse < 0.8 * start.run().scores.state.rmse


@pytest.mark.usefixtures("empty_figures")
def test_a_job_resumes_with_this_scheme_alone(twin, tmp_path):
    options = {"method": "rtc", "climatology": CLIMATOLOGY, "checkpoint_every": 0}
    hj.workflows.run(twin, out=tmp_path / "whole", **options)
    with interrupted(2):
        hj.workflows.run(twin, out=tmp_path / "stopped", **options)
    other = dataclasses.replace(twin, letkf=twin.letkf.with_scheme(hj.ETKF()))
    with pytest.raises(hj.InputError, match="filter"):
        hj.workflows.run(other, out=tmp_path / "stopped", resume=True, **options)
    hj.workflows.run(twin, out=tmp_path / "stopped", resume=True, **options)
    assert_identical_files(tmp_path / "whole", tmp_path / "stopped")

    direct = twin.run(dataclasses.replace(twin.letkf, constraint=hj.RTC(CLIMATOLOGY))).parameters.mean
    stored = xr.load_dataset(tmp_path / "stopped/rtc.nc")["parameter_mean"]
    np.testing.assert_allclose(stored[:5], direct[:5], rtol=1e-3)


def test_analyze_gives_the_mean_the_whole_gain_and_the_anomalies_half():
    members = np.random.default_rng(0).normal(size=(12, 5))
    forecast = xr.Dataset({"u": (("member", "x"), members)}, {"x": np.arange(5.0)})
    table = pd.DataFrame({"variable": ["u"], "x": [2.0], "value": [1.5], "error_std": [0.5]})
    found = hj.workflows.analyze(forecast, table, filter=hj.LocalFilter(DEnKF(), hj.GaussianTaper(1.0))).analysis["u"]

    covariance, observed = np.cov(members.T)[2], members[:, 2, None]
    gain = covariance / (covariance[2] + 0.25 * np.exp((np.arange(5) - 2) ** 2 / 2))
    expected = members + gain * (1.5 - observed.mean() - (observed - observed.mean()) / 2)
    np.testing.assert_allclose(found, expected, atol=1e-9)
