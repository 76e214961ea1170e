"""The experiments and the benchmark cases that the workflows know by name. They reach them only through here."""

import inspect
from collections.abc import Mapping
from typing import Any

from .._errors import InputError, argument, suggestion
from ._recipe import Recipe
from .atmosphere._recipe import AtmosphereRecipe
from .benchmark._cases import choose_cases as choose_cases
from .benchmark._timing import compare_devices as compare_devices
from .convection._recipe import ConvectionRecipe
from .lorenz._recipe import Sakov2008Recipe, Sakov2012Recipe, Spantini2019Recipe, TwoScaleRecipe
from .rivers._recipe import RiverRecipe

# Where several have one name, the first that takes all the user's arguments is used.
_RECIPES = (
    TwoScaleRecipe,
    Sakov2008Recipe,
    Sakov2012Recipe,
    Spantini2019Recipe,
    RiverRecipe,
    ConvectionRecipe,
    AtmosphereRecipe,
)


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


def _takes(recipe: type[Recipe], keyword: str) -> bool:
    return keyword in inspect.signature(recipe).parameters
