"""`compare`: each method's best setting on the first cycles, and its score and its cost on the others."""

import dataclasses
import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

import hoopejax as hj

from .._arrays import copy_with, name_leaves
from .._errors import InputError, argument, log, require_known
from ..analysis._plan import capacity_for
from ..config._methods import METHOD_KEYWORDS, METHODS, method_titles, name_of
from ..diagnostics._statistics import squared_innovations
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
from ._task import Keywords, Task

_INFLATIONS = (1.0, 1.025, 1.05, 1.1, 1.2, 1.4, 1.8, 2.6)
_PARAMETER_INFLATIONS = (1.0, 1.1, 1.5, 2.2, 4.0)
_RADIUS_FACTORS = (0.5, 1.0, 2.0, 4.0)
_BANDWIDTHS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
_AXES = {
    "inflation": "inflations",
    "parameter_inflation": "parameter_inflations",
    "radius": "radii",
    "bandwidth": "bandwidths",
}
"""Each setting that is swept, and the keyword that lists its values."""
_RECORDED = (*_AXES.values(), "score", "training_cycles", "particles", "lag", "climatology", "window")
_SYMBOLS = {"inflation": "ρ", "parameter_inflation": "ρθ", "radius": "σ", "bandwidth": "h"}
_PARTICLES, _MOST_VALUES_FOR_PARTICLES = 1000, 10
_FEWEST_INDEPENDENT = 20
_INNOVATION = "innovation"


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
        names = keywords.method or recipe.methods
        has_particles = "particle" in names or (not keywords.method and recipe.values <= _MOST_VALUES_FOR_PARTICLES)
        particles = keywords.particles or min(max(_PARTICLES, members), recipe.most_members or np.inf)
        whole = task.build(task.cycles, max(members, int(particles) * has_particles))
        methods = task.choose_methods(whole, _usual_methods(task, whole, has_particles))
        task.refuse_idle_keywords(whole, methods)
        score, training = _choose_score(task, whole), _count_training_cycles(task, whole)
        climatology = given_climatology(task, whole)
        task.begin(whole)
        whole = task.keep_inputs(whole)
        experiment = first_members(whole, members)
        recorded = keywords.recorded(*_RECORDED) | {"score": score.name, "training_cycles": training}
        report = task.report(experiment, **recorded, methods=methods, flags=job.identity)
        climatology, summary = find_climatology(task, first_cycles(experiment, training), methods, climatology, report)

        entrants = {}
        for name in methods:
            start = first_members(whole, int(particles) if name == "particle" else members)
            entrants[name] = _Entrant(task, name, start, climatology, learning)
        for axis in _AXES.keys() - {axis for entrant in entrants.values() for axis in entrant.axes}:
            if axis != "radius" or keywords.radius != np.inf:
                task.refuse(_AXES[axis], because=f", where these methods have no {axis.replace('_', ' ')}")
        rows = {name: entrant.compete(report, score, training) for name, entrant in entrants.items()}
        _report(report, score, rows)
        return report.finish({**summary, "methods": rows})


def _usual_methods(task: Task, experiment: hj.Experiment, has_particles: bool) -> list[str]:
    """Those of an experiment file that names several. Otherwise each filter, with RTC if it can have a climatology."""
    if len(task.recipe.methods) > 1:
        return list(task.recipe.methods)
    if experiment.ensemble.parameters is None:
        names = ["letkf", "enkf", "eakf", "ienks"]
    elif task.keywords.climatology is not None or task.recipe.has_climatology:
        names = ["nohoope", "rtc", "enkf-rtc", "eakf-rtc", "ienks-rtc"]
    else:
        names = ["nohoope", "enkf", "eakf", "ienks"]
    own = name_of(experiment.letkf, experiment.ensemble.parameters is not None)
    return [*names, *["particle"] * has_particles, *task.recipe.methods, own]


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


class _Score(NamedTuple):
    """The RMSE of a field's analysis mean, or of the forecasts of the observations in units of their errors.

    Attributes:
        name: The field's, or "innovation".
        part: "state" or "parameters", or None for the innovations.
        averages_rms: Whether it is the time mean of each cycle's RMS error, and not the root of the mean square.
    """

    name: str
    part: str | None = None
    averages_rms: bool = False

    @property
    def title(self) -> str:
        return "RMS innovation" if self.part is None else f"{self.name} RMSE"

    def of_run(self, experiment: hj.Experiment, *, series: bool = False) -> tuple[Array, hj.Result]:
        """The score after the spin-up, which is NaN if the run diverged, and the result."""
        extra = squared_innovations if self.part is None else None
        result = experiment.run(save=hj.Save(mean=series and extra is None, spread=False, details=False, extra=extra))
        if extra is None:
            return result.summary()[f"{self.name}_{'mean_rmse' if self.averages_rms else 'rmse'}"], result
        total, number = result.extra[experiment.spin_up :].sum(0)
        return jnp.where(result.status.diverged, jnp.nan, jnp.sqrt(total / number)), result

    def shares(self, experiment: hj.Experiment, result: hj.Result) -> Float[np.ndarray, " cycles"]:
        """A series whose mean errs as the score does, to first order. That of a root is half its square's share."""
        if self.part is None:
            squares, counts = np.asarray(result.extra[experiment.spin_up :], float).T
            squares, counts = squares[counts > 0], counts[counts > 0]
        else:
            both = (getattr(result, self.part).mean, getattr(experiment.truth, self.part))
            mean, true = (np.asarray(_named(each, self.part)[self.name], float) for each in both)
            squares = np.square(mean - true).reshape(len(mean), -1).mean(1)[experiment.spin_up :]
            counts = np.ones_like(squares)
        if self.averages_rms:
            return np.sqrt(squares)
        mean_square = squares.sum() / counts.sum()
        return (squares - mean_square * counts) / counts.mean() / (2 * np.sqrt(mean_square) or 1)


