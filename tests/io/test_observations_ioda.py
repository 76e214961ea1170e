"""JEDI's IODA files, of each version."""

import netCDF4
import numpy as np
import pytest

from hoopejax import InputError
from hoopejax.io import read_observations

MISSING = np.finfo("f4").min * np.float32(0.99)
NOON = np.datetime64("2024-01-31T12:00")


def write(path, variables, sizes, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attributes)
        for dimension in sizes.items():
            file.createDimension(*dimension)
        for name, given in variables.items():
            values, units = given if isinstance(given, tuple) else (given, None)
            values = np.asarray(values)
            dimensions = [next(d for d in sizes if sizes[d] == size) for size in values.shape]
            variable = file.createVariable(name, str if values.dtype.kind == "U" else values.dtype, dimensions)
            variable[:] = values
            if units:
                variable.units = units
    return path


def version_3():
    return {
        "MetaData/longitude": np.float32([10, 20, 30]),
        "MetaData/latitude": np.float32([1, 2, 3]),
        "MetaData/pressure": (np.float32([85_000, MISSING, 1e11]), "Pa"),
        "MetaData/height": (np.float32([1500, 700, MISSING]), "m"),
        "MetaData/dateTime": ([43_200] * 3, "seconds since 2024-01-31T00:00:00Z"),
        "MetaData/stationIdentification": ["07110", "SHIP", "*** MISSING ***"],
        "ObsValue/t": (np.float32([280, 281, MISSING]), "K"),
        "ObsError/t": (np.float32([1, 2, MISSING]), "K"),
        "QualityMarker/t": np.int32([1, 9, -2147483643]),
    }


def version_2():
    renamed = {"pressure": "air_pressure", "stationIdentification": "station_id", "QualityMarker": "PreQC"}
    variables = {"/".join(renamed.get(p, p) for p in name.split("/")): given for name, given in version_3().items()}
    del variables["MetaData/dateTime"]
    return variables | {"MetaData/datetime": ["2024-01-31T12:00:00Z"] * 3, "MetaData/time": [-6.0] * 3}


def version_1():
    variables = {"@".join(name.split("/")[::-1]): given for name, given in version_2().items() if "date" not in name}
    return variables | {"air_pressure@MetaData": variables["air_pressure@MetaData"][0]}


@pytest.mark.parametrize("version", [version_1, version_2, version_3])
def test_each_version_gives_the_same_table(tmp_path, version):
    table = read_observations(write(tmp_path / "obs", version(), {"nlocs": 3}, date_time=2024013118))
    expected = [[10, 1, 85_000, 280, 1, 1], [20, 2, 700, 281, 2, 9], [30, 3, *[np.nan] * 4]]
    np.testing.assert_array_equal(table[["lon", "lat", "level", "value", "error_std", "quality"]], expected)
    assert list(table["level_kind"]) == ["pressure", "height", "none"]
    assert list(table["level_units"][:2]) == ["Pa", "m"]
    assert list(table["station"]) == ["07110", "SHIP", ""]
    assert (table["time"] == NOON).all() and (table["units"] == "K").all()


def test_channels_and_a_variable_with_no_error(tmp_path, caplog):
    radiances = {"Channel": [7, 9], "ObsValue/tb": np.arange(6.0).reshape(3, 2), "ObsError/tb": [0.5, 0.25]}
    variables = version_3() | radiances | {"ObsValue/q": np.ones(3), "ObsValue/remark": ["a", "b", "c"]}
    table = read_observations(write(tmp_path / "obs", variables, {"Location": 3, "Channel": 2}))
    rows = table.loc[table["variable"] == "tb_9", ["row", "lon", "value", "error_std"]]
    assert rows.to_numpy().tolist() == [[1, 10, 1, 0.25], [2, 20, 3, 0.25], [3, 30, 5, 0.25]]
    assert table.loc[table["variable"] == "q", "error_std"].isna().all()
    assert "'q' has no ObsError" in caplog.text


@pytest.mark.parametrize(("absent", "message"), [("MetaData/latitude", "no 'latitude'"), ("ObsError/t", "no ObsError")])
def test_what_is_absent_is_named(tmp_path, absent, message):
    variables = {name: given for name, given in version_3().items() if name != absent}
    with pytest.raises(InputError, match=message):
        read_observations(write(tmp_path / "obs", variables, {"Location": 3}))


@pytest.mark.reference
def test_the_met_offices_file(reference):
    table = read_observations(path := reference("model_files/ioda_sst.nc"))
    with netCDF4.Dataset(path) as file:
        names = (
            "MetaData/longitude",
            "MetaData/latitude",
            *(f"Obs{g}/{table['variable'][0]}" for g in ("Value", "Error")),
        )
        expected = [np.ma.filled(file[name][:], np.nan) for name in names]
        assert list(table["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ")) == list(file["MetaData/datetime"][:])
    np.testing.assert_array_equal(table[["lon", "lat", "value", "error_std"]].T, expected)
    assert table["value"].isna().sum() == 1 and table["quality"].isna().all()


def test_a_short_quality_mark_may_be_missing_and_a_derived_value_has_its_own_error(tmp_path):
    variables = version_3() | {"QualityMarker/t": np.int16([1, -32765, 2])}
    variables |= {"DerivedObsValue/rh": [0.5, 0.6, 0.7], "DerivedObsError/rh": [0.1, 0.2, 0.3]}
    table = read_observations(write(tmp_path / "obs", variables, {"Location": 3}), format="ioda")
    np.testing.assert_array_equal(table["quality"][:3], [1, np.nan, 2])
    assert table["error_std"][3:].tolist() == [0.1, 0.2, 0.3]
