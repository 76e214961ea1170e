"""The first steps of a workflow: choose the device, make the experiment, and start the job."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from .._arrays import copy_with
from .._errors import InputError
from .._messages import argument, log
from .._migrations import has_other_observations, is_sweep_without_arguments
from .._placement import on_device
from ..analysis._filter import Filter
from ..config._filter import FilterSettings
from ..config._keywords import Keywords
from ..cycle._experiment import Experiment
from ..cycle._forecast import forecast, prepare_members, steps_per_row
from ..experiments._recipe import Recipe, keys, require_values_fit
from ..io._limits import within_memory
from ..io._output import strict_json
from ..io._progress import progress_bar
from ..models._bounds import Bounded, BoundedState
from ..models._model import Model, View, steps_in
from ..storage._outcome import Outcome
from ..storage._program import method_fingerprint, program_numbers
from ..storage._results import ResultsJob
from ..sweeps._devices import start_cores


def precision() -> str:
    """The name of the type that JAX computes in."""
    return jax.dtypes.canonicalize_dtype(float).name


def workflow(function: Callable[[Keywords], Outcome]) -> Callable[[Keywords], Outcome]:
    """Run a workflow with its `cores`, `device` and `float64`. JAX's device and precision are put back afterwards."""

    @functools.wraps(function)
    def run(keywords: Keywords) -> Outcome:
        start_cores(getattr(keywords, "cores", None))
        digits = _double_precision() if keywords.given("float64") else contextlib.nullcontext()
        with digits, on_device(keywords.device), within_memory():
            return function(keywords)

    return run


@contextlib.contextmanager
def _double_precision() -> Iterator[None]:
    # The setting of one thread would not reach those in which JAX calls an external model.
    before = jax.enable_x64.get_global()
    jax.config.update("jax_enable_x64", True)
    try:
        with contextlib.nullcontext() if jax.enable_x64.value else jax.enable_x64():
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


def build(recipe: Recipe, keywords: Keywords, cycles: int | None, members: int) -> Experiment:
    """The experiment, with the arguments applied to its model and its usual filter."""
    settings, cycles = keywords.filter_settings(), cycles or recipe.cycles
    require_values_fit(members * recipe.values, f"An ensemble of {members:,} members", "members")
    if recipe.synthetic and not recipe.large:  # A large truth goes to the disk.
        require_values_fit(cycles * recipe.values, f"A twin of {cycles:,} cycles", "cycles")
    with progress_bar("Set-up"), recipe.device_for(1):  # A truth is one member.
        experiment = jax.block_until_ready(recipe.build(keys(keywords.seed)[0], cycles=cycles, members=members))
    method, model = experiment.letkf, experiment.model
    if isinstance(method, Filter):
        settings.check_pairs(has_parameters=experiment.ensemble.parameters is not None)
        method = settings.amend(method)
        if settings.taper is not None and method.localization is None:
            raise InputError(f"{argument('taper')} has no effect without localization. Give a {argument('radius')}.")
    if keywords.step_size is not None:
        model = None if recipe.large else _with_step_size(model, keywords.step_size)
        if model is None:
            raise InputError(f"{argument('step_size')}: the model of {recipe.name} has a fixed step.")
        steps_in(model, experiment.observations.interval, "observations' interval")
    return dataclasses.replace(experiment, model=model, letkf=method)


def _with_step_size(model: Model, step_size: float) -> Model | None:
    """The model with another step, or None if its function, its forcing or its noise is made for this one."""
    if "step_size" in {field.name for field in dataclasses.fields(model)}:
        return copy_with(model, step_size=step_size)
    if isinstance(model, Bounded | BoundedState | View) and (inner := _with_step_size(model.model, step_size)):
        return copy_with(model, model=inner)
    return None


def open_job(recipe: Recipe, keywords: Keywords, suffix: str, choices: dict[str, Any], **options: Any) -> ResultsJob:
    """The job of a recipe. `options` go to the job.

    Args:
        choices: The arguments that bear on its result, besides the seed, the step and the filter's settings.
    """
    shared = keywords.recorded("seed", "step_size", *FilterSettings.model_fields)
    choices = {"experiment": recipe.name, "float64": precision() == "float64", **choices, **shared, **recipe.choices}
    source = choices.get("climatology")
    if isinstance(source, Path) and source.suffix == ".nc":
        options["keep"] = (source,)
    options |= keywords.given("resume") | {"overwrite": keywords.overwrite}
    job = ResultsJob(keywords.out, recipe.name + suffix, choices, recipe.files, **options)
    if job.finished and not is_sweep_without_arguments(job.earlier):
        log.info("It is already finished.")
    return job


def begin(job: ResultsJob, recipe: Recipe, experiment: Experiment) -> None:
    """Record the job. A user's model must continue with the same numbers, wherever its code has taken them from."""
    arrays = {**recipe.arrays, **method_fingerprint(experiment)}
    if recipe.arrays or "model.file" in recipe.files:
        model, row = experiment.model, experiment.observations[0]

        def cycle(ensemble: Any) -> Any:
            return forecast(model, prepare_members(model, ensemble), row, 0.0, steps_per_row(model, row))

        arrays |= program_numbers(jax.make_jaxpr(cycle)(experiment.ensemble), "model's constants")
    job.begin(arrays)


def keep_inputs(job: ResultsJob, recipe: Recipe, experiment: Experiment, name: str = "truth") -> Experiment:
    """The experiment with the members, the truth and the observations that its job began with."""

    drawn: dict[str, Any] = {"ensemble": experiment.ensemble}
    if recipe.synthetic and not (recipe.large and job.kind == "run"):  # That one's truth is in the job's folder.
        drawn |= {"truth": experiment.truth, "observed": experiment.observations.values}
    kept = job.keep(name, drawn)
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


def recorded_settings(recipe: Recipe, experiment: Experiment, seed: int, **more: Any) -> dict[str, Any]:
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
