"""Every workaround for a compiler, and the choice of a platform's shape. Other folders import from here alone.

Each workaround changes the speed only. Its twin in `_plain` takes over under HOOPEJAX_PLAIN=1, and on a version of
JAX that is not known, where the modules that use JAX's internals are not even imported.
"""

from ._one_off import jit_one_off
from ._options import JAX_IS_KNOWN, compile_for_lanes, compiling_for, is_plain, memory_budget, on_accelerator, options
from ._plain import largest_carry

if JAX_IS_KNOWN:
    from ._calls import one_kernel, per_platform, recompute_for_gradient
    from ._fusion import computed_once, keep_in_memory, pin_values
    from ._guards import with_guards
    from ._lanes import lanes_for, vmap_last
    from ._layouts import by_layout
    from ._loops import whole_loop
    from ._sums import dot, total, total_of
    from ._trial import run_cut_short
else:
    from ._plain import (
        by_layout,
        computed_once,
        dot,
        keep_in_memory,
        lanes_for,
        one_kernel,
        per_platform,
        pin_values,
        recompute_for_gradient,
        run_cut_short,
        total,
        total_of,
        vmap_last,
        whole_loop,
        with_guards,
    )

__all__ = [
    "by_layout",
    "compile_for_lanes",
    "compiling_for",
    "computed_once",
    "dot",
    "is_plain",
    "jit_one_off",
    "keep_in_memory",
    "lanes_for",
    "largest_carry",
    "memory_budget",
    "on_accelerator",
    "one_kernel",
    "options",
    "per_platform",
    "pin_values",
    "recompute_for_gradient",
    "run_cut_short",
    "total",
    "total_of",
    "vmap_last",
    "whole_loop",
    "with_guards",
]
