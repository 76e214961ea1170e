"""Units as CF spells them, and times in each of its calendars."""

import datetime
import subprocess
import sys

import cftime
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hoopejax import InputError
from hoopejax.io._cf_coordinates import decode_times, read_cf_times
from hoopejax.io._dates import calendar_of, read_times, seconds_since
from hoopejax.io._units import COMMON, conversion, unit_by_pint


@pytest.mark.parametrize(
    ("source", "target", "scale"),
    [
        ("µg/m³", "kg m-3", 1e-9),
        ("1.e-3", "1", 1e-3),
        (".001", "1.E-3", 1),
        ("1.e+2 Pa", "hPa", 1),
        ("W m{-2}", "W/m2", 1),
        ("W M-2", "mW m^-2", 1000),
        ("mm/day", "m s-1", 1e-3 / 86_400),
        ("m2 s-2", "J kg-1", 1),
        ("degC/h", "K day-1", 24),
        ("mmol m-3", "umol/L", 1),
        ("ppbv", "mol mol-1", 1e-9),
        ("10-3", "1", 1e-3),
        ("(0 - 1)", "%", 100),
        ("kt", "M/S", 1852 / 3600),
        ("mb", "PA", 100),
        ("MPa", "mPa", 1e9),
        ("Sv", "m3 s-1", 1e6),
        ("rad", "degrees_north", 180 / np.pi),
        ("m of water equivalent", "m of water  equivalent", 1),
        ("unitless", "K", 1),
        ("", "furlongs of ice", 1),
    ],
)
def test_conversions(source, target, scale):
    np.testing.assert_allclose(conversion(source, target), (scale, 0), rtol=1e-14)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("ug m-3", "ppbv"),
        ("ppbv", "kg kg-1"),
        ("m3 m-3", "g/g"),
        ("mm/day", "kg m-2 s-1"),
        ("W m-2", "1"),
        ("rad", "1"),
        ("ppt", "ppb"),
        ("DU", "kg"),
        ("m of water equivalent", "m"),
        ("9**9**9", "1"),
        ("m/(", "m"),
    ],
)
def test_units_that_differ_are_never_taken_to_agree(source, target):
    assert conversion(source, target) is None


def test_salinity_has_one_scale_under_many_names():
    names = ["psu", "PSS-78", "1", "1e-3", "0.001", "g/kg", "g kg-1", "ppt", "‰"]
    found = [conversion(a, b, "sea_water_salinity") for a in names for b in names]
    np.testing.assert_allclose(found, [(1, 0)] * len(found), rtol=1e-14)
    assert conversion("psu", "1") == (1, 0)
    assert conversion("psu", "kg kg-1") == (1e-3, 0)
    assert conversion("g/kg", "1", "specific_humidity") == (1e-3, 0)


def test_common_units_are_as_pint_has_them_and_do_not_load_it():
    assert {name: unit_by_pint(name) for name in COMMON} == COMMON
    code = "from hoopejax.io._units import conversion as c; import sys; c('hPa', 'Pa'); print('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False"


@pytest.mark.parametrize(
    ("calendar", "expected"),
    [
        ("gregorian", "1900-03-01 06:00:00"),
        ("JULIAN", "1900-02-29 06:00:00"),
        ("365_day", "1900-03-01 06:00:00"),
        ("all_leap", "1900-02-29 06:00:00"),
        ("360d", "1900-02-30 06:00:00"),
    ],
)
def test_the_sixtieth_day_in_each_calendar(calendar, expected):
    times = decode_times([59 * 24, np.nan], "h since 1900-01-01 09:00 +3", calendar)
    assert str(times.tolist()[0]) == expected and times.tolist()[1] is None
    (written,) = read_times([expected], None, calendar=calendar_of(times))
    np.testing.assert_array_equal(seconds_since(times, written), [0, np.nan])


@given(st.sampled_from(["julian", "noleap", "all_leap", "360_day"]), st.lists(st.integers(-(10**6), 10**6), min_size=1))
def test_model_calendars_agree_with_cftime(calendar, hours):
    units = "hours since 1850-02-28 12:00:00"
    times = decode_times(hours, units, calendar)
    assert times.tolist() == cftime.num2date(hours, units, calendar).tolist()
    np.testing.assert_array_equal(seconds_since(times, times[0]), 3600 * (np.array(hours) - hours[0]))


def test_real_dates_are_taken_as_written_in_a_models_calendar():
    (model,) = decode_times([1], "months since 2000-01-01", "360_day")
    assert seconds_since(np.array(["2000-03-01"], "datetime64[us]"), model) == 30 * 86_400
    assert seconds_since([model], np.datetime64("2000-01-30")) == 86_400
    assert seconds_since([model], datetime.datetime(2000, 1, 30)) == 86_400
    with pytest.raises(InputError, match=r"2000-01-31.* is not in the calendar '360_day'"):
        seconds_since([model], np.datetime64("2000-01-31"))
    with pytest.raises(InputError, match="as dates, or as numbers"):
        seconds_since([model], 3.0)
    with pytest.raises(InputError, match="calendar 'lunar' is none of"):
        decode_times([1], "days since 2000-01-01", "lunar")


def test_a_calendar_of_the_files_own_gives_days(tmp_path):
    with netCDF4.Dataset(tmp_path / "file", "w", diskless=True) as file:
        variable = file.createVariable("time", "f8")
        variable[...] = 12
        variable.setncatts({"month_lengths": [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], "leap_year": 2000})
        days = []
        for date in ("2003-12-31", "2004-02-28", "2004-03-01", "2005-03-01"):
            variable.units = f"hours since {date}"
            days.append(read_cf_times(variable))
    assert np.diff(days).tolist() == [59, 2, 365]


@given(st.integers(1, 1700), st.integers(0, 200_000), st.sampled_from(["standard", "julian", "proleptic_gregorian"]))
def test_early_dates_are_those_of_their_calendar(year, days, calendar):
    units = f"days since {year:04}-01-01"
    written = cftime.num2date(days, units, calendar).isoformat()
    decoded = decode_times([days, days + 1], units, calendar)
    assert str(decoded[0])[:10] == written[:10]
    (typed,) = read_times([written], lambda _, why: InputError(why), calendar=calendar_of(decoded))
    assert seconds_since(decoded, typed).tolist() == [0, 86_400]


def test_a_leap_day_that_only_the_julian_years_have():
    (typed,) = read_times(["1500-02-29"], lambda _, why: InputError(why))
    assert seconds_since(decode_times([1], "days since 1500-02-28"), typed) == 0


def test_hours_that_are_stored_as_days_in_float32_are_whole():
    with netCDF4.Dataset("times", "w", diskless=True) as file:
        file.createDimension("time", 2400)
        variable = file.createVariable("time", "f4", "time")
        variable[:], variable.units = np.arange(2400) / 24, "days since 2024-01-01"
        np.testing.assert_array_equal(read_cf_times(variable), np.datetime64("2024-01-01T00") + np.arange(2400))
