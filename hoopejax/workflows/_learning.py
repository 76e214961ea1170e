"""What `run` does for a climatology that learns: set it up, and write and draw what it has learned."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._messages import argument
from ..analysis._method import climatology_of
from ..config._keywords import Keywords
from ..config._methods import METHODS
from ..cycle._experiment import Experiment
from ..cycle._scores import Truth
from ..experiments._recipe import Recipe
from ..experiments._report import FinishedRun
from ..io.results._tuned import write_tuned
from ..models._closure import StateDependent, check_predictors
from ..plots._closure import learned_climatology
from ..storage._report import ReportWriter
from ..tuning._closures import learn_climatology

_VALUES_IN_FIGURES = 20_000


def choose_learning(recipe: Recipe, keywords: Keywords) -> dict[str, Any] | None:
    """The keywords for `learn_climatology`, or None for no learning."""
    switch = argument("learn_climatology", True)
    methods = [METHODS[name] for name in keywords.method or recipe.methods]
    can_learn = not methods or any(method.constraint and method.is_filter for method in methods)
    if keywords.learn_climatology and not can_learn:
        raise InputError(f"{switch} needs a filter with a climatology. Give {argument('method', 'rtc')} or pso.")
    chosen = {"predictors": check_predictors(keywords.predictors), "logarithm": keywords.logarithm}
    chosen = {name: value for name, value in chosen.items() if value is not None}
    if keywords.learn_climatology or (recipe.learns and can_learn):
        return {**recipe.learning, **chosen}
    if chosen:
        raise InputError(f"{argument(next(iter(chosen)))} applies only together with {switch}.")
    return None


def with_learning(experiment: Experiment, choices: Mapping[str, Any] | None) -> Experiment:
    """A method's experiment with a climatology that learns, if it has a climatology."""
    if choices is not None and not jax.tree.leaves(experiment.ensemble.parameters):
        raise InputError(f"{argument('learn_climatology', True)} does not apply to an experiment with no parameters.")
    if choices is None or climatology_of(experiment.letkf) is None:
        return experiment
    return learn_climatology(experiment, **choices)


def report_learning(report: ReportWriter, run: FinishedRun) -> None:
    """Write and draw each method's learned climatology, and add to its scores whether that has settled."""
    for method, result in run.results.items():
        experiment, fit = run.experiments[method], result.final._fit
        if fit is None or result.status.diverged or not isinstance(model := experiment.model, StateDependent):
            continue
        learned = dataclasses.replace(experiment, model=model.with_closure(fit.closure))
        write_tuned(learned, report.out / f"tuned_{method}.json", report.settings)
        figure = learned_climatology(learned, truth=_sample(experiment.truth, experiment.spin_up))
        report.figure(f"climatology_{method}", figure)
        run.scores[method]["climatology_settled"] = not fit.problems()


def _sample(truth: Truth | None, first: int) -> Truth | None:
    """A few of the scored cycles, evenly spread."""
    if truth is None or not (leaves := jax.tree.leaves(truth.parameters)):
        return None
    cycles, rows = len(leaves[0]), max(1, _VALUES_IN_FIGURES // leaves[0][0].size)
    return truth[np.unique(np.linspace(min(first, cycles - 1), cycles - 1, rows).astype(int))]  # pyright: ignore
