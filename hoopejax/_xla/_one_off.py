"""Programs that run once, where compiling takes longer than running."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ._options import is_plain, on_accelerator


def jit_one_off(function: Callable[..., Any], *, tiny: bool = False) -> Callable[..., Any]:
    """`eqx.filter_jit`, with less effort from a CPU's compiler. Within another program it is an ordinary `jit`.

    Args:
        function: It compiles in half the time, and runs about as quickly.
        tiny: Compile in a quarter of the time, and run several times slower.
    """
    effort = {"xla_backend_optimization_level": 0 if tiny else 1, "xla_llvm_disable_expensive_passes": True}
    # The usual schedule hands such slow little tasks between threads, which doubles their CPU time.
    effort["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if jax.__version_info__ < (0, 11):  # The older emitters compile sooner, but later versions have dropped them.
        effort["xla_cpu_use_fusion_emitters"] = False
    usual, hurried = eqx.filter_jit(function), eqx.filter_jit(function, compiler_options=effort)  # pyright: ignore

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (usual if is_plain() or on_accelerator() or _is_tracing() else hurried)(*arguments)

    return call


def _is_tracing() -> bool:
    from jax.extend.core import get_opaque_trace_state  # Only a known version of JAX gets here.

    here = get_opaque_trace_state()
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return here != get_opaque_trace_state()
