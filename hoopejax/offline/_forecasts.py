"""The members' forecasts of the observations, made in parts that the workers share."""

import dataclasses
import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._messages import argument
from ..io._limits import require_memory
from ..io.model_files._description import EnsembleFiles
from ..screening._fates import is_used, leave_out
from ._failed_members import Extremes, add_extremes, check_departures
from ._predicting import predict_observations
from ._progress import with_progress
from ._window import ForecastWindow
from ._workers import Cluster, Threads, Workers

_FORECASTS_PER_PART, _VALUES_PER_PART, _FEWEST_ROWS = 2**21, 2**28, 1000


def in_memory(ensemble: EnsembleFiles) -> bool:
    """Whether some of the ensemble is a dataset, which only this process can read."""
    return any(source and source.dataset is not None for source in (*ensemble.sources, ensemble.grid_file))


def for_workers(ensemble: EnsembleFiles, workers: Workers) -> EnsembleFiles:
    """The ensemble with paths that hold in any working directory."""
    if not isinstance(workers, Cluster):
        return ensemble
    if in_memory(ensemble):
        return dataclasses.replace(ensemble, sources=[], grid_file=None, reading=type(ensemble.reading)())
    sources = [dataclasses.replace(source, path=source.path.absolute()) for source in ensemble.sources]
    return dataclasses.replace(ensemble, sources=sources)


def _split(ensemble: EnsembleFiles, table: pd.DataFrame, rows: np.ndarray) -> list[np.ndarray]:
    """Bands of rows, each of which needs a part of the files. How many there are depends on the sizes alone."""
    values = ensemble.members * sum(math.prod(field.shape) for field in ensemble.fields.values())
    by_files = min(values / _VALUES_PER_PART, len(rows) / _FEWEST_ROWS)
    parts = math.ceil(max(len(rows) * ensemble.members / _FORECASTS_PER_PART, by_files))
    if parts > 1 and ensemble.grid:
        rows = rows[np.argsort(table[ensemble.grid.coordinate_names[0]].to_numpy()[rows], kind="stable")]
    return np.array_split(rows, parts) if parts else []


def forecast_observations(
    window: ForecastWindow, table: pd.DataFrame, workers: Workers, title: str, max_departure: float = math.inf
) -> Float[np.ndarray, "members rows"]:
    """The forecasts of `predict_observations`, interpolated to each row's `slot` in the window.

    The table gets that function's fates, and its column `vertical`.
    """
    members = window.ensembles[0].members
    require_memory(
        8 * members * len(table) + table.memory_usage().sum(),
        f"An analysis of {len(table):,} observations and {members} members",
        f"Choose fewer with {argument('skip')}, {argument('start')} and {argument('end')}.",
    )
    predicted, vertical = np.zeros((members, len(table))), np.zeros(len(table))
    for index, ensemble in enumerate(window.ensembles):
        weights = 1 - np.abs(table["slot"].to_numpy() - index)
        parts = _split(ensemble, table, np.flatnonzero(is_used(table) & (weights > 0)))
        readers = Threads(1) if in_memory(ensemble) else workers
        results = readers.map(predict_observations, for_workers(ensemble, readers), (table.iloc[p] for p in parts))
        extremes: dict[str, Extremes] = {}
        for number, (part, forecasts) in with_progress(results, title, len(parts), "parts"):
            rows, used = parts[number], is_used(part)
            for name in part.loc[used, "variable"].unique():
                own = forecasts[:, used & (part["variable"] == name).to_numpy()]
                add_extremes(extremes, ensemble, name, Extremes.of(own))
            for fate in ("outside", "masked"):
                leave_out(table, rows[(part["fate"] == fate).to_numpy()], fate)
            predicted[:, rows] += weights[rows] * forecasts
            vertical[rows] += weights[rows] * (part["vertical"].to_numpy() if ensemble.vertical else np.nan)
        for name, found in extremes.items():
            error = np.nanmedian(table.loc[table["variable"] == name, "error_std"])
            check_departures(ensemble, name, found, max_departure, floor=float(error))
    predicted[:, ~is_used(table)] = np.nan
    if window.ensembles[0].vertical:
        table["vertical"] = np.where(is_used(table), vertical, np.nan)
    return predicted


def mean_and_spread(predicted: Float[np.ndarray, "members rows"]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation over the members, with no second array of their size."""
    mean = predicted.mean(0)
    with np.errstate(over="ignore", invalid="ignore"):
        return mean, np.sqrt(sum((member - mean) ** 2 for member in predicted) / (len(predicted) - 1))
