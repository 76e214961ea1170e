"""The members' forecasts of the observations, made in parts that the workers share."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._messages import argument
from ..io._limits import require_memory
from ..io.model_files._description import EnsembleFiles
from ._failed_members import Extremes, check_departures, check_size
from ._predicting import predict_observations
from ._progress import progress
from ._window import Window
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


class _Part(NamedTuple):
    fates: np.ndarray
    vertical: np.ndarray | float
    predicted: np.ndarray
    notes: list[str]


def _predict_part(ensemble: EnsembleFiles, rows: pd.DataFrame) -> _Part:
    table, predicted, notes = predict_observations(ensemble, rows)
    vertical = table["vertical"].to_numpy() if "vertical" in table else np.nan
    return _Part(table["fate"].cat.codes.to_numpy(), vertical, predicted, notes)


def _split(ensemble: EnsembleFiles, table: pd.DataFrame, rows: np.ndarray) -> list[np.ndarray]:
    """Bands of rows, each of which needs a part of the files. How many there are depends on the sizes alone."""
    values = ensemble.members * sum(math.prod(field.shape) for field in ensemble.fields.values())
    by_files = min(values / _VALUES_PER_PART, len(rows) / _FEWEST_ROWS)
    parts = math.ceil(max(len(rows) * ensemble.members / _FORECASTS_PER_PART, by_files))
    if parts > 1 and ensemble.grid:
        rows = rows[np.argsort(table[ensemble.grid.coordinate_names[0]].to_numpy()[rows], kind="stable")]
    return np.array_split(rows, parts) if parts else []


def forecast_observations(
    window: Window, table: pd.DataFrame, workers: Workers, title: str = "Forecasts", max_departure: float = math.inf
) -> tuple[pd.DataFrame, Float[np.ndarray, "members rows"], list[str]]:
    """What `predict_observations` gives, interpolated in time. The column `slot` is the time's index in the window."""
    members, fates = window.ensembles[0].members, table["fate"].cat.categories
    require_memory(
        8 * members * len(table) + table.memory_usage().sum(),
        f"An analysis of {len(table):,} observations and {members} members",
        f"Choose fewer with {argument('skip')}, {argument('start')} and {argument('end')}.",
    )
    slot, within = window.locate(table)
    codes, notes = table["fate"].cat.codes.to_numpy(copy=True), []
    if (late := (codes == 0) & ~within).any():
        codes[late] = np.where(np.isnan(slot[late]), fates.get_loc("missing"), fates.get_loc("skipped"))
        notes.append(
            f"{late.sum():,} observations have no time, or one beyond those of the forecasts, and are left out."
        )
    predicted, vertical = np.zeros((members, len(table))), np.zeros(len(table))
    for index, ensemble in enumerate(window.ensembles):
        weights = 1 - np.abs(slot - index)
        parts = _split(ensemble, table, np.flatnonzero((codes == 0) & (weights > 0)))
        where, extremes = Threads(1) if in_memory(ensemble) else workers, dict[str, Extremes]()
        with progress(title, len(parts), "parts") as advance:
            for number, part in where.map(_predict_part, for_workers(ensemble, where), (table.iloc[r] for r in parts)):
                rows = parts[number]
                for name in (names := table["variable"].iloc[rows])[part.fates == 0].unique():
                    found = Extremes.of(part.predicted[:, (part.fates == 0) & (names == name).to_numpy()])
                    check_size(ensemble, name, found)
                    extremes[name] = found.joined(extremes.get(name, found))
                codes[rows] = part.fates
                predicted[:, rows] += weights[rows] * part.predicted
                vertical[rows] += weights[rows] * part.vertical
                notes += part.notes
                advance()
        for name, found in extremes.items():
            error = np.nanmedian(table.loc[table["variable"] == name, "error_std"])
            check_departures(ensemble, name, found, max_departure, floor=float(error))
    predicted[:, codes != 0], vertical[codes != 0] = np.nan, np.nan
    columns = {"fate": pd.Categorical.from_codes(codes, fates), "slot": slot}
    columns |= {"vertical": vertical} if window.ensembles[0].vertical else {}
    return table.assign(**columns), predicted, list(dict.fromkeys(notes))


def forecast_at_one_time(
    ensemble: EnsembleFiles, table: pd.DataFrame, workers: Workers, title: str
) -> Float[np.ndarray, "members rows"]:
    """The members' values at the rows that are used, whatever their times."""
    return forecast_observations(Window([ensemble], np.zeros(1)), table, workers, title)[1]


def moments(predicted: Float[np.ndarray, "members rows"]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation over the members, with no second array of their size."""
    mean = predicted.mean(0)
    with np.errstate(over="ignore", invalid="ignore"):
        return mean, np.sqrt(sum((member - mean) ** 2 for member in predicted) / (len(predicted) - 1))
