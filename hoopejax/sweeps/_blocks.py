"""A function at many settings: each device takes a block of them at once, one block after another."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._arrays import count, name_leaves
from .._errors import InputError, log
from .._xla import (
    as_function,
    compile_for_lanes,
    compiling_for,
    is_plain,
    lanes_for,
    largest_carry,
    memory_budget,
    options,
    run_cut_short,
    settings_go_last,
    vmap_last,
    with_guards,
)
from ..cycle._result import Result
from ..storage._checkpoint import from_numpy, to_numpy

# An accelerator's block is sized by what its loop carries. This allows for a cycle's temporary arrays as well.
_BYTES_PER_CARRIED_VALUE = 512
_ALL_ITERATIONS, _TRIAL_ITERATIONS = 2**31 - 1, 3
# The self-check's disturbances, of some units in float32's last place, and the fraction that is no real difference.
_NOISES, _TOLERANCE = (1e-6, -1.7e-6), 1e-3

Program = Callable[[np.ndarray, int], tuple[list[Array], list[Array]]]
"""From a block's cells and a number of iterations to the two parts of `run_cut_short`, cells first."""


def _block_size(carried: int, platform: str, share: int) -> int:
    """The settings in one device's block, when it has `share` of them to do."""
    if platform == "cpu":
        return lanes_for(carried, share)
    most = max(1, memory_budget() // (_BYTES_PER_CARRIED_VALUE * carried))
    return math.ceil(share / math.ceil(share / most))


class SweepBlocks:
    """A traced function and the grid of its settings, cut into blocks.

    Attributes:
        cells: The number of settings in the grid.
        outputs: The shape and type of each named output at one setting.
        program: The jaxpr from one setting to its outputs, in the order of their names.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        axes: Mapping[str, np.ndarray],
        devices: Sequence[Any] | None = None,
        block: int | None = None,
        check: bool = True,
    ) -> None:
        self._axes = [np.asarray(values, jax.dtypes.canonicalize_dtype(values.dtype)) for values in axes.values()]
        self.cells = math.prod(len(values) for values in self._axes)

        def named(*setting: Array) -> dict[str, Array]:
            result = function(**dict(zip(axes, setting, strict=True)))
            result = result.summary() if isinstance(result, Result) else result
            if not jax.tree.leaves(result):
                raise InputError("The swept function returns nothing. Return a Result, an array or a dict of arrays.")
            return name_leaves(result, "value")

        self._devices = list(jax.devices() if devices is None else devices)
        share = math.ceil(self.cells / count(len(self._devices), "The number of devices"))
        one, platform = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in self._axes], self._devices[0].platform
        with compiling_for(self._devices[0]):
            self.program, self.outputs = jax.make_jaxpr(named, return_shape=True)(*one)
            fitting = _block_size(largest_carry(self.program), platform, share)
        self._size = fitting if block is None else count(block, "block")
        self._settings_last = platform == "cpu" and self._size > 1 and not is_plain()
        # A function with effects is mapped by `jax.vmap`, and a trial would repeat them.
        self._check = check and self._settings_last and not self.program.effects

    def compile(self) -> Callable[[int], Iterator[dict[str, np.ndarray]]]:
        """A function from a first cell to an iterator of each block's outputs, cells first."""
        program, width = self._compile(self._size), self._size * len(self._devices)
        finished = {}
        if self._check:
            cells = self._block(0, width)
            outputs, carried = jax.tree.map(_gather, program(cells, _TRIAL_ITERATIONS))
            if difference := self._find_difference(cells, outputs, carried):
                log.warning(
                    f"The sweep's fast layout and plain JAX disagree on {difference}, so the sweep takes one setting "
                    "at a time in plain JAX, which is slower. Please report this to hoopejax's developers."
                )
                with options(plain=True):
                    program, width = self._compile(1), len(self._devices)
            elif not carried:  # No loop was cut short, so the trial was the whole first block.
                finished[0] = outputs

        def run(first: int) -> Iterator[dict[str, np.ndarray]]:
            for start in range(first, self.cells, width):
                results = finished.pop(start, None)
                if results is None:
                    results = map(_gather, program(self._block(start, width), _ALL_ITERATIONS)[0])
                named = zip(sorted(self.outputs), results, strict=True)
                yield {name: values[: self.cells - start] for name, values in named}

        return run

    def _block(self, first: int, width: int) -> np.ndarray:
        return np.minimum(np.arange(first, first + width), self.cells - 1)

    def settings(self, cells: Any) -> list[np.ndarray]:
        """The value of each axis at a cell, or its values at several."""
        indices = np.unravel_index(cells, [len(values) for values in self._axes])
        return [values[index] for values, index in zip(self._axes, indices, strict=True)]

    def _evaluate(self, constants: Sequence[Array], *setting: Array) -> list[Array]:
        constants = [from_numpy(data, original) for data, original in zip(constants, self.program.consts, strict=True)]
        return list(as_function(self.program, constants)(*setting))

    def _compile(self, size: int) -> Program:
        mesh = Mesh(np.array(self._devices), ("settings",))
        everywhere, split = PartitionSpec(), PartitionSpec("settings")

        def on_device(
            constants: list[Array], iterations: Array, settings: list[Array]
        ) -> tuple[list[Array], list[Array]]:
            def one(*setting: Array) -> tuple[list[Array], list[Array]]:
                function = functools.partial(self._evaluate, constants)
                return run_cut_short(function, setting, iterations) if self._check else (function(*setting), [])

            if size > 1 and not (self._settings_last or settings_go_last(largest_carry(self.program), size)):
                return with_guards(jax.vmap(one), *settings)
            results = vmap_last(one)(*(jnp.moveaxis(x, 0, -1) for x in settings))
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)

        def place(array: np.ndarray, spec: PartitionSpec = everywhere) -> Array:
            return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)

        def arguments(cells: np.ndarray, iterations: int) -> tuple:
            return constants, place(np.array(iterations, np.int32)), [place(x, split) for x in self.settings(cells)]

        constants, specs = [place(to_numpy(x)) for x in self.program.consts], (everywhere, everywhere, split)
        sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        with compiling_for(self._devices[0]):
            lowered = jax.jit(sharded).lower(*arguments(self._block(0, size * mesh.size), 0))
        compiled = compile_for_lanes(lowered, size) if self._settings_last else lowered.compile()
        return lambda cells, iterations: compiled(*arguments(cells, iterations))

    def _find_difference(self, cells: np.ndarray, outputs: list[np.ndarray], carried: list[np.ndarray]) -> str | None:
        """What differs between a block's trial and the same iterations in plain JAX, at three of its cells."""

        def plain(constants: list[Array], setting: list[Array], noise: Array) -> list[Array]:
            function = functools.partial(self._evaluate, constants)
            return jax.tree.leaves(run_cut_short(function, setting, jnp.int32(_TRIAL_ITERATIONS), noise))

        rows = spaced_cells(min(len(cells), self.cells), 3)
        here = next((each for each in self._devices if each.process_index == jax.process_index()), None)
        constants = jax.device_put([to_numpy(x) for x in self.program.consts], here)
        with options(plain=True), compiling_for(self._devices[0]):
            lowered = jax.jit(plain).lower(constants, self.settings(0), np.float32(0))
        compiled = lowered.compile({"xla_backend_optimization_level": 0} if carried else None)  # pyright: ignore

        def run(noise: float) -> list[np.ndarray]:
            each = [compiled(constants, self.settings(cells[row]), np.float32(noise)) for row in rows]
            return [np.stack(parts) for parts in zip(*each, strict=True)]

        found, expected = [x[rows] for x in (*outputs, *carried)], run(0)
        differs = np.array([_differs(*pair) for pair in zip(found, expected, strict=True)])
        if differs.any():
            differs = np.array([_differs(*each) for each in zip(found, expected, *map(run, _NOISES), strict=True)])
        if jax.process_count() > 1:
            differs = np.asarray(multihost_utils.process_allgather(differs)).any(0)
        names = [*map(repr, sorted(self.outputs)), *["what a loop carries"] * len(carried)]
        return names[differs.argmax()] if differs.any() else None


def spaced_cells(cells: int, most: int) -> np.ndarray:
    """Some of the first so many cells, evenly spaced."""
    return np.unique(np.linspace(0, cells - 1, most).astype(int))


def _differs(found: np.ndarray, expected: np.ndarray, *disturbed: np.ndarray) -> bool:
    """Whether the difference is far more than rounding, and than what a disturbance of its size grows to."""
    rounding = float(jnp.finfo(found.dtype).eps) if jnp.issubdtype(found.dtype, jnp.inexact) else 0
    ours, *plain = (x.astype(complex) for x in (found, expected, *disturbed))
    steady = np.isfinite(plain).all(0)
    ours, plain = ours[steady], np.array(plain)[:, steady]
    scale, spread = np.abs(plain[0]).max(initial=0), np.abs(plain - plain[0]).max(initial=0)
    return not np.all(np.abs(ours - plain[0]) <= max(_TOLERANCE, 30 * rounding) * (scale or 0.01) + 30 * spread)


def _gather(array: Array) -> np.ndarray:
    return np.asarray(array if array.is_fully_addressable else multihost_utils.process_allgather(array, tiled=True))
