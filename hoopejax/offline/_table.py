"""The table of every observation with its forecast, its analysis and its fate."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..geometry._grid import positions
from ..io._output import write_csv, write_netcdf
from ..io.model_files._description import EnsembleFiles
from ._forecasts import forecast_at_one_time, moments
from ._streaming import LocalObservations
from ._tile import Forecast, Settings, update
from ._window import Window
from ._workers import Workers

_COLUMNS = (
    "file row station kind variable lon lat x y level level_kind level_units time value error_std units "
    "height_correction forecast forecast_spread analysis analysis_spread fate reason superob"
).split()
_ROWS_AT_ONCE = 4096


def at_other_times(window: Window, table: pd.DataFrame) -> np.ndarray:
    """Which rows have a forecast that is not the ensemble's own."""
    return (table["forecast"].notna() & (table["slot"] != np.abs(window.offsets).argmin())).to_numpy()


def _update_rows(shared: tuple, task: tuple) -> tuple[np.ndarray, np.ndarray]:
    analysis = update(*shared, *task, {}, {})[0]["observed"]  # pyright: ignore[reportCallIssue]
    return moments(analysis[:, 0])


def _transformed(
    ensemble: EnsembleFiles,
    rows: pd.DataFrame,
    predicted: Float[np.ndarray, "members rows"],
    settings: Settings,
    observations: LocalObservations,
    workers: Workers,
) -> Float[np.ndarray, "2 rows"]:
    """The mean and the spread of forecasts that are analysed as fields would be at their places."""
    grid, found = ensemble.grid, np.empty((2, len(rows)))
    places = grid and np.asarray(positions(grid, {name: rows[name].to_numpy() for name in grid.coordinate_names}))
    order = np.arange(len(rows)) if grid is None else np.argsort(rows[grid.coordinate_names[0]].to_numpy())
    parts = np.array_split(order, -(-len(order) // _ROWS_AT_ONCE))
    layered = "vertical" in rows and settings.vertical_radius not in (None, np.inf)
    fixed = dataclasses.replace(settings, inflation=(settings.observed_inflation,) * 2, floor=None, parameters=())

    def task(part: np.ndarray) -> tuple:
        points = None if places is None else places[:, part]
        levels = {"observed": rows["vertical"].to_numpy()[None, part]} if layered else None
        return Forecast({"observed": predicted[:, None, part]}, levels, points), observations.around(points)

    for index, result in workers.map(_update_rows, (grid and grid.surface_only, fixed), map(task, parts)):
        found[:, parts[index]] = result
    return found


def with_analysis(
    analysis: EnsembleFiles,
    table: pd.DataFrame,
    other_times: tuple[np.ndarray, Float[np.ndarray, "members others"]],
    settings: Settings,
    observations: LocalObservations,
    workers: Workers,
) -> pd.DataFrame:
    """The table with `analysis` and `analysis_spread`, in every row that has a forecast.

    They are those of the analysis as it is written. No file holds the analysis at `other_times`, which are some
    rows and their forecasts, so there the filter's weights are applied to those.
    """
    others, predicted = other_times
    asked = table.assign(fate=table["fate"].mask(table["forecast"].notna(), "used").mask(others, "skipped"))
    found = np.array(moments(forecast_at_one_time(analysis, asked, workers, "Table")))
    if others.any():
        found[:, others] = _transformed(analysis, table.loc[others], predicted, settings, observations, workers)
    return table.assign(analysis=found[0], analysis_spread=found[1])


def for_users(table: pd.DataFrame, ensemble: EnsembleFiles) -> pd.DataFrame:
    """The columns that the manual describes."""

    def renamed(column: pd.Series, names: list[str]) -> pd.Categorical:
        return pd.Categorical(names)[column.cat.codes.to_numpy()]

    files = [source.rpartition(", ")[0] for source in table["source"].cat.categories]
    units = [ensemble.fields[name].units if name else "" for name in table["variable"].cat.categories]
    table = table.assign(file=renamed(table["source"], files), units=renamed(table["variable"], units))  # pyright: ignore
    reasons = table["reason"].mask((table["fate"] == "rejected") & (table["reason"] == ""), "quality")
    return table.assign(reason=reasons)[[name for name in _COLUMNS if name in table]].reset_index(drop=True)  # pyright: ignore


def write_table(table: pd.DataFrame, path: Path, name: str) -> None:
    """Write NetCDF if the file's `name` ends in .nc, and else CSV, with gzip if it ends in .gz."""
    if name.lower().endswith((".nc", ".nc4")):
        texts = [column for column in table if table[column].dtype.kind == "O" and column != "time"]
        dataset = table.astype(dict.fromkeys(texts, object)).fillna(dict.fromkeys(texts, "")).rename_axis("observation")
        write_netcdf(dataset.to_xarray().drop_vars("observation"), path)
        return
    write_csv(table, path, compression="gzip" if name.lower().endswith(".gz") else None)
