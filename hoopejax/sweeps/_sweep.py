"""Sweeps with labelled output, a progress bar and a file to resume from."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils
from jaxtyping import ArrayLike, PyTree

from .._arrays import digest
from .._errors import InputError, log
from .._migrations import upgrade_sweep_header
from .._xla import as_function
from ..io._limits import require_memory
from ..io._progress import progress_bar
from ..storage._checkpoint import is_key, read_arrays, write_checkpoint
from ..storage._identity import identify_program
from ._blocks import SweepBlocks, spaced_cells

_IN_A_JOB = {"program": "job"}
# A checkpoint is written whole. So after the first blocks, the time between two is a share of the time so far.
_FIRST_BLOCKS, _SHARE_AT_RISK, _PAUSE_SECONDS = 3, 0.25, (5.0, 600.0)
_CELLS_TO_REPEAT, _CHAOS_MARGIN = 8, 10
_NUDGES = (2, -2, 4)  # In units of the last place.


class JobFile(str):
    """The path of a checkpoint in a job's folder. The job has checked that the function is the one that filled it."""


def sweep(
    function: Callable[..., PyTree],
    axes: Mapping[str, ArrayLike | Sequence[float]],
    *,
    checkpoint: str | Path | None = None,
    progress: bool | str = True,
    devices: Sequence[Any] | None = None,
    block: int | None = None,
    check: bool = True,
) -> xr.Dataset:
    """Evaluate a function at every combination of some settings.

    It gives what nested `jax.vmap`s would, but in blocks that fit a device's cache, in a layout that vectorises,
    and on every device of every process. On a CPU, call `use_all_cores` first.

    Args:
        function: Takes one value of each axis by keyword. It returns a `Result`, which stands for its
            `summary()`, an array, or a dict of arrays.
        axes: The values of each setting, by name.
        checkpoint: A file that keeps the finished blocks. The same call continues from there after a kill.
        progress: Whether to draw a bar on standard error, or its label.
        devices: The default is `jax.devices()`.
        block: The number of settings that one device takes at a time. The default suits the problem's size.
        check: Whether to compare the first few cycles of three cells with plain JAX before the sweep. On a real
            difference it warns, and continues in plain JAX.

    Returns:
        One variable per output, with one dimension per axis. The attributes `cpu_seconds`, `wall_seconds` and
        `compile_seconds` give this process's cost; the first two leave out compilation.
    """
    if not axes:
        raise InputError('axes is empty. Name a setting and its values, as in {"inflation": [1.0, 1.1]}.')
    started, leader = time.perf_counter(), jax.process_index() == 0
    values = {name: _check_axis(name, given) for name, given in axes.items()}
    blocks = SweepBlocks(function, values, devices, block, check)
    if clash := sorted(set(values) & set(blocks.outputs)):
        raise InputError(f"{clash[0]!r} names both an axis and an output. Rename one.")
    cells = _Cells(blocks, values, checkpoint)
    label = progress if isinstance(progress, str) else "Sweep"
    with progress_bar(label, blocks.cells, shown=bool(progress) and leader) as advance:
        advance(cells.done)
        remaining = blocks.compile()(cells.done) if cells.done < blocks.cells else ()
        compiled, cpu_started, due = time.perf_counter(), time.process_time(), 0.0
        try:
            for index, outputs in enumerate(remaining):
                cells.add(outputs)
                elapsed = time.perf_counter() - compiled
                if index < _FIRST_BLOCKS or elapsed >= due:
                    cells.save()
                    due = time.perf_counter() - compiled + np.clip(_SHARE_AT_RISK * elapsed, *_PAUSE_SECONDS)
                advance(cells.done)
        finally:
            cells.save()
        cost = {"cpu_seconds": time.process_time() - cpu_started, "wall_seconds": time.perf_counter() - compiled}
    return _to_dataset(values, cells.results).assign_attrs(cost, compile_seconds=compiled - started)


