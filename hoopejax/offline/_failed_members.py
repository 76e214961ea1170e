"""Members whose run has gone wrong: those that blew up, lost most of their values, or hold undeclared fill values.

A member's departure is its greatest distance from the members' median, anywhere in a field. Sound members have
departures of one order. So a few members have failed if theirs exceed all the others' by a large factor.

This rule is far stricter than the cycle's `wild_members`, which compares only the members' largest values, since it
runs inside a compiled program in every cycle. That one would pass a member that is 270 K too warm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import InputError, argument
from ..io.model_files._description import EnsembleFiles, member_name
from ..io.model_files._reader import is_usual_fill

LARGEST = 1e100  # Squares and products of larger values would overflow.
_FALSE_ALARMS = 1e-5  # The order of the chance that a few Gaussian members are refused.
_FROM_ZERO = 30  # A field such as rain may be so much larger again in a sound member.
_USUAL_RATIO = 3  # Of the largest sound departure to their median, unless the field has heavy tails.


class Extremes(NamedTuple):
    """For each member: its departure, its value and the median at that place, and its least and greatest value."""

    departure: Float[np.ndarray, " members"]
    value: Float[np.ndarray, " members"]
    median: Float[np.ndarray, " members"]
    low: Float[np.ndarray, " members"]
    high: Float[np.ndarray, " members"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "members places"]) -> "Extremes":
        """Those of values that have no NaN. Of two members in the middle, the median is the one nearer to zero."""
        ordered = np.sort(values, 0)
        lower, upper = ordered[(len(values) - 1) // 2], ordered[len(values) // 2]
        median = np.where(np.abs(lower) <= np.abs(upper), lower, upper)
        with np.errstate(invalid="ignore", over="ignore"):
            at = np.abs(np.subtract(values, median, out=ordered), out=ordered).argmax(1)
        members = np.arange(len(values))
        return cls(ordered[members, at], values[members, at], median[at], values.min(1), values.max(1))

    def joined(self, other: "Extremes") -> "Extremes":
        """Those of two parts of a field together."""
        furthest = np.where(self.departure >= other.departure, self[:3], other[:3])
        return self._make([*furthest, np.minimum(self.low, other.low), np.maximum(self.high, other.high)])


def _failed_member(ensemble: EnsembleFiles, member: int, name: str, what: str, advice: str = "") -> InputError:
    """The error that says `what` is wrong with a member's field."""
    return InputError(
        f"{member_name(ensemble.sources, member)}: {name!r} {what}. Run that member again, or leave it out.{advice}"
    )


def _if_sound() -> str:
    return f" If it is sound, add {argument('max_departure', float('inf'))}."


def add_extremes(known: dict[str, Extremes], ensemble: EnsembleFiles, name: str, found: Extremes) -> None:
    """Join those of a part of a field to the `known` ones. Values that the filter cannot square are refused at once."""
    known[name] = found.joined(known.get(name, found))
    huge = np.maximum(found.high, -found.low) > LARGEST
    if huge.any():
        raise _failed_member(ensemble, int(huge.argmax()), name, f"holds an infinity or a value beyond {LARGEST:g}")


def check_presence(ensemble: EnsembleFiles, name: str, present: np.ndarray, limit: float) -> None:
    """Refuse a member that has under half as many values as is usual. No member is analysed where one has none."""
    member, usual = int(present.argmin()), np.median(present)
    if present[member] == 0 < present.max():
        raise _failed_member(ensemble, member, name, "is all NaN or missing")
    if present[member] < usual / 2 and limit < np.inf:
        what = f"has {present[member]:,} values that are not NaN or missing, and other members have {usual:,.0f}"
        raise _failed_member(ensemble, member, name, what, _if_sound())


def check_departures(ensemble: EnsembleFiles, name: str, found: Extremes, limit: float, floor: float = 0.0) -> None:
    """Refuse a member whose departure is over `limit` times that of the sound ones, and over `limit` times `floor`."""
    if limit == np.inf:
        return

    def holds(member: int) -> str:
        return f"holds {found.value[member]:g} where the members' median is {found.median[member]:g}"

    # A fill value may be the median too, where most members hold it and some do not.
    for code, other in ((found.value, found.median), (found.median, found.value)):
        filled = is_usual_fill(code) & (np.abs(other) < np.abs(code) / 2)
        if filled.any():
            member = int(filled.argmax())
            advice = f" If {code[member]:g} means missing, declare it as the _FillValue.{_if_sound()}"
            raise InputError(f"{member_name(ensemble.sources, member)}: {name!r} {holds(member)}.{advice}")
    order = np.argsort(-found.departure, kind="stable")
    for count in range(1, min(len(order) // 2 + 1, len(order) - 1)):
        suspects, sound = order[:count], order[count:]
        largest, usual = found.departure[sound[0]], np.median(found.departure[sound])
        if usual == 0:  # Most members are the same, which gives no scale.
            return
        # Few sound members may lie close together by chance, as in Student's t. If none of them is the median
        # everywhere, the field has several degrees of freedom.
        freedom = (len(sound) - 1) * (3 if found.departure[sound[-1]] > largest / 4 else 1)
        factor = max(limit, _FALSE_ALARMS ** (-1 / freedom))
        factor *= np.clip(largest / usual / _USUAL_RATIO, 1, 1e30) ** 3
        opposite = np.where(found.value[suspects] > 0, -found.low[sound].min(), found.high[sound].max())
        from_zero = (opposite < largest / 10) & (np.abs(found.median[suspects]) < _USUAL_RATIO * largest)
        if (found.departure[suspects] > factor * max(largest, floor) * np.where(from_zero, _FROM_ZERO, 1)).all():
            what = (
                f"{holds(order[0])}, and sound members keep within {largest:.3g} of it. It has blown up, or holds an "
                "undeclared fill value" + f", as do {count - 1} more" * (count > 1)
            )
            raise _failed_member(ensemble, order[0], name, what, _if_sound())
