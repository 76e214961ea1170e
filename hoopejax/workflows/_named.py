"""The experiments that the workflows know by name."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtyping import Array, PRNGKeyArray

from .._errors import InputError, suggestion
from .._messages import argument
from .._placement import check_device
from ..calibration._calibrate import Calibration
from ..config._arguments import File, given
from ..cycle._experiment import Experiment
from ..cycle._result import Result
from ..experiments._recipe import Recipe
from ..experiments.atmosphere._recipe import real_atmosphere_recipe
from ..experiments.convection._recipe import speedy_recipe
from ..experiments.lorenz import _setup as _lorenz
from ..experiments.rivers._recipe import river_recipe
from ..storage._pieces import Pieces
from ._own import recipe_from_experiment, recipe_from_toml

_FEWEST_CALIBRATION_CYCLES = 4000


def _dapper_scores(result: Result) -> dict[str, Array]:
    """The published scores of these set-ups are time means of the spatial RMS error."""
    summary = result.summary()
    return summary | {name.replace("_mean", ""): x for name, x in summary.items() if name.endswith("_mean_rmse")}


def _calibrate_lorenz96(twin: Experiment, twin_key: PRNGKeyArray, key: PRNGKeyArray, **options: Any) -> Calibration:
    observations = twin.observations
    if len(observations) < _FEWEST_CALIBRATION_CYCLES:
        observations = _lorenz.two_scale_lorenz96(twin_key, cycles=_FEWEST_CALIBRATION_CYCLES).observations
    return _lorenz.calibrate_lorenz96(twin.model, observations, key, **options)  # pyright: ignore


def _lorenz96_recipe() -> Recipe:
    return Recipe(
        "lorenz96",
        _lorenz.two_scale_lorenz96,
        cycles=7200,
        members=20,
        full_cycles=_lorenz.PAPER_CYCLES,
        calibrate=_calibrate_lorenz96,
        label="forcing F",
        pieces=Pieces(brief_up_to=200_000),
        sweep_members=(10, 20, 40),
        state_inflation=(1.05, 2.55),
        parameter_inflation=(1.05, 7.05),
        values=18,
    )


# The keywords of each function are the arguments that only its experiment has. Where a name has several functions,
# the first that takes all those given is used.
_NAMED: list[tuple[str, Callable[..., Recipe]]] = [
    ("lorenz96", _lorenz96_recipe),
    ("sakov2008", lambda: Recipe("sakov2008", _lorenz.sakov2008, 10_000, members=7, scores=_dapper_scores, values=40)),
    ("sakov2012", lambda: Recipe("sakov2012", _lorenz.sakov2012, 20_000, members=10, scores=_dapper_scores, values=3)),
    ("river", river_recipe),
    ("speedy", speedy_recipe),
    ("speedy", real_atmosphere_recipe),
]


def find_recipe(experiment: File | Experiment, **own: Any) -> Recipe:
    """The recipe of a name, a TOML file or an object. `own` are the arguments that only some experiments have."""
    check_device()
    own = given(**own)
    if isinstance(experiment, Experiment):
        makers = [lambda: recipe_from_experiment(experiment)]
    elif not isinstance(experiment, File):
        raise InputError(f"experiment must be a name, a TOML file or an Experiment, not {type(experiment).__name__}.")
    elif (name := os.fspath(experiment)).lower().endswith(".toml"):
        makers = [lambda: recipe_from_toml(Path(name))]
    elif not (makers := [make for known, make in _NAMED if known == name.lower()]):
        hint = suggestion(name, dict(_NAMED)) or f" Choose from {', '.join(dict(_NAMED))}, or give a TOML file."
        raise InputError(f"There is no experiment {name!r}.{hint}")
    for make in makers:
        if not (foreign := [keyword for keyword in own if not _takes(make, keyword)]):
            return make(**own)
    if any(_takes(make, foreign[0]) for make in makers):
        other = next(keyword for keyword in own if not _takes(makers[0], keyword))
        raise InputError(f"{argument(foreign[0])} does not apply together with {argument(other)}. Leave one out.")
    owners = dict.fromkeys(known for known, make in _NAMED if _takes(make, foreign[0]))
    raise InputError(f"{argument(foreign[0])} applies only to {' and '.join(owners)}. Leave it out.")


def _takes(make: Callable[..., Recipe], keyword: str) -> bool:
    return keyword in inspect.signature(make).parameters
