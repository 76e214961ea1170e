"""What becomes of each observation, and the steps that every screening shares.

A table that is being screened has the columns `fate` and `reason`. Every row starts as "used". The first step that
leaves a row out gives it its fate, and later steps do not change that. The steps change the table in place.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .._errors import InputError
from ..analysis._screening import is_gross_error
from ..io._units import conversion
from ..io.observations._table import repeated_name

FATES = {
    "used": "It enters the analysis.",
    "missing": "Its value, error, time or place is empty.",
    "rejected": "It failed the check that `reason` names.",
    "skipped": "It is of a kind or a time that is not wanted.",
    "duplicate": "It repeats an earlier row.",
    "outside": "It lies beyond the grid's edge, top or bottom.",
    "masked": "Its interpolation needs a masked point.",
    "unplaced": "Its level cannot be found among the model's.",
    "thinned": "Another row of its box was kept.",
    "merged": "It is part of a super-observation, which stands in the first row of its box.",
    "withheld": "It is kept from the filter, in order to score the analysis.",
}


def with_fates(table: pd.DataFrame) -> pd.DataFrame:
    """A copy of the table in which every row is used."""
    return table.assign(fate=repeated_name("used", len(table), FATES), reason=repeated_name("", len(table)))


def is_used(table: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """Which rows no step has left out."""
    return np.asarray(table["fate"].array == "used")


def leave_out(table: pd.DataFrame, rows: Any, fate: str, reason: str = "") -> Int[np.ndarray, " n"]:
    """Give a fate to those of the `rows`, a mask or positions, that are still used. Returns their positions."""
    chosen = np.zeros(len(table), bool)
    chosen[np.asarray(rows)] = True
    chosen &= is_used(table)
    if chosen.any():
        reasons = table["reason"].cat
        table["fate"] = table["fate"].mask(chosen, fate)
        table["reason"] = reasons.set_categories(reasons.categories.union([reason])).mask(chosen, reason)
    return np.flatnonzero(chosen)


def count_fates(table: pd.DataFrame, *, by_reason: bool = False) -> dict[str, int]:
    """How many rows met each fate that any did. With `by_reason`, the keys are such as "rejected: quality"."""
    counts = table.groupby(["fate", "reason"] if by_reason else ["fate"], observed=True).size().reset_index()
    return {": ".join(filter(None, names)): int(count) for *names, count in counts.itertuples(index=False)}


def first_row(table: pd.DataFrame, rows: Any = slice(None)) -> str:
    """The file and the row of the first of some rows, a mask or positions. Several files need the column `source`."""
    first = int(np.arange(len(table))[rows][0])
    source = table["source"].iloc[first] if "source" in table else "{path}, {row_name}".format_map(table.attrs)
    return f"{source} {table['row'].iloc[first]}"


Rows = Int[np.ndarray, " chosen"]
"""Positions in a table."""


def rows_by_text(table: pd.DataFrame, rows: Any, *columns: str) -> Iterator[tuple[tuple[str, ...], Rows]]:
    """Each group of the `rows`, a mask or positions, that agree in some columns of text, with that text.

    An absent column counts as empty. The groups come in the order of their first rows.
    """
    rows = np.arange(len(table))[rows]
    present, keys = table.filter(columns), np.zeros(len(rows), int)
    for _, column in present.items():
        codes, texts = pd.factorize(column.array[rows], use_na_sentinel=False)
        keys = keys * len(texts) + codes
    for found in pd.Series(keys).groupby(keys, sort=False).indices.values():
        first = present.iloc[rows[found[0]]].dropna()
        yield tuple(first.get(name, "") for name in columns), rows[found]


def convert_units(
    table: pd.DataFrame, rows: Any, name: str, target: str, refusal: Callable, meaning: str = "", unstated: str = ""
) -> None:
    """Bring the column `name` of some rows from the units that they state to the `target`. Errors follow the values.

    Args:
        refusal: From units that cannot be converted, the end of the error's message, which says whose the target is
            and what to do.
        meaning: What is measured, as for `conversion`.
        unstated: The units of rows that state none. By default they are taken to be in the target's.
    """
    for (units,), part in rows_by_text(table, rows, "units" if name == "value" else f"{name}_units"):
        change = conversion(units or unstated, target, meaning)
        if change is None:
            problem = f"units of {units!r} cannot be converted to the {target!r} of {refusal(units)}"
            raise InputError(f"{first_row(table, part)}: {problem}")
        table.loc[part, name] = table[name].to_numpy()[part] * change[0] + change[1]
        if name == "value":
            table.loc[part, "error_std"] = table["error_std"].to_numpy()[part] * change[0]


def leave_out_missing(table: pd.DataFrame, *columns: str) -> Rows:
    """Leave out the rows in which any of the columns is empty."""
    return leave_out(table, table[list(columns)].isna().to_numpy().any(1), "missing")


def reject_poor_quality(table: pd.DataFrame, max_quality: float) -> None:
    """Reject the rows whose `quality` is above the limit, if the table has that column."""
    if "quality" in table:
        leave_out(table, table["quality"] > max_quality, "rejected", "quality")


def duplicates(table: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """Which rows repeat an earlier one in every column but `row` and `source`. A missing value repeats none."""
    repeated = np.zeros(len(table), bool)
    suspects = (table["value"].duplicated(keep=False) & table["value"].notna()).to_numpy()
    repeated[suspects] = table.loc[suspects].drop(columns=["row", "source"], errors="ignore").duplicated()
    return repeated


def reject_gross_errors(table: pd.DataFrame, limit: float) -> Rows:
    """Reject the rows that a filter with this `gross_error` would, by the columns `forecast` and `forecast_spread`."""
    value, error, forecast, spread = table[["value", "error_std", "forecast", "forecast_spread"]].to_numpy(float).T
    with np.errstate(over="ignore", invalid="ignore"):
        gross = is_gross_error(value - forecast, error, spread, limit, np)
    return leave_out(table, gross, "rejected", "gross error")
