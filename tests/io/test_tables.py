"""Untidy text tables against the values that were written into them, and pandas tables against files."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hoopejax import InputError
from hoopejax.io import read_catchment, read_forcing, read_observations
from hoopejax.io._table import Spelling
from hoopejax.io._text_table import TextTable
from hoopejax.io.observations._read import read_requested
from hoopejax.io.observations._table import Request

# How a cell is written, and what it means.
ODD_NUMBERS = {
    **dict.fromkeys(["", " ", "NA", " NA", "nan", "-", "#N/A", "None"], np.nan),
    **{"1d2": 100, "+.5": 0.5, "5.": 5, '" 2 "': 2, " 3": 3, "1 000": 1000, "１": 1, ' "5"': 5, "4\0": 4},
    **{"9" * 19: 1e19, "9" * 30: 1e30},
}
BAD_NUMBERS = ["inf", "1e999", "True", "1_0", "0x1", "1e", "1\0" + "2"]
ODD_NAMES = {
    **{" t ": "t", '"a,b;c"': "a,b;c", '"a\nb"': "a\nb", 'a"b': 'a"b', '"a""b"': 'a"b', '"a" ': "a", ' "a"': "a"},
    **{name: name for name in ("NA", "é", "001", "1.50", "True", "a name that is longer than the rest")},
}
NO_DATA = ["", " ", "# comment", '# 5" pipe', '# a,"b;"c', "#,,,", "#;;;", "```", "\t\t\t"]


@st.composite
def tables(draw, last_value=None):
    """The text of a file, and each row's name, value, error and last line."""
    separator, mark = draw(st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ".")]))
    order = draw(st.permutations(["variable", "value", "error_std"]))
    order.insert(draw(st.integers(1, 3)), "other")
    end = draw(st.sampled_from(["", "", separator]))
    header = separator.join(order) + end
    no_data = st.lists(st.sampled_from([*NO_DATA, header, separator * 3, f'""{separator} {separator}']), max_size=1)
    numbers = st.floats(1e-30, 1e30).map(lambda x: (repr(x), x)) | st.sampled_from(list(ODD_NUMBERS.items()))
    names = st.just(("t", "t")) | st.sampled_from(list(ODD_NAMES.items()))
    rows = [(("t", "t"), ("0.5", 0.5), ("2", 2)), *draw(st.lists(st.tuples(names, numbers, numbers), max_size=3))]
    rows += [(("t", "t"), (last_value, None), ("2", 2))] if last_value else []

    text, expected = f"{header}\n", []
    for name, value, error in rows:
        cells = {"value": value[0].replace(".", mark), "error_std": error[0].replace(".", mark)}
        cells |= {"variable": name[0], "other": draw(st.sampled_from(["#1", "\xa0", *ODD_NAMES]))}
        text += "".join(f"{line}\n" for line in [*draw(no_data), separator.join(map(cells.get, order)) + end])
        expected.append((name[1], value[1], error[1], text.count("\n")))
    text = text.removesuffix(draw(st.sampled_from(["", "\n"])))
    return text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"]))), expected


@settings(max_examples=150)
@given(table=tables())
def test_an_untidy_table_gives_what_was_written(tmp_path, table):
    text, expected = table
    (path := tmp_path / "obs.csv").write_bytes(text.encode())
    read = read_observations(path)
    assert read["variable"].tolist() == [row[0] for row in expected]
    np.testing.assert_array_equal(read[["value", "error_std", "row"]], [row[1:] for row in expected])


@pytest.mark.parametrize("cell", BAD_NUMBERS)
@settings(max_examples=5)
@given(data=st.data())
def test_a_bad_number_is_named_with_its_line(tmp_path, cell, data):
    text, expected = data.draw(tables(cell))
    (path := tmp_path / "obs.csv").write_bytes(text.encode())
    with pytest.raises(InputError, match=f"row {expected[-1][-1]}: value '{cell[0]}.*' is not (a number|finite)"):
        read_observations(path)


def timed_file(folder, cells):
    (path := folder / "obs.csv").write_text("id,variable,value,std,time" + "".join(f"\n1,t,1,1,{x}" for x in cells))
    return path


