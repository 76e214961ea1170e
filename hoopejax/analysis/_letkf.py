"""The local ensemble transform Kalman filter."""

from typing import ClassVar

from ._filter import Filter
from ._scheme import ETKF, Scheme


class LETKF(Filter):
    """The local ensemble transform Kalman filter, on the state and the parameters together (Eqs. 6-11).

    With no localization it is the global ETKF. With `PSO` or `RTC` it is HOOPE-EnKF. `Filter` describes the arguments.
    """

    scheme: ClassVar[Scheme] = ETKF()
