"""The arguments of `analyze`, brought to one form and checked before any work, with the paths of the results."""

import glob
import importlib.util
import os
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from .._errors import InputError, argument, listing
from ..config._kinds import CLIMATOLOGY, as_list
from ..config._methods import METHODS
from ..io._datasets import is_zarr
from ..io.model_files._description import EnsembleFiles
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
    vars(options).update({name: tuple(arguments[name] or ()) for name in _REPEATED})
    vars(options).update({name: arguments[name] or {} for name in _BY_NAME})
    if options.observations is None and not options.dry_run:
        raise InputError(f"{argument('observations')} is missing. Give some, or add {argument('dry_run', True)}.")
    if options.observations is None and (options.table or options.map):
        raise InputError(
            f"{argument('table' if options.table else 'map')} needs {argument('observations')}. Give some."
        )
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


def _one_source(name: str, given: Any) -> list[Any]:
    """A table or a dataset in its one form, or the files that fit a pattern which no shell has expanded."""
    if isinstance(given, str | os.PathLike):
        pattern = glob.escape(os.fspath(given)).replace("[*]", "*").replace("[?]", "?")  # Brackets are text.
        fitting = [] if Path(given).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        return [Path(path) for path in fitting or [given]]
    if isinstance(given, xr.Dataset):
        return [as_frame(given) if name == "observations" else given]
    if isinstance(given, pd.DataFrame) and name == "observations":
        indexed = [level for level in given.index.names if level is not None and level not in given.columns]
        return [given.reset_index(indexed) if indexed else given]
    if isinstance(given, xr.DataArray) and name != "observations":
        if given.name is None:
            raise InputError("The DataArray has no name by which observations could name it. Give it one.")
        return [given.to_dataset()]
    kind = "a pandas DataFrame" if name == "observations" else "an xarray Dataset"
    raise InputError(f"{argument(name)} takes paths or {kind}, not {type(given).__name__}.")


def _sources(name: str, given: Any) -> list[Any]:
    """The files and the objects of an argument that takes one or several."""
    if given is None:
        return []
    several = [given] if hasattr(given, "ndim") else as_list(given)
    found = [source for each in several for source in _one_source(name, each)]
    if not found and name != "forecast":
        raise InputError(f"{argument(name)} is empty. Name at least one file.")
    return found


def _climatologies(entries: list[Any], method: str, parameters: tuple[str, ...]) -> dict[str, Any]:
    """For each parameter, a `Climatology`, a mean and a standard deviation, or the path of a file."""
    chosen = METHODS[method]
    if chosen.constraint is None and entries:
        held = [name for name, other in METHODS.items() if other.constraint and other.kind == chosen.kind]
        choices = " or ".join(argument("method", name) for name in held)
        raise InputError(f"{argument('climatology')} has no effect without HOOPE. Add {choices}.")
    if chosen.constraint is not None and not (parameters and entries):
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


_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


class Destination(NamedTuple):
    """Where the analysis of one of the ensemble's sources goes, and whether it is a Zarr store."""

    path: Path
    zarr: bool


def _same(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def _within(path: Path, store: Path) -> bool:
    return store.is_dir() and store.resolve() in path.resolve().parents


def _check_result(name: str, path: Path, inputs: list[Path], *, zarr: bool = False) -> None:
    """Refuse a path that cannot be written, or that would replace one of the `inputs`."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    replaceable = not path.exists() or (is_zarr(path) if zarr else path.is_file())
    if not replaceable or not folder.is_dir() or not os.access(folder, os.W_OK):
        kind = "store" if zarr else "file"
        raise InputError(f"{argument(name, path)} is not a {kind} that can be written. Name another.")
    for other in inputs:
        if _same(path, other) or path.resolve() in other.resolve().parents or _within(path, other):
            what = "an input, and not of the ensemble" if name == "output" else "also an input or the output"
            raise InputError(f"{argument(name, path)} is {what}. Name a file of its own.")


def _destinations(options: Options) -> list[Destination]:
    members, output = options.ensemble, options.output
    if output is None or options.dry_run:
        return []
    stores = [isinstance(member, Path) and is_zarr(member) for member in members]
    suffix, is_folder = output.suffix.lower(), output.is_dir() and not is_zarr(output)
    if len(members) == 1 and not is_folder:
        zarr = suffix == ".zarr" or is_zarr(output) or (stores[0] and suffix not in _NETCDF_SUFFIXES)
        return [Destination(output, zarr)]
    if not is_folder and (output.exists() or suffix in (".nc", ".zarr")):
        raise InputError(
            f"{argument('output', output)}: the ensemble is {len(members)} files, so name a folder for them."
        )
    width = len(str(len(members)))
    paths = [m if isinstance(m, Path) else Path(f"member{n:0{width}}.nc") for n, m in enumerate(members, 1)]
    whole = [Path(os.path.normpath(path.absolute())) for path in paths]
    common = os.path.commonpath([path.parent for path in whole])
    return [Destination(output / path.relative_to(common), zarr) for path, zarr in zip(whole, stores, strict=True)]


def check_destinations(options: Options) -> list[Destination]:
    """The destination of each of the ensemble's sources, if they are written. No result may replace an input."""
    members, observations, forecasts = (
        [source for source in sources if isinstance(source, Path)]
        for sources in (options.ensemble, options.observations, options.forecast)
    )
    others = [*observations, *(path for path in forecasts if path not in members)]
    others += [path for path in (options.grid_file, *options.climatology.values()) if isinstance(path, Path)]
    for index, path in enumerate(observations):
        if any(_same(path, other) for other in observations[:index]):
            raise InputError(f"{argument('observations', path)} is given twice. Name each file once.")
    destinations = _destinations(options)
    taken = [*members, *others, *(path for path, _ in destinations)]
    for name in ("inflation_file", "table", "map"):
        path = getattr(options, name)
        if path is not None:
            _check_result(name, path, taken)
            if name != "inflation_file" and path.exists() and not options.overwrite:
                raise InputError(f"{argument(name, path)} exists. Name another, or add {argument('overwrite', True)}.")
            taken.append(path)
    for path, zarr in destinations:
        _check_result("output", path, others, zarr=zarr)
        if any(_within(path, member) or (zarr and _within(member, path) and member != path) for member in members):
            raise InputError(
                f"{argument('output', path)} and a store of the ensemble lie within each other. Name another."
            )
        if path.exists() and not options.overwrite:
            what = "is an input" if any(_same(path, member) for member in members) else "exists"
            raise InputError(f"{argument('output', path)} {what}. Name another, or add {argument('overwrite', True)}.")
        if zarr and importlib.util.find_spec("zarr") is None:
            raise InputError(f"{path} is to be a Zarr store. To write it, install the package 'zarr'.")
    return destinations


def is_in_place(ensemble: EnsembleFiles, destinations: list[Destination]) -> bool:
    """Whether the analysis replaces files of the ensemble, or those that its datasets were read from."""
    origins = (s.path if s.dataset is None else Path(s.dataset.encoding.get("source", "")) for s in ensemble.sources)
    return not {path.resolve() for path, _ in destinations}.isdisjoint(path.resolve() for path in origins)
