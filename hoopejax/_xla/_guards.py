"""Guards against two faults of XLA's CPU backend. They use public JAX alone, and no switch turns them off.

XLA computes the new entries of `x.at[1:].set(f(x[:-1]))` apart from the update, as it must, unless a reshape hides
that both read the same array. It then overwrites entries before it reads them. Any added or dropped axis of length
1 next to the update can be that reshape. So the new entries are stored first.

XLA also removes a transpose next to an FFT by giving the FFT a layout that it then cannot run on. A flat array has
only one layout, so the operand and the result are stored flat.

The guards are put into what `jax.make_jaxpr` makes of a function.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array, PyTree, Shaped

Flat = Callable[..., Sequence[Array]]
"""A function from arrays to a list of arrays."""

# Which operand holds the new entries.
_UPDATES = {"dynamic_update_slice": 1} | dict.fromkeys(
    ["scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"], 2
)


def through_memory(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The same array. On a CPU it passes through a conditional, which nothing is fused with."""

    def branch(array: Array) -> Array:
        return lax.cond(lax.optimization_barrier(True), lambda x: x, lambda x: lax.full_like(x, 0), array)

    return lax.platform_dependent(array, cpu=branch, default=lambda x: x)


@jax.jit
def _hoopejax_update_guard(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    return through_memory(array)


@jax.jit
def _hoopejax_fft_guard(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    return through_memory(array.ravel()).reshape(array.shape)


in_row_order = _hoopejax_fft_guard


def is_fft_guard(equation: Any) -> bool:
    """Whether the equation is `in_row_order` of one array."""
    return _calls(equation, in_row_order) and len(equation.invars) == len(equation.outvars) == 1


def _calls(equation: Any, guard: Any) -> bool:
    return equation.params.get("name") == guard.__name__


def is_compiling() -> bool:
    """Whether operations are being gathered into a program, as under `jit` and in loops, rather than run one by one."""
    return isinstance(lax.optimization_barrier(0), Tracer)


def with_guards(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """`function(*arguments)`, with a guard before each update that may read what it overwrites, and around each FFT.

    Outside `jit` and loops every operation runs by itself, and needs none.
    """
    if not is_compiling():
        return function(*arguments)

    def stage(flat: Flat, values: Sequence[Any]) -> Sequence[Any]:
        return as_function(guard_within(jax.make_jaxpr(flat)(*values), {}))(*values)

    return call_flat(stage, function, arguments)


def call_flat(
    stage: Callable[[Flat, Sequence[Array]], Sequence[Array]], function: Callable[..., Any], arguments: Sequence[PyTree]
) -> Any:
    """`function(*arguments)`, evaluated by `stage` as a function from their traced leaves to its arrays."""
    traced, fixed = eqx.partition(arguments, lambda leaf: isinstance(leaf, Tracer))
    values, structure = jax.tree.flatten(traced)
    layouts = []

    def flat(*values: Array) -> list[Array]:
        arrays, rest = eqx.partition(function(*eqx.combine(structure.unflatten(values), fixed)), eqx.is_array)
        layouts.append((jax.tree.structure(arrays), rest))
        return jax.tree.leaves(arrays)

    results = stage(flat, values)
    return eqx.combine(layouts[0][0].unflatten(results), layouts[0][1])


def as_function(jaxpr: Any, constants: Sequence[Any] | None = None) -> Flat:
    """A jaxpr as a function, with its own constants or others in their place."""
    constants = getattr(jaxpr, "consts", []) if constants is None else constants
    return lambda *values: eval_jaxpr(getattr(jaxpr, "jaxpr", jaxpr), constants, *values)


def guard_within(parameter: Any, done: dict[int, Any]) -> Any:
    """A jaxpr, or any parameter of an equation, with its guards. It is the same object if it needs none."""
    if type(parameter) is tuple:
        parts = tuple(guard_within(part, done) for part in parameter)
        return parameter if all(map(operator.is_, parts, parameter)) else parts
    if not hasattr(parameter, "eqns"):
        return parameter
    if getattr(parameter, "jaxpr", parameter) is not parameter:  # Before JAX 0.11, another object holds the constants.
        inner = guard_within(parameter.jaxpr, done)
        return parameter if inner is parameter.jaxpr else parameter.replace(jaxpr=inner)
    if id(parameter) not in done:
        done[id(parameter)] = _guard_jaxpr(parameter, done)
    return done[id(parameter)]


def _new_equation(guard: Callable[[Array], Array], like: Any) -> Any:
    """A call of the guard, with an operand and a result of its own, of the type of a variable."""
    with jax.sharding.use_abstract_mesh(like.aval.sharding.mesh):  # Inside a `shard_map` it is not the caller's.
        return jax.make_jaxpr(lambda array: guard(array))(like.aval).eqns[-1]


def _guard_jaxpr(jaxpr: Any, done: dict[int, Any]) -> Any:
    equations, uniform, stored = [], set(), set()
    ordered = {id(x) for each in jaxpr.eqns if _calls(each, in_row_order) for x in (*each.invars, *each.outvars)}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, list(equation.invars)
        if name == "broadcast_in_dim" and not inputs[0].aval.shape:
            uniform.add(id(equation.outvars[0]))
        elif _calls(equation, _hoopejax_update_guard):
            stored.update(map(id, equation.outvars))
        elif name == "fft" and not ordered >= {id(inputs[0]), id(equation.outvars[0])}:
            before, after = (_new_equation(in_row_order, x) for x in (inputs[0], equation.outvars[0]))
            equations.append(before.replace(invars=inputs))
            equations.append(equation.replace(invars=before.outvars, outvars=after.invars))
            equations.append(after.replace(outvars=equation.outvars))
            continue
        elif name in _UPDATES:
            old, new = inputs[0], inputs[_UPDATES[name]]
            if new.aval.size > 1 and not uniform & {id(old), id(new)} and id(new) not in stored:
                equations.append(_new_equation(_hoopejax_update_guard, new).replace(invars=[new]))
                inputs[_UPDATES[name]] = equations[-1].outvars[0]
                equation = equation.replace(invars=inputs)
        settings = {key: guard_within(value, done) for key, value in equation.params.items()}
        if any(settings[key] is not value for key, value in equation.params.items()):
            equation = equation.replace(params=settings)
        equations.append(equation)
    is_same = len(equations) == len(jaxpr.eqns) and all(map(operator.is_, equations, jaxpr.eqns))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)
