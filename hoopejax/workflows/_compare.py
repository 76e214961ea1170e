"""`compare`: each method's best setting on the first cycles, and its score and its cost on the others."""

import dataclasses
import time
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

import hoopejax as hj

from .._arrays import copy_with
from .._errors import InputError, argument, log
from ..analysis._groups import widest_taper
from ..analysis._plan import capacity_for
from ..config._filter import UNBOUNDED
from ..config._methods import CONSTANT_SPREAD, CUSTOM, METHODS, method_titles, name_of, settings_of
from ..io._output import strict_json, write_json
from ..io._progress import progress_bar
from ..models._model import grid_of
from ..plots._comparison import comparison
from ..storage._job import read_record
from ..storage._report import Outcome, ReportWriter
from ..sweeps._devices import local_devices
from ..sweeps._sweep import JobFile, sweep
from ._calibrate import find_climatology, given_climatology
from ._recipes import first_cycles, first_members
from ._scoring import Score, choose_score, safest_best
from ._task import Keywords, Task

_INFLATIONS = (1.0, 1.025, 1.05, 1.1, 1.2, 1.4, 1.8, 2.6)
_PARAMETER_INFLATIONS = (1.0, 1.1, 1.5, 2.2, 4.0)
_RADIUS_FACTORS = (0.35, 0.6, 1.0, 1.7, 3.0)
_BANDWIDTHS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
_HELD_VARIANCES = (0.01, 0.03, 0.1, 0.3, 1.0)
_AXES = {
    "state_inflation": "inflations",
    "parameter_inflation": "parameter_inflations",
    "radius": "radii",
    "bandwidth": "bandwidths",
    "held_variance": "held_variances",
}
"""Each setting that is swept, and the keyword that lists its values."""
_RECORDED = (*_AXES.values(), "score", "training_cycles", "particles", "lag", "climatology", "window")
_SYMBOLS = dict(zip(_AXES, ("ρ", "ρθ", "σ", "h", "v"), strict=True))
_PARTICLES, _FEW_VALUES = 1000, 10
_FEWEST_INDEPENDENT = 20


def perform(keywords: Keywords) -> Outcome:
    keywords.radius = keywords.radii and max(keywords.radii)
    task = Task(keywords)
    recipe, learning = task.recipe, task.choose_learning()
    members = keywords.members or recipe.members
    choices = {"method": sorted(set(keywords.method or ())) or None, "members": members, "cycles": task.cycles}
    job = task.open("-comparison", choices | keywords.recorded(*_RECORDED) | {"learning": learning}, kind="comparison")
    if job.finished:
        return task.earlier_outcome()
    with job.claimed():
        particles = _count_particles(task, members)
        whole = task.build(task.cycles, max(members, particles))
        methods = task.choose_methods(whole, _usual_methods(task, whole, has_particles=particles > 0))
        task.refuse_idle_keywords(whole, methods)
        methods = list(dict.fromkeys([*methods, *_own_method(whole)]))
        if not any(METHODS[name].can_learn or name == CUSTOM for name in methods):
            task.refuse("learn_climatology", because=", where no filter has a climatology")
        score, training = choose_score(keywords.score, recipe, whole.truth), _count_training_cycles(task, whole)
        climatology = given_climatology(task, whole)
        task.begin(whole)
        whole = task.keep_inputs(whole)
        experiment = first_members(whole, members)
        recorded = keywords.recorded(*_RECORDED) | {"score": score.name, "training_cycles": training}
        report = task.report(experiment, **recorded, methods=methods, flags=job.identity)
        climatology, summary = find_climatology(task, first_cycles(experiment, training), methods, climatology, report)

        entrants = {}
        for name in methods:
            start = first_members(whole, particles if name == "particle" and particles else members)
            try:
                entrants[name] = _Entrant(task, name, start, climatology, learning)
            except InputError as error:
                if keywords.method or not entrants:
                    raise
                log.warning(f"{METHODS[name].title} is left out: {error}")
        for axis in _AXES.keys() - {axis for entrant in entrants.values() for axis in entrant.axes}:
            if axis != "radius" or keywords.radius != np.inf:
                task.refuse(_AXES[axis], because=f", where these methods have no {axis.replace('_', ' ')}")
        rows = {name: entrant.compete(report, score, training) for name, entrant in entrants.items()}
        _report(report, score, rows)
        return report.finish({**summary, "methods": rows})


