"""The public `analyze`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ._options import parse_options
from ._outcome import AnalysisOutcome
from ._run import run_analysis

_Path = str | os.PathLike[str]
_Names = str | Sequence[str] | None


def analyze(
    ensemble: _Path | Sequence[_Path],
    observations: _Path | Sequence[_Path],
    output: _Path,
    *,
    overwrite: bool = False,
    radius: float | None = None,
    vertical_radius: float | None = None,
    vertical_scale: Literal["log", "linear"] | None = None,
    surface: Literal["first", "last"] | None = None,
    period: float | None = None,
    taper: Literal["gaussian", "gaspari-cohn"] = "gaussian",
    inflation: float | tuple[float, float] | str = 1.0,
    inflation_file: _Path | None = None,
    inflation_floor: float = 1.0,
    parameter: _Names = None,
    method: Literal["nohoope", "pso", "rtc"] = "nohoope",
    climatology: tuple[float, float] | _Path | Mapping[str, tuple[float, float] | _Path] | _Names = None,
    variable: _Names = None,
    member_dimension: str | None = None,
    kind: Mapping[str, str] | _Names = None,
    skip: _Names = None,
    start: Any = None,
    end: Any = None,
    gross_error: float = 10.0,
    max_quality: float = 3.0,
    format: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    missing_value: float | Sequence[float] | None = None,
    level_units: str | None = None,
) -> AnalysisOutcome:
    """One LETKF or HOOPE analysis of your own ensemble and observations, as `hoopejax analyze` makes it.

    Each keyword is the flag of that name. It takes the flag's text, or the plain Python value: a list for a flag
    that is repeated, a pair for `A,B`, and a dict for `NAME=VALUE`.

    Args:
        ensemble: A file with a member dimension, a list with a file for each member, or a pattern with `*`.
        observations: One file or several.
        output: Where the analysis goes: a file, or a folder if the ensemble is several files.

    Raises:
        InputError: An argument or a file cannot be used. Nothing has been written.
    """
    return run_analysis(parse_options(locals()))
