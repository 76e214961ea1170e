"""Results as labelled datasets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, PyTree

from ..._arrays import name_leaves
from ..._errors import InputError
from ...cycle._result import Result
from ...geometry._grid import Grid
from .._output import GEOGRAPHIC_AXES

_COORDINATES = {
    "time": {"long_name": "model time", "units": "1"},  # CF's axis T needs a reference date.
    "x": {"long_name": "position", "axis": "X"},
    "y": {"long_name": "position", "axis": "Y"},
    **GEOGRAPHIC_AXES,
    "level": {"long_name": "vertical coordinate"},
}
SERIES_MEANINGS = {
    "mean": "analysis mean",
    "spread": "analysis standard deviation",
    "members": "analysis members",
    "inflation": "factor on the prior covariance",
}


def _dimensions(name: str, shape: tuple[int, ...], grid: Grid | None) -> list[str]:
    """The names of the axes of one member's field."""
    known: list[str] = []
    if grid is not None and shape[-len(grid.shape) :] == grid.shape:
        layered = grid.levels is not None and shape[: -len(grid.shape)][-1:] == grid.levels.shape
        known = ["level"] * layered + list(grid.axes)
    return [f"{name}_dim_{index}" for index in range(len(shape) - len(known))] + known


def _dataset(variables: Mapping[str, Any], times: ArrayLike, grid: Grid | None) -> xr.Dataset:
    # A field may have the name of an axis, which NetCDF keeps for its coordinate.
    taken = {*((grid and grid.places) or ()), *(axis for dimensions, *_ in variables.values() for axis in dimensions)}
    dataset = xr.Dataset({f"{name}_field" if name in taken else name: each for name, each in variables.items()})
    axes = {"time": times} if grid is None else {"time": times, **grid.axes, "level": grid.levels}
    coordinates: dict[str, Any] = {
        name: (name, np.asarray(axis), _COORDINATES[name])
        for name, axis in axes.items()
        if name in dataset.dims and name in _COORDINATES
    }
    if grid is not None and grid.places is not None and set(grid.axes) <= set(dataset.dims):
        for name, values in grid.places.items():
            described = {key: text for key, text in _COORDINATES[name].items() if key != "axis"}
            coordinates[name] = (tuple(grid.axes), values, described)
    return dataset.assign_coords(coordinates)


def name_fields(fields: PyTree, bare: str) -> dict[str, np.ndarray]:
    """`name_leaves`, as NumPy arrays."""
    return {name: np.asarray(values) for name, values in name_leaves(fields, bare).items()}


def fields_dataset(fields: PyTree, times: ArrayLike, grid: Grid | None = None) -> xr.Dataset:
    """Fields with time as their first axis, such as a free run or a truth. A lone array is called "state"."""
    variables = {
        name: (["time", *_dimensions(name, values.shape[1:], grid)], values, {"long_name": name})
        for name, values in name_fields(fields, "state").items()
    }
    return _dataset(variables, times, grid)


def to_dataset(result: Result, grid: Grid | None = None) -> xr.Dataset:
    """The saved cycles of a result, as variables such as `state_mean`, `parameter_spread` or `u_members`.

    What a method reports of its own starts with `details`, as in 4D-Var's `details_converged`.
    """
    if result.times is None or np.ndim(result.times) != 1:
        raise InputError("to_dataset needs the result of one run that saved some cycles.")
    variables: dict[str, Any] = {}
    parts = [(result.state, "state", ""), (result.parameters, "parameter", "")]
    if result.smoothed is not None:
        parts.append((result.smoothed.state, "state", "smoothed_"))
        parts.append((result.smoothed.parameters, "parameter", "smoothed_"))
    for series, bare, prefix in parts:
        for kind, meaning in SERIES_MEANINGS.items():
            leading = ["time", "member"] if kind == "members" else ["time"]
            for name, values in name_fields(getattr(series, kind), bare).items():
                label = f"{prefix}{name}_{kind}"
                if label in variables:
                    raise InputError(f"The state and the parameters both have a field {name!r}. Rename one.")
                dimensions = leading + _dimensions(name, values.shape[len(leading) :], grid)
                variables[label] = dimensions, values, {"long_name": f"{prefix.replace('_', ' ')}{name}: {meaning}"}
    innovations = {"innovation": result.innovation, "forecast_variance": result.forecast_variance}
    for name, values in name_fields(innovations, "").items():
        variables[name] = ["time", "observation"], values, {"long_name": name.replace("_", " ")}
    for name, values in name_fields({"details": result.details}, "").items():
        label = name.replace(".", "_")
        variables[label] = ["time", *_dimensions(label, values.shape[1:], grid)], values, {"long_name": name}
    return _dataset(variables, result.times, grid).assign_attrs(diverged_at=int(result.status.diverged_at))
