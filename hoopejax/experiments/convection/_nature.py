"""The free runs behind the SPEEDY experiment: the spin-up, the first members, the truth and annual means."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

import hoopejax as hj

from ..._arrays import from_names, name_leaves
from ..._errors import InputError
from ..._placement import on_cpu_if_small
from ...models._model import steps_in
from ...models.speedy._stepping import State
from ...storage._stored_runs import Store, load_or_run

START = np.datetime64("1982-01-01T00:00:00")
INTERVAL = 6 * 3600.0
CYCLES_PER_DAY = 4
_DAYS_BETWEEN_MEMBERS = 3
_DAYS_TO_FORGET = 30


@dataclasses.dataclass(frozen=True)
class Nature:
    """A model with its spin-up. The spin-up, the members and the truth advance by cycles, and share a compilation.

    Attributes:
        model: Its RH_cnv is the true one.
        spin_up_days: From rest to `date`.
        cache: Where the spin-up, the members and the annual means are kept, if anywhere.
        date: When the truth starts.
    """

    model: hj.Speedy
    spin_up_days: int
    cache: Store
    date: np.datetime64 = START

    @functools.cached_property
    def start(self) -> State:
        """The truth at `date`."""

        def spin_up() -> Iterator[State]:
            with on_cpu_if_small(0):  # It runs once, and a GPU takes long to compile it.
                rest = jax.device_get(self.model.start_from_rest(self.date - np.timedelta64(self.spin_up_days, "D")))
            state = self._advance(rest, self.spin_up_days * CYCLES_PER_DAY)
            if not np.isfinite(state.now.temperature).all():
                raise InputError("SPEEDY blew up in its spin-up. Check the boundary data and the truncation.")
            yield state

        return jax.tree.map(lambda rows: rows[0], self._load_or_run_states("spin-up", (), spin_up))

    def members(self, count: int) -> State:
        """Weather of the season that has nothing to do with the truth's, all at `date`.

        One run repeats the three days before it. After a month, each repeat gives a member.
        """

        def repeats() -> Iterator[State]:
            state = self.start
            earlier = state.clock - _DAYS_BETWEEN_MEMBERS * self.model.steps_per_day
            for repeat in range(-_DAYS_TO_FORGET // _DAYS_BETWEEN_MEMBERS, count):
                state = self._advance(state._replace(clock=earlier), _DAYS_BETWEEN_MEMBERS * CYCLES_PER_DAY)
                if repeat >= 0:
                    yield state

        return self._load_or_run_states("members", count, repeats)

    def truth(self, template: hj.Observations, key: PRNGKeyArray, cycles: int, store: Store) -> dict[str, np.ndarray]:
        """The fields, the thresholds and, as "observed", a row like `template`, at the end of each cycle."""
        start = self.start

        def rows() -> Iterator[dict[str, Array]]:
            state, row, places = start, None, jax.device_put(template)
            for cycle in range(cycles):  # The device computes each row while the host stores the one before.
                state = self._advance(state, 1)
                last, row = row, _observe_truth(self._on_device, state, places, key, np.asarray(cycle))
                jax.copy_to_host_async(row)
                if last is not None:
                    yield last
            if row is not None:
                yield row

        network = template.network._fingerprint  # pyright: ignore
        inputs = (self._identity(), template, network, jax.random.key_data(key), cycles)
        return load_or_run(store, "truth", inputs, rows)

    def true_mean_humidity(self, cycles: int) -> Float[np.ndarray, "level lat lon"]:
        """The mean of the truth's six-hourly q from `date` on."""

        def run() -> np.ndarray:
            state, total = self.start, np.zeros(())
            for _ in range(cycles):
                state = self._advance(state, 1)
                total = total + np.asarray(self.model.fields(state)["q"], float)
            return total / cycles

        return self._load_or_run_mean(None, cycles, run)

    def mean_humidities(self, thresholds: Sequence[float], cycles: int) -> list[Float[np.ndarray, "level lat lon"]]:
        """The same mean with both thresholds fixed, at each of these values.

        The runs are one program that stays on the device. It is not started if all the means are in the cache.
        """

        @functools.cache
        def run() -> np.ndarray:
            return np.asarray(_mean_humidities(self.model, self.start, np.array(thresholds), cycles))

        return [self._load_or_run_mean(value, cycles, lambda at=at: run()[at]) for at, value in enumerate(thresholds)]

    def _load_or_run_mean(self, threshold: float | None, cycles: int, run: Callable[[], np.ndarray]) -> np.ndarray:
        inputs = (self._identity(), threshold, cycles)
        return load_or_run(self.cache, "mean-humidity", inputs, lambda: [{"q": run().astype(np.float32)}])["q"][0]

    def _advance(self, state: State, cycles: int) -> State:
        for _ in range(cycles):
            last, state = state, self._on_device.run(state, steps_in(self.model, INTERVAL))[0]
            jax.block_until_ready(last)  # So one cycle is queued while another runs.
        return state

    @functools.cached_property
    def _on_device(self) -> hj.Speedy:
        """The model, whose many constants would otherwise be copied to the device at each call."""
        return jax.device_put(self.model)

    def _identity(self) -> PyTree:
        precision = jax.dtypes.canonicalize_dtype(float).name
        date = [] if self.date == START else [str(self.date.astype("datetime64[s]"))]
        return self.model, self.model.steps_per_day, self.spin_up_days, precision, *date

    def _load_or_run_states(self, name: str, inputs: PyTree, states: Callable[[], Iterator[State]]) -> State:
        like = jax.eval_shape(self.model.start_from_rest)
        inputs = (self._identity(), inputs, {name: leaf.shape for name, leaf in name_leaves(like).items()})
        return from_names(like, load_or_run(self.cache, name, inputs, lambda: map(name_leaves, states())))


@jax.jit
def _mean_humidities(
    model: hj.Speedy, start: State, thresholds: Float[Array, " runs"], cycles: int
) -> Float[Array, "runs level lat lon"]:
    parameters, runs = {"qthr1": thresholds, "qthr2": thresholds}, len(thresholds)
    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (runs, *leaf.shape)), start)
    first = model.fields(start)["q"]  # Departures from it are summed, which loses fewer digits.

    def add_cycle(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        states = model.advance(carry[0], parameters, 0.0, steps_in(model, INTERVAL))
        return states, carry[1] + (jax.vmap(model.fields)(states)["q"] - first)

    return first + jax.lax.fori_loop(0, cycles, add_cycle, (states, jnp.zeros((runs, *first.shape))))[1] / cycles


@eqx.filter_jit
def _observe_truth(
    model: hj.Speedy, state: State, template: hj.Observations, key: PRNGKeyArray, cycle: ArrayLike
) -> dict[str, Array]:
    fields = model.fields(state)
    exact = template.predict(fields, model.grid)
    if isinstance(template.operator, hj.PressureLevels):
        exact = jnp.where(template.operator.covered(fields), exact, jnp.nan)
    noise = template.error_std * jax.random.normal(jax.random.fold_in(key, cycle), exact.shape, exact.dtype)
    return {**fields, **model.convection_thresholds(state), "observed": exact + noise}
