"""The recipe of the SPEEDY experiment, and its shipped climatology."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._errors import InputError
from ..._messages import argument, log
from ...analysis._climatology import Climatology
from ...calibration._calibrate import Calibration
from ...config._values import numbers
from ...cycle._experiment import Experiment
from ...io._output import write_figure
from ...io.observations._stations import read_stations
from ...io.speedy._boundary import read_speedy_boundary
from ...storage._cache import user_cache
from ...storage._job import Job
from .._recipe import FinishedRun, Recipe, keys
from . import _setup as _speedy
from ._figures import threshold_posterior
from ._hoope import speedy_hoope
from ._report import KEPT, save_speedy
from ._scores import errors_by_cycle, speedy_scores


def speedy_recipe(
    stations: Path | None = None,
    boundary: str | None = None,
    truncation: int = 30,
    spin_up_days: int = 365,
    pressure_levels: str | None = None,
    perfect_model: bool = False,
) -> Recipe:
    """The paper's twin experiment."""
    levels = None if pressure_levels is None else 100 * np.array(numbers(str(pressure_levels)) or [np.nan])
    if levels is not None and not np.all((levels >= 1000) & (levels <= 110_000)):
        raise InputError(
            f"{argument('pressure_levels')} must be in hPa, from 10 to 1100, such as 850,500,250, "
            f"not {pressure_levels!r}."
        )

    def build(key: PRNGKeyArray, **sizes: Any) -> Experiment:
        set_up = speedy_set_up(stations, boundary, truncation, spin_up_days)
        return _speedy.speedy(key, **set_up, pressure_levels=levels, perfect_model=perfect_model, **sizes)

    def shipped_climatology() -> Climatology:
        log.info(f"Using the shipped climatology, from: {_speedy.shipped_calibration()['command']}")
        if truncation != 30 or boundary == "aquaplanet":
            log.warning(f"It is of the Earth at T30. Make your own with calibrate, and give {argument('climatology')}.")
        return _speedy.speedy_climatology()

    folder = None if boundary in (None, "aquaplanet") else Path(boundary)
    return Recipe(
        "speedy",
        build,
        cycles=24,
        members=30,
        full_cycles=_speedy.PAPER_CYCLES,
        scores=speedy_scores,
        label="fixed threshold (g/kg)",
        parameter_inflation=(1.0, 2.0),
        climatology=shipped_climatology,
        pieces=dataclasses.replace(KEPT, longest=4, monitor=errors_by_cycle, stop_if_diverged=True),
        report=_report,
        adapt=_set_up_hoope,
        learning={"predictors": ("t[-1]",), "logarithm": True, "memory": ()},
        choices={
            "stations": stations,
            "boundary": folder or boundary,
            "truncation": truncation,
            "spin_up_days": spin_up_days,
            "pressure_levels": pressure_levels,
            "perfect_model": perfect_model,
        },
        files={f"boundary file {path.name}": path for path in sorted(folder.glob("*.nc") if folder else ())},
        large=True,
    )


def speedy_set_up(
    stations: Path | None = None, boundary: str | None = None, truncation: int = 30, spin_up_days: int = 365
) -> dict[str, Any]:
    """The arguments that the experiment and its offline step share."""
    places = None if stations is None else read_stations(stations)[["lon", "lat"]].to_numpy()
    if places is not None and (repeated := len(places) - len(np.unique(places, axis=0))):
        log.info(f"{stations} repeats {repeated} station(s). Each row has errors of its own.")
    return {
        "stations": places,
        "boundary": read_speedy_boundary(boundary),
        "truncation": truncation,
        "spin_up_days": spin_up_days,
        "cache": user_cache("speedy"),
    }


def posterior_record(calibration: Calibration) -> dict[str, Any]:
    """Enough of the offline step to draw it again, and small enough to ship."""
    runs = calibration.runs
    density, edges = np.histogram(calibration.samples, 38, (float(runs.lower), float(runs.upper)), density=True)
    order, misfits = np.argsort(runs.parameters), np.mean(np.square(runs.statistics), 1)
    parts = {
        "thresholds": runs.parameters[order],
        "misfits": misfits[order],
        "edges": edges,
        "density": density,
    }
    return {name: np.asarray(values, float).round(5) for name, values in parts.items()}


def _set_up_hoope(experiment: Experiment, method: str, job: Job) -> Experiment:
    """HOOPE's own start and inflation, unless the user chose an inflation, or the first release began the run."""
    chosen = any(job.identity.get(flag) is not None for flag in ("--inflation", "--tuned"))
    if (constraint := experiment.letkf.constraint) is None or chosen or job.is_of_first_release:
        return experiment
    key, learns = keys(job.identity["--seed"])[0], bool(job.identity.get("--learn-climatology"))
    return speedy_hoope(key, experiment, constraint, for_learning=learns)


def _report(run: FinishedRun) -> dict[str, dict[str, float]]:
    if (used := run.climatology) is not None and run.settings["climatology"] is None and run.settings["tuned"] is None:
        record = _speedy.shipped_calibration()["posterior"]
        write_figure(threshold_posterior(record, float(used.mean), float(used.std)), run.out / "posterior.png")
    return save_speedy(run.experiment, run.results, used, run.out, run.settings)
