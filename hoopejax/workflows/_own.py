"""The recipe of a user's own experiment, from a TOML file or an object. It may have no truth."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import field_names
from .._errors import InputError
from .._messages import argument
from .._placement import on_cpu_if_small
from .._rows import by_name
from ..config._toml import ExperimentFile
from ..cycle._experiment import Experiment
from ..cycle._forecast import fields_of
from ..cycle._result import Result
from ..cycle._scores import Score
from ..diagnostics._departures import departures, diagnose
from ..experiments._recipe import TITLES, FinishedRun, Recipe
from ..experiments._report import SCORES, save_results
from ..io._output import strict_json, write_figure
from ..plots._diagnostics import diagnostics
from ..storage._outcome import make_table

_COLUMNS = {
    "bias": "mean",
    "rms": "RMS",
    "consistency": "consistency",
    "error_std": "assumed error",
    "desroziers_error_std": "Desroziers' error",
}


def recipe_from_toml(path: Path) -> Recipe:
    """Read an experiment file, run the Python file that it names, and read its data."""
    file = ExperimentFile(path)
    given, climatology = file.given, file.climatology
    return Recipe(
        path.stem,
        file.build,
        cycles=file.cycles,
        members=file.members,
        calibrate=file.calibrate,
        scores=functools.partial(_scores, {"state": list(given.state), "parameter": list(given.parameters)}),
        sweep_members=tuple(given.sweep.members),
        state_inflation=(given.sweep.state_inflation[0], given.sweep.state_inflation[1]),
        parameter_inflation=(given.sweep.parameter_inflation[0], given.sweep.parameter_inflation[1]),
        climatology=None if climatology is None else lambda: climatology,
        report=report_with_diagnostics,
        extra=departures,
        choices={"experiment": path},
        files=file.files(),
        arrays=file.arrays(),
        synthetic=given.twin is not None,
        learning=given.filter.chosen("predictors", "logarithm"),
        learns=given.filter.learn_climatology,
        physical=file.has_transform,
        values=_count_values(file.fields.mean),
    )


def recipe_from_experiment(whole: Experiment) -> Recipe:
    """The recipe of a finished object. Fewer cycles or members than it has are its first ones."""
    sizes = {"cycles": len(whole.observations), "members": whole.ensemble.size}

    def build(_: PRNGKeyArray, **wanted: int) -> Experiment:
        for name, size in wanted.items():
            if size > sizes[name]:
                raise InputError(f"{argument(name)} is {size}, but the experiment has only {sizes[name]}.")
        if whole.spin_up >= wanted["cycles"]:
            raise InputError(
                f"The spin-up of {whole.spin_up} cycles leaves none to score. Give more {argument('cycles')}."
            )
        return first_part(whole, **wanted)

    # Its functions cannot be compared, but what they make of the first cycles can.
    start = first_part(dataclasses.replace(whole, truth=None, spin_up=0), min(2, sizes["cycles"]), sizes["members"])
    with on_cpu_if_small(values := _count_values(whole.ensemble)):
        first = start.run()
    arrays = eqx.filter({**vars(whole), "first analyses": (first.state, first.parameters)}, eqx.is_array)
    fields, constraint = eqx.filter_eval_shape(fields_of, whole.model, whole.ensemble), whole.letkf.constraint
    names = {"state": field_names(fields.state, "state"), "parameter": field_names(fields.parameters, "parameter")}
    return Recipe(
        "experiment",
        build,
        sizes["cycles"],
        sizes["members"],
        scores=functools.partial(_scores, names),
        state_inflation=(1.0, 2.0),
        parameter_inflation=(1.0, 2.0),
        climatology=None if constraint is None else lambda: constraint.climatology,
        report=report_with_diagnostics,
        extra=departures,
        files={"filter": [strict_json(jax.tree.map(lambda _: 0, whole.letkf))], "spin_up": whole.spin_up},
        arrays=by_name(arrays),
        synthetic=False,
        values=values // sizes["members"],
    )


def _count_values(tree: Any) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def first_part(experiment: Experiment, cycles: int, members: int) -> Experiment:
    """The experiment with only its first cycles and its first members."""
    return dataclasses.replace(
        experiment,
        ensemble=jax.tree.map(lambda x: x[:members], experiment.ensemble),
        observations=experiment.observations[:cycles],
        truth=experiment.truth and experiment.truth[:cycles],
    )


def _scores(fields: dict[str, list[str]], result: Result) -> dict[str, Array]:
    """Every field's scores. Those of the first of each part also stand as "state" and "parameter"."""
    scores = result.summary()
    for part, names in fields.items():
        first = next((name for name in names if f"{name}_rmse" in scores), None)
        for prefix in ("", "smoothed_") if first else ():
            for measure in dataclasses.fields(Score):
                if (value := scores.get(f"{prefix}{first}_{measure.name}")) is not None:
                    scores.setdefault(f"{prefix}{part}_{measure.name}", value)
    return scores


def report_with_diagnostics(run: FinishedRun) -> dict[str, dict[str, Any]]:
    """The usual files, with a figure and a table of innovations. The recipe's `extra` must be `departures`."""
    save_results(run.recipe, run.experiment, run.results, run.out, run.settings)
    entries, rows, spin_up = {}, [], run.experiment.spin_up
    for method, result in run.results.items():
        entries[method] = {name: None for name in SCORES if name not in run.recipe.scores(result)} | {
            "diagnostics": None
        }
        if result.final.failed_members:
            entries[method]["failed_members"] = int(result.final.failed_members)
        if result.status.diverged:
            continue
        found = diagnose(result.extra, spin_up=spin_up)
        write_figure(diagnostics(result.extra, spin_up=spin_up), run.out / f"{method}_diagnostics.png")
        entries[method]["diagnostics"] = {kind: dataclasses.asdict(one) for kind, one in found.items()}
        rows += [
            [f"{TITLES[method]}, {kind}", *(getattr(one, name) for name in _COLUMNS)] for kind, one in found.items()
        ]
    if rows:
        run.tables["Innovations"] = make_table(["method, variable", *_COLUMNS.values()], rows)
    return entries
