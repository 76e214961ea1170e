"""Where a workflow's climatology comes from, and what its summary says of it."""

from pathlib import Path
from typing import Any

import jax

from .._arrays import copy_with
from .._errors import InputError
from .._messages import argument, log
from ..analysis._climatology import Climatology
from ..calibration._calibrate import Calibration
from ..cycle._experiment import Experiment
from ..experiments._recipe import Recipe, keys
from ..io._output import write_json
from ..io._progress import progress_bar
from ..io.results._climatology import read_climatology, write_climatology
from ..models._bounds import Bounded
from ..models._model import Model, wrappers_of
from ..plots._estimates import posterior
from ..storage._job import read_record
from ..storage._report import ReportWriter
from ..storage._results import ResultsJob
from ._methods import needs_climatology

CALIBRATION_RUNS = 100
"""The usual number. They advance together, like the members of an ensemble."""


def run_calibration(
    report: ReportWriter | None, recipe: Recipe, experiment: Experiment, seed: int, **options: Any
) -> Calibration:
    """The offline step, with its file and its figure in any report."""
    with progress_bar("Calibration"), recipe.device_for(CALIBRATION_RUNS):
        calibration = jax.block_until_ready(recipe.calibrate(experiment, *keys(seed), **options))
    for problem in calibration.problems():
        log.warning(problem)
    if report is not None:
        write_climatology(calibration, report.out / "climatology.nc", report.settings)
        report.figure("posterior", posterior(calibration, recipe.label))
    return calibration


def given_climatology(recipe: Recipe, experiment: Experiment, source: Any) -> Climatology | None:
    """The climatology that the argument names, if it was given."""
    if source is None:
        return None
    if experiment.ensemble.parameters is None:
        raise InputError(f"{argument('climatology')} does not apply to {recipe.name}, which has no parameters.")
    if isinstance(source, Path):
        source = read_climatology(source)
    elif isinstance(source, tuple):
        source = Climatology(*source)
    return copy_with(source, physical=True) if recipe.physical else source


def has_transform(model: Model) -> bool:
    """Whether the ensemble holds free values in place of the parameters that the model receives."""
    return any(isinstance(wrapper, Bounded) and wrapper.by == "transform" for wrapper in wrappers_of(model))


def find_climatology(
    job: ResultsJob,
    recipe: Recipe,
    experiment: Experiment,
    methods: list[str],
    found: Climatology | None,
    report: ReportWriter,
) -> tuple[Climatology | None, dict[str, Any]]:
    """The climatology, if one is `found` already or a method needs one, and the summary's entries for it.

    A resumed job keeps the one that it began with.
    """
    if found is not None or not needs_climatology(experiment, methods):
        return found, climatology_entries(found, model=experiment.model)
    stored, record = job.work / "climatology.nc", job.work / "climatology.json"
    if job.resuming and record.exists():
        return read_climatology(stored), read_record(record)["summary"]
    calibration, found = None, recipe.climatology()
    seed, window = report.settings["seed"], report.settings["window"]
    if found is None:
        options = {} if window is None else {"window": window}
        calibration = run_calibration(report if job.leader else None, recipe, experiment, seed, **options)
        found = calibration.climatology
    elif window is not None:
        raise InputError(f"{argument('window')} does not apply to {recipe.name}. Leave it out.")
    entries = climatology_entries(found, calibration, experiment.model)
    if job.leader:
        write_climatology(found, stored)
        write_json({"summary": entries}, record, {})
    return found, entries


def climatology_entries(
    climatology: Climatology | None, calibration: Calibration | None = None, model: Model | None = None
) -> dict[str, Any]:
    """What summary.json says of the climatology and of the offline step. It is `physical` only where that matters."""
    entries: dict[str, Any] = {"climatology": None}
    if climatology is not None:
        physical = climatology.physical and model is not None and has_transform(model)
        parts = vars(climatology) | {"physical": physical or None}
        entries["climatology"] = {name: part for name, part in parts.items() if part is not None}
    if calibration is not None:
        names = ("r_hat", "effective_sample_size", "acceptance", "failed_runs")
        entries["calibration"] = {name: getattr(calibration, name) for name in names}
        entries["calibration"]["problems"] = calibration.problems()
    return entries
