"""The steps of `hoopejax run` that have to do with devices and with resuming."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from .._errors import InputError
from .._shards import sharded
from ..analysis._climatology import Climatology
from ..cycle._result import Result, Save
from ..cycle._smoother import Smoother
from ..experiments._experiment import Experiment
from ..io._output import write_json
from ..io.results._climatology import read_climatology, write_climatology
from . import _setup
from ._options import Method, flag_of
from ._pieces import run_in_pieces
from ._recipes import Recipe
from ._resume import RunFolder
from ._terminal import progress_bar


def devices(*, share: bool) -> contextlib.AbstractContextManager:
    """The block in which the methods run."""
    return sharded() if share else contextlib.nullcontext()


def published_cycles(recipe: Recipe, cycles: int | None) -> int:
    """The length that --paper stands for."""
    if recipe.full_cycles is None:
        raise InputError(f"--paper does not apply to {recipe.name}, which is not from the paper. Give --cycles.")
    if cycles not in (None, recipe.full_cycles):
        raise InputError(f"--paper means --cycles {recipe.full_cycles}. Give one of the two.")
    return recipe.full_cycles


def flags_of(
    name: str,
    recipe: Recipe,
    methods: list[Method] | None,
    cycles: int | None,
    members: int | None,
    **more: Any,
) -> dict[str, Any]:
    """All that decides the result of a run, by flag."""
    if more["climatology"] is not None and Path(more["climatology"]).is_file():
        more["climatology"] = Path(more["climatology"])
    return {
        "EXPERIMENT": Path(name) if name.lower().endswith(".toml") else recipe.name,
        "--method": sorted(set(map(str, methods))) if methods else None,
        "--cycles": recipe.cycles if cycles is None else cycles,
        "--members": recipe.members if members is None else members,
        "--float64": jax.dtypes.canonicalize_dtype(float).name == "float64",
        **{flag_of(flag): value for flag, value in more.items()},
        **recipe.flags,
    }


def on_disk(recipe: Recipe, folder: RunFolder) -> Recipe:
    """The recipe, with a large truth kept among the run's work."""
    if not recipe.large:
        return recipe
    return dataclasses.replace(recipe, build=functools.partial(recipe.build, truth_folder=folder.work))


def climatology_of(
    folder: RunFolder,
    recipe: Recipe,
    experiment: Experiment,
    methods: list[str],
    given: Climatology | None,
    settings: dict[str, Any],
) -> tuple[Climatology | None, dict[str, Any]]:
    """The climatology and the summary's entries for it. A resumed run keeps the one that it started with."""
    stored, record = folder.work / "climatology.nc", folder.work / "climatology.json"
    if record.exists():
        return read_climatology(stored), folder.read(record.name)["summary"]
    found, calibration = given, None
    if found is None:
        choices = (None, settings["seed"], settings["window"])
        found, calibration = _setup.find_climatology(recipe, experiment, methods, *choices)
    summary = _setup.save_climatology(found, calibration, recipe, folder.out, settings)
    if found is not None and given is None:
        write_climatology(found, stored)
        write_json({"summary": summary}, record, {})
    return found, summary


def run_method(
    folder: RunFolder,
    recipe: Recipe,
    experiment: Experiment,
    method: str,
    climatology: Climatology | None,
    settings: Mapping[str, Any],
    seconds: float,
) -> Result:
    """One method's run, from its last checkpoint if it has one."""
    letkf = _setup.filter_for(method, experiment.letkf, climatology)
    smoother = Smoother(settings["lag"], settings["lag_damping"]) if settings["lag"] else None
    options = {"pieces": recipe.pieces, "folder": folder.work / method, "seconds": seconds}
    save = Save(inflation=True, extra=recipe.extra and recipe.extra(experiment.model))
    with progress_bar(_setup.TITLES[method], len(experiment.observations)) as advance:
        return run_in_pieces(experiment, letkf, save, advance, smoother, **options)
