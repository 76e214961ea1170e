"""The filter of an analysis: built from the keywords or given, checked against the ensemble, and cut into tiles."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._arrays import copy_with, digest
from .._errors import InputError, argument, listing, log, suggestion
from ..analysis._climatology import Climatology
from ..analysis._filter import Filter, refuse_own_analyse
from ..analysis._groups import Update
from ..analysis._hoope import PSO
from ..analysis._inflation import Adaptive, Multiplicative, with_miyoshis_rule
from ..analysis._letkf import LETKF
from ..analysis._localization import Taper
from ..analysis._scheme import Point, Scheme, mapped_scheme
from ..analysis._tile import map_field_settings
from ..config._filter import FilterSettings
from ..config._kinds import validate
from ..config._methods import METHODS, WITHOUT_MODEL, as_kind, kind_of
from ..geometry._grid import Tile
from ..io._netcdf import LOCK, SIGNATURES, open_netcdf, read_values
from ..io._text import first_bytes
from ..io.model_files._description import EnsembleFiles, Field
from ..io.results._learned import read_climatology
from ..storage._checkpoint import to_numpy
from ..storage._identity import identify_program
from ._options import Options
from .files._inflation import StoredFactors


def choose_filter(options: Options) -> Filter:
    """The user's filter, or that of the keywords. It lacks the constraint of `method`, which needs the ensemble."""
    filter = _from_keywords(options) if options.filter is None else options.filter
    if kind_of(filter) not in WITHOUT_MODEL:
        raise InputError(
            f"{argument('filter')} must be an LETKF, EnKF, EAKF or LocalFilter, not {type(filter).__name__}. Another "
            "Method runs the model itself or carries more than its members, so it needs `assimilate`."
        )
    refuse_own_analyse(filter)
    if (options.inflation_file or options.stored_factors is not None) and not isinstance(filter.inflation, Adaptive):
        raise InputError("Stored factors are those of adaptive inflation. Give the filter inflation=Adaptive().")
    if filter.needs_key and options.seed is None:
        what = argument("rotate", True) if filter.rotate else type(filter.scheme).__name__
        raise InputError(f"{what} draws random numbers. Add {argument('seed')}, with another number in each cycle.")
    if filter.gross_error is not None and filter.gross_error.ndim:
        raise InputError("The filter has a gross_error for each observation, but analyze takes one number for all.")
    if isinstance(filter.constraint, PSO) and filter.constraint.joint:
        raise InputError("PSO(joint=True) ties all points together, but analyze works tile by tile. Use PSO or RTC.")
    inflation = with_miyoshis_rule(filter.inflation)
    if options.filter and options.parameter and inflation is not filter.inflation:
        log.warning("analyze gives parameters Miyoshi's factors. Say so with Adaptive(parameter_rule='miyoshi').")
    return filter.with_inflation(inflation)


def _settings(options: Options) -> FilterSettings:
    if options.max_local and options.max_observations:
        raise InputError(f"{argument('max_local')} is another name for {argument('max_observations')}. Keep one.")
    given = {name: getattr(options, name, None) for name in FilterSettings.model_fields}
    return validate(FilterSettings, given | {"max_observations": options.max_observations or options.max_local})


def _from_keywords(options: Options) -> Filter:
    settings = _settings(options)
    filter = as_kind(settings.amend(LETKF()), METHODS[options.method].kind)
    if isinstance(settings.inflation, str) and options.output and not options.inflation_file:
        raise InputError(
            f"{argument('inflation', settings.inflation)} keeps its factors in a file. "
            f"Add {argument('inflation_file', 'FILE')}."
        )
    adapts = isinstance(settings.inflation, str) or options.inflation_file or options.stored_factors is not None
    if adapts and not isinstance(settings.inflation, Adaptive):
        more = {"prior_std": options.inflation_prior_std} if options.inflation_prior_std else {}
        start = filter.inflation
        filter = filter.with_inflation(Adaptive(start.state, start.parameters, floor=options.inflation_floor, **more))
    elif options.inflation_prior_std:
        raise InputError(f"{argument('inflation_prior_std')} needs {argument('inflation', 'adaptive')}. Add that.")
    if not options.keep_constraint:
        return filter
    if filter.relaxation is None:
        raise InputError(f"{argument('keep_constraint', True)} needs {argument('rtps')} or {argument('rtpp')}.")
    return copy_with(filter, relaxation=copy_with(filter.relaxation, keep_constraint=True))


