import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hoopejax import InputError
from hoopejax.io import read_observations
from hoopejax.io._netcdf import Packing, open_netcdf, read_values

TIMES = np.array(["2024-01-31T06", "NaT", "2024-02-01T12"], "datetime64[s]")


def table_dataset():
    columns = {
        "variable": ["t", "NA", "001"],
        "Longitude": [10.5, 350, -20],
        "value": [280.5, np.nan, 270.25],
        "time": TIMES,
    }
    dataset = xr.Dataset({name: ("obs", column) for name, column in columns.items()}, {"obs": [0, 1, 2]})
    return dataset.assign(error_std=0.5, phi=("obs", [1.0, 2, 3], {"standard_name": "latitude"}))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_table_with_packed_values_and_one_error(tmp_path, format):
    packed = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 273.0, "_FillValue": -32768}
    encoding = {"value": packed, "time": {"dtype": "f8"}}
    table_dataset().to_netcdf(tmp_path / "obs", format=format, encoding=encoding)
    table = read_observations(tmp_path / "obs")
    assert list(table["variable"]) == ["t", "NA", "001"]
    np.testing.assert_array_equal(
        table[["lon", "lat", "value", "error_std"]].T,
        [[10.5, 350, -20], [1, 2, 3], [280.5, np.nan, 270.25], [0.5] * 3],
    )
    np.testing.assert_array_equal(table["time"], TIMES)


def test_flags_name_the_variables(tmp_path):
    flags = ("obs", [2, 1, 7], {"flag_values": [1, 2], "flag_meanings": "u v"})
    table_dataset().assign(variable=flags).to_netcdf(tmp_path / "obs")
    table = read_observations(tmp_path / "obs")
    assert list(table["variable"]) == ["v", "u", "7"]
    np.testing.assert_array_equal(table["time"], TIMES)


def test_names_in_a_code_page_need_its_encoding(tmp_path):
    names = ("obs", np.array([name.encode("cp1251") for name in ("т", "ж", "т")]))
    table_dataset().assign(variable=names).to_netcdf(tmp_path / "obs")
    with pytest.raises(InputError, match=r"observation 1: variable .* name its encoding"):
        read_observations(tmp_path / "obs")
    assert list(read_observations(tmp_path / "obs", encoding="cp1251")["variable"]) == ["т", "ж", "т"]


def test_dates_before_the_gregorian_reform_keep_their_calendar(tmp_path):
    table_dataset().assign(time=("obs", [0, 1, 2], {"units": "days since 1582-10-03"})).to_netcdf(tmp_path / "obs")
    times = read_observations(tmp_path / "obs")["time"].tolist()
    assert [time.day for time in times] == [3, 4, 15] and (times[2] - times[0]).days == 2


def test_cf_fields_are_broadcast_against_their_coordinates(tmp_path):
    xr.Dataset(
        {
            "t": (("level", "station"), [[1.0, 2], [3, 4]], {"units": "K", "ancillary_variables": "dt"}),
            "dt": ("level", [0.1, 0.2], {"standard_name": "air_temperature standard_error"}),
            "ps": ("station", [1000.0, 990], {"units": "hPa"}),
            "ps_error_std": ((), 50.0, {"units": "Pa"}),
        },
        {"lon": ("station", [5.0, 6]), "lat": ("station", [7.0, 8]), "level": [850.0, 500]},
    ).to_netcdf(tmp_path / "obs")
    table = read_observations(tmp_path / "obs")
    assert list(table["variable"].astype(str) + " " + table["units"].astype(str)) == ["t K"] * 4 + ["ps hPa"] * 2
    np.testing.assert_array_equal(
        table[["lon", "level", "value", "error_std"]].T,
        [
            [5, 6] * 3,
            [850, 850, 500, 500, np.nan, np.nan],
            [1, 2, 3, 4, 1000, 990],
            [0.1, 0.1, 0.2, 0.2, 0.5, 0.5],
        ],
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("error_std"), "no variable 'error_std'"),
        (lambda d: d.drop_vars("value"), "has neither"),
        (lambda d: d.assign(error_std=("obs", [1, 1, -1])), "observation 3: error_std -1"),
        (lambda d: d.assign(Longitude=("station", [1.0, 2])), "dimension 'station'"),
        (
            lambda d: d.assign(time=("obs", [1, 2, 3], {"units": "days since 2000-1-1", "calendar": "lunar"})),
            "lunar",
        ),
    ],
)
def test_bad_files(tmp_path, change, message):
    change(table_dataset()).to_netcdf(tmp_path / "obs")
    with pytest.raises(InputError, match=message):
        read_observations(tmp_path / "obs")


@pytest.mark.parametrize("unlimited", [True, False])
@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_a_truncated_file_is_refused(tmp_path, format, unlimited):
    path = tmp_path / "obs"
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.title = "odd"
        file.createDimension("obs", None if unlimited else 3)
        for name, dtype in (("x", "i2"), ("t", "f4"), ("t_error_std", "f8")):
            file.createVariable(name, dtype, "obs", fill_value=-1)[:] = [1, 2, 3]
    assert len(read_observations(path)) == 3
    whole = path.read_bytes()
    for size in range(len(whole) - 1, 8, -len(whole) // 20):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            read_observations(path)


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {"scale_factor": 0.5, "add_offset": 3.0, "missing_value": np.int16([5, -100])}),
        ("i2", {"scale_factor": -2.0, "valid_range": np.int16([-1, 5])}),
        ("i1", {"_Unsigned": "true", "missing_value": np.int8(-1)}),
        ("f4", {"valid_min": np.float32(0)}),
    ],
)
def test_values_are_those_that_the_netcdf_library_decodes(tmp_path, dtype, attributes):
    with netCDF4.Dataset(tmp_path / "file", "w") as file:
        file.createDimension("n", 6 if dtype != "i1" else 5)
        variable = file.createVariable("v", dtype, "n")
        variable[:5] = [-100, -1, 0, 5, 100]
        variable.setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "file") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    with open_netcdf(tmp_path / "file") as file:
        np.testing.assert_array_equal(read_values(file["v"]), expected)


@given(st.lists(st.floats(-1e3, 1e3), min_size=1), st.sampled_from([-128, -127, 0, 127]))
def test_packing_never_makes_a_value_missing(values, fill):
    packing = Packing(np.dtype("i1"), 0.5, 1.0, (np.int8(fill),), (-np.inf, np.inf))
    values = np.array([*values, fill * 0.5 + 1])
    unpacked = packing.unpack(packing.pack(values)[0])
    np.testing.assert_allclose(unpacked, values.clip(-62, 64), atol=1.0)
