"""What each compiler workaround buys: `python benchmarks/workarounds.py [sweep|vmap|forward|gradient ...]`.

The paper's problem is compiled once as it is, and once with each workaround replaced by its plain twin. The programs
then run in turns, and the least CPU time of each counts. Run `sweep` and `vmap` on one core, and the rest on two.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np
from workloads import lorenz96_filter

from hoopejax import _xla
from hoopejax._xla import _plain
from hoopejax.sweeps._blocks import SweepBlocks

SETTINGS, TURNS = 128, 9
# Another thread's CPU time is counted only at the scheduler's ticks, so each run must span many.
CYCLES = {"sweep": 1000, "vmap": 1000, "forward": 20_000, "gradient": 5000}
SUMS = "total total_of dot"
WORKAROUNDS = {
    "sweep": ["vmap_last", SUMS, "computed_once", "by_layout", "compile_for_lanes", "one_kernel", "all"],
    "vmap": ["whole_loop"],
    "forward": ["one_kernel", SUMS, "all"],
    "gradient": ["whole_loop", "whole_loop recompute_for_gradient"],
}
TWINS = vars(_plain) | {"compile_for_lanes": lambda lowered, _: lowered.compile()}
TWINS |= {"one_kernel": _plain.call, "whole_loop": _plain.call}


@contextlib.contextmanager
def without(names: str) -> Iterator[None]:
    """Within this block the package uses the plain twins of these workarounds."""
    jax.clear_caches()
    users = [module for name, module in sys.modules.items() if name.startswith("hoopejax.") and "._xla" not in name]
    with contextlib.ExitStack() as stack:
        for name in names.split():
            if name == "all":
                stack.enter_context(_xla.options(plain=True))
                continue
            for module in (each for each in users if vars(each).get(name) is getattr(_xla, name)):
                stack.enter_context(mock.patch.object(module, name, TWINS[name]))
        yield


def compile_case(case: str, run: Callable) -> Callable[[], object]:
    """A function that runs the case once."""
    if case == "sweep":
        axes = {"state": np.array([1.55]), "parameters": np.linspace(1.05, 7.05, SETTINGS)}
        blocks = SweepBlocks(run, axes, check=False).compile()
        return lambda: list(blocks(0))

    def score(pair: jax.Array) -> jax.Array:
        return run(*pair, gradient_cut=20).scores.parameters.rmse

    function = {"vmap": jax.vmap(score), "forward": score, "gradient": jax.grad(score)}[case]
    argument = np.linspace([1.05, 1.05], [2.55, 7.05], SETTINGS) if case == "vmap" else np.array([1.55, 2.05])
    compiled = jax.jit(function).lower(argument).compile()
    return lambda: jax.block_until_ready(compiled(argument))


def cpu_time(function: Callable[[], object]) -> float:
    started = time.process_time()
    function()
    return time.process_time() - started


def compare(case: str, run: Callable) -> None:
    programs, compiling = {}, {}
    for names in ["", *WORKAROUNDS[case]]:
        with without(names):
            started = time.process_time()
            programs[names] = compile_case(case, run)
            compiling[names] = time.process_time() - started
    times = np.min([list(map(cpu_time, programs.values())) for _ in range(TURNS)], 0)
    units = CYCLES[case] * (SETTINGS if case in ("sweep", "vmap") else 1)
    for names, seconds in zip(programs, times, strict=True):
        label = f"{case} without {names}" if names else case
        figures = f"{seconds / units * 1e6:.2f} µs, {seconds / times[0]:.2f}x, compile {compiling[names]:.1f} s"
        print(f"{label}: {figures}", flush=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(WORKAROUNDS):
        sys.exit(f"There is no case {min(unknown)!r}. Choose from {', '.join(WORKAROUNDS)}.")
    for chosen in sys.argv[1:] or WORKAROUNDS:
        compare(chosen, lorenz96_filter(CYCLES[chosen]))
