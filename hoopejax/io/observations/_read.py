"""Reading a file of observations, whatever its format."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd
import xarray as xr

from ..._errors import InputError, argument, listing, log
from .._netcdf import SIGNATURES, open_netcdf
from .._text import content_blocks, decode, tidy, unpacked_file
from ._csv import as_frame, read_csv, read_frame
from ._fortran_records import find_framing
from ._ioda import is_ioda, read_ioda
from ._miyoshi import ELEMENTS, RECORD_LENGTHS, read_miyoshi
from ._netcdf import read_cf_observations
from ._obs_seq import SEQUENCE_SIGNATURE, read_obs_seq_binary, read_obs_seq_text
from ._table import Request

_FORMATS = ("csv", "netcdf", "ioda", "obs_seq", "miyoshi")
_TEXT_SEQUENCE = re.compile(r"(?m)^\s*obs_(sequence|type_definitions|kind_definitions)\s*$")
_NO_LETTER = re.compile("[\0-\x08\x0e-\x1f\ufffd]")  # Control characters, and bytes that could not be decoded.


def read_observations(
    path: str | Path,
    *,
    format: Literal["csv", "netcdf", "ioda", "obs_seq", "miyoshi"] | None = None,
    kinds: Mapping[str, str | None] | None = None,
    missing_values: Sequence[float] = (),
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
) -> pd.DataFrame:
    """Read observations from CSV, NetCDF (also IODA's), a DART obs_seq file or Miyoshi's binary records.

    Args:
        path: The file, which may be compressed with gzip.
        format: Default: what the file's content shows.
        kinds: New names for the file's kinds of observation, or None to leave a kind out. In a key, `*`
            stands for any text. A key that is the kind itself comes first, then the first that fits.
        missing_values: Numbers that stand for "missing", such as -999.
        encoding: The encoding of a text file that is not UTF-8 and has no byte-order mark.
        decimal: The decimal mark of a CSV file whose numbers leave it open.
        date_order: Whether 01/02/2024 has the day or the month first, if the other dates leave it open.

    Returns:
        One row per observation, in the file's order, with NaN for what is missing. The columns are
        `variable`, `value`, `error_std` and `row` (the line, record or observation in the file, from 1),
        and those of the following that the file has: `lon` and `lat` in degrees, `x`, `y`, `level`,
        `time` (dates in UTC, or numbers), `units`, `x_units`, `y_units`, `level_units`, `quality`,
        `level_kind` (what `level` is, such as "pressure" or "height"), `station` and `station_height` in metres.

    Raises:
        InputError: The file cannot be read, or could be read in two ways.
    """
    request = Request(encoding, decimal, date_order, tuple(missing_values))
    table = read_requested(Path(path), format, request)
    for note in table.attrs["notes"]:
        log.warning(note)
    return rename_kinds(table, kinds or {})


def read_requested(path: Path | pd.DataFrame | xr.Dataset, format: str | None, request: Request) -> pd.DataFrame:
    """Read a file with the reader for its format, which is recorded in `attrs["format"]`."""
    path = as_frame(path) if isinstance(path, xr.Dataset) else path
    if isinstance(path, pd.DataFrame):
        table = read_frame(path, request)
        table.attrs["format"] = path.attrs.get("format", "csv")
        return table
    if format not in (None, *_FORMATS):
        raise InputError(f"{argument('format')} must be one of {listing(_FORMATS)}, not {format!r}.")
    start = next(content_blocks(path, 4096))
    format = "netcdf" if format == "ioda" else format or _detect_format(path, start, request.encoding)
    if format == "netcdf":
        with unpacked_file(path) as plain, open_netcdf(plain) as file:
            table = read_ioda(path, file, request) if is_ioda(file) else read_cf_observations(path, file, request)
    elif format == "obs_seq":
        framing = find_framing(start, [len(SEQUENCE_SIGNATURE)])
        table = read_obs_seq_binary(path, framing, request) if framing else read_obs_seq_text(path, request)
    else:
        table = read_csv(path, request) if format == "csv" else read_miyoshi(path, request)
    table.attrs["format"] = format
    return table


def _detect_format(path: Path, start: bytes, encoding: str | None) -> str:
    if start.startswith(SIGNATURES):
        return "netcdf"
    if find_framing(start, RECORD_LENGTHS):
        return "miyoshi"
    text = decode(start)
    if SEQUENCE_SIGNATURE in start[:20] or _TEXT_SEQUENCE.search(text):
        return "obs_seq"
    if b"\0" in start[:4] and not encoding and _NO_LETTER.search(text[:40]):
        raise InputError(
            f"{path} is truncated, or is neither CSV, NetCDF, a DART obs_seq file nor Miyoshi's records. "
            "Copy it again, or convert it to one of these."
        )
    return "csv"


def field_observed(kind: str, fields: Collection[str]) -> str | None:
    """The field of that name, or the only one that differs from it just in case."""
    alike = [name for name in fields if name.casefold() == kind.casefold()]
    return kind if kind in alike else alike[0] if len(alike) == 1 else None


def rename_kinds(table: pd.DataFrame, kinds: Mapping[str, str | None]) -> pd.DataFrame:
    """The table with `kinds` applied to `variable`. A key for Miyoshi's records may be an element code."""
    if not kinds:
        return table
    codes = {str(code): name for code, name in ELEMENTS.items()} if table.attrs["format"] == "miyoshi" else {}
    exact = {codes.get(str(key), tidy(str(key))): name for key, name in kinds.items()}
    patterns = [(re.escape(key).replace(r"\*", ".*"), name) for key, name in exact.items()]

    def new_name(kind: str) -> str | None:
        fitting = (name for pattern, name in patterns if re.fullmatch(pattern, kind, re.IGNORECASE))
        return exact[kind] if kind in exact else next(fitting, kind)

    old = table["variable"].cat
    names = pd.Categorical([new_name(kind) for kind in old.categories])[old.codes.to_numpy()]
    return table.assign(variable=names.remove_unused_categories()).loc[~names.isna()].reset_index(drop=True)
