"""The members, the observations and the truth that an experiment file describes."""

import contextlib
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from .._errors import InputError, listing, suggestion
from .._messages import spell_arguments
from ..analysis._ensemble import Ensemble
from ..cycle._scores import Truth
from ..geometry._grid import Grid
from ..io._cf_times import is_dated, read_cf_times
from ..io._limits import require_memory
from ..io._netcdf import load_netcdf, open_netcdf
from ..io.ensembles._files import read_ensemble
from ..io.ensembles._layout import find_axes
from ..io.observations._binning import model_times
from ..io.observations._read import field_observed, read_requested, rename_kinds
from ..io.observations._table import Request, where
from ._schema import FieldSection, ObservationsSection, ObserveSection, Specification

_BYTES_PER_VALUE = 100


def keys_of(section: str) -> contextlib.AbstractContextManager[None]:
    """A block in which messages name arguments as the keys of a section."""

    def spell(name: str, value: Any) -> str:
        return f"{section}.{name}" if value is None else f"{section}.{name} = {json.dumps(value, default=str)}"

    return spell_arguments(spell)


def _shape(key: str, field: FieldSection, grid: Grid | None) -> tuple[int, ...]:
    shape = field.shape
    if isinstance(shape, str):
        if grid is None or (shape == "levels" and grid.levels is None):
            raise InputError(f"{key}.shape is {shape!r}, but the model has no {shape}. Add it in [grid].")
        shape = (*np.shape(grid.levels if shape == "levels" else 0), *grid.shape)  # pyright: ignore
    shapes = (field.mean.shape, field.std.shape)
    shape = max(shapes, key=len) if shape is None else tuple(shape)
    if any(given not in ((), shape) for given in shapes):
        raise InputError(f"{key}: mean and std have shapes {shapes}. Each must be one number, or {shape}.")
    return shape


def _order_on(grid: Grid | None, role: str, values: np.ndarray, path: Path) -> Any:
    """The indices that put a file's coordinates in the order of the grid's."""
    wanted = None if grid is None else grid.levels if role == "level" else grid.axes.get(role)
    if grid is None or wanted is None:
        return slice(None)
    apart = wanted[:, None] - values
    if role == "lon":
        apart = (apart + 180) % 360 - 180
    near = np.abs(apart) <= 1e-6 * np.abs(wanted).max()
    if len(values) != len(wanted) or not near.any(1).all():
        raise InputError(f"{path} has other coordinates along {role} than the model's grid. Make them agree.")
    return near.argmax(1)


def _on_grid(values: np.ndarray, axes: Mapping[str, Any], grid: Grid | None, path: Path) -> np.ndarray:
    """Values whose axes after the first are `axes`, in the grid's order."""
    for position, (role, axis) in enumerate(axes.items(), 1):
        if axis.name:
            values = values[(slice(None),) * position + (_order_on(grid, role, axis.values, path),)]
    return values


def _stored_members(path: Path, name: str, grid: Grid | None) -> np.ndarray:
    stored = read_ensemble([path], variables=[name])
    if np.isnan(values := stored.fields[name].values).any():
        raise InputError(f"{path}: {name!r} has missing values. A model's state needs a number at every point.")
    return _on_grid(values, stored.axes, grid, path)


class Fields:
    """The fields of [state] and [parameters], from which ensembles are drawn.

    Attributes:
        mean: One member, at the mean of each field.
        stored: The number of members that the files hold, or None if there is no file.
    """

    def __init__(self, specification: Specification, folder: Path, grid: Grid | None) -> None:
        self._std, self._members, parts = {}, {}, []
        for part in ("state", "parameters"):
            parts.append(means := {})
            for name, field in getattr(specification, part).items():
                if field.file is None:
                    means[name] = np.broadcast_to(field.mean, _shape(f"{part}.{name}", field, grid))
                    self._std[name] = field.std
                else:
                    self._members[name] = _stored_members(folder / field.file, name, grid)
                    means[name] = np.asarray(self._members[name].mean(0))
        self.mean = Ensemble(parts[0], parts[1] or None)
        self.stored = min(map(len, self._members.values()), default=None)

    def draw(self, key: PRNGKeyArray, members: int, state: Mapping[str, Any] | None = None) -> Ensemble:
        """Members around the means, or another `state`. The first ones do not depend on their number."""
        if self.stored is not None and members > self.stored:
            raise InputError(f"{members} members are asked for, but the files hold {self.stored}.")
        means = self.mean.state | (self.mean.parameters or {})
        size = members * sum(math.prod(mean.shape) for mean in means.values())
        require_memory(size * _BYTES_PER_VALUE, f"An ensemble of {size:,} values", "Use fewer members.")
        drawn = {}
        for index, (name, mean) in enumerate(sorted(means.items())):
            if name in self._members:
                away = self._members[name][:members] - mean
            else:
                away = self._std[name] * jax.random.normal(jax.random.fold_in(key, index), (members, *mean.shape))
            drawn[name] = jnp.asarray((state or {}).get(name, mean) + away, float)
        state, parameters = ({name: drawn[name] for name in part or ()} for part in vars(self.mean).values())
        return Ensemble(state, parameters or None)


