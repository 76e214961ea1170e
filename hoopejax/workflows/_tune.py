"""`tune`: the starting point, the descent, the held-out run, and their files."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import InputError
from .._messages import argument
from ..analysis._climatology import Climatology
from ..analysis._inflation import Adaptive, Multiplicative
from ..config._arguments import File, Numbers, given, whole_number, workflow
from ..config._filter import with_method
from ..config._values import numbers
from ..cycle._experiment import Experiment
from ..cycle._result import Result, Save
from ..cycle._smoother import Smoother
from ..experiments._recipe import Recipe
from ..experiments._report import TITLES, report_scores, report_series
from ..io._progress import progress_bar
from ..io.results._datasets import name_fields
from ..io.results._tuned import filter_record, write_tuned
from ..models._model import steps_in
from ..plots._tuning import skill_curves, tuning_history
from ..storage._outcome import Outcome
from ..storage._report import Report
from ..tuning import _tune
from ..tuning._closures import add_closure
from ..tuning._settings import choose
from ..tuning._skill import count_starts, forecast_skill
from . import _setup
from ._own import find_recipe

_RELAXATION_CYCLES = (math.inf, 16, 4, 1)


@workflow
def tune(
    experiment: File | Experiment,
    *,
    method: str | Sequence[str] | None = None,
    members: int | None = None,
    cycles: int | None = None,
    seed: int = 0,
    inflation: Numbers | Multiplicative | Adaptive | None = None,
    inflate: str | None = None,
    climatology: Numbers | File | Climatology | None = None,
    radius: str | float | None = None,
    learn: str | Sequence[str] | None = None,
    learn_closure: bool = False,
    closure: str | None = None,
    neighbours: int | None = None,
    memory: Numbers | None = None,
    steps: int = 300,
    step_cycles: int | None = None,
    training_cycles: int | None = None,
    learning_rate: float = 0.05,
    lag: int = 0,
    lag_damping: float = 0.9,
    forecast: int = 0,
    step_size: float | None = None,
    float64: bool = False,
    device: str = "auto",
    out: File | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Learn the filter's settings from observations, then score it on later ones, as `hoopejax tune` does.

    Give the outcome's `out` to `run` as `tuned`.

    Args:
        method: The default is "rtc", or "letkf" if there are no parameters.
        inflation, climatology, radius: Where to start.
        learn, steps, training_cycles, learning_rate: See `hoopejax.tune`.
        step_cycles: The cycles behind each step's gradient.
        learn_closure: Also learn to predict the parameters from the local state.
        closure, neighbours, memory: See `add_closure`.
        forecast: Also score forecasts of up to so many cycles.
        experiment, members, cycles, seed, inflate, lag, lag_damping, step_size: See `run`.
        float64, device, out, overwrite: See `run`.
    """
    recipe = find_recipe(experiment)
    form = _closure_options(learn_closure, given(closure=closure, neighbours=neighbours, memory=memory))
    job = _setup.open_job(recipe, "-tuned", {"climatology": climatology}, out, overwrite=overwrite, kind="tuning")
    changes = {"inflation": inflation, "inflate": inflate, "radius": radius, "step_size": step_size}
    members = whole_number(recipe.members if members is None else members, "members", 2)
    with recipe.device_for(members, is_all_work=True), job.claimed():
        problem = _setup.build(recipe, seed, cycles, members, **changes)
        methods = _setup.choose_methods(recipe, problem, method)
        starts = _starting_points(
            recipe, problem, methods if method else methods[-1:], climatology, form, seed, fix=inflation is None
        )
        options = {
            "learn": learn and [*learn, *["closure"] * learn_closure],
            "steps": steps,
            "training_cycles": training_cycles,
            "window": step_cycles,
            "learning_rate": learning_rate,
        }
        recorded = {"climatology": climatology, "closure": form, **options, "lag": lag, "lag_damping": lag_damping}
        settings = _setup.describe(recipe, next(iter(starts.values())), seed, **recorded, forecast=forecast)
        smoother = Smoother(lag, lag_damping) if lag else None
        return _tune_and_report(Report(job.out, settings), recipe, starts, options, smoother, forecast)


