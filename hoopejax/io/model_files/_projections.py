"""Longitudes and latitudes from the grid mappings of CF's appendix F.

pyproj does the projections. It takes 0 for an attribute that it does not find, and WGS 84 for a figure of the Earth
that it does not understand, so the attributes are first brought to the form that it expects.
"""

import contextlib
import math
import re
from typing import Any

import numpy as np
from jaxtyping import Float

from .._units import conversion, quantity
from ._layout import Catalog, Entry

_SYNONYMS = (
    ("longitude_of_projection_origin", "longitude_of_central_meridian", "straight_vertical_longitude_from_pole"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)
_LONGITUDE, _SCALE = (names[0] for names in _SYNONYMS)
_LATITUDE, _PARALLEL = "latitude_of_projection_origin", "standard_parallel"
_CONES = ("albers_conical_equal_area", "lambert_conformal_conic")
_CYLINDERS = ("lambert_cylindrical_equal_area", "mercator")


def grid_mapping(catalog: Catalog, entry: Entry) -> Entry | None:
    """The variable that describes a field's projection: one that it names, or else the file's only one."""
    if text := entry.text("grid_mapping"):  # The form "first: x y second: lat lon" names several.
        named = [catalog.described.get(name) for name in re.findall(r"([^\s:]+)\s*:", text) or text.split()]
        named = filter(None, named)
        return min(named, key=lambda other: other.text("grid_mapping_name") == "latitude_longitude", default=None)
    found = [other for other in catalog.described.values() if other.text("grid_mapping_name")]
    return found[0] if len(found) == 1 else None


def _with_figure(given: dict[str, Any]) -> dict[str, Any]:
    """The attributes with a figure of the Earth that pyproj follows. Its numbers count for more than its names."""
    major = given.get("semi_major_axis")
    if major and not given.get("inverse_flattening") and given.get("semi_minor_axis", major) == major:
        given = given | {"earth_radius": major}
    ellipsoid = ("semi_major_axis", "semi_minor_axis", "inverse_flattening")
    if radius := given.get("earth_radius"):
        given = {name: value for name, value in given.items() if name not in ellipsoid}
        given["earth_radius"] = 1e3 * radius if radius < 1e4 else radius  # THREDDS has written it in km.
    if radius or major:
        given = {name: value for name, value in given.items() if name != "horizontal_datum_name"}
    if "prime_meridian_name" not in given:  # pyproj would search its database for Greenwich, which is slow.
        given = {"longitude_of_prime_meridian": 0.0} | given
    return given


def _with_parameters(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes with every parameter under the name that pyproj reads. A KeyError names one that is lacking."""
    given, name = dict(attributes), attributes["grid_mapping_name"]
    if name.endswith("latitude_longitude"):
        return given
    if name == "oblique_mercator":
        raise LookupError("CF gives no angle for this grid, and programs take 0° or 90°, so it needs crs_wkt")
    for names in _SYNONYMS:
        if len(values := {given[key] for key in names if key in given}) > 1:
            raise ValueError(f"its {' and '.join(key for key in names if key in given)} differ")
        given |= dict.fromkeys(names, *values) if values else {}
    needed = [_LONGITUDE]
    if name in _CONES:  # With one parallel, pyproj would take the equator for the other, or ignore the origin.
        parallels = [float(x) for x in re.findall(r"[-+.\deE]+", " ".join(map(str, np.ravel(given[_PARALLEL]))))]
        given[_PARALLEL] = parallels[0], parallels[-1]
        given = {_LATITUDE: parallels[0]} | given if len(parallels) == 1 else given
    elif name in _CYLINDERS and given.get(_PARALLEL) and given.get(_SCALE) == 1:
        del given[_SCALE]
    elif name == _CYLINDERS[0] and _SCALE in given and "earth_radius" in given:  # pyproj would convert it on WGS 84.
        given[_PARALLEL] = math.degrees(math.acos(given.pop(_SCALE)))
    elif name == "polar_stereographic" and _PARALLEL in given:  # pyproj takes the pole from the parallel's sign.
        given[_PARALLEL] = np.copysign(given[_PARALLEL], given.get(_LATITUDE, given[_PARALLEL]))
    if name not in (*_CYLINDERS, "geostationary", "polar_stereographic", "sinusoidal"):
        needed.append(_LATITUDE)
    if name == "transverse_mercator":
        needed.append(_SCALE)
    return given | {key: given[key] for key in needed}


def _reference_system(attributes: dict[str, Any]) -> tuple[Any, list[float]]:
    """The projection that WKT or CF's attributes describe, or failing that an EPSG code or PROJ's text.

    Also the false origin that is still to be subtracted: CF gives it in the units of the coordinates.
    """
    import pyproj.exceptions

    try:
        if {"crs_wkt", "spatial_ref"} & set(attributes):
            return pyproj.CRS.from_cf(attributes), [0.0, 0.0]
        given = _with_parameters(_with_figure(attributes))
        origin = [float(given.pop(name, 0.0)) for name in ("false_easting", "false_northing")]
        return pyproj.CRS.from_cf(given), origin
    except (pyproj.exceptions.CRSError, LookupError, TypeError) as error:
        for name, text in attributes.items():
            if re.fullmatch("epsg(_code)?|proj4?(_?(params|text|string))?", name.lower()):
                with contextlib.suppress(pyproj.exceptions.CRSError):
                    return pyproj.CRS.from_user_input(str(text)), [0.0, 0.0]
        raise ValueError(f"it is incomplete or unknown ({error})") from None


def _parse_attribute(value: Any) -> Any:
    """An attribute as text, a number or a list."""
    value = np.squeeze(value).tolist()
    with contextlib.suppress(ValueError, TypeError):
        return float(value) if isinstance(value, str) and "." in value else value
    return value.strip(" \0")


def unproject(mapping: Entry, x: np.ndarray, y: np.ndarray, units: tuple[str, str]) -> list[Float[np.ndarray, "..."]]:
    """The longitudes and latitudes on WGS 84 of a projection's coordinates. ValueError if there are none."""
    import pyproj.exceptions

    attributes = {name: _parse_attribute(value) for name, value in mapping.attributes.items()}
    system, origin = _reference_system(attributes)
    places = []
    for values, text, false in zip((x, y), (units[0], units[1] or units[0]), origin, strict=True):
        if not system.is_projected:
            change = conversion(text, "degrees")
        elif quantity(text) == "angle" and attributes.get("grid_mapping_name") == "geostationary":
            change = conversion(text, "radians")
            change = change and (change[0] * attributes["perspective_point_height"],)
        else:
            change = conversion(text, "m") if text else None
            change = change and (change[0] / system.axis_info[0].unit_conversion_factor,)
        if change is None:
            raise ValueError(f"its coordinates have the units {text!r}")
        places.append((values - false) * change[0])
    try:
        return list(pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True).transform(*places))
    except pyproj.exceptions.ProjError as error:
        raise ValueError(f"PROJ cannot invert it ({error})") from None