def observation_file(section: ObservationsSection, path: Path, known: list[str]) -> pd.DataFrame:
    """The table of observations.file, whose kinds are all among `known`."""
    kinds = section.kinds | dict.fromkeys(section.skip)
    choices = (section.encoding, section.decimal, section.date_order, section.missing_values)
    with keys_of("observations"):
        table = read_requested(path, section.format, Request(*choices, None, [*known, *kinds]))
    table = rename_kinds(table, kinds)
    if "time" not in table:
        raise InputError(f"{path} has no times. Add a column 'time'.")
    names: dict[str, str] = {}
    for kind in filter(None, table["variable"].unique()):
        if (name := field_observed(kind, known)) is None:
            raise InputError(
                f"{where(table, int(np.argmax(table['variable'] == kind)))}: unknown variable {kind!r}. The "
                f"fields and operators are {listing(known)}.{suggestion(kind, known)} Map it in "
                "observations.kinds, or leave it out with observations.skip."
            )
        names[kind] = name
    return table.assign(variable=table["variable"].astype(object).map(names.get))


def _every_place(source: Any, grid: Grid | None) -> dict[str, np.ndarray]:
    if grid is None:
        return {"x": np.arange(math.prod(source.shape))}
    axes = grid.axes if source.ndim <= len(grid.shape) or grid.levels is None else {"level": grid.levels, **grid.axes}
    if source.ndim == 0:
        return {name: axis[:1] for name, axis in axes.items()}
    return dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True))


def twin_network(
    observe: Mapping[str, ObserveSection],
    state: Mapping[str, Any],
    operators: Mapping[str, Callable[..., Array]],
    grid: Grid | None,
) -> pd.DataFrame:
    """The kinds, places and errors of one cycle of [twin.observe]."""
    tables, known = [], [*state, *operators]
    for kind, section in observe.items():
        if kind not in known:
            raise InputError(f"twin.observe.{kind} is no field and no operator.{suggestion(kind, known)}")
        source = jax.eval_shape(operators[kind], state) if kind in operators else state[kind]
        places = section.chosen("x", "y", "lon", "lat", "level") or _every_place(source, grid)
        wanted = {"x"} if grid is None else set(grid.axes)
        if set(places) - ({"level"} if grid and grid.levels is not None else set()) != wanted:
            raise InputError(f"twin.observe.{kind} needs {listing(sorted(wanted))}, not {listing(places)}.")
        if len({x.shape for x in places.values()} - {()}) > 1 or any(x.ndim > 1 for x in places.values()):
            raise InputError(f"twin.observe.{kind} needs one entry per observation in each list.")
        columns = dict(zip(places, map(np.ravel, np.broadcast_arrays(*places.values())), strict=True))
        tables.append(pd.DataFrame({"variable": kind, "error_std": section.error_std, **columns}))
    return pd.concat(tables, ignore_index=True)


def read_truth(path: Path, section: ObservationsSection, cycles: int, like: Ensemble, grid: Grid | None) -> Truth:
    """The variables of a NetCDF file that are named like fields, at the time of each analysis."""
    fields, found = like.state | (like.parameters or {}), {}
    dataset = load_netcdf(path)
    if "time" not in dataset.coords or dataset["time"].ndim != 1 or not dataset["time"].size:
        raise InputError(f"{path} needs a coordinate 'time'.")
    times = dataset["time"].to_numpy()
    with open_netcdf(path) as file:
        times = read_cf_times(file["time"]) if is_dated(file["time"]) else times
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
    for name in (name for name in fields if name in dataset):
        variable = dataset[name]
        if "time" not in variable.dims:
            variable = variable.expand_dims(time=dataset["time"])
        dimensions, axes = [str(d) for d in variable.dims if d != "time"], {}
        if grid is not None and dimensions:
            with open_netcdf(path) as file:
                axes = find_axes(path, file, dimensions)
            dimensions = [axis.dimension for axis in axes.values()]
        values = _on_grid(variable.transpose("time", *dimensions).to_numpy()[rows], axes, grid, path)
        if values.shape[1:] != fields[name].shape or not np.isfinite(values).all():
            raise InputError(f"{path}: {name!r} must have shape {fields[name].shape} at each time, and no gap.")
        found[name] = jnp.asarray(values, float)
    if not found:
        raise InputError(f"{path} has none of the fields {listing(fields)}, only {listing(dataset.data_vars)}.")
    return Truth(*({name: found[name] for name in part or () if name in found} or None for part in vars(like).values()))