def _closure_options(wanted: bool, options: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments of `add_closure`, or None for no closure."""
    if options and not wanted:
        raise InputError(f"{argument(next(iter(options)))} describes a closure. Add {argument('learn_closure', True)}.")
    if "memory" in options:
        text = str(options["memory"])
        options["memory"] = times = [] if text.strip().lower() == "none" else numbers(text)
        if times is None or not all(0 < time < math.inf for time in times):
            raise InputError(f"{argument('memory')} must be 'none' or positive numbers such as 2,6,18, not {text!r}.")
    return options if wanted else None


def _starting_points(
    recipe: Recipe,
    experiment: Experiment,
    methods: list[str],
    source: Any,
    closure: Mapping[str, Any] | None,
    seed: int,
    *,
    fix: bool,
) -> dict[str, Experiment]:
    """By method, the experiment to tune. `fix` trades adaptive inflation for factors amid a sweep's axes."""
    letkf, parameters = experiment.letkf, experiment.ensemble.parameters
    if fix and isinstance(letkf.inflation, Adaptive):
        ends = recipe.state_inflation, recipe.parameter_inflation
        letkf = letkf.with_inflation(Multiplicative(*(math.sqrt(low * high) for low, high in ends)))
    climatology = _setup.given_climatology(recipe, experiment, source)
    if climatology is None:
        climatology = recipe.climatology()
    if climatology is None and {"pso", "rtc"} & set(methods):
        if recipe.physical:
            parameters = jax.vmap(experiment.model.whole_parameters)(experiment.ensemble.state, parameters)
        climatology = Climatology(
            jax.tree.map(lambda x: np.mean(np.asarray(x), dtype=float), parameters),
            jax.tree.map(lambda x: np.sqrt(np.var(np.asarray(x), 0, dtype=float).mean()) or 1.0, parameters),
            physical=recipe.physical,
        )
    if closure is not None:
        experiment = add_closure(experiment, **closure, key=_setup.keys(seed)[1])
    return {
        method: dataclasses.replace(experiment, letkf=with_method(letkf, method, climatology)) for method in methods
    }


def _tune_and_report(
    report: Report,
    recipe: Recipe,
    starts: Mapping[str, Experiment],
    options: Mapping[str, Any],
    smoother: Smoother | None,
    leads: int,
) -> Outcome:
    """Tune each method, run it, and write all that came of it."""
    for start in starts.values():  # Refuse bad arguments before the first long step.
        choose(start, options["learn"])
    first = next(iter(starts.values()))
    cycles = len(first.observations)
    training = _tune.training_stretch(first, options["training_cycles"], options["window"])[0]
    if training == cycles:
        raise InputError(f"All {cycles} cycles would train, and none would score. Give more {argument('cycles')}.")
    first = dataclasses.replace(first, spin_up=max(first.spin_up, training))
    if leads:
        count_starts(first, leads, leads)
    report.settings |= {"training_cycles": training, "spin_up": first.spin_up}

    results, scores, rows, climatology = {}, {}, [], None
    for method, start in starts.items():
        title = TITLES[method]
        with progress_bar(f"Tuning {title}", options["steps"]) as advance:
            tuning = _tune.tune(start, **options, progress=advance)
        tuned, losses = tuning.experiment, tuning.held_out_loss
        errors = [np.nanmax(np.asarray(each.observations.error_std, np.float32)) for each in (tuned, start)]
        factor = float(errors[0] / errors[1])
        write_tuned(tuned, report.out / f"tuned_{method}.json", report.settings, error_factor=factor)
        report.figure(f"tuning_{method}", tuning_history(tuning))
        with progress_bar(f"Scoring {title}"):
            results[method] = before = _run_whole(tuned, smoother)
            if tuning.kept_step:
                before = _run_whole(dataclasses.replace(start, spin_up=tuned.spin_up), smoother)
        scores[method] = {
            **recipe.scores(results[method]),
            "observations": vars(results[method].counts),
            "innovation_loss": losses.get(tuning.kept_step),
            "tuned": filter_record(tuned) | {"error_factor": factor},
            "before": {**recipe.scores(before), "innovation_loss": losses.get(0)},
            "skipped_steps": int(np.isnan(tuning.loss).sum()),
            "kept_step": tuning.kept_step,
        }
        if leads:
            with progress_bar(f"Forecasts from {title}"):
                scores[method]["forecast"] = _score_forecasts(report, method, tuned, leads, recipe.label)
        if tuned.letkf.constraint is not None:
            climatology = tuned.letkf.constraint.climatology
        rows += [[title, name, values[0], values[tuning.kept_step]] for name, values in tuning.history.items()]
        rows.append([title, "held-out loss", losses.get(0), losses.get(tuning.kept_step)])

    report_series(report, recipe.label, first, results)
    report.table(f"Learned from cycles 1 to {training:,}", ["method", "setting", "start", "tuned"], rows)
    report_scores(report, recipe.name, first, scores)
    return report.finish({**_setup.climatology_entries(climatology, model=first.model), "methods": scores})


def _run_whole(experiment: Experiment, smoother: Smoother | None) -> Result:
    # As arrays of one type, the settings before and after tuning share a compilation.
    arrays, rest = eqx.partition(experiment, eqx.is_array)
    return eqx.combine(jax.device_put(arrays), rest).run(save=Save(inflation=True), smoother=smoother)


def _score_forecasts(report: Report, method: str, experiment: Experiment, leads: int, label: str) -> dict[str, Any]:
    """Draw the skill of persistence and of any relaxations, and return the summary's entry."""
    interval = steps_in(experiment.model, experiment.observations.interval) * experiment.model.step_size
    scales = _RELAXATION_CYCLES if experiment.letkf.constraint else _RELAXATION_CYCLES[:1]
    skill = forecast_skill(experiment, leads=leads, time_scales=[interval * each for each in scales])
    report.figure(f"forecast_{method}", skill_curves(skill, label))
    errors = name_fields(skill.state, "state") | name_fields(skill.parameters, "parameter")
    entry = {name: getattr(skill, name) for name in ("lead_times", "time_scales", "starts")}
    return entry | {f"{name}_rmse": x for name, x in errors.items()} | {"observation_rmse": skill.observations}
