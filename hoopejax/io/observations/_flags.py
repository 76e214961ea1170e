"""CF's flags (section 3.5) as quality marks."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError
from .._netcdf import attribute, is_numeric, listed_names, read_values, text_attribute

_GOOD, _UNCHECKED, _DOUBTFUL, _BAD = 1, 2, 4, 9
_FAULTS = "bad|fail|fault|err|invalid|reject|missing|worst|poor|unusable|nonfunctional|spike|corrupt|contaminat"
_PRAISE = "good|pass|ok|okay|valid|accept|nominal|normal|best|excellent|correct|usable|high (quality|confidence)"
_MARKS = {  # The first pattern that starts a word of a meaning decides.
    r"no (qc|quality control)|(not |un)(evaluated|checked|tested|assessed|applied|performed|known)": _UNCHECKED,
    rf"(no|not|without) ({_FAULTS}|problem|issue)": _GOOD,
    rf"{_FAULTS}|(no|not) (data|value|{_PRAISE})|out(side| of) .*range|do not use": _BAD,
    r"suspe|suspicious|questionable|doubtful|dubious|degraded|low (quality|confidence)": _DOUBTFUL,
    rf"({_PRAISE})(ed|able)?\b": _GOOD,
    r"changed|adjusted|corrected|calibrated|estimated|interpolated": _UNCHECKED,
}
_QUALITY_NAME = re.compile(r"(^|_)(qc|quality|qartod)(_|$)", re.IGNORECASE)


def _is_of_quality(variable: Any) -> bool:
    standard = text_attribute(variable, "standard_name")
    return standard.endswith(("status_flag", "quality_flag")) or bool(_QUALITY_NAME.search(variable.name))


def flags_of(file: Any, value: Any, coordinates: list[Any]) -> list[Any]:
    """The flags that a variable or its coordinates list, and flags of quality that belong to no other variable."""
    owners = {}
    for name, variable in file.variables.items():
        owners[name] = {n for n, v in file.variables.items() if name in listed_names(v, "ancillary_variables")}
        if not owners[name] and _is_of_quality(variable) and "flag_meanings" in variable.ncattrs():
            owners[name] = {other for other in file.variables if name.startswith(f"{other}_")} or {value.name}
    ours = {variable.name for variable in (value, *coordinates)}
    flags = [v for name, v in file.variables.items() if owners[name] & ours and name not in ours]
    flags = [v for v in flags if "flag_meanings" in v.ncattrs() or _is_of_quality(v)]
    return [v for v in flags if {d for d, n in zip(v.dimensions, v.shape, strict=True) if n > 1} <= {*value.dimensions}]


def _numbers(stored: Any) -> np.ndarray:
    """Codes that may be stored as digits, as Argo's are. Any other character is NaN."""
    texts, index = np.unique(np.asarray(stored).astype(str), return_inverse=True)
    return np.array([float(text) if text.isdigit() else np.nan for text in texts])[index].reshape(np.shape(stored))


def _marks(origin: str, flag: Any) -> xr.Variable:
    def listed(name: str) -> np.ndarray:
        given = attribute(flag, name, [])
        return np.array(re.findall(r"-?\d+", given) if isinstance(given, str) else np.ravel(given)).astype(np.int64)

    meanings, masks, values = text_attribute(flag, "flag_meanings").split(), listed("flag_masks"), listed("flag_values")
    if {len(masks), len(values)} - {0} != {len(meanings)}:
        raise InputError(
            f"{origin}: the flag {flag.name!r} does not say which values are good. Give it CF's flag_values or "
            "flag_masks, with a word in flag_meanings for each, or remove it."
        )
    words = [re.sub(r"[\W_]+", " ", meaning.lower()) for meaning in meanings]
    known = [next((mark for key, mark in _MARKS.items() if re.search(rf"\b({key})", text)), None) for text in words]
    # What stands beside "good" is something else, and a bit in a flag of quality tells of a fault.
    other = _DOUBTFUL if (_is_of_quality(flag) if len(masks) else _GOOD in known) else np.nan
    stored = read_values(flag) if is_numeric(flag) else _numbers(flag[...])
    codes, marks = np.nan_to_num(stored).astype(np.int64), np.full(stored.shape, np.nan)
    for index, mark in enumerate(known):
        chosen = codes & masks[index] if len(masks) else codes
        meant = (chosen == values[index] if len(values) else chosen != 0) & ~np.isnan(stored)
        marks[meant] = np.fmax(marks[meant], mark or other)
    return xr.Variable(flag.dimensions, marks).squeeze()


def flag_quality(origin: str, flags: list[Any], value: Any) -> xr.Variable:
    """For each of a variable's values, the worst mark of its flags, or NaN if they give none."""
    sizes = dict(zip(value.dimensions, value.shape, strict=True))
    return xr.Variable(value.dimensions, np.fmax.reduce([_marks(origin, f).set_dims(sizes).values for f in flags]))
