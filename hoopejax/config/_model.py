"""The model of an experiment file: its function and grid, and its forcing, noise and bounds around them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hoopejax as hj

from .._errors import InputError, listing
from ..geometry._grid import with_levels
from ..models._model import grid_of
from ._code import UserCode
from ._kinds import keys_of
from ._schema import FieldSection, ForcingSection, GridSection, Specification


def _build_grid(section: GridSection | None, folder: Path) -> hj.Grid | None:
    if section is None:
        return None
    if section.file is not None:
        with keys_of("grid"):
            grid = hj.io.read_grid(folder / section.file, **section.chosen("variable", "coordinates", "period"))
        return grid if section.levels is None else with_levels(grid, section.levels, section.surface)
    axes = section.chosen("x", "y", "lon", "lat", "levels", "period", "x_period", "y_period", "surface")
    if section.kind == "sphere" and any(isinstance(axes[name], int) for name in ("lon", "lat")):
        raise InputError("grid: give lon and lat in degrees, as lists or as {first, last, count}.")
    return getattr(hj.Grid, str(section.kind))(**axes)


def build_model(specification: Specification, code: UserCode, folder: Path) -> hj.Model:
    """The model of [model] and [grid]."""
    section, kind = specification.model, specification.model.kind
    name, key = getattr(section, kind), f"model.{kind}"
    if kind == "object":
        if not isinstance(model := code.get(name, key), hj.Model):
            raise InputError(f"{key}: {name!r} is not a model, such as hoopejax.StepModel(step).")
        return model
    make = {"step": hj.StepModel, "vector_field": hj.ODEModel, "external": hj.ExternalModel}[kind]
    options = section.chosen("step_size", "solver", "rtol", "atol", "max_steps", "workers")
    grid = _build_grid(specification.grid, folder)
    return make(code.function(name, key), constants=section.constants, grid=grid, **options)


def _force(model: hj.Model, section: ForcingSection, given: Specification, folder: Path) -> hj.Forced:
    options = section.chosen("variables", "label", "encoding", "decimal", "date_order", "missing_values")
    clock = given.observations.chosen("start", "time_unit")
    if given.observations.file is not None:
        clock["start"] = given.observations.start
    with keys_of("forcing", start="observations", time_unit="observations"):
        forcing = hj.io.read_forcing(folder / section.file, grid=grid_of(model), **clock, **options)
    if taken := sorted(forcing.values.keys() & (given.parameters | given.model.constants)):
        raise InputError(
            f"{section.file} has {listing(taken)}, which is also a parameter or a constant. Choose or rename what "
            "the step receives with forcing.variables."
        )
    noise = {"additive": section.additive_noise, "multiplicative": section.multiplicative_noise}
    try:
        return hj.Forced(model, forcing, repeat=section.repeat, **noise)
    except InputError as error:
        raise InputError(f"forcing {section.file}: {error}") from None


def _bounds(fields: Mapping[str, FieldSection], *, transform: bool) -> dict[str, Any] | None:
    """The arguments of a wrapper for the fields that are bounded in one of the two ways, if there are any."""
    chosen = {
        name: field
        for name, field in fields.items()
        if field.chosen("lower", "upper") and (field.bounded_by == "transform") == transform
    }
    ends = {end: {name: getattr(field, end) for name, field in chosen.items()} for end in ("lower", "upper")}
    return {**ends, "by": "transform" if transform else "limit"} if chosen else None


def wrap_model(model: hj.Model, given: Specification, code: UserCode, folder: Path) -> hj.Model:
    """The model with all that the file puts around it, but for a transform of the parameters."""
    functions: dict[str, Any] = {
        key: code.function(x, f"model.{key}") for key, x in given.model.chosen("fields", "add_increments").items()
    }
    carried = () if given.model.make_state else list(given.carried)
    if functions or carried:
        model = hj.View(model, carried=carried, **functions)
    for section in given.forcing:
        model = _force(model, section, given, folder)
    noise = {
        kind: {name: std for name, x in given.state.items() if (std := getattr(x, f"{kind}_noise")) is not None} or None
        for kind in ("additive", "multiplicative")
    }
    if any(noise.values()) or given.model.pass_key:
        model = hj.Noisy(model, **noise, pass_key=given.model.pass_key)
    for transform in (True, False):
        if bounds := _bounds(given.state, transform=transform):
            model = hj.BoundedState(model, **bounds)
    bounds = _bounds(given.parameters, transform=False)
    return hj.Bounded(model, **bounds) if bounds else model


def transform_parameters(model: hj.Model, given: Specification) -> hj.Model:
    """The model that takes free values for the parameters that are bounded by a transform. With none, the same."""
    if not (bounds := _bounds(given.parameters, transform=True)):
        return model
    # With every name, so that a climatology of one number for all parameters can be converted.
    lower = dict.fromkeys(given.parameters, -math.inf) | bounds["lower"]
    return hj.Bounded(model, lower, bounds["upper"], by="transform")