def _count_particles(task: Task, members: int) -> int:
    """The size of the particle filter's ensemble, or 0 if that filter takes no part."""
    keywords, recipe = task.keywords, task.recipe
    if keywords.method and "particle" not in keywords.method:
        if keywords.particles:
            raise InputError(
                f"{argument('particles')} is for the particle filter. Add {argument('method', 'particle')}."
            )
        return 0
    if keywords.particles or "particle" in (keywords.method or recipe.methods) or recipe.values <= _FEW_VALUES:
        usual = max(_PARTICLES, members)
        return keywords.particles or min(usual, recipe.most_members or usual)
    return 0


def _usual_methods(task: Task, experiment: hj.Experiment, *, has_particles: bool) -> list[str]:
    """Those of an experiment file that names several. Otherwise each filter, with RTC if it can have a climatology."""
    if len(task.recipe.methods) > 1:
        return list(task.recipe.methods)
    if experiment.ensemble.parameters is None:
        names = ["letkf", "enkf", "eakf", "ienks"]
    elif task.keywords.climatology is not None or task.recipe.has_climatology:
        names = ["nohoope", CONSTANT_SPREAD, "rtc", "enkf-rtc", "eakf-rtc", "ienks-rtc"]
    else:
        names = ["nohoope", CONSTANT_SPREAD, "enkf", "eakf", "ienks"]
    return [*names, *["particle"] * has_particles, *task.recipe.methods]


def _own_method(experiment: hj.Experiment) -> list[str]:
    """The name of the experiment's own scheme or method, if it has one. That always takes part."""
    own = experiment.letkf
    if isinstance(own, hj.Filter):
        return [CUSTOM] if isinstance(own, hj.LocalFilter) else []
    return [name_of(own, experiment.ensemble.parameters is not None)]


def _count_training_cycles(task: Task, experiment: hj.Experiment) -> int:
    """The first cycles, which choose the settings."""
    cycles, spin_up = len(experiment.observations), experiment.spin_up
    training = task.keywords.training_cycles or spin_up + (cycles - spin_up) // 3
    if not spin_up < training < cycles - 1:
        raise InputError(
            f"The settings are chosen after the spin-up of {spin_up:,} cycles and scored on later ones, but "
            f"{argument('training_cycles')} is {training:,} of {cycles:,}. Change it, or give more "
            f"{argument('cycles')}."
        )
    counts = np.isfinite(experiment.observations.values).sum(1)
    if not counts[spin_up:training].any() or np.count_nonzero(counts[training:]) < 2:
        raise InputError(
            f"There must be observations both in cycles {spin_up + 1:,} to {training:,}, which choose the settings, "
            f"and in the later ones. Change {argument('training_cycles')}."
        )
    return training


