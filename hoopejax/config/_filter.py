"""The one place where settings become a filter, whether they come from keywords, a TOML file or a tuned file."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .._arrays import copy_with
from ..analysis._climatology import Climatology
from ..analysis._hoope import PSO, RTC
from ..analysis._inflation import RTPP, RTPS, Adaptive, Multiplicative
from ..analysis._letkf import LETKF
from ..analysis._localization import GaspariCohn, GaussianTaper, Taper

PARTS: dict[str, dict[str, Any]] = {
    "inflation": {"multiplicative": Multiplicative, "adaptive": Adaptive},
    "localization": {"gaussian": GaussianTaper, "gaspari_cohn": GaspariCohn},
    "relaxation": {"rtps": RTPS, "rtpp": RTPP},
}
"""For each part of a filter, its classes under the names that files and flags use."""
CONSTRAINTS: dict[str, Any] = {"nohoope": None, "pso": PSO, "rtc": RTC, "letkf": None}
_UNBOUNDED = 1e30  # A taper needs a finite radius. At this one every weight is 1.


def build_part(name: str, settings: Mapping[str, Any] | None) -> Any:
    """One of `PARTS`, from its `kind` and its class's arguments. No settings give None."""
    if settings is None:
        return None
    arguments = dict(settings)
    return PARTS[name][arguments.pop("kind").replace("-", "_")](**arguments)


def build_taper(
    radius: float | None, vertical_radius: float | None = None, kind: str = "gaussian", **options: Any
) -> Taper | None:
    """The localization. A radius that is None or infinite sets no limit, and two such give no taper."""
    radius, vertical_radius = (None if x == math.inf else x for x in (radius, vertical_radius))
    if radius is None and vertical_radius is None:
        return None
    radius = _UNBOUNDED if radius is None else radius
    return build_part("localization", {"kind": kind, "radius": radius, "vertical_radius": vertical_radius, **options})


def build_inflation(factors: Sequence[Any] = (), *, adaptive: bool = False, **options: Any) -> Any:
    """Fixed factors on the state and the parameters, or adaptive ones that start from them."""
    return (Adaptive if adaptive else Multiplicative)(*factors, **options)


def build_constraint(method: str, climatology: Climatology | None, *, joint: bool = False) -> PSO | RTC | None:
    """HOOPE's constraint, if the method has one."""
    if CONSTRAINTS[method] is None or climatology is None:
        return None
    return PSO(climatology, joint=True) if joint else CONSTRAINTS[method](climatology)


def with_method(letkf: LETKF, method: str, climatology: Climatology | None) -> LETKF:
    """The same filter with the constraint of a method."""
    return copy_with(letkf, constraint=build_constraint(method, climatology))


def with_radius(letkf: LETKF, radius: float | None) -> LETKF:
    """The same filter with another horizontal radius, or with no localization."""
    taper = build_taper(radius)
    if taper is not None and letkf.localization is not None:
        taper = copy_with(letkf.localization, radius=taper.radius)
    return copy_with(letkf, localization=taper)
