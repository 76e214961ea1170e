"""The arguments of `analyze`, brought to one form before any file is read."""

import glob
import os
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._errors import InputError, listing
from .._messages import argument
from ..config._kinds import CLIMATOLOGY
from ..io.observations._csv import as_frame

_REPEATED = ("parameter", "variable", "skip", "mask", "levels", "coordinates", "missing_value")
_BY_NAME = ("bounds", "units", "kind", "thin", "superob")


class Options(types.SimpleNamespace):
    """The checked arguments of `analyze`, which lists and describes them.

    An argument that may be repeated is a tuple or a dict, which is empty if it was not given. `ensemble`,
    `observations` and `forecast` are lists of paths, datasets or tables; with a `time`, `forecast` also holds the
    ensemble. `climatology` has each parameter's. `stored_factors` is an `inflation` that was given as a dataset.
    """


def parse_options(arguments: Mapping[str, Any]) -> Options:
    """The options from arguments that have each been checked. Those that do not fit together are refused."""
    options = Options(**arguments)
    vars(options).update({name: arguments[name] or () for name in _REPEATED})
    vars(options).update({name: arguments[name] or {} for name in _BY_NAME})
    if options.observations is None:
        if not options.dry_run:
            raise InputError(f"{argument('observations')} is missing. Give some, or add {argument('dry_run', True)}.")
        if options.table or options.map:
            wanted = "table" if options.table else "map"
            raise InputError(f"{argument(wanted)} needs {argument('observations')}. Give some.")
    if options.terrain_temperature and not options.terrain:
        raise InputError(
            f"{argument('terrain_temperature')} has no effect alone. Add {argument('terrain', 'VARIABLE')}."
        )
    options.ensemble, options.observations, options.forecast, grid_files = (
        _sources(name, arguments[name]) for name in ("ensemble", "observations", "forecast", "grid_file")
    )
    if len(grid_files) > 1:
        raise InputError(f"{argument('grid_file')} is {len(grid_files)} files. Name one.")
    options.grid_file = grid_files[0] if grid_files else None
    if options.time is not None:
        options.forecast = options.ensemble + options.forecast
    options.stored_factors = None
    if isinstance(options.inflation, xr.Dataset):
        options.stored_factors, options.inflation = options.inflation, 1.0
    options.climatology = _climatologies(options.climatology or [], options.method, options.parameter)
    return options


def _as_dataset(given: Any) -> xr.Dataset | None:
    if isinstance(given, xr.DataArray):
        if given.name is None:
            raise InputError("The DataArray has no name by which observations could name it. Give it one.")
        return given.to_dataset()
    return given if isinstance(given, xr.Dataset) else None


def _as_table(given: Any) -> pd.DataFrame | None:
    if isinstance(given, xr.Dataset):
        return as_frame(given)
    if not isinstance(given, pd.DataFrame):
        return None
    indexed = [name for name in given.index.names if name is not None and name not in given.columns]
    return given.reset_index(indexed) if indexed else given


def _sources(name: str, given: Any) -> list[Any]:
    """The objects and the files, with a pattern that no shell has expanded replaced by those that fit it."""
    is_one = isinstance(given, str | Mapping) or hasattr(given, "ndim") or not hasattr(given, "__iter__")
    found = []
    for source in [] if given is None else [given] if is_one else given:
        in_memory = _as_table(source) if name == "observations" else _as_dataset(source)
        if in_memory is not None:
            found.append(in_memory)
        elif isinstance(source, str | os.PathLike):
            pattern = glob.escape(os.fspath(source)).replace("[*]", "*").replace("[?]", "?")  # Brackets are text.
            fitting = [] if Path(source).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
            found += map(Path, fitting or [source])
        else:
            kind = "a pandas DataFrame" if name == "observations" else "an xarray Dataset"
            raise InputError(f"{argument(name)} takes paths or {kind}, not {type(source).__name__}.")
    if not found and given is not None and name != "forecast":
        raise InputError(f"{argument(name)} is empty. Name at least one file.")
    return found


def _climatologies(entries: list[Any], method: str, parameters: tuple[str, ...]) -> dict[str, Any]:
    """For each parameter, a `Climatology`, a mean and a standard deviation, or the path of a file."""
    if method == "nohoope" and entries:
        raise InputError(
            f"{argument('climatology')} has no effect without HOOPE. Add {argument('method', 'pso')} or "
            f"{argument('method', 'rtc')}."
        )
    if method != "nohoope" and not (parameters and entries):
        raise InputError(
            f"{argument('method', method)} needs {argument('parameter', 'NAME')} and "
            f"{argument('climatology', 'MEAN,STD')}. Add both."
        )
    found = {}
    for entry in entries:
        named = {name: str(entry)[len(name) + 1 :] for name in parameters if str(entry).startswith(f"{name}=")}
        for name, source in (entry if isinstance(entry, Mapping) else named or {None: entry}).items():
            if name in found or name not in (None, *parameters):
                raise InputError(f"{argument('climatology', entry)}: give one for each of {listing(parameters)}.")
            try:
                found[name] = CLIMATOLOGY.read(source)
            except ValueError as error:
                raise InputError(
                    f"{argument('climatology')} {error} It may follow NAME=, with one of {listing(parameters)}."
                ) from None
    for name in parameters if found and None not in found else ():
        if name not in found:
            raise InputError(f"{name!r} has no climatology. Add {argument('climatology', f'{name}=MEAN,STD')}.")
    return {name: found.get(name) or found[None] for name in parameters} if found else {}
