"""Which of a field's vertical coordinates places an observation's level. One kind is never taken for another."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import InputError, argument
from ..io._units import conversion, quantity
from ..io.model_files._description import EnsembleFiles, Field, Levels
from ..io.model_files._formulas import UNITS
from ..io.observations._table import ABOVE_GROUND

_STANDARD_PRESSURES = (1000, 975, 950, 925, 900, 850, 800, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30)
_HIGHEST_HECTOPASCALS = 1100.0

Ground = Callable[[], np.ndarray | None]
"""Gives the height of the model's ground at the observations in m, if it is known."""


class LevelChoice(NamedTuple):
    """How some observations are placed among a field's levels.

    Attributes:
        by: "own" for the levels' own coordinate, "number" for their numbers, the kind of a computed coordinate,
            or "" if they cannot be placed.
        at: Their levels in that coordinate. NaN is the ground.
        note: What the user should hear, or why they cannot be placed.
    """

    by: str
    at: np.ndarray | float = np.nan
    note: str = ""


def _scale(units: str, target: str, levels: Levels) -> float:
    change = conversion(units, target)
    if change is None:
        raise InputError(
            f"units of {units!r} cannot be converted to the {target!r} of the ensemble's "
            f"{levels.axis.dimension!r}. Convert it, or correct its units with {argument('level_units')}."
        )
    return change[0]


def _own_pressure_units(levels: Levels) -> str:
    """The units of levels that are pressures but do not say so, or not in which units. Else ""."""
    axis = levels.axis
    if axis.units or not axis.name or levels.columns or axis.counts:
        return ""
    units = "hPa" if axis.values.max() <= _HIGHEST_HECTOPASCALS else "Pa"
    standard = np.isin(axis.values / (1 if units == "hPa" else 100), _STANDARD_PRESSURES).mean() > 0.6
    return units if levels.kind == "pressure" or (levels.kind is None and standard and axis.dimension != "z") else ""


def _by_pressure(levels: Levels, values: np.ndarray, units: str) -> LevelChoice | None:
    axis = levels.axis
    if "pressure" in levels.columns:
        if not units and quantity(axis.units) != "pressure":
            raise InputError(f"its pressure has no units. Add {argument('level_units', 'hPa')} or the like.")
        note = "" if units else f"Pressures without units are taken to be in {axis.units}, as {axis.name!r} is."
        return LevelChoice("pressure", values * _scale(units or axis.units, "Pa", levels), note)
    if units and (assumed := _own_pressure_units(levels)):
        note = (
            f"{axis.name!r} has no units, and is taken to be a pressure in {assumed}. If it is not, add "
            f"{argument('units', f'{axis.name}=UNITS')}."
        )
        return LevelChoice("own", values * _scale(units, assumed, levels), note)
    return LevelChoice("own", values * _scale(units, axis.units, levels)) if levels.kind == "pressure" else None


def _by_length(levels: Levels, kind: str, values: np.ndarray, units: str, from_dart: bool) -> LevelChoice | None:
    """DART calls its ocean's depths heights, with either sign. Else a depth is a height below zero."""
    axis, other = levels.axis, "depth" if kind == "height" else "height"
    own = levels.kind or ("height" if axis.name == "z" and not axis.units and not levels.columns else None)
    undirected = axis.downward is None and not re.search("height|alt", f"{axis.name} {axis.dimension}".lower())
    if kind == "depth" and own == "height" and undirected and axis.values.min() >= 0 and not levels.columns:
        note = f"{axis.name!r} does not say which way it points, and is taken to be a depth."
        return LevelChoice("own", values * _scale(units, axis.units, levels), note)
    for known in ("depth", "height") if from_dart and "depth" in levels.columns else (kind, other):
        computed = known in levels.columns
        if computed or known == own:
            by, at = known if computed else "own", values * _scale(units, "m" if computed else axis.units, levels)
            below_zero = not computed and axis.values.max() <= 0
            if (from_dart and known == "depth") or (below_zero and (from_dart or known == "depth" == kind)):
                return LevelChoice(by, -np.abs(at) if below_zero else np.abs(at))
            return LevelChoice(by, at if known == kind or (below_zero and known == "depth") else -at)
    return None


def _counts_from_ground(levels: Levels) -> bool:
    """Whether the heights that place an observation among some levels are those above the ground."""
    return levels.columns["height"].above_ground if "height" in levels.columns else bool(levels.above_ground)