def check_filter(filter: Filter, ensemble: EnsembleFiles, options: Options) -> None:
    """Refuse settings that do not fit the ensemble, or that have no meaning for one analysis."""
    if all(name in options.parameter for name in ensemble.fields):
        raise InputError(
            f"Every field of {ensemble.path} is a {argument('parameter')}. Leave at least one as the state."
        )
    for name in (*filter.updates, *options.bounds):
        if name not in ensemble.fields:
            raise InputError(
                f"{argument('bounds') if name in options.bounds else 'updates'}: {ensemble.path} has no field {name!r} "
                f"to analyse, only {listing(ensemble.fields)}.{suggestion(name, ensemble.fields)}"
            )
    check_localization(ensemble, filter.localization, options)
    for name, rule in filter.updates.items():
        if rule.every > 1:
            raise InputError(
                f"updates[{name!r}] has every={rule.every}, but analyze makes one analysis and counts no cycles. "
                "Give every=1 in the cycles that are to change it, and every=0 in the others."
            )
        measure = ensemble.vertical and ensemble.vertical.levels.measure
        if rule.level is not None and (measure is None or not -len(measure) <= rule.level < len(measure)):
            raise InputError(
                f"updates[{name!r}] has level={rule.level}, but {ensemble.path} has no such level that lies alike in "
                "every column. Leave it out."
            )
        if rule.radii and ensemble.fields[name].grid is None:
            raise InputError(f"{name} is global, and sees every observation, so its Update cannot have a radius.")
    if filter.localization is not None and filter.localization.regions is not None:
        raise InputError(
            "analyze takes no regions, since a file's fields may lie on several grids. Analyse each region with its "
            "own observations, or call LETKF.analyse."
        )
    if filter.climatology is not None and filter.climatology.varies:
        raise InputError("The climatology varies in time, but analyze makes one analysis. Give climatology.at(time).")
    if filter.climatology is not None and not options.parameter:
        raise InputError(f"The filter's constraint acts on parameters. Name them with {argument('parameter')}.")
    is_correlated = filter.climatology is not None and filter.climatology.correlation is not None
    if is_correlated and any(ensemble.fields[name].shape for name in options.parameter):
        raise InputError(
            "A correlated climatology ties all points together, but analyze works tile by tile. It may have one only "
            "if each parameter is one number in each member."
        )
    _settings(options).check_pairs(has_parameters=bool(options.parameter))


class TiledFilter:
    """A filter whose settings are known for each of the ensemble's fields, from which each tile gets its own.

    Args:
        filter: From `choose_filter`.
        stored: Adaptive factors, which replace those that the filter starts from.
    """

    def __init__(self, filter: Filter, ensemble: EnsembleFiles, options: Options, stored: StoredFactors) -> None:
        self._fields = {name: field for name, field in ensemble.fields.items() if field.varies}
        self._parameters = options.parameter
        if options.climatology:
            constraint = METHODS[options.method].build_constraint(joint_climatology(options.climatology, ensemble))
            filter = copy_with(filter, constraint=constraint)
        self.whole = map_field_settings(filter, self._by_field)
        """Each setting that may differ between values is a dict of xarray's variables, which may be read lazily."""
        inflation = self.whole.inflation
        self._mean_factors = {name: stored.means.get(name, float(x.mean())) for name, x in inflation.state.items()}
        for factors in (inflation.state, inflation.parameters) if isinstance(inflation, Adaptive) else ():
            for name, start in factors.items():  # A number would compile another program than the next cycle's field.
                sizes = dict(zip(self._fields[name].dimensions, self._fields[name].shape, strict=True))
                factors[name] = stored.dataset.variables[name] if name in stored.means else start.set_dims(sizes)

    def _by_field(self, setting: Any, label: str, of_parameters: bool) -> dict[str, xr.Variable]:
        names = [name for name in self._fields if (name in self._parameters) == of_parameters]
        setting = setting if isinstance(setting, Mapping) else dict.fromkeys(names, setting)
        if set(names) != set(setting) & set(self._fields):
            raise InputError(
                f"{label} has values for {listing(setting)}, but needs them for {listing(names)}. Correct it, or name "
                f"other parameters with {argument('parameter')}."
            )
        return {name: _on_field(setting[name], self._fields[name], label) for name in names}

    def for_tile(self, names: Sequence[str], tile: Tile) -> Filter:
        """The filter for a tile of some fields. Each of its settings is a number or has the shape (layers, points)."""

        def cut(setting: dict[str, xr.Variable], *_: Any) -> dict[str, np.ndarray]:
            return {name: _in_tile(setting[name], self._fields[name], tile) for name in names if name in setting}

        return map_field_settings(self.whole, cut)

    def for_forecasts(self) -> Filter:
        """The filter that updates forecasts of observations with the state's mean settings."""
        relaxation = self.whole.relaxation
        if relaxation is not None:
            shares = [float(share.mean()) for share in relaxation.state.values()]
            relaxation = copy_with(relaxation, state=np.mean(shares or [0.0]), parameters={})
        inflation = Multiplicative(self.observed_inflation())
        return copy_with(self.whole, inflation=inflation, relaxation=relaxation, constraint=None, updates={})

    def observed_inflation(self, name: str | None = None) -> float:
        """The factor on the observations' forecasts in the update of a field, where no single point's applies.

        As in `Filter.analyse`, a global update takes the mean over all values of the state that it changes. Any
        other takes the mean over the state's fields.
        """
        means, group = self._mean_factors, name and self._global_update(name)
        changed = [other for other in means if group and self._global_update(other) == group]
        sizes = [math.prod(self._fields[other].shape) for other in changed] or None
        return float(np.average([means[other] for other in changed or means] or [1.0], weights=sizes))

    def _global_update(self, name: str) -> Update | None:
        """What the fields of one global update have in common, or None for a field that is localized."""
        rule = self.whole.updates.get(name, Update())
        is_global = self.whole.localization is None or self._fields[name].grid is None
        return Update(rule.every, rule.kinds) if is_global else None


