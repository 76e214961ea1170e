"""The local ensemble transform Kalman filter."""

from ._filter import Filter
from ._scheme import ETKF, Scheme


class LETKF(Filter):
    """The local ensemble transform Kalman filter, on the state and the parameters together (Eqs. 6-11).

    With no localization it is the global ETKF. With `PSO` or `RTC` it is HOOPE-EnKF. `Filter` describes the arguments.
    """

    __init__ = Filter.__init__

    @property
    def scheme(self) -> Scheme:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The update of one point."""
        return ETKF()
