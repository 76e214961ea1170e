"""Units as CF and UDUNITS spell them, converted by Pint.

Pint takes half a second to load, so it is loaded only for a spelling that is not in `COMMON`.
"""

import functools
import math
import re
import unicodedata
from typing import Any, NamedTuple


class Unit(NamedTuple):
    """A value in these units is `value * scale + offset` in SI units, or in degrees if it is an angle.

    Attributes:
        quantity: A name such as "pressure", or else the dimensions.
        per: The dimension that cancels in a ratio. It tells a mass fraction from a mole fraction.
    """

    quantity: str
    scale: float
    offset: float = 0.0
    per: str = ""


COMMON = {
    "Pa": Unit("pressure", 1.0),
    "hPa": Unit("pressure", 100.0),
    "m": Unit("length", 1.0),
    "km": Unit("length", 1e3),
    "K": Unit("temperature", 1.0),
    "degC": Unit("temperature", 1.0, 273.15),
    "m s-1": Unit("speed", 1.0),
    "m/s": Unit("speed", 1.0),
    "1": Unit("ratio", 1.0),
    "%": Unit("ratio", 0.01),
}
_QUANTITIES = {"pressure": "Pa", "length": "m", "temperature": "K", "speed": "m/s", "duration": "s", "ratio": ""}
_NOT_STATED = ("", "-", "--", "?", "none", "n/a", "na", "unknown", "unitless", "nounits")
_COUNTED = {  # CF gives these the units "1" too.
    **dict.fromkeys(["modellevel", "level", "levels", "layer"], "model level"),
    "sigmalevel": "sigma",
    "scaleheight": "scale height",
}
_DEGREES = r"(?:°|deg(?:ree)?s?)[ _]?"
_DIRECTION = re.compile(rf"{_DEGREES}(?:e|east|n|north|t|true|(?P<negative>w|west|s|south))??", re.IGNORECASE)
_SALINITY = re.compile(r"psu|pss(?:[- ]?78)?|practical[ _]salinity[ _](?:units?|scale)", re.IGNORECASE)
# What the geosciences mean by names that Pint lacks, or takes for a coulomb, a millibarn or a nanometre.
_MEANINGS: dict[str, Any] = {
    rf"{_DEGREES}c(?:elsius|entigrade)?|celsius|(?-i:^C$)": "degC",
    rf"{_DEGREES}f(?:ahrenheit)?|(?-i:^F$)": "degF",
    rf"{_DEGREES}k(?:elvins?)?": "K",
    r"(?-i:mb)|^mb$": "mbar",
    r"(?-i:db)": "dbar",
    r"hpa": "hPa",
    r"kpa": "kPa",
    r"pa": "Pa",
    r"kts?": "knot",
    r"gpm|^m$": "m",
    r"(?-i:KM|Km|CM|MM|FT|Kg)": lambda found: found[0].lower(),
    r"(?-i:[wjk])": lambda found: found[0].upper(),
    r"^([ck]?m)(s|h)(?=(?:\^|\*\*)?-1$)": r"\1 \2",  # "ms-1" is meant as a speed.
    r"(k?g)kg": r"\1 kg",
    r"^m/s$": "m/s",
    r"^\(0 ?- ?1\)$|fraction|nondim(?:ensional)?": "1",
    r"per ?mil(?:le)?|parts per thousand": "1e-3",
    r"ppb": "1e-9",
    r"ppmv": "umol/mol",
    r"ppbv": "nmol/mol",
    r"pptv": "pmol/mol",
    r"sv|sverdrups?": "(1e6 m3/s)",
    r"cfs": "(ft3/s)",
}
_SPELLING = re.compile(r"(?:[\w %‰°*/.()]|(?<=[*(eE])-)+")
_HUGE_POWER = re.compile(r"\*\*[-\d.() ]*\*\*|\*\*[-( ]*\d{3}")  # Pint would work out 9**9**9.


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _in_pints_spelling(text: str) -> str:
    for name, meaning in _MEANINGS.items():
        text = re.sub(rf"(?<![^\W\d])(?:{name})(?![^\W\d])", meaning, text, flags=re.IGNORECASE)
    if text not in ("degC", "degF"):  # Within a product, a temperature is a difference.
        text = re.sub(r"\bdeg([CF])", r"delta_deg\1", text)
    text = re.sub(r"[{}+]", "", text).replace("^", "**").replace("·", " ")
    text = re.sub(r"(?<=\d)\.(?=[eE]-?\d)", "", re.sub(r"^\.(?=\d)", "0.", text))  # Fortran's 1.e-3 and .001.
    text = re.sub(r"(?<!\d)\.|\.(?!\d)", " ", text)  # UDUNITS multiplies with a point,
    return re.sub(r"(?<=[^\W\d])(?<!\d[eE])(?=-?\d)|(?<=[\d)])(?=-\d)", "**", text)  # and writes powers with no sign.


