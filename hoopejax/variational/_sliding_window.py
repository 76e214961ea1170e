"""A window that slides by one interval in each cycle, and a run of members over it.

A model's noise is drawn once, as what it adds to the fields by the end of each interval. Every run over the window is
then of the dynamics alone plus those increments, which a smoother can revise (Sakov, Haussaire and Bocquet 2018).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import copy_with, is_traced
from ..analysis._ensemble import Ensemble
from ..analysis._method import Forecast
from ..cycle._problem import Problem, predict, whole_parameters
from ..models._clock import is_random
from ..models._forcing import Noisy
from ..models._model import wrappers_of

Predicted = Float[Array, "members observations"]
Carry = TypeVar("Carry")


class Path(NamedTuple):
    """A run over a window.

    Attributes:
        ensemble: The members at the end.
        following: The members at the start of the next cycle's window.
        predicted: Their forecast of the newest observations.
        earlier: Their fields at the start of each interval, as a smoother holds them, if those were asked for.
        failures: How many forecasts of an external model failed.
    """

    ensemble: Ensemble
    following: Ensemble
    predicted: Predicted
    earlier: Ensemble | None
    failures: Int[Array, ""]


class SlidingWindow(eqx.Module):
    """What a run over the window starts from. A checkpoint of another `lag` does not match it, and starts a new one.

    Attributes:
        start: The members at its start, with the model's own states.
        noise: The increments of each interval, as (members, lag, ...), oldest first. None if the model has no noise.
        intervals: How many of the `lag` intervals it has so far. They are the last ones.
    """

    start: Ensemble
    noise: Ensemble | None
    intervals: Int[Array, ""]
    lag: int = eqx.field(static=True)

    @classmethod
    def empty(cls, ensemble: Ensemble, lag: int, problem: Problem) -> Self:
        """A window that starts and ends at these members."""
        noise = None
        if is_random(problem.model):
            shapes = problem.field_shapes(ensemble)
            noise = jax.tree.map(lambda x: jnp.zeros((x.shape[0], lag, *x.shape[1:]), x.dtype), shapes)
        return cls(ensemble, noise, jnp.zeros((), jnp.int32), lag)

    def extend(self, end: Ensemble, forecast: Forecast, problem: Problem) -> tuple[Self, Predicted | None]:
        """The window with one more interval, over which `forecast` was made from its `end`.

        It comes with what the noise adds to observations that are made within the interval, which `run` leaves out.
        """
        window = copy_with(self, intervals=jnp.minimum(self.intervals + 1, self.lag))
        if self.noise is None:
            return window, None
        quiet = _without_noise(problem, end)
        newest = jax.tree.map(jnp.subtract, forecast.fields, quiet.fields)
        noise = jax.tree.map(lambda old, new: jnp.concatenate([old[:, 1:], new[:, None]], 1), self.noise, newest)
        within_interval = None if problem.observations.offset is None else forecast.predicted - quiet.predicted
        return copy_with(window, noise=noise), within_interval

    def run(self, problem: Problem, earlier: Ensemble | None = None) -> Path:
        """Run the members to the problem's row. On the way they replace a smoother's `earlier` analyses."""
        row, dtype = problem.observations, jax.tree.leaves(problem.field_shapes(self.start))[0].dtype

        def advance(index: Any, path: Path) -> Path:
            earlier = path.earlier
            if earlier is not None:
                whole = problem._compiled(whole_parameters)(problem.model, path.ensemble)
                estimate = Ensemble(problem.fields(path.ensemble).state, whole)
                earlier = jax.tree.map(lambda old, new: jnp.asarray(old).at[:, index].set(new), earlier, estimate)
            then = copy_with(problem, cycle=problem.cycle + index + 1 - self.lag, _earlier=None)
            ensemble, _, predicted, _, failures = _without_noise(then, path.ensemble)
            if self.noise is not None:
                ensemble = problem.add(ensemble, jax.tree.map(lambda x: x[:, index], self.noise))
                if row.offset is None:
                    predicted = problem._compiled(predict)(row, problem.fields(ensemble).state, problem.grid)
            following = choose(index == 0, lambda: ensemble, lambda: path.following)
            failures = path.failures if failures is None else path.failures + failures
            return Path(ensemble, following, predicted.astype(dtype), earlier, failures)

        def advance_if_there(index: Any, path: Path) -> Path:
            is_there = self.lag == 1 or index >= self.lag - self.intervals
            return choose(is_there, lambda: advance(index, path), lambda: path)

        predicted = jnp.zeros((self.start.size, row.values.shape[-1]), dtype)
        first = Path(self.start, self.start, predicted, earlier, jnp.zeros((), jnp.int32))
        return repeat(problem, self.lag, advance_if_there, first)


def _without_noise(problem: Problem, ensemble: Ensemble) -> Forecast:
    """The forecast by the dynamics alone. A step that must draw numbers draws the same ones for all members."""
    clock = problem._clock
    if clock.keys is None or not any(isinstance(x, Noisy) and x.pass_key for x in wrappers_of(problem.model)):
        return problem.forecast(ensemble, noise=False)
    shared = clock._replace(keys=jnp.broadcast_to(clock.keys[0], (ensemble.size, *clock.keys.shape[1:])))
    return copy_with(problem, _clock=shared).forecast(ensemble)


def repeat(problem: Problem, times: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop`, or Python's loop where the model runs on the host."""
    if times > 1 and is_traced(problem.cycle):
        return jax.lax.fori_loop(0, times, body, carry)
    return functools.reduce(lambda carry, index: body(index, carry), range(times), carry)


def choose(condition: Any, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    """`lax.cond`, or Python's choice where the condition is known."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()
