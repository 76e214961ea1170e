"""Whether the radii suit the ensemble's grid and levels."""

from .._errors import InputError, listing
from .._messages import argument
from ..analysis._localization import Taper
from ..io.model_files._description import EnsembleFiles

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


def check_localization(ensemble: EnsembleFiles, taper: Taper | None, *, radius_missing: bool) -> list[str]:
    """Refuse radii that are lacking or make no sense, and return notes on how they are measured."""
    path, vertical = ensemble.path, ensemble.vertical
    if radius_missing and ensemble.places is not None:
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