def _on_field(value: Any, field: Field, label: str) -> xr.Variable:
    if isinstance(value, xr.Variable):
        return value
    try:
        value = np.asarray(value, float)
        dimensions, shape = (field.dimensions, field.shape) if value.ndim else ((), ())
        return xr.Variable(dimensions, np.broadcast_to(value, shape))
    except (TypeError, ValueError):
        raise InputError(
            f"{label} must be one number for {field.name!r}, or an array of the shape {field.shape} along "
            f"{listing(field.dimensions)}."
        ) from None


def _in_tile(values: xr.Variable, field: Field, tile: Tile) -> np.ndarray:
    if not values.ndim:
        return np.array(values.values, float)
    with LOCK:
        part = values.isel(dict(zip(field.dimensions[len(field.layer_axes) :], tile, strict=True))).load()
    return np.array(part.transpose(*field.dimensions).values, float).reshape(field.layers, -1)


def settings_digest(settings: eqx.Module) -> str:
    """A fingerprint of the classes, numbers and arrays in a filter or a part of one, with those of a scheme."""
    arrays = jax.tree.leaves(eqx.filter(settings, eqx.is_array))
    return digest(eqx.tree_pformat(settings), *map(to_numpy, arrays))[:16]


def traced_scheme_digest(scheme: Scheme, members: int) -> str:
    """A fingerprint of what a user's scheme computes, which changes when its code does."""
    if mapped_scheme(scheme) is None:
        return ""
    values, row = jnp.zeros((members, 16)), jnp.zeros(16)
    point = Point(values[:, :2], values, row, row, values if scheme.needs_noise else None, row[:2])
    return identify_program(jax.make_jaxpr(lambda point: scheme.increments(point))(point))["program"]


_LARGEST_LOG_RADIUS = 10.0  # ln p spans less than this from the ground to the mesosphere.


def horizontal_units(ensemble: EnsembleFiles) -> str:
    """The units of the radius, in words."""
    assert ensemble.places is not None
    places = ensemble.places
    name = places.origin if places.grid.kind == "plane" and places.grid.places else repr(places.axes[-1].dimension)
    return "km" if places.grid.kind == "sphere" else f"the units of {name}"


def vertical_units(ensemble: EnsembleFiles) -> str:
    """The units of the vertical radius, in words."""
    assert ensemble.vertical is not None
    vertical, axis = ensemble.vertical, ensemble.vertical.levels.axis
    if vertical.logarithmic:
        return "ln p" if vertical.kind == "pressure" else f"the logarithm of {vertical.kind or repr(axis.dimension)}"
    if vertical.kind:
        return f"{vertical.units or 'the units'} of {vertical.kind}"
    return f"the units of {axis.name!r}" if axis.name else "levels"


