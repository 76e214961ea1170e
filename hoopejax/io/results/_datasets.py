"""Results as labelled datasets, and SPEEDY's with the names and units of CF."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, PyTree

from ..._arrays import name_leaves
from ..._errors import InputError
from ...cycle._result import Result
from ...geometry._grid import Grid
from ...models.speedy import Speedy
from .._output import GEOGRAPHIC_AXES, whole_file, write_netcdf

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
# Each variable: its long name, its units, its CF standard name, and whether it has levels.
_SPEEDY_VARIABLES = {
    "u": ("eastward wind", "m s-1", "eastward_wind", True),
    "v": ("northward wind", "m s-1", "northward_wind", True),
    "t": ("temperature", "K", "air_temperature", True),
    "q": ("specific humidity", "g kg-1", "specific_humidity", True),
    "ps": ("surface pressure", "Pa", "surface_air_pressure", False),
    "qthr1": ("convection threshold of the lowest level", "g kg-1", None, False),
    "qthr2": ("convection threshold of the second level", "g kg-1", None, False),
    "precipitation": ("precipitation", "mm day-1", "lwe_precipitation_rate", False),
    "convective_precipitation": ("convective rain", "mm day-1", "lwe_convective_precipitation_rate", False),
    "large_scale_precipitation": ("large-scale rain", "mm day-1", "lwe_stratiform_precipitation_rate", False),
    "outgoing_longwave": ("outgoing long-wave radiation", "W m-2", "toa_outgoing_longwave_flux", False),
    "land_fraction": ("land fraction", "1", "land_area_fraction", False),
    "orography": ("height of the ground", "m", "surface_altitude", False),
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
    totals = {"diverged_at": int(result.status.diverged_at), "log_likelihood": float(result.log_likelihood)}
    return _dataset(variables, result.times, grid).assign_attrs(totals)


def speedy_dataset(model: Speedy, fields: Mapping[str, ArrayLike], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Fields, diagnostics or thresholds with CF names, units and coordinates, and the land and orography.

    Args:
        model: The model that they come from.
        fields: By the model's names.
        leading: The names of any axes before (level,) lat and lon, such as ("time", "member").
    """
    sigma = {"standard_name": "atmosphere_sigma_coordinate", "units": "1", "positive": "down", "axis": "Z"}
    coordinates = {
        "level": ("level", model.sigma, sigma),
        "lat": ("lat", model.latitudes, GEOGRAPHIC_AXES["lat"]),
        "lon": ("lon", model.longitudes, GEOGRAPHIC_AXES["lon"]),
    }
    title = f"SPEEDY at T{model.truncation} with {len(model.sigma)} levels"
    dataset = xr.Dataset(coords=coordinates, attrs={"title": title, "source": "hoopejax"})
    fixed = {"land_fraction": model.land_fraction, "orography": model.orography}
    for name, values in {**fields, **fixed}.items():
        if name not in _SPEEDY_VARIABLES:
            raise InputError(f"{name!r} is not one of SPEEDY's fields. Give any of {list(_SPEEDY_VARIABLES)}.")
        long_name, units, standard_name, has_levels = _SPEEDY_VARIABLES[name]
        grid = ("level", "lat", "lon") if has_levels else ("lat", "lon")
        dimensions = grid if name in fixed else (*leading, *grid)
        attributes = {"long_name": long_name, "units": units, "standard_name": standard_name}
        try:
            dataset[name] = dimensions, np.asarray(values), {k: v for k, v in attributes.items() if v}
        except ValueError:
            raise InputError(
                f"{name!r} has shape {np.shape(values)}, which does not fit {dimensions}. "
                "Name its first axes in leading."
            ) from None
    if "ps" in dataset:
        dataset["ptop"] = (), 0.0, {"long_name": "pressure at the top of the model", "units": "Pa"}
        dataset["level"].attrs["formula_terms"] = "sigma: level ps: ps ptop: ptop"
    return dataset


@contextlib.contextmanager
def speedy_history(
    path: Path, model: Speedy, start: np.datetime64, settings: Mapping[str, Any]
) -> Iterator[Callable[[np.datetime64, Mapping[str, ArrayLike], Mapping[str, ArrayLike]], None]]:
    """A function that appends one date's fields, and the means since the last, both with members first.

    Records go straight to disk. The file appears at `path` when the block ends without an error.
    """
    with whole_file(path) as partial, contextlib.ExitStack() as opened:
        file: netCDF4.Dataset | None = None
        previous = 0.0

        def append(date: np.datetime64, fields: Mapping[str, ArrayLike], means: Mapping[str, ArrayLike]) -> None:
            nonlocal file, previous
            if file is None:
                write_netcdf(_no_records(model, start, fields, means), partial, settings)
                file = opened.enter_context(netCDF4.Dataset(partial, "a"))
            record, hours = len(file["time"]), float((date - start) / np.timedelta64(1, "h"))
            for name, values in {**fields, **means, "time": hours, "time_bounds": [previous, hours]}.items():
                file[name][record] = np.asarray(values)
            previous = hours

        yield append


def _no_records(
    model: Speedy, start: np.datetime64, fields: Mapping[str, ArrayLike], means: Mapping[str, ArrayLike]
) -> xr.Dataset:
    empty = {name: np.asarray(values)[None][:0] for name, values in {**fields, **means}.items()}
    dataset = speedy_dataset(model, empty, ("time", "member"))
    for name in empty:
        dataset[name].attrs["cell_methods"] = "time: mean" if name in means else "time: point"
        dataset[name].encoding["chunksizes"] = (1, 1, *dataset[name].shape[2:])
    time = {
        "standard_name": "time",
        "units": f"hours since {str(start).replace('T', ' ')}",
        "calendar": "proleptic_gregorian",
        "axis": "T",
        "bounds": "time_bounds",
    }
    dataset["time"] = "time", np.zeros(0), time
    dataset["member"] = "member", np.arange(dataset.sizes["member"], dtype=np.int32), {"standard_name": "realization"}
    dataset["time_bounds"] = ("time", "bound"), np.zeros((0, 2))
    dataset.encoding["unlimited_dims"] = {"time"}
    return dataset
