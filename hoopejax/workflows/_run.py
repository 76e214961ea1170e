"""`run`: calibrate, assimilate, score and draw."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

from .._arrays import copy_with
from .._errors import InputError
from .._messages import argument, log
from .._shards import sharded
from ..analysis._climatology import Climatology
from ..analysis._filter import Filter
from ..analysis._hoope import AnyMethod
from ..analysis._method import climatology_of
from ..config._keywords import Keywords
from ..config._methods import CUSTOM, METHODS
from ..cycle._experiment import Experiment
from ..cycle._learning import learner_of
from ..cycle._result import Result, Save
from ..cycle._smoother import Smoother
from ..experiments._recipe import Recipe
from ..experiments._report import TITLES, FinishedRun, report_scores
from ..io._limits import within_memory
from ..io._progress import progress_bar
from ..io.results._tuned import method_of, read_tuned
from ..models._bounds import Bounded
from ..models._closure import StateDependent
from ..storage._chunks import run_in_chunks
from ..storage._outcome import Outcome, read_outcome
from ..storage._report import ReportWriter
from ..storage._results import ResultsJob
from ..sweeps._devices import local_devices
from . import _setup
from ._climatology import find_climatology, given_climatology, has_transform
from ._learning import choose_learning, report_learning, with_learning
from ._methods import choose_methods, refuse_idle_keywords, with_method
from ._recipes import find_recipe, refuse_keywords

_RECORDED = ("climatology", "window", "tuned", "bounds", "lag", "lag_damping")
_SET_BY_TUNING = ("inflation", "rtps", "rtpp", "radius", "vertical_radius", "taper", "max_observations", "climatology")


@_setup.workflow
def run_experiment(keywords: Keywords) -> Outcome:
    recipe = find_recipe(keywords)
    refuse_keywords(recipe, keywords, *recipe.refused)
    for method in keywords.method or ():
        if recipe.filters_only and not METHODS[method].is_filter:
            raise InputError(f"{argument('method', method)} does not apply to {recipe.name}. Choose a filter.")
    if keywords.tuned is not None:
        for name in keywords.given(*_SET_BY_TUNING):
            raise InputError(
                f"{argument('tuned')} sets the inflation, the relaxation, the localization and the climatology. "
                f"Leave {argument(name)} out."
            )
        recipe.files = {**recipe.files, "tuned file": _find_tuned_file(keywords.tuned)}
    learning = choose_learning(recipe, keywords)
    cycles = _published_cycles(recipe, keywords.cycles) if keywords.paper else keywords.cycles or recipe.cycles
    members = keywords.members or recipe.members

    choices = {"method": sorted(set(keywords.method or ())) or None, "cycles": cycles, "members": members}
    choices |= keywords.recorded(*_RECORDED) | {"learn_climatology": learning is not None}
    choices |= {name: (learning or {}).get(name) for name in ("predictors", "logarithm")}
    recipe.job = job = _setup.open_job(recipe, keywords, "", choices)
    if job.finished:
        return read_outcome(job.out)
    if recipe.published_cycles and cycles < recipe.published_cycles:
        published = argument("cycles", recipe.published_cycles)
        log.info(f"A shortened run of {cycles:,} cycles. The published one is {published}.")
    with recipe.device_for(members, is_all_work=True), job.claimed(), within_memory():
        # No array that maps a file of the job may outlive this call, or Windows could not remove the file.
        return _run_methods(job, recipe, _setup.build(recipe, keywords, cycles, members), keywords, learning)


def _run_methods(
    job: ResultsJob, recipe: Recipe, experiment: Experiment, keywords: Keywords, learning: dict[str, Any] | None
) -> Outcome:
    methods = choose_methods(recipe, experiment, keywords.method)
    refuse_idle_keywords(recipe, experiment, methods, keywords)
    climatology = given_climatology(recipe, experiment, keywords.climatology)

    def tuned_and_bounded(experiment: Experiment) -> Experiment:
        if keywords.tuned is not None:
            experiment = read_tuned(_find_tuned_file(keywords.tuned), experiment)
        return experiment if keywords.bounds is None else _with_bounds(experiment, *keywords.bounds)

    _setup.check_observations(job, recipe, tuned_and_bounded(experiment))
    _setup.begin(job, recipe, experiment)
    experiment = tuned_and_bounded(_setup.keep_inputs(job, recipe, experiment))
    if keywords.tuned is not None or not isinstance(experiment.letkf, Filter):
        climatology = climatology_of(experiment.letkf)
    if keywords.tuned is not None and not keywords.method and isinstance(experiment.letkf, Filter):
        methods = [method_of(experiment)]
    recorded = keywords.recorded(*_RECORDED) | ({} if learning is None else {"learn_climatology": learning})
    report = ReportWriter(
        job.out, _setup.recorded_settings(recipe, experiment, keywords.seed, **recorded, flags=job.identity)
    )
    climatology, summary = find_climatology(job, recipe, experiment, methods, climatology, report)

    experiments = {}
    for method in methods:
        one = with_method(recipe, experiment, method, climatology, keywords.seed)
        one = recipe.adapt(one, method)  # It may bring settings of its own, which give way to the user's.
        if isinstance(one.letkf, Filter):
            one = dataclasses.replace(one, letkf=keywords.filter_settings().amend(one.letkf))
            one = with_learning(one, learning)
        experiments[method] = one
    experiments |= recipe.controls(experiment)
    is_shared = recipe.large or keywords.cores is not None
    with sharded(local_devices(keywords.cores)) if is_shared else contextlib.nullcontext():
        results = {name: _run_one(job, recipe, name, one, climatology, keywords) for name, one in experiments.items()}

    scores = {name: {**recipe.scores(result), "observations": vars(result.counts)} for name, result in results.items()}
    finished = FinishedRun(experiment, experiments, results, climatology, scores)
    recipe.report(report, finished)
    report_learning(report, finished)
    report_scores(report, recipe.name, experiment, {name: scores[name] for name in results})
    return report.finish({**summary, "methods": scores})


def _run_one(
    job: ResultsJob,
    recipe: Recipe,
    name: str,
    experiment: Experiment,
    climatology: Climatology | None,
    keywords: Keywords,
) -> Result:
    """The run of one method or one control, from its checkpoint if it has one."""
    method = experiment.letkf
    is_brief = recipe.chunks.is_brief(experiment) and learner_of(experiment.model) is None
    if is_brief and climatology is not None and isinstance(method, Filter):
        # Compilation takes most of a brief run's time, so the filters share one program.
        shared = AnyMethod.like(method.constraint, climatology)
        experiment = dataclasses.replace(experiment, letkf=copy_with(method, constraint=shared))
    is_smoothed = keywords.lag and name in METHODS and (METHODS[name].is_filter or name == CUSTOM)
    smoother = Smoother(keywords.lag, keywords.lag_damping) if is_smoothed else None
    save = Save(inflation=True, extra=recipe.extra(experiment.model))
    options = {"chunks": recipe.chunks, "folder": job.work / name, "seconds": keywords.checkpoint_every}
    with progress_bar(TITLES[name], len(experiment.observations)) as advance:
        result = run_in_chunks(experiment, save, advance, smoother, **options)
    for problem in result.problems():
        log.warning(f"{TITLES[name]}: {problem}")
    return result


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


def _with_bounds(experiment: Experiment, lower: float, upper: float) -> Experiment:
    model = experiment.model
    if experiment.ensemble.parameters is None:
        raise InputError(f"{argument('bounds')} does not apply to an experiment with no parameters. Leave it out.")
    if has_transform(model):
        raise InputError(f"{argument('bounds')} does not apply to parameters that a transform bounds. Leave it out.")
    if isinstance(model, StateDependent):  # The limits hold for the sum, which is what the inner model receives.
        return dataclasses.replace(experiment, model=copy_with(model, model=Bounded(model.model, lower, upper)))
    return dataclasses.replace(experiment, model=Bounded(model, lower, upper))
