"""SPEEDY's fields as CF NetCDF."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from ..._errors import InputError
from ...models.speedy import Speedy
from .._output import GEOGRAPHIC_AXES, whole_file, write_netcdf

# Each variable: its long name, its units, its CF standard name, and whether it has levels.
_VARIABLES = {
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
        if name not in _VARIABLES:
            raise InputError(f"{name!r} is not one of SPEEDY's fields. Give any of {list(_VARIABLES)}.")
        long_name, units, standard_name, has_levels = _VARIABLES[name]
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


def speedy_series(model: Speedy, series: Mapping[str, tuple[Mapping[str, ArrayLike] | None, str]]) -> xr.Dataset:
    """Several series of fields, time first, such as {"{}_mean": (fields, "{}: analysis mean")}.

    In the key, {} stands for a field's name. In the text, it stands for its long name.
    """
    dataset = speedy_dataset(model, {})
    for pattern, (fields, meaning) in series.items():
        labelled = speedy_dataset(model, fields or {}, ("time",))
        for name in fields or ():
            field = labelled[name]
            units = "1" if pattern.endswith("inflation") else field.units
            described = {"long_name": meaning.format(field.long_name), "units": units}
            dataset[pattern.format(name)] = field.dims, field.data, described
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
