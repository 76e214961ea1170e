"""Many small operations as a few CPU kernels, made while a program is lowered.

XLA's CPU backend runs each fused loop as a task of its own, and hands tasks between threads. On arrays of a few
hundred values that costs more than the arithmetic. A call with the attribute that XLA itself gives to the tiniest
loops is compiled as one kernel instead.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from ._jaxprs import ELEMENTWISE, Flat, as_function, operation, within

# A kernel cannot hold a scatter or a library call. XLA makes those of matrix products and of long sums.
_IN_A_KERNEL = ELEMENTWISE | frozenset(
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota optimization_barrier pad "
    "reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev short_sum slice split squeeze stack transpose "
    "unstack cond custom_jvp_call custom_linear_solve jit remat2 scan".split()
)
MOST_VALUES = 4000
_FEWEST_OPERATIONS = 20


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
    reduces = name.startswith("reduce") or (
        name == "short_sum" and equation.invars[0].aval.ndim == equation.params["axis"] + 1  # pyright: ignore
    )
    return name in _IN_A_KERNEL and (not reduces or _are_small(equation.invars))


def _fits_a_kernel(equation: JaxprEqn) -> bool:
    return all(_is_allowed(each) and _are_small(each.outvars) for each in within([equation]))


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
