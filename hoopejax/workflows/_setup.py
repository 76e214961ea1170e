"""The first steps of a workflow: make the problem, start the job, and find the climatology."""

import dataclasses
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from .._arrays import copy_with
from .._errors import InputError
from .._messages import argument, log
from .._migrations import has_other_observations, is_sweep_without_arguments
from ..analysis._climatology import Climatology
from ..calibration._calibrate import Calibration
from ..config._arguments import given, whole_number
from ..config._filter import with_radius
from ..config._values import parse_climatology, parse_inflation, parse_radius
from ..cycle._experiment import Experiment
from ..cycle._forecast import forecast, prepare_members, steps_per_row
from ..experiments._recipe import Recipe, keys, require_room
from ..io._output import strict_json, write_json
from ..io._progress import progress_bar
from ..io.results._climatology import read_climatology, write_climatology
from ..models._bounded import Bounded
from ..models._bounded_state import BoundedState
from ..models._model import Model, steps_in, wrappers_of
from ..models._view import View
from ..plots._estimates import posterior
from ..storage._job import read_record
from ..storage._program import program_numbers
from ..storage._report import Report
from ..storage._results import ResultsJob

CALIBRATION_RUNS = 100
"""The usual number. They advance together, like the members of an ensemble."""


def precision() -> str:
    """The name of the type that JAX computes in."""
    return jax.dtypes.canonicalize_dtype(float).name


def build(
    recipe: Recipe,
    seed: int,
    cycles: int | None,
    members: int | None,
    *,
    inflation: Any = None,
    radius: Any = None,
    step_size: float | None = None,
    inflate: str | None = None,
) -> Experiment:
    """The experiment, with the arguments applied to its model and its usual filter."""
    members = whole_number(recipe.members if members is None else members, "members", 2)
    cycles = cycles or recipe.cycles
    require_room(members * recipe.values, f"An ensemble of {members:,} members", "members")
    if recipe.synthetic and not recipe.large:  # A large truth goes to the disk.
        require_room(cycles * recipe.values, f"A twin of {cycles:,} cycles", "cycles")
    with progress_bar("Set-up"), recipe.device_for(1):  # A truth is one member.
        experiment = jax.block_until_ready(recipe.build(keys(seed)[0], cycles=cycles, members=members))
    letkf, model = experiment.letkf, experiment.model
    if inflation is not None:
        has_parameters = experiment.ensemble.parameters is not None
        letkf = letkf.with_inflation(parse_inflation(inflation, has_parameters=has_parameters))
    if inflate is not None:
        letkf = copy_with(letkf, inflate=inflate)
    if radius is not None:
        letkf = with_radius(letkf, parse_radius(radius))
    if step_size is not None:
        if recipe.large or (model := _with_step_size(model, step_size)) is None:
            raise InputError(f"{argument('step_size')}: the model of {recipe.name} has a fixed step.")
        steps_in(model, experiment.observations.interval, "observations' interval")
    return dataclasses.replace(experiment, model=model, letkf=letkf)


def _with_step_size(model: Model, step_size: float) -> Model | None:
    """The model with another step, or None if its function, its forcing or its noise is made for this one."""
    if "step_size" in {field.name for field in dataclasses.fields(model)}:
        return copy_with(model, step_size=step_size)
    if isinstance(model, Bounded | BoundedState | View) and (inner := _with_step_size(model.model, step_size)):
        return copy_with(model, model=inner)
    return None


def choose_methods(recipe: Recipe, experiment: Experiment, chosen: Any) -> list[str]:
    """The methods to run."""
    allowed = ["letkf"] if experiment.ensemble.parameters is None else ["nohoope", "pso", "rtc"]
    for method in chosen or ():
        if method not in allowed:
            raise InputError(
                f"{argument('method', method)} does not apply to {recipe.name}. Choose from {', '.join(allowed)}."
            )
    return chosen or allowed


def open_job(recipe: Recipe, suffix: str, choices: dict[str, Any], out: Any, **options: Any) -> ResultsJob:
    """The job of a recipe. `choices` are the arguments that bear on its result, and `options` go to the job."""
    choices = {"experiment": recipe.name, "float64": precision() == "float64", **choices, **recipe.choices}
    if isinstance(source := choices.get("climatology"), str) and Path(source).is_file():
        choices["climatology"] = Path(source)
        options["keep"] = (Path(source),) * source.endswith(".nc")
    job = ResultsJob(out, recipe.name + suffix, choices, recipe.files, **options)
    if job.finished and not is_sweep_without_arguments(job.earlier):
        log.info("It is already finished.")
    return job


