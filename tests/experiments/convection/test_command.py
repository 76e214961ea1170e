"""`hoopejax run speedy` and `calibrate speedy` on a very coarse aquaplanet."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

from tests.models.speedy.quick import QUICK_FLAGS

SMALL = ["speedy", "--boundary", "aquaplanet", "--truncation", "5", "--spin-up-days", "2"]
STATIONS = [(0, 0), (0, 0), (359, 15), (-170, -40), (100, 89), (200, -15)]


def start(root, *words):
    environment = {**os.environ, "XLA_FLAGS": QUICK_FLAGS, "XDG_CACHE_HOME": str(root / "cache")}
    command = [sys.executable, "-m", "hoopejax", *map(str, words)]
    return subprocess.Popen(
        command, cwd=root, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def finish(root, *words):
    process = start(root, *words)
    messages = process.communicate()[1]
    assert process.returncode == 0, messages
    return messages


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Its folder and its messages. Of 16 cycles, the 8th and the 16th are saved."""
    root = tmp_path_factory.mktemp("speedy")
    (root / "stations.csv").write_text("lon,lat\n" + "".join(f"{lon},{lat}\n" for lon, lat in STATIONS))
    flags = ["--stations", "stations.csv", "--members", 3, "--cycles", 16, "--method", "rtc", "--cores", 1]
    return root / "out", finish(root, "run", *SMALL, *flags, "--out", "out")


def test_files_and_messages(run):
    out, messages = run
    figures = ["errors", "posterior", "station_errors", "threshold_hovmoller", "threshold_maps"]
    assert {path.name for path in out.iterdir()} == {
        "rtc.nc",
        "truth.nc",
        "summary.json",
        *(f"{x}.png" for x in figures),
    }
    assert "repeats 1 station" in messages
    assert "shipped climatology" in messages
    counts = json.loads((out / "summary.json").read_text())["methods"]["rtc"]["observations"]
    assert counts["used"] + counts["rejected"] == 16 * len(STATIONS) * (4 * 8 + 1)
    dates = xr.load_dataset(out / "rtc.nc")["time"].values
    assert (dates == np.array(["1982-01-03", "1982-01-05"], "datetime64[D]")).all()


def test_the_scores_are_of_lowest_humidity_and_of_the_tropical_threshold(run):
    rtc, truth = (xr.load_dataset(run[0] / name) for name in ("rtc.nc", "truth.nc"))
    summary = json.loads((run[0] / "summary.json").read_text())
    area = xr.DataArray(np.polynomial.legendre.leggauss(truth.sizes["lat"])[1], {"lat": truth["lat"]})
    errors = {
        "state_rmse": (rtc["q_mean"] - truth["q"]).sel(level=truth["level"].max()),
        "parameter_rmse": (rtc["qthr1_mean"] - truth["qthr1"]).sel(lat=slice(-30, 30)),
    }
    for name, error in errors.items():
        wanted = np.sqrt((error**2).weighted(area).mean(["lat", "lon"]))
        assert rtc[name].sel(cycle=rtc["time"]).values == pytest.approx(wanted.values, rel=1e-4)
        assert summary["methods"]["rtc"][name] == pytest.approx(np.sqrt((rtc[name].values[8:] ** 2).mean()), rel=1e-4)


def test_errors_at_the_stations(run):
    rtc, truth = (xr.load_dataset(run[0] / name).isel(time=-1) for name in ("rtc.nc", "truth.nc"))
    error = rtc["t_mean"] - truth["t"]
    closed = xr.concat([error, error.isel(lon=[0]).assign_coords(lon=[360])], "lon")
    edge = float(error["lat"].max())
    values = [closed.interp(lon=lon % 360, lat=min(lat, edge)) for lon, lat in STATIONS]
    assert float(rtc["t_station_rmse"][-1]) == pytest.approx(np.sqrt(np.mean(np.square(values))), rel=1e-3)


def test_humidity_is_never_analysed_and_the_thresholds_every_two_days(run):
    rtc = xr.load_dataset(run[0] / "rtc.nc")
    assert (rtc["q_inflation"] == 1).all()
    assert (rtc["t_inflation"] > 1).any()
    assert np.flatnonzero(np.abs(np.diff(rtc["parameter_spread"])) > 1e-5).tolist() == [6, 14]


@pytest.fixture(scope="module")
def before_the_update(run):
    """The same run after 7 cycles. The 8th is the first to update the thresholds."""
    root = run[0].parent
    flags = ["--stations", "stations.csv", "--members", 3, "--cycles", 7, "--method", "rtc", "--cores", 1]
    finish(root, "run", *SMALL, *flags, "--out", "seven")
    return xr.load_dataset(root / "seven/rtc.nc").isel(time=-1)


