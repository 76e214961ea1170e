"""One assimilation on several devices, split by members in a forecast and by grid points in an analysis."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from ._errors import InputError
from ._xla import compiling_for

_AXIS = "hoopejax"


@contextlib.contextmanager
def sharded(devices: Sequence[Any] | None = None) -> Iterator[None]:
    """Within this block, each forecast splits its members and each analysis its grid points over devices.

    It pays for a model of SPEEDY's size. Between those two steps each device holds the whole ensemble. Enter
    it outside `jit`, and on a CPU call `use_all_cores` first. There JAX 0.10 can hang if very many calls are
    queued, so in a long Python loop wait for each result.

    Args:
        devices: The default is `jax.local_devices()`.
    """
    devices = list(jax.local_devices() if devices is None else devices)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):  # pyright: ignore
        raise InputError("devices must be a list of JAX's devices, such as jax.local_devices()[:2].")
    if len(devices) == 1:
        chosen = jax.default_device(devices[0]) if devices != jax.local_devices()[:1] else None
    else:
        chosen = jax.set_mesh(Mesh(np.array(devices), (_AXIS,)))
    with chosen or contextlib.nullcontext(), compiling_for(devices[0]):
        yield


def over_devices(function: Callable[..., PyTree], rows: PyTree, *shared: PyTree) -> PyTree:
    """`function(rows, *shared)`, for a function that treats each entry of the rows' first axis alone.

    Within `sharded`, each device takes its share of the entries, and all get the whole result. Pass as `shared` the
    arrays that it indexes: JAX cannot index one that the function closes over.
    """
    mesh, length = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(rows)[0])
    if _AXIS not in mesh.auto_axes or length == 1:
        return function(rows, *shared)
    filled = np.minimum(np.arange(length + -length % mesh.shape[_AXIS]), length - 1)
    if len(filled) > length:
        rows = jax.tree.map(lambda array: jnp.asarray(array)[filled], rows)

    def share(rows: PyTree, shared: PyTree) -> PyTree:
        parts = function(rows, *shared)
        return jax.tree.map(lambda part: jax.lax.all_gather(part, _AXIS, tiled=True)[:length], parts)

    # Otherwise XLA also splits what comes before, and its CPU backend cannot run a small loop that holds a collective.
    rows = jax.lax.with_sharding_constraint(rows, PartitionSpec())
    specs = (PartitionSpec(_AXIS), PartitionSpec())
    return jax.shard_map(share, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)(rows, shared)
