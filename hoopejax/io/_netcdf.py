"""Opening users' NetCDF files, and CF's rules for packed and missing values in both directions."""

import contextlib
import dataclasses
import math
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import netCDF4
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped

from .._errors import InputError
from ._output import encodable_path, lock_advice
from ._text import first_bytes

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
LOCK = threading.RLock()
"""The NetCDF library serves one thread at a time. Code that may run in several holds this while it calls it."""

_CLASSIC_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def _classic_size(file: BinaryIO) -> int:
    """The size that a NetCDF-3 header promises. The library would read the lost part of a file as zeros."""
    version = file.read(4)[3]
    wide = 8 if version == 5 else 4

    def integer(size: int = wide) -> int:
        if len(content := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(content, "big")

    def entries() -> Iterator[None]:
        integer(4)
        for _ in range(integer()):
            file.seek(math.ceil(integer() / 4) * 4, 1)  # The name.
            yield

    def skip_attributes() -> None:
        for _ in entries():
            file.seek(math.ceil(_CLASSIC_TYPE_SIZES[integer(4)] * integer() / 4) * 4, 1)

    records = integer()
    lengths = [integer() for _ in entries()]
    skip_attributes()
    ends, per_record = [0], []
    for _ in entries():
        shape = [lengths[integer()] for _ in range(integer())]
        skip_attributes()
        size = _CLASSIC_TYPE_SIZES[integer(4)] * math.prod(length or 1 for length in shape)
        integer()
        begin = integer(4 if version == 1 else 8)
        if shape[:1] == [0]:
            per_record.append((begin, size))
        else:
            ends.append(begin + size)
    stride = sum(math.ceil(size / 4) * 4 if len(per_record) > 1 else size for _, size in per_record)
    if 0 < records < 256**wide - 1:
        ends += [begin + (records - 1) * stride + size for begin, size in per_record]
    return max(ends)


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[netCDF4.Dataset]:
    """Open a file to read its values as they are stored. A truncated or damaged one is refused."""
    start = first_bytes(path)
    damaged = InputError(f"{path} is truncated or damaged. Write or copy it again.")
    if start.startswith(SIGNATURES[:3]):
        try:
            with path.open("rb") as file:
                if path.stat().st_size < _classic_size(file):
                    raise damaged
        except (EOFError, LookupError, OverflowError, OSError):
            raise damaged from None
    try:
        with encodable_path(path) as usable:
            dataset = netCDF4.Dataset(usable.absolute())
    except OSError:
        if not start.startswith(SIGNATURES):
            raise InputError(f"{path} is not a NetCDF file.") from None
        advice = lock_advice() if start.startswith(SIGNATURES[3]) else ""  # Only HDF5 locks its files.
        raise InputError(f"{damaged}{advice}") from None
    with dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        try:
            yield dataset
        except RuntimeError as error:
            if str(error).startswith("NetCDF:"):
                raise damaged from None
            raise


def load_netcdf(path: Path) -> xr.Dataset:
    """Load a file with xarray, and leave its times as numbers. A truncated or damaged one is refused."""
    with open_netcdf(path), encodable_path(path) as usable:
        return xr.load_dataset(usable, engine="netcdf4", decode_times=False, decode_timedelta=False)


def attribute(holder: Any, name: str, default: Any = "") -> Any:
    """An attribute of a variable or a file."""
    value = holder.getncattr(name) if name in holder.ncattrs() else default
    if isinstance(value, str) and "\ufffd" in value and isinstance(holder, netCDF4.Variable | netCDF4.Dataset):
        return holder.getncattr(name, encoding="latin-1")  # Such as the ° of a program that knows no UTF-8.
    return value


def text_attribute(holder: Any, name: str) -> str:
    """An attribute as text without Fortran's padding, or ""."""
    return str(attribute(holder, name)).strip(" \0")


def listed_names(holder: Any, name: str) -> list[str]:
    """The names in an attribute such as `coordinates`, between which stand spaces, commas or colons."""
    return re.findall(r"[^\s,:\0]+", " ".join(map(str, np.ravel(attribute(holder, name)))))


def is_packed(variable: netCDF4.Variable) -> bool:
    """Whether a variable's stored values are to be scaled or shifted."""
    return bool({"scale_factor", "add_offset"} & set(variable.ncattrs()))


def is_numeric(variable: netCDF4.Variable) -> bool:
    """Whether a variable holds plain numbers."""
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"


def _meant_type(variable: netCDF4.Variable) -> np.dtype:
    """The stored type. `_Unsigned` may change its sign, and so may a valid range that only an unsigned type holds."""
    declared = np.dtype(variable.dtype).newbyteorder("=")
    if declared.kind == "f":
        return declared
    signed, unsigned = np.dtype(f"i{declared.itemsize}"), np.dtype(f"u{declared.itemsize}")
    if (stated := text_attribute(variable, "_Unsigned").lower()) in ("true", "false"):
        return unsigned if stated == "true" else signed
    ends = [attribute(variable, "valid_min", -1), attribute(variable, "valid_max", -1)]
    valid = np.ravel(attribute(variable, "valid_range", np.hstack(ends)))
    if declared.itemsize <= 2 and valid.dtype.kind in "iu" and len(valid) == 2:
        low, high = valid.tolist()
        return unsigned if low >= 0 and np.iinfo(signed).max < high <= np.iinfo(unsigned).max else declared
    return declared


@dataclasses.dataclass(frozen=True)
class Packing:
    """How a variable stores its values: `value = stored * scale + offset`.

    Attributes:
        dtype: The stored type, with the sign that its attributes give it.
        scale, offset: CF's `scale_factor` and `add_offset`.
        fills: Stored values that mean "missing".
        valid: The least and the greatest stored value that is not missing.
    """

    dtype: np.dtype
    scale: float
    offset: float
    fills: tuple[Any, ...]
    valid: tuple[float, float]

    @classmethod
    def of(cls, variable: netCDF4.Variable) -> "Packing":
        """The packing that a variable's attributes describe."""
        declared, dtype = np.dtype(variable.dtype).newbyteorder("="), _meant_type(variable)
        scale = float(np.ravel(attribute(variable, "scale_factor", 1.0))[0])
        offset = float(np.ravel(attribute(variable, "add_offset", 0.0))[0])

        def numbers(name: str) -> np.ndarray:
            values = np.ravel(attribute(variable, name, []))
            if values.dtype.kind not in "iuf":  # Some writers store the number as text.
                try:
                    values = np.char.rstrip(values.astype(str), "fF").astype(float)
                except ValueError:
                    return np.array([])
            with np.errstate(over="ignore"):
                return values.astype(dtype) if dtype.kind == "f" or values.dtype == declared else values

        fills = [*numbers("_FillValue"), *numbers("missing_value")]
        if "_FillValue" not in variable.ncattrs() and dtype.itemsize > 1 and dtype == declared:
            fills.append(dtype.type(netCDF4.default_fillvals[dtype.str[1:]]))
        valid = [-math.inf, math.inf]
        for name, ends in (("valid_min", [0]), ("valid_max", [1]), ("valid_range", [0, 1])):
            for end, bound in zip(ends, numbers(name), strict=False):
                # CF wants the bounds packed, but reals beside packed integers are in the field's units.
                if dtype.kind != "f" and bound.dtype.kind == "f" and scale:
                    valid[end if scale > 0 else 1 - end] = float(np.rint((bound - offset) / scale))
                else:
                    valid[end] = float(bound)
        return cls(dtype, scale, offset, tuple(fills), (valid[0], valid[1]))

    def unlimited(self) -> "Packing":
        """The same packing without a valid range."""
        return dataclasses.replace(self, valid=(-math.inf, math.inf))

    def unpack(self, stored: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The values in float64, with NaN where they are missing."""
        stored = np.asarray(stored).astype(self.dtype, copy=False)
        values, missing = np.array(stored, np.float64), self._is_fill(stored)
        if self.valid != (-math.inf, math.inf):
            missing |= (values < self.valid[0]) | (values > self.valid[1])
        values[missing] = np.nan
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        return values

    def _is_fill(self, stored: Shaped[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
        missing = np.zeros(stored.shape, bool)
        for fill in self.fills:
            missing |= stored == fill
        return missing

    def limits(self) -> tuple[float, float]:
        """The least and the greatest stored value that reads back as a number."""
        if self.dtype.kind == "f":
            most = float(np.finfo(self.dtype).max)
            return max(self.valid[0], -most), min(self.valid[1], most)
        whole = np.iinfo(self.dtype)
        low, high = max(self.valid[0], whole.min, -(2**53)), min(self.valid[1], whole.max, 2**53)
        for fill in map(float, self.fills):
            low = fill + 1 if low <= fill <= low + 2 else low
            high = fill - 1 if high - 2 <= fill <= high else high
        return low, high

    def pack(self, values: Float[np.ndarray, " n"]) -> tuple[Shaped[np.ndarray, " n"], int]:
        """The stored form of values, none of which reads back as missing, and how many were out of range."""
        exact = (values - self.offset) / self.scale
        nearest = exact if self.dtype.kind == "f" else np.rint(exact)
        low, high = self.limits()
        stored = np.clip(nearest, low, high).astype(self.dtype)
        if (hit := self._is_fill(stored)).any():
            up = ((exact[hit] >= stored[hit]) & (stored[hit] < high)) | (stored[hit] <= low)
            if self.dtype.kind == "f":
                stored[hit] = np.nextafter(stored[hit], np.where(up, np.inf, -np.inf).astype(self.dtype))
            else:
                stored[hit] = stored[hit] + np.where(up, 1, -1)
        return stored, int(((nearest < low) | (nearest > high)).sum())


def read_values(variable: netCDF4.Variable, index: Any = ...) -> Float[np.ndarray, "..."]:
    """A variable's values, or a block of them, in float64, with NaN where they are missing."""
    return Packing.of(variable).unpack(variable[index])
