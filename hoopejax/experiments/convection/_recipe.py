"""The recipe of the paper's SPEEDY experiment, and what it shares with the one on real weather reports."""

import dataclasses
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import hoopejax as hj

from ..._errors import argument, log
from ...config._methods import CONSTANT_SPREAD
from ...io._progress import progress_bar
from ...storage._cache import user_cache
from ...storage._job import JobFolder
from ...storage._report import ReportWriter
from .._recipe import Recipe, SelfCalibrating, keys
from .._report import FinishedRun
from . import _calibration, _setup
from ._report import CHUNKS, report_twin, speedy_scores, threshold_posterior
from ._setup import speedy_hoope, with_hoopes_patterns
from ._variational import HYBRID_FOUR_D_VAR


class SpeedyRecipe(Recipe):
    """An experiment with SPEEDY. The arguments are those of `run`."""

    name = "speedy"
    members, values = 30, 200_000
    large = True

    def __init__(self, boundary: str | None, truncation: int, spin_up_days: int) -> None:
        self._boundary, self._truncation, self._spin_up_days = boundary, truncation, spin_up_days
        folder = None if boundary in (None, "aquaplanet") else Path(boundary)
        self.choices = {"boundary": folder or boundary, "truncation": truncation, "spin_up_days": spin_up_days}
        self.files = {f"boundary file {path.name}": path for path in sorted(folder.glob("*.nc") if folder else ())}


class ConvectionRecipe(SpeedyRecipe, SelfCalibrating):
    """The paper's twin experiment. `runs` and `weighting` are arguments of `calibrate`."""

    cycles = 24
    published_cycles = _setup.PUBLISHED_CYCLES
    label = "threshold (g/kg)"
    parameter_inflation = (1.0, 2.0)
    chunks = CHUNKS
    learning: Mapping[str, Any] = {"predictors": ("t[-1]",), "logarithm": True, "memory": ()}
    sections: Mapping[str, Any] = {"variational": HYBRID_FOUR_D_VAR}

    def __init__(
        self,
        stations: Path | None = None,
        boundary: str | None = None,
        truncation: int = 30,
        spin_up_days: int = 365,
        pressure_levels: Sequence[float] | None = None,
        perfect_model: bool = False,
        runs: int | None = None,
        weighting: str | None = None,
    ) -> None:
        super().__init__(boundary, truncation, spin_up_days)
        self._stations, self._runs, self._weighting = stations, runs, weighting
        self._levels = None if pressure_levels is None else 100 * np.array(pressure_levels)  # From hPa to Pa.
        observed = {"pressure_levels": pressure_levels, "perfect_model": perfect_model}
        self.choices = {"stations": stations, **self.choices, **observed}

    def _set_up(self) -> dict[str, Any]:
        """The keywords that `speedy` and `calibrate_speedy` share."""
        places = None if self._stations is None else hj.io.read_stations(self._stations)[["lon", "lat"]].to_numpy()
        if places is not None and (repeated := len(places) - len(np.unique(places, axis=0))):
            log.info(f"{self._stations} repeats {repeated} station(s). Each row has errors of its own.")
        planet = {"boundary": hj.io.read_speedy_boundary(self._boundary), "truncation": self._truncation}
        return {"stations": places, **planet, "spin_up_days": self._spin_up_days, "cache": user_cache("speedy")}

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        options = {"pressure_levels": self._levels, "perfect_model": self.choices["perfect_model"], **self._set_up()}
        return _setup.speedy(key, cycles=cycles, members=members, truth_folder=self.job, **options)

    def climatology(self) -> hj.Climatology:
        log.info(f"Using the shipped climatology, from: {_calibration.shipped_calibration()['command']}")
        if self._truncation != 30 or self._boundary == "aquaplanet":
            log.warning(f"It is of the Earth at T30. Make your own with calibrate, and give {argument('climatology')}.")
        return _calibration.speedy_climatology()

    def adapt(self, experiment: hj.Experiment, method: str) -> hj.Experiment:
        """HOOPE has its own first thresholds and inflation, unless the user chose an inflation."""
        if isinstance(own := experiment.letkf, hj.FourDVar) and own.companion is not None:
            twin = self.adapt(dataclasses.replace(experiment, letkf=own.companion), method)
            return dataclasses.replace(twin, letkf=dataclasses.replace(own, companion=twin.letkf))
        if self.job is not None and method == CONSTANT_SPREAD:
            return with_hoopes_patterns(keys(self.job.identity["--seed"])[0], experiment)
        constraint = getattr(experiment.letkf, "constraint", None)
        if self.job is None or constraint is None or self.is_given("inflation") or self.is_given("tuned"):
            return experiment
        if self.job.remember("drift_rule", True):
            return speedy_hoope(keys(self.job.identity["--seed"])[0], experiment, constraint)
        if (floor := self.job.remember("threshold_floor", None)) is None:  # The job was stopped by an earlier release.
            return experiment
        settings = {"inflation": hj.Adaptive(parameter_floor=floor), "relaxation": hj.RTPP(0, 1, keep_constraint=True)}
        return dataclasses.replace(experiment, letkf=dataclasses.replace(experiment.letkf, **settings))

    def scores(self, result: hj.Result) -> dict[str, Array]:
        return speedy_scores(result)

    def report(self, report: ReportWriter, run: FinishedRun) -> None:
        if run.climatology is not None and not (self.is_given("climatology") or self.is_given("tuned")):
            posterior = _calibration.shipped_calibration()["posterior"]
            report.figure("posterior", threshold_posterior(posterior, run.climatology))
        report_twin(report, run)

    def calibration_choices(self, cycles: int | None) -> dict[str, Any]:
        runs, cycles = self._runs or _calibration.PAPER_RUNS, cycles or _calibration.CALIBRATION_CYCLES
        return {"runs": runs, "cycles": cycles, "weighting": self._weighting}

    def calibrate_alone(
        self, job: JobFolder, report: ReportWriter, seed: int, **options: Any
    ) -> tuple[hj.Calibration, dict[str, Any]]:
        """Each finished run is in the user's cache, which is all that resuming needs."""
        options["weighting"] = job.remember("weighting", self._weighting)
        set_up = self._set_up()
        job.begin()
        with progress_bar("Calibration runs", options["runs"]) as advance:
            calibration = _calibration.calibrate_speedy(keys(seed)[1], **set_up, progress=advance, **_given(options))
        for problem in calibration.problems():
            log.warning(problem.replace("Widen the box.", "The box is the paper's."))
        posterior = _calibration.posterior_record(calibration)
        report.figure("posterior", threshold_posterior(posterior, calibration.climatology))
        report.settings |= options | _given(self.choices)
        words = ["hoopejax", "calibrate", self.name, *["--float64"] * jax.enable_x64.value]
        for name, value in _given({**self.choices, **options, "seed": seed}).items():
            words += [f"--{name.replace('_', '-')}", str(value)]
        return calibration, {"command": shlex.join(words), "posterior": posterior}


def _given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None and value is not False}
