"""What the update reads of a filter."""

import equinox as eqx

from .._arrays import Leaf
from ._groups import Update
from ._hoope import PSO, RTC
from ._inflation import Adaptive, Multiplicative, Relaxation
from ._localization import Taper
from ._plan import Layout


class Settings(eqx.Module):
    """The fields of `LETKF`, which describes and checks them. `prepare_filter` adds the layout of one problem."""

    localization: Taper | None
    inflation: Multiplicative | Adaptive
    constraint: PSO | RTC | None
    relaxation: Relaxation | None
    rotate: bool = eqx.field(static=True)
    gross_error: Leaf | None
    updates: dict[str, Update]
    inflate: str = eqx.field(static=True, default="everywhere")
    _layout: Layout | None = eqx.field(default=None, init=False, repr=False)