def _named(fields: Any, part: str) -> dict[str, Any]:
    return name_leaves(fields, part.removesuffix("s"))


def _choose_score(task: Task, experiment: hj.Experiment) -> _Score:
    """That of the argument. The default is the first parameter with a truth, or else the first such field."""
    recipe, scores = task.recipe, {}
    for part in ("parameters", "state"):
        known = _named(getattr(experiment.truth, part, None), part)
        ordered = [*(name for name in recipe.field_order if name in known), *known]
        scores |= {name: _Score(name, part, recipe.averages_rms) for name in ordered}
    scores.setdefault(_INNOVATION, _Score(_INNOVATION))
    name = task.keywords.score or next(iter(scores))
    require_known(name, scores, f"{argument('score')}: {recipe.name} has no truth of")
    return scores[name]


def standard_error(series: Float[np.ndarray, " cycles"]) -> tuple[float, float]:
    """The standard error of a series' mean, and the number of independent values that the series is worth.

    The mean's variance is (c₀ + 2 Σₖ cₖ) / n for the autocovariances cₖ. The sum runs over pairs of lags, up to the
    first pair that is not positive (Geyer 1992).
    """
    size = len(series)
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * size)) ** 2
    covariances = np.fft.irfft(power)[: size - size % 2] / size
    pairs = covariances.reshape(-1, 2).sum(1)
    summed = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - series.var()
    variance = max(summed, series.var()) / size
    return float(np.sqrt(variance)), float(series.var() / variance) if variance else size


class _Entrant:
    """One method of a comparison.

    Attributes:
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
        self.task, self.name, self.climatology = task, name, climatology
        self.title, self.start = method_titles(experiment)[name], experiment
        self.usual = task.usual_filter(experiment)
        if learning is not None and METHODS[name].can_learn:
            self.start = dataclasses.replace(hj.learn_climatology(self.at({}), **learning), letkf=experiment.letkf)
        self.axes = {axis: values for axis, values in self._all_axes().items() if self._depends_on(axis, values[0])}

    def _all_axes(self) -> dict[str, np.ndarray]:
        usual: dict[str, Any] = {"inflation": _INFLATIONS, "bandwidth": _BANDWIDTHS}
        if self.start.ensemble.parameters is not None:
            usual["parameter_inflation"] = _PARAMETER_INFLATIONS
        if self.usual.localization is not None:
            usual["radius"] = float(self.usual.localization.radius) * np.array(_RADIUS_FACTORS)
        given = self.task.keywords.given(*_AXES.values())
        return {axis: np.unique(given.get(keyword, usual[axis])) for axis, keyword in _AXES.items() if axis in usual}

    def _depends_on(self, axis: str, value: float) -> bool:
        return not eqx.tree_equal(*(self.at({axis: factor * value}).letkf for factor in (1, 2)))

    def at(self, setting: dict[str, Any], capacity: int | None = None) -> hj.Experiment:
        """The experiment with this method at one value of each axis. A traced radius gains by a `capacity`."""
        inflation = hj.Multiplicative(setting.get("inflation", 1.0), setting.get("parameter_inflation", 1.0))
        usual = self.usual.with_inflation(inflation)
        if "radius" in setting and usual.localization is not None:
            taper = dataclasses.replace(usual.localization, radius=setting["radius"], capacity=capacity)
            usual = copy_with(usual, localization=taper)
        own = {
            name: setting[name] for name in METHOD_KEYWORDS if name in setting and name in METHODS[self.name].keywords
        }
        return self.task.with_method(self.start, self.name, self.climatology, usual, **own)

    def _capacity(self) -> int | None:
        """The most sites that a point sees at the largest radius, if the network stays in its place."""
        grid, network = grid_of(self.start.model), self.start.observations.network
        if "radius" not in self.axes or grid is None or not isinstance(network, hj.Network):
            return None
        widest = copy_with(self.usual.localization, radius=self.axes["radius"][-1], capacity=None)
        return capacity_for(widest, grid, network)

    def compete(self, report: ReportWriter, score: _Score, training: int) -> dict[str, Any]:
        """The summary's entry of this method. Once it is whole, it stays with the job."""
        record = self.task.job.work / f"{self.name}.json"
        if not record.exists():
            best, row = {}, {"title": self.title, "members": self.start.ensemble.size}
            if self.axes:
                grid = self._sweep(score, training)
                report.dataset(self.name, grid.drop_attrs(), method=self.name)
                best, found = _best_cell(grid)
                row |= found
            row |= dict.fromkeys(("score", "standard_error", "run_seconds", "compile_seconds")) | {"diverged": True}
            if best is not None:
                with progress_bar("  scoring"), self.task.recipe.device_for(self.start.ensemble.size):
                    row |= _score_and_time(dataclasses.replace(self.at(best), spin_up=training), score)
            write_json({"row": strict_json(row)}, record, {})
        return read_record(record)["row"]

    def _sweep(self, score: _Score, training: int) -> xr.Dataset:
        task, capacity = self.task, self._capacity()

        def cell(**setting: Array) -> dict[str, Array]:
            experiment = first_cycles(self.at(setting, capacity), training)
            return {"training_score": score.of_run(experiment)[0]}

        options = {"checkpoint": JobFile(task.job.work / f"{self.name}.npz"), "progress": self.title}
        return sweep(cell, self.axes, devices=local_devices(task.keywords.cores), **options)


