"""The experiments, models and benchmark cases that the workflows know by name. They reach them only through here."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._errors import InputError, argument, suggestion
from ._free_runs import simulate_lorenz, simulate_speedy
from ._recipe import Recipe
from ._simulations import SIMULATIONS
from .atmosphere._recipe import AtmosphereRecipe
from .benchmark._cases import choose_cases as choose_cases
from .convection._recipe import ConvectionRecipe, SpeedyRecipe
from .lorenz._recipe import Sakov2008Recipe, Sakov2012Recipe, TwoScaleRecipe
from .rivers._recipe import RiverRecipe

# Where several have one name, the first that takes all the user's arguments is used.
_RECIPES = (TwoScaleRecipe, Sakov2008Recipe, Sakov2012Recipe, RiverRecipe, ConvectionRecipe, AtmosphereRecipe)


class FreeRun(NamedTuple):
    """How `simulate` runs a model.

    Attributes:
        run: From a report, the seed and its own keywords to the summary. It adds to the report's settings.
        folder: The usual name of the results.
        values: How many numbers a point of the model holds. It decides which work is small enough for the CPU.
    """

    run: Callable[..., Mapping[str, Any]]
    folder: str
    values: int


def named_recipe(name: str, own: Mapping[str, Any]) -> Recipe:
    """The recipe of a name. `own` are the arguments that only some experiments have."""
    recipes = [recipe for recipe in _RECIPES if recipe.name == name.lower()]
    if not recipes:
        names = dict.fromkeys(recipe.name for recipe in _RECIPES)
        hint = suggestion(name, names) or f" Choose from {', '.join(names)}, or give a TOML file."
        raise InputError(f"There is no experiment {name!r}.{hint}")
    refuse_own_arguments([keyword for keyword in own if not any(_takes(recipe, keyword) for recipe in recipes)])
    foreign = [[keyword for keyword in own if not _takes(recipe, keyword)] for recipe in recipes]
    if all(foreign):
        first, second = argument(foreign[-1][0]), argument(foreign[0][0])
        raise InputError(f"{first} does not apply together with {second}. Leave one out.")
    return recipes[foreign.index([])](**own)


def refuse_own_arguments(keywords: list[str]) -> None:
    """Refuse arguments of other experiments, and say whose they are."""
    for keyword in keywords:
        owners = dict.fromkeys(recipe.name for recipe in _RECIPES if _takes(recipe, keyword))
        raise InputError(f"{argument(keyword)} applies only to {' and '.join(owners)}. Leave it out.")


def named_free_run(model: str, own: Mapping[str, Any]) -> FreeRun:
    """The free run of a model in `SIMULATIONS`, which must take all these arguments."""
    for keyword in sorted(own.keys() - SIMULATIONS[model].defaults.keys()):
        raise InputError(f"{argument(keyword)} does not apply to {model}. Leave it out.")
    if model == "speedy":
        return FreeRun(simulate_speedy, model, SpeedyRecipe.values)
    values = 21 if model == "two-scale-lorenz96" else 1
    return FreeRun(functools.partial(simulate_lorenz, model), f"{model}-simulation", values)


def _takes(recipe: type[Recipe], keyword: str) -> bool:
    return keyword in inspect.signature(recipe).parameters
