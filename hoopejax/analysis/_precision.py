"""Refusing members and observations that an analysis would get wrong. Only arrays on the host are looked at."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import field_names, has_values, use_float64
from .._errors import InputError
from ..observations._observations import Observations
from ._ensemble import Ensemble

_WILD = 100
_SIZES = (1e-30, 1e33)  # Beyond these, float32 has no room for anomalies and their sums.
_SQUARED_SIZES = (1e-15, 1e15)


def wild_members(members: Float[ArrayLike, "members *shape"], numpy: Any = jnp) -> Bool[Array, " members"]:
    """Which members have blown up or hold a fill value.

    Such a member's largest value is over a hundred times that of the upper quartile of the members. The limit rises
    with the cube of the ratio of the quartiles, so that a skewed field such as rain keeps its tail.
    """
    sizes = numpy.abs(members).reshape(len(members), -1).max(1, initial=0)  # pyright: ignore[reportArgumentType]
    ordered = numpy.sort(sizes)
    low, high = ordered[(len(sizes) - 1) // 4], ordered[3 * len(sizes) // 4 - (len(sizes) % 4 == 0)]
    return (low > 0) & (high > low) & (sizes * (low / numpy.where(high > 0, high, 1)) ** 3 / _WILD > high)


def check_values(ensemble: Ensemble, dtype: Any) -> None:
    """Refuse a member that has blown up, and a field whose size or spread `dtype` cannot hold."""
    names = field_names(ensemble.state, "state") + field_names(ensemble.parameters, "parameters")
    for name, leaf in zip(names, jax.tree.leaves(ensemble), strict=True):
        if not has_values(leaf) or not jnp.issubdtype(leaf.dtype, jnp.floating) or not leaf.size:
            continue
        values = np.asarray(leaf)
        highest, lowest = values.max(0), values.min(0)
        if not np.isfinite(largest := (sizes := np.maximum(highest, -lowest)).max()):
            continue  # The run's status tells of it.
        if (wild := wild_members(values, np)).any():
            own = np.ravel(values[wild.argmax()])
            raise InputError(
                f"The member at index {wild.argmax()} has {own[np.abs(own).argmax()]:g} in {name!r}, far beyond the "
                "others. It has blown up, or holds a fill value. Leave it out, or replace it."
            )
        if dtype == np.float32 and largest > 0 and not _SIZES[0] < largest < _SIZES[1]:
            raise InputError(
                f"{name!r} reaches {largest:.2g}, too near the end of float32's range. Change its units, or "
                f"{use_float64()}."
            )
        if values.dtype.itemsize > np.dtype(dtype).itemsize:
            # A value that hardly varies beside others that do, as at a boundary, loses nothing that matters.
            widths = highest - lowest
            matters = (widths > 0.01 * widths.max()) & (widths > 1e3 * np.finfo(values.dtype).eps * sizes)
            if (lost := matters & (widths < 4 * np.finfo(dtype).eps * sizes)).any():
                what = f"The members of {name!r} differ by {np.extract(lost, widths)[0]:.2g}"
                raise _below_rounding(what, np.extract(lost, sizes)[0], dtype)


def check_errors(observations: Observations, dtype: Any, *, screened: bool = False) -> None:
    """Refuse errors below the rounding of most of a column's values. If `screened`, of most of all values."""
    parts = (observations.values, observations.error_std, observations.relative_error)
    if not all(map(has_values, jax.tree.leaves(parts))):
        return
    values, errors, share = (np.asarray(0.0 if x is None else x) for x in parts)
    sizes = np.atleast_2d(np.abs(values))
    lost, axis = errors < (np.finfo(dtype).eps - share) * sizes, None if screened else 0
    if lost.any() and (lost := lost & (2 * lost.sum(axis) > (~np.isnan(sizes)).sum(axis))).any():
        what = f"An observation has an error_std of {np.broadcast_to(errors, lost.shape)[lost][0]:.2g}"
        raise _below_rounding(what, sizes[lost][0], dtype)


def _below_rounding(what: str, size: float, dtype: Any) -> InputError:
    return InputError(
        f"{what} at a value of {size:.7g}, where the rounding of {np.dtype(dtype)} is about "
        f"{np.finfo(dtype).eps * size:.2g}. Subtract a reference value from the field, or {use_float64()}."
    )


def holds_variances(observations: Observations, dtype: Any) -> bool:
    """Whether `dtype` holds the squares of the observations' errors, as far as those are known."""
    if dtype != np.float32 or not has_values(observations.error_std):
        return True
    errors = np.asarray(observations.error_std)
    if observations.relative_error is not None and has_values(observations.values):
        errors = np.fmax(errors, np.abs(np.asarray(observations.values)) * 1e-3)
    # A few huge errors are a way to switch observations off.
    return not ((errors < _SQUARED_SIZES[0]).any() or (errors.size and not (errors < _SQUARED_SIZES[1]).any()))
