"""Guards against two faults of XLA's CPU backend, which are put into the jaxpr of a user's function.

XLA computes the new entries of `x.at[1:].set(f(x[:-1]))` apart from the update, as it must, unless a reshape hides
that both read the same array. It then overwrites entries before it reads them. Any added or dropped axis of length
1 next to the update can be that reshape. So the new entries are stored first.

XLA also removes a transpose next to an FFT by giving the FFT a layout that it then cannot run on. A flat array has
only one layout, so the operand and the result are stored flat.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, new_jaxpr_eqn, no_effects
from jaxtyping import PyTree

from . import _plain
from ._fusion import call_out_of_line, identity_primitive
from ._jaxprs import Flat, as_function, call_flat, operation, trace
from ._options import unless_plain

_guard = identity_primitive("update_guard", call_out_of_line, optional=False)
in_row_order = identity_primitive("row_order", lambda x: call_out_of_line(x.ravel()).reshape(x.shape), optional=False)
# Which operand holds the new entries.
_UPDATES = {"dynamic_update_slice": 1} | dict.fromkeys(
    ["scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"], 2
)


def trace_guarded(function: Flat, values: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """`trace`, with a guard before each update that may read what it overwrites, and around each FFT."""
    jaxpr, constants = trace(function, values)
    return _guard_within(jaxpr, {}), constants


@unless_plain(_plain.call)
def with_guards(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`function(*arguments)` with those guards. Call it under `jit`."""

    def stage(flat: Flat, values: Sequence[Any]) -> Sequence[Any]:
        jaxpr, constants = trace_guarded(flat, values)
        return as_function(jaxpr)(*constants, *values)

    return call_flat(stage, function, arguments)


def _guard_within(parameter: Any, done: dict[int, Any]) -> Any:
    """A parameter of an equation with its jaxprs guarded. It is the same object if none needs it."""
    if isinstance(parameter, Jaxpr):
        if id(parameter) not in done:
            done[id(parameter)] = _guard_jaxpr(parameter, done)
        return done[id(parameter)]
    if isinstance(parameter, ClosedJaxpr):  # Until JAX 0.11, this is a class of its own.
        inner = _guard_within(parameter.jaxpr, done)
        return parameter if inner is parameter.jaxpr else parameter.replace(jaxpr=inner)
    if type(parameter) is tuple and parameter and isinstance(parameter[0], Jaxpr | ClosedJaxpr):
        parts = tuple(_guard_within(part, done) for part in parameter)
        return parameter if all(new is old for new, old in zip(parts, parameter, strict=True)) else parts
    return parameter


def _guard_jaxpr(jaxpr: Jaxpr, done: dict[int, Any]) -> Jaxpr:
    equations, uniform, stored = [], set(), set()
    ordered = {x for y in jaxpr.eqns if y.primitive is in_row_order for x in (*y.invars, *y.outvars) if type(x) is Var}

    def add(guard: Primitive, operand: Any, result: Var, beside: JaxprEqn) -> Var:
        equations.append(new_jaxpr_eqn([operand], [result], guard, {}, no_effects, beside.source_info, beside.ctx))
        return result

    for equation in jaxpr.eqns:
        name, inputs = operation(equation), list(equation.invars)
        if name == "broadcast_in_dim" and not getattr(inputs[0].aval, "shape", ()):
            uniform.update(equation.outvars)
        elif name == "update_guard":
            stored.update(equation.outvars)
        elif name == "fft" and isinstance(inputs[0], Var) and not ordered >= {inputs[0], equation.outvars[0]}:
            operand, result = add(in_row_order, inputs[0], Var(inputs[0].aval), equation), Var(equation.outvars[0].aval)
            equations.append(equation.replace(invars=[operand], outvars=[result]))
            add(in_row_order, result, equation.outvars[0], equation)
            continue
        elif name in _UPDATES:
            old, new = inputs[0], inputs[_UPDATES[name]]
            is_safe = any(isinstance(atom, Literal) or atom in uniform for atom in (old, new)) or new in stored
            if not is_safe and getattr(new.aval, "size", 0) > 1:
                inputs[_UPDATES[name]] = add(_guard, new, Var(new.aval), equation)
                equation = equation.replace(invars=inputs)
        settings = {key: _guard_within(value, done) for key, value in equation.params.items()}
        if any(settings[key] is not value for key, value in equation.params.items()):
            equation = equation.replace(params=settings)
        equations.append(equation)
    is_same = len(equations) == len(jaxpr.eqns) and all(map(operator.is_, equations, jaxpr.eqns))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)