@settings(max_examples=75)
@given(
    rows=st.lists(
        st.tuples(
            st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2250, 1, 1)),
            st.sampled_from([("", 0), ("Z", 0), ("+09:00", 540), ("+01:00", 60), ("-03:30", -210)]),
        ),
        min_size=1,
        max_size=3,
    ),
    length=st.sampled_from([16, 19, 21, 23, 26]),
    gap=st.sampled_from([[], [], [""], ["NA"]]),
)
def test_iso_times_give_what_was_written(tmp_path, rows, length, gap):
    clocks = [time.isoformat(timespec="microseconds")[:length] for time, _ in rows]
    zones, minutes = zip(*(zone for _, zone in rows), strict=True)
    times = read_observations(timed_file(tmp_path, [*map(str.__add__, clocks, zones), *gap]))["time"]
    expected = np.array(clocks, "datetime64[us]") - np.array(minutes, "timedelta64[m]")
    assert times.to_numpy().tolist() == expected.tolist() + [None] * len(gap)


@pytest.mark.parametrize(
    "cell", ["now", "2024", "2024-01", "2024-01-31 06:00:60", "2024-01-31 24:00:00", "2024-13-31 06:00:00"]
)
def test_what_is_no_time_is_refused_among_iso_times(tmp_path, cell):
    with pytest.raises(InputError, match=f"row 3: time '{cell}'"):
        read_observations(timed_file(tmp_path, ["2024-01-31 06:00:00", cell]))


def test_a_decimal_comma_far_down_a_file_is_noticed(tmp_path):
    path, rows = tmp_path / "obs.csv", "t;1;1\n" * 200 + "t;1;0,5\n"
    path.write_text(f"variable;value;std\n{rows}")
    assert read_observations(path)["error_std"].iloc[-1] == 0.5
    path.write_text(f"variable;value;std\nt;1.234;1\n{rows}")
    with pytest.raises(InputError, match=r"row 2: value '1\.234' is ambiguous"):
        read_observations(path)


@pytest.mark.parametrize("encoding", ["cp1251", "cp932"])
def test_a_code_page_is_asked_for_and_never_guessed(tmp_path, caplog, encoding):
    (path := tmp_path / "table.csv").write_text("time,ветер\n0,1\n1,2\n", encoding)
    for variables in (None, "ветер"):
        with pytest.raises(InputError, match=r"row 1: .* name its encoding"):
            read_forcing(path, variables)
        assert list(read_forcing(path, variables, encoding=encoding).values) == ["ветер"]
    path.write_text("variable,value,std,station\nt,1,1,Омск\nt,1,1,Орск\n", encoding)
    assert "station" not in read_observations(path) and "name its encoding" in caplog.text
    assert read_observations(path, encoding=encoding)["station"].tolist() == ["Омск", "Орск"]


def test_a_degree_sign_needs_no_encoding(tmp_path):
    (path := tmp_path / "table.csv").write_text("variable,value,std,lon (°W)\nt,1,1,10\n", "cp1252")
    assert read_observations(path)["lon"].tolist() == [-10]
    path.write_text("date,P,PET,T (°F),Q\n2020-01-01,1,1,50,1\n", "cp1252")
    np.testing.assert_allclose(read_catchment(path)["temperature"], [10])


def test_a_byte_order_mark_overrules_the_encoding_and_joined_files_have_several(tmp_path):
    (path := tmp_path / "obs.csv").write_bytes("variable,value,std\né,1,1\n".encode("utf-8-sig") * 2)
    assert read_observations(path, encoding="cp1251")["variable"].tolist() == ["é", "é"]


def test_a_long_name_or_an_impossible_date_far_down_a_file_is_noticed(tmp_path):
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
def test_pandas_reads_the_numbers_of_usual_files(tmp_path, body):
    header = "name;x" if ";" in body else "name\tx\t" if "\t" in body else "name,x"
    (path := tmp_path / "table").write_bytes(gzip.compress(f"Title\n{header}\n{body}".encode()))
    table = TextTable(path, Spelling(), {"name": [["name"]], "x": [["x"]]}, [["name"], ["x"]]).read(numeric=["x"])
    np.testing.assert_array_equal(table.columns["x"].to_numpy(), [1.5, np.nan])
    assert (list(table.names("name")), table.rows.tolist()) == (["a", "b,c"], [3, 6])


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
