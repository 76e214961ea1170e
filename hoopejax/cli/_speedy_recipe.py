"""The recipe of the SPEEDY experiment, and its shipped climatology."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from jaxtyping import PRNGKeyArray

from .._errors import InputError
from ..analysis._climatology import Climatology
from ..calibration._calibrate import Calibration
from ..experiments import _speedy
from ..experiments._experiment import Experiment
from ..experiments._speedy_scores import errors_by_cycle, speedy_scores
from ..io._output import write_figure
from ..io.observations._stations import read_stations
from ..io.speedy._boundary import read_speedy_boundary
from ..plots._speedy_experiment import threshold_posterior
from ._options import flag_of, numbers
from ._recipes import Recipe
from ._speedy_report import KEPT, save_speedy
from ._terminal import say


@dataclasses.dataclass(frozen=True)
class SpeedyFlags:
    """The flags that only this experiment has."""

    stations: Path | None = None
    boundary: str | None = None
    truncation: int = 30
    spin_up_days: int = 365
    pressure_levels: str | None = None
    perfect_model: bool = False

    def recipe(self) -> Recipe:
        """The experiment with these flags."""
        return Recipe(
            "speedy",
            self._build,
            cycles=24,
            members=30,
            full_cycles=_speedy.PAPER_CYCLES,
            scores=speedy_scores,
            label="fixed threshold (g/kg)",
            parameter_inflation=(1.0, 2.0),
            climatology=self._shipped,
            pieces=dataclasses.replace(KEPT, longest=4, monitor=errors_by_cycle, stop_if_diverged=True),
            report=_report,
            flags=self.by_flag(),
            large=True,
        )

    def by_flag(self) -> dict[str, Any]:
        """The values under the names that the user types."""
        values = dataclasses.asdict(self)
        if self.boundary not in (None, "aquaplanet"):
            values["boundary"] = Path(self.boundary)
        return {flag_of(name): value for name, value in values.items()}

    @functools.cached_property
    def set_up(self) -> dict[str, Any]:
        """The arguments that the experiment and its offline step share."""
        stations = None
        if self.stations is not None:
            stations = read_stations(self.stations)[["lon", "lat"]].to_numpy()
            if repeated := len(stations) - len(np.unique(stations, axis=0)):
                say(f"{self.stations} repeats {repeated} station(s). Each row has errors of its own.")
        return {
            "stations": stations,
            "boundary": read_speedy_boundary(self.boundary),
            "truncation": self.truncation,
            "spin_up_days": self.spin_up_days,
            "cache": platformdirs.user_cache_path("hoopejax") / "speedy",
        }

    def _build(self, key: PRNGKeyArray, **sizes: Any) -> Experiment:
        levels = None
        if self.pressure_levels is not None:
            levels = np.array(numbers(self.pressure_levels) or [np.nan])
            if not np.all((levels >= 10) & (levels <= 1100)):
                raise InputError(
                    f"--pressure-levels must be in hPa, from 10 to 1100, such as 850,500,250, "
                    f"not {self.pressure_levels!r}."
                )
            levels = 100 * levels
        return _speedy.speedy(key, **self.set_up, pressure_levels=levels, perfect_model=self.perfect_model, **sizes)

    def _shipped(self) -> Climatology:
        say(f"Using the shipped climatology, from: {_speedy.shipped_calibration()['command']}")
        if self.truncation != 30 or self.boundary == "aquaplanet":
            say("Warning: it is of the Earth at T30. Make your own with calibrate, and give --climatology.")
        return _speedy.speedy_climatology()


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


def _report(
    experiment: Experiment,
    results: Mapping[str, Any],
    climatology: Climatology | None,
    out: Path,
    settings: Mapping[str, Any],
) -> dict[str, dict[str, float]]:
    if climatology is not None and settings["climatology"] is None and settings["tuned"] is None:
        record = _speedy.shipped_calibration()["posterior"]
        write_figure(
            threshold_posterior(record, float(climatology.mean), float(climatology.std)),
            out / "posterior.png",
        )
    return save_speedy(experiment, results, climatology, out, settings)
