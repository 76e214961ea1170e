"""The kinds of value that only an experiment file has, most of them arrays."""

import dataclasses
import datetime
import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from ._kinds import Kind, Positive, as_list, number, require


def _array(holds: Callable[[np.ndarray], Any] = np.isfinite) -> Callable[[Any], np.ndarray]:
    """The conversion of a number, or of nested lists of numbers, for each of which a condition holds."""

    def convert(value: Any) -> np.ndarray:
        cells = np.array(value, object)
        require(cells.size and all(type(cell) in (int, float) for cell in cells.flat))
        require(np.all(holds(cells.astype(float))))
        return cells.astype(float)

    return convert


def _by_name(kind: Kind) -> Kind:
    """One value of a kind, or a table with a value for some names."""

    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: kind.convert(each) for name, each in value.items()}
        return kind.convert(value)

    return dataclasses.replace(kind, convert=convert)


def _axis(value: Any) -> Any:
    if isinstance(value, dict):
        require(set(value) == {"first", "last", "count"} and type(value["count"]) is int)
        first, last = _NUMBERS.convert([value["first"], value["last"]])
        return np.linspace(first, last, max(value["count"], 0))
    require(type(value) in (int, list))
    return value if type(value) is int else _NUMBERS.convert(value)


def _shape(value: Any) -> Any:
    are_sizes = isinstance(value, list) and all(type(size) is int and size > 0 for size in value)
    require(are_sizes or value in ("grid", "levels"))
    return value


def _start(value: Any) -> Any:
    require(type(value) in (int, float, str, datetime.date, datetime.datetime))
    return value


def _carried(value: Any) -> Any:
    if isinstance(value, str):
        return value
    types = set(map(type, np.array(value, object).flat))
    require(types in ({bool}, {int}, {float}, {int, float}))
    return np.array(value)


def _numbers_or_name(value: Any) -> Any:
    return value if isinstance(value, str) else _NUMBERS.convert(value)


_LISTS = "or lists of them of one length"
_NUMBERS = Kind(f"a finite number, {_LISTS}", _array())
_SIZES = Kind(f"a number that is not negative, {_LISTS}", _array(lambda x: np.isfinite(x) & (x >= 0)))

Numbers = Annotated[Any, _NUMBERS]
NumbersOrName = Annotated[Any, Kind(f"a name in the Python file, a finite number, {_LISTS}", _numbers_or_name)]
BoundValues = Annotated[Any, Kind(f"a number, inf or -inf, {_LISTS}", _array(lambda x: ~np.isnan(x)))]
Sizes = Annotated[Any, _SIZES]
SizesByName = Annotated[Any, _by_name(_SIZES)]
ShareByName = Annotated[Any, _by_name(number("a share of the value, such as 0.1", lambda x: 0 <= x < math.inf))]
Axis = Annotated[Any, Kind("a number of points, a list of coordinates, or {first, last, count}", _axis)]
Shape = Annotated[Any, Kind('"grid", "levels" or a list of sizes', _shape)]
Start = Annotated[Any, Kind("a number or a date", _start)]
Carried = Annotated[Any, Kind('numbers, true or false, "key", or a name in the Python file', _carried)]
OneOrMore = BeforeValidator(as_list)
Names = Annotated[list[str], OneOrMore]
Ends = Annotated[list[Positive], Field(min_length=2, max_length=2)]