def test_hoope_starts_from_smooth_draws_of_the_climatology(run, before_the_update):
    climatology = json.loads((run[0] / "summary.json").read_text())["climatology"]
    for name in ("qthr1", "qthr2"):
        mean, spread = (before_the_update[f"{name}_{part}"].values for part in ("mean", "spread"))
        assert mean.mean() == pytest.approx(climatology["mean"], abs=3 * climatology["std"] / 3**0.5)  # Of 3 members.
        assert np.sqrt(np.mean(spread**2)) == pytest.approx(climatology["std"], rel=0.4)
        assert np.corrcoef(mean[:, 1:].ravel(), mean[:, :-1].ravel())[0, 1] > 0.5


def test_the_first_update_leaves_the_thresholds_no_wider_than_the_climatology(run, before_the_update):
    std = json.loads((run[0] / "summary.json").read_text())["climatology"]["std"]
    assert (before_the_update["qthr1_inflation"] == 1).all()
    before, after = (
        before_the_update["qthr1_spread"].values,
        xr.load_dataset(run[0] / "rtc.nc")["qthr1_spread"].values[0],
    )
    assert before.max() > std
    assert (after <= np.minimum(before, std) * (1 + 1e-4)).all()


def test_the_true_threshold_is_half_of_saturation(run):
    truth = xr.load_dataset(run[0] / "truth.nc").isel(level=-1).sel(lat=slice(-30, 30))
    vapour = 611.2 * np.exp(17.67 * (truth["t"] - 273.15) / (truth["t"] - 29.65))  # Bolton (1980).
    saturation = 622 * vapour / (truth["level"] * truth["ps"] - 0.378 * vapour)
    assert truth["qthr1"].values == pytest.approx(0.5 * saturation.values, rel=0.02)


def test_a_learned_climatology_is_saved_and_drawn(run):
    root = run[0].parent
    flags = ["--stations", "stations.csv", "--members", 3, "--cycles", 16, "--method", "pso", "--cores", 1]
    finish(root, "run", *SMALL, *flags, "--learn-climatology", "--climatology", "10.5,3", "--out", "learned")
    plain, learned = (xr.load_dataset(root / name) for name in ("out/rtc.nc", "learned/pso.nc"))
    assert set(learned) == set(plain)
    assert learned["qthr1_inflation"].min() < 1  # Miyoshi's rule has a floor of 1.
    closure = json.loads((root / "learned/tuned_pso.json").read_text())["closure"]
    assert (closure["predictors"], closure["logarithm"]) == (["t[-1]"], True)
    assert np.abs(closure["weights"]["linear"]["values"]).min() > 0
    assert (root / "learned/climatology_pso.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_killed_run_on_pressure_levels_and_two_cores_resumes(tmp_path):
    flags = [
        "--pressure-levels",
        "1050,700,300",
        "--members",
        3,
        "--cycles",
        40,
        "--method",
        "pso",
        "--lag",
        1,
    ]
    flags += ["--cores", 2, "--bounds", "1,20", "--checkpoint-every", 0, "--resume", "--out"]
    process = start(tmp_path, "run", *SMALL, *flags, "killed")
    while process.poll() is None and not (tmp_path / "killed/unfinished-run/pso/checkpoint.npz").exists():
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    for out in ("killed", "whole"):
        finish(tmp_path, "run", *SMALL, *flags, out)
    xr.testing.assert_identical(*(xr.load_dataset(tmp_path / out / "pso.nc") for out in ("killed", "whole")))
    killed, whole = ((tmp_path / out / "summary.json").read_text() for out in ("killed", "whole"))
    assert killed == whole
    counts = json.loads(whole)["methods"]["pso"]["observations"]
    assert counts["missing"] * 13 == sum(counts.values()) * 4  # 1050 hPa is below the lowest level.


@pytest.mark.slow
def test_a_larger_calibration_goes_on_from_a_smaller_one(tmp_path):
    flags = ["--cycles", 8, "--samples", 2000, "--cores", 2]
    finish(tmp_path, "calibrate", *SMALL, *flags, "--runs", 3, "--out", "three")
    made = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/hoopejax/speedy/mean*/*")}
    finish(tmp_path, "calibrate", *SMALL, *flags, "--runs", 5, "--out", "five")
    assert len(made) == 2 * 4
    assert made == {path: path.stat().st_mtime_ns for path in made}
    three, five = (json.loads((tmp_path / out / "summary.json").read_text()) for out in ("three", "five"))
    assert five["posterior"]["misfits"][::2] == three["posterior"]["misfits"]
    assert "--runs 5" in five["command"]
