"""What becomes of each observation.

A table that is being screened has the columns `fate` and `reason`. Every row starts as "used". The first step that
leaves a row out gives it its fate, and later steps do not change that. The steps change the table in place.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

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
    first = np.zeros(len(table), np.int8)
    return table.assign(
        fate=pd.Categorical.from_codes(first, pd.Index(FATES)), reason=pd.Categorical.from_codes(first, pd.Index([""]))
    )


def is_used(table: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """Which rows no step has left out."""
    return (table["fate"] == "used").to_numpy(copy=True)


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


def first_row(table: pd.DataFrame, rows: np.ndarray) -> str:
    """The first of some rows, a mask or positions, as messages name it: by the columns `source` and `row`."""
    first = int(np.arange(len(table))[rows][0])
    return f"{table['source'].iloc[first]} {table['row'].iloc[first]}"
