"""The descent. Streams of the filter run through the training cycles, and each window's gradient moves the settings."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import name_leaves
from .._errors import InputError
from ..cycle._experiment import Experiment
from ..cycle._result import Checkpoint
from ..cycle._step import Assimilation
from ..storage._checkpoint import to_numpy
from ._loss import Objective
from ._settings import Free, FreeVariables


class Position(NamedTuple):
    """All that one step hands to the next.

    Attributes:
        free, before: The free variables, and those before the last step.
        moments: The optimizer's state.
        streams: Where each stream's filter stands, streams first.
        homes: Where each began. A stream whose filter diverges goes back there.
    """

    free: Free
    before: Free
    moments: optax.OptState
    streams: Checkpoint
    homes: Checkpoint


class Data(NamedTuple):
    """The arrays of the runs: those that all share, and the others and the first checkpoints with the runs first."""

    shared: PyTree
    stacked: PyTree
    starts: Checkpoint
    counted: Bool[Array, " cycles"]


class StepReport(NamedTuple):
    """Whether the windows were a step or only carried the filter on, their loss, and the settings before them."""

    is_step: Bool[Array, ""]
    loss: Float[Array, ""]
    values: dict[str, Array]


def _stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *trees)


def _select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, other)


def _is_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def _differing_leaves(runs: Sequence[Experiment]) -> PyTree[bool]:
    """Which arrays differ between the runs. Only those are mapped, so that the rest is prepared once."""
    remedy = "Experiments that train together may differ only in the values of their arrays."
    if any(jax.tree.structure(run) != jax.tree.structure(runs[0]) for run in runs):
        raise InputError(f"The experiments have different parts or fixed settings. {remedy}")

    def differs(name: str, first: Any, *others: Any) -> bool:
        if all(other is first for other in others):
            return False
        if eqx.is_array(first) and all(getattr(other, "shape", None) == first.shape for other in others):
            return any(to_numpy(other).tobytes() != to_numpy(first).tobytes() for other in others)
        if eqx.is_array(first) or any(other != first for other in others):
            raise InputError(f"The experiments have different shapes or functions in {name}. {remedy}")
        return False

    names = jax.tree.unflatten(jax.tree.structure(runs[0]), name_leaves(runs[0]))
    return jax.tree.map(differs, names, *runs)


class Descent:
    """`batch` streams go through each run, evenly spaced, and start again at its end.

    A step takes the next window of every stream. Its gradient is that of the mean loss of the `counted` cycles.
    """

    def __init__(
        self,
        runs: Sequence[Experiment],
        settings: FreeVariables,
        objective: Objective,
        optimizer: optax.GradientTransformation,
        counted: Bool[np.ndarray, " cycles"],
        window: int,
        batch: int,
    ) -> None:
        self.settings, self.objective, self.window, self.batch = settings, objective, window, batch
        self.optimizer, self.runs = optax.with_extra_args_support(optimizer), len(runs)
        differing = _differing_leaves(runs)
        shared, self._others = eqx.partition(eqx.filter(runs[0], differing, inverse=True), eqx.is_array)
        starts = [Assimilation(run.model, run.letkf, key=run.key).start(run.ensemble) for run in runs]
        stacked = _stack([eqx.filter(run, differing) for run in runs])
        self.data = jax.device_put(Data(shared, stacked, _stack(starts), jnp.asarray(counted)))
        self.compiled_step = jax.jit(self._step, static_argnames="apart")

    def start(self, free: Free) -> Position:
        """The position before the first step. The filter runs up to each stream's place, with the first settings."""
        windows, homes = len(self.data.counted) // self.window, []
        advance = jax.jit(self._advance)
        for run in range(self.runs):
            last, done = self._first_checkpoint(self.data, run), 0
            for stream in range(self.batch):
                while done < stream * windows // self.batch:
                    last, done = advance(free, self.data, run, last), done + 1
                homes.append(last)
        return Position(free, free, self.optimizer.init(free), _stack(homes), _stack(homes))

    def _first_checkpoint(self, data: Data, run: Int[Array, ""] | int) -> Checkpoint:
        return jax.tree.map(lambda stacked: stacked[run], data.starts)

    def _window(self, free: Free, data: Data, run: Int[Array, ""], last: Checkpoint) -> tuple[Array, tuple]:
        own = jax.tree.map(lambda stacked: stacked[run], data.stacked)
        experiment = self.settings.apply(free, eqx.combine(data.shared, own, self._others))
        total, (weight, following) = self.objective.total(experiment, last, self.window, data.counted)
        return total, (weight, following, self.settings.single_values(experiment))

    def _advance(self, free: Free, data: Data, run: Int[Array, ""], last: Checkpoint) -> Checkpoint:
        following = self._window(free, data, run, last)[1][1]
        return _select(following.status.diverged, self._first_checkpoint(data, run), following)

    def step(self, position: Position) -> tuple[Position, StepReport]:
        """One gradient of all the streams, or if that is not finite one of each, so as to leave out the lost ones."""
        following, report, is_sound = self.compiled_step(position, self.data, apart=False)
        if not is_sound and self.runs * self.batch > 1:
            following, report, _ = self.compiled_step(position, self.data, apart=True)
        return following, report

    def _gradient(self, position: Position, data: Data, apart: bool) -> tuple[Free, Bool[Array, " streams"], tuple]:
        """The gradient of the sound streams' total loss, which streams those are, and what `_window` gives for each."""

        def each_stream(function: Callable) -> tuple:
            streams = (jnp.arange(self.runs * self.batch) // self.batch, position.streams)
            if self.runs * self.batch == 1:  # Under vmap, a method would take both branches of each conditional.
                return _stack([function(*jax.tree.map(lambda x: x[0], streams))])
            return jax.vmap(function)(*streams)

        def summed(free: Free) -> tuple[Array, tuple]:
            found = each_stream(functools.partial(self._window, free, data))
            return found[0].sum(), found

        if not apart:
            (total, found), slope = jax.value_and_grad(summed, has_aux=True)(position.free)
            return slope, jnp.broadcast_to(_is_finite((total, slope)), found[0].shape), found
        differentiate = jax.value_and_grad(self._window, has_aux=True)
        found, slopes = each_stream(functools.partial(differentiate, position.free, data))
        is_sound = jax.vmap(_is_finite)((found[0], slopes))
        return jax.tree.map(lambda x: jax.vmap(jnp.where, (0, 0, None))(is_sound, x, 0).sum(0), slopes), is_sound, found

    def _step(self, position: Position, data: Data, apart: bool) -> tuple[Position, StepReport, Bool[Array, ""]]:
        def carry_on(run: Array, following: Checkpoint, home: Checkpoint, is_sound: Array) -> Checkpoint:
            is_at_end = following.cycle + self.window > len(data.counted)
            return _select(is_sound, _select(is_at_end, self._first_checkpoint(data, run), following), home)

        slope, is_sound, (totals, (weights, following, values)) = self._gradient(position, data, apart)
        following = jax.vmap(carry_on)(jnp.arange(len(totals)) // self.batch, following, position.homes, is_sound)
        trains = data.counted[position.streams.cycle[:, None] + jnp.arange(self.window)].any(1)
        total, weight = (jnp.where(is_sound, x, 0).sum() for x in (totals, weights))
        loss = jnp.where(weight > 0, total / weight, jnp.nan)

        slope = jax.tree.map(lambda x: (x / weight).astype(x.dtype), slope)
        change, moments = self.optimizer.update(slope, position.moments, position.free, value=loss)
        moved = self.settings.clip(optax.apply_updates(position.free, change))  # pyright: ignore[reportArgumentType]
        kept = _select(is_sound.any(), position.free, position.before)
        stayed = (kept, position.before, position.moments)
        free, before, moments = _select(weight > 0, (moved, position.free, moments), stayed)
        report = StepReport((trains | ~is_sound).any(), loss, jax.tree.map(lambda x: x[0], values))
        return Position(free, before, moments, following, position.homes), report, is_sound.all()