class _Entrant:
    """One method of a comparison. Making it raises an `InputError` if the method does not suit the problem.

    Attributes:
        name, method: Its name in the results, and that in `METHODS`. They differ for the user's own scheme.
        axes: The values of each setting that this method has.
    """

    def __init__(
        self,
        task: Task,
        name: str,
        experiment: hj.Experiment,
        climatology: hj.Climatology | None,
        learning: dict[str, Any] | None,
    ) -> None:
        self.task, self.name, self.start, own = task, name, experiment, experiment.letkf
        self.title, self.method, self.climatology = method_titles(experiment)[name], name, climatology
        self.usual = task.usual_filter(experiment)
        if isinstance(own, hj.LocalFilter) and name == CUSTOM:
            self.title, self.climatology = type(own.scheme).__name__, climatology or own.climatology
            self.method = name_of(own, experiment.ensemble.parameters is not None)
        elif isinstance(own, hj.LocalFilter):
            self.title, self.usual = METHODS[name].title, hj.LETKF(**settings_of(own))
        if learning is not None and METHODS[self.method].can_learn:
            self.start = dataclasses.replace(hj.learn_climatology(self.at({}), **learning), letkf=experiment.letkf)
        self.axes = {axis: values for axis, values in self._all_axes().items() if self._depends_on(axis, values[0])}
        trial = self.at({axis: values[-1] for axis, values in self.axes.items()})
        jax.eval_shape(lambda: trial.run().final)  # So that it refuses the problem before any long work.

    def _all_axes(self) -> dict[str, np.ndarray]:
        usual: dict[str, Any] = {"state_inflation": _INFLATIONS, "bandwidth": _BANDWIDTHS}
        if self.start.ensemble.parameters is not None:
            usual |= {"parameter_inflation": _PARAMETER_INFLATIONS, "held_variance": _HELD_VARIANCES}
        if self.usual.localization is not None and self.usual.localization.radius < UNBOUNDED:
            usual["radius"] = [float(f"{factor * self.usual.localization.radius:.3g}") for factor in _RADIUS_FACTORS]
        given = self.task.keywords.given(*_AXES.values())
        return {axis: np.unique(given.get(keyword, usual[axis])) for axis, keyword in _AXES.items() if axis in usual}

    def _depends_on(self, axis: str, value: float) -> bool:
        one, other = (self.at({axis: factor * value}) for factor in (1, 2))
        return not eqx.tree_equal((one.letkf, one.ensemble.parameters), (other.letkf, other.ensemble.parameters))

    def at(self, setting: dict[str, Any], usual: hj.Filter | None = None) -> hj.Experiment:
        """The experiment with this method at one value of each axis."""
        return self.task.at_setting(self.start, self.method, self.climatology, usual or self.usual, setting)

    def _for_all_radii(self) -> hj.Filter:
        """The usual filter, with room for the sites that a point sees at the largest radius, if they stay in place."""
        grid, network = grid_of(self.start.model), self.start.observations.network
        if "radius" not in self.axes or grid is None or not isinstance(network, hj.Network):
            return self.usual
        widest = copy_with(self.usual.localization, radius=self.axes["radius"][-1], capacity=None)
        capacity = capacity_for(widest_taper(widest, self.usual.updates) or widest, grid, network)
        return copy_with(self.usual, localization=copy_with(widest, capacity=capacity))

    def compete(self, report: ReportWriter, score: Score, training: int) -> dict[str, Any]:
        """The summary's entry of this method. Once it is whole, it stays with the job."""
        record = self.task.job.work / f"{self.name}.json"
        if not record.exists():
            best, row = {}, {"title": self.title, "members": self.start.ensemble.size}
            if self.axes:
                grid = self._sweep(score, training)
                report.dataset(self.name, grid, method=self.name)
                best, found = _best_cell(grid)
                row |= found
            row |= dict.fromkeys(("score", "standard_error", "run_seconds", "compile_seconds")) | {"diverged": True}
            if best is not None:
                with progress_bar("  scoring"), self.task.recipe.device_for(self.start.ensemble.size):
                    row |= _score_and_time(dataclasses.replace(self.at(best), spin_up=training), score)
            write_json({"row": strict_json(row)}, record, {})
        return read_record(record)["row"]

    def _sweep(self, score: Score, training: int) -> xr.Dataset:
        """The score of each setting on the first cycles, and its standard error."""
        task, usual, start = self.task, self._for_all_radii(), first_cycles(self.start, training)

        def cell(**setting: Array) -> dict[str, Array]:
            return {"errors": score.run(first_cycles(self.at(setting, usual), training)).extra}

        options = {"checkpoint": JobFile(task.job.work / f"{self.name}.npz"), "progress": self.title}
        errors = sweep(cell, self.axes, devices=local_devices(task.keywords.cores), **options)["errors"]
        found = np.apply_along_axis(lambda series: score.estimate(series, start), -1, errors.values)
        variables = {"training_score": found[..., 0], "standard_error": found[..., 1]}
        return xr.Dataset({name: (list(self.axes), values) for name, values in variables.items()}, self.axes)


