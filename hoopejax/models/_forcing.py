"""What drives a model from outside in every step: random noise, and time series."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from .._arrays import Leaf, check_range, fit_setting, in_range, match_setting, name_leaves
from .._errors import InputError
from .._xla import computed_once
from ..geometry._time_series import Forcing, row_edges
from ._clock import Clock, Moment, Stepwise, count_steps
from ._model import Model, check_model, replace_leaves


def field_noise(fields: PyTree, additive: PyTree, multiplicative: PyTree, keys: PRNGKeyArray) -> dict[str, Array]:
    """x (exp(m ε - m²/2) - 1) + a ε' for each field x that a setting covers, members first, by name."""
    leaves, settings = name_leaves(fields), {"additive": additive, "multiplicative": multiplicative}
    terms = [(kind, *item) for kind, given in settings.items() for item in match_setting(given, fields, kind).items()]
    ends = np.cumsum([math.prod(leaves[name].shape[1:]) for _, name, _ in terms])
    # Drawn in float32, so that a run has the same noise in any precision.
    draws = computed_once(jax.vmap(lambda key: jax.random.normal(key, (int(ends[-1]),), jnp.float32))(keys))
    noise = {}
    for (kind, name, std), draw in zip(terms, jnp.split(draws, ends[:-1], 1), strict=True):
        field = leaves[name]
        std = fit_setting(std, field.shape[1:], field.dtype, kind)
        scaled = std * draw.reshape(field.shape).astype(field.dtype)
        noise[name] = noise.get(name, 0) + (scaled if kind == "additive" else field * jnp.expm1(scaled - std**2 / 2))
    return noise


class Noisy(Stepwise):
    """A model with random errors. After each step a field x becomes x exp(m ε - m²/2) + a ε'.

    ε and ε' are standard normal, and independent between values, members and steps. They come from the `key` of
    the run. `assimilate` needs one; `simulate` and `forecast` add no noise without it.

    Args:
        model: The model to wrap.
        additive: a, in the field's units per step: one number, an array of a field's shape, or a dict with one of
            those for some of the fields. For a diffusion of σ per root of time, give σ √step_size.
        multiplicative: m, in the same forms. The factor is positive and has a mean of one.
        pass_key: Whether the step draws numbers of its own. It then gets `parameters["key"]`, a new key for each
            member and step. An `ExternalModel` gets integers, a seed for `numpy.random.default_rng`.
    """

    _: dataclasses.KW_ONLY
    additive: PyTree[Leaf] | None = eqx.field(default=None, converter=in_range("additive", least=0))
    multiplicative: PyTree[Leaf] | None = eqx.field(default=None, converter=in_range("multiplicative", least=0))
    pass_key: bool = eqx.field(default=False, static=True, converter=bool)

    @property
    def is_random(self) -> bool:
        return self.pass_key or bool(jax.tree.leaves((self.additive, self.multiplicative)))

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Moment) -> PyTree:
        if self.pass_key:
            if moment.clock.keys is None:
                raise InputError("The model's step draws random numbers (pass_key=True). Give the run a key.")
            keys, moment = moment.draw_keys()
            moment = moment.with_inputs({"key": keys})
        if moment.clock.keys is None or not jax.tree.leaves((self.additive, self.multiplicative)):
            return inner(states, parameters, moment)
        keys, moment = moment.draw_keys()
        states = inner(states, parameters, moment)
        fields = jax.vmap(self.model.fields)(states)
        noise = field_noise(fields, self.additive, self.multiplicative, keys)
        return jax.vmap(self.model.add_increments)(states, replace_leaves(jax.tree.map(jnp.zeros_like, fields), noise))


def _edges_in_steps(forcing: Forcing, step_size: float) -> tuple[float, Int[np.ndarray, " edges"]]:
    """The time at which the first row starts, and the steps from there to each row's start and to the end."""
    if (times := forcing.times) is None:
        return 0.0, np.arange(len(jax.tree.leaves(forcing.values)[0]) + 1, dtype=np.int32)
    edges = row_edges(times, forcing.label)
    steps = np.floor((edges - edges[0]) / step_size + 0.5)
    if (skipped := np.diff(steps) < 1).any():
        raise InputError(
            f"The forcing's row at time {times[skipped.argmax()]:.12g} is shorter than the model's step of "
            f"{step_size:g}, so no step would receive it. Average the forcing over each step, or shorten the step."
        )
    if steps[-1] >= 2**31:
        raise InputError(f"The forcing spans {steps[-1]:.3g} steps, more than a run can count. Check its time unit.")
    return edges[0], steps.astype(np.int32)


