"""Exact time and random keys, and how they reach the wrappers that act in every step."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, ScalarLike

from .._arrays import is_traced
from .._errors import InputError
from .._shards import over_devices
from ._model import Model, Wrapper, innermost, step_as_ensemble, wrappers_of

# Each kind of run draws other numbers from one key, so that no member shares its noise with a twin's truth.
_STREAMS = {"assimilate": 2**31 - 1, "forecast": 2**31 - 2, "simulate": 2**31 - 3}
_MOST_DRAWS = 16  # In one step.


def nan_if_coarse(time: Array, step_size: float) -> Array:
    """A traced time, or NaN if its type is too coarse to tell steps apart. A traced value cannot be refused."""
    return jnp.where(jnp.abs(time) * jnp.finfo(time.dtype).eps > 2 * step_size, jnp.nan, time)


def _known_time(time: ScalarLike) -> np.ndarray:
    given = np.asarray(time)
    if given.ndim or given.dtype.kind not in "iuf" or not np.isfinite(given):
        raise InputError(f"A model time such as start_time must be one finite number, not {time}.")
    return given


def count_steps(time: ScalarLike, step_size: float) -> tuple[ArrayLike, ArrayLike]:
    """A time as whole steps and the fraction of a step that is left.

    The count wraps around in int32, which leaves the difference of two counts right.
    """
    if isinstance(time, Tracer):
        steps = jax.lax.stop_gradient(time) / step_size
        return jnp.round(steps).astype(jnp.int32), steps - jnp.round(steps)
    given = _known_time(time)
    if given.dtype.kind == "f" and abs(np.spacing(given)) > step_size / 2:
        raise InputError(
            f"The time {given} is a {given.dtype}, too coarse to tell steps of {step_size:g} apart. "
            "Give it as a Python number."
        )
    steps = float(given) / step_size
    return np.asarray(round(steps), np.int64).astype(np.int32), np.asarray(steps - round(steps))


class Clock(NamedTuple):
    """The time that a run has reached.

    Attributes:
        time: What a model's step receives. It is a float64 until `jit` rounds it.
        step, phase: The same time exactly, from `count_steps`.
        keys: One key for each member, or None for a run without noise.
    """

    time: ScalarLike
    step: Any
    phase: Any
    keys: PRNGKeyArray | None = None

    @staticmethod
    def start(
        model: Model,
        time: "ScalarLike | Clock",
        key: PRNGKeyArray | None = None,
        members: int = 1,
        stream: str = "simulate",
    ) -> "Clock":
        """The clock of a run that starts at `time`. Call it before `jit` rounds that number."""
        if isinstance(time, Clock):
            return time.with_keys(model, key, members, stream)
        inside = jax.tree.leaves(innermost(model), is_leaf=lambda node: isinstance(node, Timed))
        if hidden := [type(node).__name__ for node in inside if isinstance(node, Timed)]:
            raise InputError(
                f"{type(innermost(model)).__name__} holds a {hidden[0]} model, which a run cannot reach there. "
                f"Put {hidden[0]} around your model instead."
            )
        if isinstance(time, Tracer):
            reading = time = nan_if_coarse(jnp.asarray(time, float), model.step_size)
        else:
            reading = _known_time(time).astype(float)
        exact = time if any(isinstance(wrapper, Timed) for wrapper in wrappers_of(model)) else reading
        return Clock(reading, *count_steps(exact, model.step_size)).with_keys(model, key, members, stream)

    def with_keys(self, model: Model, key: PRNGKeyArray | None, members: int, stream: str) -> "Clock":
        """The clock with a key for each member, if there is a key and the model needs it."""
        if key is None or not is_random(model):
            return self
        return self._replace(keys=jax.random.split(jax.random.fold_in(key, _STREAMS[stream]), members))

    def later(self, model: Model, cycles: ArrayLike, steps: int = 1) -> "Clock":
        """The clock after so many cycles of `steps` steps."""
        step = self.step + jnp.asarray(cycles, jnp.int32) * steps
        return self._replace(time=self.time + cycles * (steps * model.step_size), step=step)


class Moment(NamedTuple):
    """What the wrappers hand inward during one step.

    Attributes:
        clock: At the start of the step.
        inputs: What the innermost model gets among its parameters, members first.
        draws: How many keys have been given out.
    """

    clock: Clock
    inputs: PyTree = None
    draws: int = 0

    def draw_keys(self) -> tuple[PRNGKeyArray, "Moment"]:
        """A new key for each member, which depends only on the run's key, the member and the step."""
        if self.draws == _MOST_DRAWS:
            raise InputError(f"A model may have {_MOST_DRAWS} sources of noise. Join some of its wrappers.")
        label = (jnp.asarray(self.clock.step) * _MOST_DRAWS + self.draws).astype(jnp.uint32)
        keys = jax.vmap(lambda key: jax.random.fold_in(key, label))(self.clock.keys)
        return keys, self._replace(draws=self.draws + 1)

    def with_inputs(self, inputs: PyTree) -> "Moment":
        """The same moment with more inputs."""
        return self._replace(inputs=_join_inputs(self.inputs, inputs))


