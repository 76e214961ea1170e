"""A model from the user's own vector field, solved by diffrax."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree, ScalarLike

from .._arrays import Leaf, in_range, is_traced, matmul, name_leaves, to_floating, whole_number
from .._errors import InputError, suggestion
from .._xla import as_function
from ..geometry._grid import Grid
from ._function import (
    Function,
    call_traced,
    check_constants,
    check_function,
    explain_untraceable,
    to_jax,
    with_constants,
)
from ._model import Model, check_grid, check_step_size, has_type, replace_leaves

DEFAULT_ATOL = 1e-6
# Up to this many inputs, the whole Jacobian in forward mode is cheaper than diffrax's reversible loop.
_MOST_INPUTS_OF_A_JACOBIAN = 32


def _find_solver(given: Any) -> Any:
    import diffrax

    if isinstance(given, diffrax.AbstractSolver):
        return given
    if not isinstance(given, str):
        raise InputError(f"solver must be a name such as 'Tsit5', or diffrax.Tsit5(), not {given!r}.")
    known = {
        name.casefold(): kind
        for name, kind in vars(diffrax).items()
        if getattr(kind, "term_structure", None) is diffrax.AbstractTerm
    }
    if given.casefold() not in known:
        hint = suggestion(given, [kind.__name__ for kind in known.values()]) or " Try 'Tsit5', or 'Kvaerno5' if stiff."
        raise InputError(f"diffrax has no solver {given!r} for one vector field.{hint}")
    return known[given.casefold()]()


def _integrated_part(
    vector_field: Function, state: PyTree, parameters: PyTree, time: ScalarLike
) -> tuple[PyTree, Function, Callable[[PyTree], PyTree]]:
    """The part of a state that a solver integrates, its vector field, and the function that puts it back.

    That part is real. Flags and keys stay as they are, and so do integers and complex numbers whose derivative is
    left out or is a constant zero.
    """
    leaves = name_leaves(state)
    others = [name for name, leaf in leaves.items() if not has_type(leaf, jnp.floating)]
    if not others:
        return state, vector_field, lambda moved: moved

    def find_moving(state: PyTree) -> dict[str, Array]:
        with jax.ensure_compile_time_eval():
            slopes = name_leaves(vector_field(state, parameters, time))
        numbers = {name: slopes.get(name, 0) for name in others if has_type(leaves[name], jnp.number)}
        moves = {name for name, slope in numbers.items() if is_traced(slope) or np.asarray(slope).any()}
        return {name: leaf for name, leaf in name_leaves(state).items() if name in moves or name not in others}

    names = list(jax.eval_shape(find_moving, state))
    pairs = [name for name in names if has_type(leaves[name], jnp.complexfloating)]

    def take_out(tree: PyTree) -> dict[str, Array]:
        found = {name: leaf for name, leaf in name_leaves(tree).items() if name in names}
        return found | {name: jnp.stack([jnp.real(found[name]), jnp.imag(found[name])]) for name in pairs}

    def put_back(moved: dict[str, Array]) -> PyTree:
        return replace_leaves(state, moved | {name: jax.lax.complex(*moved[name]) for name in pairs})

    return to_floating(take_out(state)), lambda moved, *rest: take_out(vector_field(put_back(moved), *rest)), put_back


class ODEModel(Model):
    """A model from a vector field written in JAX. Each member is solved on its own, with its own steps.

    A solve that fails gives NaN, which a run reports as divergence.

    Args:
        vector_field: `vector_field(state, parameters, time)` returns the time derivative of one member's
            state. Flags and keys stay as they are, and so do integers whose derivative is 0 or is left out.
        step_size: The time between the states that the filter can see. The solver divides it as it needs.
        solver: A diffrax solver or its name: "Tsit5", or "Kvaerno5" for a stiff system. One with no error
            estimate, such as "Euler", takes one step of `step_size`.
        rtol, atol: The tolerances of a step. A run refuses the default `atol` for a field that it would swamp.
        max_steps: The most steps, accepted or not, within one `step_size`.
        adjoint: A diffrax adjoint, which then decides how the model can be differentiated. The default allows
            both forward and reverse mode.
        constants, grid: As in `StepModel`.
    """

    vector_field: Function = eqx.field(converter=lambda given: check_function(given, "vector_field"))
    step_size: float = eqx.field(static=True, converter=check_step_size)
    _: dataclasses.KW_ONLY
    constants: PyTree = eqx.field(default=None, converter=check_constants)
    grid: Grid | None = eqx.field(default=None, converter=check_grid)
    solver: Any = eqx.field(default="Tsit5", converter=_find_solver)
    rtol: Leaf = eqx.field(default=1e-5, converter=in_range("rtol", least=0))
    atol: Leaf = eqx.field(default=DEFAULT_ATOL, converter=in_range("atol", above=0))
    max_steps: int = eqx.field(default=4096, static=True, converter=whole_number("max_steps"))
    adjoint: Any = None

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        state, parameters = jax.tree.map(jnp.asarray, state), to_jax(with_constants(self.constants, parameters))
        with explain_untraceable("vector_field"):
            moving, vector_field, put_back = _integrated_part(self.vector_field, state, parameters, time)
        flat, unflatten = ravel_pytree(to_floating(moving))

        def slope(elapsed: Array, values: Array) -> Array:
            change = call_traced(vector_field, "vector_field", unflatten(values), parameters, time + elapsed)
            return ravel_pytree(change)[0]

        # The solver's clock starts from 0 in every step, so that a late model time costs it no digits.
        zero = jnp.zeros((), flat.dtype)
        traced = jax.make_jaxpr(slope)(zero, flat)
        problem = _Problem(
            lambda elapsed, values, inputs: as_function(traced, inputs)(elapsed, values)[0],
            self.solver,
            self.step_size,
            self.max_steps,
        )
        tolerances = jnp.asarray([self.rtol, self.atol], flat.dtype)
        arrays = (flat, [jnp.asarray(x) for x in traced.consts])
        if self.adjoint is not None:
            return put_back(unflatten(problem.solve(*arrays, tolerances, self.adjoint)))
        return put_back(unflatten(_solve_for_both_modes(arrays, problem, jax.lax.stop_gradient(tolerances))))


class _Problem(eqx.Module):
    """One step on flat arrays. All that the vector field closed over has become its `inputs`."""

    slope: Any
    solver: Any
    duration: float
    max_steps: int

    def solve(self, start: Array, inputs: list[Array], tolerances: Array, adjoint: Any) -> Array:
        import diffrax

        adaptive = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        zero = jnp.zeros((), start.dtype)
        # A member that has diverged would use up `max_steps` in every later step.
        sound = jnp.isfinite(start).all()
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(self.slope),
            self.solver,
            zero,
            jnp.where(sound, self.duration, zero) if adaptive else zero + self.duration,
            None if adaptive else zero + self.duration,
            jnp.where(sound, start, 1),
            inputs,
            stepsize_controller=(diffrax.PIDController(*tolerances) if adaptive else diffrax.ConstantStepSize()),
            adjoint=adjoint,
            max_steps=self.max_steps if adaptive else 1,
            throw=False,
        )
        end = solution.ys[0]  # pyright: ignore[reportOptionalSubscript]
        return jnp.where(sound & (solution.result == diffrax.RESULTS.successful), end, jnp.nan)


@eqx.filter_custom_jvp
def _solve_for_both_modes(arrays: tuple[Array, list[Array]], problem: _Problem, tolerances: Array) -> Array:
    """Solve with diffrax's quickest loop. That has no reverse mode, so the derivative's rule uses another."""
    import diffrax

    return problem.solve(*arrays, tolerances, diffrax.ForwardMode())


@_solve_for_both_modes.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    import diffrax

    arrays, problem, tolerances = primals
    varies = jax.tree.map(lambda _, change: change is not None, arrays, tangents[0])
    varying, fixed = eqx.partition(arrays, varies)
    (point, unflatten), (change, _) = ravel_pytree(varying), ravel_pytree(tangents[0])

    def solve(point: Array, adjoint: Any) -> Array:
        return problem.solve(*eqx.combine(unflatten(point), fixed), tolerances, adjoint)

    if len(point) > _MOST_INPUTS_OF_A_JACOBIAN:
        return jax.jvp(lambda x: solve(x, diffrax.DirectAdjoint()), (point,), (change,))
    jacobian, end = jax.jacfwd(lambda x: (solve(x, diffrax.ForwardMode()),) * 2, has_aux=True)(point)
    return end, matmul(jacobian, change).astype(end.dtype)