def check_localization(ensemble: EnsembleFiles, taper: Taper | None, options: Options) -> list[str]:
    """Refuse radii that are lacking or make no sense, and return notes on how they are measured."""
    path, vertical = ensemble.path, ensemble.vertical
    if options.radius is None and options.filter is None and not options.dry_run and ensemble.places is not None:
        raise InputError(
            f"{argument('radius')} is missing. Give the taper's σ in {horizontal_units(ensemble)}, or inf for no "
            "localization."
        )
    if taper is None or taper.vertical_radius is None:
        return []
    if vertical is None:
        raise InputError(f"{argument('vertical_radius')} needs levels, but {path} has none. Leave it out.")
    vertical_radius = float(taper.vertical_radius)
    levels, notes = vertical.levels, []
    if levels.doubt and not levels.columns and not ensemble.reading.vertical_scale:
        raise InputError(f"{argument('vertical_radius')} cannot be measured in {path}. {levels.doubt}")
    if vertical.logarithmic and not ensemble.reading.vertical_scale and vertical_radius > _LARGEST_LOG_RADIUS:
        raise InputError(
            f"{argument('vertical_radius', vertical_radius)} is measured in ln p, since {path} has pressure levels, "
            f"and 0.1 to 1 is usual. If it is a pressure, add {argument('vertical_scale', 'linear')}."
        )
    if levels.measure is None:
        own = f" To measure along {levels.axis.name!r}, add {argument('levels', levels.axis.name)}."
        notes.append(
            f"{argument('vertical_radius')} is in {vertical_units(ensemble)}.{own if levels.axis.name else ''}"
        )
    moving = [field for field in ensemble.fields.values() if field.places and field.varies]
    if not vertical.surface_known and any(not field.levels for field in moving):
        notes.append(
            f"Fields without levels are placed at {levels.axis.dimension} = {levels.axis.values[vertical.surface]:g}. "
            f"If the surface is elsewhere, add {argument('surface', 'first')} or last."
        )
    unmeasured = [
        field.name
        for field in moving
        if field.layer_axes
        and not (field.levels and (field.levels.measure is not None or vertical.kind in field.levels.columns))
    ]
    if unmeasured:
        notes.append(f"For {argument('vertical_radius')}, all layers of {listing(unmeasured)} lie at the surface.")
    return notes


def _moments_as_fields(path: Path, name: str, ensemble: EnsembleFiles) -> list[xr.Variable] | None:
    """The variables NAME_mean and NAME_std, if a NetCDF file has them."""
    if not first_bytes(path).startswith(SIGNATURES):
        return None
    keys, wanted = (f"{name}_mean", f"{name}_std"), ensemble.fields[name].dimensions
    with open_netcdf(path) as file:
        if not all(key in file.variables for key in keys):
            if "format_version" in file.ncattrs():
                return None
            raise InputError(f"{path} holds no climatology of {name!r}. Add the variables {listing(keys)}.")
        for axis in ensemble.fields[name].axes:
            if axis.name in file.variables:
                own = read_values(file.variables[axis.name])
                if own.shape != axis.values.shape or not np.allclose(own, axis.values, rtol=1e-6, atol=0):
                    raise InputError(f"{path} has other {axis.name!r} than {ensemble.path}. Use one grid.")
        moments = [xr.Variable(file[key].dimensions, read_values(file[key])).squeeze() for key in keys]
    sizes = dict(zip(wanted, ensemble.fields[name].shape, strict=True))
    for key, values in zip(keys, moments, strict=True):
        if values.dims and values.sizes != sizes:
            raise InputError(f"{path}: {key!r} must be one number, or have the dimensions {sizes}.")
    return moments


def _moments(source: Any, name: str, ensemble: EnsembleFiles, *, only: bool) -> Any:
    """A parameter's mean and standard deviation. The `only` parameter may have any name in a `Climatology`."""
    if isinstance(source, Path):
        source = _moments_as_fields(source, name, ensemble) or read_climatology(source)
    if not isinstance(source, Climatology):
        return source
    if source.varies:
        raise InputError(f"The climatology of {name!r} varies in time. Give climatology.at(time) for this analysis.")
    if source.correlation is not None and len(source.correlation) > 1:
        raise InputError(
            f"The climatology of {name!r} is correlated, but {argument('climatology')} takes parameters as "
            f"independent. Give each as {argument('climatology', 'NAME=MEAN,STD')}."
        )
    moments = []
    for part in (source.mean, source.std):
        if isinstance(part, Mapping) and name not in part and not (only and len(part) == 1):
            raise InputError(
                f"The climatology has {listing(part)}, but not {name!r}. "
                f"Add {argument('climatology', f'{name}=MEAN,STD')}."
            )
        moments.append(part.get(name, next(iter(part.values()))) if isinstance(part, Mapping) else part)
    return moments


def joint_climatology(sources: Mapping[str, Any], ensemble: EnsembleFiles) -> Climatology:
    """One climatology for all parameters. It may be NaN at masked points, so each tile checks its own part."""
    moments = {name: _moments(source, name, ensemble, only=len(sources) == 1) for name, source in sources.items()}
    mean, std = ({name: both[index] for name, both in moments.items()} for index in (0, 1))
    return copy_with(Climatology(0.0, 1.0), mean=mean, std=std)
