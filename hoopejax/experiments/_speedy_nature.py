"""The free runs behind the SPEEDY experiment: the spin-up, the first members, the truth and annual means."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._errors import InputError
from .._rows import by_name, from_names
from ..models._model import steps_in
from ..models.speedy import Speedy
from ..models.speedy._state import State
from ..observations._observations import Observations
from ..observations._pressure import PressureLevels
from ._store import load_or_run

START = np.datetime64("1982-01-01T00:00:00")
INTERVAL = 6 * 3600.0
CYCLES_PER_DAY = 4
_DAYS_BETWEEN_MEMBERS = 3
_DAYS_TO_FORGET = 30


@dataclasses.dataclass(frozen=True)
class Nature:
    """A model with its spin-up. All its runs advance by one cycle at a time, and so share a compilation.

    Attributes:
        model: Its RH_cnv is the true one.
        spin_up_days: From rest to `START`.
        cache: Where the spin-up, the members and the annual means are kept, if anywhere.
    """

    model: Speedy
    spin_up_days: int
    cache: Path | None

    def start(self) -> State:
        """The truth at `START`."""

        def spin_up() -> Iterator[State]:
            rest = self.model.start_from_rest(START - np.timedelta64(self.spin_up_days, "D"))
            state = self._advance(rest, self.spin_up_days * CYCLES_PER_DAY)
            if not np.isfinite(state.now.temperature).all():
                raise InputError("SPEEDY blew up in its spin-up. Check the boundary data and the truncation.")
            yield state

        return jax.tree.map(lambda rows: rows[0], self._load_or_run_states("spin-up", (), spin_up))

    def members(self, count: int) -> State:
        """Weather of the season that has nothing to do with the truth's, all dated `START`.

        One run repeats the last three days of the year. After a month, each repeat gives a member.
        """

        def repeats() -> Iterator[State]:
            state = self.start()
            earlier = state.clock - _DAYS_BETWEEN_MEMBERS * self.model.steps_per_day
            for repeat in range(-_DAYS_TO_FORGET // _DAYS_BETWEEN_MEMBERS, count):
                state = self._advance(state._replace(clock=earlier), _DAYS_BETWEEN_MEMBERS * CYCLES_PER_DAY)
                if repeat >= 0:
                    yield state

        return self._load_or_run_states("members", count, repeats)

    def truth(
        self, template: Observations, key: PRNGKeyArray, cycles: int, folder: Path | None
    ) -> dict[str, np.ndarray]:
        """The fields, the thresholds and, as "observed", a row like `template`, at the end of each cycle."""
        start = self.start()

        def rows() -> Iterator[dict[str, Array]]:
            state = start
            for cycle in range(cycles):
                state = self._advance(state, 1)
                yield _observe_truth(self.model, state, template, key, jnp.asarray(cycle))

        network = template.network._fingerprint  # pyright: ignore
        inputs = (self._identity(), template, network, jax.random.key_data(key), cycles)
        return load_or_run(folder, "truth", inputs, rows)

    def mean_humidity(self, threshold: float | None, cycles: int) -> Float[np.ndarray, "level lat lon"]:
        """The mean of six-hourly q from `START` on, with both thresholds fixed. None gives the truth's."""
        parameters = None if threshold is None else dict.fromkeys(("qthr1", "qthr2"), threshold)

        def mean() -> Iterator[dict[str, np.ndarray]]:
            state, total = self.start(), np.zeros(())
            for _ in range(cycles):
                state = self._advance(state, 1, parameters)
                total = total + np.asarray(self.model.fields(state)["q"], float)
            yield {"q": (total / cycles).astype(np.float32)}

        return load_or_run(self.cache, "mean-humidity", (self._identity(), threshold, cycles), mean)["q"][0]

    def _advance(self, state: State, cycles: int, parameters: PyTree = None) -> State:
        for _ in range(cycles):
            state = jax.block_until_ready(self.model.run(state, steps_in(self.model, INTERVAL), parameters)[0])
        return state

    def _identity(self) -> PyTree:
        precision = jax.dtypes.canonicalize_dtype(float).name
        return self.model, self.model.steps_per_day, self.spin_up_days, precision

    def _load_or_run_states(self, name: str, inputs: PyTree, states: Callable[[], Iterator[State]]) -> State:
        like = jax.eval_shape(self.model.start_from_rest)
        inputs = (self._identity(), inputs, {name: leaf.shape for name, leaf in by_name(like).items()})
        return from_names(like, load_or_run(self.cache, name, inputs, lambda: map(by_name, states())))


@eqx.filter_jit
def _observe_truth(
    model: Speedy, state: State, template: Observations, key: PRNGKeyArray, cycle: Array
) -> dict[str, Array]:
    fields = model.fields(state)
    exact = template.predict(fields, model.grid)
    if isinstance(template.operator, PressureLevels):
        exact = jnp.where(template.operator.covered(fields), exact, jnp.nan)
    noise = template.error_std * jax.random.normal(jax.random.fold_in(key, cycle), exact.shape, exact.dtype)
    return {**fields, **model.convection_thresholds(state), "observed": exact + noise}
