"""The experiments that the commands know by name."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxtyping import Array, PRNGKeyArray

from .._errors import InputError, suggestion
from ..analysis._climatology import Climatology
from ..calibration._calibrate import Calibration
from ..cycle._result import Result
from ..experiments import _lorenz
from ..experiments._experiment import Experiment
from ._options import flag_of
from ._pieces import Pieces

_FEWEST_CALIBRATION_CYCLES = 4000


def _dapper_scores(result: Result) -> dict[str, Array]:
    """The published scores of these set-ups are time means of the spatial RMS error."""
    summary = result.summary()
    return summary | {name.replace("_mean", ""): x for name, x in summary.items() if name.endswith("_mean_rmse")}


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How the commands make, calibrate and score one experiment.

    Attributes:
        name: For folders and messages.
        build: From a key, `cycles` and `members` to the experiment. A smaller ensemble is the first members
            of a larger one, and nothing else depends on its size.
        cycles, members: The defaults.
        full_cycles: The length of the published run, if the default is shorter.
        calibrate: From the experiment, the key that built it, its own key and options to the offline step.
        scores: A result's numbers, among them `state_rmse` and, if there are parameters, `parameter_rmse`.
        label: The name, in figures, of the field that they show.
        sweep_members, state_inflation, parameter_inflation: A sweep's ensemble sizes and its axes' ends.
        climatology: Gives a ready-made one, which spares the offline step.
        pieces: How `run` cuts up a run, and what it keeps.
        report: Writes a run's files and figures in its own way, and returns more scores by method.
        extra: From the model to the function that `run` saves of each cycle.
        flags: The values of flags that only this experiment has.
        large: Whether `run` uses all cores, and gives `build` a `truth_folder`.
    """

    name: str
    build: Callable[..., Experiment]
    cycles: int
    members: int
    full_cycles: int | None = None
    calibrate: Callable[..., Calibration] | None = None
    scores: Callable[[Result], dict[str, Array]] = Result.summary
    label: str = "state"
    sweep_members: tuple[int, ...] = ()
    state_inflation: tuple[float, float] = (1.0, 1.3)
    parameter_inflation: tuple[float, float] = (1.0, 1.3)
    climatology: Callable[[], Climatology] | None = None
    pieces: Pieces = dataclasses.field(default_factory=Pieces)
    report: Callable[..., dict[str, dict[str, float]]] | None = None
    extra: Callable[..., Callable] | None = None
    flags: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    large: bool = False


def _calibrate_lorenz96(twin: Experiment, twin_key: PRNGKeyArray, key: PRNGKeyArray, **options: Any) -> Calibration:
    observations = twin.observations
    if len(observations) < _FEWEST_CALIBRATION_CYCLES:
        observations = _lorenz.two_scale_lorenz96(twin_key, cycles=_FEWEST_CALIBRATION_CYCLES).observations
    return _lorenz.calibrate_lorenz96(twin.model, observations, key, **options)  # pyright: ignore


_RECIPES = (
    Recipe(
        "lorenz96",
        _lorenz.two_scale_lorenz96,
        cycles=7200,
        members=20,
        full_cycles=_lorenz.PAPER_CYCLES,
        calibrate=_calibrate_lorenz96,
        label="forcing F",
        sweep_members=(10, 20, 40),
        state_inflation=(1.05, 2.55),
        parameter_inflation=(1.05, 7.05),
    ),
    Recipe("sakov2008", _lorenz.sakov2008, cycles=10_000, members=7, scores=_dapper_scores),
    Recipe("sakov2012", _lorenz.sakov2012, cycles=20_000, members=10, scores=_dapper_scores),
)


def find_recipe(name: str, **speedy_flags: Any) -> Recipe:
    """The recipe that the EXPERIMENT argument names. `speedy_flags` are the ones that were given."""
    if name.lower() == "speedy":
        from ._speedy_recipe import SpeedyFlags

        return SpeedyFlags(**speedy_flags).recipe()
    for flag in speedy_flags:
        raise InputError(f"{flag_of(flag)} applies only to speedy. Leave it out.")
    if name.lower().endswith(".toml"):
        from ._toml_recipe import recipe_from_toml

        return recipe_from_toml(Path(name))
    recipes = {recipe.name: recipe for recipe in _RECIPES}
    if name.lower() not in recipes:
        names = [*recipes, "speedy"]
        hint = suggestion(name, names) or f" Choose from {', '.join(names)}."
        raise InputError(f"There is no experiment {name!r}.{hint}")
    return recipes[name.lower()]
