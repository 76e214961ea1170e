"""The first steps of an experiment command: make the problem, find its climatology, choose the filters."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from .._arrays import check_range, copy_with, count
from .._errors import InputError
from ..analysis._climatology import Climatology
from ..analysis._hoope import PSO, RTC
from ..analysis._letkf import LETKF
from ..analysis._localization import GaussianTaper
from ..calibration._calibrate import Calibration
from ..experiments._experiment import Experiment
from ..io._output import write_figure
from ..io.results._climatology import write_climatology
from ..models._bounded import Bounded
from ..models._closure import StateDependent
from ..models._model import steps_in
from ..plots._estimates import posterior
from ._options import Method, numbers, parse_climatology, parse_inflation
from ._recipes import Recipe
from ._terminal import progress_bar, say

TITLES = {"nohoope": "NOHOOPE", "pso": "HOOPE-PSO", "rtc": "HOOPE-RTC", "letkf": "LETKF"}


def keys(seed: int) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The experiment's key, which is `jax.random.key(seed)` as in Python, and the calibration's."""
    return (key := jax.random.key(seed)), jax.random.fold_in(key, 2**31 - 1)


def build(
    recipe: Recipe,
    seed: int,
    cycles: int | None,
    members: int | None,
    *,
    inflation: str | None = None,
    radius: str | None = None,
    step_size: float | None = None,
) -> Experiment:
    """The experiment, with the flags applied to its model and its usual filter."""
    cycles = count(recipe.cycles if cycles is None else cycles, "--cycles")
    members = count(recipe.members if members is None else members, "--members", least=2)
    with progress_bar("Set-up"):
        experiment = jax.block_until_ready(recipe.build(keys(seed)[0], cycles=cycles, members=members))
    letkf, model = experiment.letkf, experiment.model
    if inflation is not None:
        has_parameters = experiment.ensemble.parameters is not None
        letkf = letkf.with_inflation(parse_inflation(inflation, has_parameters=has_parameters))
    if radius is not None and radius.strip().lower() == "none":
        letkf = copy_with(letkf, localization=None)
    elif radius is not None:
        if len(values := numbers(radius) or []) != 1:
            raise InputError(f"--radius must be a number or 'none', not {radius!r}.")
        taper = letkf.localization or GaussianTaper(1.0)
        letkf = copy_with(letkf, localization=copy_with(taper, radius=check_range(values[0], "--radius", above=0)))
    if step_size is not None:
        if recipe.large or "step_size" not in {field.name for field in dataclasses.fields(model)}:
            raise InputError(f"--step-size: the model of {recipe.name} has a fixed step.")
        model = copy_with(model, step_size=float(check_range(step_size, "--step-size", above=0)))
        steps_in(model, experiment.observations.interval, "observations' interval")
    return dataclasses.replace(experiment, model=model, letkf=letkf)


def with_bounds(experiment: Experiment, text: str) -> Experiment:
    """The experiment with --bounds applied to its model."""
    if experiment.ensemble.parameters is None:
        raise InputError("--bounds does not apply to an experiment with no parameters. Leave it out.")
    if len(ends := numbers(text) or []) != 2 or not ends[0] < ends[1]:
        raise InputError(f"--bounds must be LOWER,UPPER, such as 1,20 or 0,inf, not {text!r}.")
    model = experiment.model
    if isinstance(model, StateDependent):  # The limits hold for the sum, which is what the inner model receives.
        return dataclasses.replace(experiment, model=copy_with(model, model=Bounded(model.model, ends[0], ends[1])))
    return dataclasses.replace(experiment, model=Bounded(model, ends[0], ends[1]))


def choose_methods(recipe: Recipe, experiment: Experiment, chosen: list[Method] | None) -> list[str]:
    """The methods to run, each once."""
    allowed = ["letkf"] if experiment.ensemble.parameters is None else ["nohoope", "pso", "rtc"]
    for method in chosen or ():
        if method not in allowed:
            raise InputError(f"--method {method} does not apply to {recipe.name}. Choose from {', '.join(allowed)}.")
    return list(dict.fromkeys(map(str, chosen))) if chosen else allowed


def calibration_of(recipe: Recipe, experiment: Experiment, seed: int, **options: Any) -> Calibration:
    """The offline step. Options that are None take their defaults."""
    if recipe.calibrate is None:
        raise InputError(f"{recipe.name} has no offline step. If it has parameters, give --climatology MEAN,STD.")
    options = {name: value for name, value in options.items() if value is not None}
    with progress_bar("Calibration"):
        calibration = jax.block_until_ready(recipe.calibrate(experiment, *keys(seed), **options))
    for problem in calibration.problems():
        say(f"Warning: {problem}")
    return calibration


def find_climatology(
    recipe: Recipe,
    experiment: Experiment,
    methods: list[str],
    source: str | None,
    seed: int,
    window: int | None,
) -> tuple[Climatology | None, Calibration | None]:
    """The climatology that was given, or else a calibrated one if any method needs it."""
    if source is not None:
        if experiment.ensemble.parameters is None:
            raise InputError(f"--climatology does not apply to {recipe.name}, which has no parameters.")
        return parse_climatology(source), None
    if not {"pso", "rtc"} & set(methods):
        return None, None
    if recipe.climatology is not None:
        if window is not None:
            raise InputError(f"--window does not apply to {recipe.name}. Leave it out.")
        return recipe.climatology(), None
    calibration = calibration_of(recipe, experiment, seed, window=window)
    return calibration.climatology, calibration


def filter_for(method: str, letkf: LETKF, climatology: Climatology | None) -> LETKF:
    """The experiment's filter with a method's constraint."""
    constraint = {"pso": PSO, "rtc": RTC}.get(method)
    return copy_with(letkf, constraint=constraint(climatology) if constraint and climatology else None)


def save_climatology(
    climatology: Climatology | None,
    calibration: Calibration | None,
    recipe: Recipe,
    out: Path,
    settings: dict[str, Any],
) -> dict[str, Any]:
    """Write a calibration's file and figure, and return what summary.json says of the climatology."""
    entries: dict[str, Any] = {"climatology": None}
    if climatology is not None:
        entries["climatology"] = {name: part for name, part in vars(climatology).items() if part is not None}
    if calibration is not None:
        write_climatology(calibration, out / "climatology.nc", settings)
        write_figure(posterior(calibration, recipe.label), out / "posterior.png")
        entries["calibration"] = calibration_entry(calibration)
    return entries


def calibration_entry(calibration: Calibration) -> dict[str, Any]:
    """What summary.json says of the offline step."""
    names = ("r_hat", "effective_sample_size", "acceptance", "failed_runs")
    return {**{name: getattr(calibration, name) for name in names}, "problems": calibration.problems()}


def _plain(setting: Any) -> Any:
    """A filter or a part of one as JSON can hold it."""
    if dataclasses.is_dataclass(setting):
        return {"kind": type(setting).__name__, **_plain(vars(setting))}
    if isinstance(setting, dict):
        return {name: _plain(value) for name, value in setting.items()}
    return setting


def describe(recipe: Recipe, experiment: Experiment, seed: int, **more: Any) -> dict[str, Any]:
    """The settings that every output file records."""
    return {
        "experiment": recipe.name,
        "seed": seed,
        "members": experiment.ensemble.size,
        "cycles": len(experiment.observations),
        "spin_up": experiment.spin_up,
        "step_size": experiment.model.step_size,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "filter": _plain(experiment.letkf),
        **more,
    }
