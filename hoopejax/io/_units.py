"""The few units in which observations and models commonly disagree."""

import math
import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A value in these units is `value * scale + offset` in the base units of its `quantity`."""

    quantity: str
    scale: float
    offset: float = 0.0


_SPELLINGS = {  # In lower case, without spaces and underscores. "°" stands for each of `_DEGREES`.
    "pa pascal pascals": Unit("pressure", 1.0),
    "hpa hectopascal hectopascals mb mbar millibar millibars": Unit("pressure", 100.0),
    "kpa kilopascal kilopascals": Unit("pressure", 1e3),
    "dbar decibar decibars": Unit("pressure", 1e4),
    "bar bars": Unit("pressure", 1e5),
    "atm atmosphere atmospheres": Unit("pressure", 101_325.0),
    "m meter meters metre metres": Unit("length", 1.0),
    "km kilometer kilometers kilometre kilometres": Unit("length", 1e3),
    "cm centimeter centimeters centimetre centimetres": Unit("length", 1e-2),
    "mm millimeter millimeters millimetre millimetres": Unit("length", 1e-3),
    "ft foot feet": Unit("length", 0.3048),
    "k kelvin kelvins °k °kelvin": Unit("temperature", 1.0),
    "c celsius °c °celsius": Unit("temperature", 1.0, 273.15),
    "fahrenheit °f °fahrenheit": Unit("temperature", 5 / 9, 273.15 - 32 * 5 / 9),
    "kt kts knot knots": Unit("speed", 1852 / 3600),
    "1 fraction": Unit("ratio", 1.0),
    "% percent": Unit("ratio", 1e-2),
    "° °e °east °n °north": Unit("angle", 1.0),
    "°w °west °south": Unit("angle", -1.0),
    "rad radian radians": Unit("angle", 180 / math.pi),
    "modellevel level layer": Unit("model level", 1.0),
    "sigmalevel": Unit("sigma", 1.0),
    "scaleheight": Unit("scale height", 1.0),
}
_DEGREES = ("°", "deg", "degs", "degree", "degrees")
_UNITS = {
    name.replace("°", degrees): unit
    for names, unit in _SPELLINGS.items()
    for name in names.split()
    for degrees in _DEGREES
} | dict.fromkeys(["°s", "degs", "degreess"], Unit("angle", -1.0))
_PURE_NUMBERS = ("model level", "sigma", "scale height")  # CF gives these the units "1" too.
_GRAMS = {"kg": 1e3, "kilogram": 1e3, "kilograms": 1e3, "g": 1.0, "gram": 1.0, "grams": 1.0}
_DURATIONS = {
    "ns nanosecond nanoseconds": 1e-9,
    "us microsecond microseconds": 1e-6,
    "ms msec msecs millisecond milliseconds": 1e-3,
    "s sec secs second seconds": 1.0,
    "min mins minute minutes": 60.0,
    "h hr hrs hour hours": 3600.0,
    "d day days": 86_400.0,
    "week weeks": 604_800.0,
}
_SECONDS = {name: seconds for names, seconds in _DURATIONS.items() for name in names.split()}
_QUOTIENTS = (
    re.compile(r"([a-z]+)(?: ?/ ?| per )([a-z]+)"),
    re.compile(r"([a-z]+)[ .*·]([a-z]+) ?(?:\^|\*\*)?[-−]1"),
    re.compile(r"([a-z]+?)(s|h|kg)(?:\^|\*\*)?[-−]1"),  # "ms-1" is meant as a speed.
)


def seconds_in(name: str) -> float | None:
    """The length of a unit of time. Months and years have none."""
    return _SECONDS.get(name.casefold())


def _quotient(above: str, below: str) -> Unit | None:
    if above in _GRAMS and below in _GRAMS:
        return Unit("ratio", _GRAMS[above] / _GRAMS[below])
    if (length := _UNITS.get(above)) and length.quantity == "length" and below in _SECONDS:
        return Unit("speed", length.scale / _SECONDS[below])
    return None


def unit(name: str) -> Unit | None:
    """What a `units` text means, if it is known."""
    text = " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
    for pattern in _QUOTIENTS:
        if parts := pattern.fullmatch(text):
            return _quotient(*parts.groups())
    return _UNITS.get(text.replace(" ", ""))


def quantity(name: str) -> str | None:
    """What a `units` text measures, such as "pressure", if it is known."""
    return known.quantity if (known := unit(name)) else None


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The scale and offset from `source` to `target`, or None if they measure different things.

    Units that are absent or not known are taken to agree.
    """
    old, new = unit(source), unit(target)
    if old is None or new is None:
        return 1.0, 0.0
    if old.quantity != new.quantity:
        pure = any(one == _UNITS["1"] and other.quantity in _PURE_NUMBERS for one, other in ((old, new), (new, old)))
        return (1.0, 0.0) if pure else None
    return old.scale / new.scale, (old.offset - new.offset) / new.scale
