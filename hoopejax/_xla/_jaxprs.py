"""Reading JAX's traced programs and differentiating them, in the same way on each version.

In the rules for derivatives, a value is `moving` if it has a change.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any

import equinox.internal
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params, primitives
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._guards import Flat, as_function, guard_within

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
    """An operation of our own, which has no rules yet."""
    _known.add(primitive := Primitive(name))
    # JAX 0.12 keeps functions such as `searchsorted` whole, and asks any operation that holds one for a rule to expand
    # it. Ours need none, since each is lowered by tracing its jaxpr again.
    primitive.is_high = lambda *_, **__: False  # pyright: ignore[reportAttributeAccessIssue]
    return primitive


def new_call(name: str, evaluate: Flat | None = None) -> Primitive:
    """An operation that stands for its `jaxpr`, or with `evaluate` for the changes of that jaxpr's `moved` results.

    It is lowered, differentiated and mapped as the function that it stands for, until other rules are registered.
    """
    primitive, run = new_primitive(name), evaluate or (lambda *values, jaxpr, **_: as_function(jaxpr)(*values))

    def result_types(*_: Any, jaxpr: Any, moved: Flags | None = None, **__: Any) -> list[Any]:
        types = [variable.aval for variable in jaxpr.outvars]
        return types if moved is None else [each.to_tangent_aval() for each in compress(types, moved)]

    def mapped(values: Sequence[Array], axes: Sequence[int | None], **settings: Any) -> tuple:
        results = jax.vmap(functools.partial(run, **settings), tuple(axes))(*values)
        return results, [0] * len(results)

    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, mlir.lower_fun(run))
    ad.primitive_jvps[primitive] = lambda *both, **rest: differentiate_plainly(functools.partial(run, **rest), *both)
    batching.primitive_batchers[primitive] = mapped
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


def _moves(change: Any) -> bool:
    return not isinstance(change, ad.Zero) and change.dtype != jax.float0


def find_moving(jaxpr: Jaxpr, changes: Sequence[Any]) -> tuple[Flags, Flags]:
    """Which arguments move, and which results they move."""
    moving, types = tuple(map(_moves, changes)), list[Any](variable.aval for variable in jaxpr.outvars)
    reached = zip(dependent_results(jaxpr, moving), types, strict=True)
    return moving, tuple(flag and bool(jnp.issubdtype(each.dtype, jnp.inexact)) for flag, each in reached)


def moving_part(function: Flat, values: Sequence[Array], moving: Flags, moved: Flags | None = None) -> Flat:
    """The moved results, or all, as a function of the moving arguments."""

    def part(*some: Array) -> list[Array]:
        given = iter(some)
        results = function(*(next(given) if moves else value for moves, value in zip(moving, values, strict=True)))
        return list(results if moved is None else compress(results, moved))

    return part


def pad_with_zeros(changes: Sequence[Array], moved: Flags, jaxpr: Jaxpr) -> list[Any]:
    """The changes of all results, from those of the moved ones."""
    found, types = iter(changes), list[Any](variable.aval for variable in jaxpr.outvars)
    return [next(found) if flag else ad.Zero(x.to_tangent_aval()) for flag, x in zip(moved, types, strict=True)]


def differentiate_plainly(function: Flat, values: Sequence[Array], changes: Sequence[Any]) -> tuple:
    """The rule of an operation that is differentiated as the function that it stands for."""
    moving = tuple(map(_moves, changes))
    some = (list(compress(each, moving)) for each in (values, changes))
    return jax.jvp(moving_part(function, values, moving), *some)  # pyright: ignore[reportArgumentType]
