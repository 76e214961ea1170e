"""Values that change in time, row by row: a model's forcing, or the mean of a climatology."""

import dataclasses
from typing import Any, Literal, Self

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike, Float, PyTree

from .._arrays import as_leaf, as_leaves, check_range, copy_with, digest, name_leaves
from .._errors import InputError
from ._grid import Static


class _Timing(Static):
    """What is constant of a forcing under `jit`."""

    def __init__(self, forcing: "Forcing") -> None:
        self.forcing, self._fingerprint = copy_with(forcing, values=None), digest(forcing.times, forcing.label)

    def __repr__(self) -> str:
        return self._fingerprint


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Forcing:
    """Time series for `Forced`, or for a `Climatology` that varies. Each row holds from its time until the next row's.

    Args:
        values: A dict of arrays with time on the first axis. They may be traced.
        times: The rows' model times, rising. They stay in float64, so they cannot be traced. The default is one
            row for each of the model's steps from time 0.
        label: "end" says that a row holds up to its time, from the time before, as daily totals often do. The
            row at either end of the record holds as long as its neighbour.
    """

    values: PyTree[ArrayLike]
    times: Float[np.ndarray, " rows"] | None = None
    label: Literal["start", "end"] = "start"

    def __post_init__(self) -> None:
        values = as_leaves(self.values, "The forcing")
        shapes = {name or "values": leaf.shape for name, leaf in name_leaves(values).items()}
        if len(lengths := {shape[:1] for shape in shapes.values()}) != 1 or lengths & {(), (0,)}:
            raise InputError(f"The forcing needs arrays with equally many rows on their first axis, not {shapes}.")
        for name, leaf in name_leaves(values).items():
            if not isinstance(leaf, Tracer) and not (finite := np.isfinite(np.asarray(leaf))).all():
                row = np.argwhere(~finite)[0][0]
                raise InputError(f"The forcing {name or 'values'!r} is not finite in row {row}. Fill its gaps.")
        if self.label not in ("start", "end"):
            raise InputError(f"label must be 'start' or 'end', not {self.label!r}.")
        object.__setattr__(self, "values", values)
        if self.times is not None:
            object.__setattr__(self, "times", _check_times(self.times, lengths.pop()[0]))

    def tree_flatten_with_keys(self) -> tuple[list, _Timing]:
        return [(jax.tree_util.GetAttrKey("values"), self.values)], _Timing(self)

    @classmethod
    def tree_unflatten(cls, timing: _Timing, children: list) -> Self:
        return copy_with(timing.forcing, values=children[0])


def is_forcing(node: PyTree) -> bool:
    """Whether a node of a pytree is a `Forcing`."""
    return isinstance(node, Forcing)


def row_edges(times: Float[np.ndarray, " rows"], label: str) -> Float[np.ndarray, " rows+1"]:
    """The times at which the rows start, and the last one ends."""
    return np.r_[2 * times[0] - times[1], times] if label == "end" else np.r_[times, 2 * times[-1] - times[-2]]


def values_at(forcing: Forcing, time: float, *, repeat: bool) -> PyTree:
    """The row that holds from a time on. At the very end of the record, it is the last row."""
    if forcing.times is None:
        raise InputError("A Forcing without times has a row for each step, so only a run can read it. Give it times.")
    edges = row_edges(forcing.times, forcing.label)
    rounding, length = 1e-6 * np.diff(edges).min(), edges[-1] - edges[0]
    since = time - edges[0] + rounding
    if repeat:
        since %= length
    if not 0 <= since <= length + 2 * rounding:
        raise InputError(f"The record covers the times {edges[0]:.12g} to {edges[-1]:.12g}, but not {time:.12g}.")
    row = np.searchsorted(edges[:-1] - edges[0], since, side="right") - 1
    return jax.tree.map(lambda series: series[row], forcing.values)


def _check_times(times: Any, rows: int) -> Float[np.ndarray, " rows"]:
    if isinstance(times, Tracer):
        raise InputError("The forcing's times cannot be traced. Give them as a NumPy array, from outside jit.")
    if np.asarray(times).dtype.kind in "Mm":
        raise InputError("The forcing's times must be numbers, in the model's units. read_forcing converts dates.")
    given = np.asarray(check_range(as_leaf(times, "times"), "The forcing's times"))
    times = given.astype(float)
    if times.shape != (rows,) or rows < 2:
        raise InputError(f"times needs one entry for each of {rows} rows, and at least two, but has {times.shape}.")
    if given.dtype == np.float32 and np.spacing(np.abs(given).max()) > np.median(np.diff(times)) / 4 >= 0:
        raise InputError(f"The forcing's times are float32, too coarse near {times[-1]:.12g}. Give them in float64.")
    if (falls := np.diff(times) <= 0).any():
        at = falls.argmax()
        raise InputError(f"The forcing's times must rise, but {times[at + 1]:.12g} follows {times[at]:.12g}.")
    return times
