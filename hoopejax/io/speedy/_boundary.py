"""Reading SPEEDY's six boundary files."""

from pathlib import Path

import numpy as np

from ..._errors import InputError
from ...models.speedy import Boundary
from ...models.speedy._sphere import gaussian_latitudes
from .._netcdf import load_netcdf
from ._download import cached_boundary_folder

_VARIABLES = {
    "surface.nc": ("orog", "lsm", "alb", "vegh", "vegl"),
    "land.nc": ("stl",),
    "snow.nc": ("snowd",),
    "soil.nc": ("swl1", "swl2"),
    "sea_surface_temperature.nc": ("sst",),
    "sea_ice.nc": ("icec",),
}
_GAP = 1e30  # The files mark gaps with 9.97e36, but do not declare it.

# Volume fractions of water in the soil, and the depth of the root layer over that of the top layer.
_FIELD_CAPACITY = 0.30
_WILTING_POINT = 0.17
_ROOT_DEPTH = 3


def read_speedy_boundary(source: str | Path | None = None) -> Boundary:
    """The orography and surface climatology for `Speedy`.

    Args:
        source: A folder with surface.nc, land.nc, snow.nc, soil.nc, sea_surface_temperature.nc and
            sea_ice.nc in the layout of speedy.f90, or "aquaplanet". None takes that model's T30 files from
            the user's cache, and downloads them on first use. Their licence allows non-commercial use only.
    """
    if source == "aquaplanet":
        return Boundary.aquaplanet()
    folder = cached_boundary_folder() if source is None else Path(source)
    missing = [name for name in _VARIABLES if not (folder / name).is_file()]
    if missing:
        lack = f"has no {', '.join(missing)}" if folder.is_dir() else "is not a folder"
        raise InputError(f"The boundary {folder} {lack}. Name a folder with all six files, or aquaplanet.")
    data = {key: field for name, keys in _VARIABLES.items() for key, field in _read(folder / name, keys).items()}
    if len({field.shape[-2:] for field in data.values()}) > 1:
        raise InputError(f"The boundary files in {folder} are on different grids. Put them on one.")

    vegetation = np.maximum(data["vegh"] + 0.8 * data["vegl"], 0)
    within_reach = data["swl1"] + vegetation * _ROOT_DEPTH * np.maximum(data["swl2"] - _WILTING_POINT, 0)
    capacity = _FIELD_CAPACITY + _ROOT_DEPTH * (_FIELD_CAPACITY - _WILTING_POINT)
    return Boundary(
        orography=data["orog"],
        land_fraction=data["lsm"],
        bare_albedo=data["alb"],
        land_temperature=data["stl"],
        snow_depth=data["snowd"],
        soil_wetness=np.minimum(within_reach / capacity, 1),
        sea_surface_temperature=data["sst"],
        sea_ice_fraction=np.maximum(data["icec"], 0),
    )


def _read(path: Path, keys: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Variables as ([time,] lat, lon) from south to north and eastward from 0°, with NaN in the gaps."""
    dataset = load_netcdf(path)
    dimensions = ("lat", "lon") if path.name == "surface.nc" else ("time", "lat", "lon")
    for key in keys:
        if key not in dataset or set(dataset[key].dims) != set(dimensions):
            raise InputError(f"{path} has no variable {key}({', '.join(dimensions)}). Use speedy.f90's layout.")
    if not {"lat", "lon"} <= set(dataset.coords):
        raise InputError(f"{path} has no coordinates lat and lon. Add them, in degrees.")
    dataset = dataset.assign_coords(lon=dataset["lon"] % 360).sortby(["lat", "lon"])
    rows, columns = dataset.sizes["lat"], dataset.sizes["lon"]
    gaussian = gaussian_latitudes(rows)
    regular = np.arange(columns) * 360 / columns
    if not (np.allclose(dataset["lat"], gaussian, atol=0.1) and np.allclose(dataset["lon"], regular, atol=0.1)):
        raise InputError(f"{path} is not on a global Gaussian grid with a longitude at 0°. Interpolate it to one.")
    if dataset.sizes.get("time") != 12 and "time" in dimensions:
        raise InputError(f"{path} has {dataset.sizes['time']} times. Give 12 monthly means, January first.")
    fields = {key: dataset[key].transpose(*dimensions).to_numpy().astype(np.float64) for key in keys}
    return {key: np.where(np.abs(field) < _GAP, field, np.nan) for key, field in fields.items()}