class Forced(Stepwise):
    """A model whose step finds the present row of a forcing among its parameters, under the forcing's names.

    A step gets the row that holds at its middle. Runs count their steps in integers, so that row is the right one
    however long they are. A run that would leave the record is refused, or gets NaN there if its start is traced.

    Args:
        model: The model to wrap. Its parameters and constants must be dicts, or None.
        forcing: A `Forcing`, or just its values.
        additive, multiplicative: Noise on the forcing, as in `Noisy`. Each member draws its own for each row.
        repeat: Whether the record repeats before its start and after its end, as a seasonal cycle does.
    """

    values: PyTree[Leaf]
    additive: PyTree[Leaf] | None
    multiplicative: PyTree[Leaf] | None
    repeat: bool = eqx.field(static=True)
    _first_step: ArrayLike
    _phase: ArrayLike
    _edges: Leaf

    def __init__(
        self,
        model: Model,
        forcing: Forcing | PyTree[ArrayLike],
        *,
        additive: PyTree[ArrayLike] = None,
        multiplicative: PyTree[ArrayLike] = None,
        repeat: bool = False,
    ) -> None:
        self.model, self.repeat = check_model(model), bool(repeat)
        forcing = forcing if isinstance(forcing, Forcing) else Forcing(forcing)
        start, self._edges = _edges_in_steps(forcing, model.step_size)
        self.values, (self._first_step, self._phase) = forcing.values, count_steps(start, model.step_size)
        self.additive = check_range(additive, "additive", least=0)
        self.multiplicative = check_range(multiplicative, "multiplicative", least=0)
        for name in ("additive", "multiplicative"):
            match_setting(getattr(self, name), self.values, name)

    @property
    def is_random(self) -> bool:
        return bool(jax.tree.leaves((self.additive, self.multiplicative)))

    def check_period(self, clock: Clock, steps: int, name: str = "forcing") -> None:
        if self.repeat or isinstance(self._edges, Tracer):
            return
        origin, phase = int(np.asarray(self._first_step)), float(np.asarray(self._phase))
        first = (clock.step - origin + 2**31) % 2**32 - 2**31 + int(np.floor(float(clock.phase) - phase + 0.5))
        length = int(np.asarray(self._edges)[-1])
        if first < 0 or first + steps > length:
            start, end, *needed = ((origin + phase + x) * self.step_size for x in (0, length, first, first + steps))
            raise InputError(
                f"The {name} covers the model times {start:.12g} to {end:.12g}, but the run goes from "
                f"{needed[0]:.12g} to {needed[1]:.12g}. Give a longer record or a shorter run, or repeat the record."
            )

    def locate(self, clock: Clock) -> tuple[Int[Array, ""], Int[Array, ""], Bool[Array, ""]]:
        """The row of the step that starts now, how many steps ago that row began, and whether the record has it."""
        edges = jnp.asarray(self._edges)
        nearest = jnp.floor(clock.phase - jnp.asarray(self._phase) + 0.5).astype(jnp.int32)
        position = jnp.asarray(clock.step) - self._first_step + nearest
        if self.repeat:
            position %= edges[-1]
        row = jnp.searchsorted(edges, position, side="right", method="scan_unrolled") - 1
        row, inside = jnp.clip(row, 0, len(edges) - 2), (position >= 0) & (position < edges[-1])
        return row, position - edges[row], inside & ~jnp.isnan(clock.phase)

    def around(self, inner: Callable[..., PyTree], states: PyTree, parameters: PyTree, moment: Moment) -> PyTree:
        clock, members = moment.clock, len(jax.tree.leaves(states)[0])
        row, age, inside = self.locate(clock)

        def pick(series: Leaf) -> jax.Array:
            return jnp.broadcast_to(jnp.where(inside, jnp.asarray(series)[row], jnp.nan), (members, *series.shape[1:]))

        values = jax.tree.map(pick, self.values)
        if self.is_random and clock.keys is not None:
            row_start = clock._replace(step=clock.step - age)
            keys, drawn = moment._replace(clock=row_start).draw_keys()
            noise, named = field_noise(values, self.additive, self.multiplicative, keys), name_leaves(values)
            values = replace_leaves(values, {name: named[name] + change for name, change in noise.items()})
            moment = drawn._replace(clock=clock)
        return inner(states, parameters, moment.with_inputs(values))
