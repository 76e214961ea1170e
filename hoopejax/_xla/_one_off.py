"""Programs that run once, where compiling takes longer than running."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.core import Tracer

from ._guards import is_compiling
from ._options import is_plain, on_accelerator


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
