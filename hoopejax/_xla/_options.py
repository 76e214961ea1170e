"""How programs are compiled: the switch for all workarounds, the platform, the memory budget and the effort.

The environment is read once, at import. Later choices go through `options`, which `jit`'s caches know about.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.core import Tracer

from .._errors import InputError, listing
from .._placement import default_platform
from ._guards import is_compiling

_SMALLEST_COMMON_GPU = 12 * 10**9  # What JAX takes of a T4's 16 GB.
_FEWEST_LANES_FOR_WIDE_VECTORS = 64


class _Options(NamedTuple):
    plain: bool
    accelerator: bool | None
    memory: int | None


def _read_choice(name: str, meanings: dict[str, Any]) -> Any:
    text = os.environ.get(name, "").strip().lower()
    if text and text not in meanings:
        raise InputError(f"{name} is {text!r}. Set it to one of {listing(meanings)}, or unset it.")
    return meanings.get(text)


def _read_bytes(name: str) -> int | None:
    if not (text := os.environ.get(name, "").strip()):
        return None
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return math.ceil(float(text) * 1e9)
    raise InputError(f"{name} is {text!r}. Set it to a number of gigabytes above 0, such as 8, or unset it.")


_current = jax.make_user_context(
    _Options(
        bool(_read_choice("HOOPEJAX_PLAIN", {"1": True, "0": False, "true": True, "false": False})),
        _read_choice("HOOPEJAX_SHAPE", {"cpu": False, "accelerator": True}),
        _read_bytes("HOOPEJAX_DEVICE_MEMORY_GB"),
    )
)


@contextlib.contextmanager
def options(*, plain: bool | None = None, accelerator: bool | None = None, memory: int | None = None) -> Iterator[None]:
    """Within this block, override the environment. None leaves an option as it is.

    Args:
        plain: Whether every workaround is replaced by its plain twin.
        accelerator: Whether code takes an accelerator's shape or a CPU's, whatever it is compiled for.
        memory: The budget, in bytes.
    """
    given = (plain, accelerator, memory)
    chosen: list[Any] = [old if new is None else new for old, new in zip(_current.value, given, strict=True)]
    with _current(_Options(*chosen)):
        yield


def is_plain() -> bool:
    """Whether the workarounds are switched off."""
    return _current.value.plain


def platform_is_settled() -> bool:
    """Whether the shape no longer depends on what the program is lowered for. A mesh names its devices."""
    return _current.value.accelerator is not None or not jax.sharding.get_abstract_mesh().empty


def on_accelerator() -> bool:
    """Whether code should take a GPU's or TPU's shape: everything at once, rather than small blocks in turn.

    Within `per_platform` it answers for the platform that is compiled for, and elsewhere for the default device.
    """
    if _current.value.accelerator is not None:
        return _current.value.accelerator
    if (device := jax.sharding.get_abstract_mesh().abstract_device) is not None:
        return device.device_kind != "cpu"
    return default_platform() != "cpu"


def compiling_for(device: Any) -> contextlib.AbstractContextManager[None]:
    """Within this block code takes the device's shape and budget, unless the user chose others."""
    accelerator, memory = _current.value.accelerator, _current.value.memory
    accelerator = device.platform != "cpu" if accelerator is None else accelerator
    return options(accelerator=accelerator, memory=memory or (_budget_of(device) if accelerator else None))


def memory_budget() -> int:
    """The bytes that one step's temporary arrays may take on an accelerator."""
    chosen = jax.default_device.value
    return _current.value.memory or _budget_of(chosen if hasattr(chosen, "platform") else jax.local_devices()[0])


def _budget_of(device: Any) -> int:
    """Half of what JAX may use. The rest is for the ensemble, the results and other programs."""
    try:
        statistics = device.memory_stats() or {}
    except (jax.errors.JaxRuntimeError, AttributeError):  # It can be compiled for, but is not attached.
        statistics = {}
    return statistics.get("bytes_limit", _SMALLEST_COMMON_GPU) // 2


def compile_for_lanes(lowered: jax.stages.Lowered, lanes: int) -> jax.stages.Compiled:
    """Compile a CPU's program for so many lanes. LLVM uses AVX-512 only if asked, and it pays from 64 lanes."""
    if lanes >= _FEWEST_LANES_FOR_WIDE_VECTORS and not is_plain():
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # This XLA does not know the option.
            return lowered.compile({"xla_cpu_prefer_vector_width": 512})  # pyright: ignore[reportArgumentType]
    return lowered.compile()


def jit_one_off(function: Callable[..., Any], *, tiny: bool = False) -> Callable[..., Any]:
    """`eqx.filter_jit`, with less effort from a CPU's compiler. Within another program it is an ordinary `jit`.

    Args:
        function: What to compile. That takes half the usual time, and the program runs about as quickly.
        tiny: Compile in a quarter of the time, and run several times slower.
    """
    effort = {"xla_backend_optimization_level": 0 if tiny else 1, "xla_llvm_disable_expensive_passes": True}
    # The usual schedule hands such slow little tasks between threads, which doubles their CPU time.
    effort["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    effort["xla_cpu_use_fusion_emitters"] = False  # The older emitters compile sooner, where they still exist.
    usual = eqx.filter_jit(function)

    @functools.cache
    def hurried() -> Callable[..., Any]:
        known = {option: value for option, value in effort.items() if _known(option, value)}
        return eqx.filter_jit(function, compiler_options=known)  # pyright: ignore

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        is_inner = is_compiling() or any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(arguments))
        return (usual if is_plain() or on_accelerator() or is_inner else hurried())(*arguments)

    return call


@functools.cache
def _known(option: str, value: Any) -> bool:
    """Whether this XLA has the option."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:
        return False
    return True
