"""Where the results go, checked before any work."""

import os
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError
from .._messages import argument
from ..io._datasets import is_zarr
from ._options import Options
from .files._conversion import import_zarr

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


class Destination(NamedTuple):
    """Where the analysis of one of the ensemble's sources goes, and whether it is a Zarr store."""

    path: Path
    zarr: bool


def _same(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def _overlap(first: Path, second: Path) -> bool:
    """Whether two paths are one, or one lies within the other."""
    return _same(first, second) or first.resolve() in second.resolve().parents or _within(first, second)


def _within(path: Path, store: Path) -> bool:
    return store.is_dir() and store.resolve() in path.resolve().parents


def _check_writable(name: str, path: Path, *, zarr: bool = False) -> None:
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    replaceable = not path.exists() or (is_zarr(path) if zarr else path.is_file())
    if not replaceable or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"{argument(name, path)} is not a {'store' if zarr else 'file'} that can be written. Name another."
        )


def _destinations(options: Options) -> list[Destination]:
    members, output = options.ensemble, options.output
    if output is None or options.dry_run:
        return []
    stores = [isinstance(member, Path) and is_zarr(member) for member in members]
    suffix, is_folder = output.suffix.lower(), output.is_dir() and not is_zarr(output)
    if len(members) == 1 and not is_folder:
        return [
            Destination(output, suffix == ".zarr" or is_zarr(output) or (stores[0] and suffix not in _NETCDF_SUFFIXES))
        ]
    if not is_folder and (output.exists() or suffix in (".nc", ".zarr")):
        raise InputError(
            f"{argument('output', output)}: the ensemble is {len(members)} files, so name a folder for them."
        )
    width = len(str(len(members)))
    paths = [m if isinstance(m, Path) else Path(f"member{n:0{width}}.nc") for n, m in enumerate(members, 1)]
    whole = [Path(os.path.normpath(path.absolute())) for path in paths]
    common = os.path.commonpath([path.parent for path in whole])
    return [Destination(output / path.relative_to(common), zarr) for path, zarr in zip(whole, stores, strict=True)]


def check_destinations(options: Options) -> list[Destination]:
    """The destination of each of the ensemble's sources, if they are written. No result may replace an input."""
    members, observations, forecasts = (
        [source for source in sources if isinstance(source, Path)]
        for sources in (options.ensemble, options.observations, options.forecast)
    )
    others = [*observations, *(path for path in forecasts if path not in members)]
    others += [path for path in (options.grid_file, *options.climatology.values()) if isinstance(path, Path)]
    for index, path in enumerate(observations):
        if any(_same(path, other) for other in observations[:index]):
            raise InputError(f"{argument('observations', path)} is given twice. Name each file once.")
    destinations = _destinations(options)
    taken = [*members, *others, *(path for path, _ in destinations)]
    for name in ("inflation_file", "table", "map"):
        path = getattr(options, name)
        if path is not None:
            _check_writable(name, path)
            if any(_overlap(path, other) for other in taken):
                raise InputError(f"{argument(name, path)} is also an input or the output. Name a file of its own.")
            if name != "inflation_file" and path.exists() and not options.overwrite:
                raise InputError(f"{argument(name, path)} exists. Name another, or add {argument('overwrite', True)}.")
            taken.append(path)
    for path, zarr in destinations:
        _check_writable("output", path, zarr=zarr)
        if any(_overlap(path, other) for other in others):
            raise InputError(f"{argument('output', path)} is an input, and not of the ensemble. Name another file.")
        if any(_within(path, member) or (zarr and _within(member, path) and member != path) for member in members):
            raise InputError(
                f"{argument('output', path)} and a store of the ensemble lie within each other. Name another."
            )
        if path.exists() and not options.overwrite:
            what = "is an input" if any(_same(path, member) for member in members) else "exists"
            raise InputError(f"{argument('output', path)} {what}. Name another, or add {argument('overwrite', True)}.")
        if zarr:
            import_zarr(path)
    return destinations
