"""Values in a series that cannot be readings: codes for what is missing, and spikes."""

import numpy as np
from jaxtyping import Float

from .._arrays import has_values
from .._errors import InputError
from ._observations import Observations

_NINES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768])
_FILL_VALUES = np.array([1e20, 9.96921e36])
# Positive ones below 999.9 are common readings, of a humidity or a pressure.
_CODES = np.concatenate([-_NINES, _NINES[4:], -_FILL_VALUES, _FILL_VALUES]).astype(np.float32)
_FAR = 10
_FEWEST_DISTINCT = 5


def _is_code(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _CODES)


def find_code(values: Float[np.ndarray, "..."], error_std: float = 0.0) -> float | None:
    """A usual code for a missing value, such as -999, if a series holds one well outside the range of the rest."""
    coded = _is_code(values)
    if not coded.any() or not (rest := values[~coded & ~np.isnan(values)]).size:
        return None
    low, high = float(rest.min()), float(rest.max())
    for code in np.unique(values[coded]).tolist():
        least = 1e6 * max(high, -low) if abs(code) > 1e19 else (high - low) / _FAR
        if max(low - code, code - high) > least + _FAR * error_std:
            return code
    return None


def find_spike(values: Float[np.ndarray, " rows"], error_std: float) -> float | None:
    """An outlying value, if its gap to the rest of a series is over ten times their range plus the error."""
    ordered = np.unique(values[~np.isnan(values)])
    few = max(1, len(ordered) // 20)
    if len(ordered) - 2 * few < _FEWEST_DISTINCT:
        return None
    middle = ordered[few:-few]
    for side in (ordered[-few - 1 :], ordered[few::-1]):
        widths = middle[-1] - middle[0] + np.abs(side[:-1] - side[0])
        if (far := np.abs(np.diff(side)) > _FAR * (widths + error_std)).any():
            return float(side[1:][far.argmax()])
    return None


def refuse_codes(observations: Observations, remedy: str) -> None:
    """Refuse a run whose observations hold a code for a missing value. Traced ones pass unchecked."""
    if observations.values.ndim != 2 or not (has_values(observations.values) and has_values(observations.error_std)):
        return
    values = np.asarray(observations.values)
    errors = np.broadcast_to(np.asarray(observations.error_std), values.shape)
    for column in np.flatnonzero(_is_code(values).any(0)):
        series = values[:, column]
        if (code := find_code(series, float(np.median(errors[~np.isnan(series), column])))) is not None:
            raise InputError(
                f"Observation {column} is {code:g} in row {np.argmax(series == code)}, which looks like a code for a "
                f"missing value. Mark it with NaN{remedy}."
            )
