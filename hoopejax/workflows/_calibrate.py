"""`calibrate`: the offline step alone."""

from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._messages import argument
from ..calibration._calibrate import Calibration
from ..config._arguments import File, given, workflow
from ..experiments._recipe import SelfCalibrating
from ..io.results._climatology import write_climatology
from ..io.results._datasets import name_fields
from ..storage._outcome import Outcome, read_outcome
from ..storage._report import Report
from ..sweeps._devices import start_cores
from . import _setup
from ._own import find_recipe


@workflow
def calibrate(
    experiment: File,
    *,
    cycles: int | None = None,
    seed: int = 0,
    window: int | None = None,
    sampler: str = "metropolis",
    samples: int | None = None,
    step_size: float | None = None,
    runs: int | None = None,
    weighting: str | None = None,
    stations: File | None = None,
    boundary: File | None = None,
    truncation: int | None = None,
    spin_up_days: int | None = None,
    float64: bool = False,
    device: str = "auto",
    cores: int | None = None,
    resume: bool = False,
    out: File | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Find the parameters' climatology, as `hoopejax calibrate` does. It is the outcome's `climatology`.

    Args:
        experiment: A name such as "lorenz96", or a TOML file.
        sampler: "metropolis" or "nuts".
        samples: How many each of four chains keeps.
        runs: For "speedy", how many thresholds to run.
        weighting: For "speedy", "variability" or "instrument". See `calibrate_speedy`.
        cycles, seed, window, step_size, stations, boundary, truncation, spin_up_days: See `run`.
        float64, device, cores, resume, out, overwrite: See `run`.
    """
    start_cores(cores)
    own = given(stations=stations, boundary=boundary, truncation=truncation, spin_up_days=spin_up_days)
    recipe = find_recipe(experiment, **own, runs=runs, weighting=weighting)
    if isinstance(recipe, SelfCalibrating):
        refused, options = given(window=window, step_size=step_size), recipe.calibration_choices(cycles)
    else:
        refused, options = given(cores=cores), {"window": window}
    for name in refused:
        raise InputError(f"{argument(name)} does not apply to {recipe.name}. Leave it out.")
    options |= {"sampler": sampler, "samples": samples}
    choices = {"cycles": cycles or recipe.cycles, "step_size": step_size, "seed": seed, **options}
    job = _setup.open_job(recipe, "-calibration", choices, out, resume=resume, overwrite=overwrite)
    if job.finished:
        return read_outcome(job.out)
    with recipe.device_for(_setup.CALIBRATION_RUNS, is_all_work=True), job.claimed():
        if isinstance(recipe, SelfCalibrating):
            report = Report(job.out, {"experiment": recipe.name, "seed": seed, "flags": job.identity})
            calibration, summary = recipe.calibrate_alone(job, report, seed, **options)
            write_climatology(calibration, job.out / "climatology.nc", report.settings)
            summary |= _setup.climatology_entries(calibration.climatology, calibration)
        else:
            problem = _setup.build(recipe, seed, cycles, None, step_size=step_size)
            _setup.begin(job, recipe, problem)
            report = Report(job.out, _setup.describe(recipe, problem, seed, **options, flags=job.identity))
            calibration = _setup.run_calibration(report, recipe, problem, seed, **options)
            summary = _setup.climatology_entries(calibration.climatology, calibration, problem.model)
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
