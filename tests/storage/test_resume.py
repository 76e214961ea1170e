"""Stopped runs. What a kill would leave is copied out of a live run, whenever it touches the disk."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.cli._app import app
from hoopejax.experiments.lorenz import _setup as _lorenz
from hoopejax.storage import _report
from hoopejax.storage._checkpoint import RowFiles
from hoopejax.storage._chunks import Chunks

FLAGS = {"--cycles": 4, "--members": 5, "--inflation": "adaptive", "--climatology": "12,3", "--method": "rtc"}
LAG = 2


def arguments(out, *more, **changes):
    flags = FLAGS | {"--lag": LAG} | {f"--{name.replace('_', '-')}": x for name, x in changes.items()}
    return ["run", "lorenz96", *(str(x) for pair in flags.items() for x in pair), "--out", str(out), *more]


def run(out, *more, **changes):
    with pytest.MonkeyPatch.context() as patch:  # Figures take most of the time, and depend on the series alone.
        patch.setattr(_report, "write_figure", lambda *_: None)
        app(arguments(out, *more, **changes), standalone_mode=False)


def assert_same(first, second):
    assert sorted(path.name for path in first.iterdir()) == sorted(path.name for path in second.iterdir())
    assert (first / "summary.json").read_text() == (second / "summary.json").read_text()
    for path in first.glob("*.nc"):
        xr.testing.assert_identical(xr.load_dataset(path), xr.load_dataset(second / path.name))


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """An unbroken run's folder, and copies of it from just before each sync, rename and removal."""
    root = tmp_path_factory.mktemp("resume")
    whole, moments = root / "whole", {}

    def watched(function):
        def call(*args, **kwargs):
            files = [path for path in sorted(whole.rglob("*")) if path.is_file()]
            state = tuple((path, path.stat().st_size, path.stat().st_ino) for path in files)
            if files and state not in moments:
                moments[state] = shutil.copytree(whole, root / f"moment-{len(moments)}")
            return function(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("fsync", "replace", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        run(whole, "--checkpoint-every", "0")
    return whole, list(moments.values())


@pytest.fixture
def stopped(runs, tmp_path):
    first = next(moment for moment in runs[1] if (moment / "unfinished-run/rtc/checkpoint.npz").exists())
    return shutil.copytree(first, tmp_path / "stopped")


def test_a_kill_at_any_moment_resumes_to_the_same_files(runs, tmp_path):
    whole, moments = runs
    assert len(moments) >= 12
    assert not (whole / "unfinished-run").exists()
    for moment in moments:
        out = shutil.copytree(moment, tmp_path / moment.name)
        for partial in out.rglob("*.partial"):  # The kill came in the middle of these writes.
            partial.write_bytes(partial.read_bytes()[:100])
        for rows in out.rglob("*.rows"):
            rows.write_bytes(rows.read_bytes() + b"half a row")
        run(out, "--resume")
        assert_same(whole, out)


def test_resuming_does_not_repeat_finished_chunks(stopped, monkeypatch):
    appended, append = [], RowFiles.append
    monkeypatch.setattr(RowFiles, "append", lambda self, rows: (appended.append(rows), append(self, rows)))
    run(stopped, "--resume")
    assert np.concatenate([rows["times"] for rows in appended]) == pytest.approx(0.05 * np.arange(2, 5))


def test_chunks_shorter_than_the_lag_equal_one_scan(runs, on_cpu):
    twin = hj.experiments.two_scale_lorenz96(jax.random.key(0), cycles=4, members=5)
    letkf = hj.LETKF(twin.letkf.localization, hj.Adaptive(), hj.RTC(hj.Climatology(12.0, 3.0)))
    result = twin.run(letkf, save=hj.Save(inflation=True), smoother=hj.Smoother(LAG, 0.9))
    written = xr.load_dataset(runs[0] / "rtc.nc")
    assert "smoothed_parameter_mean" in written
    xr.testing.assert_allclose(written, hj.io.to_dataset(result, twin.model.grid), rtol=1e-4, atol=1e-4)
    scores = json.loads((runs[0] / "summary.json").read_text())["methods"]["rtc"]
    assert scores["smoothed_state_rmse"] == pytest.approx(float(result.summary()["smoothed_state_rmse"]), 1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"members": 6},
        {"cycles": 9},
        {"seed": 1},
        {"method": "pso"},
        {"inflation": "1.5,2"},
        {"climatology": "12,3.5"},
        {"radius": 2},
        {"lag": 0},
        {"step_size": 0.025},
        {"bounds": "0,30"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_settings_are_refused_by_name(runs, stopped, change):
    flag = "--" + next(iter(change)).replace("_", "-")
    for out in (stopped, runs[0]):
        before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
        with pytest.raises(hj.InputError, match=f"whose {flag} was"):
            run(out, "--resume", **change)
        assert before == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


def test_another_spelling_is_the_same_setting(runs, stopped):
    run(stopped, "--resume", climatology="12.0,3.0", inflation="Adaptive")
    xr.testing.assert_equal(xr.load_dataset(stopped / "rtc.nc"), xr.load_dataset(runs[0] / "rtc.nc"))


def test_a_run_goes_on_with_its_own_truth_when_rounding_has_changed(runs, stopped, monkeypatch, capsys):
    make = _lorenz.two_scale_lorenz96
    monkeypatch.setattr(_lorenz, "two_scale_lorenz96", lambda key, **sizes: make(jax.random.key(7), **sizes))
    run(stopped, "--resume")
    assert "Rounding has changed" in capsys.readouterr().err
    assert_same(runs[0], stopped)


def test_a_stopped_run_is_replaced_only_on_request(runs, stopped):
    with pytest.raises(hj.InputError, match="Add --resume"):
        run(stopped)
    with pytest.raises(hj.InputError, match="--inflation must be"):
        run(stopped, "--overwrite", inflation="much")
    assert (stopped / "unfinished-run/rtc/checkpoint.npz").exists()
    run(stopped, "--overwrite", seed=1)
    run(stopped.with_name("fresh"), seed=1)
    assert_same(stopped.with_name("fresh"), stopped)


def test_two_runs_cannot_share_a_folder(stopped):
    with (
        filelock.FileLock(stopped / "unfinished-run/lock"),
        pytest.raises(hj.InputError, match="Another run"),
    ):
        run(stopped, "--resume")


def test_bad_input_leaves_no_folder(tmp_path):
    with pytest.raises(hj.InputError, match="--bounds must be"):
        run(tmp_path / "new/out", bounds="3,1")
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_holds_named_arrays_and_a_version(stopped):
    path = stopped / "unfinished-run/rtc/checkpoint.npz"
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(str(arrays["header"]))
    assert header["format_version"] == 1
    assert arrays["final.ensemble.parameters"].shape == (5, 9)
    np.savez(path, **arrays | {"header": json.dumps(header | {"format_version": 2})})
    with pytest.raises(hj.InputError, match="Upgrade hoopejax"):
        run(stopped, "--resume")


@pytest.mark.parametrize("name", ["rtc/checkpoint.npz", "rtc/1.rows", "settings.json"])
def test_damage_is_reported(stopped, name):
    path = stopped / "unfinished-run" / name
    path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(hj.InputError, match="Start again with --overwrite"):
        run(stopped, "--resume")


@given(st.integers(1, 200_000))
def test_every_length_of_run_is_cut_into_chunks(on_cpu, cycles):
    observations = hj.Observations(np.zeros((cycles, 1)), 1.0)
    experiment = hj.Experiment(hj.Lorenz63(), hj.LETKF(), hj.Ensemble(np.zeros((2, 3))), observations)
    length = Chunks().length(experiment)
    assert 1 <= length <= max(1, min(5000, cycles // 4))
    assert cycles / length <= 400
    assert cycles % 40 or length == cycles // 40


@pytest.mark.slow
def test_a_process_that_is_killed_again_and_again(tmp_path):
    def command(out):
        more = ["--method", "pso", "--resume", "--checkpoint-every", "0"]
        return [sys.executable, "-m", "hoopejax", *arguments(out, *more, cycles=8000)]

    subprocess.run(command(tmp_path / "whole"), check=True, capture_output=True)
    out = tmp_path / "killed"
    for sign in ("*/rtc/.checkpoint*", "*/pso/checkpoint.npz", ".rtc.nc.*", "truth.nc"):
        process = subprocess.Popen(command(out), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None and not any(Path(out).glob(sign)):
            time.sleep(0.0005)
        process.kill()
        assert process.wait() == -signal.SIGKILL
    subprocess.run(command(out), check=True, capture_output=True)
    assert_same(tmp_path / "whole", out)
