"""The values of arguments that may be given as text, as on the command line."""

import math
from pathlib import Path

from .._arrays import check_range
from .._errors import InputError
from .._messages import argument
from ..analysis._climatology import Climatology
from ..analysis._inflation import Adaptive, Multiplicative
from ..io.results._climatology import read_climatology
from ._filter import build_inflation


def numbers(text: str) -> list[float] | None:
    """The comma-separated numbers in `text`, or None if it is anything else."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return None


def parse_inflation(given: str | Adaptive | Multiplicative, *, has_parameters: bool) -> Adaptive | Multiplicative:
    """The inflation that "adaptive" or "STATE,PARAMETERS" stands for."""
    if isinstance(given, Adaptive | Multiplicative):
        return given
    if str(given).strip().lower() == "adaptive":
        return build_inflation(adaptive=True)
    factors = numbers(str(given)) or []
    if len(factors) not in ((2,) if has_parameters else (1, 2)) or not all(0 < x < math.inf for x in factors):
        example = "two positive factors such as 1.55,2.05" if has_parameters else "a positive factor such as 1.08"
        raise InputError(f"{argument('inflation')} must be 'adaptive' or {example}, not {given!r:.60}.")
    return build_inflation(factors)


def parse_radius(text: str) -> float | None:
    """A localization radius, or None for no localization."""
    if str(text).strip().lower() in ("none", "inf"):
        return None
    if len(values := numbers(str(text)) or []) != 1:
        raise InputError(f"{argument('radius')} must be a number or 'none', not {text!r:.60}.")
    return float(check_range(values[0], argument("radius"), above=0))


def parse_climatology(given: str | Climatology) -> Climatology:
    """The climatology that "MEAN,STD" or the name of a file stands for."""
    if isinstance(given, Climatology):
        return given
    if (pair := numbers(str(given)) or []) == [] and Path(str(given)).is_file():
        return read_climatology(given)
    if len(pair) != 2:
        raise InputError(
            f"{argument('climatology')} must be MEAN,STD, such as 12,3, or a file that exists, not {given!r:.200}."
        )
    try:
        return Climatology(pair[0], pair[1])
    except InputError as error:
        raise InputError(f"{argument('climatology', given)}: {error}") from None
