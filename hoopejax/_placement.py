"""Which device the commands and workflows compute on.

An accelerator needs microseconds to launch each kernel, so a long chain of small steps is quicker on the CPU. Unless
the user names a device, a workflow therefore gives the CPU all work that advances fewer than `SMALL` values at a time.
Outside a workflow nothing here has any effect. JAX is imported late, so that `hoopejax --help` is quick.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any

from ._errors import InputError, argument

SMALL = 10_000
DEVICES = ("auto", "cpu", "gpu", "tpu")

_requested = contextvars.ContextVar[str | None]("device", default=None)
_process_is_a_command = False


def share_gpu() -> None:
    """Make JAX take a GPU's memory as it needs it, and not 75% at its start, unless the user has chosen."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def start_command() -> None:
    """Note that this process runs one command and ends, so that it need not start an unused accelerator."""
    global _process_is_a_command
    _process_is_a_command = True
    share_gpu()


@contextlib.contextmanager
def on_device(device: str) -> Iterator[None]:
    """Run a workflow on one of `DEVICES`. This starts no backend, since the workflow may first join other processes."""
    import jax

    if device == "cpu":
        _start_only_the_cpu()
    token = _requested.set(device)
    try:
        with contextlib.nullcontext() if device == "auto" else jax.default_device(device):
            yield
    finally:
        _requested.reset(token)


def check_device() -> None:
    """Refuse a device that the user named and JAX does not have."""
    import jax

    if (device := _requested.get()) not in (None, "auto"):
        try:
            jax.devices(device)
        except RuntimeError:
            raise InputError(
                f"{argument('device', device)}: JAX finds no {device.upper()}. Install JAX's build for it, and check "
                "that JAX_PLATFORMS does not leave it out."
            ) from None


def on_cpu_if_small(values: float, *, is_all_work: bool = False) -> contextlib.AbstractContextManager[Any]:
    """Use the CPU in this block if each step has few `values`. With `is_all_work`, start no accelerator at all."""
    import jax

    if _requested.get() != "auto" or values >= SMALL or not _cpu_is_allowed():
        return contextlib.nullcontext()
    if is_all_work:
        _start_only_the_cpu()
    return contextlib.nullcontext() if default_platform() == "cpu" else jax.default_device("cpu")


def default_platform() -> str:
    """The platform of JAX's default device. Unlike `jax.default_backend`, it follows `jax.default_device`."""
    import jax

    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def _cpu_is_allowed() -> bool:
    import jax

    return "cpu" in (jax.config.values["jax_platforms"] or "cpu")


def _start_only_the_cpu() -> None:
    """This saves the seconds that an accelerator takes to start. It has no effect once JAX has started."""
    import jax

    if _process_is_a_command and _cpu_is_allowed():
        jax.config.update("jax_platforms", "cpu")
