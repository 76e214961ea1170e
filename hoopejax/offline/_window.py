"""The window of time: which observations lie in it, and the forecasts at several times of a 4D-LETKF."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from .._errors import InputError, argument, listing
from ..io._dates import calendar_of, read_times, seconds_since
from ..io.model_files._description import EnsembleFiles
from ..screening._fates import first_row, is_used, leave_out
from ._options import Options
from .files._describe import describe_ensemble
from .files._times import is_date, time_label, valid_times

_DAY = 86_400.0


class _Slot(NamedTuple):
    """The sources that hold one time, and its index in those that hold several."""

    time: Any
    sources: list[Path | xr.Dataset]
    index: int | None


def _slots(sources: list[Path | xr.Dataset], name: str) -> dict[str, _Slot]:
    slots: dict[str, _Slot] = {}
    for source in sources:
        called = "A dataset" if isinstance(source, xr.Dataset) else source
        times = valid_times(source)
        if not times:
            raise InputError(f"{called} does not say when it is valid, which {argument(name)} needs. Give it a time.")
        for index, time in enumerate(times):
            own = index if len(times) > 1 else None
            slot = slots.setdefault(time_label(time), _Slot(time, [], own))
            if slot.index != own:
                raise InputError(f"{called} holds other times than {slot.sources[0]}. Give all members the same.")
            if not any(source is other or (isinstance(other, Path) and other == called) for other in slot.sources):
                slot.sources.append(source)
    return slots


def _seconds(time: Any, since: Any) -> float:
    if isinstance(time, str) or isinstance(since, str):
        raise InputError(f"The time {time if isinstance(time, str) else since!r} is neither a date nor a number.")
    return float(seconds_since([time], since)[0])


def _read_option(options: Options, name: str, like: Any) -> Any:
    """The time that an option gives, in the calendar of the times `like`."""
    text = getattr(options, name)
    typed, calendar = argument(name, text), calendar_of(like)
    return read_times([text], lambda _, problem: InputError(f"{typed} {problem}"), options.date_order, calendar)[0]


def choose_time(options: Options) -> tuple[list[Path | xr.Dataset], int | None]:
    """Those of the ensemble's sources that hold the time to be analysed, and its index in them."""
    if options.time is None:
        return options.ensemble, None
    slots = _slots(options.ensemble, "time")
    time = _read_option(options, "time", [slot.time for slot in slots.values()])
    for slot in slots.values():
        if abs(_seconds(slot.time, time)) <= (1e-6 * abs(time) if isinstance(time, float) else 0.5):
            return slot.sources, slot.index
    raise InputError(
        f"{argument('time', options.time)} is not among the ensemble's times. Choose from {listing(slots)}."
    )


def in_window(table: pd.DataFrame, options: Options) -> Bool[np.ndarray, " rows"]:
    """Which rows of one file lie from the start on and before the end. One without a time does."""
    within = np.ones(len(table), bool)
    for name, outside in (("start", np.less), ("end", np.greater_equal)):
        if getattr(options, name) is None or table.empty:
            continue
        if "time" not in table:
            raise InputError(f"{argument(name)} needs times, but {table.attrs['path']} has none. Add a column 'time'.")
        times = table["time"].to_numpy()
        limit = _read_option(options, name, times)
        if is_date(limit) == (times.dtype.kind == "f"):
            raise InputError(
                f"{argument(name, getattr(options, name))} cannot be compared with the time {times[0]} at "
                f"{first_row(table)}. Give both as dates, or both as numbers."
            )
        within &= ~outside(seconds_since(times, limit), 0)
    return within


