"""Writing an analysis into copies of the ensemble's files, so that all else in them stays as it was."""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import netCDF4
import numpy as np
from jaxtyping import Float

from ._ensemble_files import EnsembleFiles, to_file_order
from ._netcdf import Packing, attribute
from ._output import whole_file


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
            with netCDF4.Dataset(partial, "r+") as file:
                file.set_auto_maskandscale(False)
                for name, members in analysis.items():
                    variable, own = file.variables[name], members[start : start + source.count]
                    values = to_file_order(own, variable, source, ensemble.fields[name])
                    notes += [f"{output}: {name!r} {note}" for note in _store(variable, values)]
            start += source.count
        yield notes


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
    return notes


def _is_only_storage(variable: netCDF4.Variable, packing: Packing) -> bool:
    """Whether a variable's range is that of its packed type, and no statement about the field."""
    if packing.dtype.kind == "f" or not {"scale_factor", "add_offset"} & set(variable.ncattrs()):
        return False
    whole, bounds = np.iinfo(packing.dtype), ("valid_range", "valid_min", "valid_max")
    in_field_units = any(np.asarray(attribute(variable, name, 0)).dtype.kind == "f" for name in bounds)
    return not in_field_units and packing.valid[0] <= whole.min + 3 and packing.valid[1] >= whole.max - 3


def _repack(variable: netCDF4.Variable, packing: Packing, values: Float[np.ndarray, " n"]) -> Packing:
    """Give a variable the packing that holds `values`, with a step no finer than it had."""
    low, high = packing.limits()
    real = np.result_type(np.float32, *(attribute(variable, n, np.float32(0)) for n in ("scale_factor", "add_offset")))
    # The margin is for the rounding of the two attributes.
    span = np.ptp(values) + 8 * np.finfo(real).eps * np.abs(values).max()
    scale = real.type(max(abs(packing.scale), span / (high - low - 2)))
    offset = real.type((values.min() + values.max()) / 2 - float(scale) * (low + high) / 2)
    variable.setncatts({"scale_factor": scale, "add_offset": offset})
    return dataclasses.replace(packing, scale=float(scale), offset=float(offset))
