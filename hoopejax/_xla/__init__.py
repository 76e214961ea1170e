"""Everything that steers a compiler, and the choice of a platform's shape. Other folders import from here alone.

The guards are for correctness, and are always on. A workaround changes the speed only. Its twin in `_plain` takes over
under HOOPEJAX_PLAIN=1, or if the workaround fails its probe.
"""

from equinox.internal import unvmap_max

from . import _plain
from ._guards import as_function, with_guards
from ._one_off import jit_one_off
from ._options import compile_for_lanes, compiling_for, is_plain, memory_budget, on_accelerator, options
from ._plain import end_kernel, largest_carry, map_within
from ._probe import outside_traces, workaround

computed_once = workaround(_plain.computed_once, "_fusion")
keep_in_memory = workaround(_plain.keep_in_memory, "_fusion")
pin_values = workaround(_plain.pin_values, "_fusion")
dot = workaround(_plain.dot, "_sums")
total = workaround(_plain.total, "_sums")
total_of = workaround(_plain.total_of, "_sums")
lanes_for = workaround(_plain.lanes_for, "_lanes")
settings_go_last = workaround(_plain.settings_go_last, "_lanes")
vmap_last = workaround(_plain.vmap_last, "_lanes")
by_layout = workaround(_plain.by_layout, "_layouts")
one_kernel = workaround(_plain.one_kernel, "_calls")
per_platform = workaround(_plain.per_platform, "_calls")
recompute_for_gradient = workaround(_plain.recompute_for_gradient, "_calls")
whole_loop = workaround(_plain.whole_loop, "_loops")
run_cut_short = workaround(_plain.run_cut_short, "_trial", switched=False)  # A sweep checks itself with it.

__all__ = [
    "as_function",
    "by_layout",
    "compile_for_lanes",
    "compiling_for",
    "computed_once",
    "dot",
    "end_kernel",
    "is_plain",
    "jit_one_off",
    "keep_in_memory",
    "lanes_for",
    "largest_carry",
    "map_within",
    "memory_budget",
    "on_accelerator",
    "one_kernel",
    "options",
    "outside_traces",
    "per_platform",
    "pin_values",
    "recompute_for_gradient",
    "run_cut_short",
    "settings_go_last",
    "total",
    "total_of",
    "unvmap_max",
    "vmap_last",
    "whole_loop",
    "with_guards",
]
