"""Where a workflow's climatology comes from, and `calibrate`, which runs the offline step alone."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import hoopejax as hj

from .._arrays import copy_with
from .._errors import InputError, argument, log
from ..calibration._calibrate import each_value
from ..cycle._bounds import transforms_of
from ..experiments._recipe import Recipe, SelfCalibrating, keys
from ..io._output import write_json
from ..io._progress import progress_bar
from ..io.results._records import describe
from ..storage._job import read_record
from ..storage._report import Outcome, ReportWriter
from ._task import Keywords, Task, needs_climatology

_USUAL_RUNS = 100  # They advance together, like the members of an ensemble.


def perform(keywords: Keywords) -> Outcome:
    task = Task(keywords)
    recipe, seed = task.recipe, keywords.seed
    if keywords.sampler == Recipe.sampler != recipe.sampler:
        log.info(
            f"The sampler is {recipe.sampler}, as calibration.sampler says. For {Recipe.sampler}, remove that key."
        )
        keywords.sampler = recipe.sampler
    if isinstance(recipe, SelfCalibrating):
        task.refuse("window", "step_size", "iterations")
        if keywords.sampler == "esmda":
            raise InputError(f"{argument('sampler', 'esmda')} does not apply to {recipe.name}, whose runs are fixed.")
        options = recipe.calibration_choices(keywords.cycles)
    else:
        task.refuse("cores")
        options = keywords.recorded("window")
        options |= keywords.given("iterations")
    options |= keywords.recorded("sampler", "samples")
    job = task.open("-calibration", {"cycles": task.cycles, **options})
    if job.finished:
        return task.earlier_outcome()
    with recipe.device_for(_USUAL_RUNS, is_all_work=True), job.claimed():
        if isinstance(recipe, SelfCalibrating):
            report = ReportWriter(job.out, {"experiment": recipe.name, "seed": seed, "flags": job.identity})
            calibration, summary = recipe.calibrate_alone(job, report, seed, **options)
            hj.io.write_climatology(calibration, job.out / "climatology.nc", report.settings)
            summary |= climatology_entries(calibration.climatology, calibration)
        else:
            experiment = task.build(task.cycles, recipe.members)
            task.begin(experiment)
            report = task.report(experiment, **options, flags=job.identity)
            calibration = _calibrate(task, experiment, report)
            summary = climatology_entries(calibration.climatology, calibration, experiment.model)
        found = calibration.climatology
        columns = {"mean": found.mean, "std": found.std}
        if calibration.r_hat is not None:
            sizes = jax.tree.map(lambda x: np.nan_to_num(x).round().astype(int), calibration.effective_sample_size)
            columns |= {"R-hat": calibration.r_hat, "effective samples": sizes}
        rows = each_value(recipe.label, *columns.values())
        report.table(f"{recipe.name}: climatology", ["parameter", *columns], rows)
        return report.finish({**summary, "methods": {}})


def _calibrate(task: Task, experiment: hj.Experiment, report: ReportWriter) -> hj.Calibration:
    """The offline step, with its file and its figure."""
    recipe, options = task.recipe, task.keywords.given("window", "sampler", "samples")
    if hasattr(task.keywords, "sampler"):  # In the other workflows the iterations are a method's.
        options |= task.keywords.given("iterations")
    if task.job.leader:
        options["checkpoint"] = task.job.work / "calibration.npz"
    with progress_bar("Calibration"), recipe.device_for(_USUAL_RUNS):
        calibration = jax.block_until_ready(recipe.calibrate(experiment, *keys(task.keywords.seed), **options))
    for problem in calibration.problems():
        log.warning(problem)
    if task.job.leader:
        hj.io.write_climatology(calibration, report.out / "climatology.nc", report.settings)
        report.figure("posterior", hj.plots.posterior(calibration, recipe.label))
    return calibration


def given_climatology(task: Task, experiment: hj.Experiment) -> hj.Climatology | None:
    """The climatology that the argument names, if it was given."""
    if (source := task.keywords.climatology) is None:
        return None
    if experiment.ensemble.parameters is None:
        task.refuse("climatology", because=", which has no parameters")
    if isinstance(source, Path):
        source = hj.io.read_climatology(source)
    elif isinstance(source, tuple):
        source = hj.Climatology(*source)
    return copy_with(source, physical=True) if task.recipe.physical else source


def find_climatology(
    task: Task, experiment: hj.Experiment, methods: list[str], found: hj.Climatology | None, report: ReportWriter
) -> tuple[hj.Climatology | None, dict[str, Any]]:
    """The climatology, if one is `found` already or a method needs one, and the summary's entries for it.

    A resumed job keeps the one that it began with.
    """
    if found is not None or not needs_climatology(experiment, methods):
        return found, climatology_entries(found, model=experiment.model)
    stored, record = task.job.work / "climatology.nc", task.job.work / "climatology.json"
    if task.job.resuming and record.exists():
        return hj.io.read_climatology(stored), read_record(record)["summary"]
    calibration, found = None, task.recipe.climatology()
    if found is None:
        calibration = _calibrate(task, experiment, report)
        found = calibration.climatology
    else:
        task.refuse("window", because=", which has a climatology")
    entries = climatology_entries(found, calibration, experiment.model)
    if task.job.leader:
        hj.io.write_climatology(found, stored)
        write_json({"summary": entries}, record, {})
    return found, entries


def climatology_entries(
    climatology: hj.Climatology | None, calibration: hj.Calibration | None = None, model: hj.Model | None = None
) -> dict[str, Any]:
    """What summary.json says of the climatology and of the offline step. It is `physical` only where that matters."""
    entries: dict[str, Any] = {"climatology": None}
    if climatology is not None:
        physical = climatology.physical and model is not None and bool(transforms_of(model))
        parts = vars(climatology) | {"physical": physical or None, "repeat": climatology.repeat or None}
        if climatology.varies:
            parts |= describe({"mean": climatology.mean, "std": climatology.std})
        entries["climatology"] = {name: part for name, part in parts.items() if part is not None}
    if calibration is not None:
        names = ("r_hat", "effective_sample_size", "acceptance", "failed_runs")
        entries["calibration"] = {name: getattr(calibration, name) for name in names}
        entries["calibration"]["problems"] = calibration.problems()
    return entries
