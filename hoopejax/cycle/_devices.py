"""The devices that work is spread over."""

import os

import jax

from .._arrays import count
from .._errors import InputError


def use_all_cores(cores: int | None = None) -> None:
    """Give JAX one CPU device per core, so that sweeps use them all. Call it before any other use of JAX.

    With a GPU or TPU it has no effect on sweeps, which use those.

    Args:
        cores: How many. The default is all that this process may run on.
    """
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = count(cores, "cores")
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        if (started := jax.local_device_count("cpu")) != cores:
            raise InputError(
                f"JAX has already started with {started} CPU device(s). Call use_all_cores() before you use JAX."
            ) from None
