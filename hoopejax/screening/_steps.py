"""The steps that every screening shares: units, missing values, quality, duplicates and gross errors."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._errors import InputError
from ..analysis._screening import is_gross_error
from ..io._units import conversion
from ..io.observations._table import where
from ._fates import leave_out

Rows = Int[np.ndarray, " chosen"]
"""Positions in a table."""


def rows_by_text(table: pd.DataFrame, rows: Rows, *columns: str) -> Iterator[tuple[tuple[str, ...], Rows]]:
    """Each group of the `rows` that agree in some columns of text, with that text. An absent column counts as empty."""
    if not len(rows):
        return
    parts = {name: table[name].array[rows] if name in table else np.zeros(len(rows), np.int8) for name in columns}
    groups = pd.DataFrame(parts).groupby(list(columns), observed=True, sort=False, dropna=False).indices
    for key, found in sorted(groups.items(), key=lambda item: item[1][0]):
        texts = key if isinstance(key, tuple) else (key,)
        yield tuple(text if isinstance(text, str) else "" for text in texts), rows[found]


def unit_changes(
    table: pd.DataFrame,
    rows: Rows,
    column: str,
    target: str,
    refusal: Callable[[str], str] | None = None,
    *,
    meaning: str = "",
    unstated: str = "",
) -> Float[np.ndarray, "2 chosen"]:
    """The scale and the offset that bring some rows from the units in a `column` to the `target` units.

    Args:
        refusal: From units that cannot be converted, the end of the error's message, which says whose the target is
            and what to do. Without it, such rows get NaN.
        meaning: What is measured, as for `conversion`.
        unstated: The units of rows that state none. By default they are taken to be in the target's.
    """
    changes = np.empty((2, len(table)))
    for (units,), part in rows_by_text(table, rows, column):
        change = conversion(units or unstated, target, meaning)
        if change is None and refusal is not None:
            raise InputError(
                f"{where(table, part[0])}: units of {units!r} cannot be converted to the {target!r} of {refusal(units)}"
            )
        changes[0, part], changes[1, part] = change or (np.nan, np.nan)
    return changes[:, rows]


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


def leave_out_duplicates(table: pd.DataFrame) -> Rows:
    """Leave out the rows that repeat an earlier one which is used."""
    return leave_out(table, duplicates(table), "duplicate")


def reject_gross_errors(table: pd.DataFrame, limit: float) -> Rows:
    """Reject the rows that a filter with this `gross_error` would, by the columns `forecast` and `forecast_spread`."""
    value, error, forecast, spread = table[["value", "error_std", "forecast", "forecast_spread"]].to_numpy(float).T
    with np.errstate(over="ignore", invalid="ignore"):
        gross = is_gross_error(value - forecast, error, spread, limit, np)
    return leave_out(table, gross, "rejected", "gross error")
