"""Quantities that a model keeps in another form than is observed: converted where that can be done, or refused."""

import re

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyval

from .._errors import InputError
from .._messages import argument
from ..io._units import conversion, quantity, unit
from ..io.model_files._description import EnsembleFiles, Field
from ..io.model_files._levels import is_air_pressure
from ..io.model_files._meanings import QUANTITIES, form_in, words
from ..io.model_files._wrf import GAS_CONSTANT_RATIO

_PLAIN, _POTENTIAL = "temperature", "potential temperature"
_MOIST, _CONSERVATIVE = "moist potential temperature", "conservative temperature"
# The forms that can be computed, each with those from which it can.
CONVERSIONS = {
    _PLAIN: (_POTENTIAL, _MOIST, _CONSERVATIVE),
    _POTENTIAL: (_POTENTIAL, _PLAIN, _MOIST, _CONSERVATIVE),
    "specific humidity": ("mixing ratio",),
    "mixing ratio": ("specific humidity",),
    "practical salinity": ("absolute salinity",),
    "absolute salinity": ("practical salinity",),
}
NEEDED = {_MOIST: "vapour", _CONSERVATIVE: "salinity"}
_KAPPA = 2 / 7  # R / cp, in WRF and in MPAS.
_GRAMS_PER_PSU = 35.16504 / 35  # TEOS-10's Reference Salinity.
_GREATEST_SEA_LAPSE = 2.5e-4  # K/m


def in_sea(field: Field) -> bool:
    """Whether a temperature is the sea's. The air's potential temperature is never given in °C."""
    levels, text = field.levels, words(f"{field.name} {field.meaning}")
    if levels and (levels.in_sea or (levels.kind == "pressure" and not is_air_pressure("pressure", levels.axis.units))):
        return True
    in_celsius = field.form == _POTENTIAL and conversion(field.units, "degC") == (1, 0) and bool(field.units)
    return in_celsius or bool(re.search(r"\b(sea(?! level)|ocean|water|sst|tos|(big)?thetao)\b", text))


def sea_pressure(depth: np.ndarray) -> np.ndarray:
    """The water's pressure in Pa at a depth in m, after Saunders (1981) at 45° of latitude."""
    return 1e4 * np.abs(depth) * (1.0086 + 2.3e-6 * np.abs(depth))


def pressure_column(field: Field) -> str | None:
    """The kind of the computed coordinate that gives the pressure of a field's levels, if there is one."""
    kind = "depth" if in_sea(field) else "pressure"
    return kind if field.levels and kind in field.levels.columns else None


def fixed_pressures(field: Field) -> Float[np.ndarray, " layers"] | None:
    """The pressure of a field's layers in Pa, if it is the same at every point. In the sea, that of the water alone."""
    if field.levels and field.levels.kind and not field.levels.doubt:
        values, units = field.levels.axis.values, field.levels.axis.units
    elif field.only_layer:
        values, units = np.mean(field.only_layer[2:], keepdims=True), field.only_layer[1]
    else:
        return np.zeros(1) if in_sea(field) and not field.layer_axes else None
    if units and (change := conversion(units, "Pa")):
        return values * change[0]
    return sea_pressure(values * change[0]) if in_sea(field) and (change := conversion(units, "m")) else None


def companion(ensemble: EnsembleFiles, field: Field) -> Field | None:
    """The vapour or the salinity that the conversion of a temperature reads, if it lies at the same points."""
    other = ensemble.auxiliary.get("vapour" if field.form == _MOIST else "salinity" if in_sea(field) else "")
    fits = other and other.places is field.places and other.dimensions == field.dimensions
    return other if fits and "temperature" in field.form else None


def _observed_form(field: Field, kind: str, units: str, format: str) -> str:
    given = unit(units) if QUANTITIES.get(field.form) == "salinity" and form_in(kind) != "absolute salinity" else None
    if given and (given.quantity == "salinity" or given.per):  # Grams in a kilogram are what the model means by them.
        return field.form if given.per else "practical salinity"
    if field.offset and "potential" in words(kind).split():
        return form_in(kind) or _POTENTIAL
    if format == "miyoshi" and kind == "t":  # His filters convert the air's temperature, but not the sea's.
        return field.form if in_sea(field) else _PLAIN
    return form_in(kind)


