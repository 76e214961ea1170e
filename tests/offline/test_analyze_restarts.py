"""An analysis that replaces a model's restart files: kills, repeats, permissions, checksums and disks."""

import errno
import os
import shutil
import stat
import threading
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.offline import _job
from tests.offline.analyze_cases import MEMBERS, ring, ring_observations

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:flock not", "error:Failed to open Zarr")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
OBSERVED = ring_observations()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_forecasts(folder, ensemble=None, files=3, suffix="nc"):
    """The six members in a few files, so that there are few operations and one compiled shape."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for index, members in enumerate(np.split(np.arange(MEMBERS), files)):
        part, path = (
            (ring()[["u"]] if ensemble is None else ensemble).isel(member=members),
            f"{folder}/m{index}.{suffix}",
        )
        part.to_netcdf(path) if suffix == "nc" else part.to_zarr(path, mode="w")


def analyze(folder, output=None, observations=OBSERVED, **more):
    options = {"radius": 1.5, "period": 8, "cores": 1, "overwrite": True}
    return hj.workflows.analyze(f"{folder}/m*", observations, output or folder, **options | more)


def members(folder):
    return np.concatenate([xr.load_dataset(path)["u"] for path in sorted(Path(folder).glob("m*"))])


def snapshots(folder, work):
    """Copies of a folder in each state in which a kill during `work` could leave it."""
    moments, copying = {}, threading.local()

    def watched(function):
        def call(*args, **kwargs):
            if not getattr(copying, "now", False):
                copying.now = True
                paths = sorted(Path(folder).rglob("*"))
                if (
                    state := tuple((p, p.is_file() and (p.stat().st_size, p.stat().st_ino)) for p in paths)
                ) not in moments:
                    moments[state] = shutil.copytree(folder, f"moment{len(moments)}")
                copying.now = False
            return function(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("mkdir", "rename", "replace", "unlink", "rmdir", "fsync", "chmod", "utime"):
            patch.setattr(os, name, watched(getattr(os, name)))
        work()
    return [*moments.values(), shutil.copytree(folder, "end")]


def test_a_kill_at_any_file_operation_and_a_retry_give_the_right_ensemble_or_a_refusal():
    write_forecasts("forecast", files=2)
    analyze("forecast", "right", inflation_file="right.nc")
    right, factors, retried = members("right"), xr.load_dataset("right.nc")["u"], []
    shutil.copytree("forecast", "job/work")
    moments = snapshots("job", lambda: analyze("job/work", inflation_file="job/i.nc"))
    assert len(moments) > 25
    for moment in moments:
        for fresh in (False, True):
            shutil.rmtree("job")
            shutil.copytree(moment, "job")
            if fresh:
                shutil.copytree("forecast", "job/work", dirs_exist_ok=True)
            try:
                analyze("job/work", inflation_file="job/i.nc")
            except hj.InputError as error:  # Only when the work was done, and then nothing changes.
                assert ("already been adapted" if fresh else "already an analysis") in str(error)
                np.testing.assert_array_equal(members("job/work"), members("forecast") if fresh else right)
            else:
                np.testing.assert_array_equal(members("job/work"), right)
                assert sorted(map(str, Path("job").rglob("*.nc*"))) == [
                    str(Path("job", name)) for name in ("i.nc", "work/m0.nc", "work/m1.nc")
                ]
                retried.append(moment)
            xr.testing.assert_equal(xr.load_dataset("job/i.nc")["u"], factors)
    assert len(retried) > len(moments)


def stop_at_move(monkeypatch, number, *folders):
    move, calls = _job._move, []

    def stopping(*paths):
        calls.append(paths)
        if len(calls) == number:
            raise KeyboardInterrupt
        move(*paths)

    monkeypatch.setattr(_job, "_move", stopping)
    with pytest.raises(KeyboardInterrupt):
        analyze(*folders)


@pytest.mark.parametrize(("output", "suffix"), [("work", "nc"), ("other", "nc"), ("work", "zarr")])
def test_a_stopped_analysis_never_stands_for_that_of_newer_forecasts(monkeypatch, output, suffix):
    if suffix == "zarr":
        pytest.importorskip("zarr")
    for folder in ("work", "other"):
        write_forecasts(folder, suffix=suffix)
    stop_at_move(monkeypatch, 2, "work", output)
    for folder in ("work", "newer"):
        write_forecasts(folder, ring()[["u"]] + 0.25, suffix=suffix)
    analyze("work", output)
    analyze("newer")
    np.testing.assert_array_equal(members(output), members("newer"))


def test_analysed_members_among_forecasts_are_refused():
    write_forecasts("work")
    analyze(shutil.copytree("work", "analysis"))
    shutil.copy("analysis/m1.nc", "work")
    with pytest.raises(hj.InputError, match=r"m1\.nc holds an analysis, but .*m0\.nc holds a forecast"):
        analyze("work", observations=OBSERVED.assign(value=0))


def test_observations_are_used_once_until_the_model_has_run():
    write_forecasts("work")
    others = OBSERVED.assign(x=[2, 4, 6])
    analyze("work")
    analyze("work", observations=others)
    analyze("work", dry_run=True)
    with pytest.raises(hj.InputError, match=r"already an analysis .* row 2"):
        analyze("work", "copy", pd.concat([others[:1].assign(value=0), OBSERVED[2:]]))
    for path in Path("work").iterdir():  # A model that works in place keeps the attributes.
        with netCDF4.Dataset(path, "r+") as file:
            file["u"][:, 3] += 0.1
    assert analyze("work").counts["used"] == 3


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_only_analysed_variables_lose_their_checksums(suffix):
    if suffix == "zarr":
        pytest.importorskip("zarr")
    ensemble = ring()
    for variable in ensemble.values():
        variable.attrs = {"checksum": "AB12", "units": "1"}
    write_forecasts("work", ensemble, suffix=suffix)
    analyze("work", variable="u")
    in_memory = hj.workflows.analyze(ensemble, OBSERVED, radius=1.5, period=8, variable="u").analysis
    for result in (xr.load_dataset(f"work/m0.{suffix}"), in_memory):
        assert (result["u"].attrs, result["F"].attrs) == ({"units": "1"}, ensemble["u"].attrs)


@posix
def test_members_keep_their_permissions_and_copies_get_no_wider_ones():
    def modes(folder):
        return [stat.S_IMODE(path.stat().st_mode) for path in sorted(Path(folder).iterdir())]

    write_forecasts("work")
    for index, mode in enumerate(given := [0o600, 0o664, 0o440]):
        Path(f"work/m{index}.nc").chmod(mode)
    usual = os.umask(0o022)
    try:
        analyze("work", "copy")
        analyze("work")
    finally:
        os.umask(usual)
    assert (modes("work"), modes("copy")) == (given, [0o600, 0o644, 0o640])


@posix
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524])
def test_without_flock_an_analysis_is_written_and_still_has_its_output_alone(monkeypatch, code):
    def flock(*_):
        raise OSError(code, "No locks here")

    def second_job(*paths):
        monkeypatch.setattr(_job, "_move", move)
        thread.start(), thread.join()
        move(*paths)

    def refused():
        with pytest.raises(hj.InputError, match="Another analysis") as error:
            analyze("work", "out")
        seen.append(error)

    move, seen, thread = _job._move, [], threading.Thread(target=refused)
    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(_job, "_move", second_job)
    write_forecasts("work")
    assert all(path.exists() for path in analyze("work", "out").files) and seen
    assert sorted(path.name for path in Path().iterdir()) == ["out", "work"]


@posix
def test_a_full_disk_is_named_and_the_members_stay():
    import resource

    write_forecasts("work")
    before, limits = members("work"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (Path("work/m0.nc").stat().st_size - 1, limits[1]))
    try:
        with pytest.raises(OSError, match=r"m0\.nc could not be written .* free space"):
            analyze("work")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    np.testing.assert_array_equal(members("work"), before)
    assert analyze("work").counts["used"] == 3
