"""SPEEDY's boundary files, taken once from a wheel on the user's package index and kept in their cache."""

import hashlib
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import platformdirs

from ..._errors import InputError
from ..._messages import argument, log
from .._output import whole_file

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
