"""What became of each observation, counted and told."""

import collections

import numpy as np
import pandas as pd

FATES = ("used", "missing", "rejected", "skipped", "duplicate", "outside", "masked", "unplaced", "thinned", "merged")
_COUNTED_AS = {"masked": "outside", "unplaced": "outside", "duplicate": "skipped"}
_REASONS = ("", "quality", "station height", "gross error")


def origin(table: pd.DataFrame, rows: np.ndarray) -> str:
    """The file and the row of the first observation for which `rows` holds."""
    first = int(np.argmax(rows))
    return f"{table['source'].iloc[first]} {table['row'].iloc[first]}"


def count_fates(table: pd.DataFrame) -> collections.Counter[str]:
    """How many observations were "used", "missing", "rejected", "outside" the grid or "skipped"."""
    counts: collections.Counter[str] = collections.Counter()
    for fate, count in table["fate"].value_counts().items():
        counts[_COUNTED_AS.get(str(fate), str(fate))] += int(count)
    return counts


def fate_notes(table: pd.DataFrame) -> list[str]:
    """Notes that name the first observation which was left out for each reason that the counts do not show."""
    notes = []
    if (rows := table["fate"].isin(["outside", "masked"]).to_numpy()).any():
        notes.append(f"The first observation outside the grid or at masked points is {origin(table, rows)}.")
    if (rows := (table["fate"] == "duplicate").to_numpy()).any():
        notes.append(
            f"{origin(table, rows)} is an exact duplicate of an earlier observation, so it is skipped "
            f"({rows.sum():,} in all)."
        )
    return notes


def reject(table: pd.DataFrame, rows: np.ndarray, reason: str) -> pd.DataFrame:
    """The table with some rows rejected, and why in the column `reason`."""
    reasons = table["reason"] if "reason" in table else pd.Series("", table.index, pd.CategoricalDtype(_REASONS))
    return table.assign(fate=table["fate"].mask(rows, "rejected"), reason=reasons.mask(rows, reason))
