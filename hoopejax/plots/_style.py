"""What the figures share: their colours, their panels and the normal density."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ESTIMATE, OTHER, THIRD = "#D55E00", "#0072B2", "#009E73"


def stacked_panels(number: int, height: float, margin: float, *, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """A wide figure whose panels lie one above the other and share their x axis. Sizes are in inches."""
    figure = Figure(figsize=(9, margin + height * number), layout="constrained")
    return figure, list(figure.subplots(number, sharex=True, sharey=sharey, squeeze=False)[:, 0])


def wrapped_panels(
    number: int, size: tuple[float, float], margins: tuple[float, float], across: int = 3
) -> tuple[Figure, list[Axes]]:
    """A figure with up to `across` panels in a row. `size` is one panel's width and height, in inches."""
    across = min(across, number)
    down = math.ceil(number / across)
    figure = Figure(figsize=(margins[0] + size[0] * across, margins[1] + size[1] * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, index + 1) for index in range(number)]


def normal_curve(mean: float, std: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Values up to so many standard deviations from the mean, and the normal density there."""
    z = np.linspace(-reach, reach, 200)
    return mean + std * z, np.exp(-(z**2) / 2) / (std * math.sqrt(2 * math.pi))
