"""From a table of observations to arrays with one row for each cycle."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int


class TableCells(NamedTuple):
    """Where each row of a table lies in arrays of the shape (cycles, columns).

    Attributes:
        cycle, column: The two indices of each row.
        cycles: The length of the arrays.
        heads: For each column, the first of the table's rows that could stand in it.
    """

    cycle: Int[np.ndarray, " rows"]
    column: Int[np.ndarray, " rows"]
    cycles: int
    heads: pd.DataFrame

    def by_cycle(self, values: Any, empty: Any) -> Float[np.ndarray, "cycles columns"]:
        """An array with each row's value in its cell. `empty`, a number or one for each column, fills the others."""
        cells = np.full((self.cycles, len(self.heads)), empty, float)
        cells[self.cycle, self.column] = values
        return cells


def assign_cells(table: pd.DataFrame, cycle: Int[np.ndarray, " rows"], cycles: int, keys: list[str]) -> TableCells:
    """Rows that agree in the columns `keys` share as many columns as they need in their fullest cycle."""
    group = table.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()
    turn = table.groupby([group, cycle]).cumcount().to_numpy()
    widths = np.zeros(group.max() + 1, int)
    np.maximum.at(widths, group, turn + 1)
    firsts = np.unique(group, return_index=True)[1]
    column = (np.cumsum(widths) - widths)[group] + turn
    return TableCells(cycle, column, cycles, table.iloc[np.repeat(firsts, widths)])
