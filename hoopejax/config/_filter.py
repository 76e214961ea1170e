"""The settings of a filter, whether they come from keywords, flags or an experiment file."""

import dataclasses
import math
from typing import Any, Self

import pydantic

from .._errors import InputError, argument, log
from ..analysis._filter import AnyFilter
from ..analysis._inflation import RTPP, RTPS, Adaptive, Multiplicative
from ..analysis._localization import GaspariCohn, GaussianTaper, Taper
from ._kinds import Count, Inflate, Inflation, Limit, Section, Shares, Switch, TaperName, WholePair

PARTS: dict[str, dict[str, Any]] = {
    "inflation": {"multiplicative": Multiplicative, "adaptive": Adaptive},
    "localization": {"gaussian": GaussianTaper, "gaspari_cohn": GaspariCohn},
    "relaxation": {"rtps": RTPS, "rtpp": RTPP},
}
"""For each part of a filter, its classes under the names that files and flags use."""
UNBOUNDED = 1e30  # A taper needs a finite radius. At this one every weight is 1.


class FilterSettings(Section):
    """A filter's settings, under the names that keywords, flags and [filter] share. None changes nothing.

    One number of `inflation`, `rtps` or `rtpp` is the state's alone, as in `Multiplicative(1.1)` and `RTPS(0.9)`.
    """

    radius: Limit | None = None
    vertical_radius: Limit | None = None
    taper: TaperName | None = None
    max_observations: Count | None = None
    inflation: Inflation | None = None
    inflate: Inflate | None = None
    rtps: Shares | None = None
    rtpp: Shares | None = None
    gross_error: Limit | None = None
    rotate: Switch | None = None

    @pydantic.model_validator(mode="after")
    def _one_relaxation(self) -> Self:
        if self.rtps is not None and self.rtpp is not None:
            raise InputError(f"Both {argument('rtps')} and {argument('rtpp')} are given. Keep one.")
        return self

    def check_pairs(self, *, has_parameters: bool) -> None:
        """Refuse what looks like a decimal comma, and warn of an inflation that leaves the parameters out."""
        for name in ("inflation", "rtps", "rtpp"):
            if isinstance(getattr(self, name), WholePair) and not has_parameters:
                typed = ",".join(f"{each:g}" for each in getattr(self, name))
                raise InputError(
                    f"{argument(name, typed)} is one number for the state and one for the parameters, but there are "
                    "no parameters. Give one number, with a decimal point."
                )
        if has_parameters and isinstance(self.inflation, tuple) and len(self.inflation) == 1 and self.inflation != (1,):
            log.warning(
                f"{argument('inflation', self.inflation[0])} inflates the state alone. To inflate the parameters "
                f"too, give both factors, such as {argument('inflation', self.inflation * 2)}."
            )

    def amend(self, letkf: AnyFilter) -> AnyFilter:
        """The filter with these settings. It keeps its class, its scheme and every setting that is not given."""
        changes = self.chosen("inflate", "rotate")
        if self.chosen("radius", "vertical_radius", "taper", "max_observations"):
            changes["localization"] = self._amend_taper(letkf.localization)
        if isinstance(self.inflation, tuple):
            changes["inflation"] = Multiplicative(*self.inflation)
        elif self.inflation == "miyoshi":
            changes["inflation"] = Adaptive(parameter_rule="miyoshi")
        elif self.inflation is not None:
            changes["inflation"] = Adaptive() if isinstance(self.inflation, str) else self.inflation
        for name, shares in self.chosen("rtps", "rtpp").items():
            changes["relaxation"] = PARTS["relaxation"][name](*shares)
        if self.gross_error is not None:
            changes["gross_error"] = None if self.gross_error == math.inf else self.gross_error
        return dataclasses.replace(letkf, **changes) if changes else letkf

    def _amend_taper(self, taper: Taper | None) -> Taper | None:
        """An infinite radius removes the whole localization, unless another part of it is given as well."""
        kept = {} if taper is None or self.radius == math.inf else vars(taper)
        settings = kept | self.chosen("radius", "vertical_radius", "max_observations")
        settings = {name: value for name, value in settings.items() if value is not None and value != math.inf}
        if not settings:
            return None
        kind: Any = GaussianTaper if taper is None else type(taper)
        if self.taper is not None:
            kind = PARTS["localization"][self.taper.replace("-", "_")]
        return kind(**{"radius": UNBOUNDED} | settings)
