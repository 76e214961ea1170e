"""The settings of one analysis, checked and brought to one form before any file is read."""

import dataclasses
import glob
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arrays import count
from .._errors import InputError, listing, suggestion
from .._messages import argument
from ..io.observations._csv import as_frame

CHOICES = {
    "vertical_scale": ("log", "linear"),
    "surface": ("first", "last"),
    "taper": ("gaussian", "gaspari-cohn"),
    "method": ("nohoope", "pso", "rtc"),
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
    "winds": ("earth", "grid"),
}
_POSITIVE = ("radius", "vertical_radius", "period", "gross_error", "inflation_floor", "max_height_difference")
_POSITIVE += ("max_departure",)
_SIZE = re.compile(r"([\d.]+(?:e\d+)?) *(?:([kmgt])(i?)b?|(b))?", re.IGNORECASE)

Moments = tuple[float, float] | Path
"""A mean and a standard deviation, or the file that has them."""
Box = tuple[float, float | None]
"""The side and the thickness of the boxes in which observations are thinned or averaged."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `analyze`, which describes them. Those that may be repeated are always collections here."""

    ensemble: list[Path | xr.Dataset]
    observations: list[Path | pd.DataFrame]
    output: Path | None = None
    overwrite: bool = False
    table: Path | None = None
    dry_run: bool = False
    map: Path | None = None

    radius: float | None = None
    vertical_radius: float | None = None
    vertical_scale: str | None = None
    surface: str | None = None
    period: float | None = None
    taper: str = "gaussian"
    max_local: int | None = None

    inflation: tuple[float, float] = (1.0, 1.0)
    """The factors of the state and of the parameters, where no file has one."""
    inflation_file: Path | None = None
    inflation_floor: float = 1.0
    adaptive: bool = False
    earlier_inflation: xr.Dataset | None = None
    """Adaptive factors that are given in memory."""

    parameter: tuple[str, ...] = ()
    method: str = "nohoope"
    climatology: dict[str, Moments] = dataclasses.field(default_factory=dict)

    variable: tuple[str, ...] = ()
    member_dimension: str | None = None
    mask: tuple[str, ...] = ()
    bounds: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    levels: tuple[str, ...] = ()
    units: dict[str, str] | tuple[str, ...] = ()
    coordinates: tuple[str, ...] = ()
    grid_file: Path | xr.Dataset | None = None
    ignore_times: bool = False
    max_departure: float = 30.0

    forecast: list[Path | xr.Dataset] = dataclasses.field(default_factory=list)
    """With a `time`, the ensemble is among them."""
    time: str | None = None

    kind: dict[str, str] = dataclasses.field(default_factory=dict)
    skip: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    gross_error: float = 10.0
    max_quality: float = 3.0
    winds: str | None = None
    thin: dict[str, Box] = dataclasses.field(default_factory=dict)
    superob: dict[str, Box] = dataclasses.field(default_factory=dict)
    superob_correlation: float = 0.0
    terrain: str | None = None
    terrain_temperature: str | None = None
    max_height_difference: float = 500.0

    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing_value: tuple[float, ...] = ()
    level_units: str | None = None

    memory: float | None = None
    """In bytes."""
    cores: int | None = None
    scheduler: Any = None
    float32: bool = False
    resume: bool = False


