"""Sweeps with labelled output, a progress bar and a file to resume from."""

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
from .._errors import InputError
from .._messages import log
from .._migrations import upgrade_sweep_header
from ..io._limits import require_memory
from ..io._progress import progress_bar
from ..storage._checkpoint import read_arrays, write_checkpoint
from ..storage._program import identify_program, repeat_cells
from ._blocks import SweepBlocks

_IN_A_JOB = {"program": "job"}
# A checkpoint is written whole. So after the first blocks, the time between two is a share of the time so far.
_FIRST_BLOCKS, _SHARE_AT_RISK, _PAUSE_SECONDS = 3, 0.25, (5.0, 600.0)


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
    path = None if checkpoint is None else Path(checkpoint)
    return run_sweep(function, axes, path, progress, devices, block, check)


def run_sweep(
    function: Callable[..., PyTree],
    axes: Mapping[str, Any],
    checkpoint: Path | None,
    progress: bool | str,
    devices: Sequence[Any] | None,
    block: int | None = None,
    check: bool = True,
    *,
    in_job: bool = False,
) -> xr.Dataset:
    """See `sweep`. With `in_job`, a job has checked that the function is the one that filled the checkpoint."""
    values = {name: _check_axis(name, given) for name, given in axes.items()}
    if not values:
        raise InputError('axes is empty. Name a setting and its values, as in {"inflation": [1.0, 1.1]}.')
    started = time.perf_counter()
    blocks = SweepBlocks(function, values, devices, block, check)
    if clash := sorted(set(values) & set(blocks.outputs)):
        raise InputError(f"{clash[0]!r} names both an axis and an output. Rename one.")
    needed = blocks.cells * sum(x.size * x.dtype.itemsize for x in blocks.outputs.values())
    require_memory(needed, f"A sweep of {blocks.cells:,} cells", "Give fewer values, or return less of each cell.")
    results = {name: np.zeros((blocks.cells, *x.shape), x.dtype) for name, x in blocks.outputs.items()}
    done, leader = 0, jax.process_index() == 0
    header = {}
    if checkpoint is not None:
        header["identity"] = {f"axis {name!r}": digest(i, axis) for i, (name, axis) in enumerate(values.items())}
        header["function"] = _IN_A_JOB if in_job else identify_program(blocks.program)
        if checkpoint.exists():
            done, results = _resume(checkpoint, header, blocks, values, results)
        if jax.process_count() > 1:
            done, results = multihost_utils.broadcast_one_to_all((done, results))
            results = {name: np.array(x, blocks.outputs[name].dtype) for name, x in results.items()}
    label = progress if isinstance(progress, str) else "Sweep"
    with progress_bar(label, blocks.cells, shown=bool(progress) and leader) as advance:
        done = int(done)
        advance(done)
        remaining = blocks.compile()(done) if done < blocks.cells else ()
        compiled, cpu_started = time.perf_counter(), time.process_time()
        saved, due = done, 0.0
        try:
            for index, (start, outputs) in enumerate(remaining):
                for name, output in outputs.items():
                    results[name][start : start + len(output)] = output
                done = start + len(next(iter(outputs.values())))
                elapsed = time.perf_counter() - compiled
                if checkpoint is not None and leader and (index < _FIRST_BLOCKS or elapsed >= due):
                    saved = done
                    _write(checkpoint, header, done, results)
                    due = time.perf_counter() - compiled + np.clip(_SHARE_AT_RISK * elapsed, *_PAUSE_SECONDS)
                advance(done)
        finally:
            if checkpoint is not None and leader and done > saved:
                _write(checkpoint, header, done, results)
        cost = {
            "cpu_seconds": time.process_time() - cpu_started,
            "wall_seconds": time.perf_counter() - compiled,
            "compile_seconds": compiled - started,
        }
    return _to_dataset(values, results).assign_attrs(cost)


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


def _write(path: Path, header: dict[str, Any], done: int, results: dict[str, np.ndarray]) -> None:
    arrays = {f"arr_{index}": values for index, values in enumerate(results.values())}
    write_checkpoint(path, arrays, {**header, "done": done, "outputs": list(results)})


def _resume(
    path: Path, now: dict[str, Any], blocks: SweepBlocks, axes: dict[str, np.ndarray], empty: dict[str, np.ndarray]
) -> tuple[int, dict[str, np.ndarray]]:
    """The number of finished cells in a checkpoint, and its results. `now` is this sweep's header."""
    complaint = f"{path} is not a sweep's checkpoint. Name another file."
    arrays, header = read_arrays(path, complaint)
    try:
        header = upgrade_sweep_header(header)
        done, stored = header["done"], {name: arrays[f"arr_{index}"] for index, name in enumerate(header["outputs"])}
    except (KeyError, TypeError, AttributeError):
        raise InputError(complaint) from None
    ours, theirs = now["identity"], header["identity"]
    other_axes = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
    fits = all(
        name in empty and (x.shape, x.dtype) == (empty[name].shape, empty[name].dtype) for name, x in stored.items()
    )
    before, function = header["function"], now["function"]
    if other_axes or not fits:
        verdict = "different"
    elif before.get("program") == function["program"] and not function.get("calls_out"):
        verdict = "same"
    elif before.get("program") != function["program"] and before.get("library", "") == function.get("library"):
        verdict = "different"  # Nothing of ours has changed, so the user's function has.
    else:
        verdict = repeat_cells(blocks.program, list(axes.values()), done, {x: stored.get(x) for x in sorted(empty)})
        if verdict != "different" and (before != function or verdict == "chaotic"):
            extent = "up to rounding" if verdict == "same" else "only as far as chaos lets one tell"
            log.warning(
                f"{path} is from another version of the code. A sample of its cells was computed again, and agrees "
                f"{extent}. The sweep continues, but may not equal an unbroken one bit for bit."
            )
    if verdict == "different" and function != _IN_A_JOB:
        part = other_axes[0] if other_axes else "function, or the data that it uses"
        raise InputError(f"{path} is from a sweep with another {part}. Remove it, or name another file.")
    if verdict == "different" or set(stored) != set(empty):
        log.warning(f"The cells in {path} do not give what this version does, so they are computed again.")
        return 0, empty
    return done, {name: stored[name] for name in empty}
