"""Surface pressure, from the height of a station to that of a model's terrain."""

from typing import Any

import numpy as np
from jaxtyping import Float

GRAVITY = 9.80665  # m s⁻²
GAS_CONSTANT = 287.05  # J kg⁻¹ K⁻¹, of dry air
LAPSE_RATE = 0.0065  # K m⁻¹
_SEA_LEVEL_TEMPERATURE = 288.15
# How well the mean temperature of the layer is known, in K.
_ERROR_OF_GIVEN, _ERROR_OF_STANDARD = 4.0, 15.0


def to_model_height(
    pressure: Any,
    error_std: Any,
    station_height: Any,
    model_height: Any,
    temperature: Any = np.nan,
    limit: float = 500.0,
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """The pressure that a station would measure at the model's height, and its error.

    The air between the two is hydrostatic with the lapse rate Γ, so p = pₛ (T / Tₛ)^(g / R Γ), where T is the
    temperature at the model's height and Tₛ = T + Γ (z - zₛ). The error grows by what is not known of T.

    Args:
        pressure, error_std: At the station, in any units.
        station_height, model_height: In metres.
        temperature: In K, at the model's height. Where it is NaN, that of the standard atmosphere is taken.
        limit: Where the heights differ by more, or one is NaN, the results are NaN.
    """
    model_height = np.asarray(model_height, float)
    rise = model_height - np.asarray(station_height, float)
    rise = np.where(np.abs(rise) <= limit, rise, np.nan)
    unknown = np.isnan(temperature)
    temperature_error = np.where(unknown, _ERROR_OF_STANDARD, _ERROR_OF_GIVEN)
    upper = np.where(unknown, _SEA_LEVEL_TEMPERATURE - LAPSE_RATE * model_height, temperature)
    ratio = (upper / (upper + LAPSE_RATE * rise)) ** (GRAVITY / (GAS_CONSTANT * LAPSE_RATE))
    moved = np.asarray(pressure, float) * ratio
    return moved, np.hypot(np.asarray(error_std, float) * ratio, moved * np.log(ratio) * temperature_error / upper)
