"""`calibrate`: the offline step alone."""

import shlex
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._messages import argument, log
from ..calibration._calibrate import Calibration
from ..config._arguments import File, given, start_cores, workflow
from ..experiments.convection._figures import threshold_posterior
from ..experiments.convection._recipe import posterior_record, speedy_set_up
from ..experiments.convection._setup import CALIBRATION_CYCLES, calibrate_speedy, check_weighting
from ..io._output import write_figure, write_json
from ..io._progress import progress_bar
from ..io.results._climatology import write_climatology
from ..io.results._datasets import name_fields
from ..storage._job import Job
from ..storage._outcome import Outcome, make_table, read_outcome
from . import _setup
from ._named import find_recipe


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
    recipe = find_recipe(experiment, **own)
    for name in given(window=window, step_size=step_size) if recipe.large else ():
        raise InputError(f"{argument(name)} does not apply to speedy. Leave it out.")
    for name in () if recipe.large else given(runs=runs, weighting=weighting, cores=cores):
        raise InputError(f"{argument(name)} applies only to speedy. Leave it out.")
    chosen: dict[str, Any] = {"sampler": sampler, "samples": samples}
    if recipe.large:
        check_weighting(weighting or "variability")
        chosen = {"runs": runs or 100, "cycles": cycles or CALIBRATION_CYCLES, "weighting": weighting, **chosen}
    else:
        chosen = {"window": window, **chosen}
    choices = {"cycles": cycles or recipe.cycles, "step_size": step_size, "seed": seed, **chosen}
    job = _setup.open_job(recipe, "-calibration", choices, out, resume=resume, overwrite=overwrite)
    if job.finished:
        return read_outcome(job.out)
    with recipe.device_for(_setup.CALIBRATION_RUNS, is_all_work=True), job.claimed():
        if recipe.large:
            typed = given(runs=runs, cycles=cycles, sampler=sampler == "nuts" and sampler, samples=samples)
            if job.is_of_first_release:  # Which knew no other.
                chosen["weighting"] = "instrument"
            typed |= given(weighting=chosen["weighting"])
            calibration, label = _calibrate_speedy(job, seed, own, chosen, typed), "threshold (g/kg)"
        else:
            problem, label = _setup.build(recipe, seed, cycles, None, step_size=step_size), recipe.label
            _setup.begin(job, recipe, problem)
            calibration = _setup.run_calibration(recipe, problem, seed, **chosen)
            settings = _setup.describe(recipe, problem, seed, **chosen, flags=job.identity)
            _setup.save_calibration(calibration, recipe, job.out, settings)
            summary = _setup.climatology_entries(calibration.climatology, calibration, problem.model)
            write_json({**summary, "methods": {}}, job.out / "summary.json", settings)
    found = calibration.climatology
    columns = map(jax.tree.leaves, (found.std, calibration.r_hat, calibration.effective_sample_size))
    rows = [
        [f"{name}{list(at) if at else ''}", mean[at], std[at], r_hat[at], int(np.nan_to_num(size[at]).round())]
        for (name, mean), std, r_hat, size in zip(name_fields(found.mean, label).items(), *columns, strict=True)
        for at in np.ndindex(mean.shape)
    ]
    table = make_table(["parameter", "mean", "std", "R-hat", "effective samples"], rows)
    return read_outcome(job.out, {f"{recipe.name}: climatology": table})


def _calibrate_speedy(job: Job, seed: int, own: dict, chosen: dict, typed: dict) -> Calibration:
    """Each finished run is in the user's cache, which is all that resuming needs."""
    set_up = speedy_set_up(**own)
    job.begin()
    with progress_bar("Calibration runs", chosen["runs"]) as advance:
        calibration = calibrate_speedy(_setup.keys(seed)[1], **set_up, progress=advance, **given(**chosen))
    for problem in calibration.problems():
        log.warning(problem.replace("Widen the box.", "The box is the paper's."))
    words = ["hoopejax", "calibrate", "speedy", *["--float64"] * (_setup.precision() == "float64")]
    for name, value in {**own, **typed, "seed": seed}.items():
        words += [f"--{name.replace('_', '-')}", str(value)]
    settings = {"experiment": "speedy", "seed": seed, **chosen, **own, "flags": job.identity}
    found, record = calibration.climatology, posterior_record(calibration)
    write_climatology(calibration, job.out / "climatology.nc", settings)
    write_figure(threshold_posterior(record, float(found.mean), float(found.std)), job.out / "posterior.png")
    summary = {"command": shlex.join(words), **_setup.climatology_entries(found, calibration), "posterior": record}
    write_json({**summary, "methods": {}}, job.out / "summary.json", settings)
    return calibration
