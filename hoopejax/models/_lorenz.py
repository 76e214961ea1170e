"""Lorenz's models, stepped by the classical fourth-order Runge-Kutta method."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, ScalarLike

from .._arrays import Leaf, check_range, count, in_range, whole_number
from .._errors import InputError
from .._xla import by_layout, computed_once, keep_in_memory, on_accelerator
from ..geometry._grid import Grid
from ._model import Model, check_step_size

_MOST_UNROLLED = 48  # Up to this many variables times steps, a GPU takes `_unrolled_steps`.


class RungeKutta(Model):
    """A model given by its time derivative. A subclass gives `step_size` and `tendency`."""

    @abc.abstractmethod
    def tendency(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        """The time derivative of one member's state."""

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return _runge_kutta(self.tendency, state, parameters, time, self.step_size)


def _runge_kutta(tendency: Callable, state: PyTree, parameters: PyTree, time: ScalarLike, size: float) -> PyTree:
    slopes = [tendency(state, parameters, time)]
    for ahead in (size / 2, size / 2, size):
        trial = jax.tree.map(lambda x, slope, ahead=ahead: x + ahead * slope, state, slopes[-1])
        slopes.append(tendency(trial, parameters, time + ahead))
    return jax.tree.map(lambda x, a, b, c, d: x + size / 6 * (a + 2 * (b + c) + d), state, *slopes)


def _check_shape(value: ArrayLike, shape: tuple[int, ...], name: str, *, or_scalar: bool = False) -> None:
    found = getattr(value, "shape", () if isinstance(value, int | float) else None)
    if found != shape and not (or_scalar and found == ()):
        given = f"a {type(value).__name__}" if found is None else f"shape {found}"
        raise InputError(f"{name} must be an array of shape {shape} in each member, not {given}.")


def _wrap(ring: Float[Array, " points"], before: int, after: int) -> Float[Array, " padded"]:
    """The ring with a halo. Slices of one copy vectorise, where three `jnp.roll`s do not."""
    return computed_once(jnp.concatenate([ring[-before:], ring, ring[:after]]))


@jax.custom_jvp
def _advection_and_damping(x: Float[Array, " points"]) -> Float[Array, " points"]:
    padded = _wrap(x, 2, 1)
    return (padded[3:] - padded[:-3]) * padded[1:-2] - padded[2:-1]


@_advection_and_damping.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative, defined by its adjoint so that reverse mode slices a halo too. JAX's own pads, slowly."""

    def linear(x: Array, change: Array) -> Array:
        def adjoint(weights: Array) -> Array:
            w = _wrap(computed_once(weights), 1, 2)
            return w[:-3] * x[:-4] - w[3:] * x[3:-1] + w[2:-1] * (x[4:] - x[1:-3]) - w[1:-2]

        return jax.linear_transpose(adjoint, change)(change)[0]

    x = _wrap(primals[0], 2, 2)
    # Reverse mode then keeps the one halo, not its three slices.
    change = jax.checkpoint(linear, prevent_cse=False)(x, *tangents)  # pyright: ignore[reportPrivateImportUsage]
    return (x[3:-1] - x[:-4]) * x[1:-3] - x[2:-2], change


def _step_from_trials(x: Float[Array, "*members points"], forcing: Array, size: float) -> Array:
    """Lorenz96's step in four loops, for a sweep's layout.

    With the settings on the last axis, neighbours are read in place and need no halo. The last stage recovers the
    earlier slopes from the trial states, so that no slope is stored.
    """

    def tendency(x: Array) -> Array:
        ahead, behind, two_behind = (
            x.at[..., np.roll(np.arange(x.shape[-1]), shift)].get(mode="promise_in_bounds") for shift in (-1, 1, 2)
        )
        return (ahead - two_behind) * behind - x + forcing

    first = computed_once(x + size / 2 * tendency(x))
    second = computed_once(x + size / 2 * tendency(first))
    third = keep_in_memory(x + size * tendency(second))  # It has one reader, into which XLA would fuse a division.
    return x + (((first - x) + 2 * (second - x) + (third - x)) * (1 / 3) + size / 6 * tendency(third))


def _unrolled_steps(x: Float[Array, "members points"], forcing: Array, size: float, steps: int) -> Array:
    """Steps of a small ring with each variable as an array of its own, which a GPU keeps in its registers."""
    ring, forcings = (list(jnp.unstack(jnp.broadcast_to(each, x.shape), axis=-1)) for each in (x, forcing))

    def tendency(x: list[Array], *_: object) -> list[Array]:
        return [(x[(k + 1) % len(x)] - x[k - 2]) * x[k - 1] - x[k] + forcings[k] for k in range(len(x))]

    for _ in range(steps):
        ring = _runge_kutta(tendency, ring, None, 0.0, size)
    return jnp.stack(jax.lax.optimization_barrier(ring), -1)


