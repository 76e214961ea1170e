"""The screening that needs the forecasts or the ensemble's grid: gross errors, thinning and super-observations."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._errors import InputError, listing
from .._messages import argument
from ..io.model_files._description import EnsembleFiles
from ..screening._fates import count_fates, first_row, is_used, leave_out
from ..screening._thinning import boxes, superobserve, thin
from ._options import Options

_COUNTED_AS = {"masked": "outside", "unplaced": "outside", "duplicate": "skipped"}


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


def _in_boxes(
    ensemble: EnsembleFiles, table: pd.DataFrame, options: Options, name: str, notes: list[str]
) -> Iterator[tuple[np.ndarray, pd.DataFrame, np.ndarray]]:
    """For each entry of the option `name`: the used rows that it is for, their places, and the box of each."""
    free, coordinates = is_used(table), ensemble.grid.coordinate_names if ensemble.grid else ()
    for pattern, (side, thickness) in sorted(getattr(options, name).items(), key=lambda item: item[0] == "*"):
        if not coordinates or (thickness is not None and ensemble.vertical is None):
            lacking = "levels. Give no thickness" if coordinates else "grid. Leave it out"
            raise InputError(f"{argument(name)}: {ensemble.path} has no {lacking}.")
        fits, wanted = np.zeros(len(table), bool), re.compile(re.escape(pattern).replace(r"\*", ".*"), re.IGNORECASE)
        for column in (table["kind"], table["variable"]):
            fits |= column.isin([kind for kind in column.cat.categories if wanted.fullmatch(kind)]).to_numpy()
        if not fits.any() and len(table):
            notes.append(f"{argument(name)}: {pattern!r} fits none of {listing(table['kind'].cat.categories)}.")
        rows = np.flatnonzero(fits & free)
        if len(rows):
            free[rows], chosen = False, table.iloc[rows]
            kept = [*coordinates, "variable", "kind", "placed_by", "value", "error_std", "quality"]
            part = chosen[chosen.columns.intersection(kept)].assign(
                level=chosen["placed_at" if thickness is None else "vertical"], slot=np.rint(chosen["slot"])
            )
            by = ("kind", "slot", *(["placed_by"] if thickness is None else []))
            yield rows, part, boxes(part, side, thickness, by)


def thin_out(ensemble: EnsembleFiles, table: pd.DataFrame, options: Options) -> list[str]:
    """Keep one observation of each kind in each box, and return notes."""
    notes = []
    for rows, part, labels in _in_boxes(ensemble, table, options, "thin", notes):
        leave_out(table, rows[~thin(part, labels)], "thinned")
    return notes


def merge_boxes(
    ensemble: EnsembleFiles, table: pd.DataFrame, predicted: Float[np.ndarray, "members rows"], options: Options
) -> tuple[pd.DataFrame, list[str]]:
    """Make the super-observations. Each takes the place of its box's first row in `predicted`.

    The forecast of one is the same average of its rows' forecasts, and so is exact wherever they lie.

    Returns:
        What the filter is to use, indexed by the columns of `predicted`; and notes. The table keeps its own values.
    """
    averaged = [*(ensemble.grid.coordinate_names if ensemble.grid else ()), "value", "error_std"]
    merged = table.filter([*averaged, "vertical", "kind", "variable"]).copy()
    numbers, notes = np.zeros(len(table), int), []
    for rows, part, labels in _in_boxes(ensemble, table, options, "superob", notes):
        means, weights = superobserve(part, labels, options.superob_correlation)
        first = rows[np.unique(labels, return_index=True)[1]]
        for member in predicted:
            member[first] = np.bincount(labels, weights * member[rows])
        merged.loc[first, averaged] = means[averaged].to_numpy()
        if "vertical" in table:
            merged.loc[first, "vertical"] = np.bincount(labels, weights * table["vertical"].to_numpy()[rows])
        numbers[rows] = numbers.max() + 1 + labels
        leave_out(table, np.setdiff1d(rows, first), "merged")
    if options.superob:
        table["superob"] = numbers
    return merged.loc[is_used(table)], notes
