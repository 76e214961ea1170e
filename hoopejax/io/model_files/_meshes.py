"""Which points of an unstructured grid belong together: the tables of UGRID, MPAS and FVCOM."""

import numpy as np
from jaxtyping import Int

from ._catalog import Catalog, Entry

# Tables of triangles that count from 1, by the coordinates of the points that they join.
_TRIANGLES = {"cellsOnVertex": ("lonCell", "xCell"), "nv": ("lon", "x"), "vertex_of_cell": ("vlon",)}


def topologies(catalog: Catalog) -> list[Entry]:
    """The variables that describe UGRID's meshes."""
    return [entry for entry in catalog.described.values() if entry.text("cf_role") == "mesh_topology"]


def connectivity(catalog: Catalog, mesh: Entry, part: str) -> tuple[str, Int[np.ndarray, "cells corners"]] | None:
    """The dimension of a UGRID mesh's faces or edges, and the nodes of each from 0, or -1 for none."""
    table = catalog.variables.get(mesh.text(f"{part}_node_connectivity"))
    if table is None or len(table.sizes) != 2:
        return None
    dimension = mesh.text(f"{part}_dimension") or max(table.sizes, key=lambda name: table.sizes[name] > 4)
    nodes = table.values()
    start = table.text("start_index") or table.name == "nv"  # FVCOM's count from 1, and may not say so.
    nodes = np.where(nodes >= float(start), nodes - float(start), -1).astype(int)
    return dimension, nodes.T if dimension == table.dimensions[1] else nodes


def triangles(catalog: Catalog, mesh: Entry | None, name: str, points: int) -> Int[np.ndarray, "cells 3"] | None:
    """The triangles between the points that the coordinate `name` places, if a table gives them."""
    meshes = [mesh] if mesh else topologies(catalog)
    fans = [np.empty((0, 3), int)]
    for own in meshes:
        if name in own.text("node_coordinates").split() and (faces := connectivity(catalog, own, "face")):
            fans += [faces[1][:, [0, corner - 1, corner]] for corner in range(2, faces[1].shape[1])]
    for table in (catalog.variables.get(key) for key, names in _TRIANGLES.items() if name in names):
        if len(fans) == 1 and table and len(table.sizes) == 2 and 3 in table.sizes.values():
            corners = np.nan_to_num(table.values()).astype(int) - 1
            if corners.max() == points - 1:
                fans.append(corners if corners.shape[1] == 3 else corners.T)
    found = np.concatenate(fans)
    found = found[((found >= 0) & (found < points)).all(1)]
    return found if len(found) else None
