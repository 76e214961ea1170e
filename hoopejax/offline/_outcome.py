"""What `analyze` returns."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # The command's help imports this file.
    import pandas as pd
    import xarray as xr


@dataclasses.dataclass(frozen=True)
class AnalysisOutcome:
    """The results of `analyze`.

    Attributes:
        files: The files of the analysis, in the order of the ensemble's. Empty without an `output`.
        counts: How many observations met each fate.
        notes: What you should know about this analysis. They are also logged.
        analysis: The analysis in the form of the ensemble: a `Dataset`, a `DataArray`, or a list with one for each
            file or member. None if files were analysed into files.
        observations: A row for each observation, with its forecast, its analysis and its fate.
        inflation: Adaptive factors that went to no file, to be passed as the next call's `inflation`.
        report: What a dry run has understood.
    """

    files: list[Path]
    counts: dict[str, int]
    notes: list[str]
    analysis: Any = dataclasses.field(default=None, repr=False)
    observations: "pd.DataFrame | None" = dataclasses.field(default=None, repr=False)
    inflation: "xr.Dataset | None" = dataclasses.field(default=None, repr=False)
    report: str = dataclasses.field(default="", repr=False)
