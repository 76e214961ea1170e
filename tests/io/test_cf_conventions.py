"""CF's rules, and UDUNITS's, in the files that are read and written."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hoopejax import InputError
from hoopejax.io import fields_dataset, read_observations, write_netcdf
from hoopejax.io._cf_coordinates import read_cf_times
from hoopejax.io._netcdf import read_values
from hoopejax.io._units import conversion
from hoopejax.io.model_files._layout import find_axes
from hoopejax.workflows import analyze


@pytest.fixture
def file(tmp_path):
    with netCDF4.Dataset(tmp_path / "file", "w", diskless=True, format="NETCDF3_64BIT_DATA") as opened:
        yield opened


def add(file, name, values, dtype="f8", dimension=None, **attributes):
    dimension = dimension or name
    if dimension not in file.dimensions:
        file.createDimension(dimension, len(values))
    variable = file.createVariable(name, dtype, dimension)
    variable.set_auto_maskandscale(False)
    variable[:] = values
    variable.setncatts(attributes)
    return variable


@pytest.mark.parametrize(
    ("units", "count", "expected"),
    [
        ("seconds since 1992-10-8 15:15:42.5 -6:00", 1, "1992-10-08T21:15:43.5"),
        ("hours since 2026-6-10 0:0:0+3", 1, "2026-06-09T22"),
        ("h since 2000-01-01 06:00:00 0:00", 1, "2000-01-01T07"),
        ("min since 2000-01-01 06:00:00 530", 1, "2000-01-01T00:31"),
        ("sec Since 2000-01-01T06:00:00-0330  ", 1, "2000-01-01T09:30:01"),
        ("Hours after 2000-01-01 06:00 UTC+3", 1, "2000-01-01T04"),
        ("hours since 2000-01-01 06", -0.5, "2000-01-01T05:30"),
        ("d since 20000102T120000Z", 1, "2000-01-03T12"),
        ("days since 1950", 1, "1950-01-02"),
        ("hours since 1-1-1 00:00:0.0", 17067072, "1948-01-01"),  # The first time of NCEP's reanalysis.
        ("days since 1-1-1", 711128 + 1 / 24, "1948-01-01T01"),
        ("days since 1582-10-04", 1, "1582-10-15"),
        ("nanoseconds since 1970-01-01", 1.7e18, "2023-11-14T22:13:20"),
    ],
)
def test_times(file, units, count, expected):
    times = read_cf_times(add(file, "time", [count, np.nan], units=units))
    np.testing.assert_array_equal(times, np.array([expected, "NaT"], "datetime64[us]"))


def test_the_proleptic_calendar_has_no_gap(file):
    variable = add(file, "time", [1], units="days since 1582-10-04", calendar="Proleptic_Gregorian")
    assert read_cf_times(variable)[0] == np.datetime64("1582-10-05")


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"units": "months since 2000-01-01"}, "not seconds, minutes"),
        ({"units": "days since the start"}, "not seconds, minutes"),
        ({"units": "days since 01-02-2000"}, "is not a date"),
        ({"units": "days since 2001-02-29"}, "is not a date"),
        ({"units": "days since 2001-02-01 00:00 EST"}, "is not a date"),
        ({"units": "days since 2000-01-01"}, "1e.20 is no date"),
    ],
)
def test_bad_times(file, attributes, message):
    with pytest.raises(InputError, match=message):
        read_cf_times(add(file, "time", [1e20], **attributes))


@pytest.mark.parametrize(
    ("sources", "target", "expected"),
    [
        (["m s-1", "m.s-1", "m s**-1", "ms-1", "m s⁻¹", "meter second-1", "metres per second"], "cm/s", (100, 0)),
        (["km/h", "kmh-1", "km hr^-1"], "m/sec", (1 / 3.6, 0)),
        (["1", "kg kg**-1", "kgkg-1", "g/g"], "gram/kilogram", (1000, 0)),
        (["bar"], "hPa", (1000, 0)),
        (["atm"], "Pa", (101325, 0)),
        (["centimeters"], "m", (0.01, 0)),
        (["degree_F", "degrees_fahrenheit", "℉"], "degs_C", (5 / 9, -160 / 9)),
        (["degrees_Kelvin", "deg K"], "degree_Celsius", (1, -273.15)),
        (["degree_W", "degreesW", "degree_west", "deg S"], "degree_east", (-1, 0)),
        (["model level", "level", "scale height"], "1", (1, 0)),
    ],
)
def test_units(sources, target, expected):
    np.testing.assert_allclose([conversion(name, target) for name in sources], [expected] * len(sources), rtol=1e-14)


def test_pressures_are_not_placed_on_levels_without_dimension():
    assert [conversion("Pa", name) for name in ("1", "level", "sigma_level")] == [None] * 3


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "expected"),
    [
        ("i1", [1, -56, -1], {"valid_range": np.int16([0, 254])}, [1, 200, np.nan]),
        ("i2", [1, -2], {"valid_min": 0, "valid_max": 65535}, [1, 65534]),
        ("i1", [1, -56], {"valid_range": np.int16([-100, 200])}, [1, -56]),
        ("u1", [1, 200], {"_Unsigned": "false"}, [1, -56]),
    ],
)
def test_the_sign_of_integers(file, dtype, stored, attributes, expected):
    np.testing.assert_array_equal(read_values(add(file, "v", stored, dtype, **attributes)), expected)


@pytest.mark.parametrize(
    ("vertical", "downward"),
    [
        ({"axis": "z"}, None),
        ({"standard_name": "depth", "units": "m"}, True),
        ({"standard_name": "depth", "units": "m", "positive": "UP"}, False),
        ({"units": "bar"}, None),
        ({"formula_terms": "sigma: a"}, None),
    ],
)
def test_axes_are_known_by_their_attributes(file, vertical, downward):
    add(file, "a", [5, 6], dimension="k", **vertical)
    add(file, "field", [0, 0], dimension="k", coordinates="a")
    add(file, "b", [1, 2], standard_name="projection_x_coordinate")
    add(file, "t", [3, 4], axis="y")
    axes = find_axes(file.filepath(), file, ["b", "k", "t"])
    assert {role: axis.name for role, axis in axes.items()} == {"level": "a", "y": "t", "x": "b"}
    assert axes["level"].downward is downward


def test_a_rotated_pole_is_not_the_earths(file):
    add(file, "lon", [1, 2], standard_name="grid_longitude", units="degrees")
    add(file, "lat", [1, 2], standard_name="grid_latitude", units="degrees")
    assert list(find_axes(file.filepath(), file, ["lon", "lat"])) == ["y", "x"]


def test_each_field_has_the_coordinates_that_it_lists(tmp_path):
    error = {"standard_name": "air_temperature standard_error", "standard_error_multiplier": 2}
    variables = {
        "t": ([280.0], {"coordinates": "a precise b alt when issued", "ancillary_variables": "dt"}),
        "dt": ([3.0], error),
        "pressure": ([900.0], {"coordinates": "precise b", "units": "hPa"}),
        "a": ([10.0], {"units": "degreeE", "axis": "X"}),
        "precise": ([10.5], {"units": "degrees_east"}),
        "b": ([20.0], {"units": "degree_N"}),
        "alt": ([1.5], {"units": "km", "positive": "up"}),
        "when": ([6.0], {"units": "h since 2024-01-31"}),
        "issued": ([0.0], {"units": "h since 2024-01-31", "standard_name": "forecast_reference_time"}),
        "pressure_error_std": ([1.0], {}),
    }
    xr.Dataset({name: ("n", *rest) for name, rest in variables.items()}).to_netcdf(tmp_path / "obs")
    table = read_observations(tmp_path / "obs")
    np.testing.assert_array_equal(table[["lon", "lat", "error_std"]], [[10, 20, 1.5], [10.5, 20, 1]])
    assert table.loc[0, ["level", "level_units", "time"]].tolist() == [1.5, "km", np.datetime64("2024-01-31T06")]


def test_a_table_with_padding_and_variances_in_other_units(tmp_path):
    variables = {
        "variable": ([1, -9], {"flag_values": [1], "flag_meanings": "ps", "_FillValue": -9}),
        "value": ([1000, np.nan], {"units": "hPa"}),
        "error_variance": ([2500.0, 1], {"units": "Pa2"}),
    }
    xr.Dataset({name: ("n", *rest) for name, rest in variables.items()}).to_netcdf(tmp_path / "obs")
    table = read_observations(tmp_path / "obs")
    assert list(table["variable"]) == ["ps", ""] and table.loc[0, "error_std"] == 0.5


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_an_analysis_is_stored_unrounded_with_its_actual_range(tmp_path, format):
    attributes = {"least_significant_digit": np.int16(-1), "actual_range": np.float32([0.5, 2])}
    attributes |= {"scale_factor": np.float32(0.5), "missing_value": np.int16(32766)}
    with netCDF4.Dataset(tmp_path / "e.nc", "w", format=format) as file:
        file.createDimension("member", 2)
        add(file, "lon", [0, 1, 2], units="degrees_east")
        add(file, "depth", [5, 6], units="m", positive="down")
        variable = file.createVariable("v", "i2", ("member", "depth", "lon"))
        variable[:] = [[[1, 2, 32766]] * 2, [[3, 4, 32766]] * 2]
        variable.setncatts(attributes)
        names = variable.ncattrs()
    exact = pd.DataFrame({"variable": ["v"], "lon": 0.0, "depth": 5.0, "value": 2.5, "error_std": 1e-3})
    analyze(tmp_path / "e.nc", exact, tmp_path / "a.nc", radius=np.inf, inflation_file=tmp_path / "i.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        np.testing.assert_array_equal(file["v"][:].filled(np.nan), np.broadcast_to([2.5, 3, np.nan], (2, 2, 3)))
        np.testing.assert_array_equal(file["v"].actual_range, np.float32([2.5, 3]), strict=True)
        assert sorted(file["v"].ncattrs()) == sorted(names)
    with netCDF4.Dataset(tmp_path / "i.nc") as file:
        assert (file["lon"].units, file["depth"].units, file["depth"].positive) == ("degrees_east", "m", "down")


def test_written_coordinates(tmp_path):
    dataset = fields_dataset(np.zeros((2, 1)), [0.0, 1.0]).assign_coords(depth=("time", [1.0, np.nan]))
    dataset["depth"].encoding = {"dtype": "i2", "_FillValue": -1}
    dataset["time"].attrs["bounds"] = "ends"
    dataset["ends"] = ("time", "end"), np.zeros((2, 2))
    write_netcdf(dataset, tmp_path / "file")
    assert "_FillValue" not in dataset["ends"].encoding
    with netCDF4.Dataset(tmp_path / "file") as file:
        assert not {"_FillValue", "axis"} & {*file["time"].ncattrs(), *file["ends"].ncattrs()}
        assert file["depth"][:].tolist() == [1, None]
