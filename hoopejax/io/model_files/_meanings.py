"""What a variable or a kind of observation measures, as far as its name and its description say."""

import re

import numpy as np

from .._netcdf import attribute
from .._units import conversion, quantity
from ._layout import Catalog, Entry, unit_factor

# The forms that one quantity takes, each with the words that show it. The first that fits counts.
_FORMS = {
    "temperature": {
        "dew point": r"\bdew",
        "wet-bulb temperature": r"wet ?bulb",
        "equivalent potential temperature": r"equivalent.*temp|\btheta ?e\b",
        "virtual potential temperature": r"(virtual|moist|modified) pot.*temp|\btheta ?[vm]\b",
        "virtual temperature": r"virtual temp|\btv\b",
        "conservative temperature": r"conservative temp|bigthetao",
        "potential temperature": r"\bpot(ential)? ?te?mp|\b(thetao?|ptemp|potm|votemper)\b",
        "temperature": r"temperature|\b(te?mp|sst)\b",
    },
    "humidity": {
        "relative humidity": r"relative humidity|\b(rh|hurs?)\b",
        "specific humidity": r"specific humidity|\bhuss?\b",
        "mixing ratio": r"(vapou?r|humidity) mixing ratio|^mixing ratio|\bqvapor\b",
    },
    "salinity": {
        "absolute salinity": r"(absolute|reference|preformed) salinity",
        "practical salinity": r"salin|\b(salt|psal|so|sos|sss)\b",
    },
    "direction": {"direction of origin": r"from direction", "direction of travel": r"\bto direction"},
    "pressure": {
        "sea-level pressure": r"sea ?level pressure|pressure.*sea ?level|\b(p?m?slp?|prmsl)\b|altimeter",
        "surface pressure": r"^(ps|sp|psfc|pres ?sfc)\b|(surface|sfc|station) (air )?pressure",
    },
}
QUANTITIES = {form: name for name, forms in _FORMS.items() for form in forms}
_NEMO = {"tn": "potential temperature", "tb": "potential temperature", "sn": "practical salinity"}
_GROUND = ("surface_altitude", "surface_height_above_geopotential_datum", "surface_geopotential")
_GROUND_NAMES = ("orog", "ter", "HSURF", "topography_c", "PHIS")
_DIRECTION = re.compile(r"\b(direction|[a-z]?dirn?|mwd|bearing|heading|azimuth|phase)\b")
_NO_DIRECTION = re.compile(r"spread|deviation|variance|error|width|difference")


def words(text: str) -> str:
    """A name or a description as words in lower case: "airTemperature" and "AIR_TEMPERATURE" agree."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))).casefold()


def form_in(text: str) -> str:
    """The form that a text speaks of, such as "potential temperature", or ""."""
    plain = words(text)
    return next((form for forms in _FORMS.values() for form, shown in forms.items() if re.search(shown, plain)), "")


def meaning_of(entry: Entry) -> str:
    """A variable's standard name and its long name, as far as it has them."""
    return " ".join(filter(None, map(entry.text, ("standard_name", "long_name", "description"))))


def form_of(catalog: Catalog, entry: Entry) -> str:
    """The form of a variable. Its standard name counts for more than its description and its name."""
    if "nav_lev" in catalog.variables and entry.name in _NEMO and not meaning_of(entry):
        return _NEMO[entry.name]
    form = form_in(entry.text("standard_name")) or form_in(f"{entry.name} {meaning_of(entry)}")
    is_other = QUANTITIES.get(form) == "temperature" and quantity(entry.text("units")) not in (None, "temperature")
    return "" if is_other else form  # Soil moisture is called theta too.


def circle_of(entry: Entry) -> tuple[float, float] | None:
    """If a variable is a direction: the least value that it takes, and the size of a full turn."""
    text, units = words(f"{entry.name} {meaning_of(entry)}"), entry.text("units")
    if not _DIRECTION.search(text) or _NO_DIRECTION.search(text):
        return None
    if quantity(units) != "angle" and (units or not re.search(r"(wind|wave|current|from|to) direction", text)):
        return None
    turn = 360 / abs(unit_factor(units, "degrees"))
    stated = np.ravel(attribute(entry, "valid_range", attribute(entry, "valid_min", 0)))
    signed = (entry.values() < 0).any() or (stated.dtype.kind == "f" and stated[0] < 0)
    return -turn / 2 if signed else 0.0, turn


def is_above_ground(entry: Entry) -> bool:
    """Whether a variable holds heights above the ground, which is what CF's standard name "height" means."""
    text = words(f"{entry.name} {meaning_of(entry)}")
    return entry.text("standard_name") == "height" or bool(re.search(r"above (the )?(ground|surface)|agl\b", text))


def auxiliary_names(catalog: Catalog) -> dict[str, str]:
    """The variables that comparisons may need beside the observed one: "ground", "salinity" and "vapour"."""
    entries = sorted(catalog.variables.values(), key=lambda entry: -len(entry.sizes))
    customary = (*_GROUND_NAMES, "HGT" * (catalog.model == "WRF"))
    grounds = [e for e in entries if e.text("standard_name") in _GROUND] + [e for e in entries if e.name in customary]
    salinities = [e for e in entries if not e.external and QUANTITIES.get(form_of(catalog, e)) == "salinity"]
    found = {
        "ground": [e for e in grounds if e.text("units")],
        "salinity": [e for e in salinities if conversion(e.text("units"), "psu")],
        "vapour": [e for e in entries if e.name == "QVAPOR" and not e.external],
    }
    return {role: offered[0].name for role, offered in found.items() if offered}


def identifiers(catalog: Catalog, dimension: str) -> list[Entry]:
    """The variables that name each point along a dimension, such as the reaches of a river."""
    found = []
    for entry in catalog.described.values():
        kind, along = getattr(entry.dtype, "kind", ""), entry.dimensions[: -1 if entry.dtype == "S1" else None]
        named = re.search(r"\bid$" if kind == "f" else r"(id|^link|name)$", words(entry.name))
        if along == (dimension,) and (named or entry.name == dimension or entry.text("cf_role").endswith("_id")):
            found.append(entry)
    return found
