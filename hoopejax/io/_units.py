"""The few units in which observations and models commonly disagree."""

import math
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A value in these units is `value * scale + offset` in the base units of its `quantity`."""

    quantity: str
    scale: float
    offset: float = 0.0


_SPELLINGS = {
    "pa pascal pascals": Unit("pressure", 1.0),
    "hpa hectopascal hectopascals mb mbar millibar millibars": Unit("pressure", 100.0),
    "kpa": Unit("pressure", 1e3),
    "dbar decibar decibars": Unit("pressure", 1e4),
    "m meter meters metre metres": Unit("length", 1.0),
    "km kilometer kilometers kilometre kilometres": Unit("length", 1e3),
    "cm": Unit("length", 1e-2),
    "mm": Unit("length", 1e-3),
    "ft feet": Unit("length", 0.3048),
    "k kelvin degk degreek degreesk": Unit("temperature", 1.0),
    "c °c degc degreec degreesc celsius degreecelsius degreescelsius": Unit("temperature", 1.0, 273.15),
    "°f degf fahrenheit": Unit("temperature", 5 / 9, 273.15 - 32 * 5 / 9),
    "m/s ms-1 ms**-1 ms^-1": Unit("speed", 1.0),
    "cm/s cms-1": Unit("speed", 1e-2),
    "km/h kmh-1": Unit("speed", 1 / 3.6),
    "kt kts knot knots": Unit("speed", 1852 / 3600),
    "kg/kg kgkg-1 kgkg**-1 fraction": Unit("ratio", 1.0),
    "g/kg gkg-1": Unit("ratio", 1e-3),
    "% percent": Unit("ratio", 1e-2),
    "° deg degree degrees degreeseast degreesnorth °e °n": Unit("angle", 1.0),
    "°w degw degreeswest °s degs degreessouth": Unit("angle", -1.0),
    "rad radian radians": Unit("angle", 180 / math.pi),
    "modellevel": Unit("model level", 1.0),
    "scaleheight": Unit("scale height", 1.0),
}
_UNITS = {name: unit for names, unit in _SPELLINGS.items() for name in names.split()}


def unit(name: str) -> Unit | None:
    """What a `units` text means, if it is known."""
    return _UNITS.get(unicodedata.normalize("NFKC", name).casefold().replace(" ", "").replace("_", ""))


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
        return None
    return old.scale / new.scale, (old.offset - new.offset) / new.scale
