"""`calibrate`: the offline step alone."""

from typing import Any

import jax
import numpy as np

from ..calibration._calibrate import Calibration
from ..config._keywords import Keywords
from ..experiments._recipe import SelfCalibrating
from ..io.results._climatology import write_climatology
from ..io.results._datasets import name_fields
from ..storage._outcome import Outcome, read_outcome
from ..storage._report import ReportWriter
from . import _setup
from ._climatology import CALIBRATION_RUNS, climatology_entries, run_calibration
from ._recipes import find_recipe, refuse_keywords


@_setup.workflow
def calibrate_parameters(keywords: Keywords) -> Outcome:
    recipe, seed = find_recipe(keywords), keywords.seed
    if isinstance(recipe, SelfCalibrating):
        refuse_keywords(recipe, keywords, "window", "step_size")
        options = recipe.calibration_choices(keywords.cycles)
    else:
        refuse_keywords(recipe, keywords, "cores")
        options = keywords.recorded("window")
    options |= keywords.recorded("sampler", "samples")
    job = _setup.open_job(recipe, keywords, "-calibration", {"cycles": keywords.cycles or recipe.cycles, **options})
    if job.finished:
        return read_outcome(job.out)
    with recipe.device_for(CALIBRATION_RUNS, is_all_work=True), job.claimed():
        if isinstance(recipe, SelfCalibrating):
            report = ReportWriter(job.out, {"experiment": recipe.name, "seed": seed, "flags": job.identity})
            calibration, summary = recipe.calibrate_alone(job, report, seed, **options)
            write_climatology(calibration, job.out / "climatology.nc", report.settings)
            summary |= climatology_entries(calibration.climatology, calibration)
        else:
            experiment = _setup.build(recipe, keywords, keywords.cycles, recipe.members)
            _setup.begin(job, recipe, experiment)
            report = ReportWriter(
                job.out, _setup.recorded_settings(recipe, experiment, seed, **options, flags=job.identity)
            )
            calibration = run_calibration(report, recipe, experiment, seed, **keywords.given(*options))
            summary = climatology_entries(calibration.climatology, calibration, experiment.model)
        header = ["parameter", "mean", "std", "R-hat", "effective samples"]
        report.table(f"{recipe.name}: climatology", header, _rows(calibration, recipe.label))
        return report.finish({**summary, "methods": {}})


def _rows(calibration: Calibration, label: str) -> list[list[Any]]:
    """One row for each value of each parameter."""
    found = calibration.climatology
    columns = map(jax.tree.leaves, (found.std, calibration.r_hat, calibration.effective_sample_size))
    return [
        [f"{name}{list(at) if at else ''}", mean[at], std[at], r_hat[at], int(np.nan_to_num(size[at]).round())]
        for (name, mean), std, r_hat, size in zip(name_fields(found.mean, label).items(), *columns, strict=True)
        for at in np.ndindex(mean.shape)
    ]