def _join_inputs(parameters: PyTree, inputs: PyTree) -> PyTree:
    if parameters is None or inputs is None:
        return inputs if parameters is None else parameters
    if not (isinstance(parameters, Mapping) and isinstance(inputs, Mapping)):
        raise InputError(
            "A step gets its forcing and its key among its parameters, so these must be dicts. Give each array a name."
        )
    if shared := sorted(parameters.keys() & inputs.keys()):
        raise InputError(f"{shared[0]!r} is given twice among the parameters, the forcing and the key. Rename one.")
    return {**parameters, **inputs}


class Timed(Wrapper):
    """A wrapper that needs the exact time or a key, which only a run can give it."""

    @property
    def is_random(self) -> bool:
        """Whether it draws random numbers."""
        return False

    def check_period(self, clock: Clock, steps: int) -> None:
        """Refuse a run of `steps` steps from `clock`, if the wrapper's data do not cover it. Nothing is traced."""


class Moving(Timed):
    """A wrapper that changes the parameters from one interval of a run to the next."""

    @abc.abstractmethod
    def move(self, model: Model, parameters: PyTree, clock: Clock, steps: int) -> tuple[PyTree, PyTree]:
        """The members' parameters during `steps` steps from `clock`, and after them. `model` is the run's."""


class Stepwise(Timed):
    """A wrapper that acts in every step, through `around`."""

    def step(self, state: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
        return step_as_ensemble(self, state, parameters, time)

    def advance(self, states: PyTree, parameters: PyTree, time: ScalarLike, steps: int) -> PyTree:
        return advance(self, states, parameters, time, steps)


def is_random(model: Model) -> bool:
    """Whether a run of the model draws random numbers."""
    return any(isinstance(wrapper, Timed) and wrapper.is_random for wrapper in wrappers_of(model))


def mover_of(model: Model) -> Moving | None:
    """The wrapper that moves the model's parameters, if it has one."""
    return next((wrapper for wrapper in wrappers_of(model) if isinstance(wrapper, Moving)), None)


def move_parameters(model: Model, parameters: PyTree, clock: Clock, steps: int) -> tuple[PyTree, PyTree]:
    """The parameters, members first, that the model holds during an interval, and those at its end."""
    mover = mover_of(model)
    return (parameters, parameters) if mover is None else mover.move(model, parameters, clock, steps)


def check_period(model: Model, clock: Clock, steps: int, done: ArrayLike = 0, cycle: int = 1) -> None:
    """Refuse `steps` steps that leave the forcing, after `done` cycles of `cycle` steps. Traced times pass."""
    timed = [wrapper for wrapper in wrappers_of(model) if isinstance(wrapper, Timed)]
    if timed and not is_traced(clock.step, clock.phase, done):
        first = clock._replace(step=int(clock.step) + int(np.asarray(done)) * cycle)
        for wrapper in timed:
            wrapper.check_period(first, steps)


def _advance_once(model: Model, states: PyTree, parameters: PyTree, time: ScalarLike) -> PyTree:
    return model.advance(states, parameters, time, 1)


def step_through(
    model: Model, states: PyTree, parameters: PyTree, moment: Moment, core: Callable[..., PyTree] = _advance_once
) -> PyTree:
    """One step of an ensemble through each wrapper, where `core` steps the innermost model."""
    if isinstance(model, Wrapper):
        return model.around(functools.partial(step_through, model.model, core=core), states, parameters, moment)
    return core(model, states, _join_inputs(parameters, moment.inputs), moment.clock.time)


def advance(model: Model, states: PyTree, parameters: PyTree, time: ScalarLike | Clock, steps: int) -> PyTree:
    """A whole ensemble, members first, `steps` steps after `time`."""
    clock = Clock.start(model, time)

    def advance_some(members: tuple[PyTree, PyTree, Array | None]) -> PyTree:
        states, parameters, keys = members
        if not any(isinstance(wrapper, Stepwise) for wrapper in wrappers_of(model)):
            return model.advance(states, parameters, clock.time, steps)

        def body(states: PyTree, index: Array) -> tuple[PyTree, None]:
            return step_through(model, states, parameters, Moment(clock._replace(keys=keys).later(model, index))), None

        return jax.lax.scan(body, states, jnp.arange(steps))[0]

    return over_devices(advance_some, (states, parameters, clock.keys))