def _by_height(levels: Levels, kind: str, values: np.ndarray, units: str, ground: Ground) -> LevelChoice | None:
    """A height above the ground or above sea level, among levels that may count from the other."""
    if kind == "height" and _counts_from_ground(levels):
        if levels.axis.name.casefold() != "height" and levels.axis.dimension.casefold() != "height":
            raise InputError(
                f"the levels along {levels.axis.dimension!r} count from the ground, so a 'height' could mean two "
                "things. Call it 'height_above_ground' or 'altitude'."
            )
        kind = ABOVE_GROUND
    if kind == ABOVE_GROUND and levels.above_ground:
        return LevelChoice("own", values * _scale(units, levels.axis.units, levels))
    has_heights = (levels.kind == "height" or "height" in levels.columns) and not levels.in_sea
    if has_heights and (kind == ABOVE_GROUND) != _counts_from_ground(levels):
        heights = ground()
        if heights is not None:
            values, units = values * _scale(units, "m", levels) + (heights if kind == ABOVE_GROUND else -heights), "m"
        elif levels.above_ground is not None or "height" in levels.columns:
            return LevelChoice(
                "",
                note=f"only one of their heights and those along {levels.axis.dimension!r} counts from the ground. "
                f"Name the ground's height with {argument('terrain', 'VARIABLE')}",
            )
    return _by_length(levels, "height", values, units, False)


def _at_surface(levels: Levels) -> LevelChoice | None:
    if "depth" in levels.columns:
        return LevelChoice("depth", 0.0)
    if levels.in_sea:
        return LevelChoice("own", 0.0)
    return next((LevelChoice(kind) for kind, column in levels.columns.items() if column.ground), None)


def _as_given(levels: Levels, values: np.ndarray, units: str) -> LevelChoice | None:
    """A level of which the file says only the units, if that."""
    axis, computed = levels.axis, [kind for kind in ("depth", "height") if kind in levels.columns]
    if quantity(units) == "length" and levels.kind not in ("height", "depth"):
        return _by_length(levels, computed[0] if computed else "height", values, units, False)
    if not units and quantity(axis.units) == "pressure" and "pressure" in levels.columns and not levels.doubt:
        return _by_pressure(levels, values, units)
    if computed and quantity(units or axis.units) == "length" and (units or levels.in_sea):
        return _by_length(levels, computed[0], values, units or axis.units, False)
    numbers = quantity(units) == "model level" or (units == "1" and levels.kind is None)
    return LevelChoice("own", values if numbers and not levels.kind else values * _scale(units, axis.units, levels))


def choose_level(
    ensemble: EnsembleFiles, field: Field, kind: str, units: str, values: np.ndarray, ground: Ground, *, from_dart: bool
) -> LevelChoice:
    """How observations of a field, whose levels are of one kind and in one unit, are placed."""
    levels = field.levels
    if levels is None or len(field.layer_axes) > 1:
        if len(field.layer_axes) == 1 and ensemble.vertical is None and kind == "level":
            return LevelChoice("own", values)
        names = " and ".join(repr(axis.dimension) for axis in field.layer_axes if not levels or axis is not levels.axis)
        return LevelChoice("", note=f"{field.name!r} runs along {names}, which an observation cannot choose from")
    if kind == "model level":
        return LevelChoice("number", values)
    measured = "height" if kind in ("altitude", ABOVE_GROUND) else kind
    if levels.doubt and measured == levels.kind and measured not in levels.columns:
        raise InputError(f"its {kind} cannot be placed in {ensemble.path}. {levels.doubt}")
    if kind == "pressure":
        found = _by_pressure(levels, values, units)
    elif measured == "height" and (_counts_from_ground(levels) or not from_dart):
        found = _by_height(levels, "altitude" if from_dart else kind, values, units, ground)
    elif kind in ("height", "depth"):
        found = _by_length(levels, kind, values, units, from_dart)
    elif kind == "surface":
        found = _at_surface(levels)
    elif kind == "scale height":
        found = LevelChoice("own", values) if quantity(levels.axis.units) == "scale height" else None
    else:
        found = _as_given(levels, values, units)
    if found is not None:
        return found
    if kind in ("surface", "scale height"):
        return LevelChoice("", note=f"their level is {'the surface' if kind == 'surface' else 'a scale height'}")
    lacking = measured if measured in UNITS else "height or depth"
    advice = f"Name a variable that has it with {argument('levels', 'VARIABLE')}"
    if levels.axis.name and not levels.axis.units and not levels.kind:
        advice += f", or give {levels.axis.name!r} units with {argument('units', f'{levels.axis.name}=UNITS')}"
    return LevelChoice("", note=f"the {lacking} of the levels along {levels.axis.dimension!r} is not known. {advice}")
