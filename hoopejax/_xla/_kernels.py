"""Many small operations as a few CPU kernels, made while a program is lowered.

XLA's CPU backend runs each fused loop as a task of its own, and hands tasks between threads. On arrays of a few
hundred values that costs more than the arithmetic. A call with the attribute that XLA itself gives to the tiniest
loops is compiled as one kernel instead.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from ._guards import Flat, as_function
from ._jaxprs import ELEMENTWISE, interpret, operation, split_scan, trace, within

# A kernel cannot hold a scatter or a library call. XLA makes those of matrix products and of long sums.
_IN_A_KERNEL = ELEMENTWISE | frozenset(
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota optimization_barrier pad "
    "reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev short_sum slice split squeeze stack "
    "transpose unstack by_layout cond custom_jvp_call custom_linear_solve jit remat2 scan".split()
)
MOST_VALUES = 4000
_FEWEST_OPERATIONS = 20
_LARGEST_PACKED = 64


def _as_kernel(function: Flat, arguments: Sequence[Array]) -> Sequence[Array]:
    # XLA aborts on a kernel that does not read an argument. So it returns them all, and a barrier keeps a
    # constant one from being copied in.
    def kernel(*arguments: Array) -> tuple[Sequence[Array], Sequence[Array]]:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return function(*arguments), jax.lax.optimization_barrier(arguments)

    arguments = jax.lax.optimization_barrier(arguments)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(kernel)(*arguments)[0]


def _are_small(variables: Sequence[Any]) -> bool:
    return all(getattr(variable.aval, "size", 0) <= MOST_VALUES for variable in variables)


def _is_allowed(equation: JaxprEqn) -> bool:
    name = operation(equation) or ""
    shape = getattr(equation.invars[0].aval, "shape", ()) if name == "short_sum" else None
    reduces = name.startswith("reduce") or (shape is not None and len(shape) == equation.params["axis"] + 1)
    return name in _IN_A_KERNEL and (not reduces or _are_small(equation.invars))


def _fits_a_kernel(equation: JaxprEqn) -> bool:
    """Whether all its arrays are small. A kernel may copy its operands, so even a slice of a large one stays out."""
    inside = within([equation])
    return _are_small(equation.invars) and all(_is_allowed(each) and _are_small(each.outvars) for each in inside)


def in_one_kernel(jaxpr: Jaxpr, *arguments: Array) -> Sequence[Array]:
    """Evaluate a jaxpr as one kernel, unless it holds an operation that is not known to work in one."""
    run = as_function(jaxpr)
    return _as_kernel(run, arguments) if all(map(_is_allowed, within(jaxpr.eqns))) else run(*arguments)


def in_kernels(jaxpr: Jaxpr, *arguments: Array) -> list[Array]:
    """Evaluate a jaxpr with each long run of small operations as one kernel."""
    jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    known: dict[Any, Array] = dict(zip(jaxpr.invars, arguments, strict=True))

    def variables(atoms: Sequence[Any]) -> dict[Any, None]:
        return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))

    done = 0
    for fits, group in itertools.groupby(jaxpr.eqns, _fits_a_kernel):
        equations = list(group)
        done += len(equations)
        wanted = variables([*jaxpr.outvars, *(atom for later in jaxpr.eqns[done:] for atom in later.invars)])
        inputs = [v for v in variables([atom for each in equations for atom in each.invars]) if v in known]
        outputs = [v for each in equations for v in each.outvars if v in wanted]
        unnamed = jaxpr.debug_info.with_unknown_names()
        run = as_function(jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations, debug_info=unnamed))
        values = [known[v] for v in inputs]
        is_long = fits and len(list(within(equations))) >= _FEWEST_OPERATIONS
        known.update(zip(outputs, _as_kernel(run, values) if is_long else run(*values), strict=True))
    return [atom.val if isinstance(atom, Literal) else known[atom] for atom in jaxpr.outvars]


class _Packing:
    """Joins the tiny ones of some arrays into one for each type. The arrays may have more axes at the front."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self._shapes, groups = [variable.aval.shape for variable in variables], dict[Any, list[int]]()
        for index, variable in enumerate(variables):
            kind = variable.aval.dtype
            is_tiny = 0 < variable.aval.size <= _LARGEST_PACKED and not jnp.issubdtype(kind, jax.dtypes.extended)
            groups.setdefault(str(kind) if is_tiny else index, []).append(index)
        self._groups = list(groups.values())

    def pack(self, arrays: Sequence[Array]) -> list[Array]:
        def flatten(index: int) -> Array:
            array, shape = jnp.asarray(arrays[index]), self._shapes[index]
            return array.reshape(*array.shape[: array.ndim - len(shape)], math.prod(shape))

        return [jnp.concatenate(list(map(flatten, x)), -1) if len(x) > 1 else arrays[x[0]] for x in self._groups]

    def unpack(self, packs: Sequence[Array]) -> list[Array]:
        arrays = {}
        for group, pack in zip(self._groups, packs, strict=True):
            start = 0
            for index in group:
                shape, end = self._shapes[index], start + math.prod(self._shapes[index])
                arrays[index] = pack[..., start:end].reshape(*pack.shape[:-1], *shape) if len(group) > 1 else pack
                start = end
        return [arrays[index] for index in sorted(arrays)]


def scan_in_kernels(
    equation: JaxprEqn, values: Sequence[Array], evaluate: Callable[[JaxprEqn, list], Sequence]
) -> list[Array]:
    """Evaluate a scan with its body as a few kernels, using `evaluate` for each equation of its body.

    XLA wakes another thread whenever more than eight tasks are ready, and each array that the body reads, writes or
    carries is a task. So tiny arrays are packed into one.
    """
    settings, (constants, start, inputs) = equation.params, split_scan(equation, values)
    body, carried = getattr(settings["jaxpr"], "jaxpr", settings["jaxpr"]), len(start)
    kept, read = _Packing(body.outvars[:carried]), _Packing(body.invars[len(constants) + carried :])
    written, start = _Packing(body.outvars[carried:]), kept.pack(start)
    packs = len(start)

    def run(*arrays: Array) -> list[Array]:
        arguments = [*constants, *kept.unpack(arrays[:packs]), *read.unpack(arrays[packs:])]
        results = interpret(settings["jaxpr"], arguments, evaluate)
        return [*kept.pack(results[:carried]), *written.pack(results[carried:])]

    def iteration(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        jaxpr, fixed = trace(run, [*carry, *rows])
        results = in_kernels(jaxpr, *fixed, *carry, *rows)
        return results[:packs], results[packs:]

    loop = {name: settings[name] for name in ("length", "reverse", "unroll")}
    last, rows = jax.lax.scan(iteration, start, read.pack(inputs), **loop)
    return [*kept.unpack(last), *written.unpack(rows)]
