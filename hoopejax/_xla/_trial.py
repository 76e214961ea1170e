"""A function whose long loops can be cut short at run time, so that a compiled program can be tried on a few trips."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, Int

from ._guards import Flat, as_function
from ._jaxprs import bind, interpret, operation, split_scan, trace_guarded, within

_LONGEST_WHOLE_LOOP = 16


def run_cut_short(
    function: Flat, values: Sequence[Array], trips: Int[Array, ""], noise: Float[Array, ""] | None = None
) -> tuple[list[Array], list[Array]]:
    """`function(*values)`, where each outermost long scan stops after at most `trips` trips.

    Args:
        function, values: What to evaluate.
        trips: With as many as the longest scan has, the results are the function's own.
        noise: If given, the arguments and what enters each loop are disturbed by this fraction. The change in the
            results then shows how much the function amplifies rounding.

    Returns:
        The results, and the trips and last carry of each scan that may be cut. A result such as a score
        after a spin-up may say nothing after a few trips, but those do.
    """
    jaxpr, constants = trace_guarded(function, values)
    return _run(jaxpr, [*constants, *_disturb(values, noise)], trips, noise)


def _is_long(equation: JaxprEqn) -> bool:
    return operation(equation) == "scan" and equation.params["length"] > _LONGEST_WHOLE_LOOP


def _disturb(values: Sequence[Any], noise: Array | None) -> list[Any]:
    def disturb(value: Any) -> Any:
        if noise is None or not isinstance(value, jax.Array) or not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        pattern = (1 - 0.8 * (jnp.arange(value.size) % 3)).reshape(value.shape)
        return value * (1 + noise * pattern).astype(value.dtype)

    return [disturb(value) for value in values]


def _run(jaxpr: Any, arguments: Sequence[Any], trips: Array, noise: Array | None) -> tuple[list[Array], list[Array]]:
    carried: list[Array] = []

    def apply(equation: JaxprEqn, values: list[Any]) -> list[Any]:
        name, inside = operation(equation), list(within([equation]))
        if not any(operation(each) in ("scan", "while") for each in inside):
            return bind(equation, values)
        if name in ("jit", "whole_loop"):
            results, ends = _run(equation.params["jaxpr"], values, trips, noise)
        elif name == "scan" and any(map(_is_long, inside)):
            results, ends = (_cut_scan if _is_long(equation) else _scan_around)(equation, values, trips, noise)
        else:
            results, ends = bind(equation, _disturb(values, noise)), []
        carried.extend(ends)
        return results

    return interpret(jaxpr, arguments, apply), carried


def _cut_scan(equation: JaxprEqn, values: list[Any], trips: Array, noise: Array | None) -> tuple[list, list]:
    constants, start, inputs = split_scan(equation, values)
    start, inputs = _disturb(start, noise), _disturb(inputs, noise)
    body, length = as_function(equation.params["jaxpr"]), equation.params["length"]

    def trip(index: Array, state: tuple[list, list]) -> tuple[list, list]:
        row = length - 1 - index if equation.params["reverse"] else index
        rows = [lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False) for x in inputs]
        results = body(*constants, *state[0], *rows)
        return list(results[: len(start)]), [
            lax.dynamic_update_index_in_dim(whole, part, row, 0, allow_negative_indices=False)
            for whole, part in zip(state[1], results[len(start) :], strict=True)
        ]

    types: list[Any] = [variable.aval for variable in equation.outvars[len(start) :]]
    empty = [lax.full(each.shape, 0, each.dtype) for each in types]
    made = jnp.minimum(trips, length)
    last, outputs = lax.fori_loop(jnp.zeros_like(made), made, trip, (start, empty))
    return [*last, *outputs], [x for x in (made, *last) if not jnp.issubdtype(x.dtype, jax.dtypes.extended)]


def _scan_around(equation: JaxprEqn, values: list[Any], trips: Array, noise: Array | None) -> tuple[list, list]:
    """A short scan with a long one inside."""
    constants, start, inputs = split_scan(equation, values)

    def trip(carry: list[Array], rows: list[Array]) -> tuple[list, tuple[list, list]]:
        results, ends = _run(equation.params["jaxpr"], [*constants, *carry, *rows], trips, noise)
        return results[: len(start)], (results[len(start) :], ends)

    last, (outputs, ends) = lax.scan(trip, start, inputs, equation.params["length"], equation.params["reverse"])
    return [*last, *outputs], ends
