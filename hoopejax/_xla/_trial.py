"""Cuts a function's long loops short at run time, so that its compiled program can be checked quickly."""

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
    function: Flat, values: Sequence[Array], limit: Int[Array, ""], noise: Float[Array, ""] | None = None
) -> tuple[list[Array], list[Array]]:
    """`function(*values)`, where each outermost long scan stops after at most `limit` iterations.

    Args:
        function, values: What to evaluate.
        limit: If no scan is longer than this, the results are the function's own.
        noise: If given, the arguments and what enters each loop are disturbed by this fraction. The change in the
            results then shows how much the function amplifies rounding.

    Returns:
        The results, and the number of iterations and the last carry of each scan that may be cut. Compare the
        carries too, since a score that leaves out a spin-up is empty after a few iterations.
    """
    jaxpr, constants = trace_guarded(function, values)
    return _run(jaxpr, [*constants, *_disturb(values, noise)], limit, noise)


def _is_long(equation: JaxprEqn) -> bool:
    return operation(equation) == "scan" and equation.params["length"] > _LONGEST_WHOLE_LOOP


def _disturb(values: Sequence[Any], noise: Array | None) -> list[Any]:
    def disturb(value: Any) -> Any:
        if noise is None or not isinstance(value, jax.Array) or not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        pattern = (1 - 0.8 * (jnp.arange(value.size) % 3)).reshape(value.shape)
        return value * (1 + noise * pattern).astype(value.dtype)

    return [disturb(value) for value in values]


def _run(jaxpr: Any, arguments: Sequence[Any], limit: Array, noise: Array | None) -> tuple[list[Array], list[Array]]:
    carried: list[Array] = []

    def apply(equation: JaxprEqn, values: list[Any]) -> list[Any]:
        name, inside = operation(equation), list(within([equation]))
        if not any(operation(each) in ("scan", "while") for each in inside):
            return bind(equation, values)
        if name in ("jit", "whole_loop"):
            results, ends = _run(equation.params["jaxpr"], values, limit, noise)
        elif name == "scan" and any(map(_is_long, inside)):
            results, ends = (_cut_scan if _is_long(equation) else _scan_around)(equation, values, limit, noise)
        else:
            results, ends = bind(equation, _disturb(values, noise)), []
        carried.extend(ends)
        return results

    return interpret(jaxpr, arguments, apply), carried


def _cut_scan(equation: JaxprEqn, values: list[Any], limit: Array, noise: Array | None) -> tuple[list, list]:
    constants, start, inputs = split_scan(equation, values)
    start, inputs = _disturb(start, noise), _disturb(inputs, noise)
    body, length = as_function(equation.params["jaxpr"]), equation.params["length"]

    def iteration(index: Array, state: tuple[list, list]) -> tuple[list, list]:
        row = length - 1 - index if equation.params["reverse"] else index
        rows = [lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False) for x in inputs]
        results = body(*constants, *state[0], *rows)
        return list(results[: len(start)]), [
            lax.dynamic_update_index_in_dim(whole, part, row, 0, allow_negative_indices=False)
            for whole, part in zip(state[1], results[len(start) :], strict=True)
        ]

    types: list[Any] = [variable.aval for variable in equation.outvars[len(start) :]]
    empty = [lax.full(each.shape, 0, each.dtype) for each in types]
    made = jnp.minimum(limit, length)
    last, outputs = lax.fori_loop(jnp.zeros_like(made), made, iteration, (start, empty))
    return [*last, *outputs], [x for x in (made, *last) if not jnp.issubdtype(x.dtype, jax.dtypes.extended)]


def _scan_around(equation: JaxprEqn, values: list[Any], limit: Array, noise: Array | None) -> tuple[list, list]:
    """A short scan with a long one inside."""
    constants, start, inputs = split_scan(equation, values)

    def iteration(carry: list[Array], rows: list[Array]) -> tuple[list, tuple[list, list]]:
        results, ends = _run(equation.params["jaxpr"], [*constants, *carry, *rows], limit, noise)
        return results[: len(start)], (results[len(start) :], ends)

    last, (outputs, ends) = lax.scan(iteration, start, inputs, equation.params["length"], equation.params["reverse"])
    return [*last, *outputs], ends
