import csv
import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hoopejax import InputError
from hoopejax.io import _limits, read_observations, read_stations

HEADER = "variable,lon,lat,value,error_std\n"
PLAIN = HEADER + "t,10.5,-15,295.25,1.5\nps,350,20.25,101325.5,100\n"
EXPECTED = {
    "variable": ["t", "ps"],
    "lon": [10.5, 350],
    "lat": [-15, 20.25],
    "value": [295.25, 101325.5],
    "error_std": [1.5, 100],
}
SEMICOLONS = PLAIN.replace(",", ";")
COMMAS = SEMICOLONS.replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "obs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


SPELLINGS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "code page in a title": ("Température 2024\n\n" + PLAIN).encode("cp1252"),
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "semicolons": "sep=;\n" + SEMICOLONS,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "aligned": "# " + PLAIN.replace(",", "   ").replace("\n", " \n  "),
    "spaces": PLAIN.replace(",", " , "),
    "decimal comma": COMMAS,
    "quoted decimal comma": '"' + COMMAS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": COMMAS.replace("101325", "101.325"),
    "thousands spaces": COMMAS.replace("101325", "101\xa0325"),
    "thousands commas": PLAIN.replace("101325.5", '"101,325.5"'),
    "fortran": PLAIN.replace("295.25", "2.9525D+02"),
    "typographic": PLAIN.replace("-15", "−１５"),
    "headings": PLAIN.replace(HEADER, "Variable , LONGITUDE (°E),Latitude [deg],Value,Error Std\n"),
    "west": PLAIN.replace("lon", "lon (°W)").replace("10.5", "-10.5").replace("350", "-350"),
    "units row": PLAIN.replace(HEADER, HEADER + ",deg,deg,-,-\n"),
    "title": "variable lon lat value error_std\n" + PLAIN,
    "remarks": "# from 2024\n\n" + PLAIN.replace("\nps", "\n,,,,\n  \n#t,1,2,3,4\n# x\n" + HEADER + "ps"),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "other columns": "id," + PLAIN.replace("\nt", '\n"a,\nb",t').replace("\nps", "\n#12,ps"),
    "variance": PLAIN.replace("_std", "_variance").replace("1.5", "2.25").replace(",100\n", ",10000\n"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_table(saved, spelling):
    assert read_observations(saved(SPELLINGS[spelling]))[list(EXPECTED)].to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n", "has no header"),
        (PLAIN.replace("error_std", "error"), "row 1: no column 'error_std'"),
        (PLAIN.replace("lat", "longitude"), "row 1: the columns 'lon', 'longitude' could each be"),
        (PLAIN[:-9], "row 3: 4 cells where the header has 5. If the file is truncated"),
        (PLAIN.replace("295.25", "295,25"), "row 2: 6 cells"),
        (PLAIN.replace("\nt", '\n"t'), "row 2: a quotation mark"),
        ("title\n\n" + PLAIN.replace(",100\n", ",-1\n"), "row 5: error_std -1 is not above zero"),
        (PLAIN.replace("1.5", "0").replace(",100\n", ",0\n"), "row 2: error_std 0 is not above zero"),
        (PLAIN.replace("295.25", "about 295"), "row 2: value 'about 295' is not a number"),
        (PLAIN.replace("295.25", "2_95"), "row 2: value '2_95' is not a number"),
        (PLAIN.replace("295.25", "10²"), "row 2: value '10²' is not a number"),
        (PLAIN.replace("295.25", "inf"), "row 2: value 'inf' is not finite"),
        (HEADER + "t,10E,15S,295K,1K\n", "row 2: lon '10E' is not a number"),
        (PLAIN + "Total,,,101620.75,101.5\n", "row 4: variable 'Total' starts a row of totals"),
        (PLAIN.replace("20.25", "120"), "row 3: lat 120 is not within"),
        (PLAIN.replace("\nps", "\n"), "row 3: the variable is empty"),
        (HEADER + 't,1,2,"1,234",1\n', "row 2: value '1,234' has a decimal comma or a thousands comma"),
        (COMMAS.replace("295,25", "295.251"), "row 2: value '295.251' is ambiguous"),
        (COMMAS.replace("295,25", "295.25"), "row 2: value '295.25' does not have the file's decimal comma"),
        (PLAIN.replace("ps", "é").encode("cp1252"), "row 3: variable .* with encoding"),
        (b"PK\x03\x04" + bytes(50), "workbook"),
        (bytes(50), "neither CSV"),
    ],
)
def test_what_cannot_be_read_names_file_row_and_cause(saved, content, message):
    with pytest.raises(InputError, match=rf"obs\.csv.*{message}"):
        read_observations(saved(content))


def test_options_settle_what_is_ambiguous(saved):
    path = saved((HEADER + 'тем,1,2,"1,234",1\n').encode("cp1251"))
    assert read_observations(path, encoding="cp1251", decimal="comma").loc[0, "value"] == 1.234
    table = read_observations(path, encoding="cp1251", decimal="point")
    assert (table.loc[0, "variable"], table.loc[0, "value"]) == ("тем", 1234)


def test_names_stay_text_and_empty_cells_are_missing(saved):
    rows = "NA,1,1,NA,1\n001,1,,2,1\nu[0],1,1,,0\ne\u0301,1,1,-999.9,1\n"
    table = read_observations(saved(HEADER + rows), missing_values=[-999.9])
    assert list(table["variable"]) == ["NA", "001", "u[0]", "é"]
    assert list(table["value"].isna()) == [True, False, True, True]
    assert list(table["lat"].isna()) == [False, True, False, False]
    assert list(table["row"]) == [2, 3, 4, 5]


