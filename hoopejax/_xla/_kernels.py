"""Many small operations as a few CPU kernels. It changes the speed only.

XLA's CPU backend runs each fused loop as a task of its own, and hands tasks between threads. On arrays of a few
hundred values that costs more than the arithmetic. A call with the attribute that XLA itself gives to the tiniest
loops is compiled as one kernel instead.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 clamp convert_element_type copy cos div eq erf_inv exp expm1 ge gt integer_pow "
    "is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign sin sqrt square "
    "stop_gradient sub tanh xor".split()
)
# A kernel cannot hold a scatter or a library call. XLA makes those of matrix products and of long sums.
_IN_A_KERNEL = ELEMENTWISE | frozenset(
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota optimization_barrier pad "
    "reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev slice split squeeze stack transpose "
    "unstack closed_call cond custom_jvp_call custom_linear_solve jit remat2 scan".split()
)
_MOST_VALUES = 4000
_FEWEST_OPERATIONS = 20


def one_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, compiled for a CPU as one kernel rather than one for each fused loop.

    The function must not be differentiated, and may hold only elementwise operations, slices and loops.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)

    # XLA aborts on a kernel that does not read an argument. So it returns them all, and a barrier keeps a
    # constant one from being copied in.
    def kernel(*arguments: PyTree) -> PyTree:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return function(*arguments), jax.lax.optimization_barrier(arguments)

    arguments = jax.lax.optimization_barrier(arguments)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(kernel)(*arguments)[0]


def is_kernel(equation: JaxprEqn) -> bool:
    """Whether `one_kernel` made it."""
    return equation.primitive.name == "jit" and (equation.ctx.xla_metadata or {}).get("xla_cpu_small_call") == "true"


def _within(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations, and all those that they run."""
    for equation in equations:
        yield equation
        is_solve = equation.primitive.name == "custom_linear_solve"
        for inner in [equation.params["jaxprs"].solve.jaxpr] if is_solve else jaxprs_in_params(equation.params):
            yield from _within(inner.eqns)


def are_small(equations: Sequence[JaxprEqn]) -> bool:
    """Whether all the arrays that they make or sum are."""
    return all(
        getattr(variable.aval, "size", 0) <= _MOST_VALUES
        for each in _within(equations)
        for variable in (each.invars if each.primitive.name.startswith("reduce") else each.outvars)
    )


def _fits_a_kernel(equation: JaxprEqn) -> bool:
    return all(each.primitive.name in _IN_A_KERNEL for each in _within([equation])) and are_small([equation])


def in_kernels(jaxpr: Jaxpr, *arguments: Array) -> list[Array]:
    """Evaluate a jaxpr that will not be transformed again, with each long run of small operations as one kernel."""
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
        part = jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations, debug_info=unnamed)
        run, values = functools.partial(eval_jaxpr, part, []), [known[v] for v in inputs]
        is_long = fits and len(list(_within(equations))) >= _FEWEST_OPERATIONS
        results = one_kernel(run, *values) if is_long else run(*values)
        known.update(zip(outputs, results, strict=True))
    return [atom.val if isinstance(atom, Literal) else known[atom] for atom in jaxpr.outvars]


def dependent_results(jaxpr: Jaxpr, chosen: Sequence[bool]) -> list[bool]:
    """Which results depend on the chosen arguments. It may say so of too many, never of too few."""
    tainted = {variable for variable, flag in zip(jaxpr.invars, chosen, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [not isinstance(v, Literal) and v in tainted for v in equation.invars]
        if not any(flags):
            continue
        reached = [True] * len(equation.outvars)
        if equation.primitive.name in ("jit", "remat2", "recomputed"):
            inner = equation.params["jaxpr"]
            reached = dependent_results(getattr(inner, "jaxpr", inner), flags)
        tainted.update(variable for variable, flag in zip(equation.outvars, reached, strict=True) if flag)
    return [not isinstance(v, Literal) and v in tainted for v in jaxpr.outvars]