def choose_form(
    ensemble: EnsembleFiles, field: Field, kind: str, units: str, format: str, depths: np.ndarray, errors: np.ndarray
) -> str:
    """The form to which a field is converted for a kind of observation, or "". `kind` is "" if it is the field.

    Unless both sides state that they are the sea's potential and in-situ temperatures, a difference of less than a
    tenth of the observations' `errors` at their `depths` is passed over.
    """
    own, wanted = field.form, _observed_form(field, kind, units, format)
    if own == _PLAIN and in_sea(field) and not re.search(r"sea water temp|in ?situ", words(field.meaning)):
        return ""  # Ocean models often say "temperature" for the potential one.
    is_potential = own in (_POTENTIAL, _CONSERVATIVE) and (quantity(field.units) == "temperature" or in_sea(field))
    is_stated = bool(wanted) and form_in(field.meaning) == own
    if kind and not wanted and is_potential and in_sea(field):
        wanted = _PLAIN  # It is what instruments measure.
    elif kind and not wanted and is_potential and not field.offset:
        raise InputError(
            f"{field.name!r} is a {own}, and {kind!r} does not say whether it is one too. Call the observations "
            f"{field.name!r} if so, or else 'air_temperature', and map that with {argument('kind')}."
        )
    is_negligible = in_sea(field) and (_GREATEST_SEA_LAPSE * depths < errors / 10).all()
    if (own, wanted) == (_POTENTIAL, _PLAIN) and is_negligible and not is_stated:
        return ""
    related = QUANTITIES.get(wanted) == ("temperature" if field.offset else QUANTITIES.get(own))
    if not (own and wanted and related) or (wanted == own and not field.offset):
        return ""
    cause = f"{field.name!r} is a {own}, but {kind or units!r} means a {wanted}"
    if own not in CONVERSIONS.get(wanted, ()):
        raise InputError(f"{cause}. Convert the observations, or map them to another variable with {argument('kind')}.")
    if _PLAIN in (own, wanted) and pressure_column(field) is None and fixed_pressures(field) is None:
        raise InputError(f"{cause}, which needs the pressure. Name it with {argument('levels', 'VARIABLE')}.")
    if own in NEEDED and companion(ensemble, field) is None:
        raise InputError(f"{cause}, which needs the {NEEDED[own]}. Add that to the members' files.")
    return wanted


def _sea_warming(t: np.ndarray, s: np.ndarray | float, pressure: np.ndarray) -> np.ndarray:
    """By how much water of t °C and s psu is warmer than it would be at the surface (Bryden 1973)."""
    bars, extra = pressure / 1e5, s - 35
    first = polyval(t, [3.6504e-4, 8.3198e-5, -5.4065e-7, 4.0274e-9]) + extra * (1.7439e-5 - 2.9778e-7 * t)
    second = polyval(t, [8.9309e-7, -3.1628e-8, 2.1987e-10]) - 4.1057e-9 * extra
    return bars * (first + bars * (second + bars * (5.0484e-12 * t - 1.6056e-10)))


def _from_conservative(t: np.ndarray, s: np.ndarray | float) -> np.ndarray:
    """The potential temperature of water with a conservative one, in °C (Jackett and others, 2006)."""
    above = polyval(s, [-1.44601365e-2, -3.30530900e-3, 1.06241593e-4])
    above = above + t * (9.47756667e-1 + 2.16659195e-3 * s + 3.82884296e-3 * t)
    return above / (1 + 6.50609712e-4 * s + t * (3.83028949e-3 + 1.24781176e-6 * t))


def _in_sea_water(field: Field, form: str, t: np.ndarray, pressure: np.ndarray, s: np.ndarray | float) -> np.ndarray:
    if field.form == _PLAIN:
        return t - _sea_warming(t, s, pressure)
    t = potential = _from_conservative(t, s) if field.form == _CONSERVATIVE else t
    for _ in range(4 if form == _PLAIN else 0):
        t = potential + _sea_warming(t, s, pressure)
    return t


def convert_form(
    field: Field, form: str, values: np.ndarray, pressure: np.ndarray, other: tuple[Field, np.ndarray] | None
) -> np.ndarray:
    """A field's values in another form, but in its own units, from the pressure in Pa and its `companion`."""
    if QUANTITIES[form] == "salinity":
        return values * _GRAMS_PER_PSU if form == "absolute salinity" else values / _GRAMS_PER_PSU
    if QUANTITIES[form] == "humidity":
        fraction = values * (conversion(field.units, "1") or (1.0,))[0]
        return values / (1 + fraction if form == "specific humidity" else 1 - fraction)
    scale, shift = conversion(field.units, "degC" if in_sea(field) else "K") or (1.0, 0.0)
    t = (values + field.offset) * scale + shift
    if in_sea(field):
        s = other[1] * (conversion(other[0].units, "psu") or (1.0,))[0] if other else np.float64(35)
        s = np.where(s < 0.045, 1e3 * s, s)  # POP packs it so that it reads as kg/kg, whatever its units say.
        s = s / _GRAMS_PER_PSU if other and other[0].form == "absolute salinity" else s
        return (_in_sea_water(field, form, t, pressure, s) - shift) / scale
    if other:
        t = t / (1 + GAS_CONSTANT_RATIO * other[1] * (conversion(other[0].units, "1") or (1.0,))[0])
    if _PLAIN in (form, field.form):
        t = t * (pressure / 1e5) ** (_KAPPA if form == _PLAIN else -_KAPPA)
    return (t - shift) / scale
