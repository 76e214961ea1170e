"""Which observations enter the analysis: gross errors, thinning and super-observations."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._errors import InputError, listing
from .._messages import argument
from ..io.model_files._description import EnsembleFiles
from ..screening._thinning import boxes, superobserve, thin
from ._fates import origin, reject
from ._forecasts import moments
from ._options import Options


class Screened(NamedTuple):
    """What the filter takes. It shares the forecasts of the whole table, so that they are held once.

    Attributes:
        table: The place, `value` and `error_std` of each observation or super-observation that is used.
        predicted: The members' forecasts.
        columns: The column of `predicted` for each row of `table`.
    """

    table: pd.DataFrame
    predicted: Float[np.ndarray, "members all"]
    columns: Int[np.ndarray, " rows"]


def reject_gross_errors(
    table: pd.DataFrame, predicted: Float[np.ndarray, "members rows"], limit: float
) -> tuple[pd.DataFrame, list[str]]:
    """The table with `forecast` and `forecast_spread`. An innovation that the spread explains is no blunder."""
    mean, spread = moments(predicted)
    with np.errstate(over="ignore", invalid="ignore"):
        gross = np.abs(table["value"].to_numpy() - mean) > limit * np.hypot(table["error_std"].to_numpy(), spread)
    gross &= (table["fate"] == "used").to_numpy()
    notes = (
        [f"The first observation beyond {argument('gross_error')} is {origin(table, gross)}."] if gross.any() else []
    )
    return reject(table.assign(forecast=mean, forecast_spread=spread), gross, "gross error"), notes


def check_lost_digits(table: pd.DataFrame, float32: bool) -> list[str]:
    """For an ill-conditioned analysis: refuse it if rounding may exceed a thousandth of the spread, or else a note."""
    ratio = (table["forecast_spread"] / table["error_std"]).where(table["fate"] == "used", 0).to_numpy()
    most, mend = (1e3, f", or leave out {argument('float32', True)}") if float32 else (2e7, "")
    if (exact := ratio > most).any():
        raise InputError(
            f"{origin(table, exact)}: the error is over {most:,.0f} times below the ensemble's spread, so the "
            f"analysis would be lost in rounding. Give a larger error{mend}."
        )
    return ["Some errors are so far below the ensemble's spread that the analysis has lost digits."]


def _in_boxes(
    ensemble: EnsembleFiles, table: pd.DataFrame, options: Options, name: str, notes: list[str]
) -> Iterator[tuple[np.ndarray, pd.DataFrame, np.ndarray]]:
    """For each entry of the option `name`: the used rows that it is for, their places, and the box of each."""
    free, coordinates = (
        (table["fate"] == "used").to_numpy(copy=True),
        ensemble.grid.coordinate_names if ensemble.grid else (),
    )
    for pattern, (side, thickness) in sorted(getattr(options, name).items(), key=lambda item: item[0] == "*"):
        if not coordinates or (thickness is not None and ensemble.vertical is None):
            lacking = "levels. Give no thickness" if coordinates else "grid. Leave it out"
            raise InputError(f"{argument(name)}: {ensemble.path} has no {lacking}.")
        fits, wanted = np.zeros(len(table), bool), re.compile(re.escape(pattern).replace(r"\*", ".*"), re.IGNORECASE)
        for column in (table["kind"], table["variable"]):
            fits |= column.isin([kind for kind in column.cat.categories if wanted.fullmatch(kind)]).to_numpy()
        if not fits.any() and len(table):
            notes.append(f"{argument(name)}: {pattern!r} fits none of {listing(table['kind'].cat.categories)}.")
        if len(rows := np.flatnonzero(fits & free)):
            free[rows], chosen = False, table.iloc[rows]
            kept = [*coordinates, "variable", "kind", "placed_by", "value", "error_std", "quality"]
            part = chosen[chosen.columns.intersection(kept)].assign(
                level=chosen["placed_at" if thickness is None else "vertical"], slot=np.rint(chosen["slot"])
            )
            by = ("kind", "slot", *(["placed_by"] if thickness is None else []))
            yield rows, part, boxes(part, side, thickness, by)


def thin_out(ensemble: EnsembleFiles, table: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """The table with one used observation of each kind in each box."""
    dropped, notes = np.zeros(len(table), bool), []
    for rows, part, labels in _in_boxes(ensemble, table, options, "thin", notes):
        dropped[rows] = ~thin(part, labels)
    return table.assign(fate=table["fate"].mask(dropped, "thinned")), notes


def average(
    ensemble: EnsembleFiles, table: pd.DataFrame, predicted: Float[np.ndarray, "members rows"], options: Options
) -> tuple[pd.DataFrame, Screened, list[str]]:
    """Make the super-observations. Each stands in the place of its box's first row, also in `predicted`.

    The forecast of one is the same average of its rows' forecasts, and so is exact wherever they lie.
    """
    names = [*(ensemble.grid.coordinate_names if ensemble.grid else ()), "value", "error_std"]
    columns = {
        name: table[name].to_numpy(float, copy=True) for name in table.columns.intersection([*names, "vertical"])
    }
    merged, numbers, notes = np.zeros(len(table), bool), np.zeros(len(table), int), []
    for rows, part, labels in _in_boxes(ensemble, table, options, "superob", notes):
        means, weights = superobserve(part, labels, options.superob_correlation)
        first = rows[np.unique(labels, return_index=True)[1]]
        for values in (*predicted, *([columns["vertical"]] if "vertical" in columns else [])):
            values[first] = np.bincount(labels, weights * values[rows])
        for name in names:
            columns[name][first] = means[name].to_numpy()
        merged[rows], numbers[rows] = True, numbers.max() + 1 + labels
        merged[first] = False
    if options.superob:
        table = table.assign(fate=table["fate"].mask(merged, "merged"), superob=numbers)
    used = np.flatnonzero(table["fate"] == "used")
    return (
        table,
        Screened(pd.DataFrame({name: values[used] for name, values in columns.items()}), predicted, used),
        notes,
    )