def unit_by_pint(text: str) -> Unit | None:
    """What Pint makes of a `units` text, or None if it does not know it."""
    spelled = _in_pints_spelling(text)
    if not _SPELLING.fullmatch(spelled) or _HUGE_POWER.search(spelled):
        return None
    registry = _registry()
    try:
        parsed = registry.Quantity(registry.parse_expression(spelled))
        zero, one = (registry.Quantity(x * parsed.magnitude, parsed.units).to_base_units() for x in (0.0, 1.0))
        # The size of a degree is taken from a difference, which has no offset to round it.
        step = registry.Quantity(float(parsed.magnitude), parsed.units) - registry.Quantity(0.0, parsed.units)
        scale = float(step.to_base_units().magnitude)
        names = re.findall(r"(?<![\d.])[^\W\d]+", spelled.replace(" per ", "/"))
        per = str(registry.get_dimensionality(names[0])) if len(names) == 2 and one.dimensionless else ""
    except Exception:  # Pint's parser raises errors of many kinds.
        return None
    if not 0 < scale < math.inf:
        return None
    if one.units == registry.radian:
        return Unit("angle", math.degrees(scale))
    named = (name for name, base in _QUANTITIES.items() if one.check(base))
    per = "[mass]" if per == "[mass]" else "amount or volume" if per.startswith(("[substance]", "[length]")) else ""
    return Unit(next(named, str(sorted(one.dimensionality.items()))), scale, float(zero.magnitude), per)


def _normalize(name: str) -> str:
    """A `units` text in plain letters, or "" if it only says that there are none."""
    text = " ".join(unicodedata.normalize("NFKC", name.replace("º", "°")).replace("−", "-").split())
    return "" if text.casefold().replace(" ", "") in _NOT_STATED else text


@functools.cache
def unit(name: str) -> Unit | None:
    """What a `units` text means, if it is known. A time since a date is not."""
    text = _normalize(name)
    if not text or text in COMMON or " since " in text.casefold():
        return COMMON.get(text)
    if direction := _DIRECTION.fullmatch(text):
        return Unit("angle", -1.0 if direction["negative"] else 1.0)
    if counted := _COUNTED.get(re.sub("[ _]", "", text.casefold())):
        return Unit(counted, 1.0)
    if _SALINITY.fullmatch(text):
        return Unit("salinity", 1.0)
    if text.casefold() == "ppt":  # Parts per thousand in the sea, but per trillion in the air.
        return Unit("ppt", 1.0)
    # Capitals alone are a habit of old files. Elsewhere case tells milli from mega.
    return unit_by_pint(text.lower() if text.isupper() and len(text) > 2 else text) or (
        unit_by_pint(text) or unit_by_pint(re.sub(r"\w{3,}", lambda word: word[0].lower(), text))
    )


def quantity(name: str) -> str | None:
    """What a `units` text measures, such as "pressure", if it is known."""
    return known.quantity if (known := unit(name)) else None


def _as_salinity(given: Unit) -> Unit:
    """Practical salinity is written with the units 1 or 1e-3, and is within 0.5% of the salt in g/kg."""
    if given.quantity not in ("ratio", "ppt"):
        return given
    return Unit("salinity", 1.0 if given.scale == 1 and not given.per else 1e3 * given.scale)


def conversion(source: str, target: str, name: str = "") -> tuple[float, float] | None:
    """The scale and offset from `source` to `target`, or None if they differ and cannot be converted.

    Args:
        source, target: The units. If either is not stated, the values are left as they are.
        name: What is measured, such as a standard name. It tells salinity from other ratios.
    """
    texts = _normalize(source), _normalize(target)
    if not all(texts) or texts[0] == texts[1]:
        return 1.0, 0.0
    old, new = unit(source), unit(target)
    if old is None or new is None:
        return (1.0, 0.0) if texts[0].casefold() == texts[1].casefold() else None
    if "salinity" in f"{name} {old.quantity} {new.quantity}".casefold():
        old, new = _as_salinity(old), _as_salinity(new)
    if COMMON["1"] in (old, new) and {old.quantity, new.quantity} & set(_COUNTED.values()):
        return 1.0, 0.0
    if old.quantity != new.quantity or (old.per and new.per and old.per != new.per):
        return None
    return old.scale / new.scale, (old.offset - new.offset) / new.scale
