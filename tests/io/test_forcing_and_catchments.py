"""Files of forcing, and of a catchment's weather and discharge."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj

HEADER = "date,precipitation,evapotranspiration,temperature,discharge\n"
DAYS = HEADER + "2020-02-28,0,0.5,-1.5,2.25\n2020-02-29,8.5,0.25,4,\n2020-03-01,1,0.75,3,3.5\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        if isinstance(content, xr.Dataset):
            content.to_netcdf(path := tmp_path / "forcing.nc")
        else:
            (path := tmp_path / "table.csv").write_text(content, "utf-8")
        return path

    return save


def test_a_table_drives_a_model_from_its_first_date(saved):
    path = saved("time,rain (mm),wind\n2020-01-01 12:00,4,1\n2020-01-01 00:00,2,1\n2020-01-02 00:00,8,1\n")
    forcing = hj.io.read_forcing(path, time_unit="hour")
    assert sorted(forcing.values) == ["rain", "wind"]
    model = hj.Forced(hj.StepModel(lambda x, given, time: given["rain"], 6.0), forcing)
    np.testing.assert_array_equal(hj.simulate(model, 0.0, cycles=6)[1], [2, 2, 4, 4, 8, 8])


@pytest.mark.parametrize(
    ("options", "times"),
    [({}, [0, 1]), ({"label": "end"}, [1, 2]), ({"start": "2019-12-31"}, [2, 3]), ({"start": "2020-01-03"}, [-1, 0])],
)
def test_dates_count_from_the_start(saved, options, times):
    path = saved("Date;Site;RR\n02.01.2020;a;1,5\n03.01.2020;a;2,5\n")
    forcing = hj.io.read_forcing(path, {"rain": "rr"}, time_unit="day", **options)
    np.testing.assert_array_equal(forcing.times, times)
    np.testing.assert_array_equal(forcing.values["rain"], [1.5, 2.5])


def test_large_times_stay_exact(saved):
    forcing = hj.io.read_forcing(saved("time,u\n1700000001,1\n1700000002,2\n"))
    assert forcing.times.tolist() == [1700000001, 1700000002]


def test_netcdf_fields_come_in_the_grids_order(saved):
    values = np.arange(24.0).reshape(4, 2, 3)
    coordinates = {"valid": pd.date_range("2001-01-01", periods=2, freq="6h"), "lat": [30.0, 0.0, -30.0]}
    dataset = xr.Dataset(
        {"heat": (("lon", "valid", "lat"), values), "co2": ("valid", [370.0, 371.0]), "land": ("lat", [0, 1, 0])},
        coordinates | {"lon": [0.0, 90.0, 180.0, 270.0]},
    )
    grid = hj.Grid.sphere(lon=[0.0, 90.0, 180.0, 270.0], lat=[-30.0, 0.0, 30.0])
    forcing = hj.io.read_forcing(saved(dataset), time_unit="day", grid=grid)
    assert sorted(forcing.values) == ["co2", "heat"]
    np.testing.assert_array_equal(forcing.times, [0, 0.25])
    np.testing.assert_array_equal(forcing.values["heat"], values.transpose(1, 2, 0)[:, ::-1])


def test_a_models_calendar_sets_the_length_of_a_row(saved):
    time = ("time", [0, 30, 60], {"units": "days since 2000-01-01", "calendar": "360_day"})
    path = saved(xr.Dataset({"sst": ("time", [1.0, 2.0, 3.0])}, {"time": time}))
    np.testing.assert_array_equal(hj.io.read_forcing(path, start="2000-02-01", time_unit="day").times, [-30, 0, 30])
    np.testing.assert_array_equal(hj.io.read_forcing(path, time_unit="day").times, [0, 30, 60])


def test_a_lost_row_is_refused(saved):
    with pytest.raises(hj.InputError, match=r"lacks rows in 1 place\(s\), first after 4"):
        hj.io.read_forcing(saved("time,u\n" + "".join(f"{t},1\n" for t in (0, 1, 2, 3, 4, 6, 7))))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,u\n0,1\n1,\n", {}, "row 3: u '' is a gap"),
        ("time,u\n0,1\n1,-999\n", {"missing_values": [-999]}, "row 3: u '-999' is a gap"),
        ("time,u\n0,1\n0,2\n", {}, "twice"),
        ("time,u\n0,1\n,2\n", {}, "row 3: time '' is no time"),
        ("time,u\n0,1\n", {}, "needs two"),
        ("time,u\n0,1\n1,2\n", {"variables": "v"}, "no column 'v'"),
        ("time,u\n0,1\n1,2\n", {"variables": []}, "at least one"),
        ("date,u\n2020-01-01,1\n2020-01-02,2\n", {}, "time_unit"),
        (xr.Dataset({"u": ("time", [1, np.nan])}, {"time": [0, 5]}), {}, "'u' has a gap at the time 5"),
        (xr.Dataset({"rain": ("time", [1, 2])}, {"time": [0, 5]}), {"variables": "rian"}, "no series 'rian'"),
        (xr.Dataset({"u": ("row", [1, 2])}), {}, "one variable of times"),
    ],
)
def test_a_bad_forcing_is_refused(saved, content, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.io.read_forcing(saved(content), **options)


@pytest.mark.parametrize(
    "content",
    [
        DAYS,
        DAYS.replace("4,\n", "4,-999\n"),
        DAYS.replace("-28,", "-28T00:00+01:00,")
        .replace("-29,", "-29T00:00+01:00,")
        .replace("-01,", "-01T00:00+02:00,"),
        "Gauge 7\nQ (mm/d);Date;P [mm];PET;T (K)\n3,5;01/03/2020;1;0,75;276,15\nNA;29/02/2020;8,5;0,25;277,15\n"
        "2,25;28/02/2020;0;0,5;271,65\n",
    ],
)
def test_a_catchment_reads_the_same_in_any_spelling(saved, content):
    table = hj.io.read_catchment(saved(content))
    assert list(table) == HEADER.strip().split(",")
    assert table["date"].tolist() == pd.date_range("2020-02-28", periods=3).tolist()
    np.testing.assert_allclose(table.iloc[:, 1:], [[0, 0.5, -1.5, 2.25], [8.5, 0.25, 4, np.nan], [1, 0.75, 3, 3.5]])


def test_an_empty_temperature_column_is_none(saved):
    assert "temperature" not in hj.io.read_catchment(saved(HEADER + "2020-01-01,1,1,,1\n2020-01-02,1,1,,1\n"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("03-01", "03-02", "row 4: date '2020-03-02' follows 2020-02-29"),
        ("03-01", "02-28", "row 4: .* the day of row 2 again"),
        ("8.5", "", "row 3: precipitation '' is a gap"),
        ("8.5", "-99", "row 3: precipitation '-99' is not between"),
        ("-1.5", "271.65", "row 2: temperature"),
        ("3.5", "9999", "row 4: discharge '9999'"),
        ("discharge", "discharge (m3/s)", "86.4"),
        ("evapotranspiration", "wind", "no column 'evapotranspiration'"),
    ],
)
def test_a_bad_catchment_is_refused(saved, old, new, message):
    with pytest.raises(hj.InputError, match=message):
        hj.io.read_catchment(saved(DAYS.replace(old, new)))