class ForecastWindow(NamedTuple):
    """The ensemble and the other forecasts in the order of their times, and those in seconds after the ensemble's."""

    ensembles: list[EnsembleFiles]
    offsets: Float[np.ndarray, " times"]

    @property
    def own_slot(self) -> int:
        """The index of the ensemble that is analysed."""
        return int(np.abs(self.offsets).argmin())

    def assign_slots(self, table: pd.DataFrame) -> list[str]:
        """Add the column `slot`, each row's time as a fractional index, and return notes.

        A row that is more than half a step beyond the window is left out.
        """
        table["slot"] = 0.0
        if len(self.offsets) == 1 or not is_used(table).any():
            return []
        if "time" not in table:
            raise InputError(
                f"{first_row(table, is_used(table))} has no time, which {argument('forecast')} needs. "
                "Add a column 'time'."
            )
        seconds = seconds_since(table["time"].to_numpy(), self.ensembles[self.own_slot].time)
        table["slot"] = np.interp(seconds, self.offsets, np.arange(len(self.offsets)))
        steps = np.diff(self.offsets)
        beyond = (seconds < self.offsets[0] - steps[0] / 2) | (seconds > self.offsets[-1] + steps[-1] / 2)
        lost = len(leave_out(table, np.isnan(seconds), "missing")) + len(leave_out(table, beyond, "skipped"))
        note = f"{lost:,} observations have no time, or one beyond those of the forecasts, and are left out."
        return [note] if lost else []


def check_times(ensemble: EnsembleFiles, table: pd.DataFrame, options: Options) -> None:
    """Refuse observations that would be compared with an ensemble of another time.

    Dates may be a day from the ensemble's. A model's own numbers have no known unit, so they may be as far from it as
    they are from each other. A window that the user has chosen holds, if it comes as near to the ensemble.
    """
    time = ensemble.time
    if time is None or isinstance(time, str) or "time" not in table:
        return
    times = table["time"].to_numpy()
    rows = np.flatnonzero(is_used(table) & pd.notna(times))
    if not len(rows) or is_date(times[rows[0]]) != is_date(time):
        return
    offsets = seconds_since(times[rows], time)
    start, end = (
        np.nan if getattr(options, name) is None else _seconds(_read_option(options, name, times), time)
        for name in ("start", "end")
    )
    reach = _DAY if is_date(time) else np.fmax(np.ptp(offsets), end - start) + 1e-6 * abs(time)
    if start > reach or end < -reach:
        start = end = np.nan
    far = rows[(offsets < np.fmin(start, -reach)) | (offsets > np.fmax(end, reach))]
    if len(far):
        raise InputError(
            f"{first_row(table, far)} is of the time {time_label(times[far[0]])}, but {ensemble.path} is valid at "
            f"{time_label(time)} ({len(far):,} observations are too far from it). Choose a window around that time "
            f"with {argument('start')} and {argument('end')}, or add {argument('ignore_times', True)}."
        )


def _check_alike(ensemble: EnsembleFiles, other: EnsembleFiles, observed: list[str], label: str) -> None:
    if other.members != ensemble.members:
        raise InputError(
            f"{argument('forecast')} has {other.members} members at {label}, but the ensemble has {ensemble.members}. "
            "Give every member at every time, in the same order."
        )
    for name in observed:
        ours, theirs = ensemble.fields[name], other.fields.get(name)
        if theirs is None or (theirs.shape, theirs.units) != (ours.shape, ours.units):
            raise InputError(
                f"{other.path} has no {name!r} with the shape and the units that it has in {ensemble.path}. "
                "Give forecasts of one model."
            )


def describe_window(ensemble: EnsembleFiles, options: Options, observed: list[str]) -> ForecastWindow:
    """The window of the forecasts that the options name. They need only the variables that are `observed`."""
    found = {0.0: ensemble}
    if options.forecast and ensemble.time is None:
        raise InputError(
            f"{ensemble.path} does not say when it is valid, which {argument('forecast')} needs. Give it a time."
        )
    for label, slot in _slots(options.forecast, "forecast").items():
        if label != time_label(ensemble.time):
            parameters = [name for name in options.parameter if name in observed]
            reading = dataclasses.replace(ensemble.reading, time_index=slot.index, parameters=parameters, observed=())
            found[_seconds(slot.time, ensemble.time)] = other = describe_ensemble(slot.sources, reading)
            _check_alike(ensemble, other, observed, label)
    return ForecastWindow([found[offset] for offset in sorted(found)], np.array(sorted(found)))
