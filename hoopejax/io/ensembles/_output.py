"""Writing an analysis into copies of the ensemble's files, so that all else in them stays as it was."""

import contextlib
import dataclasses
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import netCDF4
import numpy as np
from jaxtyping import Float

from .._netcdf import Packing, attribute, is_packed
from .._output import whole_file
from ._files import EnsembleFiles, to_file_order

_ROUNDING, _HIDDEN = "least_significant_digit", "least_significant_DIGIT"


@contextlib.contextmanager
def writing_ensemble(
    ensemble: EnsembleFiles,
    analysis: Mapping[str, Float[np.ndarray, "members *shape"]],
    outputs: Sequence[Path],
) -> Iterator[list[str]]:
    """Write a file for each of the ensemble's. They appear together, when the block ends without an error.

    Where `analysis` is NaN the stored value stays. The block receives notes for the user.
    """
    notes, start = [], 0
    with contextlib.ExitStack() as stack:
        for source, output in zip(ensemble.sources, outputs, strict=True):
            partial = stack.enter_context(whole_file(output.resolve()))
            shutil.copyfile(source.path, partial)
            with _open_for_exact_writing(partial, analysis) as file:
                for name, members in analysis.items():
                    variable, own = file.variables[name], members[start : start + source.count]
                    values = to_file_order(own, variable, source, ensemble.fields[name])
                    notes += [f"{output}: {name!r} {note}" for note in _store(variable, values)]
            start += source.count
        yield notes


def _open_for_exact_writing(path: Path, names: Collection[str]) -> netCDF4.Dataset:
    """A file in which the variables `names` store just what they are given.

    netCDF4 rounds all that is written, fill values and packed integers too, to a variable that had the
    attribute `_ROUNDING` when the file was opened. It has no switch for that.
    """
    file = netCDF4.Dataset(path, "r+")
    if rounded := [name for name in names if _ROUNDING in file.variables[name].ncattrs()]:
        with file:
            for name in rounded:
                file.variables[name].renameAttribute(_ROUNDING, _HIDDEN)
        file = netCDF4.Dataset(path, "r+")
        for name in rounded:
            file.variables[name].renameAttribute(_HIDDEN, _ROUNDING)
    file.set_auto_maskandscale(False)
    return file


def _store(variable: netCDF4.Variable, values: Float[np.ndarray, "..."]) -> list[str]:
    packing, notes = Packing.of(variable), []
    stored = np.array(variable[...]).astype(packing.dtype)
    known = ~np.isnan(values)
    packed, beyond = packing.pack(values[known])
    if beyond and _is_only_storage(variable, packing):
        values = np.where(known, values, packing.unpack(stored))
        known = ~np.isnan(values)
        packing = _repack(variable, packing, values[known])
        packed, beyond = packing.pack(values[known])
        notes.append("went beyond the range of its packing, so it has a new scale_factor and add_offset.")
    if beyond:
        notes.append(f"went beyond its valid range at {beyond:,} values, which are set to the nearest limit.")
    stored[known] = packed
    variable[...] = stored.astype(variable.dtype)
    if "actual_range" in variable.ncattrs() and known.any():
        written = packing.unpack(stored)
        real = _unpacked_type(variable) if is_packed(variable) else packing.dtype
        if real.kind == "u" and variable.dtype.kind == "i":  # NetCDF-3 has no unsigned attributes.
            real = np.dtype(np.float64)
        variable.setncattr("actual_range", np.array([np.nanmin(written), np.nanmax(written)], real))
    return notes


def _is_only_storage(variable: netCDF4.Variable, packing: Packing) -> bool:
    """Whether a variable's range is that of its packed type, and no statement about the field."""
    if packing.dtype.kind == "f" or not is_packed(variable):
        return False
    whole, bounds = np.iinfo(packing.dtype), ("valid_range", "valid_min", "valid_max")
    in_field_units = any(np.asarray(attribute(variable, name, 0)).dtype.kind == "f" for name in bounds)
    return not in_field_units and packing.valid[0] <= whole.min + 3 and packing.valid[1] >= whole.max - 3


def _unpacked_type(variable: netCDF4.Variable) -> np.dtype:
    """The type of a packed variable's values: that of its `scale_factor` and `add_offset`."""
    attributes = (np.asarray(attribute(variable, name, np.float32(0))) for name in ("scale_factor", "add_offset"))
    return np.result_type(np.float32, *(a.dtype if a.dtype.kind in "iuf" else np.float64 for a in attributes))


def _repack(variable: netCDF4.Variable, packing: Packing, values: Float[np.ndarray, " n"]) -> Packing:
    """Give a variable the packing that holds `values`, with a step no finer than it had."""
    low, high = packing.limits()
    real = _unpacked_type(variable)
    # The margin is for the rounding of the two attributes.
    span = np.ptp(values) + 8 * np.finfo(real).eps * np.abs(values).max()
    scale = real.type(max(abs(packing.scale), span / (high - low - 2)))
    offset = real.type((values.min() + values.max()) / 2 - float(scale) * (low + high) / 2)
    variable.setncatts({"scale_factor": scale, "add_offset": offset})
    return dataclasses.replace(packing, scale=float(scale), offset=float(offset))
