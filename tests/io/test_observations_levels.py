"""What every format shares: kinds of level, details of stations, gzip and errors of zero."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hoopejax import InputError
from hoopejax.io import read_observations
from hoopejax.io.observations._read import read_requested
from hoopejax.io.observations._table import COORDINATES, Request

MIXED = """variable,value,error_std,Height [km],pressure (hPa),depth,model_level
t,1,1,1.5,850,,
t,1,1,0.7,,,
t,1,1,,,20,
t,1,1,,,,2
t,1,1,,,,
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "obs"


def levels(table):
    return list(zip(table["level"].fillna(-1), table["level_kind"], strict=True))


def test_one_file_mixes_vertical_coordinates(path):
    path.write_text(MIXED)
    table = read_observations(path)
    assert levels(table) == [(850, "pressure"), (0.7, "height"), (20, "depth"), (2, "model level"), (-1, "none")]
    assert list(table["level_units"][:3]) == ["hPa", "km", ""]
    table.to_csv(path)
    assert levels(read_observations(path)) == levels(table)


def test_the_model_says_which_coordinate_it_prefers(path):
    path.write_text(MIXED)
    for request in Request(level_kinds=["height"]), Request(coordinates={"level": [["height"], *COORDINATES["level"]]}):
        assert levels(read_requested(path, None, request))[0] == (1.5, "height")
    assert "level" not in read_requested(path, None, Request(coordinates={"level": [["level"]]}, level_kinds=()))


@pytest.mark.parametrize(
    ("headings", "cells", "expected"),
    [
        ("level,height", ",tall", (-1, "none")),
        ("level (m)", "3", (3, "level")),
        ("z (Pa)", "3", (3, "pressure")),
        ("z,depth", "-3,3", (3, "depth")),
        ("depth (dbar)", "3", (3, "pressure")),
        ("level,level_kind", "3,Surface", (-1, "surface")),
    ],
)
def test_headings_and_units_say_what_a_level_is(path, headings, cells, expected):
    path.write_text(f"variable,value,error_std,{headings}\nt,1,1,{cells}\n")
    assert levels(read_observations(path)) == [expected]


def test_in_netcdf_the_direction_outranks_the_name(path):
    depth = ("depth", [-5.0], {"units": "m", "positive": "up"})
    xr.Dataset({"t": ("depth", [1.0]), "t_error_std": 1.0}, {"depth": depth}).to_netcdf(path)
    assert levels(read_observations(path)) == [(-5, "height")]


def test_details_are_kept_but_never_sink_a_file(path, caplog):
    path.write_text("variable,value,error_std,station,elevation (ft),quality_mark\nps,1,1,07110,100,2\nps,2,0,NA,,3\n")
    table = read_observations(path)
    assert list(table["station"]) == ["07110", "NA"] and list(table["quality"]) == [2, 3]
    np.testing.assert_allclose(table[["station_height", "error_std"]], [[30.48, 1], [np.nan, np.nan]])
    assert "row 3: error_std is zero" in caplog.text
    path.write_bytes("variable,value,error_std,station,elevation\nps,1,1,Orléans,high\n".encode("cp1252"))
    assert "station_height" not in read_observations(path)
    assert "row 2: station_height 'high' is not a number" in caplog.text


def test_errors_are_converted_to_each_rows_units(path):
    path.write_text("variable,value,units,error_std (hPa),lon (W),lat (WGS84)\nps,1,Pa,2,3,4\nps,1,mb,2,3,4\n")
    assert read_observations(path)[["error_std", "lon", "lat"]].to_numpy().tolist() == [[200, -3, 4], [2, -3, 4]]
    path.write_text("variable,value,units,error_std (%)\nt,1,K,2\n")
    with pytest.raises(InputError, match=r"error_std is in '%'\. Give it in 'K'"):
        read_observations(path)


@pytest.mark.parametrize("format", ["csv", "netcdf", "miyoshi"])
def test_gzip(path, format):
    frame = pd.DataFrame({"variable": ["t"], "value": 280.0, "error_std": 1.0}, dtype=object).astype({"value": float})
    if format == "miyoshi":
        path.write_bytes(
            b"%s%s%s" % (size := np.int32(24).tobytes(), np.float32([3073, 1, 2, 3, 4, 5]).tobytes(), size)
        )
    else:
        frame.to_csv(path) if format == "csv" else frame.astype({"error_std": float}).to_xarray().to_netcdf(path)
    expected, content = read_observations(path), path.read_bytes()
    path.write_bytes(gzip.compress(content))
    pd.testing.assert_frame_equal(read_observations(path), expected)
    for damaged, message in (gzip.compress(content)[:-9], "truncated"), (gzip.compress(b""), "empty"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=f"obs is .*{message}"):
            read_observations(path)


def test_units_may_stand_in_brackets_of_full_width(tmp_path):
    (path := tmp_path / "obs.csv").write_text("variable,value,error_std,pressure \uff08hPa\uff09\nt,1,1,850\n", "utf-8")
    assert read_observations(path)[["level", "level_units"]].to_numpy().tolist() == [[850, "hPa"]]