def _best_cell(grid: xr.Dataset) -> tuple[dict[str, float] | None, dict[str, Any]]:
    """The best setting, or None if all diverged, and the summary's entries for the sweep.

    An inflation of 1 is no edge, since nobody would go below it.
    """
    scores = grid["training_score"]
    is_finite = np.isfinite(scores.values)
    found: dict[str, Any] = {"cells": scores.size, "diverged_cells": int((~is_finite).sum())}
    if not is_finite.any():
        return None, found
    place = np.unravel_index(np.where(is_finite, scores.values, np.inf).argmin(), scores.shape)
    best, edges = {}, {}
    for axis, index in zip(map(str, scores.dims), place, strict=True):
        values = scores[axis].values
        best[axis] = float(values[index])
        is_uninflated = axis.endswith("inflation") and values[index] == 1 and index == 0
        if len(values) > 1 and index in (0, len(values) - 1) and not is_uninflated:
            edges[axis] = "largest" if index else "smallest"
    return best, found | {"best": best, "edges": edges, "training_score": scores.values[place]}


def _score_and_time(experiment: hj.Experiment, score: _Score) -> dict[str, Any]:
    """One run over all cycles, as a single program, so that its compilation can be timed apart."""

    def run(ensemble: hj.Ensemble) -> tuple[Array, hj.Result]:
        return score.of_run(dataclasses.replace(experiment, ensemble=ensemble), series=True)

    started = time.perf_counter()
    program = jax.jit(run).lower(experiment.ensemble).compile()
    compiled = time.perf_counter()
    value, result = jax.block_until_ready(program(experiment.ensemble))
    row = {"score": value, "run_seconds": time.perf_counter() - compiled, "compile_seconds": compiled - started}
    if not result.status.diverged:
        row["standard_error"], row["independent_cycles"] = standard_error(score.shares(experiment, result))
    return {**result.summary(), **row}


def _notes(row: dict[str, Any], score: _Score) -> dict[str, str]:
    """What a reader must know of a row: a few words for the table, and a sentence for each."""
    notes = {}
    if row["diverged"]:
        when = f"in cycle {row['diverged_at'] + 1:,}" if "diverged_at" in row else "at every setting"
        return {"diverged": f"diverged {when}."}
    if score.part == "state" and row[f"{score.name}_rmse"] > row[f"{score.name}_constant_rmse"] > 0:
        notes["no skill"] = "is further from the truth than a constant is."
    for axis, end in row.get("edges", {}).items():
        words = axis.replace("_", " ")
        notes[f"{end} {words}"] = (
            f"was best at the {end} {words} that was tried, {row['best'][axis]:g}. Go beyond it with "
            f"{argument(_AXES[axis])}."
        )
    if row["independent_cycles"] < _FEWEST_INDEPENDENT:
        notes["rough ±"] = (
            f"has errors that last so long that they are worth {row['independent_cycles']:.0f} independent cycles. "
            f"Its error bar is rough, and probably too short. Give more {argument('cycles')}."
        )
    return notes


def _report(report: ReportWriter, score: _Score, rows: dict[str, dict[str, Any]]) -> None:
    """Warn of each note, and add the table and the figure."""
    settings, lines = report.settings, []
    for row in rows.values():
        if row["members"] != settings["members"]:
            row["title"] += f" ({row['members']:,})"
        row["notes"] = list(notes := _notes(row, score))
        for sentence in notes.values():
            log.warning(f"{row['title']} {sentence}")
        best = ", ".join(f"{_SYMBOLS[axis]} {value:g}" for axis, value in row.get("best", {}).items())
        numbers = (row[name] for name in ("score", "standard_error", "run_seconds", "compile_seconds"))
        lines.append([row["title"], *numbers, best, ", ".join(notes)])
    first, last = settings["training_cycles"] + 1, settings["cycles"]
    title = f"{settings['experiment']}: {settings['members']} members, cycles {first:,} to {last:,}"
    report.table(title, ["method", score.title, "±", "run, s", "compile, s", "best setting", "note"], lines)
    figure = comparison(rows, score.title)
    figure.suptitle(title)
    report.figure("comparison", figure)