def begin(job: ResultsJob, recipe: Recipe, experiment: Experiment) -> None:
    """Record the job. A user's model must continue with the same numbers, wherever its code has taken them from."""
    arrays = dict(recipe.arrays)
    if recipe.arrays or "model.file" in recipe.files:
        model, row = experiment.model, experiment.observations[0]

        def cycle(ensemble: Any) -> Any:
            return forecast(model, prepare_members(model, ensemble), row, 0.0, steps_per_row(model, row))

        arrays |= program_numbers(jax.make_jaxpr(cycle)(experiment.ensemble), "model's constants")
    job.begin(arrays)


def keep_inputs(job: ResultsJob, recipe: Recipe, experiment: Experiment, name: str = "truth") -> Experiment:
    """The experiment with the members, the truth and the observations that its job began with."""

    def made_up(experiment: Experiment) -> dict[str, Any]:
        parts = {"ensemble": experiment.ensemble}
        if recipe.synthetic and not (recipe.large and job.kind == "run"):  # That one's truth is in the job's folder.
            parts |= {"truth": experiment.truth, "observed": experiment.observations.values}
        return parts

    kept = job.keep(name, made_up(experiment))
    if "observed" in kept:
        observations = eqx.tree_at(lambda x: x.values, experiment.observations, kept.pop("observed"))
        experiment = dataclasses.replace(experiment, observations=observations)
    return dataclasses.replace(experiment, **kept)


def check_observations(job: ResultsJob, recipe: Recipe, experiment: Experiment) -> None:
    """A stopped run that kept only a fingerprint of its observations cannot continue with other ones."""
    if recipe.large or not has_other_observations(job.earlier, experiment.observations):
        return
    if not recipe.synthetic:
        job.refuse("that differs in its observations")
    log.warning("Rounding has changed since this run was stopped, and with it the truth. Each method starts again.")
    job.forget_checkpoints()


def run_calibration(
    report: Report | None, recipe: Recipe, experiment: Experiment, seed: int, **options: Any
) -> Calibration:
    """The offline step, with its file and its figure in any report. Options that are None take their defaults."""
    with progress_bar("Calibration"), recipe.device_for(CALIBRATION_RUNS):
        calibration = jax.block_until_ready(recipe.calibrate(experiment, *keys(seed), **given(**options)))
    for problem in calibration.problems():
        log.warning(problem)
    if report is not None:
        write_climatology(calibration, report.out / "climatology.nc", report.settings)
        report.figure("posterior", posterior(calibration, recipe.label))
    return calibration


def given_climatology(recipe: Recipe, experiment: Experiment, source: Any) -> Climatology | None:
    """The climatology that the argument names, if it was given."""
    if source is not None and experiment.ensemble.parameters is None:
        raise InputError(f"{argument('climatology')} does not apply to {recipe.name}, which has no parameters.")
    found = None if source is None else parse_climatology(source)
    return copy_with(found, physical=True) if found is not None and recipe.physical else found


def has_transform(model: Model) -> bool:
    """Whether the ensemble holds free values in place of the parameters that the model receives."""
    return any(isinstance(wrapper, Bounded) and wrapper.by == "transform" for wrapper in wrappers_of(model))


def find_climatology(
    job: ResultsJob,
    recipe: Recipe,
    experiment: Experiment,
    methods: list[str],
    found: Climatology | None,
    report: Report,
) -> tuple[Climatology | None, dict[str, Any]]:
    """The climatology, if one is `found` already or a method needs one, and the summary's entries for it.

    A resumed job keeps the one that it began with.
    """
    if found is not None or not {"pso", "rtc"} & set(methods):
        return found, climatology_entries(found, model=experiment.model)
    stored, record = job.work / "climatology.nc", job.work / "climatology.json"
    if job.resuming and record.exists():
        return read_climatology(stored), read_record(record)["summary"]
    calibration, found = None, recipe.climatology()
    seed, window = report.settings["seed"], report.settings["window"]
    if found is None:
        calibration = run_calibration(report if job.leader else None, recipe, experiment, seed, window=window)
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
        entries["climatology"] = given(**vars(climatology) | {"physical": physical})
    if calibration is not None:
        names = ("r_hat", "effective_sample_size", "acceptance", "failed_runs")
        entries["calibration"] = {name: getattr(calibration, name) for name in names}
        entries["calibration"]["problems"] = calibration.problems()
    return entries


def describe(recipe: Recipe, experiment: Experiment, seed: int, **more: Any) -> dict[str, Any]:
    """The settings that every output file records."""
    return {
        "experiment": recipe.name,
        "seed": seed,
        "members": experiment.ensemble.size,
        "cycles": len(experiment.observations),
        "spin_up": experiment.spin_up,
        "step_size": experiment.model.step_size,
        "precision": precision(),
        "filter": strict_json(experiment.letkf),
        **more,
    }
