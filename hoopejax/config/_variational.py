"""The section [variational] of an experiment file, and the 4D-Var that it describes."""

from typing import Self

import numpy as np
import pydantic

from .._errors import InputError
from ..analysis._filter import Filter
from ..analysis._inflation import Multiplicative
from ..variational._covariance import Covariance, EnsembleCovariance, HybridCovariance, StaticCovariance
from ..variational._four_d_var import FourDVar
from ._file_kinds import SizesByName
from ._kinds import Count, Fraction, Positive, Whole
from ._validation import Section

_KEEPS_ALL = 1e30  # The gross_error by which a file says that all its observations are sound.


class CovarianceSection(Section):
    """The arguments of a `StaticCovariance`."""

    state: SizesByName = 0.0
    parameters: SizesByName = 0.0
    radius: Positive | None = None
    vertical_radius: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _has_deviations(self) -> Self:
        if not self.chosen("state", "parameters"):
            raise ValueError("needs the standard deviation of 'state' or of 'parameters'.")
        return self

    def build(self) -> Covariance:
        return StaticCovariance(**dict(self))


class VariationalSection(Section):
    """The arguments of `FourDVar`. B is that of the filter's members, a static `background`, or a hybrid of both."""

    background: CovarianceSection | None = None
    ensemble_weight: Fraction = 0.0
    model_error: CovarianceSection | None = None
    window: Whole | None = None
    shift: Count | None = None
    iterations: Count | None = None
    tolerance: Fraction | None = None

    @pydantic.model_validator(mode="after")
    def _weight_needs_both(self) -> Self:
        if self.background is None and self.chosen("ensemble_weight"):
            raise ValueError("has 'ensemble_weight', which needs a 'background' to take the rest of the weight.")
        return self

    @property
    def needs_ensemble(self) -> bool:
        """Whether a filter runs alongside to supply members."""
        return self.background is None or self.ensemble_weight > 0

    def build(self, letkf: Filter) -> FourDVar:
        """The method, with the filter's climatology. The members' covariance has its radii and fixed factors."""
        if letkf.gross_error is not None and np.min(letkf.gross_error) < _KEEPS_ALL:
            raise InputError(
                "4D-Var rejects no observation, but the filter has a gross_error. Remove any bad observations, and "
                "set gross_error to 'none'."
            )
        taper = letkf.localization
        radii = () if taper is None else (taper.radius, taper.vertical_radius)
        inflation = letkf.inflation if isinstance(letkf.inflation, Multiplicative) else None
        background = EnsembleCovariance(*radii, inflation=inflation)
        if self.background is not None:
            static = self.background.build()
            background = HybridCovariance(static, background, self.ensemble_weight) if self.needs_ensemble else static
        return FourDVar(
            background,
            model_error=None if self.model_error is None else self.model_error.build(),
            climatology=letkf.climatology,
            companion=letkf if self.needs_ensemble else None,
            **self.chosen("window", "shift", "iterations", "tolerance"),
        )