def _check_axis(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.ndim == 0 or len(values) == 0 or values.dtype.kind not in "biuf":
        raise InputError(f"The axis {name!r} must be a list of numbers or of arrays. To sweep keys, give seeds.")
    return values


def _to_dataset(axes: dict[str, np.ndarray], results: dict[str, np.ndarray]) -> xr.Dataset:
    def own_dimensions(name: str, array: np.ndarray) -> list[str]:
        return [f"{name}_dim_{index}" for index in range(array.ndim - 1)]

    shape = [len(values) for values in axes.values()]
    variables = {
        name: ([*axes, *own_dimensions(name, result)], result.reshape(*shape, *result.shape[1:]))
        for name, result in results.items()
    }
    coordinates = {
        name if values.ndim == 1 else f"{name}_values": ([name, *own_dimensions(name, values)], values)
        for name, values in axes.items()
    }
    return xr.Dataset(variables, coordinates)


class _Cells:
    """The outputs over the flattened grid, of which the first `done` are finished, and their checkpoint."""

    def __init__(self, blocks: SweepBlocks, axes: dict[str, np.ndarray], checkpoint: str | Path | None) -> None:
        needed = blocks.cells * sum(x.size * x.dtype.itemsize for x in blocks.outputs.values())
        require_memory(needed, f"A sweep of {blocks.cells:,} cells", "Give fewer values, or return less of each cell.")
        self.results = {name: np.zeros((blocks.cells, *x.shape), x.dtype) for name, x in blocks.outputs.items()}
        self.done, self._blocks, self._checkpoint = 0, blocks, checkpoint
        if checkpoint is not None:
            self._axes = {f"axis {name!r}": digest(i, axis) for i, (name, axis) in enumerate(axes.items())}
            self._function = _IN_A_JOB if isinstance(checkpoint, JobFile) else identify_program(blocks.program)
            if Path(checkpoint).exists():
                self._resume(Path(checkpoint))
            if jax.process_count() > 1:
                self.done, results = multihost_utils.broadcast_one_to_all((self.done, self.results))
                self.results = {name: np.array(x, blocks.outputs[name].dtype) for name, x in results.items()}
        self.done = self._saved = int(self.done)

    def add(self, outputs: dict[str, np.ndarray]) -> None:
        """Take the outputs of the next block."""
        end = self.done + len(next(iter(outputs.values())))
        for name, output in outputs.items():
            self.results[name][self.done : end] = output
        self.done = end

    def save(self) -> None:
        """Write the checkpoint, if there are new cells."""
        if self._checkpoint is not None and jax.process_index() == 0 and self.done > self._saved:
            self._saved = self.done
            arrays = {f"arr_{index}": values for index, values in enumerate(self.results.values())}
            header = {"identity": self._axes, "function": self._function, "outputs": list(self.results)}
            write_checkpoint(Path(self._checkpoint), arrays, {**header, "done": self.done})

    def _resume(self, path: Path) -> None:
        complaint = f"{path} is not a sweep's checkpoint. Name another file."
        arrays, header = read_arrays(path, complaint)
        try:
            header = upgrade_sweep_header(header)
            done, stored = header["done"], {name: arrays[f"arr_{i}"] for i, name in enumerate(header["outputs"])}
        except (KeyError, TypeError, AttributeError):
            raise InputError(complaint) from None
        theirs = header["identity"]
        other_axes = [name for name in self._axes | theirs if self._axes.get(name) != theirs.get(name)]
        layouts = {name: (x.shape, x.dtype) for name, x in self.results.items()}
        fits = all(layouts.get(name) == (x.shape, x.dtype) for name, x in stored.items())
        is_same = fits and not other_axes and self._is_same_function(header["function"], done, stored)
        if not is_same and self._function != _IN_A_JOB:
            part = other_axes[0] if other_axes else "function, or the data that it uses"
            raise InputError(f"{path} is from a sweep with another {part}. Remove it, or name another file.")
        if is_same and set(stored) == set(self.results):
            self.done, self.results = done, self.results | stored
        else:
            log.warning(f"The cells in {path} do not give what this version does, so they are computed again.")

    def _is_same_function(self, before: dict[str, Any], done: int, stored: dict[str, np.ndarray]) -> bool:
        """Whether the stored cells are this function's. If its fingerprint cannot tell, some are computed again."""
        is_same_trace = before.get("program") == self._function["program"]
        if is_same_trace and not self._function.get("calls_out"):
            return True
        if not is_same_trace and before.get("library", "") == self._function.get("library"):
            return False  # Nothing of ours has changed, so the user's function has.
        cells = spaced_cells(done, _CELLS_TO_REPEAT)
        compute = _repeater(self._blocks, cells)
        now = compute(0)
        old = [stored[name][cells] if name in stored else x for name, x in zip(sorted(self.results), now, strict=True)]
        gaps = _gaps(old, now)
        if gaps.any():  # That is chaos if the cells differ hardly more than when the inputs move in their last digit.
            scatter = np.max([_gaps(compute(nudge), now) for nudge in _NUDGES], 0)
            # Near the edge of stability, a cell may diverge by a chance that no nudge shows.
            if not scatter.any() or (gaps > _CHAOS_MARGIN * scatter).any(0).mean() > 1 / 4:
                return False
        if gaps.any() or before != self._function:
            extent = "only as far as chaos lets one tell" if gaps.any() else "up to rounding"
            log.warning(
                f"{self._checkpoint} is from another version of the code. A sample of its cells was computed again, "
                f"and agrees {extent}. The sweep continues, but may not equal an unbroken one bit for bit."
            )
        return True


def _repeater(blocks: SweepBlocks, cells: np.ndarray) -> Callable[[int], list[np.ndarray]]:
    """A function that gives the outputs at these cells, with all inputs moved by so many units of their last place."""
    compiled = jax.jit(lambda data, setting: as_function(blocks.program, data)(*setting))

    def compute(units: int) -> list[np.ndarray]:
        nudge = functools.partial(_nudge, units=units)
        data = list(map(nudge, blocks.program.consts))
        rows = [compiled(data, list(map(nudge, blocks.settings(cell)))) for cell in cells]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    return compute


def _nudge(value: Any, units: int) -> Any:
    if is_key(value) or np.asarray(value).dtype.kind != "f":
        return value
    value = np.asarray(value)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    return np.asarray(value * (1 + units * float(np.finfo(dtype).eps)), dtype)


def _gaps(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
    """For each output and cell, the largest difference over the output's size. One within rounding counts as 0."""
    rows = []
    for one, other in zip(first, second, strict=True):
        tolerance = np.sqrt(np.finfo(one.dtype).eps) if one.dtype.kind in "fc" else 0
        one, other = (np.asarray(x, complex).reshape(len(x), -1) for x in (one, other))
        size = np.abs(other[np.isfinite(other)]).max(initial=0) or 1
        with np.errstate(invalid="ignore"):
            gap = np.nan_to_num(np.abs(one - other) / size, nan=1, posinf=1)
        gap[(one == other) | (np.isnan(one) & np.isnan(other)) | (gap <= tolerance)] = 0
        rows.append(gap.max(1, initial=0))
    return np.array(rows)
