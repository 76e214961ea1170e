"""Climatologies in files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from ..._errors import InputError
from ..._migrations import upgrade_climatology
from ...analysis._climatology import Climatology
from ...calibration._calibrate import Calibration
from .._netcdf import SIGNATURES, load_netcdf
from .._output import check_version, write_netcdf
from ._json import check_keys, read_json, reading


def _variables(tree: PyTree, part: str, leading: tuple[str, ...] = ()) -> dict[str, Any]:
    """One variable per leaf. Its attributes say where it belongs, so that any name survives."""
    variables = {}
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        keys = [getattr(entry, "key", None) for entry in path]
        if not all(isinstance(key, str) for key in keys):
            raise InputError("Only a climatology of one array, or of dicts with text keys, can be written.")
        plain = all(str(key).isidentifier() for key in keys)
        name = "_".join([part, *map(str, keys)]) if plain and len(keys) < 2 else f"{part}_{index}"
        own = [f"{name}_dim_{axis}" for axis in range(np.ndim(leaf) - len(leading))]
        variables[name] = ([*leading, *own], np.asarray(leaf), {"part": part, "field": json.dumps(keys)})
    return variables


def write_climatology(
    source: Climatology | Calibration, path: str | Path, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a climatology as NetCDF. A calibration adds its samples and its runs."""
    climatology = source.climatology if isinstance(source, Calibration) else source
    variables = _variables(climatology.mean, "mean") | _variables(climatology.std, "std")
    if climatology.correlation is not None:
        variables["correlation"] = (["value", "other_value"], np.asarray(climatology.correlation))
    if isinstance(source, Calibration):
        variables |= _variables(source.samples, "samples", ("chain", "draw"))
        variables |= _variables(source.runs.parameters, "design", ("run",))
        variables["statistics"] = (["run", "statistic"], np.asarray(source.runs.statistics))
    write_netcdf(xr.Dataset(variables, attrs={"physical": int(climatology.physical)}), path, settings)


def _tree(dataset: xr.Dataset, part: str) -> PyTree:
    root: dict[str, Any] = {}
    for variable in dataset.filter_by_attrs(part=part).data_vars.values():
        *parents, last = [part, *json.loads(variable.attrs["field"])]
        branch = root
        for key in parents:
            branch = branch.setdefault(key, {})
        branch[last] = variable.to_numpy()
    return root[part]


def read_climatology(path: str | Path) -> Climatology:
    """Read what `write_climatology` wrote, or the climatology in a summary.json."""
    path = Path(path)
    with reading(path, "climatology", "Give a climatology.nc or a summary.json of hoopejax's."):
        with path.open("rb") as file:
            is_netcdf = file.read(8).startswith(SIGNATURES)
        if is_netcdf:
            dataset = upgrade_climatology(load_netcdf(path))
            check_version(path, dataset.attrs["format_version"])
            correlation = dataset["correlation"].to_numpy() if "correlation" in dataset else None
            mean, std, physical = _tree(dataset, "mean"), _tree(dataset, "std"), dataset.attrs["physical"]
        else:
            summary = read_json(path)
            check_version(path, summary["format_version"])
            stored = check_keys(summary["climatology"], ("mean", "std", "correlation", "physical"), "A climatology")
            mean, std, correlation = stored["mean"], stored["std"], stored.get("correlation")
            physical = stored.get("physical", "calibration" in summary)
        return Climatology(mean, std, correlation, physical=bool(physical))
