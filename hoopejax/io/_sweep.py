"""Sweeps with labelled output, a progress bar and a file to resume from."""

import json
import time
import zipfile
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
from ..cycle._sweep import Blocks
from ._output import FORMAT_VERSION, check_version, whole_file
from ._progress import progress_bar


def sweep(
    function: Callable[..., PyTree],
    axes: Mapping[str, ArrayLike | Sequence[float]],
    *,
    checkpoint: str | Path | None = None,
    progress: bool | str = True,
    devices: Sequence[Any] | None = None,
    block: int | None = None,
) -> xr.Dataset:
    """Evaluate a function at every combination of some settings.

    It gives what nested `jax.vmap`s would, but in blocks that fit a device's cache, in a layout that vectorises,
    and on every device of every process. On a CPU, call `use_all_cores` first.

    Args:
        function: Takes one value of each axis by keyword. It returns a `Result`, which stands for its
            `summary()`, an array, or a dict of arrays.
        axes: The values of each setting, by name.
        checkpoint: A file that keeps the finished blocks. The same call goes on from there after a kill.
        progress: Whether to draw a bar on standard error, or its label.
        devices: The default is `jax.devices()`.
        block: The number of settings that one device takes at a time. The default suits the problem's size.

    Returns:
        One variable per output, with one dimension per axis. The attributes `cpu_seconds`, `wall_seconds` and
        `compile_seconds` give this process's cost; the first two leave out compilation.
    """
    values = {name: _axis(name, given) for name, given in axes.items()}
    if not values:
        raise InputError('axes is empty. Name a setting and its values, as in {"inflation": [1.0, 1.1]}.')
    started = time.perf_counter()
    blocks = Blocks(function, values, devices, block)
    if clash := sorted(set(values) & set(blocks.outputs)):
        raise InputError(f"{clash[0]!r} names both an axis and an output. Rename one.")
    results = {name: np.zeros((blocks.cells, *x.shape), x.dtype) for name, x in blocks.outputs.items()}
    done, leader = 0, jax.process_index() == 0
    identity = {}
    if checkpoint is not None:
        identity = {f"axis {name!r}": digest(index, axis) for index, (name, axis) in enumerate(values.items())}
        identity["function, or the data that it uses"] = blocks.fingerprint()
        if Path(checkpoint).exists():
            done, results = _read(Path(checkpoint), identity, results)
        if jax.process_count() > 1:
            done, results = multihost_utils.broadcast_one_to_all((done, results))
            results = {name: np.array(x, blocks.outputs[name].dtype) for name, x in results.items()}
    label = progress if isinstance(progress, str) else "Sweep"
    with progress_bar(label, blocks.cells, shown=bool(progress) and leader) as advance:
        advance(done := int(done))
        remaining = blocks.compile()(done) if done < blocks.cells else ()
        compiled, cpu_started = time.perf_counter(), time.process_time()
        for start, outputs in remaining:
            for name, output in outputs.items():
                done = start + len(output)
                results[name][start:done] = output
            if checkpoint is not None and leader:
                _write(Path(checkpoint), identity, done, results)
            advance(done)
        cost = {
            "cpu_seconds": time.process_time() - cpu_started,
            "wall_seconds": time.perf_counter() - compiled,
            "compile_seconds": compiled - started,
        }
    return _labelled(values, results).assign_attrs(cost)


def _axis(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.ndim == 0 or len(values) == 0 or values.dtype.kind not in "biuf":
        raise InputError(f"The axis {name!r} must be a list of numbers or of arrays. To sweep keys, give seeds.")
    return values


def _labelled(axes: dict[str, np.ndarray], results: dict[str, np.ndarray]) -> xr.Dataset:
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


def _write(path: Path, identity: dict[str, str], done: int, results: dict[str, np.ndarray]) -> None:
    header = {"format_version": FORMAT_VERSION, "identity": identity, "done": done, "outputs": list(results)}
    with whole_file(path) as partial, partial.open("wb") as file:
        np.savez(file, *results.values(), header=json.dumps(header))


def _read(path: Path, identity: dict[str, str], empty: dict[str, np.ndarray]) -> tuple[int, dict[str, np.ndarray]]:
    try:
        with np.load(path) as stored:
            header = json.loads(str(stored["header"]))
            results = {name: stored[f"arr_{index}"] for index, name in enumerate(header["outputs"])}
            version, theirs, done = header["format_version"], header["identity"], header["done"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a sweep's checkpoint. Name another file.") from None
    check_version(path, version)
    for part in {**identity, **theirs}:
        if identity.get(part) != theirs.get(part) or set(results) != set(empty):
            raise InputError(f"{path} is from a sweep with another {part}. Remove it, or name another file.")
    return done, results
