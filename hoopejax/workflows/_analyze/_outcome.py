"""What `analyze` returns."""

import dataclasses
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class AnalysisOutcome:
    """The results of `analyze`.

    Attributes:
        files: The files of the analysis, in the order of the ensemble's.
        counts: How many observations met each fate.
        notes: What you should know about this analysis. They are also logged.
    """

    files: list[Path]
    counts: dict[str, int]
    notes: list[str]
