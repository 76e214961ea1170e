"""The observation files of Miyoshi's LETKF.

Each Fortran record is one observation in 4-byte reals: element code, longitude, latitude, level, value
and error. Some models add up to four words, such as the report type, which are not needed here.
"""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._errors import InputError, argument
from .._table import Table, mask_codes
from .._text import read_bytes
from ._fortran_records import find_framing
from ._table import Request, observation_table

RECORD_LENGTHS = (24, 28, 32, 36, 40)
ELEMENTS = {
    2567: "z",
    2819: "u",
    2820: "v",
    3073: "t",
    3074: "tv",
    3330: "q",
    3331: "rh",
    3332: "s",
    9999: "rain",
    14593: "ps",
    19999: "rain",
    99991: "tclon",
    99992: "tclat",
    99993: "tcmip",
}
# The files have hPa and per cent. Miyoshi's own readers convert them to these units, and so does this one.
_CONVERTED = {"ps": (100.0, "Pa"), "tcmip": (100.0, "Pa"), "rh": (0.01, "fraction")}
_SURFACE = ("z", "rain", "ps", "tclon", "tclat", "tcmip")
_OCEAN = ("z", "s")
_UNDEFINED = -9.99e33


def _read_words(path: Path) -> Float[np.ndarray, "6 records"]:
    """The six numbers of each record, in either byte order."""
    raw = read_bytes(path, 10)
    framing = find_framing(raw, RECORD_LENGTHS)
    if framing is None:
        raise InputError(
            f"{path}, record 1: not a Fortran record of 6 to 10 four-byte reals. If the file is truncated, "
            f"copy it again; otherwise check {argument('format')}."
        )
    length = len(framing.read(io.BytesIO(raw)))
    layout = framing.layout([f"{length // 4}f4"])
    records = np.frombuffer(raw, layout, len(raw) // layout.itemsize)
    damaged = np.append((records["f0"] != length) | (records["f2"] != length), records.nbytes < len(raw))
    if damaged.any():
        raise InputError(
            f"{path}, record {damaged.argmax() + 1}: truncated or damaged, since it does not have the {length} bytes "
            "of the first. Write or copy the file again."
        )
    return records["f1"][:, :6].T.astype(np.float64, order="C")


@np.errstate(invalid="ignore")  # Other bytes than reals may be signalling NaNs.
def read_miyoshi(path: Path, request: Request) -> pd.DataFrame:
    """Read a file, in the units that Miyoshi's own readers give."""
    code, first_place, second_place, level, value, error = _read_words(path)
    unnamed = ~((np.abs(code - np.rint(code)) < 0.01) & (code >= 1) & (code < 2**24))
    if unnamed.any():
        raise InputError(
            f"{path}, record {unnamed.argmax() + 1}: {code[unnamed.argmax()]:g} is not an element code such "
            "as 3073. The record must hold 4-byte reals: code, longitude, latitude, level, value, error."
        )

    codes, element = np.unique(np.rint(code).astype(np.int64), return_inverse=True)
    names = np.array([ELEMENTS.get(int(number), str(number)) for number in codes])
    scale, units = zip(*(_CONVERTED.get(str(name), (1.0, "")) for name in names), strict=True)
    missing = [_UNDEFINED, *request.missing_values]
    level, value, error = (mask_codes(column, missing) for column in (level, value, error))
    at_surface = np.isin(names, _SURFACE)[element]
    submerged = ~at_surface & (level <= 0)  # The ocean's levels are heights, and no pressure is zero or less.
    ocean = np.isin(names, _OCEAN).any() or (submerged.any() and not (level[~at_surface] > 0).any())
    x, y = ("x", "y") if request.coordinates and "x" in request.coordinates else ("lon", "lat")
    columns = {
        "variable": pd.Categorical(names)[element],
        x: first_place,
        y: second_place,
        "level": np.where(at_surface, np.nan, np.abs(level) if ocean else 100 * level),
        "level_kind": pd.Categorical(["level", "surface", "depth"])[at_surface + 2 * (submerged & ocean)],
        "value": value * np.array(scale)[element],
        "error_std": error * np.array(scale)[element],
        "units": pd.Categorical(units)[element],
    }
    if "ps" in names:  # Its level is the height of the station in metres.
        columns["station_height"] = np.where((names == "ps")[element], level, np.nan)
    table = Table(path, pd.DataFrame(columns, copy=False), request, {"level": "m" if ocean else "Pa"}, "record")
    return observation_table(table, request)
