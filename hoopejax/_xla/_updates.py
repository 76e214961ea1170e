"""A guard against wrong values from XLA's CPU backend when an array is updated from its own entries.

XLA computes the new entries of `x.at[1:].set(f(x[:-1]))` apart from the update, as it must, unless a reshape hides
that both read the same array. It then overwrites entries before it reads them. Any added or dropped axis of length
1 next to the update can be that reshape. So the new entries are stored first.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, new_jaxpr_eqn, no_effects

from ._fusion import call_out_of_line, identity_primitive
from ._jaxprs import Flat, operation, trace

_guard = identity_primitive("update_guard", call_out_of_line, optional=False)
# Which operand holds the new entries.
_UPDATES = {"dynamic_update_slice": 1} | dict.fromkeys(
    ["scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"], 2
)


def trace_guarded(function: Flat, values: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """`trace`, with a guard before each update that may read what it overwrites."""
    jaxpr, constants = trace(function, values)
    return _guard_within(jaxpr, {}), constants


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
    equations, uniform, stored, changed = [], set(), set(), False
    for equation in jaxpr.eqns:
        name, inputs = operation(equation), list(equation.invars)
        if name == "broadcast_in_dim" and not getattr(inputs[0].aval, "shape", ()):
            uniform.update(equation.outvars)
        elif name == "update_guard":
            stored.update(equation.outvars)
        elif name in _UPDATES:
            old, new = inputs[0], inputs[_UPDATES[name]]
            is_safe = any(isinstance(atom, Literal) or atom in uniform for atom in (old, new)) or new in stored
            if not is_safe and getattr(new.aval, "size", 0) > 1:
                inputs[_UPDATES[name]] = guarded = Var(new.aval)
                place = (equation.source_info, equation.ctx)
                equations.append(new_jaxpr_eqn([new], [guarded], _guard, {}, no_effects, *place))
                equation, changed = equation.replace(invars=inputs), True
        settings = {key: _guard_within(value, done) for key, value in equation.params.items()}
        if any(settings[key] is not value for key, value in equation.params.items()):
            equation, changed = equation.replace(params=settings), True
        equations.append(equation)
    return jaxpr.replace(eqns=equations) if changed else jaxpr
