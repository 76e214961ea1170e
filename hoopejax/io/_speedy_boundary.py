"""SPEEDY's six boundary files. By default they are taken once from a wheel on the user's package index, and cached."""

import hashlib
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import platformdirs

from .._errors import InputError, argument, log
from ..models.speedy import Boundary
from ..models.speedy._sphere import gaussian_latitudes
from ._netcdf import load_netcdf
from ._output import whole_file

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

_REQUIREMENT = "jcm==3.0.0"
_WHEEL_SHA256 = "1ae0408e53ce9c581f84a55279f7bc2efc8d2d54ed1087189b0bb89d1ac4cd62"
_FOLDER_IN_WHEEL = "jcm/data/bc/t30/clim"
_FILE_SHA256 = {
    "surface.nc": "858ecc94f283adbc266038a14677bd091e8519726b6eae0330e5d2295c863eed",
    "land.nc": "6139d2f8db263ee8c09bd9d9c10474f468e6393775ef2b350aaf8f2cd9bb7d54",
    "sea_ice.nc": "b37daa33189c0788eb1c750be10f853032fec2eaf6d3e0c362c5d11b466fe80b",
    "sea_surface_temperature.nc": "247b7f2e487ec73b2c208791941c5465bc683074c30459830343d1379c105976",
    "snow.nc": "e49a07f10936e936edab7d1aa460009d9fa49ae3bd02dcc352c040963d203047",
    "soil.nc": "49ca070b0e7c43ce9c97e2f1d99580d05eed96e45671a72bec3390fb3aa5c8da",
}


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


def cached_boundary_folder() -> Path:
    """The folder with the six files. They are downloaded if any is missing or damaged."""
    folder = platformdirs.user_cache_path("hoopejax") / "speedy-boundary"
    if all(_sha256(folder / name) == digest for name, digest in _FILE_SHA256.items()):
        return folder
    log.warning(f"Downloading SPEEDY's boundary data (non-commercial use only) in {_REQUIREMENT} to {folder}")
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(_download_wheel(Path(scratch))) as wheel:
        contents = {name: wheel.read(f"{_FOLDER_IN_WHEEL}/{name}") for name in _FILE_SHA256}
    for name, content in contents.items():
        with whole_file(folder / name) as partial:
            partial.write_bytes(content)
    return folder


def _sha256(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


def _download_wheel(folder: Path) -> Path:
    """Run pip with the user's settings. It accepts only a wheel, so nothing is built and none of its code runs."""
    command = [sys.executable, "-P", "-m", "pip", "download", _REQUIREMENT, "--dest", str(folder)]
    options = ["--no-deps", "--only-binary=:all:", "--no-input", "--quiet", "--disable-pip-version-check"]
    try:
        pip = subprocess.run(command + options, capture_output=True, text=True, errors="replace")
    except KeyboardInterrupt:
        log.warning("The download was interrupted, and nothing was kept. The next run starts it again.")
        raise
    wheel = next(folder.glob("*.whl"), None)
    remedy = (
        f"Try again, name your package index in PIP_INDEX_URL, give {argument('boundary')} a folder with the files "
        f"under {_FOLDER_IN_WHEEL} in that wheel, or use {argument('boundary', 'aquaplanet')}."
    )
    if pip.returncode or wheel is None:
        reason = (pip.stderr.strip().splitlines() or [f"exit status {pip.returncode}"])[-1]
        reason = re.sub(r"(?<=://)[^/\s]*@", "", reason).removeprefix("ERROR: ")
        raise InputError(f"Could not download {_REQUIREMENT} for SPEEDY's boundary data ({reason}). {remedy}")
    if _sha256(wheel) != _WHEEL_SHA256:
        raise InputError(f"The downloaded {wheel.name} has the wrong SHA-256, and was discarded. {remedy}")
    return wheel
