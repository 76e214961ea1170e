"""Screened weather reports as the rows that the cycle takes."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...geometry._grid import EARTH_RADIUS_KM
from ...models.speedy import Speedy
from ...models.speedy._levels import INTERFACES
from ...observations._network import MovingNetwork
from ...observations._observations import Observations
from ...observations._pressure import PressureLevels
from ...screening._binning import assign_columns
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
    column, heads = assign_columns(table, ["variable"])
    cells = dates.get_indexer(table["cycle"]), column  # pyright: ignore[reportArgumentType]

    def by_cycle(name: str, empty: float | np.ndarray) -> np.ndarray:
        values = np.full((len(dates), len(heads)), empty, float)
        values[cells] = table[name]
        return values

    lon, lat, level, pressure = (by_cycle(name, heads[name].to_numpy()) for name in ("lon", "lat", "level", "pressure"))
    network = MovingNetwork(lon=lon, lat=lat, level=level, variable=heads["variable"].tolist())
    observations = Observations(
        by_cycle("value", np.nan),
        by_cycle("error_std", 1),
        network=network,
        operator=PressureLevels(model.grid, network, pressure),
        interval=INTERVAL,
    )
    return observations, cells
