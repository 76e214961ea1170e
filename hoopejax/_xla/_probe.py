"""Each workaround is tried on a tiny function before its first use. If that fails, its plain twin is used.

A workaround leans on JAX's internals, which may change in any release. Its probe imports it, then traces and lowers it
under the transformations that it has rules for. Nothing is compiled.
"""

import concurrent.futures
import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._messages import log
from ._options import is_plain, options

Twin = TypeVar("Twin", bound=Callable[..., Any])


def _loop(step: Callable[[Array], Array], start: Array) -> Array:
    """A scan with a constant, a carry, an input and an output."""
    last, rows = lax.scan(lambda x, row: (step(x) * row + start, x), start, jnp.arange(17, dtype=start.dtype))
    return last + rows[0]


def _sum_and_its_slope(module: Any, x: Array) -> Array:
    return jax.grad(lambda x: module.dot(x, x).sum())(x) + module.dot(x, x)


def _loop_in_both_modes(module: Any, x: Array) -> tuple[Array, Array]:
    run = functools.partial(module.whole_loop, _loop, lax.sin)
    return jax.vmap(run)(x), jax.grad(lambda x: run(x).sum())(x[0])


# For each module, a function of the module and of an array with 8 rows, which JAX must be able to lower.
_PROBES: dict[str, Callable[[Any, Array], Any]] = {
    "_fusion": lambda module, x: jax.vmap(jax.grad(lambda x: module.keep_in_memory(module.computed_once(x))[0]))(x),
    "_sums": lambda module, x: jax.vmap(functools.partial(_sum_and_its_slope, module))(x[..., None]),
    "_lanes": lambda module, x: module.vmap_last(functools.partial(_loop, lambda x: x[::-1] + x.sum()))(x),
    "_layouts": lambda module, x: jax.vmap(jax.grad(lambda x: module.by_layout(lax.sin, lax.sin, x)[0]))(x),
    "_calls": lambda module, x: jax.vmap(jax.value_and_grad(lambda x: module.one_kernel(lax.sin, x)[0]))(x),
    "_loops": _loop_in_both_modes,
    "_trial": lambda module, x: module.run_cut_short(lambda x: [_loop(lax.sin, x)], [x], jnp.int32(2)),
}
_COSTS = "Results are the same, but come more slowly. A newer hoopejax may know this JAX."


def probe(name: str) -> None:
    """Raise whatever keeps a module of workarounds from working on this JAX."""
    module = importlib.import_module(f".{name}", __package__)
    with options(plain=False), jax.disable_jit(False):
        traced = jax.jit(functools.partial(_PROBES[name], module)).trace(jax.ShapeDtypeStruct((8, 2), jnp.float32))
        traced.lower(lowering_platforms=("cpu",))


def outside_traces(function: Callable[[], Any]) -> Any:
    """`function()` in a new thread, which is outside whatever trace, mesh or options the caller is in."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def _failure(name: str) -> Exception | None:
    try:
        return outside_traces(functools.partial(probe, name))
    except Exception as error:  # A change in JAX can raise anything.
        return error


@functools.cache
def works(name: str) -> bool:
    """Whether a module passes its probe. After one failure all are probed, and one line names those that are off."""
    any_failed = _report_failures.cache_info().currsize or _failure(name)
    return not any_failed or name not in _report_failures()


@functools.cache
def _report_failures() -> list[str]:
    failures = {name: error for name in _PROBES if (error := _failure(name))}
    names, first = ", ".join(name.lstrip("_") for name in failures), repr(next(iter(failures.values()), ""))
    log.warning(f"These compiler workarounds are off on JAX {jax.__version__}: {names} ({first[:80]}). {_COSTS}")
    return list(failures)


def workaround(twin: Twin, module: str, *, switched: bool = True) -> Twin:
    """The module's function of the twin's name, or the twin while that fails its probe or is `switched` off."""

    @functools.wraps(twin)
    def choose(*arguments: Any) -> Any:
        if (switched and is_plain()) or not works(module):
            return twin(*arguments)
        return getattr(importlib.import_module(f".{module}", __package__), twin.__name__)(*arguments)

    return cast(Twin, choose)
