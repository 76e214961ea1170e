"""The kinds of value that the keys of an experiment file take."""

import datetime
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from ._kinds import Positive, as_list


def _numbers(value: Any) -> np.ndarray:
    cells = np.array(value, object)
    if not cells.size or not all(type(x) in (int, float) and np.isfinite(x) for x in cells.flat):
        raise ValueError(f"must be a finite number, or lists of them of one length, not {value!r:.60}.")
    return cells.astype(float)


def _axis(value: Any) -> Any:
    if isinstance(value, dict) and set(value) == {"first", "last", "count"} and type(value["count"]) is int:
        first, last = _numbers([value["first"], value["last"]])
        return np.linspace(first, last, max(value["count"], 0))
    if type(value) is not int and not isinstance(value, list):
        raise ValueError("must be a number of points, a list of coordinates, or {first, last, count}.")
    return value if type(value) is int else _numbers(value)


def _shape(value: Any) -> Any:
    sizes = isinstance(value, list) and all(type(size) is int and size > 0 for size in value)
    if not sizes and value not in ("grid", "levels"):
        raise ValueError(f'must be "grid", "levels" or a list of sizes, not {value!r}.')
    return value


def _start(value: Any) -> Any:
    if type(value) not in (int, float, str, datetime.date, datetime.datetime):
        raise ValueError(f"must be a number or a date, not {value}.")
    return value


def _bounds(value: Any) -> np.ndarray:
    cells = np.array(value, object)
    if not cells.size or not all(type(x) in (int, float) and not np.isnan(x) for x in cells.flat):
        raise ValueError(f"must be a number, inf or -inf, or lists of them of one length, not {value!r:.60}.")
    return cells.astype(float)


def _sizes(value: Any) -> np.ndarray:
    if ((sizes := _numbers(value)) < 0).any():
        raise ValueError(f"must not be negative, but is {value!r:.60}.")
    return sizes


def _by_name(check: Callable[[Any], Any]) -> PlainValidator:
    """For one value, or a table with a value for some names."""
    return PlainValidator(lambda x: {name: check(y) for name, y in x.items()} if isinstance(x, dict) else check(x))


def _share(value: Any) -> float:
    if type(value) not in (int, float) or not 0 <= value < np.inf:
        raise ValueError(f"must be a share of the value, such as 0.1, not {value!r:.60}.")
    return float(value)


def _carried(value: Any) -> Any:
    kinds = set(map(type, np.array(value, object).flat))
    if not isinstance(value, str) and not (kinds == {bool} or (kinds and kinds <= {int, float})):
        raise ValueError(f'must be numbers, true or false, "key", or a name in the Python file, not {value!r:.60}.')
    return value if isinstance(value, str) else np.array(value)


Numbers = Annotated[Any, PlainValidator(_numbers)]
NumbersOrName = Annotated[Any, PlainValidator(lambda x: x if isinstance(x, str) else _numbers(x))]
Bounds = Annotated[Any, PlainValidator(_bounds)]
Sizes = Annotated[Any, PlainValidator(_sizes)]
SizesByName = Annotated[Any, _by_name(_sizes)]
ShareByName = Annotated[Any, _by_name(_share)]
Shape = Annotated[Any, PlainValidator(_shape)]
Start = Annotated[Any, PlainValidator(_start)]
Carried = Annotated[Any, PlainValidator(_carried)]
OneOrMore = BeforeValidator(as_list)
Names = Annotated[list[str], OneOrMore]
Axis = Annotated[Any, PlainValidator(_axis)]
Ends = Annotated[list[Positive], Field(min_length=2, max_length=2)]
