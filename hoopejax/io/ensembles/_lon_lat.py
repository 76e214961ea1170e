"""Longitudes and latitudes: which variables hold them, and how projections and meshes give them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._errors import InputError
from ..._messages import argument
from .._cf_coordinates import coordinate_kind
from .._units import conversion, quantity
from ._catalog import Catalog, Entry
from ._description import Axis

# The names of WRF, NEMO, MOM6, POP, CICE, ROMS, FV3, FVCOM, MPAS and ICON, in lower case.
_NAME = re.compile(r"(?:nav_|geo|grid_|[xtucev])?(lon|lat)(?:g|gitude|itude)?(?:_\w+|cell|edge|vertex|[ct])?")
_NEMO_NAME = re.compile(r"g(lam|phi)[tuvf]")
_MPAS_NAME = re.compile(r"(lon|lat)(Cell|Edge|Vertex)")


def role_by_name(name: str) -> str | None:
    """Whether a name is one that models give to "lon" or to "lat"."""
    if found := _NEMO_NAME.fullmatch(name):
        return {"lam": "lon", "phi": "lat"}[found[1]]
    return found[1] if (found := _NAME.fullmatch(name.casefold())) else None


def geographic_role(entry: Any) -> str | None:
    """Whether a variable holds true longitudes, "lon", or latitudes, "lat"."""
    kind, units = coordinate_kind(entry), entry.text("units")
    if kind in ("lon", "lat"):
        return kind
    if kind in ("x", "y") and entry.dimensions == (entry.name,):  # The axis of a rotated pole.
        return None
    by_name = role_by_name(entry.name) or {"longitude": "lon", "latitude": "lat"}.get(entry.text("long_name").lower())
    return by_name if by_name and (not units or quantity(units) == "angle") else None


def pairs(entries: Iterable[Entry]) -> list[tuple[Entry, Entry]]:
    """The longitudes among some variables, each with the latitudes that belong to it."""
    roles = [(geographic_role(entry), entry) for entry in entries if entry.sizes]
    found = []
    for lon in (entry for role, entry in roles if role == "lon"):
        lats = [entry for role, entry in roles if role == "lat" and entry.sizes == lon.sizes]
        stem = re.sub("longitude|long|lon|lam", "", lon.name.casefold())
        twins = [lat for lat in lats if re.sub("latitude|lat|phi", "", lat.name.casefold()) == stem]
        found += [(lon, lat) for lat in twins or lats]
    return found


def in_degrees(catalog: Catalog, lon: Entry, lat: Entry) -> list[Float[np.ndarray, "..."]]:
    """A pair's values in degrees, in the shape of the longitudes."""
    order = [lat.dimensions.index(dimension) for dimension in lon.dimensions]
    values = [lon.values(), lat.values().transpose(order)]
    units = [entry.text("units") or "radians" * bool(_MPAS_NAME.fullmatch(entry.name)) for entry in (lon, lat)]
    units = [units[0] or units[1], units[1] or units[0]]
    small = not (np.abs(values[0]) > 2.001 * np.pi).any() and not (np.abs(values[1]) > 0.501 * np.pi).any()
    if not units[0] and small and np.any(values):
        raise InputError(
            f"{catalog.path}: {lon.name!r} and {lat.name!r} have no units, and could be degrees or radians. "
            f"Add {argument('units', f'{lon.name}=radians')} or {argument('units', f'{lon.name}=degrees')}."
        )
    if lon.overruled != lat.overruled:
        units = [units[lat.overruled]] * 2
    return [part * (conversion(text, "degrees") or (1.0,))[0] for part, text in zip(values, units, strict=True)]


def grid_mapping(catalog: Catalog, entry: Entry) -> Any:
    """The variable that describes a field's projection: the one that it names, or else the file's only one."""
    variables, names = catalog.file.variables, entry.text("grid_mapping").replace(":", " ").split()
    if names:
        return variables.get(names[0], catalog.variables.get(names[0]))
    found = [variable for variable in variables.values() if "grid_mapping_name" in variable.ncattrs()]
    return found[0] if len(found) == 1 else None


