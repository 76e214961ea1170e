"""The fields of an experiment file: the first members with their carried leaves, and a truth in NetCDF."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

import hoopejax as hj

from .._errors import InputError, listing, require_known
from ..analysis._ensemble import check_values
from ..io._cf_coordinates import is_dated, read_cf_times
from ..io._dates import model_times
from ..io._limits import require_memory
from ..io._netcdf import is_numeric, open_netcdf
from ..io.model_files._grid_file import read_field
from ..io.model_files._layout import axis_values, member_dimension
from ..models._bounds import check_reach, match_moments, to_free
from ._code import UserCode
from ._schema import LENGTHS, FieldSection, ObservationsSection, Specification

_BYTES_PER_VALUE = 100
_MEMBERS_AT_ONCE = 16  # Smooth members are drawn in blocks, so that the first ones do not depend on their number.
_KEYS_OF_MEMBERS = 2**31 - 1  # Beyond the number of any field.


def _read_members(path: Path, name: str, grid: hj.Grid | None) -> Float[np.ndarray, "members *shape"]:
    """One field of the first ensemble."""
    with open_netcdf(path) as file:
        if (dimension := member_dimension(path, file, None)) is None or len(file.dimensions[dimension]) < 2:
            raise InputError(f"{path} needs a dimension 'member' of at least 2, but has {listing(file.dimensions)}.")
        known = [key for key, x in file.variables.items() if dimension in x.dimensions and is_numeric(x)]
    require_known(name, known, f"{path} has no members of")
    if not np.isfinite(values := read_field(path, name, dimension, grid)).all():
        raise InputError(f"{path}: {name!r} has missing values. A model's state needs a number at every point.")
    return values


def read_truth(
    path: Path, section: ObservationsSection, cycles: int, like: hj.Ensemble, grid: hj.Grid | None
) -> hj.Truth:
    """The variables of a NetCDF file that are named like fields, at the time of each analysis."""
    fields, found = like.state | (like.parameters or {}), {}
    with open_netcdf(path) as file:
        names, time = list(file.variables), file.variables.get("time")
        if time is None or time.ndim != 1 or not time.size:
            raise InputError(f"{path} needs a coordinate 'time'.")
        leading, times = time.dimensions[0], read_cf_times(time) if is_dated(time) else axis_values(time)
    position = model_times(times, section.start, section.time_unit) / section.interval
    order = np.argsort(position)
    wanted = np.arange(1, cycles + 1)
    slack = 1e-3 + 2e-7 * wanted  # A file's times may have been summed in float32.
    rows = order[np.minimum(np.searchsorted(position[order], wanted - slack), len(order) - 1)]
    if (absent := ~(np.abs(position[rows] - wanted) <= slack)).any():
        raise InputError(
            f"{path} has no truth for analysis {wanted[absent][0]}, at model time "
            f"{wanted[absent][0] * section.interval:g}. Give one for each analysis, or run fewer cycles."
        )
    for name in (name for name in fields if name in names):
        values, shape = read_field(path, name, leading, grid), fields[name].shape
        values = values[np.minimum(rows, len(values) - 1)]
        if list(values.shape[1:]) != [size for size in shape if size != 1] or not np.isfinite(values).all():
            raise InputError(f"{path}: {name!r} must have shape {shape} at each time, and no gap.")
        found[name] = jnp.asarray(values.reshape(cycles, *shape), float)
    if not found:
        raise InputError(f"{path} has none of the fields {listing(fields)}, only {listing(names)}.")
    state, parameters = ({name: found[name] for name in part or () if name in found} for part in vars(like).values())
    return hj.Truth(state or None, parameters or None)


def _shape(key: str, field: FieldSection, grid: hj.Grid | None) -> tuple[int, ...]:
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
    for name in ("lower", "upper", "additive_noise", "multiplicative_noise", "time_scale", "noise"):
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
        settings, code: The experiment file's sections, and its Python file.
        mean: The mean of each field, in its own units.
        stored: The number of members that the files hold, or None if there is no file.
    """

    def __init__(self, specification: Specification, folder: Path, grid: hj.Grid | None, code: UserCode) -> None:
        self.settings, self.code, self._grid, self._members = specification, code, grid, {}
        state = {name: self._read("state", name, folder, grid) for name in specification.state}
        parameters = {name: self._read("parameters", name, folder, grid) for name in specification.parameters}
        self.mean = hj.Ensemble(state, parameters or None)
        self.stored = min(map(len, self._members.values()), default=None)

    def _read(self, part: str, name: str, folder: Path, grid: hj.Grid | None) -> np.ndarray:
        """Check a field before its members are rounded, keep any that a file holds, and return its mean."""
        key, field = f"{part}.{name}", getattr(self.settings, part)[name]
        if field.file is None:
            mean = np.broadcast_to(field.mean, _shape(key, field, grid))
            for length in field.chosen(*LENGTHS):
                if not self._lies_on_grid(mean, length):
                    wanted = "levels" if length.startswith("vertical") else "grid"
                    raise InputError(f'{key}.{length} needs a field on the grid: a [grid], and shape = "{wanted}".')
            values = np.stack([mean - 2 * field.std, mean + 2 * field.std])
        else:
            self._members[name] = values = _read_members(folder / field.file, name, grid)
            mean = np.asarray(values.mean(0))
        _check_field(key, field, values if field.file else mean[None])
        if part == "state" or field.bounded_by != "transform":
            check_values(hj.Ensemble({name: values}), jax.dtypes.canonicalize_dtype(float))
        elif field.file:
            check_reach(*map(jnp.asarray, (values, field.lower, field.upper)))
        return mean

    def _lies_on_grid(self, field: np.ndarray, length: str) -> bool:
        """Whether a field has the axes along which a correlation length counts."""
        if self._grid is None or not length.startswith("vertical"):
            return self._grid is not None and field.shape[-len(self._grid.shape) :] == self._grid.shape
        return self._grid.levels is not None and field.shape == (len(self._grid.levels), *self._grid.shape)

    def lengths_of(self, name: str, mean: np.ndarray) -> dict[str, float]:
        """A field's own correlation lengths, or else those in [climatology], under their keys."""
        settings, lengths = self.settings, {}
        if name in settings.parameters and settings.climatology is not None:
            for length, given in settings.climatology.chosen(*LENGTHS).items():
                if self._lies_on_grid(mean, length):
                    lengths[length] = given.get(name) if isinstance(given, dict) else given
        lengths |= (settings.state | settings.parameters)[name].chosen(*LENGTHS)
        return {key: length for key, length in lengths.items() if length is not None}

    def _standard_draws(self, key: PRNGKeyArray, members: int, name: str, mean: np.ndarray) -> Array:
        """Noise of unit variance, with the field's correlation lengths."""
        if not (lengths := self.lengths_of(name, mean)):
            return jax.random.normal(key, (members, *mean.shape))
        smooth = hj.Climatology(0.0, 1.0, **lengths)
        keys = jax.random.split(key, math.ceil(members / _MEMBERS_AT_ONCE))
        blocks = jax.lax.map(lambda key: smooth.sample(key, _MEMBERS_AT_ONCE, mean, grid=self._grid), keys)
        return blocks.reshape(-1, *mean.shape)[:members]

    @property
    def are_the_state(self) -> bool:
        """Whether the model's state holds the fields and nothing else."""
        return not self.settings.carried and self.settings.model.make_state is None

    def draw(self, key: PRNGKeyArray, members: int, state: Mapping[str, Any] | None = None) -> hj.Ensemble:
        """Members around the means, or around other fields of the `state`, as the model and the filter take them.

        The first ones do not depend on their number.
        """
        if self.stored is not None and members > self.stored:
            raise InputError(f"{members} members are asked for, but the files hold {self.stored}.")
        means, sections = self.mean.state | (self.mean.parameters or {}), self.settings.state | self.settings.parameters
        size = members * sum(math.prod(mean.shape) for mean in means.values())
        require_memory(size * _BYTES_PER_VALUE, f"An ensemble of {size:,} values", "Use fewer members.")
        drawn = {}
        for index, (name, mean) in enumerate(sorted(means.items())):
            field, centre = sections[name], (state or {}).get(name, mean)
            is_free = name in self.settings.parameters and field.bounded_by == "transform"
            if name in self._members:
                values = centre + (self._members[name][:members] - mean)
                values = to_free(*map(jnp.asarray, (values, field.lower, field.upper))) if is_free else values
            else:
                std = field.std
                if is_free:
                    centre, std = match_moments(mean, std, field.lower, field.upper)
                values = centre + std * self._standard_draws(jax.random.fold_in(key, index), members, name, mean)
            if name in self.settings.state and field.chosen("lower", "upper"):
                values = jnp.clip(values, field.lower, field.upper)
            drawn[name] = jnp.asarray(values, float)
        state, parameters = ({name: drawn[name] for name in part or ()} for part in vars(self.mean).values())
        return hj.Ensemble(self.make_states(state, key), parameters or None)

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
        for index, (name, value) in enumerate(sorted(self.settings.carried.items())):
            if isinstance(value, str):
                value = jax.random.fold_in(key, index) if value == "key" else self.code.get(value, f"carried.{name}")
            state[name] = value(dict(fields)) if callable(value) else value
        name = self.settings.model.make_state
        return state if name is None else self.code.function(name, "model.make_state")(state)
