"""Observations in a text table."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError
from .._dates import read_times
from .._numbers import read_numbers
from .._table import Table, read_table
from ._table import COORDINATES, Request, observation_table

_NUMERIC = (*COORDINATES, "value", "error_std", "error_variance")
_SHEET_EPOCH = np.datetime64("1899-12-30", "us")


def read_csv(path: Path, request: Request) -> pd.DataFrame:
    """Read one observation per row."""
    table = read_table(
        path,
        request.columns(),
        request.required(),
        numeric=_NUMERIC,
        encoding=request.encoding,
        expected=request.variables,
    )
    columns: dict[str, Any] = dict(read_numbers(table, _NUMERIC, request.decimal))
    columns |= {name: table.text(name) for name in ("variable", "units") if name in table.cells}
    _refuse_totals(table, columns["value"])
    notes = []
    if table.cells.keys() & {"date", "time"}:
        try:
            columns["time"] = _times(table, request.date_order)
        except InputError as error:
            if request.needs_time:
                raise
            notes.append(f"The times were not read. {error}")
    return observation_table(path, columns, table.rows, request, row_name="row", units=table.units, notes=notes)


def _times(table: Table, date_order: str | None) -> np.ndarray:
    """The column `time`, or `date`, or the two joined where `time` is only a clock."""
    dates, times = table.cells.get("date"), table.cells.get("time")
    if dates is not None and times is not None:
        times = [
            time if len(time) > 4 and time[:4].isdigit() and time[4] in "-/" else f"{date} {time}".strip()
            for date, time in zip(dates, times, strict=True)
        ]
    cells = times or dates or []
    joined = dataclasses.replace(table, cells={"time": cells})
    read = read_times(cells, functools.partial(joined.error, "time"), date_order)
    if times is None and read.dtype.kind == "f" and not ((read < 10_000) | (read > 100_000)).any():
        return _SHEET_EPOCH + np.rint(read * 86_400).astype("timedelta64[s]")  # A spreadsheet's day numbers.
    return read


def _refuse_totals(table: Table, values: np.ndarray) -> None:
    last = table.cells["variable"][-1].casefold() if len(values) > 1 else ""
    if last.rstrip("s:") in ("total", "sum") and np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-3):
        raise table.error("variable", len(values) - 1, "starts a row of totals. Remove the row.")
