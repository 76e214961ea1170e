"""The first members: the fields of [state] and [parameters], and the leaves of [carried]."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..analysis._precision import check_values
from ..geometry._grid import Grid
from ..io._limits import require_memory
from ..models._bounds import check_reach, match_moments, to_free
from ._code import UserCode
from ._data import read_members
from ._schema import FieldSection, Specification

_BYTES_PER_VALUE = 100
_KEYS_OF_MEMBERS = 2**31 - 1  # Beyond the number of any field.


def _shape(key: str, field: FieldSection, grid: Grid | None) -> tuple[int, ...]:
    shape = field.shape
    if isinstance(shape, str):
        if grid is None or (shape == "levels" and grid.levels is None):
            raise InputError(f"{key}.shape is {shape!r}, but the model has no {shape}. Add it in [grid].")
        shape = grid.shape if shape == "grid" or grid.levels is None else (len(grid.levels), *grid.shape)
    shapes = (field.mean.shape, field.std.shape)
    shape = max(shapes, key=len) if shape is None else tuple(shape)
    if any(given not in ((), shape) for given in shapes):
        raise InputError(f"{key}: mean and std have shapes {shapes}. Each must be one number, or {shape}.")
    return shape


def _check_field(key: str, field: FieldSection, values: np.ndarray) -> None:
    """Refuse bounds and noise that do not fit a field, whose `values` are its members or its mean, members first."""
    for name in ("lower", "upper", "additive_noise", "multiplicative_noise"):
        if (shape := np.shape(field.chosen(name).get(name, 0.0))) not in ((), values.shape[1:]):
            raise InputError(f"{key}.{name} has shape {shape}, but must be one number or {values.shape[1:]}.")
    if not (field.lower < field.upper).all():
        raise InputError(f"{key}.lower must be below {key}.upper.")
    is_free = key.startswith("parameters") and field.bounded_by == "transform"
    checked = values if is_free else values.mean(0)
    on_bound = is_free and ((checked == field.lower) | (checked == field.upper)).any()
    if on_bound or ((checked < field.lower) | (checked > field.upper)).any():
        what = "its mean" if field.file is None or not is_free else f"a member in {field.file}"
        raise InputError(f"{key}: {what} is not {'inside' if is_free else 'within'} the bounds. Move it in.")


class FirstMembers:
    """What ensembles are drawn from.

    Attributes:
        mean: The mean of each field, in its own units.
        stored: The number of members that the files hold, or None if there is no file.
    """

    def __init__(self, specification: Specification, folder: Path, grid: Grid | None, code: UserCode) -> None:
        self._given, self._code, self._members, parts = specification, code, {}, []
        for part in ("state", "parameters"):
            parts.append(means := {})
            for name, field in getattr(specification, part).items():
                if field.file is None:
                    means[name] = np.broadcast_to(field.mean, _shape(f"{part}.{name}", field, grid))
                else:
                    self._members[name] = read_members(folder / field.file, name, grid)
                    means[name] = np.asarray(self._members[name].mean(0))
                _check_field(f"{part}.{name}", field, self._members.get(name, means[name][None]))
                if part == "state" or field.bounded_by != "transform":  # Before the members are rounded.
                    ends = (
                        self._members[name] if field.file else np.stack([means[name] + x * field.std for x in (-2, 2)])
                    )
                    check_values(Ensemble({name: ends}), jax.dtypes.canonicalize_dtype(float))
                elif field.file:
                    check_reach(*map(jnp.asarray, (self._members[name], field.lower, field.upper)))
        self.mean = Ensemble(parts[0], parts[1] or None)
        self.stored = min(map(len, self._members.values()), default=None)

    @property
    def are_the_state(self) -> bool:
        """Whether the model's state holds the fields and nothing else."""
        return not self._given.carried and self._given.model.make_state is None

    def draw(self, key: PRNGKeyArray, members: int, state: Mapping[str, Any] | None = None) -> Ensemble:
        """Members around the means, or around other fields of the `state`, as the model and the filter take them.

        The first ones do not depend on their number.
        """
        if self.stored is not None and members > self.stored:
            raise InputError(f"{members} members are asked for, but the files hold {self.stored}.")
        means, sections = self.mean.state | (self.mean.parameters or {}), self._given.state | self._given.parameters
        size = members * sum(math.prod(mean.shape) for mean in means.values())
        require_memory(size * _BYTES_PER_VALUE, f"An ensemble of {size:,} values", "Use fewer members.")
        drawn = {}
        for index, (name, mean) in enumerate(sorted(means.items())):
            field, centre = sections[name], (state or {}).get(name, mean)
            is_free = name in self._given.parameters and field.bounded_by == "transform"
            if name in self._members:
                values = centre + (self._members[name][:members] - mean)
                values = to_free(*map(jnp.asarray, (values, field.lower, field.upper))) if is_free else values
            else:
                centre, std = (
                    match_moments(mean, field.std, field.lower, field.upper) if is_free else (centre, field.std)
                )
                values = centre + std * jax.random.normal(jax.random.fold_in(key, index), (members, *mean.shape))
            if name in self._given.state and field.chosen("lower", "upper"):
                values = jnp.clip(values, field.lower, field.upper)
            drawn[name] = jnp.asarray(values, float)
        state, parameters = ({name: drawn[name] for name in part or ()} for part in vars(self.mean).values())
        return Ensemble(self.make_states(state, key), parameters or None)

    def make_states(self, fields: Mapping[str, Any], key: PRNGKeyArray) -> PyTree:
        """The model's states, members first, from their fields."""
        if self.are_the_state:
            return fields
        key, members = jax.random.fold_in(key, _KEYS_OF_MEMBERS), len(next(iter(fields.values())))
        fields = {name: jnp.asarray(x, float) for name, x in fields.items()}
        # In a loop, so that the user's functions need not be written in JAX.
        states = [
            self._make_state({name: x[member] for name, x in fields.items()}, jax.random.fold_in(key, member))
            for member in range(members)
        ]
        return jax.tree.map(lambda *leaves: jnp.stack(list(map(jnp.asarray, leaves))), *states)

    def _make_state(self, fields: dict[str, Any], key: PRNGKeyArray) -> PyTree:
        state = dict(fields)
        for index, (name, value) in enumerate(sorted(self._given.carried.items())):
            if isinstance(value, str):
                value = jax.random.fold_in(key, index) if value == "key" else self._code.get(value, f"carried.{name}")
            state[name] = value(dict(fields)) if callable(value) else value
        name = self._given.model.make_state
        return state if name is None else self._code.function(name, "model.make_state")(state)
