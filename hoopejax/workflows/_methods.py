"""Which methods a workflow runs, and each one's experiment."""

import dataclasses

import jax

from .._errors import InputError
from .._messages import argument
from ..analysis._climatology import Climatology
from ..analysis._filter import Filter
from ..config._keywords import Keywords
from ..config._methods import CUSTOM, METHODS
from ..cycle._experiment import Experiment
from ..experiments._recipe import Recipe, keys
from ..variational._four_d_var import FourDVar


def choose_methods(recipe: Recipe, experiment: Experiment, chosen: list[str] | None) -> list[str]:
    """The chosen methods, or the usual ones. An experiment whose own method is no filter has only that one."""
    if isinstance(experiment.letkf, Filter):
        allowed = [name for name, method in METHODS.items() if method.fits(experiment) and name != CUSTOM]
        usual = list(recipe.methods) or _usual_filters(experiment)
    else:
        allowed = usual = ["4dvar" if isinstance(experiment.letkf, FourDVar) else CUSTOM]
    for method in chosen or usual:
        if method not in allowed:
            raise InputError(
                f"{argument('method', method)} does not apply to {recipe.name}. Choose from {', '.join(allowed)}."
            )
    return list(dict.fromkeys(chosen or usual))


def choose_filters(recipe: Recipe, experiment: Experiment, chosen: list[str] | None, work: str) -> list[str]:
    """`choose_methods` for `sweep` and `tune`. Their `work` is on a filter's settings."""
    methods = choose_methods(recipe, experiment, chosen)
    others = [method for method in methods if not METHODS[method].is_filter]
    if not isinstance(experiment.letkf, Filter):
        raise InputError(f"This workflow {work}s a filter's settings. For another method, call hoopejax.{work}.")
    if chosen and others:
        raise InputError(f"{argument('method', others[0])} has no filter's settings to {work}. Choose a filter.")
    return [method for method in methods if method not in others] or _usual_filters(experiment)


def _usual_filters(experiment: Experiment) -> list[str]:
    return [name for name, method in METHODS.items() if method.is_usual and method.fits(experiment)]


def needs_climatology(experiment: Experiment, methods: list[str]) -> bool:
    """Whether one of the methods is yet to be given a climatology."""
    is_built = isinstance(experiment.letkf, Filter) and experiment.ensemble.parameters is not None
    return is_built and any(METHODS[method].constraint for method in methods)


def with_method(
    recipe: Recipe, experiment: Experiment, method: str, climatology: Climatology | None, seed: int
) -> Experiment:
    """The experiment with a named method. It gets a key if it has none and its filter draws random numbers."""
    if not isinstance(experiment.letkf, Filter):
        return experiment
    built = METHODS[method].build(experiment.letkf, climatology, getattr(recipe, "sections", {}))
    key = experiment.key
    if key is None and any(letkf.needs_key for letkf in _filters_in(built)):
        key = jax.random.fold_in(keys(seed)[1], 2**31 - 1)
    return dataclasses.replace(experiment, letkf=built, key=key)


def _filters_in(method: object) -> list[Filter]:
    parts = jax.tree.leaves(method, is_leaf=lambda part: isinstance(part, Filter))
    return [part for part in parts if isinstance(part, Filter)]


def refuse_idle_keywords(recipe: Recipe, experiment: Experiment, methods: list[str], keywords: Keywords) -> None:
    """Refuse an argument of `run` that none of its methods would use."""
    idle = []
    if keywords.lag and methods != [CUSTOM] and not any(METHODS[method].is_filter for method in methods):
        idle.append("lag")
    is_own = not isinstance(experiment.letkf, Filter)
    if is_own:
        idle += keywords.given("climatology", "learn_climatology", "window")
    if is_own or not _filters_in([with_method(recipe, experiment, method, None, 0).letkf for method in methods]):
        idle += sorted(keywords.filter_settings().model_fields_set)
    if idle:
        method = f"the experiment's own {type(experiment.letkf).__name__}" if is_own else METHODS[methods[0]].title
        raise InputError(f"{argument(idle[0])} is for a filter, and does not apply to {method}. Leave it out.")
