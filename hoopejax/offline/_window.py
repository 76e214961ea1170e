"""Forecasts at several times, so that each observation is compared with that of its own time (4D-LETKF)."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from .._errors import InputError, listing
from .._messages import argument
from ..io._dates import calendar_of, read_times, seconds_since
from ..io.model_files._description import EnsembleFiles
from ._fates import origin
from ._options import Options
from .files._describe import describe_ensemble
from .files._times import time_label, valid_times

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
        if not (times := valid_times(source)):
            raise InputError(f"{called} does not say when it is valid, which {argument(name)} needs. Give it a time.")
        for index, time in enumerate(times):
            own = index if len(times) > 1 else None
            slot = slots.setdefault(time_label(time), _Slot(time, [], own))
            if slot.index != own:
                raise InputError(
                    f"{called} holds other times than {slot.sources[0]}. Give members with the same times."
                )
            if not any(source is other or (isinstance(other, Path) and other == called) for other in slot.sources):
                slot.sources.append(source)
    return slots


def _seconds(time: Any, since: Any) -> float:
    if isinstance(time, str) or isinstance(since, str):
        raise InputError(f"The time {time if isinstance(time, str) else since!r} is neither a date nor a number.")
    return float(seconds_since([time], since)[0])


def choose_time(options: Options) -> tuple[Options, int | None]:
    """The options with only those of the ensemble's sources that hold the time to be analysed, and its index."""
    if options.time is None:
        return options, None
    slots, typed = _slots(options.ensemble, "time"), argument("time", options.time)
    calendar = calendar_of([slot.time for slot in slots.values()])
    (time,) = read_times([options.time], lambda _, why: InputError(f"{typed} {why}"), options.date_order, calendar)
    for slot in slots.values():
        if abs(_seconds(slot.time, time)) <= (1e-6 * abs(time) if isinstance(time, float) else 0.5):
            return dataclasses.replace(options, ensemble=slot.sources), slot.index
    raise InputError(f"{typed} is not among the ensemble's times. Choose from {listing(slots)}.")


class Window(NamedTuple):
    """The ensemble and the other forecasts in the order of their times, and those in seconds after the ensemble's."""

    ensembles: list[EnsembleFiles]
    offsets: Float[np.ndarray, " times"]

    def locate(self, table: pd.DataFrame) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        """Each row's time as a fractional index, and whether it lies within half a step of the window."""
        used = (table["fate"] == "used").to_numpy()
        if len(self.offsets) == 1 or not used.any():
            return np.zeros(len(table)), np.ones(len(table), bool)
        if "time" not in table:
            raise InputError(
                f"{origin(table, used)} has no time, which {argument('forecast')} needs. Add a column 'time'."
            )
        ensemble = self.ensembles[int(np.abs(self.offsets).argmin())]
        seconds, steps = seconds_since(table["time"].to_numpy(), ensemble.time), np.diff(self.offsets)
        within = (seconds >= self.offsets[0] - steps[0] / 2) & (seconds <= self.offsets[-1] + steps[-1] / 2)
        return np.interp(seconds, self.offsets, np.arange(len(self.offsets))), within


def is_date(time: Any) -> bool:
    """Whether a time is a date in some calendar, and no number or text."""
    return isinstance(time, np.datetime64) or hasattr(time, "year")


def check_times(ensemble: EnsembleFiles, table: pd.DataFrame, options: Options) -> None:
    """Refuse observations that would be compared with an ensemble of another time.

    Dates may be a day from the ensemble's. A model's own numbers have no known unit, so they may be as far from it as
    they are from each other. A window that the user has chosen holds, if it comes as near to the ensemble.
    """
    used, time = (table["fate"] == "used").to_numpy(), ensemble.time
    if time is None or isinstance(time, str) or "time" not in table:
        return
    times = table["time"].to_numpy()
    if not (used := used & pd.notna(times)).any() or is_date(times[used][0]) != is_date(time):
        return
    offsets = seconds_since(times[used], time)

    def limit(text: str | None) -> float:
        if text is None:
            return np.nan
        (read,) = read_times([text], lambda _, why: InputError(why), options.date_order, calendar_of(times))
        return _seconds(read, time)

    start, end = limit(options.start), limit(options.end)
    reach = _DAY if is_date(time) else np.fmax(np.ptp(offsets), end - start) + 1e-6 * abs(time)
    if start > reach or end < -reach:
        start = end = np.nan
    if (far := (offsets < np.fmin(start, -reach)) | (offsets > np.fmax(end, reach))).any():
        used[used] = far
        raise InputError(
            f"{origin(table, used)} is of the time {time_label(times[used][0])}, but {ensemble.path} is valid at "
            f"{time_label(time)} ({far.sum():,} observations are too far from it). Choose a window around that time "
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


def describe_window(ensemble: EnsembleFiles, options: Options, observed: list[str]) -> Window:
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
    return Window([found[offset] for offset in sorted(found)], np.array(sorted(found)))
