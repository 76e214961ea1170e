"""What the workflows need to know of an experiment."""

import abc
import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

import hoopejax as hj

from .._errors import InputError, argument
from .._placement import on_cpu_if_small
from ..io._limits import require_memory
from ..storage._chunks import Chunks
from ..storage._job import JobFolder
from ..storage._report import ReportWriter
from ._report import FinishedRun, report_series

_BYTES_PER_VALUE = 16


def require_values_fit(values: int, work: str, keyword: str) -> None:
    """Refuse work that holds more values than fit in memory, with the copies that making them takes."""
    require_memory(values * _BYTES_PER_VALUE, work, f"Lower {argument(keyword)}.")


def keys(seed: int) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The experiment's key, which is `jax.random.key(seed)` as in Python, and the calibration's."""
    key = jax.random.key(seed)
    return key, jax.random.fold_in(key, 2**31 - 1)


class Recipe(abc.ABC):
    """How the workflows make, calibrate, score and report one experiment.

    A subclass sets `name`, `cycles`, `members` and `values`, and defines `build`. The keywords of its `__init__` are
    the arguments that only this experiment has.

    Attributes:
        name: For folders and messages.
        cycles, members: The defaults.
        values: How many numbers one member's fields hold. It decides which work is small enough for the CPU.
        methods: Those that `run` runs unless it is told others. The default goes by whether there are parameters.
        sections: By the name of a method's section in an experiment file, that method's own options.
        most_members: The largest ensemble that it can make, if there is a limit.
        has_climatology: Whether it has a ready-made one or an offline step, if it has parameters.
        sampler: That of its offline step, unless the user chooses another.
        field_order: The names of its fields, if the first that has a truth is to stand for them all.
        averages_rms: Whether its published scores are time means of the spatial RMS error.
        published_cycles: The length of the published run, if the default is shorter.
        label: The name, in figures, of the field that they show.
        sweep_members, state_inflation, parameter_inflation: A sweep's ensemble sizes and its axes' ends.
        chunks: How `run` cuts up a run, and what it keeps.
        refused: The keywords of `run` that do not apply.
        choices: The values of its own arguments. A `Path` stands for the file's content.
        files, arrays: The user's other inputs, under the names that messages use. A job resumes only with the same.
        synthetic: Whether `build` makes the observations up.
        learning: Its own defaults for the keywords of `learn_climatology`.
        learns: Whether `run` learns the climatology unasked.
        physical: Whether every climatology is of the parameters that a `Bounded` model receives, not of free values.
        large: Whether `run` shares the work between devices, and `build` keeps the truth with the job.
        filters_only: Whether its set-up and its report need a filter, so that `run` refuses other methods.
        job: That of `run`, once it is open.
    """

    name: str
    cycles: int
    members: int
    values: int
    methods: Sequence[str] = ()
    sections: Mapping[str, Any] = {}
    most_members: int | None = None
    has_climatology: bool = True
    sampler: str = "metropolis"
    field_order: Sequence[str] = ()
    averages_rms: bool = False
    published_cycles: int | None = None
    label: str = "state"
    sweep_members: tuple[int, ...] = ()
    state_inflation: tuple[float, float] = (1.0, 1.3)
    parameter_inflation: tuple[float, float] = (1.0, 1.3)
    chunks: Chunks = Chunks()
    refused: Collection[str] = ()
    choices: Mapping[str, Any] = {}
    files: Mapping[str, Any] = {}
    arrays: Mapping[str, Any] = {}
    synthetic: bool = True
    learning: Mapping[str, Any] = {}
    learns: bool = False
    physical: bool = False
    large: bool = False
    filters_only: bool = False
    job: JobFolder | None = None

    @abc.abstractmethod
    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        """The experiment. A smaller ensemble is the first members of a larger one, and nothing else depends on it."""

    def climatology(self) -> hj.Climatology | None:
        """A ready-made one, which spares the offline step."""
        return None

    def calibrate(
        self, experiment: hj.Experiment, twin_key: PRNGKeyArray, key: PRNGKeyArray, **options: Any
    ) -> hj.Calibration:
        """The offline step, for the experiment that `twin_key` built."""
        raise InputError(
            f"{self.name} has no offline step. If it has parameters, give {argument('climatology', 'MEAN,STD')} "
            f"or {argument('method', 'nohoope')}."
        )

    def adapt(self, experiment: hj.Experiment, method: str) -> hj.Experiment:
        """The experiment that `run` runs for a method, from the one that has the method's constraint."""
        return experiment

    def controls(self, experiment: hj.Experiment) -> Mapping[str, hj.Experiment]:
        """Other experiments, by name, that `run` runs after the methods for comparison."""
        return {}

    def extra(self, model: hj.Model) -> Callable[[hj.Cycle], PyTree] | None:
        """What `run` saves of each cycle for the report. See `Save`."""
        return None

    def scores(self, result: hj.Result) -> dict[str, Array]:
        """A result's numbers, among them `state_rmse` and, if there are parameters, `parameter_rmse`."""
        summary = result.summary()
        time_means = {
            name.replace("_mean_rmse", "_rmse"): x for name, x in summary.items() if name.endswith("_mean_rmse")
        }
        return summary | time_means if self.averages_rms else summary

    def report(self, report: ReportWriter, run: FinishedRun) -> None:
        """Write a run's files and figures, and add any scores of its own."""
        report_series(report, self.label, run.experiment, run.results)

    def is_given(self, keyword: str) -> bool:
        """Whether the user gave `run` this argument."""
        return self.job is not None and self.job.identity.get(f"--{keyword.replace('_', '-')}") not in (None, False)

    def device_for(self, members: int, *, is_all_work: bool = False) -> contextlib.AbstractContextManager[Any]:
        """A block on the device that suits so many members at a time. See `on_cpu_if_small`."""
        return on_cpu_if_small(members * self.values, is_all_work=is_all_work)


class SelfCalibrating(Recipe):
    """A recipe whose offline step makes runs of its own, so that `calibrate` need not build the experiment."""

    @abc.abstractmethod
    def calibration_choices(self, cycles: int | None) -> dict[str, Any]:
        """The arguments that bear on the offline step, with their defaults."""

    @abc.abstractmethod
    def calibrate_alone(
        self, job: JobFolder, report: ReportWriter, seed: int, **options: Any
    ) -> tuple[hj.Calibration, dict[str, Any]]:
        """Begin the job, calibrate and draw. Returns the calibration, and more entries for the summary."""
