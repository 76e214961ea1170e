"""Reading JAX's traced programs, in the same way on each version."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox.internal
import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params, primitives

from ._guards import Flat, guard_within

Flags = tuple[bool, ...]

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 clamp convert_element_type copy cos div eq erf_inv exp expm1 ge gt integer_pow "
    "is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign sin sqrt square "
    "stop_gradient sub tanh xor computed_once pin_values".split()
)

_known = {
    value
    for module in (jax.lax, primitives, equinox.internal)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}
# JAX does not export some of its primitives, so they are taken from a traced function.
_sample = jax.make_jaxpr(lambda x: (jax.numpy.unstack(jax.numpy.stack([x, x])), jax.lax.stop_gradient(x)))(0.0)
_known.update(equation.primitive for equation in _sample.eqns)


def new_primitive(name: str) -> Primitive:
    """An operation of our own."""
    _known.add(primitive := Primitive(name))
    # JAX 0.12 keeps functions such as `searchsorted` whole, and asks any operation that holds one for a rule to expand
    # it. Ours need none, since each is lowered by tracing its jaxpr again.
    primitive.is_high = lambda *_, **__: False  # pyright: ignore[reportAttributeAccessIssue]
    return primitive


def operation(equation: JaxprEqn) -> str | None:
    """The primitive's name if it is JAX's, Equinox's or ours, and else None: another library may reuse a name."""
    return equation.primitive.name if equation.primitive in _known else None


def trace(function: Flat, values: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr that takes first what the function closed over and then its arguments, and those first values."""
    closed = jax.make_jaxpr(function)(*values)
    jaxpr = closed.jaxpr
    inputs, unnamed = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=inputs, debug_info=unnamed), list(closed.consts)


def trace_guarded(function: Flat, values: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """`trace`, with the guards."""
    jaxpr, constants = trace(function, values)
    return guard_within(jaxpr, {}), constants


def skip_arguments(function: Flat, start: int, count: int) -> Flat:
    """The function with `count` more arguments at `start`, which it does not read."""
    return lambda *values: function(*values[:start], *values[start + count :])


def interpret(
    jaxpr: Any, arguments: Sequence[Any], apply: Callable[[JaxprEqn, list], Sequence], wrap: Callable = lambda x: x
) -> list[Any]:
    """Evaluate a jaxpr with `apply` for each equation. Constants pass through `wrap` first."""
    constants, jaxpr = getattr(jaxpr, "consts", []), getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(wrap, constants), *arguments], strict=True))

    def read(atom: Any) -> Any:
        return wrap(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, [read(atom) for atom in equation.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(equation: JaxprEqn, arrays: Sequence[Any], **changes: Any) -> list[Any]:
    """The equation's operation on other arrays, with some of its parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arrays, **primitive.get_bind_params({**equation.params, **changes}))
    return list(result) if primitive.multiple_results else [result]


def split_scan(equation: JaxprEqn, values: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's operands as its constants, its first carry, and the arrays that it walks along."""
    settings = equation.params
    if "ft_in" in settings:  # Since JAX 0.11.
        fixed, carried, _ = map(len, settings["ft_in"].unpack())
    else:
        fixed, carried = settings["num_consts"], settings["num_carry"]
    return list(values[:fixed]), list(values[fixed : fixed + carried]), list(values[fixed + carried :])


def within(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations, and all those that they run."""
    for equation in equations:
        yield equation
        is_solve = operation(equation) == "custom_linear_solve"
        for inner in [equation.params["jaxprs"].solve.jaxpr] if is_solve else jaxprs_in_params(equation.params):
            yield from within(inner.eqns)


def dependent_results(jaxpr: Any, chosen: Sequence[bool]) -> list[bool]:
    """Which results may depend on the chosen arguments. The others surely do not."""

    def apply(equation: JaxprEqn, flags: list[bool]) -> list[bool]:
        if any(flags) and operation(equation) in ("jit", "remat2", "deferred_call", "whole_loop", "by_layout"):
            return dependent_results(equation.params["jaxpr"], flags)
        if any(flags) and operation(equation) == "scan":
            return dependent_in_a_loop(equation.params["jaxpr"], *split_scan(equation, flags))
        return [any(flags)] * len(equation.outvars)

    return interpret(jaxpr, chosen, apply, lambda _: False)


def dependent_in_a_loop(body: Any, constants: list[bool], start: list[bool], inputs: list[bool]) -> list[bool]:
    """`dependent_results` of a loop's body, with the carry first."""
    while True:
        results = dependent_results(body, [*constants, *start, *inputs])
        grown = [before or after for before, after in zip(start, results, strict=False)]
        if grown == start:
            return start + results[len(start) :]
        start = grown
