"""Code that steers XLA, and the choice between CPU and accelerator code. Other folders import only from here.

The guards are for correctness, and are always on. A workaround changes the speed only. Its twin in `_plain` takes over
under HOOPEJAX_PLAIN=1, or if the workaround fails its probe.
"""

# ruff: noqa: F401
from equinox.internal import unvmap_max

from . import _plain
from ._guards import as_function, with_guards
from ._options import compile_for_lanes, compiling_for, is_plain, jit_one_off, memory_budget, on_accelerator, options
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
