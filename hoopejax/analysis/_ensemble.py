"""An ensemble of states and parameters, and the checks of its members."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._arrays import field_names, has_values, use_float64
from .._errors import InputError

_WILD = 100
_SIZES = (1e-30, 1e33)  # Beyond these, float32 has no room for anomalies and their sums.


class Ensemble(eqx.Module):
    """Members of the state and, if any are estimated, of the parameters.

    Each is an array or a pytree of named arrays, with the members on the first axis.
    """

    state: PyTree
    parameters: PyTree = None

    @property
    def size(self) -> int:
        """The number of members."""
        return len(jax.tree.leaves(self)[0])


def at_least_two(members: Float[Array, "members *shape"]) -> Float[Array, "members_or_2 *shape"]:
    """The members, with a lone one given twice, so that its variance is zero."""
    return jnp.concatenate([members, members]) if len(members) == 1 else members


def check_members(ensemble: Any, least: int = 2) -> None:
    """Refuse an ensemble that has too few members, or whose fields disagree about their number."""
    if not isinstance(ensemble, Ensemble):
        raise InputError(f"ensemble must be an Ensemble(state, parameters), not {type(ensemble).__name__}.")
    names = field_names(ensemble.state, "state") + field_names(ensemble.parameters, "parameters")
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(ensemble)]
    if not jax.tree.leaves(ensemble.state) or () in shapes or len({shape[0] for shape in shapes}) > 1:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in zip(names[:6], shapes, strict=False))
        raise InputError(f"Every field needs the members on its first axis, but {listed or 'the ensemble has none'}.")
    if ensemble.size < least:
        raise InputError(f"An ensemble needs at least {least} members, but this one has {ensemble.size}.")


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
                raise below_rounding(what, np.extract(lost, sizes)[0], dtype)


def below_rounding(what: str, size: float, dtype: Any) -> InputError:
    """The error for a difference that is lost in the rounding of a value of this size."""
    return InputError(
        f"{what} at a value of {size:.7g}, where the rounding of {np.dtype(dtype)} is about "
        f"{np.finfo(dtype).eps * size:.2g}. Subtract a reference value from the field, or {use_float64()}."
    )