def _best_cell(grid: xr.Dataset) -> tuple[dict[str, float] | None, dict[str, Any]]:
    """The best setting, or None if all diverged, and the summary's entries for the sweep.

    An inflation of 1 is no edge, since nobody would go below it.
    """
    scores = grid["training_score"]
    found: dict[str, Any] = {"cells": scores.size, "diverged_cells": int(scores.isnull().sum())}
    if scores.isnull().all():
        return None, found
    place, best, edges = safest_best(scores.values, grid["standard_error"].values), {}, {}
    for axis, index in zip(map(str, scores.dims), place, strict=True):
        values = scores[axis].values
        best[axis] = float(values[index])
        is_uninflated = axis.endswith("inflation") and values[index] == 1 and index == 0
        if len(values) > 1 and index in (0, len(values) - 1) and not is_uninflated:
            edges[axis] = "largest" if index else "smallest"
    return best, found | {"best": best, "edges": edges, "training_score": scores.values[place]}


def _score_and_time(experiment: hj.Experiment, score: Score) -> dict[str, Any]:
    """One run over all cycles, as a single program, so that its compilation can be timed apart."""

    def run(ensemble: hj.Ensemble) -> tuple[Array, dict[str, Array]]:
        result = score.run(dataclasses.replace(experiment, ensemble=ensemble))
        return result.extra, result.summary()

    started = time.perf_counter()
    program = jax.jit(run).lower(experiment.ensemble).compile()
    compiled = time.perf_counter()
    errors, summary = jax.device_get(program(experiment.ensemble))
    cost = {"run_seconds": time.perf_counter() - compiled, "compile_seconds": compiled - started}
    estimate = score.estimate(errors, experiment)
    return summary | estimate._asdict() | cost | {"diverged": summary["diverged"] or np.isnan(estimate.score)}


def _notes(row: dict[str, Any], score: Score) -> dict[str, str]:
    """What a reader must know of a row: a few words for the table, and a sentence for each."""
    notes = {}
    if row["diverged"]:
        when = f"in cycle {row['diverged_at'] + 1:,}" if row.get("diverged_at", -1) >= 0 else "at every setting"
        return {"diverged": f"diverged {when}."}
    if score.part == "state" and row[f"{score.name}_rmse"] > row[f"{score.name}_constant_rmse"] > 0:
        notes["no skill"] = "is further from the truth than a constant is."
    for axis, end in row.get("edges", {}).items():
        words = axis.replace("_", " ")
        notes[f"edge of {_SYMBOLS[axis]}"] = (
            f"was best at the {end} {words} that was tried, {row['best'][axis]:g}. Go beyond it with "
            f"{argument(_AXES[axis])}."
        )
    if row["independent_cycles"] < _FEWEST_INDEPENDENT:
        notes["rough ±"] = (
            f"has errors that last so long that they are worth {row['independent_cycles']:.0f} independent cycles. "
            f"Its error bar is rough, and probably too short. Give more {argument('cycles')}."
        )
    return notes


def _report(report: ReportWriter, score: Score, rows: dict[str, dict[str, Any]]) -> None:
    """Warn of each note, and add the table and the figure."""
    settings, lines = report.settings, []
    for row in rows.values():
        if row["members"] != settings["members"]:
            row["title"] += f" ({row['members']:,})"
        row["notes"] = list(notes := _notes(row, score))
        for sentence in notes.values():
            log.warning(f"{row['title']} {sentence}")
        best = " ".join(f"{_SYMBOLS[axis]}={value:g}" for axis, value in row.get("best", {}).items())
        numbers = (row[name] for name in ("score", "standard_error", "run_seconds", "compile_seconds"))
        lines.append([row["title"], *numbers, best, ", ".join(notes)])
    first, last = settings["training_cycles"] + 1, settings["cycles"]
    title = f"{settings['experiment']}: {settings['members']} members, cycles {first:,} to {last:,}"
    report.table(title, ["method", score.title, "±", "run, s", "compile, s", "best setting", "note"], lines)
    figure = comparison(rows, score.title)
    figure.suptitle(title)
    report.figure("comparison", figure)
