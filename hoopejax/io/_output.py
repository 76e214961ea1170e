"""Writing files whole or not at all, with a record of how they were made."""

import contextlib
import dataclasses
import datetime
import errno
import importlib.metadata
import json
import math
import os
import re
import shutil
import sys
import tempfile
import time
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
GEOGRAPHIC_AXES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
}
_RECORDED_PACKAGES = ("hoopejax", "jax", "jaxlib", "equinox", "optax", "blackjax", "gpjax", "diffrax")

ORIGINAL_NAME = "original_name"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_IN_NETCDF_NAMES = re.compile(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_PATIENCE = (0.05, 0.2, 1.0, 4.0) if os.name == "nt" else ()  # The seconds between attempts to rename a file.


def _replace(partial: Path, path: Path) -> None:
    """Rename a file. Windows refuses while anything has either open, as a virus scanner briefly does."""
    for seconds in _PATIENCE:
        with contextlib.suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(seconds)
    partial.replace(path)


@contextlib.contextmanager
def encodable_path(path: Path) -> Iterator[Path]:
    """The path, or a link to it if the locale cannot spell its name, which netCDF4 would refuse."""
    absolute = os.fspath(path.absolute())
    if os.name == "nt" or absolute.encode(sys.getfilesystemencoding(), "ignore") == os.fsencode(absolute):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder, "link")).symlink_to(absolute)
        yield link


def lock_advice() -> str:
    """A sentence for a file that HDF5 could not open. It is empty if the locks are off, as in the commands."""
    switch = "HDF5_USE_FILE_LOCKING"
    return "" if switch in os.environ else f" If the file system has no locks, set {switch}=FALSE before Python starts."


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Within this block, a failure to write is an `OSError` that names the file. HDF5 does not tell the cause."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith(("NetCDF:", *map(os.strerror, _NO_ROOM))):
            raise
        if isinstance(error, OSError) and error.errno not in (*_NO_ROOM, errno.EACCES):
            raise
        cause = getattr(error, "strerror", error)
        remedy = "Check the disk's free space and your quota."
        if isinstance(error, PermissionError):  # NetCDF reports any failure to create a file as this.
            remedy = f"Check its folder's permissions and the disk's free space.{lock_advice()}"
        raise OSError(f"{path} could not be written ({cause}). {remedy}") from None


def copy_access(old: Path, new: Path) -> None:
    """Give a file or a store the owner, the group and the permissions of the one that it is to replace."""
    for path in (*new.rglob("*"), new) if new.is_dir() else (new,):
        if not (model := old / path.relative_to(new)).exists():
            continue
        facts = model.stat()
        for owner in (-1, facts.st_uid) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(path, owner, facts.st_gid)
        with contextlib.suppress(OSError):  # Some file systems have no permissions.
            shutil.copystat(model, path)  # This copies the access lists too.
            os.utime(path)
            # If the old group could not be kept, the new one gets only the rights that everyone had.
            allowed = 0o7777 if path.stat().st_gid == facts.st_gid else 0o707 | (facts.st_mode & 0o7) << 3
            path.chmod(facts.st_mode & allowed | 0o700 * path.is_dir())


@contextlib.contextmanager
def whole_file(path: str | Path) -> Iterator[Path]:
    """A temporary path that replaces `path` when the block ends without an error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with writing(path):
            with encodable_path(partial) as usable:
                yield usable
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
        copy_access(path, partial)
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def check_version(path: Path, version: object) -> None:
    """Refuse a file whose format_version this release does not know."""
    if isinstance(version, str):
        raise InputError(f"{path}: format_version is the text {version!r}. Write a number, without quotes.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format version {version}. Upgrade hoopejax to read it.")


def package_versions() -> dict[str, str]:
    """The versions of the packages that a result depends on."""
    return {name: importlib.metadata.version(name) for name in _RECORDED_PACKAGES}


def strict_json(value: Any) -> Any:
    """`value` in JSON's own types, with null for every number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        public = {name: part for name, part in vars(value).items() if not name.startswith("_")}
        return {"kind": type(value).__name__, **strict_json(public)}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, Path | datetime.date | np.datetime64):
        return str(value)
    if hasattr(value, "__array__"):
        return strict_json(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value


def write_json(content: Mapping[str, Any], path: str | Path, settings: Mapping[str, Any]) -> None:
    """Write strict JSON with the format version, the settings and the package versions."""
    record = {
        "format_version": FORMAT_VERSION,
        **content,
        "settings": settings,
        "versions": package_versions(),
    }
    with whole_file(path) as partial:
        partial.write_text(json.dumps(strict_json(record), indent=2, allow_nan=False) + "\n", "utf-8")


def _with_netcdf_names(dataset: "xr.Dataset") -> "xr.Dataset":
    """The dataset with _ for what NetCDF forbids in a name. A renamed variable keeps its name as an attribute."""
    names = {name: name for name in (*dataset.variables, *dataset.dims)}
    for name in names:
        composed = unicodedata.normalize("NFC", str(name)).encode(errors="replace")[:240].decode(errors="ignore")
        if (legal := _NOT_IN_NETCDF_NAMES.sub("_", composed)) != name:
            while legal in names.values():
                legal += "_"
            names[name] = legal
    dataset = dataset.rename(renamed := {name: legal for name, legal in names.items() if legal != name})
    for name, legal in renamed.items():
        if legal in dataset.variables:
            dataset.variables[legal].attrs[ORIGINAL_NAME] = name
    return dataset


def write_netcdf(dataset: "xr.Dataset", path: str | Path, settings: Mapping[str, Any] | None = None) -> None:
    """Write CF-style NetCDF with the format version, the settings and the package versions."""
    dataset = _with_netcdf_names(dataset).assign_attrs(
        Conventions="CF-1.10",
        format_version=FORMAT_VERSION,
        settings=json.dumps(strict_json(settings or {})),
        versions=json.dumps(package_versions()),
    )
    bounds = [coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()]
    for name, variable in dataset.variables.items():
        if name in dataset.dims or name in bounds:  # CF allows missing values only in auxiliary coordinates.
            variable.encoding["_FillValue"] = None
    with whole_file(path) as partial:
        dataset.to_netcdf(partial, engine="netcdf4")


def write_csv(table: "pd.DataFrame", path: Path, **options: Any) -> None:
    """Write a table in UTF-8. Text that a spreadsheet would take for a formula gets an apostrophe before it."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    table = table.rename(columns=as_text)
    for name in (name for name, dtype in table.dtypes.items() if dtype.kind == "O"):
        table[name] = table[name].map(as_text)
    with whole_file(path) as partial:
        table.to_csv(partial, index=False, lineterminator="\n", **options)


def figure_mark(path: Path) -> str:
    """The text in a PNG that tells that hoopejax wrote it under that name."""
    return f"hoopejax: {path.name!a}"


def write_figure(figure: "Figure", path: str | Path, format: str = "png") -> None:
    """Write a figure. A $ in a user's name is drawn as it is, and starts no formula."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if "$" in text.get_text() and r"\mathdefault" not in text.get_text():  # A log axis needs its formulas.
            text.set_parse_math(False)
    metadata = {"Source": figure_mark(Path(path))} if format == "png" else None
    with whole_file(path) as partial:
        figure.savefig(partial, format=format, dpi=130, metadata=metadata)
