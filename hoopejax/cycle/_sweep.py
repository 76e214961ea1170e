"""A function at many settings: a block of them in the lanes of each device, one block after another."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import Jaxpr, subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._arrays import count, digest, field_names
from .._errors import InputError
from .._xla import compiling_for, vmap_last
from .._xla._jaxprs import split_scan
from ._result import Result

# How many values the loop of one block may carry: on a CPU, what keeps a cycle's arrays in a core's own cache.
_CARRIED_ON_CPU, _CARRIED_ON_ACCELERATOR = 2**16, 2**23
# LLVM unrolls a shorter loop over the lanes, and then fails to vectorise it.
_FEWEST_LANES = 32


def _largest_carry(jaxpr: Jaxpr) -> int:
    sizes = [
        sum(getattr(variable.aval, "size", 1) for variable in split_scan(equation, equation.invars)[1])
        for equation in jaxpr.eqns
        if equation.primitive.name == "scan"
    ]
    return max([1, *sizes, *map(_largest_carry, subjaxprs(jaxpr))])


def _lanes(jaxpr: Jaxpr, platform: str, share: int) -> int:
    """The settings in one device's block, when it has `share` of them to do."""
    most = (_CARRIED_ON_CPU if platform == "cpu" else _CARRIED_ON_ACCELERATOR) // _largest_carry(jaxpr)
    if min(most, share) < _FEWEST_LANES // 4:  # Too few to fill the lanes, so the model's own axes must.
        return 1
    if platform == "cpu":
        return _FEWEST_LANES * (2 if min(most, share / 2) >= 2 * _FEWEST_LANES else 1)
    return _FEWEST_LANES * math.ceil(share / math.ceil(share / most) / _FEWEST_LANES)


class Blocks:
    """A traced function and the grid of its settings, cut into blocks.

    Attributes:
        cells: The number of settings in the grid.
        outputs: The shape and type of each named output at one setting.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        axes: Mapping[str, np.ndarray],
        devices: Sequence[Any] | None = None,
        block: int | None = None,
    ) -> None:
        self._axes = [np.asarray(values, jax.dtypes.canonicalize_dtype(values.dtype)) for values in axes.values()]
        self.cells = math.prod(len(values) for values in self._axes)

        def named(*setting: Array) -> dict[str, Array]:
            result = function(**dict(zip(axes, setting, strict=True)))
            result = result.summary() if isinstance(result, Result) else result
            if not (leaves := jax.tree.leaves(result)):
                raise InputError("The swept function returns nothing. Return a Result, an array or a dict of arrays.")
            return dict(zip(field_names(result, "value"), leaves, strict=True))

        one = [jax.ShapeDtypeStruct(values.shape[1:], values.dtype) for values in self._axes]
        devices = list(jax.devices() if devices is None else devices)
        share = math.ceil(self.cells / count(len(devices), "The number of devices"))
        with compiling_for(devices[0]):
            self._closed, self.outputs = jax.make_jaxpr(named, return_shape=True)(*one)
        lanes = _lanes(self._closed.jaxpr, devices[0].platform, share) if block is None else count(block, "block")
        self._width = lanes * len(devices)
        self._mesh = Mesh(np.array(devices), ("settings",))

    def fingerprint(self) -> str:
        """What identifies the function with everything that it closes over."""
        text = re.sub(r"0x[0-9a-f]+", "", str(self._closed.jaxpr))
        return digest(text, *map(_on_host, self._closed.consts))

    def compile(self) -> Callable[[int], Iterator[tuple[int, dict[str, np.ndarray]]]]:
        """A function from a first cell to an iterator of each block's first cell and outputs, cells first."""
        everywhere, split = PartitionSpec(), PartitionSpec("settings")
        originals = self._closed.consts

        def on_device(constants: list[Array], settings: list[Array]) -> list[Array]:
            constants = [_like(data, original) for data, original in zip(constants, originals, strict=True)]
            mapped = vmap_last(lambda *setting: jax.core.eval_jaxpr(self._closed.jaxpr, constants, *setting))
            results = mapped(*(jnp.moveaxis(x, 0, -1) for x in settings))
            return [jnp.moveaxis(result, -1, 0) for result in results]

        def place(array: np.ndarray, spec: PartitionSpec) -> Array:
            return jax.make_array_from_callback(array.shape, NamedSharding(self._mesh, spec), array.__getitem__)

        def settings(first: int) -> list[Array]:
            cells = np.minimum(np.arange(first, first + self._width), self.cells - 1)
            indices = np.unravel_index(cells, [len(values) for values in self._axes])
            return [place(values[index], split) for values, index in zip(self._axes, indices, strict=True)]

        constants = [place(_on_host(constant), everywhere) for constant in originals]
        sharded = jax.shard_map(
            on_device, mesh=self._mesh, in_specs=(everywhere, split), out_specs=split, check_vma=False
        )
        compiled = jax.jit(sharded).lower(constants, settings(0)).compile()

        def run(first: int) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
            for start in range(first, self.cells, self._width):
                results = [_gathered(x)[: self.cells - start] for x in compiled(constants, settings(start))]
                yield start, dict(zip(sorted(self.outputs), results, strict=True))

        return run


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)


def _on_host(constant: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(constant) if _is_key(constant) else constant)


def _like(data: Array, original: Any) -> Array:
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(original)) if _is_key(original) else data


def _gathered(array: Array) -> np.ndarray:
    return np.asarray(array if array.is_fully_addressable else multihost_utils.process_allgather(array, tiled=True))
