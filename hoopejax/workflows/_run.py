"""`run`: calibrate, assimilate, score and draw."""

import contextlib
import dataclasses
import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._arrays import copy_with
from .._errors import InputError
from .._messages import argument, log
from .._shards import sharded
from ..analysis._climatology import Climatology
from ..analysis._hoope import AnyMethod
from ..analysis._inflation import Adaptive, Multiplicative
from ..config._arguments import File, Numbers, given, whole_number, workflow
from ..config._filter import with_method
from ..config._values import numbers, parse_climatology, parse_inflation
from ..cycle._experiment import Experiment
from ..cycle._learning import learner_of
from ..cycle._result import Save
from ..cycle._smoother import Smoother
from ..experiments._recipe import Recipe
from ..experiments._report import TITLES, FinishedRun, report_scores
from ..io._limits import within_memory
from ..io._progress import progress_bar
from ..io.results._tuned import method_of, read_tuned
from ..models._bounded import Bounded
from ..models._closure import StateDependent
from ..storage._chunks import run_in_chunks
from ..storage._outcome import Outcome, read_outcome
from ..storage._report import Report
from ..storage._results import ResultsJob
from ..sweeps._devices import local_devices, start_cores
from . import _setup
from ._learning import choose_learning, report_learning, with_learning
from ._own import find_recipe

_LEARNING = ("predictors", "logarithm")


