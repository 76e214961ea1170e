"""Screened weather reports as the rows that the cycle takes."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...geometry._grid import EARTH_RADIUS_KM
from ...models.speedy import Speedy
from ...models.speedy._columns import INTERFACES
from ...observations._network import MovingNetwork
from ...observations._observations import Observations
from ...observations._operators import PressureLevels
from ...screening._binning import assign_cells
from ...screening._thinning import boxes, superobserve
from ..convection._nature import INTERVAL

# What a model of 8 levels and some hundred km cannot represent, in its units. It adds to the table's errors.
_UNREPRESENTED = {"u": 2.0, "v": 2.0, "t": 1.0, "q": 0.5, "ps": 150.0}
_CORRELATION_IN_A_BOX = 0.5


def merge_reports(reports: pd.DataFrame, model: Speedy) -> pd.DataFrame:
    """One super-observation for each cycle, variable, layer of the model and box as wide as its grid's."""
    # A mean of ln p places a mean of values that are linear in it.
    table = reports[["variable", "lon", "lat", "value", "error_std", "cycle"]].assign(
        level=np.log(reports["pressure"]), layer=np.searchsorted(INTERFACES, np.exp(reports["level"]))
    )
    spacing = 2 * np.pi * EARTH_RADIUS_KM / len(model.longitudes)
    labels = boxes(table.drop(columns="level"), spacing, by=("cycle", "layer"))
    merged, weights = superobserve(table, labels, _CORRELATION_IN_A_BOX)
    return merged.assign(
        pressure=np.exp(merged["level"]),
        level=np.bincount(labels, weights * reports["level"]),
        error_std=np.hypot(merged["error_std"], merged["variable"].map(_UNREPRESENTED).astype(float)),  # pyright: ignore
    )


def as_rows(
    table: pd.DataFrame, dates: pd.DatetimeIndex, model: Speedy
) -> tuple[Observations, tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]]:
    """A row of observations for each date, and the row and the column in which each of the table's lies."""
    cells = assign_cells(table, dates.get_indexer(pd.Index(table["cycle"])), len(dates), ["variable"])
    places = {name: cells.by_cycle(table[name], cells.heads[name]) for name in ("lon", "lat", "level")}
    network = MovingNetwork(**places, variable=cells.heads["variable"].tolist())
    observations = Observations(
        cells.by_cycle(table["value"], np.nan),
        cells.by_cycle(table["error_std"], 1),
        network=network,
        operator=PressureLevels(model.grid, network, cells.by_cycle(table["pressure"], cells.heads["pressure"])),
        interval=INTERVAL,
    )
    return observations, (cells.cycle, cells.column)
