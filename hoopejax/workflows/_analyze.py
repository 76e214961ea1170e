"""The public `analyze`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
import xarray as xr

from ..config._arguments import check_switches
from ..offline._options import parse_options
from ..offline._outcome import AnalysisOutcome
from ..offline._run import run_analysis

_Path = str | os.PathLike[str]
_Names = str | Sequence[str] | None
_Members = _Path | xr.Dataset | xr.DataArray
_Table = _Path | pd.DataFrame | xr.Dataset
_Box = float | tuple[float, float]


def analyze(
    ensemble: _Members | Sequence[_Members],
    observations: _Table | Sequence[_Table] | None = None,
    output: _Path | None = None,
    *,
    overwrite: bool = False,
    table: _Path | None = None,
    dry_run: bool = False,
    map: _Path | None = None,
    radius: float | None = None,
    vertical_radius: float | None = None,
    vertical_scale: Literal["log", "linear"] | None = None,
    surface: Literal["first", "last"] | None = None,
    period: float | None = None,
    taper: Literal["gaussian", "gaspari-cohn"] = "gaussian",
    max_local: int | None = None,
    inflation: float | tuple[float, float] | str | xr.Dataset = 1.0,
    inflation_file: _Path | None = None,
    inflation_floor: float = 1.0,
    parameter: _Names = None,
    method: Literal["nohoope", "pso", "rtc"] = "nohoope",
    climatology: tuple[float, float] | _Path | Mapping[str, tuple[float, float] | _Path] | _Names = None,
    variable: _Names = None,
    member_dimension: str | None = None,
    mask: Mapping[str, str] | _Names = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | _Names = None,
    levels: _Names = None,
    units: Mapping[str, str] | _Names = None,
    coordinates: Mapping[str, tuple[str, str]] | _Names = None,
    grid_file: _Path | xr.Dataset | None = None,
    ignore_times: bool = False,
    max_departure: float = 30.0,
    forecast: _Members | Sequence[_Members] | None = None,
    time: Any = None,
    kind: Mapping[str, str] | _Names = None,
    skip: _Names = None,
    start: Any = None,
    end: Any = None,
    gross_error: float = 10.0,
    max_quality: float = 3.0,
    winds: Literal["earth", "grid"] | None = None,
    thin: _Box | Mapping[str, _Box] | _Names = None,
    superob: _Box | Mapping[str, _Box] | _Names = None,
    superob_correlation: float = 0.0,
    terrain: str | None = None,
    terrain_temperature: str | None = None,
    max_height_difference: float = 500.0,
    format: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    missing_value: float | Sequence[float] | None = None,
    level_units: str | None = None,
    memory: float | str | None = None,
    cores: int | None = None,
    scheduler: Any = None,
    float32: bool = False,
    resume: bool = False,
) -> AnalysisOutcome:
    """One LETKF or HOOPE analysis of your own ensemble and observations, as `hoopejax analyze` makes it.

    Each keyword is the flag of that name. It takes the flag's text, or the plain Python value: a list for a flag
    that is repeated, a pair for `A,B`, and a dict for `NAME=VALUE`.

    Args:
        ensemble: A file, a Zarr store, a `Dataset` or a named `DataArray` with a member dimension; a list with one
            for each member; or a pattern with `*`. What you pass is not changed.
        observations: A file, a `DataFrame` with the columns of a CSV file, or a list of those. A dry run needs none.
        output: Where the analysis goes: a file, or a folder if the ensemble is several files. With none, the
            analysis is returned in memory.
        inflation: Also the `inflation` that the last call returned, to go on adapting it.
        scheduler: The address or the file of a Dask scheduler, or a `Client` or a cluster.

    Raises:
        InputError: An argument or a file cannot be used. Nothing has been written.
    """
    check_switches(analyze, locals())
    options = parse_options(locals())
    outcome = run_analysis(options)
    if outcome.analysis is None or (len(outcome.analysis) > 1 or isinstance(ensemble, list | tuple)):
        return outcome
    (analysis,) = outcome.analysis
    return dataclasses.replace(
        outcome, analysis=analysis[ensemble.name] if isinstance(ensemble, xr.DataArray) else analysis
    )
