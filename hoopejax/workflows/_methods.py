"""Which methods a workflow runs, and each one's experiment."""

import dataclasses

import jax

import hoopejax as hj

from .._errors import InputError
from .._messages import argument
from ..config._methods import CUSTOM, METHODS
from ..experiments._recipe import keys
from ._task import Task


def choose_methods(task: Task, experiment: hj.Experiment) -> list[str]:
    """The chosen methods, or the usual ones. An experiment whose own method is no filter has only that one."""
    if isinstance(experiment.letkf, hj.Filter):
        allowed = [name for name, method in METHODS.items() if method.fits(experiment) and name != CUSTOM]
        usual = task.recipe.methods or _usual_filters(experiment)
    else:
        allowed = usual = ["4dvar" if isinstance(experiment.letkf, hj.FourDVar) else CUSTOM]
    methods = list(dict.fromkeys(task.keywords.method or usual))
    for method in methods:
        if method not in allowed:
            raise InputError(
                f"{argument('method', method)} does not apply to {task.recipe.name}. Choose from {', '.join(allowed)}."
            )
    return methods


def choose_filters(task: Task, experiment: hj.Experiment, work: str) -> list[str]:
    """`choose_methods` for `sweep` and `tune`. Their `work` is on a filter's settings."""
    methods = choose_methods(task, experiment)
    others = [method for method in methods if not METHODS[method].is_filter]
    if not isinstance(experiment.letkf, hj.Filter):
        raise InputError(f"This workflow {work}s a filter's settings. For another method, call hoopejax.{work}.")
    if task.keywords.method and others:
        raise InputError(f"{argument('method', others[0])} has no filter's settings to {work}. Choose a filter.")
    return [method for method in methods if method not in others] or _usual_filters(experiment)


def _usual_filters(experiment: hj.Experiment) -> list[str]:
    return [name for name, method in METHODS.items() if method.is_usual and method.fits(experiment)]


def needs_climatology(experiment: hj.Experiment, methods: list[str]) -> bool:
    """Whether one of the methods is yet to be given a climatology."""
    is_built = isinstance(experiment.letkf, hj.Filter) and experiment.ensemble.parameters is not None
    return is_built and any(METHODS[method].constraint for method in methods)


def with_method(task: Task, experiment: hj.Experiment, name: str, climatology: hj.Climatology | None) -> hj.Experiment:
    """The experiment with a named method. It gets a key if it has none and its filter draws random numbers."""
    if not isinstance(experiment.letkf, hj.Filter):
        return experiment
    built = METHODS[name].build(experiment.letkf, climatology, getattr(task.recipe, "sections", {}))
    key = experiment.key
    if key is None and any(letkf.needs_key for letkf in _filters_in(built)):
        key = jax.random.fold_in(keys(task.keywords.seed)[1], 2**31 - 1)
    return dataclasses.replace(experiment, letkf=built, key=key)


def _filters_in(method: object) -> list[hj.Filter]:
    parts = jax.tree.leaves(method, is_leaf=lambda part: isinstance(part, hj.Filter))
    return [part for part in parts if isinstance(part, hj.Filter)]


def refuse_idle_keywords(task: Task, experiment: hj.Experiment, methods: list[str]) -> None:
    """Refuse an argument of `run` that none of its methods would use."""
    idle = []
    if task.keywords.lag and methods != [CUSTOM] and not any(METHODS[method].is_filter for method in methods):
        idle.append("lag")
    is_own = not isinstance(experiment.letkf, hj.Filter)
    if is_own:
        idle += task.keywords.given("climatology", "learn_climatology", "window")
    if is_own or not _filters_in([with_method(task, experiment, method, None).letkf for method in methods]):
        idle += sorted(task.filter_settings.model_fields_set)
    if idle:
        method = f"the experiment's own {type(experiment.letkf).__name__}" if is_own else METHODS[methods[0]].title
        raise InputError(f"{argument(idle[0])} is for a filter, and does not apply to {method}. Leave it out.")
