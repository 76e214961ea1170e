"""How `analyze` reads observations for an ensemble: its headings, its calendar, the window and the levels' units."""

import dataclasses

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hoopejax import InputError
from hoopejax.io.model_files._description import Reading
from hoopejax.io.observations._read import read_requested
from hoopejax.io.observations._table import Request
from hoopejax.offline._observation_files import read_tables, with_level_units
from hoopejax.offline._window import in_window
from hoopejax.offline.files._describe import describe_ensemble
from tests.offline.analyze_cases import options


def frame(**columns):
    return pd.DataFrame({"variable": "t", "value": 1.0, "error_std": 1.0, **columns})


@pytest.fixture(scope="module")
def ocean(tmp_path_factory):
    axes = {
        "st_ocean": ("st_ocean", [5.0, 50.0], {"units": "m", "positive": "down"}),
        "yt": ("yt", [0.0, 1.0], {"units": "degrees_north"}),
        "xt": ("xt", [0.0, 1.0], {"units": "degrees_east"}),
        "time": ((), 59.0, {"units": "days since 2001-01-01", "calendar": "360_day"}),
    }
    path = tmp_path_factory.mktemp("ocean") / "ensemble.nc"
    xr.Dataset({"t": (("member", "st_ocean", "yt", "xt"), np.arange(16.0).reshape(2, 2, 2, 2))}, axes).to_netcdf(path)
    return describe_ensemble([path], Reading())


def test_the_ensemble_lends_its_headings_its_kind_of_level_and_its_calendar(ocean):
    own = frame(xt=[0.5], yt=0.25, st_ocean=20, time="2001-02-30")
    both = frame(lon=[0.5], lat=0.25, pressure=21, depth=20)
    first, second = read_tables(ocean, [own, both], options())[1]
    for table in (first, second):
        assert table[["lon", "lat", "level"]].to_numpy().tolist() == [[0.5, 0.25, 20]]
    assert first["time"].tolist() == [cftime.datetime(2001, 2, 30, calendar="360_day")]
    assert in_window(first, options(start="2001-02-30", end="2001-03-01")).tolist() == [True]
    with pytest.raises(InputError, match="'lat'"):
        read_tables(ocean, [frame(lon=[0.5])], options())


def test_times_must_be_readable_only_if_they_are_used(ocean):
    undated = frame(lon=[0.5], lat=0.5, time="noon")
    timeless = dataclasses.replace(ocean, time=None)
    assert "times were not read" in read_tables(timeless, [undated], options())[1][0].attrs["notes"][0]
    for ensemble, given in ((ocean, options()), (timeless, options(end="2001-03-01"))):
        with pytest.raises(InputError, match="time 'noon'"):
            read_tables(ensemble, [undated], given)


def test_the_window_holds_its_start_and_not_its_end():
    table = read_requested(frame(time=["2024-01-30", "2024-01-31", None, "2024-02-01"]), None, Request())
    assert in_window(table, options(start="2024-01-31", end="2024-02-01")).tolist() == [False, True, True, False]
    with pytest.raises(InputError, match="both as dates"):
        in_window(table, options(start="0.5"))


@pytest.mark.parametrize(("units", "expected"), [("hPa", ["hPa", ""]), ("km", ["", "km"])])
def test_the_units_of_mixed_levels_go_only_to_those_that_they_measure(units, expected):
    table = with_level_units(read_requested(frame(pressure=[500, None], height=[None, 2]), None, Request()), units)
    assert table["level_kind"].tolist() == ["pressure", "height"]
    assert table["level_units"].tolist() == expected
