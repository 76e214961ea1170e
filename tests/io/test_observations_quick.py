"""The compiled reading of regular rows against the plain one, and pandas tables against files."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hoopejax import InputError
from hoopejax.io import read_observations
from hoopejax.io._table import read_table
from hoopejax.io.observations._csv import read_csv
from hoopejax.io.observations._read import read_requested
from hoopejax.io.observations._table import Request

ODD_NUMBERS = [
    *("", " ", "NA", "nan", "-", "#N/A", "None", "inf", "1e999", "True", "1_0", "0x1", "1e", "1d2", "+.5", "5.", "-0"),
    *("1,5", '"1,5"', "1.234", '"1,234"', '" 2 "', " 3", "4\t", "1 000", "１", "9" * 19, "9" * 30, '"', "1e-400"),
    *(" NA", ' "5"'),
]
ODD_TEXTS = [
    "",
    " t ",
    '"a,b;c"',
    '"a\nb"',
    'a"b',
    '"a""b"',
    '"a" ',
    "#1",
    " #2",
    ' "a"',
    '"#3"',
    "NA",
    "é",
    "\xa0",
    '"',
    "001",
    "a name that is longer than the rest",
]
ODD_LINES = ["", " ", "# remark", '# 5" pipe', "#,,,", "#;;;", ",,,", ";;;", " , , , ", "t", '"",,,', "```", "\t\t\t"]


@st.composite
def tables(draw):
    separator, mark = draw(st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ".")]))
    order = draw(st.permutations(["variable", "value", "error_std", "other"]))
    end = draw(st.sampled_from(["", "", separator]))
    numbers = st.floats(1e-30, 1e30).map(lambda x: repr(x).replace(".", mark))
    rows = [
        [draw(numbers) if name in ("value", "error_std") else "t" for name in order]
        for _ in range(draw(st.integers(1, 3)))
    ]
    for _ in range(draw(st.integers(0, 2))):
        row, at = draw(st.sampled_from(rows)), draw(st.integers(0, 3))
        row[at] = draw(st.sampled_from(ODD_NUMBERS if order[at] in ("value", "error_std") else ODD_TEXTS))
    lines = [separator.join(row) + end for row in [order, *rows]]
    for line in draw(st.lists(st.sampled_from([*ODD_LINES, lines[0], f"{lines[1]}{separator}9"]), max_size=2)):
        lines.insert(draw(st.integers(1, len(lines))), line)
    newline = draw(st.sampled_from(["\n", "\n", "\r\n", "\r"]))
    return newline.join(lines) + draw(st.sampled_from(["", "\n", newline]))


@settings(max_examples=300)
@given(text=tables(), decimal=st.sampled_from([None, None, "point", "comma"]), piece=st.sampled_from([9, 999]))
def test_both_readings_give_the_same_table_or_the_same_message(tmp_path, monkeypatch, text, decimal, piece):
    monkeypatch.setattr("hoopejax.io._regular_rows._PIECE", piece)
    (path := tmp_path / "obs.csv").write_bytes(text.encode())

    def outcome(plain):
        try:
            return read_csv(path, Request(decimal=decimal), plain=plain).to_csv()
        except InputError as error:
            return str(error)

    assert outcome(False).replace("-0.0", "0.0") == outcome(True).replace("-0.0", "0.0")


@settings(max_examples=150)
@given(
    times=st.lists(st.datetimes(), min_size=1, max_size=3),
    length=st.sampled_from([16, 19, 21, 23, 26]),
    zone=st.sampled_from(["", "Z", "+09:00", "-03:30"]),
    slips=st.lists(st.tuples(st.integers(0, 31), st.sampled_from("0369 T:-x")), max_size=1),
    gap=st.sampled_from([[], [""], ["NA"]]),
)
def test_both_readings_give_the_same_times_or_the_same_message(tmp_path, times, length, zone, slips, gap):
    cells = [time.isoformat(timespec="microseconds")[:length] + zone for time in times]
    for at, letter in slips:
        cells[-1] = cells[-1][:at] + letter + cells[-1][at + 1 :]
    (path := tmp_path / "obs.csv").write_text("variable,value,std,time" + "".join(f"\nt,1,1,{x}" for x in gap + cells))

    def outcome(plain):
        try:
            return read_csv(path, Request(), plain=plain)["time"].to_numpy().tolist()
        except InputError as error:
            return str(error)

    assert outcome(False) == outcome(True)


def test_a_long_name_or_an_impossible_date_far_down_a_file_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr("hoopejax.io._regular_rows._PIECE", 10_000)
    path, name = tmp_path / "obs.csv", "température à deux mètres au-dessus du sol"
    rows = "variable,value,std,time\n" + "t,1,1,2023-02-28T23:59:59.5-01:00\n" * 2000
    path.write_text(f"{rows}{name},1,1,2023-03-01T00:00:01.0-01:00", "utf-8")
    table = read_observations(path)
    assert table["variable"].tolist() == ["t"] * 2000 + [name]
    assert table["time"].iloc[-2:].astype(str).tolist() == ["2023-03-01 00:59:59.500", "2023-03-01 01:00:01.000"]
    path.write_text(f"{rows}t,1,1,2023-02-29T00:00:01.0-01:00")
    with pytest.raises(InputError, match=r"row 2002: time .* is not in the calendar"):
        read_observations(path)


@pytest.mark.parametrize(
    "body", ['"a",1.5\n\n# remark, 5 m\n"b,c",NA\r\n', "a;1,5\n;\n#\nb,c;\n", "a\t1.5\t\n\n\nb,c\t-\t"]
)
def test_usual_files_are_not_left_to_the_plain_reading(tmp_path, body):
    header = "name;x" if ";" in body else "name\tx\t" if "\t" in body else "name,x"
    (path := tmp_path / "table").write_bytes(gzip.compress(f"Title\n{header}\n{body}".encode()))
    table = read_table(path, {"name": [["name"]], "x": [["x"]]}, [["name"], ["x"]], numeric=["x"])
    np.testing.assert_array_equal(table.numbers["x"], [1.5, np.nan])
    assert (list(table.cells["name"]), table.rows.tolist()) == (["a", "b,c"], [3, 6])


def test_a_pandas_table_is_read_like_its_file(tmp_path):
    frame = pd.DataFrame(
        {
            "Variable": ["t", "t", None],
            "Longitude": [1, 2, 3],
            "lat": ["1.5", "2", ""],
            "pressure (hPa)": [850, None, None],
            "height": [None, 700, None],
            "value": [1.0, 2.0, None],
            "error_variance": 4,
            "time": pd.to_datetime(["2024-01-31 09:00+09:00"] * 3),
            "station": ["007", "SHIP", None],
        }
    )
    frame.to_csv(tmp_path / "obs.csv", index=False)
    table, expected = read_requested(frame, None, Request()), read_observations(tmp_path / "obs.csv")
    pd.testing.assert_frame_equal(table, expected.assign(row=[1, 2, 3]))
    pd.testing.assert_frame_equal(read_requested(table, None, Request()), table)
    with pytest.raises(InputError, match="observations has no column 'value'"):
        read_requested(frame.drop(columns="value"), None, Request())


def test_an_xarray_dataset_is_read_with_its_units():
    columns = {"value": ("obs", [1.0, 2.0], {"units": "K"}), "pressure": ("obs", [850, 500], {"units": "hPa"})}
    table = read_requested(xr.Dataset(columns | {"variable": "t", "error_std": 0.5}), None, Request())
    shown = table[["variable", "value", "units", "level", "level_units", "error_std"]]
    assert shown.to_numpy().tolist() == [["t", 1, "K", 850, "hPa", 0.5], ["t", 2, "K", 500, "hPa", 0.5]]


@pytest.mark.parametrize("row", ["ps;850.5;1;1,556", "ps;850,5;1;1.556", "ps;1.850,5;1;1.556", "ps;850;1;1556"])
def test_a_station_height_has_the_decimal_mark_of_the_values(tmp_path, row):
    (path := tmp_path / "obs.csv").write_text(f"variable;value;error_std;station_height\n{row}\n")
    assert read_observations(path)["station_height"].tolist() == [1556]
