"""What SPEEDY's offline step takes from the scatter of its own runs. No truth enters."""

import numpy as np
from jaxtyping import Float
from scipy import special

Differences = Float[np.ndarray, "runs level station"]
"""Each run's annual mean, less the observed one."""


def chance_variance(
    thresholds: Float[np.ndarray, " runs"], differences: Differences
) -> Float[np.ndarray, "level station"]:
    """How much an annual mean varies with the weather alone, as it does from year to year.

    Runs at neighbouring thresholds have nearly the same climate and unrelated weather. So it is the variance of each
    run about the line through its two neighbours (Gasser, Sroka and Jennen-Steinmetz 1986).
    """
    order = np.argsort(thresholds)
    x, y = thresholds[order], differences[order]
    left = ((x[2:] - x[1:-1]) / (x[2:] - x[:-2]))[:, None, None]
    return np.mean((left * y[:-2] + (1 - left) * y[2:] - y[1:-1]) ** 2 / (1 + left**2 + (1 - left) ** 2), 0)


def variance_between_stations(
    thresholds: Float[np.ndarray, " runs"],
    differences: Differences,
    variance: Float[np.ndarray, "level station"],
    centre: float,
) -> float:
    """The mean squared distance from `centre` of the thresholds that each station would choose by itself.

    A station's posterior is Eq. B3 over its own levels, with `variance` as R_o. It is flat where none matters.
    """
    shares = special.softmax(-np.mean(differences**2 / variance, 1) / 2, 0)
    return float(np.mean((thresholds - centre) ** 2 @ shares))
