"""`tune`: the starting point, the descent, the held-out run, and their files."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

import hoopejax as hj

from .._errors import InputError, argument
from ..analysis._method import climatology_of
from ..config._methods import METHODS, method_titles
from ..cycle._lead_time import count_starts, forecast_skill
from ..cycle._problem import whole_parameters
from ..experiments._recipe import keys
from ..experiments._report import report_scores, report_series
from ..io._progress import progress_bar
from ..io.results._datasets import name_fields
from ..io.results._learned import method_record, write_tuned
from ..models._clock import mover_of
from ..models._model import steps_in
from ..storage._report import Outcome, ReportWriter
from ..tuning import _tune
from ..tuning._settings import choose
from ..tuning._stretches import training_stretch
from ._calibrate import climatology_entries, given_climatology
from ._task import Keywords, Task, needs_climatology

_RELAXATION_CYCLES = (math.inf, 16, 4, 1)


def perform(keywords: Keywords) -> Outcome:
    task, closure = Task(keywords), keywords.given("closure", "neighbours", "memory")
    if closure and not keywords.learn_closure:
        raise InputError(f"{argument(next(iter(closure)))} describes a closure. Add {argument('learn_closure', True)}.")
    job = task.open("-tuned", keywords.recorded("climatology"), kind="tuning")
    members = keywords.members or task.recipe.members
    with task.recipe.device_for(members, is_all_work=True), job.claimed():
        starts = _starting_points(task, task.build(task.cycles, members), closure)
        options = keywords.recorded("steps", "training_cycles", "learning_rate") | {"window": keywords.step_cycles}
        options["learn"] = [*keywords.learn, *["closure"] * keywords.learn_closure] if keywords.learn else None
        recorded = keywords.recorded("climatology", "lag", "lag_damping", "forecast") | options
        recorded["closure"] = closure if keywords.learn_closure else None
        return _tune_and_report(task, task.report(next(iter(starts.values())), **recorded), starts, options)


def _starting_points(task: Task, experiment: hj.Experiment, closure: dict[str, Any]) -> dict[str, hj.Experiment]:
    """By method, the experiment to tune. Unless the user asks for it, adaptive inflation gives way to fixed factors."""
    keywords, recipe, methods = task.keywords, task.recipe, task.choose_filters(experiment, "tune")
    if not keywords.method:
        methods = [method for method in methods if METHODS[method].is_filter][-1:] or methods[-1:]
    task.refuse_idle_keywords(experiment, methods, smooths=True)
    letkf, parameters = experiment.letkf, experiment.ensemble.parameters
    if keywords.inflation is None and isinstance(letkf, hj.Filter) and isinstance(letkf.inflation, hj.Adaptive):
        middles = (math.sqrt(low * high) for low, high in (recipe.state_inflation, recipe.parameter_inflation))
        experiment = dataclasses.replace(experiment, letkf=letkf.with_inflation(hj.Multiplicative(*middles)))
    climatology = given_climatology(task, experiment) or recipe.climatology()
    if climatology is None and needs_climatology(experiment, methods):
        if recipe.physical:
            parameters = whole_parameters(experiment.model, experiment.ensemble)
        climatology = hj.Climatology(
            jax.tree.map(lambda x: np.mean(np.asarray(x), dtype=float), parameters),
            jax.tree.map(lambda x: np.sqrt(np.var(np.asarray(x), 0, dtype=float).mean()) or 1.0, parameters),
            physical=recipe.physical,
        )
    if keywords.learn_closure:
        experiment = hj.add_closure(experiment, **closure, key=keys(keywords.seed)[1])
    return {method: task.with_method(experiment, method, climatology) for method in methods}


def _tune_and_report(task: Task, report: ReportWriter, starts: dict[str, hj.Experiment], options: dict) -> Outcome:
    """Tune each method, run it, and write all that came of it."""
    keywords, recipe, leads = task.keywords, task.recipe, task.keywords.forecast
    for start in starts.values():  # Refuse bad arguments before the first long step.
        choose(start, options["learn"])
    first = next(iter(starts.values()))
    cycles = len(first.observations)
    training = training_stretch(first, options["training_cycles"], options["window"])[0]
    if training == cycles:
        raise InputError(f"All {cycles} cycles would train, and none would score. Give more {argument('cycles')}.")
    first = dataclasses.replace(first, spin_up=max(first.spin_up, training))
    if leads:
        count_starts(first, leads, leads)
    report.settings |= {"training_cycles": training, "spin_up": first.spin_up}

    results, scores, rows, climatology = {}, {}, [], None
    for method, start in starts.items():
        title = method_titles(start)[method]
        with progress_bar(f"Tuning {title}", options["steps"]) as advance:
            tuning = _tune.tune(start, **options, progress=advance)
        tuned, losses = tuning.experiment, tuning.held_out_loss
        errors = [np.nanmax(np.asarray(each.observations.error_std, np.float32)) for each in (tuned, start)]
        factor = float(errors[0] / errors[1])
        write_tuned(tuned, report.out / f"tuned_{method}.json", report.settings, error_factor=factor)
        report.figure(f"tuning_{method}", hj.plots.tuning_history(tuning))
        is_smoothed = keywords.lag and METHODS[method].is_filter
        smoother = hj.Smoother(keywords.lag, keywords.lag_damping) if is_smoothed else None
        with progress_bar(f"Scoring {title}"):
            results[method] = before = _run_whole(tuned, smoother)
            if tuning.kept_step:
                before = _run_whole(dataclasses.replace(start, spin_up=tuned.spin_up), smoother)
        scores[method] = {
            **recipe.scores(results[method]),
            "observations": vars(results[method].counts),
            "innovation_loss": losses.get(tuning.kept_step),
            "tuned": method_record(tuned) | {"error_factor": factor},
            "before": {**recipe.scores(before), "innovation_loss": losses.get(0)},
            "skipped_steps": int(np.isnan(tuning.loss).sum()),
            "kept_step": tuning.kept_step,
        }
        if leads:
            with progress_bar(f"Forecasts from {title}"):
                scores[method]["forecast"] = _score_forecasts(report, method, tuned, leads, recipe.label)
        climatology = climatology_of(tuned.letkf) or climatology
        rows += [[title, name, values[0], values[tuning.kept_step]] for name, values in tuning.history.items()]
        rows.append([title, "held-out loss", losses.get(0), losses.get(tuning.kept_step)])

    report_series(report, recipe.label, first, results)
    report.table(f"Learned from cycles 1 to {training:,}", ["method", "setting", "start", "tuned"], rows)
    report_scores(report, recipe.name, first, scores)
    return report.finish({**climatology_entries(climatology, model=first.model), "methods": scores})


def _run_whole(experiment: hj.Experiment, smoother: hj.Smoother | None) -> hj.Result:
    # As arrays of one type, the settings before and after tuning share a compilation.
    arrays, rest = eqx.partition(experiment, eqx.is_array)
    return eqx.combine(jax.device_put(arrays), rest).run(save=hj.Save(inflation=True), smoother=smoother)


def _score_forecasts(
    report: ReportWriter, method: str, experiment: hj.Experiment, leads: int, label: str
) -> dict[str, Any]:
    """Draw the skill of persistence and of any relaxations, and return the summary's entry."""
    interval = steps_in(experiment.model, experiment.observations.interval) * experiment.model.step_size
    can_relax = climatology_of(experiment.letkf) is not None and mover_of(experiment.model) is None
    scales = _RELAXATION_CYCLES if can_relax else _RELAXATION_CYCLES[:1]
    skill = forecast_skill(experiment, leads=leads, time_scales=[interval * each for each in scales])
    report.figure(f"forecast_{method}", hj.plots.skill_curves(skill, label))
    errors = name_fields(skill.state, "state") | name_fields(skill.parameters, "parameter")
    entry = {name: getattr(skill, name) for name in ("lead_times", "time_scales", "starts")}
    return entry | {f"{name}_rmse": x for name, x in errors.items()} | {"observation_rmse": skill.observations}
