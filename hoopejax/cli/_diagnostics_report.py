"""What `run` writes and prints of an experiment that may have no truth."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..analysis._climatology import Climatology
from ..cycle._diagnostics import diagnose
from ..cycle._result import Result
from ..experiments._experiment import Experiment
from ..io._output import write_figure
from ..plots._diagnostics import diagnostics
from ._recipes import Recipe
from ._report import SCORES, print_table, save_results
from ._setup import TITLES

_COLUMNS = {
    "bias": "mean",
    "rms": "RMS",
    "consistency": "consistency",
    "error_std": "assumed\nerror",
    "desroziers_error_std": "Desroziers'\nerror",
}


def report_with_diagnostics(
    recipe: Recipe,
    experiment: Experiment,
    results: Mapping[str, Result],
    _: Climatology | None,
    out: Path,
    settings: Mapping[str, Any],
) -> dict[str, dict[str, Any]]:
    """The usual files, with a figure and a table of innovations. It returns entries for the summary."""
    save_results(recipe, experiment, results, out, settings)
    entries, rows = {}, []
    for method, result in results.items():
        entries[method] = dict.fromkeys(SCORES.keys() - recipe.scores(result).keys()) | {"diagnostics": None}
        if result.status.diverged:
            continue
        found = diagnose(result.extra, spin_up=experiment.spin_up)
        write_figure(diagnostics(result.extra, spin_up=experiment.spin_up), out / f"{method}_diagnostics.png")
        entries[method]["diagnostics"] = {kind: dataclasses.asdict(one) for kind, one in found.items()}
        rows += [
            [f"{TITLES[method]}, {kind}", *(getattr(one, name) for name in _COLUMNS)] for kind, one in found.items()
        ]
    if rows:
        print_table("Innovations", ["method, variable", *_COLUMNS.values()], rows)
    return entries
