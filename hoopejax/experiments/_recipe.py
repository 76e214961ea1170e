"""What the workflows need to know of an experiment."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from .._placement import on_cpu_if_small
from ..analysis._climatology import Climatology
from ..calibration._calibrate import Calibration
from ..cycle._experiment import Experiment
from ..cycle._result import Result
from ..storage._job import Job
from ..storage._pieces import Pieces

TITLES = {
    "nohoope": "NOHOOPE",
    "pso": "HOOPE-PSO",
    "rtc": "HOOPE-RTC",
    "letkf": "LETKF",
    "free": "No analyses",
    "fixed": "Fixed parameters",
}


def keys(seed: int) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The experiment's key, which is `jax.random.key(seed)` as in Python, and the calibration's."""
    return (key := jax.random.key(seed)), jax.random.fold_in(key, 2**31 - 1)


@dataclasses.dataclass(frozen=True)
class FinishedRun:
    """What `run` hands to a recipe's `report`.

    Attributes:
        experiment: As it was built, with the arguments applied.
        experiments, results: By method, the experiment that was run and its result.
        climatology: The one that was used.
        out: The folder to write to.
        settings: What every file records.
        tables: The report may add tables for the user, by title.
    """

    recipe: "Recipe"
    experiment: Experiment
    experiments: Mapping[str, Experiment]
    results: Mapping[str, Result]
    climatology: Climatology | None
    out: Path
    settings: Mapping[str, Any]
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How the workflows make, calibrate and score one experiment.

    Attributes:
        name: For folders and messages.
        build: From a key, `cycles` and `members` to the experiment. A smaller ensemble is the first members
            of a larger one, and nothing else depends on its size.
        cycles, members: The defaults.
        full_cycles: The length of the published run, if the default is shorter.
        calibrate: From the experiment, the key that built it, its own key and options to the offline step.
        scores: A result's numbers, among them `state_rmse` and, if there are parameters, `parameter_rmse`.
        label: The name, in figures, of the field that they show.
        sweep_members, state_inflation, parameter_inflation: A sweep's ensemble sizes and its axes' ends.
        climatology: Gives a ready-made one, which spares the offline step.
        adapt: From a method's experiment, the method and the job to the experiment that `run` runs. What it keeps in
            `job.work / "NAME.json"` is there again on resuming.
        controls: From the experiment to others, by name, that `run` runs after the methods for comparison.
        pieces: How `run` cuts up a run, and what it keeps.
        report: Writes a run's files and figures in its own way, and returns more scores by method.
        extra: From the model to the function that `run` saves of each cycle.
        choices: The values of the arguments that only this experiment has. A `Path` stands for the file's content.
        refused: The keywords of `run` that do not apply to it.
        files, arrays: The user's other inputs, under the names that messages use. A job resumes only with the same.
        synthetic: Whether `build` makes the observations up.
        learning: Its own defaults for the keywords of `learn_climatology`.
        learns: Whether `run` learns the climatology unasked.
        physical: Whether every climatology is of the parameters that a `Bounded` model receives, not of free values.
        values: How many numbers one member's fields hold. It decides which work is small enough for the CPU.
        large: Whether `run` shares the work between devices, and gives `build` a `truth_folder`.
    """

    name: str
    build: Callable[..., Experiment]
    cycles: int
    members: int
    full_cycles: int | None = None
    calibrate: Callable[..., Calibration] | None = None
    scores: Callable[[Result], dict[str, Array]] = Result.summary
    label: str = "state"
    sweep_members: tuple[int, ...] = ()
    state_inflation: tuple[float, float] = (1.0, 1.3)
    parameter_inflation: tuple[float, float] = (1.0, 1.3)
    climatology: Callable[[], Climatology] | None = None
    adapt: Callable[[Experiment, str, Job], Experiment] | None = None
    controls: Callable[[Experiment], Mapping[str, Experiment]] | None = None
    pieces: Pieces = dataclasses.field(default_factory=Pieces)
    report: Callable[[FinishedRun], dict[str, dict[str, Any]]] | None = None
    extra: Callable[..., Callable] | None = None
    choices: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    refused: Collection[str] = ()
    files: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    arrays: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    synthetic: bool = True
    learning: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    learns: bool = False
    physical: bool = False
    values: int = 1
    large: bool = False

    def device_for(self, members: int, *, is_all_work: bool = False) -> contextlib.AbstractContextManager[Any]:
        """A block on the device that suits so many members at a time. See `on_cpu_if_small`."""
        return on_cpu_if_small(math.inf if self.large else members * self.values, is_all_work=is_all_work)
