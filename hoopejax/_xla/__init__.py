"""Code that steers XLA, and the choice between CPU and accelerator code. Other folders import only from here.

The guards are for correctness, and are always on. A workaround changes the speed only, and leans on JAX's internals,
which may change in any release. So before its first use a probe imports it, then traces and lowers it under the
transformations that it has rules for. Its twin in `_plain` takes over if that fails, or under HOOPEJAX_PLAIN=1.
"""

# ruff: noqa: F401
import concurrent.futures
import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array

from .._errors import log
from . import _plain
from ._guards import as_function, with_guards
from ._options import compile_for_lanes, compiling_for, is_plain, jit_one_off, memory_budget, on_accelerator, options
from ._plain import end_kernel, largest_carry, map_within

Twin = TypeVar("Twin", bound=Callable[..., Any])


def _loop(step: Callable[[Array], Array], start: Array) -> Array:
    """A scan with a constant, a carry, an input and an output."""
    last, rows = lax.scan(lambda x, row: (step(x) * row + start, x), start, jnp.arange(17, dtype=start.dtype))
    return last + rows[0]


def _stored_sum(module: Any, x: Array) -> Array:
    stored = module.keep_in_memory(module.computed_once(x))
    return module.dot(stored, x).sum()


def _delayed_calls(module: Any, x: Array) -> Array:
    return module.by_layout(lax.sin, lax.sin, module.one_kernel(lax.sin, x))[0]


def _loop_in_both_modes(module: Any, x: Array) -> tuple[Array, Array]:
    run = functools.partial(module.whole_loop, _loop, lax.sin)
    return jax.vmap(run)(x), jax.grad(lambda x: run(x).sum())(x[0])


# For each module, a function of the module and of an array with 8 rows, which JAX must be able to lower.
_PROBES: dict[str, Callable[[Any, Array], Any]] = {
    "_fusion": lambda module, x: jax.vmap(jax.value_and_grad(functools.partial(_stored_sum, module)))(x[..., None]),
    "_lanes": lambda module, x: module.vmap_last(functools.partial(_loop, lambda x: x[::-1] + x.sum()))(x),
    "_calls": lambda module, x: jax.vmap(jax.value_and_grad(functools.partial(_delayed_calls, module)))(x),
    "_loops": _loop_in_both_modes,
    "_trial": lambda module, x: module.run_cut_short(lambda x: [_loop(lax.sin, x)], [x], jnp.int32(2)),
}
_COSTS = "Results are the same, but come more slowly. A newer hoopejax may know this JAX."


def outside_traces(function: Callable[[], Any]) -> Any:
    """`function()` in a new thread, which is outside whatever trace, mesh or options the caller is in."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def _failure(name: str) -> Exception | None:
    """Whatever keeps a module of workarounds from working on this JAX."""

    def probe() -> None:
        run = functools.partial(_PROBES[name], importlib.import_module(f".{name}", __package__))
        with options(plain=False), jax.disable_jit(False):
            jax.jit(run).trace(jax.ShapeDtypeStruct((8, 2), jnp.float32)).lower(lowering_platforms=("cpu",))

    try:
        return outside_traces(probe)
    except Exception as error:  # A change in JAX can raise anything.
        return error


@functools.cache
def _works(name: str) -> bool:
    """Whether a module passes its probe. After one failure all are probed, and one line names those that are off."""
    any_failed = _report_failures.cache_info().currsize or _failure(name)
    return not any_failed or name not in _report_failures()


@functools.cache
def _report_failures() -> list[str]:
    failures = {name: error for name in _PROBES if (error := _failure(name))}
    names, first = ", ".join(name.lstrip("_") for name in failures), repr(next(iter(failures.values()), ""))
    log.warning(f"These compiler workarounds are off on JAX {jax.__version__}: {names} ({first[:80]}). {_COSTS}")
    return list(failures)


def _workaround(twin: Twin, module: str, name: str | None = None, *, switched: bool = True) -> Twin:
    """The module's function of this name, or else of the twin's. If it fails or is `switched` off, the twin runs."""

    @functools.wraps(twin)
    def choose(*arguments: Any) -> Any:
        if (switched and is_plain()) or not _works(module):
            return twin(*arguments)
        return getattr(importlib.import_module(f".{module}", __package__), name or twin.__name__)(*arguments)

    return cast(Twin, choose)


computed_once = _workaround(_plain.computed_once, "_fusion")
keep_in_memory = _workaround(_plain.keep_in_memory, "_fusion")
pin_values = _workaround(_plain.pin_values, "_fusion")
dot = _workaround(_plain.dot, "_fusion")
total = _workaround(_plain.total, "_fusion")
total_of = _workaround(_plain.total_of, "_fusion")
lanes_for = _workaround(_plain.lanes_for, "_lanes")
settings_go_last = _workaround(_plain.settings_go_last, "_lanes")
vmap_last = _workaround(_plain.vmap_last, "_lanes")
by_layout = _workaround(_plain.by_layout, "_calls")
one_kernel = _workaround(_plain.call, "_calls", "one_kernel")
per_platform = _workaround(_plain.per_platform, "_calls")
recompute_for_gradient = _workaround(_plain.recompute_for_gradient, "_calls")
whole_loop = _workaround(_plain.call, "_loops", "whole_loop")
run_cut_short = _workaround(_plain.run_cut_short, "_trial", switched=False)  # A sweep checks itself with it.
