"""Directions, which come round again after a full turn, so that 359° and 1° are 2° apart."""

import numpy as np
from jaxtyping import Float

from ..io.model_files._description import Field


def nearest_turn(values: np.ndarray, to: np.ndarray | float, turn: float) -> np.ndarray:
    """The same directions, within half a turn of others."""
    return values - turn * np.nan_to_num(np.rint((values - to) / turn))


def wrapped(field: Field, values: np.ndarray) -> np.ndarray:
    """A direction's values within the range that its files use. Those of any other field, as they are."""
    if field.circle is None:
        return values
    least, turn = field.circle
    return nearest_turn(values, least + turn / 2, turn)


def unwrapped(field: Field, members: Float[np.ndarray, "members *points"]) -> Float[np.ndarray, "members *points"]:
    """A direction's members within half a turn of their mean. Those of any other field, as they are."""
    if field.circle is None:
        return members
    turn = field.circle[1]
    mean = np.angle(np.nansum(np.exp(2j * np.pi * members / turn), 0)) * turn / (2 * np.pi)
    return nearest_turn(members, wrapped(field, mean), turn)
