"""The settings of one analysis, checked and brought to one form before any file is read."""

import dataclasses
import glob
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, listing, suggestion
from ..._messages import argument

CHOICES = {
    "vertical_scale": ("log", "linear"),
    "surface": ("first", "last"),
    "taper": ("gaussian", "gaspari-cohn"),
    "method": ("nohoope", "pso", "rtc"),
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
}
_POSITIVE = ("radius", "vertical_radius", "period", "gross_error", "inflation_floor")

Moments = tuple[float, float] | Path
"""A mean and a standard deviation, or the file that has them."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `analyze`, which describes them. Those that may be repeated are always collections here."""

    ensemble: list[Path]
    observations: list[Path]
    output: Path
    overwrite: bool = False

    radius: float | None = None
    vertical_radius: float | None = None
    vertical_scale: str | None = None
    surface: str | None = None
    period: float | None = None
    taper: str = "gaussian"

    inflation: tuple[float, float] = (1.0, 1.0)
    """The factors of the state and of the parameters, where no file has one."""
    inflation_file: Path | None = None
    inflation_floor: float = 1.0

    parameter: tuple[str, ...] = ()
    method: str = "nohoope"
    climatology: dict[str, Moments] = dataclasses.field(default_factory=dict)

    variable: tuple[str, ...] = ()
    member_dimension: str | None = None

    kind: dict[str, str] = dataclasses.field(default_factory=dict)
    skip: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    gross_error: float = 10.0
    max_quality: float = 3.0

    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing_value: tuple[float, ...] = ()
    level_units: str | None = None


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
    for name in ("ensemble", "observations"):
        values[name] = _sources(name, values[name])
    for name in ("output", "inflation_file"):
        values[name] = None if values[name] is None else Path(values[name])
    for name in ("parameter", "variable", "skip"):
        values[name] = tuple(map(str, _several(values[name])))
    for name in ("start", "end"):
        values[name] = None if values[name] is None else str(values[name])
    values["missing_value"] = tuple(_number("missing_value", x) for x in _several(values["missing_value"]))
    values["kind"] = _kinds(values["kind"])
    values["inflation"] = _inflation(values["inflation"], values["inflation_file"], values["parameter"])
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


def _sources(name: str, given: Any) -> list[Path]:
    """The files, with a pattern that no shell has expanded replaced by those that fit it."""
    found = []
    for source in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"{argument(name)} takes paths, not {type(source).__name__}.")
        pattern = glob.escape(os.fspath(source)).replace("[*]", "*").replace("[?]", "?")  # Brackets are text.
        fitting = [] if Path(source).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        found += map(Path, fitting or [source])
    if not found:
        raise InputError(f"{argument(name)} is empty. Name at least one file.")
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


def _inflation(given: Any, file: Path | None, parameters: tuple[str, ...]) -> tuple[float, float]:
    adaptive, typed = isinstance(given, str) and given == "adaptive", argument("inflation", given)
    factors = [1.0] if adaptive else _numbers(given)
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
    if adaptive and file is None:
        raise InputError(f"{typed} keeps its factors in a file. Add {argument('inflation_file', 'FILE')}.")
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