def parse_options(given: Mapping[str, Any]) -> Options:
    """The options from the arguments of `analyze`. What is wrong whatever the files hold is refused."""
    values = dict(given)
    for name, known in CHOICES.items():
        if values[name] is not None:
            values[name] = str(values[name]).replace("_", "-")
            if values[name] not in known:
                raise InputError(
                    f"{argument(name, given[name])} is not one of {listing(known)}.{suggestion(values[name], known)}"
                )
    for name in _POSITIVE:
        if values[name] is not None:
            values[name] = _number(name, values[name])
            if not values[name] > 0:
                raise InputError(f"{argument(name)} is {values[name]:g}. Give a number above zero.")
    for name in ("cores", "max_local"):
        values[name] = None if values[name] is None else count(values[name], argument(name))
    values["ensemble"] = _sources("ensemble", values["ensemble"], _as_ensemble)
    if values["observations"] is None and not values["dry_run"]:
        raise InputError(f"{argument('observations')} is missing. Give some, or add {argument('dry_run', True)}.")
    observations = values["observations"]
    values["observations"] = [] if observations is None else _sources("observations", observations, _as_table)
    if observations is None and (wanted := [name for name in ("table", "map") if values[name] is not None]):
        raise InputError(f"{argument(wanted[0])} needs {argument('observations')}. Give some.")
    later = _sources("forecast", values["forecast"], _as_ensemble) if _several(values["forecast"]) else []
    values["forecast"] = later if values["time"] is None else values["ensemble"] + later
    for name in ("output", "inflation_file", "table", "map", "grid_file"):
        if values[name] is not None and not (name == "grid_file" and isinstance(values[name], xr.Dataset)):
            if not isinstance(values[name], str | os.PathLike):
                raise InputError(f"{argument(name)} takes a path, not {type(values[name]).__name__}.")
            values[name] = Path(values[name])
    for name in ("parameter", "variable", "skip", "mask", "levels", "coordinates"):
        values[name] = _texts(values[name], pair=name == "coordinates")
    values["units"] = dict(values["units"]) if isinstance(values["units"], Mapping) else _texts(values["units"])
    for name in ("start", "end", "time"):
        values[name] = None if values[name] is None else str(values[name])
    values["bounds"], values["memory"] = _bounds(values["bounds"]), _bytes(values["memory"])
    values["thin"], values["superob"] = _boxes("thin", values["thin"]), _boxes("superob", values["superob"])
    values["superob_correlation"] = share = _number("superob_correlation", values["superob_correlation"])
    if not 0 <= share <= 1:
        raise InputError(f"{argument('superob_correlation')} is {share:g}. Give a number from 0 to 1.")
    if values["terrain_temperature"] and not values["terrain"]:
        raise InputError(
            f"{argument('terrain_temperature')} has no effect alone. Add {argument('terrain', 'VARIABLE')}."
        )
    values["missing_value"] = tuple(_number("missing_value", x) for x in _several(values["missing_value"]))
    values["kind"] = _kinds(values["kind"])
    if isinstance(values["inflation"], xr.Dataset):
        values["earlier_inflation"], values["inflation"] = values["inflation"], 1.0
    named = isinstance(values["inflation"], str) and values["inflation"] == "adaptive"
    values["adaptive"] = named or values["inflation_file"] is not None or "earlier_inflation" in values
    if named and values["inflation_file"] is None and values["output"] is not None:
        raise InputError(
            f"{argument('inflation', 'adaptive')} keeps its factors in a file. "
            f"Add {argument('inflation_file', 'FILE')}."
        )
    values["inflation"] = (1.0, 1.0) if named else _inflation(values["inflation"], values["parameter"])
    values["climatology"] = _climatology(values["climatology"], values["method"], values["parameter"])
    return Options(**values)


def _several(value: Any) -> list[Any]:
    """The values of an argument that takes none, one or a list."""
    return [] if value is None else list(value) if isinstance(value, list | tuple | set | np.ndarray) else [value]


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{argument(name, value)} is not a number. Give one.") from None


def _numbers(value: Any) -> list[float]:
    """The finite numbers in a sequence or between commas, or none if there is anything else."""
    try:
        found = [float(part) for part in (value.split(",") if isinstance(value, str) else _several(value))]
    except (TypeError, ValueError):
        return []
    return found if all(map(math.isfinite, found)) else []


def _texts(given: Any, *, pair: bool = False) -> tuple[str, ...]:
    """A repeated flag's texts, from those or from a dict for NAME=VALUE. With `pair`, A,B may be two names."""
    if isinstance(given, Mapping):
        return tuple(f"{name}={','.join(map(str, _several(value)))}" for name, value in given.items())
    texts = tuple(",".join(map(str, _several(entry))) for entry in _several(given))
    return (",".join(texts),) if pair and len(texts) == 2 and "," not in "".join(texts) else texts


def _as_ensemble(given: Any) -> xr.Dataset | None:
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


def _sources(name: str, given: Any, in_memory: Callable[[Any], Any]) -> list[Any]:
    """The objects and the files, with a pattern that no shell has expanded replaced by those that fit it."""
    found, lone = [], isinstance(given, str | xr.Dataset | xr.DataArray | pd.DataFrame | np.ndarray | Mapping)
    for source in given if isinstance(given, Iterable) and not lone else [given]:
        if (held := in_memory(source)) is not None:
            found.append(held)
            continue
        if not isinstance(source, str | os.PathLike):
            kind = "a pandas DataFrame" if in_memory is _as_table else "an xarray Dataset"
            raise InputError(f"{argument(name)} takes paths or {kind}, not {type(source).__name__}.")
        pattern = glob.escape(os.fspath(source)).replace("[*]", "*").replace("[?]", "?")  # Brackets are text.
        fitting = [] if Path(source).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        found += map(Path, fitting or [source])
    if not found:
        raise InputError(f"{argument(name)} is empty. Name at least one file.")
    return found