def test_kinds_are_renamed_or_left_out(saved):
    path = saved(HEADER + "".join(f"{kind},1,1,1,1\n" for kind in ("A_T", "B_T", "u[0]", "u0", "GPS")))
    table = read_observations(path, kinds={"*_T": "t", "B_T": "skin", "u[0]": "u", "gps": None})
    assert list(table["variable"]) == ["t", "skin", "u", "u0"]


def test_a_file_beyond_memory_is_refused(saved, monkeypatch):
    monkeypatch.setattr(_limits, "memory_limit", lambda: 100)
    with pytest.raises(InputError, match=r"obs\.csv needs about .* Split the file"):
        read_observations(saved(PLAIN))


def _timed(*cells):
    return "variable;x;value;error_std;time\n" + "".join(f"u;1;1;1;{cell}\n" for cell in cells)


DATE_FORMATS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M UTC",
    "%Y/%m/%d %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d.%m.%Y %H:%M:%S",
    "%d-%b-%Y %H:%M",
    "%a, %B %d, %Y %H:%M",
    "%Y%m%d%H%M",
    "%Y-%m-%d_%H:%M:%S",
    "%Y年%m月%d日 %H:%M",
]


@pytest.mark.parametrize("pattern", DATE_FORMATS)
@given(moment=st.datetimes(datetime.datetime(1850, 1, 1), datetime.datetime(2150, 1, 1)))
def test_dates_in_any_spelling(tmp_path, pattern, moment):
    moments = [moment.replace(second=0, microsecond=0), datetime.datetime(2024, 1, 31, 18)]
    path = tmp_path / "obs.csv"
    path.write_text(_timed(*(m.strftime(pattern) for m in moments), ""), "utf-8")
    assert list(read_observations(path)["time"]) == [*moments, pd.NaT]


def test_zones_model_times_and_a_separate_date(saved):
    midnight = datetime.datetime(2024, 2, 1)
    table = read_observations(saved(_timed("2024-02-01T09:00+09:00", "1 Feb 2024", "31.1.2024 19:00 -0500")))
    assert list(table["time"]) == [midnight] * 3
    assert list(read_observations(saved(_timed("0,5", "2024", "1e2")))["time"]) == [0.5, 2024, 100]
    assert read_observations(saved(_timed("01/02/2024")), date_order="dmy").loc[0, "time"] == midnight
    serial = saved(_timed("45323,25").replace("time", "date"))
    assert read_observations(serial).loc[0, "time"] == midnight.replace(hour=6)
    two = saved("variable,x,value,error_std,date,time\nu,1,1,1,2024-02-01,06:30\n")
    assert read_observations(two).loc[0, "time"] == midnight.replace(hour=6, minute=30)


@pytest.mark.parametrize(
    ("cell", "message"),
    [("01/02/2024", "date_order=.dmy."), ("1/2/24", "four-digit year"), ("2023-02-29", "not in the calendar")],
)
def test_doubtful_dates_are_refused(saved, cell, message):
    with pytest.raises(InputError, match=f"row 3: time '{cell}' .*{message}"):
        read_observations(saved(_timed("2024-01-01", cell)))


@given(
    rows=st.lists(
        st.tuples(
            st.text("abNA01[]é水 ,;\"'", min_size=1).map(str.strip).filter(bool),
            st.floats(allow_infinity=False),
            st.floats(1e-300, 1e300),
        ),
        max_size=6,
    ),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    mark=st.sampled_from(".,"),
)
def test_what_the_csv_module_writes_reads_back_exactly(tmp_path, rows, separator, encoding, mark):
    rows = [*rows, ("u", 0.5, 0.25)]
    with (tmp_path / "obs.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow(["variable", "value", "error_std"])
        writer.writerows([name, *(repr(n).replace(".", mark) for n in numbers)] for name, *numbers in rows)
    table = read_observations(tmp_path / "obs.csv")
    assert list(table["variable"]) == [row[0] for row in rows]
    np.testing.assert_array_equal(table[["value", "error_std"]], [row[1:] for row in rows])


def test_stations_keep_order_and_duplicates(saved):
    stations = read_stations(saved("Stations\nLatitude;Longitude;I;J\n-76,5;165;45;4\n-76,5;165;45;4\n"))
    expected = {"lon": [165, 165], "lat": [-76.5, -76.5], "i": [45, 45], "j": [4, 4], "row": [3, 4]}
    assert stations.to_dict("list") == expected
    assert stations["i"].dtype == np.int64
    assert list(read_stations(saved("lon lat\n1 2\n"))) == ["lon", "lat", "row"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [("", "no station"), ("1,,3\n", "row 2: lat"), ("1,2,3.5\n", "row 2: i '3.5'"), ("1,95,3\n", "lat 95")],
)
def test_bad_stations(saved, rows, message):
    with pytest.raises(InputError, match=message):
        read_stations(saved("lon,lat,i\n" + rows))


@pytest.mark.reference
@pytest.mark.parametrize("name", ["real", "uniform"])
def test_reference_stations(reference, name):
    path = reference(f"speedy/stations_{name}.csv")
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(read_stations(path)[["lon", "lat", "i", "j"]], expected)
