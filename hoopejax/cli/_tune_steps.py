"""The steps of `hoopejax tune`: the starting point, the descent, the held-out run, and their files."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._inflation import Adaptive, Multiplicative
from ..cycle._result import Result, Save
from ..cycle._smoother import Smoother
from ..experiments._experiment import Experiment
from ..io._output import write_figure, write_json
from ..io.results._datasets import name_fields
from ..io.results._tuned import filter_record, write_tuned
from ..models._model import grid_of, steps_in
from ..plots._tuning import skill_curves, tuning_history
from ..tuning._closures import add_closure
from ..tuning._likelihood import InnovationLoss
from ..tuning._settings import choose
from ..tuning._skill import count_starts, forecast_skill
from ..tuning._tune import Tuning, training_stretch, tune
from . import _report, _setup
from ._options import numbers, parse_climatology
from ._recipes import Recipe
from ._terminal import progress_bar, say
from ._tuned import tuned_file

_RELAXATION_CYCLES = (math.inf, 16, 4, 1)


def closure_options(wanted: bool, form: str | None, neighbours: int | None, memory: str | None) -> dict | None:
    """The arguments of `add_closure` that the flags give, or None for no closure."""
    given = {"closure": form and str(form), "neighbours": neighbours, "memory": memory}
    given = {name: value for name, value in given.items() if value is not None}
    if not wanted:
        if given:
            raise InputError(f"--{next(iter(given))} describes a closure. Add --learn-closure.")
        return None
    if memory is not None:
        given["memory"] = times = [] if memory.strip().lower() == "none" else numbers(memory)
        if times is None or not all(0 < time < math.inf for time in times):
            raise InputError(f"--memory must be 'none' or positive numbers such as 2,6,18, not {memory!r}.")
    return given


def starting_points(
    recipe: Recipe,
    experiment: Experiment,
    methods: list[str],
    source: str | None,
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
    if source is not None and parameters is None:
        raise InputError(f"--climatology does not apply to {recipe.name}, which has no parameters.")
    climatology = None if source is None else parse_climatology(source)
    if climatology is None and recipe.climatology is not None:
        climatology = recipe.climatology()
    if climatology is None and {"pso", "rtc"} & set(methods):
        climatology = Climatology(
            jax.tree.map(lambda x: np.mean(np.asarray(x), dtype=float), parameters),
            jax.tree.map(lambda x: np.sqrt(np.var(np.asarray(x), 0, dtype=float).mean()) or 1.0, parameters),
        )
    if closure is not None:
        experiment = add_closure(experiment, **closure, key=_setup.keys(seed)[1])
    return {
        method: dataclasses.replace(experiment, letkf=_setup.filter_for(method, letkf, climatology))
        for method in methods
    }


def tune_and_report(
    recipe: Recipe,
    starts: Mapping[str, Experiment],
    options: Mapping[str, Any],
    smoother: Smoother | None,
    leads: int,
    out: Path,
    settings: Mapping[str, Any],
) -> None:
    """Tune each method, run it, and write and print all that came of it."""
    for start in starts.values():  # Refuse bad flags before the first long step.
        choose(start, options["learn"])
    first = next(iter(starts.values()))
    cycles, training = (
        len(first.observations),
        training_stretch(first, options["training_cycles"], options["window"])[0],
    )
    if training == cycles:
        raise InputError(f"All {cycles} cycles would train, and none would score. Give more --cycles.")
    first = dataclasses.replace(first, spin_up=max(first.spin_up, training))
    if leads:
        count_starts(first, leads, leads)
    settings = {**settings, "training_cycles": training, "spin_up": first.spin_up}

    results, scores, rows, climatology = {}, {}, [], None
    for method, start in starts.items():
        title = _setup.TITLES[method]
        with progress_bar(f"Tuning {title}", options["steps"]) as advance:
            tuning = tune(start, **options, progress=advance)
        tuned = tuning.experiment
        factor = float(np.nanmax(tuned.observations.error_std) / np.nanmax(start.observations.error_std))
        write_tuned(tuned, tuned_file(out, method), settings, error_factor=factor)
        write_figure(tuning_history(tuning), out / f"tuning_{method}.png")
        with progress_bar(f"Scoring {title}"):
            results[method], loss = _held_out(tuned, smoother)
            before = _held_out(dataclasses.replace(start, spin_up=tuned.spin_up), smoother)
        scores[method] = {
            **recipe.scores(results[method]),
            "observations": vars(results[method].counts),
            "innovation_loss": loss,
            "tuned": filter_record(tuned) | {"error_factor": factor},
            "before": {**recipe.scores(before[0]), "innovation_loss": before[1]},
            "skipped_steps": int(np.isnan(tuning.loss).sum()),
        }
        if leads:
            with progress_bar(f"Forecasts from {title}"):
                scores[method]["forecast"] = _forecasts(tuned, leads, recipe, out / f"forecast_{method}.png")
        if tuned.letkf.constraint is not None:
            climatology = tuned.letkf.constraint.climatology
        rows += [[title, name, values[0], values[-1]] for name, values in tuning.history.items()]
        rows.append([title, "held-out loss", before[1], loss])
        _warn(title, tuning, before[1], loss)

    summary = _setup.save_climatology(climatology, None, recipe, out, dict(settings))
    _report.save_results(recipe, first, results, out, settings)
    write_json({**summary, "methods": scores}, out / "summary.json", settings)
    _report.print_table(f"Learned from cycles 1 to {training:,}", ["method", "setting", "start", "tuned"], rows)
    title = f"{recipe.name}: {first.ensemble.size} members, cycles {first.spin_up + 1:,} to {cycles:,}"
    _report.print_scores(title, scores)
    say(f"Use it with: hoopejax run EXPERIMENT --tuned {tuned_file(out, list(starts)[-1])}")


def _held_out(experiment: Experiment, smoother: Smoother | None) -> tuple[Result, float]:
    """The whole run, and the loss per observation after its spin-up."""
    # As arrays of one type, the settings before and after tuning share a compilation.
    arrays, rest = eqx.partition(experiment, eqx.is_array)
    experiment = eqx.combine(jax.device_put(arrays), rest)
    save = Save(inflation=True, extra=InnovationLoss(grid_of(experiment.model)))
    result = experiment.run(save=save, smoother=smoother)
    total, number = (np.asarray(part, float)[experiment.spin_up :].sum() for part in result.extra)
    return result, float(total / number) if number else math.nan


def _forecasts(experiment: Experiment, leads: int, recipe: Recipe, figure: Path) -> dict[str, Any]:
    """Draw the skill of persistence and of any relaxations, and return the summary's entry."""
    interval = steps_in(experiment.model, experiment.observations.interval) * experiment.model.step_size
    scales = _RELAXATION_CYCLES if experiment.letkf.constraint else _RELAXATION_CYCLES[:1]
    skill = forecast_skill(experiment, leads=leads, time_scales=[interval * each for each in scales])
    write_figure(skill_curves(skill, recipe.label), figure)
    errors = name_fields(skill.state, "state") | name_fields(skill.parameters, "parameter")
    entry = {name: getattr(skill, name) for name in ("lead_times", "time_scales", "starts")}
    return entry | {f"{name}_rmse": x for name, x in errors.items()} | {"observation_rmse": skill.observations}


def _warn(title: str, tuning: Tuning, before: float, after: float) -> None:
    if np.isnan(tuning.loss).all():
        say(f"Warning: {title} diverged in every step, so nothing was learned. Try another starting point.")
    elif after > before:
        say(f"Warning: tuning made {title} worse on the held-out cycles. Give more --cycles, or learn less.")
