"""`run`: calibrate, assimilate, score and draw."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hoopejax as hj

from .._arrays import copy_with
from .._errors import InputError, argument, log
from .._migrations import check_first_run
from ..analysis._hoope import AnyMethod
from ..analysis._method import climatology_of
from ..config._methods import CONSTANT_SPREAD, CUSTOM, METHODS, hold_spread, kind_of, method_titles, name_of
from ..cycle._bounds import transforms_of
from ..cycle._learning import learner_of
from ..experiments._report import TITLES, FinishedRun, report_scores
from ..io._limits import within_memory
from ..io._progress import progress_bar
from ..io.results._learned import read_tuned, write_tuned
from ..storage._chunks import run_in_chunks
from ..storage._report import Outcome, ReportWriter
from ..sweeps._devices import local_devices
from ._calibrate import find_climatology, given_climatology
from ._task import Keywords, Task

_RECORDED = ("climatology", "window", "tuned", "bounds", "lag", "lag_damping")
_SET_BY_TUNING = ("inflation", "rtps", "rtpp", "radius", "vertical_radius", "taper", "max_observations", "climatology")
_VALUES_IN_FIGURES = 20_000


def perform(keywords: Keywords) -> Outcome:
    task = Task(keywords)
    recipe = task.recipe
    task.refuse(*recipe.refused)
    for method in keywords.method or ():
        if recipe.filters_only and not METHODS[method].is_filter:
            raise InputError(f"{argument('method', method)} does not apply to {recipe.name}. Choose a filter.")
    if keywords.tuned is not None:
        sets = "sets the inflation, the relaxation, the localization and the climatology"
        task.refuse(*_SET_BY_TUNING, because=f" with {argument('tuned')}, which {sets}")
        recipe.files = {**recipe.files, "tuned file": _find_tuned_file(keywords.tuned)}
    learning, cycles, members = task.choose_learning(), _choose_cycles(task), keywords.members or recipe.members

    choices = {"method": sorted(set(keywords.method or ())) or None, "cycles": cycles, "members": members}
    choices |= keywords.recorded(*_RECORDED) | {"learn_climatology": learning is not None}
    choices |= {name: (learning or {}).get(name) for name in ("predictors", "logarithm")}
    recipe.job = job = task.open("", choices)
    if job.finished:
        return task.earlier_outcome()
    if recipe.published_cycles and cycles < recipe.published_cycles:
        published = argument("cycles", recipe.published_cycles)
        log.info(f"A shortened run of {cycles:,} cycles. The published one is {published}.")
    with recipe.device_for(members, is_all_work=True), job.claimed(), within_memory():
        # No array that maps a file of the job may outlive this call, or Windows could not remove the file.
        return _run_methods(task, task.build(cycles, members), learning)


def _run_methods(task: Task, experiment: hj.Experiment, learning: dict[str, Any] | None) -> Outcome:
    keywords, recipe, methods = task.keywords, task.recipe, task.choose_methods(experiment)
    task.refuse_idle_keywords(experiment, methods, smooths=True)
    if experiment.ensemble.parameters is None:
        task.refuse("bounds", because=", which has no parameters")
    if learning is not None and not jax.tree.leaves(experiment.ensemble.parameters):
        raise InputError(f"{argument('learn_climatology', True)} does not apply to an experiment with no parameters.")
    climatology = given_climatology(task, experiment)
    observations = _tuned_and_bounded(task, experiment).observations
    if not recipe.large:
        check_first_run(task.job, observations, is_twin=recipe.synthetic)
    task.begin(experiment)
    experiment = _tuned_and_bounded(task, task.keep_inputs(experiment))
    if keywords.tuned is not None or not isinstance(experiment.letkf, hj.Filter):
        climatology = climatology_of(experiment.letkf)
    if keywords.tuned is not None:  # The file may hold a method of another kind than the experiment's.
        tuned = name_of(experiment.letkf, experiment.ensemble.parameters is not None)
        methods = task.choose_methods(experiment) if keywords.method else [tuned]
        task.refuse_idle_keywords(experiment, methods, smooths=True)
    recorded = keywords.recorded(*_RECORDED) | ({} if learning is None else {"learn_climatology": learning})
    report = task.report(experiment, **recorded, flags=task.job.identity)
    climatology, summary = find_climatology(task, experiment, methods, climatology, report)

    experiments = {}
    for method in methods:
        one = task.with_method(experiment, method, climatology)
        one = recipe.adapt(one, method)  # It may bring settings of its own, which give way to the user's.
        if isinstance(one.letkf, hj.Filter):
            letkf = task.with_rule_of_job(task.filter_settings.amend(one.letkf))
            one = dataclasses.replace(one, letkf=hold_spread(letkf) if method == CONSTANT_SPREAD else letkf)
            if learning is not None and climatology_of(one.letkf) is not None:
                one = hj.learn_climatology(one, **learning)
        experiments[method] = one
    experiments |= recipe.controls(experiment)
    is_shared = recipe.large or keywords.cores is not None
    with hj.sharded(local_devices(keywords.cores)) if is_shared else contextlib.nullcontext():
        results = {name: _run_one(task, name, one, climatology) for name, one in experiments.items()}

    scores = {name: {**recipe.scores(result), "observations": vars(result.counts)} for name, result in results.items()}
    finished = FinishedRun(experiment, experiments, results, climatology, scores)
    recipe.report(report, finished)
    _report_learning(report, finished)
    report_scores(report, recipe.name, experiment, {name: scores[name] for name in results})
    return report.finish({**summary, "methods": scores})


def _run_one(task: Task, name: str, experiment: hj.Experiment, climatology: hj.Climatology | None) -> hj.Result:
    """The run of one method or one control, from its checkpoint if it has one."""
    keywords, recipe, method = task.keywords, task.recipe, experiment.letkf
    title = (TITLES | method_titles(experiment))[name]
    is_brief = recipe.chunks.is_brief(experiment) and learner_of(experiment.model) is None
    if is_brief and climatology is not None and kind_of(method) == "LETKF":
        # Compilation takes most of a brief run's time, so the filters share one program.
        shared = AnyMethod.like(getattr(method, "constraint", None), climatology)
        experiment = dataclasses.replace(experiment, letkf=copy_with(method, constraint=shared))
    is_smoothed = keywords.lag and name in METHODS and (METHODS[name].is_filter or name == CUSTOM)
    is_smoothed = is_smoothed and not isinstance(method, hj.IEnKS)  # It smooths over its own window.
    smoother = hj.Smoother(keywords.lag, keywords.lag_damping) if is_smoothed else None
    save = hj.Save(inflation=True, extra=recipe.extra(experiment.model))
    options = {"chunks": recipe.chunks, "folder": task.job.work / name, "seconds": keywords.checkpoint_every}
    with progress_bar(title, len(experiment.observations)) as advance:
        result = run_in_chunks(experiment, save, advance, smoother, **options)
    for problem in result.problems():
        log.warning(f"{title}: {problem}")
    return result


def _choose_cycles(task: Task) -> int:
    published = task.recipe.published_cycles
    if not task.keywords.paper:
        return task.cycles
    paper = argument("paper", True)
    if published is None:
        raise InputError(f"{paper} does not apply to {task.recipe.name}, which is not from the paper. Leave it out.")
    if task.keywords.cycles not in (None, published):
        raise InputError(f"{paper} means {argument('cycles', published)}. Give one of the two.")
    return published


def _find_tuned_file(path: Path) -> Path:
    """The file itself, or the one in the folder of a `tune`."""
    files = sorted(path.glob("tuned_*.json")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{argument('tuned', path)} holds no tuned settings. Give the {argument('out')} of a tuning.")
    if len(files) > 1:
        raise InputError(f"{argument('tuned', path)} holds several methods. Give one file, such as {files[-1]}.")
    return files[0]


def _tuned_and_bounded(task: Task, experiment: hj.Experiment) -> hj.Experiment:
    """The experiment with the arguments `tuned` and `bounds`."""
    if task.keywords.tuned is not None:
        experiment = read_tuned(task.recipe.files["tuned file"], experiment)
    model, bounds = experiment.model, task.keywords.bounds
    if bounds is None:
        return experiment
    if transforms_of(model):
        task.refuse("bounds", because=", whose parameters a transform bounds")
    if isinstance(model, hj.StateDependent):  # The limits hold for the sum, which is what the inner model receives.
        return dataclasses.replace(experiment, model=copy_with(model, model=hj.Bounded(model.model, *bounds)))
    return dataclasses.replace(experiment, model=hj.Bounded(model, *bounds))


def _report_learning(report: ReportWriter, run: FinishedRun) -> None:
    """Write and draw each method's learned climatology, and add to its scores whether that has settled."""
    for method, result in run.results.items():
        experiment, fit = run.experiments[method], result.final._fit
        if fit is None or result.status.diverged or not isinstance(model := experiment.model, hj.StateDependent):
            continue
        learned = dataclasses.replace(experiment, model=model.with_closure(fit.closure))
        write_tuned(learned, report.out / f"tuned_{method}.json", report.settings)
        figure = hj.plots.learned_climatology(learned, truth=_sample(experiment.truth, experiment.spin_up))
        report.figure(f"climatology_{method}", figure)
        run.scores[method]["climatology_settled"] = not fit.problems()


def _sample(truth: hj.Truth | None, first: int) -> hj.Truth | None:
    """A few of the scored cycles, evenly spread."""
    if truth is None or not (leaves := jax.tree.leaves(truth.parameters)):
        return None
    cycles, rows = len(leaves[0]), max(1, _VALUES_IN_FIGURES // leaves[0][0].size)
    return truth[np.unique(np.linspace(min(first, cycles - 1), cycles - 1, rows).astype(int))]  # pyright: ignore