def _bytes(given: Any) -> float | None:
    """A size such as 500MB or 2GiB. A plain number counts GB below 1000, and bytes from 100,000 on."""
    if given is None:
        return None
    size = math.nan
    if parts := _SIZE.fullmatch(str(given).strip().replace("e+", "e")):
        (number,), prefix = _numbers(parts[1]) or [math.nan], (parts[2] or "").lower()
        if prefix:
            size = number * (1024 if parts[3] else 1000) ** ("kmgt".index(prefix) + 1)
        else:
            size = number if parts[4] or number >= 1e5 else number * 1e9 if number < 1000 else math.nan
    if not size > 0:
        raise InputError(f"{argument('memory', given)}: give a size with its unit, such as 500MB or 4GB.")
    return size


def _bounds(given: Any) -> dict[str, tuple[float, float]]:
    found = {}
    for text in _texts(given):
        name, _, ends = (part.strip() for part in text.rpartition("="))
        try:
            low, high = (
                open_end if end.strip() in ("", "None") else float(end)
                for end, open_end in zip(ends.split(","), (-math.inf, math.inf), strict=True)
            )
        except ValueError:
            low = high = math.nan
        if not name or name in found or not low < high:
            raise InputError(
                f"{argument('bounds', text)}: give each variable once, as NAME=LOW,HIGH with LOW below HIGH. "
                "An end may be empty."
            )
        found[name] = low, high
    return found


def _boxes(name: str, given: Any) -> dict[str, Box]:
    """The boxes by the pattern of the kinds that they are for."""
    found = {}
    is_pair = isinstance(given, tuple) and not any(isinstance(part, str) for part in given)
    for text in _texts([given] if is_pair else given):
        kind, _, sizes = (part.strip() for part in text.rpartition("="))
        if len(numbers := _numbers(sizes)) not in (1, 2) or min(numbers) <= 0 or (kind or "*") in found:
            raise InputError(
                f"{argument(name, text)}: give each kind once, as [KIND=]SIZE[,THICKNESS] with numbers above zero."
            )
        found[kind or "*"] = numbers[0], numbers[1] if len(numbers) == 2 else None
    return found


def _kinds(given: Any) -> dict[str, str]:
    if isinstance(given, Mapping):
        return {str(kind): str(variable) for kind, variable in given.items()}
    kinds: dict[str, str] = {}
    for text in _several(given):
        kind, _, variable = (part.strip() for part in str(text).partition("="))
        if not kind or not variable or kinds.setdefault(kind, variable) != variable:
            raise InputError(
                f"{argument('kind', text)}: give each kind once, as KIND=VARIABLE, such as '*_TEMPERATURE=t'."
            )
    return kinds


def _inflation(given: Any, parameters: tuple[str, ...]) -> tuple[float, float]:
    factors, typed = _numbers(given), argument("inflation", given)
    if len(factors) not in (1, 2) or min(factors) <= 0:
        raise InputError(
            f"{typed}: give a factor above zero such as 1.1, one for the state and one for the parameters "
            "such as 1.1,1.5, or adaptive."
        )
    if len(factors) == 2 and not parameters and isinstance(given, str) and "." not in given:
        raise InputError(
            f"{typed} is one factor for the state and one for the parameters. Name a {argument('parameter')}, "
            "or give one factor, with a decimal point."
        )
    return factors[0], factors[-1]


def _climatology(given: Any, method: str, parameters: tuple[str, ...]) -> dict[str, Moments]:
    """For each parameter, where its climatology comes from."""
    if isinstance(given, Mapping):
        entries = [(name, source, {name: source}) for name, source in given.items()]
    else:
        entries = []
        for entry in [given] if len(_numbers(given)) == 2 else _several(given):
            name = next((name for name in parameters if str(entry).startswith(f"{name}=")), None)
            entries.append((name, entry if name is None else str(entry)[len(name) + 1 :], entry))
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
    found: dict[str | None, Moments] = {}
    for name, source, entry in entries:
        is_file, pair = isinstance(source, str | os.PathLike) and Path(source).is_file(), _numbers(source)
        if (len(pair) != 2 and not is_file) or name not in (None, *parameters):
            raise InputError(
                f"{argument('climatology', entry)} is neither MEAN,STD nor a file. Either may follow NAME=, where "
                f"NAME is one of {listing(parameters)}."
            )
        if name in found:
            raise InputError(f"{argument('climatology', entry)} is a second one. Give each parameter one, after NAME=.")
        found[name] = Path(source) if is_file else (pair[0], pair[1])
    if found and None not in found and (lacking := [name for name in parameters if name not in found]):
        raise InputError(f"{lacking[0]!r} has no climatology. Add {argument('climatology', f'{lacking[0]}=MEAN,STD')}.")
    return {name: found.get(name) or found[None] for name in parameters} if found else {}
