"""Time series that drive a model, from a text table or a NetCDF file."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from .._errors import InputError, argument, listing, suggestion
from ..geometry._grid import Grid
from ..models._forcing import Forcing
from ..observations._stray import find_code
from ._cf_coordinates import is_dated, read_cf_times
from ._dates import model_times
from ._netcdf import SIGNATURES, is_numeric, open_netcdf, read_values, text_attribute
from ._table import TIME_HEADINGS, Spelling, mask_codes, split_units
from ._text import UNREADABLE, encoding_advice, first_bytes
from ._text_table import TextTable
from .model_files._grid_file import read_field
from .model_files._layout import axis_values

_Series = tuple[Shaped[np.ndarray, " rows"], dict[str, Float[np.ndarray, "rows ..."]]]


def read_forcing(
    path: str | Path,
    variables: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    start: Any = None,
    time_unit: str | None = None,
    label: Literal["start", "end"] = "start",
    grid: Grid | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    missing_values: Sequence[float] = (),
) -> Forcing:
    """Read the time series for `Forced` from a text table with a column `time` or `date`, or from NetCDF.

    The values keep the file's units. The rows may come in any order, but each needs every value.

    Args:
        path: The file.
        variables: The columns or variables to read, or a dict from the names that the step gets to the file's.
            The default is all that vary in time.
        start: The file's time at model time 0. By default numbers stay as they are, and dates count from the
            start of the first row.
        time_unit: For dates, what one unit of model time is: "second", "minute", "hour" or "day".
        label: Whether a row's time is the start or the end of the period for which it holds.
        grid: The model's grid. A NetCDF variable that lies on it is put in its order.
        encoding, decimal, date_order, missing_values: As for `read_observations`.

    Raises:
        InputError: The file cannot be read, could be read in two ways, or has a gap.
    """
    path = Path(path)
    names = [variables] if isinstance(variables, str) else variables
    wanted = None if names is None else dict(names) if isinstance(names, Mapping) else {name: name for name in names}
    if wanted is not None and not (wanted and all(isinstance(name, str) for name in (*wanted, *wanted.values()))):
        raise InputError(f"{argument('variables')} must name at least one of the file's series, not {variables!r:.60}.")
    if first_bytes(path).startswith(SIGNATURES):
        times, values = _read_netcdf(path, wanted, grid)
    else:
        times, values = _read_text(path, wanted, Spelling(encoding, decimal, date_order, missing_values))
    if len(times) < 2:
        raise InputError(f"{path} has {len(times)} row(s). A forcing needs two, to tell how long a row holds.")
    for name, series in values.items():
        gaps, problem = ~np.isfinite(mask_codes(series, missing_values)), "has a gap"
        if not gaps.any() and (code := find_code(series)) is not None:
            gaps, problem = series == code, f"is {code:g}"
        if gaps.any():
            time = times[np.argwhere(gaps)[0][0]]
            raise InputError(f"{path}: {name!r} {problem} at the time {time}. Fill in the missing value.")
    order = np.argsort(times, kind="stable")
    times, dated = times[order], times.dtype.kind in "MO"
    elapsed = model_times(times, start if start is not None else times[0] if dated else 0, time_unit)
    _check_spacing(path, times, np.diff(elapsed))
    if dated and start is None and label == "end":
        elapsed = elapsed + elapsed[1]
    return Forcing({name: series[order] for name, series in values.items()}, elapsed, label)


def _check_spacing(path: Path, times: np.ndarray, lengths: Float[np.ndarray, " intervals"]) -> None:
    shown = times.astype("datetime64[s]") if times.dtype.kind == "M" else times
    if (twice := lengths == 0).any():
        raise InputError(f"{path} has the time {shown[twice.argmax()]} twice. Keep one row for each time.")
    usual = np.median(lengths)
    if (long := lengths > 1.5 * usual).any() and np.mean(np.abs(lengths / usual - 1) < 0.1) > 0.7:
        raise InputError(
            f"{path} lacks rows in {long.sum()} place(s), first after {shown[long.argmax()]}, but the model needs a "
            "value. Fill them in. If the row before a gap is to hold through it, repeat that row."
        )


def _read_text(path: Path, wanted: dict[str, str] | None, spelling: Spelling) -> _Series:
    columns = {name: [[name]] for name in (wanted or {}).values()}
    file = TextTable(path, spelling, TIME_HEADINGS | columns, [["time", "date"], *([name] for name in columns)])
    if wanted is None:
        clock = {at for found in file.matches.values() for at in found}
        names = [split_units(heading)[0].strip() for at, heading in enumerate(file.headings) if at not in clock]
        wanted = {name: name for name in names if name}
        if not wanted:
            raise InputError(f"{path} has times, but no other column. Add one for each series.")
        if UNREADABLE in "".join(names):
            raise InputError(f"{path}, row {file.header + 1}: a heading cannot be decoded. {encoding_advice()}")
        return _read_text(path, wanted, spelling)
    table = file.read(numeric=columns)
    numbers = {name: table.numbers(name) for name in columns}
    for name, series in numbers.items():
        table.refuse(name, np.isnan(series), "is a gap, but the model needs a value. Fill it in.")
    return table.complete_times(), {name: numbers[source] for name, source in wanted.items()}


def _read_netcdf(path: Path, wanted: dict[str, str] | None, grid: Grid | None) -> _Series:
    with open_netcdf(path) as file:
        lines = {name: each for name, each in file.variables.items() if each.ndim == 1 and is_numeric(each)}
        clocks = [name for name in lines if name.casefold() == "time"] or [x for x in lines if is_dated(lines[x])]
        if len(clocks) != 1:
            raise InputError(f"{path} needs one variable of times, but has {len(clocks)}. Call the right one 'time'.")
        clock = lines[clocks[0]]
        times, (along,) = read_cf_times(clock) if is_dated(clock) else axis_values(clock), clock.dimensions
        others = {*clocks, along, text_attribute(clock, "bounds"), text_attribute(clock, "climatology")}
        known = [x for x, v in file.variables.items() if along in v.dimensions and is_numeric(v) and x not in others]
        if not known:
            raise InputError(f"{path} has no variable along {along!r}. Add one for each series.")
        values = {}
        for name in dict.fromkeys(wanted.values() if wanted else known):
            if name not in known:
                raise InputError(f"{path} has no series {name!r}, only {listing(known)}.{suggestion(name, known)}")
            series = np.moveaxis(read_values(file[name]), file[name].dimensions.index(along), 0)
            values[name] = series.reshape(len(series), *(size for size in series.shape[1:] if size != 1))
    if pd.isna(times).any():
        raise InputError(f"{path}: {clocks[0]!r} has a missing value. Give every row its time.")
    for name, series in values.items():
        if grid is not None and series.ndim > 1 and math.prod(series.shape[1:]) % math.prod(grid.shape) == 0:
            values[name] = read_field(path, name, along, grid)
    return times, {name: values[source] for name, source in wanted.items()} if wanted else values
