"""The table of every observation with its forecast, its analysis and its fate, and what is reported of it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, argument
from ..geometry._grid import positions
from ..io._output import write_csv, write_netcdf
from ..io.model_files._description import EnsembleFiles
from ..screening._fates import count_fates, first_row, is_used, leave_out, with_fates
from ._filter import TiledFilter
from ._options import Options
from ._predicting import for_workers, forecast_observations, mean_and_spread
from ._tile import SharedByTiles, TileForecast, TileTask, update_tile
from ._tiling import LocalObservations
from ._window import ForecastWindow
from ._workers import Workers

_COLUMNS = (
    "file row station kind variable lon lat x y level level_kind level_units time value error_std units "
    "height_correction forecast forecast_spread analysis analysis_spread fate reason superob"
).split()
_ROWS_AT_ONCE = 4096
_COUNTED_AS = {"masked": "outside", "unplaced": "outside", "duplicate": "skipped"}


def analysis_at_own_time(
    analysis: EnsembleFiles, table: pd.DataFrame, rows: np.ndarray, workers: Workers
) -> Float[np.ndarray, "2 rows"]:
    """The mean and the spread of the analysis as it is written, at the `rows`, a mask. The others get NaN."""
    asked = with_fates(table).assign(slot=0.0)
    leave_out(asked, ~rows, "skipped")
    predicted = forecast_observations(ForecastWindow([analysis], np.zeros(1)), asked, workers, "Table")
    return np.array(mean_and_spread(predicted))


def _update_rows(shared: SharedByTiles, task: TileTask) -> tuple[np.ndarray, np.ndarray]:
    assert task.forecast is not None
    return mean_and_spread(update_tile(shared, task, task.forecast, {})[0]["observed"][:, 0])


def analysis_at_other_times(
    ensemble: EnsembleFiles,
    rows: pd.DataFrame,
    predicted: Float[np.ndarray, "members rows"],
    filter: TiledFilter,
    observations: LocalObservations,
    workers: Workers,
    options: Options,
) -> Float[np.ndarray, "2 rows"]:
    """The same where no file holds the analysis: the rows' forecasts are analysed as fields at their places."""
    grid, found, simple = ensemble.grid, np.empty((2, len(rows))), filter.for_forecasts()
    places = grid and np.asarray(positions(grid, {name: rows[name].to_numpy() for name in grid.coordinate_names}))
    order = np.arange(len(rows)) if grid is None else np.argsort(rows[grid.coordinate_names[0]].to_numpy())
    parts = np.array_split(order, -(-len(order) // _ROWS_AT_ONCE))
    inflation = {"observed": filter.observed_inflation()}

    def task(part: np.ndarray) -> TileTask:
        points = None if places is None else places[:, part]
        levels = {"observed": rows["vertical"].to_numpy()[None, part]} if "vertical" in rows else None
        forecast = TileForecast({"observed": predicted[:, None, part]}, levels, points)
        return TileTask(("observed",), (), simple, observations.around(points), inflation, forecast)

    shared = SharedByTiles(for_workers(ensemble, workers), (), options.seed, options.float32)
    for index, result in workers.map(_update_rows, shared, map(task, parts)):
        found[:, parts[index]] = result
    return found


def for_users(table: pd.DataFrame, ensemble: EnsembleFiles) -> pd.DataFrame:
    """The columns that the manual describes."""
    sources, variables = table["source"].cat, table["variable"].cat
    files = pd.Categorical([source.rpartition(", ")[0] for source in sources.categories])
    units = pd.Categorical([ensemble.fields[name].units if name else "" for name in variables.categories])
    table = table.assign(file=files[sources.codes.to_numpy()], units=units[variables.codes.to_numpy()])
    return table.filter(_COLUMNS).reset_index(drop=True)


def write_table(table: pd.DataFrame, path: Path, name: str) -> None:
    """Write NetCDF if the file's `name` ends in .nc, and else CSV, with gzip if it ends in .gz."""
    if name.lower().endswith((".nc", ".nc4")):
        texts = [column for column in table if table[column].dtype.kind == "O" and column != "time"]
        dataset = table.astype(dict.fromkeys(texts, object)).fillna(dict.fromkeys(texts, "")).rename_axis("observation")
        write_netcdf(dataset.to_xarray().drop_vars("observation"), path)
        return
    write_csv(table, path, compression="gzip" if name.lower().endswith(".gz") else None)


def summary_counts(table: pd.DataFrame) -> dict[str, int]:
    """The counts that `analyze` reports. "outside" and "skipped" each stand for several fates."""
    counts: dict[str, int] = dict.fromkeys(("used", "missing", "rejected", "outside", "skipped"), 0)
    for fate, count in count_fates(table).items():
        name = _COUNTED_AS.get(fate, fate)
        counts[name] = counts.get(name, 0) + count
    return counts


def fate_notes(table: pd.DataFrame) -> Iterator[str]:
    """Notes that name the first observation which was left out for each reason that the counts do not show."""
    outside = table["fate"].isin(["outside", "masked"]).to_numpy()
    repeated, gross = (table["fate"] == "duplicate").to_numpy(), (table["reason"] == "gross error").to_numpy()
    if outside.any():
        yield f"The first observation outside the grid or at masked points is {first_row(table, outside)}."
    if repeated.any():
        yield (
            f"{first_row(table, repeated)} is an exact duplicate of an earlier observation, so it is skipped "
            f"({repeated.sum():,} in all)."
        )
    if gross.any():
        yield f"The first observation beyond {argument('gross_error')} is {first_row(table, gross)}."
    if not is_used(table).any():
        yield "No observation was used. Check their places and units."


def check_lost_digits(table: pd.DataFrame, float32: bool) -> list[str]:
    """For an ill-conditioned analysis: refuse it if rounding may exceed a thousandth of the spread, or else a note."""
    ratio = (table["forecast_spread"] / table["error_std"]).where(is_used(table), 0).to_numpy()
    most, advice = (1e3, f", or leave out {argument('float32', True)}") if float32 else (2e7, "")
    exact = ratio > most
    if exact.any():
        raise InputError(
            f"{first_row(table, exact)}: the error is over {most:,.0f} times below the ensemble's spread, so the "
            f"analysis would be lost in rounding. Give a larger error{advice}."
        )
    return ["Some errors are so far below the ensemble's spread that the analysis has lost digits."]
