"""Vertical coordinates that are computed for each point: those of CF's appendix D, and those of some models.

Every argument has the shape (levels, points), or 1 for either. Pressures are in Pa and lengths in m. The ocean's
formulas give the depth below the sea's surface, where CF gives the height, since that is what instruments report.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Values = np.ndarray
UNITS = {"pressure": "Pa", "height": "m", "depth": "m"}


class Formula(NamedTuple):
    """A function, with the kind of coordinate that it gives, and the arguments that are in that coordinate's units."""

    kind: str
    function: Callable[..., Values]
    dimensional: str = ""
    ground: str = ""


def _ocean_s(s: Values, depth: Values, a: Values, b: Values, depth_c: Values, eta: Values | float = 0.0) -> Values:
    a = np.maximum(np.abs(a), 1e-6)  # At 0 the levels are not stretched.
    stretched = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return -(eta * s + depth_c * s + (depth - depth_c) * stretched)


def _ocean_s_g1(s: Values, c: Values, depth: Values, depth_c: Values, eta: Values | float = 0.0) -> Values:
    return -(depth_c * s + (depth - depth_c) * c) * (1 + eta / depth)


def _ocean_s_g2(s: Values, c: Values, depth: Values, depth_c: Values, eta: Values | float = 0.0) -> Values:
    return -(eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _ocean_sigma_z(
    sigma: Values,
    depth: Values,
    depth_c: Values,
    zlev: Values,
    eta: Values | float = 0.0,
    nsigma: Values | float = np.nan,
) -> Values:
    """A level has `sigma` or `zlev`. Before CF 1.9 it had both, and the top `nsigma` levels used `sigma`."""
    zlev, from_top = np.abs(zlev), np.arange(len(sigma))[:, None]
    from_top = np.where(zlev[:1] > zlev[-1:], from_top[::-1], from_top)
    if np.isnan(zlev).any() or np.isnan(sigma).any():
        follows_floor = np.isnan(zlev) if np.isnan(zlev).any() else ~np.isnan(sigma)
    else:
        follows_floor, zlev = from_top < nsigma, np.where(from_top >= nsigma, zlev, np.nan)
    return np.where(follows_floor, -sigma * (np.minimum(depth_c, depth) + eta), eta + zlev)


def _from_thicknesses(thickness: Values, upward: float) -> Values:
    """The layers' centres. Those below the sea floor have no thickness, or a negative one."""
    if upward:
        return _from_thicknesses(thickness[::-1], False)[::-1]
    thickness = np.nan_to_num(thickness).clip(0)
    below = np.cumsum(thickness[::-1], 0)[::-1]
    return np.where(below > 0, np.cumsum(thickness, 0) - thickness / 2, np.nan)


def _sum_of_products(**factors: Values) -> Values:
    """A sum of products. The argument called "1_0" is the first factor of the second product."""
    products: dict[str, Values | float] = {}
    for name, values in factors.items():
        product = name.partition("_")[0]
        products[product] = products.get(product, 1.0) * values
    return np.asarray(sum(products.values()))


FORMULAS = {
    "atmosphere_ln_pressure_coordinate": Formula("pressure", lambda p0, lev: p0 * np.exp(-lev), "p0"),
    "atmosphere_sigma_coordinate": Formula(
        "pressure", lambda sigma, ps, ptop=0.0: ptop + sigma * (ps - ptop), "ps ptop", "ps"
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula(
        "pressure", lambda b, ps, a=0.0, p0=0.0, ap=0.0: ap + a * p0 + b * ps, "ps p0 ap", "ps"
    ),
    "atmosphere_hybrid_sigma_ln_pressure_coordinate": Formula(
        "pressure", lambda eta, b, ps, p0: p0 * eta * (ps / p0) ** b, "ps p0", "ps"
    ),
    "atmosphere_hybrid_height_coordinate": Formula("height", lambda a, b, orog: a + b * orog, "a orog", "orog"),
    "atmosphere_sleve_coordinate": Formula(
        "height", lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2, "ztop zsurf1 zsurf2"
    ),
    "ocean_sigma_coordinate": Formula(
        "depth", lambda sigma, depth, eta=0.0: -sigma * (depth + eta), "depth eta", "depth"
    ),
    "ocean_s_coordinate": Formula("depth", _ocean_s, "depth depth_c eta", "depth"),
    "ocean_s_coordinate_g1": Formula("depth", _ocean_s_g1, "depth depth_c eta", "depth"),
    "ocean_s_coordinate_g2": Formula("depth", _ocean_s_g2, "depth depth_c eta", "depth"),
    "ocean_sigma_z_coordinate": Formula("depth", _ocean_sigma_z, "depth depth_c eta zlev", "depth"),
    "thickness": Formula("depth", _from_thicknesses),
    "sum": Formula("", _sum_of_products),
}