@workflow
def run(
    experiment: File | Experiment,
    *,
    method: str | Sequence[str] | None = None,
    members: int | None = None,
    cycles: int | None = None,
    paper: bool = False,
    seed: int = 0,
    inflation: Numbers | Multiplicative | Adaptive | None = None,
    inflate: str | None = None,
    climatology: Numbers | File | Climatology | None = None,
    learn_climatology: bool = False,
    predictors: str | Sequence[str] | None = None,
    logarithm: bool | None = None,
    tuned: File | None = None,
    lag: int = 0,
    lag_damping: float = 0.9,
    window: int | None = None,
    radius: str | float | None = None,
    step_size: float | None = None,
    bounds: Numbers | None = None,
    stations: File | None = None,
    boundary: File | None = None,
    truncation: int | None = None,
    spin_up_days: int | None = None,
    pressure_levels: Numbers | None = None,
    perfect_model: bool = False,
    observations: File | pd.DataFrame | None = None,
    catchment: File | None = None,
    calibrate_until: str | datetime.date | None = None,
    float64: bool = False,
    device: str = "auto",
    cores: int | None = None,
    checkpoint_every: float = 20.0,
    resume: bool = False,
    out: File | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Calibrate, assimilate, score and draw, as `hoopejax run` does. A stopped run can be resumed.

    Args:
        experiment: A name such as "lorenz96", a TOML file, or an `Experiment`. It has the defaults.
        method: Any of "nohoope", "pso" and "rtc". The default is all three, or "letkf" if there are no parameters.
        members, cycles: The size of the ensemble, and the number of analyses.
        paper: Run the published length.
        seed: Of every random draw.
        inflation: "adaptive", or the factors on the prior covariance of the state and of the parameters.
        inflate: "observed" inflates only where and when something is observed. See `LETKF`.
        climatology: A mean and a standard deviation, a file or an object. It spares the calibration.
        learn_climatology, predictors, logarithm: Let the climatology learn to follow the state, as the function
            `learn_climatology` does.
        tuned: The folder or the file of the settings that `tune` found.
        lag, lag_damping: Also smooth with so many later cycles. See `Smoother`.
        window: The cycles in the calibration's windows. See `window_variance`.
        radius: The localization's, or "none".
        step_size: The forecast's time step.
        bounds: The lower and the upper limit of the parameters that the model receives.
        stations, boundary, truncation, spin_up_days, pressure_levels, perfect_model: For "speedy". Levels are in hPa.
        observations: For "speedy", a table of real observations to assimilate in place of a twin's.
        catchment, calibrate_until: For "river", the daily record, and the last day that calibration and tuning see.
        float64: Compute in double precision.
        device: "cpu", "gpu" or "tpu" for all the work. "auto" gives small work to the CPU, and the rest to JAX's
            default device.
        cores: The CPU devices that share the work.
        checkpoint_every: The least time between checkpoints, in seconds.
        resume: Continue the stopped run in `out`, if there is one.
        out: The folder for the results. The default is a new one under results/.
        overwrite: Replace results that are already there.
    """
    arguments = given(**locals())
    start_cores(cores)
    recipe = find_recipe(
        experiment,
        stations=stations,
        boundary=boundary,
        truncation=truncation,
        spin_up_days=spin_up_days,
        pressure_levels=pressure_levels,
        perfect_model=perfect_model,
        observations=observations,
        catchment=catchment,
        calibrate_until=calibrate_until,
    )
    for name in (name for name in recipe.refused if name in arguments):
        raise InputError(f"{argument(name)} does not apply to {recipe.name}. Leave it out.")
    changes: dict[str, Any] = {"inflation": inflation, "inflate": inflate, "radius": radius, "step_size": step_size}
    if tuned is not None and (clash := given(inflation=inflation, radius=radius, climatology=climatology)):
        raise InputError(
            f"{argument('tuned')} sets the inflation, the radius and the climatology. "
            f"Leave {argument(next(iter(clash)))} out."
        )
    recorded: dict[str, Any] = {"climatology": climatology, "window": window, "tuned": tuned, "bounds": bounds}
    recorded |= {"lag": lag, "lag_damping": lag_damping}
    learns = learn_climatology or (recipe.learns and not {"pso", "rtc"}.isdisjoint(method or ["rtc"]))
    if (learning := choose_learning(recipe, method, learns, predictors, logarithm)) is not None:
        recorded["learn_climatology"] = learning
    if recipe.has_parameters is not None:  # Refuse bad values before a long set-up.
        if inflation is not None:
            parse_inflation(changes["inflation"], has_parameters=recipe.has_parameters)
        if climatology is not None:
            parse_climatology(recorded["climatology"])
    sizes = {
        "cycles": _published_cycles(recipe, cycles) if paper else cycles or recipe.cycles,
        "members": whole_number(recipe.members if members is None else members, "members", 2),
    }
    if tuned is not None:
        recipe.files = {**recipe.files, "tuned file": _find_tuned_file(Path(tuned))}
    choices = {"method": method and sorted(method), **sizes, "seed": seed, **changes, **recorded}
    choices |= {"learn_climatology": learning is not None} | {key: (learning or {}).get(key) for key in _LEARNING}
    job = _setup.open_job(recipe, "", choices, out, resume=resume, overwrite=overwrite)
    if job.finished:
        return read_outcome(job.out)
    recipe.job = job
    if recipe.published_cycles and sizes["cycles"] < recipe.published_cycles:
        log.info(
            f"A shortened run of {sizes['cycles']:,} cycles. The published one is "
            f"{argument('cycles', recipe.published_cycles)}."
        )
    placed = recipe.device_for(sizes["members"], is_all_work=True)
    with placed, job.claimed(), within_memory():
        devices = local_devices(cores) if recipe.large or cores is not None else None
        # No array that maps a file of the job may outlive this call, or Windows could not remove the file.
        return _run_methods(
            job,
            recipe,
            _setup.build(recipe, seed, **sizes, **changes),
            method,
            seed,
            recorded,
            devices,
            checkpoint_every,
        )


def _run_methods(
    job: ResultsJob,
    recipe: Recipe,
    experiment: Experiment,
    chosen: Any,
    seed: int,
    recorded: dict[str, Any],
    devices: list[Any] | None,
    seconds: float,
) -> Outcome:
    methods = _setup.choose_methods(recipe, experiment, chosen)
    climatology = _setup.given_climatology(recipe, experiment, recorded["climatology"])

    def apply_choices(experiment: Experiment) -> Experiment:
        if recorded["tuned"] is not None:
            experiment = read_tuned(_find_tuned_file(recorded["tuned"]), experiment)
        return experiment if recorded["bounds"] is None else _with_bounds(experiment, recorded["bounds"])

    _setup.check_observations(job, recipe, apply_choices(experiment))
    _setup.begin(job, recipe, experiment)
    experiment = apply_choices(_setup.keep_inputs(job, recipe, experiment))
    if recorded["tuned"] is not None:
        methods = chosen or [method_of(experiment)]
        climatology = getattr(experiment.letkf.constraint, "climatology", None)
    report = Report(job.out, _setup.describe(recipe, experiment, seed, **recorded, flags=job.identity))
    climatology, summary = _setup.find_climatology(job, recipe, experiment, methods, climatology, report)

    smoother = Smoother(recorded["lag"], recorded["lag_damping"]) if recorded["lag"] else None
    controls = recipe.controls(experiment)
    experiments, results = {}, {}
    for method in [*methods, *controls]:
        if (one := controls.get(method)) is None:
            one = dataclasses.replace(experiment, letkf=with_method(experiment.letkf, method, climatology))
            one = recipe.adapt(one, method)
            one = with_learning(one, recorded.get("learn_climatology"))
        experiments[method] = one
        if recipe.chunks.is_brief(one) and climatology is not None and learner_of(one.model) is None:
            shared = AnyMethod.like(one.letkf.constraint, climatology)  # Compilation takes most of its time.
            one = dataclasses.replace(one, letkf=copy_with(one.letkf, constraint=shared))
        save = Save(inflation=True, extra=recipe.extra(one.model))
        options = {"chunks": recipe.chunks, "folder": job.work / method, "seconds": seconds}
        with (
            contextlib.nullcontext() if devices is None else sharded(devices),
            progress_bar(TITLES[method], len(one.observations)) as advance,
        ):
            results[method] = run_in_chunks(one, save, advance, None if method in controls else smoother, **options)
        for problem in results[method].problems():
            log.warning(f"{TITLES[method]}: {problem}")

    scores = {each: {**recipe.scores(x), "observations": vars(x.counts)} for each, x in results.items()}
    finished = FinishedRun(experiment, experiments, results, climatology, scores)
    recipe.report(report, finished)
    report_learning(report, finished)
    report_scores(report, recipe.name, experiment, {method: scores[method] for method in results})
    return report.finish({**summary, "methods": scores})


def _published_cycles(recipe: Recipe, cycles: int | None) -> int:
    paper = argument("paper", True)
    if recipe.published_cycles is None:
        raise InputError(
            f"{paper} does not apply to {recipe.name}, which is not from the paper. Give {argument('cycles')}."
        )
    if cycles not in (None, recipe.published_cycles):
        raise InputError(f"{paper} means {argument('cycles', recipe.published_cycles)}. Give one of the two.")
    return recipe.published_cycles


def _find_tuned_file(path: Path) -> Path:
    """The file itself, or the one in the folder of a `tune`."""
    files = sorted(path.glob("tuned_*.json")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{argument('tuned', path)} holds no tuned settings. Give the {argument('out')} of a tuning.")
    if len(files) > 1:
        raise InputError(f"{argument('tuned', path)} holds several methods. Give one file, such as {files[-1]}.")
    return files[0]


def _with_bounds(experiment: Experiment, text: str) -> Experiment:
    if experiment.ensemble.parameters is None:
        raise InputError(f"{argument('bounds')} does not apply to an experiment with no parameters. Leave it out.")
    if len(ends := numbers(str(text)) or []) != 2 or not ends[0] < ends[1]:
        raise InputError(f"{argument('bounds')} must be LOWER,UPPER, such as 1,20 or 0,inf, not {text!r}.")
    if _setup.has_transform(model := experiment.model):
        raise InputError(f"{argument('bounds')} does not apply to parameters that a transform bounds. Leave it out.")
    if isinstance(model, StateDependent):  # The limits hold for the sum, which is what the inner model receives.
        return dataclasses.replace(experiment, model=copy_with(model, model=Bounded(model.model, ends[0], ends[1])))
    return dataclasses.replace(experiment, model=Bounded(model, ends[0], ends[1]))
