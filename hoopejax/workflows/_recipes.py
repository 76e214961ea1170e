"""The recipe of a workflow's `experiment`: a name, or the user's own from a TOML file or an object."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import hoopejax as hj

from .._arrays import field_names, name_leaves
from .._errors import InputError, argument
from ..analysis._method import climatology_of
from ..config._methods import method_titles
from ..config._toml import ExperimentFile
from ..cycle._problem import fields_of
from ..experiments._catalog import named_recipe, refuse_own_arguments
from ..experiments._recipe import Recipe
from ..experiments._report import SCORES, FinishedRun
from ..io._output import strict_json
from ..storage._report import ReportWriter

# The arguments that only some experiments have. A recipe takes them as the keywords of its class.
OWN_KEYWORDS = ("stations", "boundary", "truncation", "spin_up_days", "pressure_levels", "perfect_model")
OWN_KEYWORDS += ("observations", "runs", "weighting", "catchment", "calibrate_until")
_COLUMNS = {
    "bias": "mean",
    "rms": "RMS",
    "consistency": "consistency",
    "error_std": "assumed error",
    "desroziers_error_std": "Desroziers' error",
}


def find_recipe(experiment: str | hj.Experiment, own: dict[str, Any]) -> Recipe:
    """The recipe of a name, a TOML file or an object. `own` are those of `OWN_KEYWORDS` that the user gave."""
    if isinstance(experiment, str) and not experiment.lower().endswith(".toml"):
        return named_recipe(experiment, own)
    refuse_own_arguments(list(own))
    return ObjectRecipe(experiment) if isinstance(experiment, hj.Experiment) else TomlRecipe(Path(experiment))


class _UsersRecipe(Recipe):
    """It may have no truth, so its report judges the innovations too."""

    _names: dict[str, list[str]]
    """The fields of the "state" and of the "parameter"."""

    def extra(self, model: hj.Model) -> Callable[[hj.Cycle], Any]:
        return hj.departures(model)

    def scores(self, result: hj.Result) -> dict[str, Array]:
        """Every field's scores. Those of the first of each part also stand as "state" and "parameter"."""
        scores = result.summary()
        for part, names in self._names.items():
            first = next((name for name in names if f"{name}_rmse" in scores), None)
            for prefix in ("", "smoothed_") if first else ():
                for measure in dataclasses.fields(hj.Score):
                    if (value := scores.get(f"{prefix}{first}_{measure.name}")) is not None:
                        scores.setdefault(f"{prefix}{part}_{measure.name}", value)
        return scores

    def report(self, report: ReportWriter, run: FinishedRun) -> None:
        super().report(report, run)
        rows, spin_up, titles = [], run.experiment.spin_up, method_titles(run.experiment)
        for method, result in run.results.items():
            scores = run.scores[method]
            scores |= {name: scores.get(name) for name in (*SCORES, "diagnostics")}
            if result.final.failed_members:
                scores["failed_members"] = int(result.final.failed_members)
            if result.status.diverged:
                continue
            report.figure(f"{method}_diagnostics", hj.plots.diagnostics(result.extra, spin_up=spin_up))
            found = hj.diagnose(result.extra, spin_up=spin_up)
            scores["diagnostics"] = {kind: dataclasses.asdict(one) for kind, one in found.items()}
            for kind, one in found.items():
                rows.append([f"{titles[method]}, {kind}", *(getattr(one, name) for name in _COLUMNS)])
        if rows:
            report.table("Innovations", ["method, variable", *_COLUMNS.values()], rows)


class TomlRecipe(ExperimentFile, _UsersRecipe):
    """An experiment file, with what the workflows need to know of it."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        settings = self.settings
        self._names = {"state": list(settings.state), "parameter": list(settings.parameters)}
        self.name, self.values = path.stem, _count_values(self.fields.mean)
        self.sweep_members = tuple(settings.sweep.members)
        self.state_inflation = settings.sweep.state_inflation[0], settings.sweep.state_inflation[1]
        self.parameter_inflation = settings.sweep.parameter_inflation[0], settings.sweep.parameter_inflation[1]
        self.choices, self.files, self.arrays = {"experiment": path}, self.other_files(), self.held_arrays()
        self.synthetic, self.physical = settings.twin is not None, self.has_transform
        self.learns = settings.filter.learn_climatology
        self.learning = settings.filter.chosen("predictors", "logarithm")
        self.methods, self.sections = settings.method, settings.method_sections
        self.field_order, self.most_members = [*settings.parameters, *settings.state], self.fields.stored
        self.sampler = getattr(settings.calibration, "sampler", None) or self.sampler
        self.has_climatology = bool(settings.chosen("climatology", "calibration"))


class ObjectRecipe(_UsersRecipe):
    """The recipe of a finished `Experiment`. Fewer cycles or members than it has are its first ones."""

    name = "experiment"
    state_inflation = parameter_inflation = (1.0, 2.0)
    synthetic = False

    def __init__(self, whole: hj.Experiment) -> None:
        self._whole, self.cycles, self.members = whole, len(whole.observations), whole.ensemble.size
        self.values, self.most_members = _count_values(whole.ensemble) // self.members, self.members
        self.has_climatology = self.climatology() is not None
        fields = eqx.filter_eval_shape(fields_of, whole.model, whole.ensemble)
        self._names = {
            "state": field_names(fields.state, "state"),
            "parameter": field_names(fields.parameters, "parameter"),
        }
        # Functions cannot be hashed, so the experiment is identified by its first two analyses.
        with self.device_for(self.members):
            first = dataclasses.replace(whole, observations=whole.observations[:2], truth=None, spin_up=0).run()
        arrays = {**vars(whole), "first analyses": (first.state, first.parameters)}
        self.arrays = name_leaves(eqx.filter(arrays, eqx.is_array), "value")
        self.files = {"filter": [strict_json(jax.tree.map(lambda _: 0, whole.letkf))], "spin_up": whole.spin_up}

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        whole = self._whole
        for name, size, most in (("cycles", cycles, self.cycles), ("members", members, self.members)):
            if size > most:
                raise InputError(f"{argument(name)} is {size}, but the experiment has only {most}.")
        if whole.spin_up >= cycles:
            raise InputError(
                f"The spin-up of {whole.spin_up} cycles leaves none to score. Give more {argument('cycles')}."
            )
        return first_members(first_cycles(whole, cycles), members)

    def climatology(self) -> hj.Climatology | None:
        return climatology_of(self._whole.letkf)


def _count_values(tree: Any) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def first_cycles(experiment: hj.Experiment, cycles: int) -> hj.Experiment:
    """The experiment with only its first cycles."""
    truth = experiment.truth and experiment.truth[:cycles]
    return dataclasses.replace(experiment, observations=experiment.observations[:cycles], truth=truth)


def first_members(experiment: hj.Experiment, members: int) -> hj.Experiment:
    """The experiment with only the first members of its ensemble."""
    return dataclasses.replace(experiment, ensemble=jax.tree.map(lambda x: x[:members], experiment.ensemble))
