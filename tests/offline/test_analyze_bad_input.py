"""What `hoopejax analyze` refuses, and what it never overwrites."""

import re
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hoopejax.io import _limits
from tests.offline.analyze_cases import RING, SPHERE, ring, ring_observations, save, sphere, sphere_observations
from tests.offline.analyze_cases import analyze as analyze


def _cut(name, size):
    Path(name).write_bytes(Path(name).read_bytes()[:-size])


def _with_member(value):
    ensemble = sphere()
    ensemble["t"][2] = value
    ensemble.to_netcdf("e.nc")


def _observed(**columns):
    return lambda: sphere_observations().assign(**columns).to_csv("o.csv", index=False)


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (lambda: _cut("e.nc", 100), "", "e.nc is truncated"),
        (
            lambda: (sphere().to_netcdf("e.nc", format="NETCDF3_CLASSIC"), _cut("e.nc", 8)),
            "",
            "e.nc is truncated",
        ),
        (lambda: _cut("o.csv", 8), "", "o.csv, row 5: .*truncated"),
        (
            _observed(variable=["ps", "t", "tt", "t"]),
            "",
            "o.csv, row 4: unknown variable 'tt'.* Did you mean 't'",
        ),
        (_observed(error_std=[1, -1, 1, 1]), "", "o.csv, row 3: error_std -1 is not above zero"),
        (lambda: _with_member(np.nan), "", "e.nc, member 3 of 6: 't' is all NaN"),
        (lambda: _with_member(np.inf), "", "e.nc, member 3 of 6: 't' holds an infinity"),
        (_observed(error_std=1e-200), "", "not finite"),
        (_observed(units="m/s"), "", "o.csv, row [23]: units of 'm/s' cannot be converted"),
        (
            lambda: sphere_observations().drop(columns="level").to_csv("o.csv"),
            "",
            "row 3: no 'level'",
        ),
        (_observed(time="01/02/2024"), "--start 2024-01-01", "row 2: time .* --date-order"),
        (_observed(time=45000), "--start 2024-01-01", "cannot be compared"),
        (lambda: sphere().rename(member="run").to_netcdf("e.nc"), "", "no member dimension"),
        (lambda: sphere().isel(member=[0]).to_netcdf("e.nc"), "", "at least 2"),
        (lambda: sphere().expand_dims(time=2).to_netcdf("e.nc"), "", "holds 2 times"),
        (
            lambda: sphere().assign(u=sphere().ps.rename(lon="lon_u")).to_netcdf("e.nc"),
            "",
            "'u' has .*--variable",
        ),
        (lambda: Path("e.nc").unlink(), "", "e.nc cannot be read"),
        (lambda: Path("a.nc").write_text("mine"), "", "a.nc exists.*--overwrite"),
        (lambda: Path("a.nc").symlink_to("e.nc"), "", "a.nc is an input"),
        (None, "--output o.csv --overwrite", "o.csv is an input"),
        (None, "--output o.csv/a.nc", "not a file that can be written"),
        (None, "--inflation-file e.nc", "also an input"),
        (lambda: ring().to_netcdf("i.nc"), "--inflation-file i.nc", "not a file of adaptive inflation"),
        (None, "--observations o.csv", "given twice"),
        (None, "--radius 0", "--radius must be a number above 0"),
        (None, "--vertical-radius 200", "ln p"),
        (None, "--period 360", "not on a line"),
        (None, "--inflation 1,1", "decimal point"),
        (None, "--inflation adaptive", "Add --inflation-file"),
        (None, "--parameter pss", "Did you mean 'ps'"),
        (None, "--method rtc", "needs --parameter"),
        (None, "--parameter ps --method pso --climatology 1,0", "STD above 0"),
        (None, "--kind t", "KIND=VARIABLE"),
    ],
)
def test_bad_input_gives_one_message_and_changes_no_file(analyze, spoil, flags, message):
    save(sphere(), sphere_observations())
    if spoil:
        spoil()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = analyze(f"{SPHERE} {flags}", status=2)
    assert re.fullmatch(f"Error: .*{message}.*\n", run.err)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_ensemble_is_replaced_when_asked(analyze):
    save(ring(), ring_observations())
    expected = analyze(RING).result
    analyze(RING, "--output", "e.nc", "--overwrite")
    replaced = xr.load_dataset("e.nc")
    assert replaced.attrs.pop("hoopejax_analysis")
    xr.testing.assert_identical(replaced, expected)


def test_a_request_beyond_memory_is_refused_before_it_is_read(analyze, monkeypatch):
    save(xr.concat([ring()] * 10, "member"), pd.concat([ring_observations()] * 1000))
    with netCDF4.Dataset("huge.nc", "w") as file:
        for name, size in (("member", 1000), ("y", 10**5), ("x", 10**5)):
            file.createDimension(name, size)
        file.createVariable("u", "f4", ("member", "y", "x"), chunksizes=(1, 100, 100))
    monkeypatch.setattr(_limits, "memory_limit", lambda: 16 * 2**30)
    run = analyze("--ensemble huge.nc --observations o.csv --output a.nc --radius 1", status=2)
    assert "37.3 GiB of memory, and this machine has 16.0 GiB" in run.err
    monkeypatch.setattr(_limits, "memory_limit", lambda: 10**6)
    assert "3,000 observations and 60 members needs" in analyze(RING, status=2).err
