"""WRF's temperatures. `T` is the potential temperature θ less 300 K, but since version 4 the model starts from `THM`.

THM = θ (1 + q Rv / Rd) - 300 K, where q is `QVAPOR` if the file's `USE_THETA_M` is 1, and else zero.
"""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ..._errors import InputError, argument
from .._netcdf import Packing, read_values, text_attribute
from ._description import Source
from ._layout import Catalog
from ._tiles import block_shape, cut

BASE_TEMPERATURE, GAS_CONSTANT_RATIO = 300.0, 461.6 / 287.0
_STARTS = ("THM", "THM_2")  # The second is that of a restart.


def _is_moist(file: Any) -> bool | None:
    return {"0": False, "1": True}.get(text_attribute(file, "USE_THETA_M").removesuffix(".0"))


def temperature_form(catalog: Catalog, name: str) -> str:
    """The form of one of WRF's temperatures, which are stored less 300 K. "" for any other variable."""
    if catalog.model != "WRF" or not re.fullmatch(r"(T|THM)(_[12])?", name):
        return ""
    moist = name.startswith("THM") and _is_moist(catalog.file)
    unknown = "potential temperature that may be moist, since the file has no USE_THETA_M"
    return unknown if moist is None else "moist potential temperature" if moist else "potential temperature"


def _derivation(file: Any, analysed: Collection[str]) -> tuple[str, str] | None:
    """The temperature that is to follow the analysis, and the one from which it is derived."""
    start = next((name for name in _STARTS if name in file.variables), None)
    if start is None or "T" not in file.variables or "west_east" not in file.variables["T"].dimensions:
        return None
    if start in analysed and "T" not in analysed:
        return "T", start
    return (start, "T") if "T" in analysed or ("QVAPOR" in analysed and _is_moist(file)) else None


def _can_derive(file: Any, names: Collection[str]) -> bool:
    needed = [file.variables.get(name) for name in (*names, *["QVAPOR"] * bool(_is_moist(file)))]
    return _is_moist(file) is not None and all(v is not None and v.dimensions == needed[0].dimensions for v in needed)


def check_temperatures(catalog: Catalog, analysed: Collection[str]) -> None:
    """Refuse an analysis of the temperature that would not reach the model."""
    if (names := _derivation(catalog.file, analysed)) is None:
        return
    if _can_derive(catalog.file, names):
        catalog.note(f"{names[0]!r} is derived from the analysis of {names[1]!r}.")
    elif names[0] != "T" and names[0] not in analysed:
        raise InputError(
            f"WRF starts from {names[0]!r}, which cannot be derived from 'T' unless {catalog.path} has the attribute "
            f"USE_THETA_M, and 'QVAPOR' if that is 1. Add these, or {argument('variable', names[0])}."
        )


def derive_temperature(file: Any, source: Source, analysed: Collection[str], most: int) -> None:
    """If a file is WRF's and holds an analysis, make its `T` and `THM` agree, `most` values at a time."""
    if (names := _derivation(file, analysed)) is None or not _can_derive(file, names):
        return
    target, packing = file.variables[names[0]], Packing.of(file.variables[names[0]])
    sizes = [1 if name in source.fixed else size for name, size in zip(target.dimensions, target.shape, strict=True)]
    for index in cut(target.shape, block_shape(sizes, most)):
        if all(source.fixed.get(d, part.start) == part.start for d, part in zip(target.dimensions, index, strict=True)):
            factor = 1 + GAS_CONSTANT_RATIO * read_values(file.variables["QVAPOR"], index) if _is_moist(file) else 1.0
            factor = 1 / factor if names[0] == "T" else factor
            values = read_values(file.variables[names[1]], index) * factor + BASE_TEMPERATURE * (factor - 1)
            stored, known = np.array(target[index]), ~np.isnan(values)
            stored[known] = packing.pack(values[known])[0]
            target[index] = stored
