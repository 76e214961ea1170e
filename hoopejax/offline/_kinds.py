"""The kinds of value that only `analyze` takes. Like those of `config`, they import neither JAX nor NumPy."""

import dataclasses
import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from ..config._kinds import INFLATION, Kind, as_list, as_number, as_numbers, require

_SIZE = re.compile(r"([\d.]+(?:e\+?\d+)?) *(?:([kmgt])(i?)b?|(b))?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Repeated(Kind):
    """A kind whose flag may be repeated, and whose `convert` takes all the values at once."""

    repeats: bool = True

    def read(self, value: Any) -> Any:
        return Kind(self.wanted, self.convert, self.metavar).read(value)


def entries(value: Any) -> list[Any]:
    """The values of a repeated flag. A sequence of numbers is one value."""
    found = as_list(value)
    return [tuple(found)] if found and all(isinstance(each, numbers.Real) for each in found) else found


def _texts(value: Any) -> tuple[str, ...]:
    """The texts of a repeated flag, where a dict stands for NAME=VALUE and a sequence within for A,B."""
    if isinstance(value, Mapping):
        return tuple(f"{name}={','.join(map(str, as_list(each)))}" for name, each in value.items())
    return tuple(",".join(map(str, as_list(each))) for each in as_list(value))


def texts(metavar: str) -> Kind:
    """Any number of texts, as a tuple."""
    return Repeated("text", _texts, metavar)


def _by_name(wanted: str, convert: Callable[[str], Any], metavar: str, unnamed: str = "") -> Kind:
    """NAME=VALUE, as a dict. A value with no name gets the name `unnamed`, if there is one."""

    def convert_all(value: Any) -> dict[str, Any]:
        found = {}
        for text in _texts(value if isinstance(value, Mapping) else entries(value)):
            name, _, given = (part.strip() for part in text.rpartition("="))
            require((name or unnamed) and given)
            require(found.setdefault(name or unnamed, convert(given)) == convert(given))
        return found

    return Repeated(f"{metavar}{wanted}, once for each name", convert_all, metavar)


def _ends(text: str) -> tuple[float, float]:
    low, high = (
        open_end if end.strip() in ("", "None") else float(end)
        for end, open_end in zip(text.split(","), (-math.inf, math.inf), strict=True)
    )
    require(low < high)
    return low, high


def _box(text: str) -> tuple[float, float | None]:
    sizes = as_numbers(text)
    require(len(sizes) in (1, 2) and all(0 < size < math.inf for size in sizes))
    return sizes[0], sizes[1] if len(sizes) == 2 else None


def _coordinates(value: Any) -> tuple[str, ...]:
    found = _texts(value)
    return (",".join(found),) if len(found) == 2 and "," not in "".join(found) else found


def _bytes(value: Any) -> float:
    """A plain number counts GB below 1000, and bytes from 100,000 on."""
    parts = _SIZE.fullmatch(str(value).strip())
    if parts is None:
        raise ValueError
    number, prefix, binary, in_bytes = float(parts[1]), *parts.groups()[1:]
    require(0 < number < math.inf and (prefix or in_bytes or not 1000 <= number < 1e5))
    if prefix:
        return number * (1024 if binary else 1000) ** ("kmgt".index(prefix.lower()) + 1)
    return number if in_bytes or number >= 1e5 else number * 1e9


def _inflation(value: Any) -> Any:
    return value if hasattr(value, "data_vars") else INFLATION.convert(value)


def _missing_values(value: Any) -> tuple[float, ...]:
    return tuple(map(float, as_list(value)))


Bounds = Annotated[Any, _by_name(" with LOW below HIGH", _ends, "NAME=LOW,HIGH")]
Boxes = Annotated[Any, _by_name(" with numbers above zero", _box, "[KIND=]SIZE[,THICKNESS]", unnamed="*")]
KindNames = Annotated[Any, _by_name("", str, "KIND=VARIABLE")]
UnitNames = Annotated[Any, _by_name("", str, "NAME=UNITS")]
CoordinateNames = Annotated[Any, Repeated("text", _coordinates, "[FIELD=]LON,LAT")]
Climatologies = Annotated[Any, Repeated("a climatology", entries, "[NAME=]MEAN,STD|FILE")]
InflationOrFactors = Annotated[Any, dataclasses.replace(INFLATION, convert=_inflation)]
MissingValues = Annotated[Any, Repeated("numbers", _missing_values, "X")]
Number = Annotated[float, Kind("a number", as_number, "X")]
Size = Annotated[float | str, Kind("a size with its unit, such as 500MB or 4GB", _bytes, "SIZE")]
Time = Annotated[Any, Kind("a time", str, "WHEN")]