class Lorenz96(RungeKutta):
    """dXₖ/dt = (Xₖ₊₁ - Xₖ₋₂) Xₖ₋₁ - Xₖ + Fₖ on a ring (Eq. 28).

    The state has shape (size,). The parameters are F, as one number or one per point. With no parameters the
    model uses `forcing`.
    """

    size: int = eqx.field(static=True)
    forcing: Leaf
    step_size: float = eqx.field(static=True)
    grid: Grid

    def __init__(self, size: int = 40, forcing: ArrayLike = 8.0, step_size: float = 0.05) -> None:
        self.size = count(size, "size", least=4)
        self.forcing = check_range(forcing, "forcing")
        self.step_size = check_step_size(step_size)
        self.grid = Grid.ring(size)

    def tendency(self, state: Float[Array, " size"], parameters: PyTree, time: ScalarLike) -> Float[Array, " size"]:
        forcing = self.forcing if parameters is None else parameters
        _check_shape(state, (self.size,), "Lorenz96's state")
        _check_shape(forcing, (self.size,), "Lorenz96's forcing", or_scalar=True)
        return _advection_and_damping(state) + jnp.asarray(forcing, state.dtype)

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        usual = functools.partial(super().advance, steps=steps)
        # A subclass may have another step. A single run is often a truth, whose rounding must not depend on the layout.
        if type(self) is not Lorenz96 or len(jax.tree.leaves(states)[0]) == 1:
            return usual(states, parameters, time)

        def in_a_sweep(states: Array, parameters: Array | None, _: ScalarLike) -> Array:
            forcing = self.forcing if parameters is None else parameters.reshape(len(states), -1)
            if on_accelerator() and self.size * steps <= _MOST_UNROLLED:
                return _unrolled_steps(states, jnp.asarray(forcing, states.dtype), self.step_size, steps)
            step = functools.partial(_step_from_trials, forcing=jnp.asarray(forcing, states.dtype), size=self.step_size)
            return jax.lax.scan(lambda x, _: (step(x), None), states, length=steps)[0]

        return by_layout(usual, in_a_sweep, states, parameters, time)


class TwoScaleLorenz96(RungeKutta):
    """Lorenz96 coupled to a ring of small, fast variables (Eqs. 25-27). The defaults are the paper's.

    The state is {"x": (size,), "v": (size, small_size)}, where "v", flattened, is one ring. The parameters are
    S, or None for `forcing`.

    Args:
        size, small_size: Nₓ and N_z.
        forcing: S.
        time_scale: ξ.
        feedback: hₓ, from the small scale to the large.
        coupling: h_z, from the large scale to the small.
        step_size: The time step.
    """

    size: int = eqx.field(default=9, static=True, converter=whole_number("size", least=4))
    small_size: int = eqx.field(default=20, static=True, converter=whole_number("small_size"))
    _: dataclasses.KW_ONLY
    forcing: Leaf = eqx.field(default=14.0, converter=in_range("forcing"))
    time_scale: Leaf = eqx.field(default=0.7, converter=in_range("time_scale", above=0))
    feedback: Leaf = eqx.field(default=-2.0, converter=in_range("feedback"))
    coupling: Leaf = eqx.field(default=1.0, converter=in_range("coupling"))
    step_size: float = eqx.field(default=0.0005, static=True, converter=check_step_size)

    def effective_forcing(self, state: Mapping[str, Array], parameters: PyTree = None) -> Float[Array, " size"]:
        """S + Uₖ: the F that makes the one-scale model exact."""
        forcing = self.forcing if parameters is None else parameters
        return jnp.asarray(forcing + self.feedback * state["v"].mean(-1), state["v"].dtype)

    def tendency(self, state: Mapping[str, Array], parameters: PyTree, time: ScalarLike) -> dict[str, Array]:
        x, v = state["x"], state["v"]
        _check_shape(x, (self.size,), 'The state\'s "x"')
        _check_shape(v, (self.size, self.small_size), 'The state\'s "v"')
        padded = _wrap(v.ravel(), 1, 2)
        small = ((padded[:-3] - padded[3:]) * padded[2:-1] - padded[1:-2]).reshape(v.shape)
        return {
            "x": _advection_and_damping(x) + self.effective_forcing(state, parameters),
            "v": ((small + self.coupling * x[:, None]) / self.time_scale).astype(v.dtype),
        }


class Lorenz63(RungeKutta):
    """Lorenz's (1963) convection model. The state is (x, y, z).

    The parameters are None, or a dict that replaces any of "sigma", "rho" and "beta".
    """

    sigma: Leaf = eqx.field(default=10.0, converter=in_range("sigma"))
    rho: Leaf = eqx.field(default=28.0, converter=in_range("rho"))
    beta: Leaf = eqx.field(default=8 / 3, converter=in_range("beta"))
    step_size: float = eqx.field(default=0.01, static=True, converter=check_step_size)

    def tendency(self, state: Float[Array, "3"], parameters: PyTree, time: ScalarLike) -> Float[Array, "3"]:
        constants = {"sigma": self.sigma, "rho": self.rho, "beta": self.beta}
        if parameters is not None and not (isinstance(parameters, Mapping) and set(parameters) <= set(constants)):
            raise InputError("Lorenz63's parameters must be a dict with any of the keys sigma, rho and beta.")
        _check_shape(state, (3,), "Lorenz63's state")
        sigma, rho, beta = (jnp.asarray(c, state.dtype) for c in {**constants, **(parameters or {})}.values())
        x, y, z = state
        return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])