def unproject(mapping: Any, x: np.ndarray, y: np.ndarray, units: str) -> list[Float[np.ndarray, "..."]]:
    """The longitudes and latitudes of a projection's coordinates. ValueError if they cannot be worked out."""
    import pyproj

    attributes = {name: mapping.getncattr(name) for name in mapping.ncattrs()}
    if "perspective_point_height" in attributes and quantity(units) == "angle":  # A satellite's scanning angles.
        to_metres = (float(attributes["perspective_point_height"]), 0.0)
    else:
        to_metres = conversion(units, "m") if units else None
    for name in ("false_easting", "false_northing"):  # CF gives these in the coordinates' units.
        if name in attributes and to_metres:
            attributes[name] = float(attributes[name]) * to_metres[0]
    try:
        system = pyproj.CRS.from_cf(attributes)
    except (pyproj.exceptions.CRSError, KeyError, TypeError) as error:
        raise ValueError(f"it is incomplete or unknown ({error})") from None
    system = system.source_crs if system.is_bound and system.source_crs else system
    if system.is_projected and to_metres:
        scale = to_metres[0] / system.axis_info[0].unit_conversion_factor
    elif not system.is_projected and (to_degrees := conversion(units, "degrees")):
        scale = to_degrees[0]
    else:
        raise ValueError(f"its coordinates have the units {units!r}")
    transformer = pyproj.Transformer.from_crs(system, system.source_crs or system, always_xy=True)
    return list(transformer.transform(x * scale, y * scale))


def between_points(lon: np.ndarray, lat: np.ndarray, axis: int) -> list[Float[np.ndarray, "..."]]:
    """The places halfway between neighbours along an axis, and half a cell beyond each end."""
    points = np.moveaxis(_vectors(lon, lat), axis + 1, 0)
    padded = np.concatenate([2 * points[:1] - points[1:2], points, 2 * points[-1:] - points[-2:-1]])
    return _degrees(np.moveaxis(padded[1:] + padded[:-1], 0, axis + 1))


def centres(lon: np.ndarray, lat: np.ndarray, corners: Int[np.ndarray, "cells corners"]) -> list[np.ndarray]:
    """The middle of each cell of a mesh. A corner of -1 is none."""
    return _degrees((_vectors(lon, lat)[:, corners] * (corners >= 0)).sum(-1))


def _vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _degrees(vectors: np.ndarray) -> list[np.ndarray]:
    x, y, z = vectors
    return [np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))]


def connectivity(catalog: Catalog, mesh: Entry, part: str) -> tuple[str, Int[np.ndarray, "cells corners"]] | None:
    """The dimension of a UGRID mesh's faces or edges, and the nodes of each from 0, or -1 for none."""
    table = catalog.variables.get(mesh.text(f"{part}_node_connectivity"))
    if table is None or len(table.sizes) != 2:
        return None
    dimension = mesh.text(f"{part}_dimension") or table.dimensions[0]
    nodes = table.values() - float(table.text("start_index") or 0)
    nodes = np.where(nodes >= 0, nodes, -1).astype(int)
    return dimension, nodes.T if dimension == table.dimensions[1] else nodes


def triangles(catalog: Catalog, mesh: Entry | None, name: str, points: int) -> Int[np.ndarray, "cells 3"] | None:
    """The triangles between the points that a coordinate places, if UGRID's or MPAS's tables give them."""
    if mesh and name in mesh.text("node_coordinates").split() and (faces := connectivity(catalog, mesh, "face")):
        nodes = faces[1]
        fans = [nodes[:, [0, corner - 1, corner]] for corner in range(2, nodes.shape[1])]
    elif name in ("lonCell", "xCell") and (table := catalog.variables.get("cellsOnVertex")):
        fans = [np.nan_to_num(table.values()).astype(int) - 1] if table.variable.shape[1:] == (3,) else []
    else:
        return None
    found = np.concatenate([np.empty((0, 3), int), *(fan.reshape(-1, 3) for fan in fans)])
    found = found[((found >= 0) & (found < points)).all(1)]
    return found if len(found) else None


def is_nominal(catalog: Catalog, axes: Mapping[str, Axis]) -> bool:
    """Whether axes of longitude and latitude only label a grid that bends, as MOM's do near the pole and FV3's."""
    lon, lat = axes["lon"], axes["lat"]
    described = catalog.variables[lat.name].text("long_name").casefold()
    labels = "nominal" in described or lat.dimension in ("lath", "latq", "yt_ocean", "yu_ocean")
    return bool(labels and lat.values.max() > 65) or ("t-cell" in described and lon.counts and lat.counts)
