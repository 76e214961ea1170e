"""GR4J (Perrin, Michel and Andréassian 2003), below a degree-day snow store."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from ..._arrays import Leaf, check_range, count
from ..._errors import InputError, listing, suggestion
from ...models._model import Model

WEATHER = ("precipitation", "evapotranspiration", "temperature")
_SHARE_ROUTED = 0.9
_SLEET_RANGE = 4.0  # °C from all snow to all rain, centred on one degree above the melting temperature.
_PATCHY_SNOW = 10.0  # mm at which snow covers half of a band.


class GR4J(Model):
    """A daily rainfall-runoff model. All water is in mm over the catchment.

    Wrap it in `Forced` with "precipitation" and potential "evapotranspiration" in mm/day and, for snow,
    "temperature" in °C. Estimated parameters replace the arguments of their own names. The state is a dict of
    "production", "routing", "snow" in each band, the water on its way through the two unit hydrographs, "to_routing"
    and "to_outlet", and the "discharge" of the day that has just ended.

    Args:
        x1: The capacity of the production store.
        x2: The exchange with groundwater when the routing store is full, in mm/day. A gain is positive.
        x3: The capacity of the routing store.
        x4: The time base of the unit hydrographs, in days.
        melt_factor: The melt in mm/day for each degree above `melt_temperature`.
        melt_temperature: In °C. Precipitation turns from snow to rain between one degree below it and three above.
        temperature_range: From the warmest band's temperature to the coldest's, in °C.
        bands: How many parts of equal area keep their own snow.
        longest_delay: The largest x4 that the state has room for. The default is x4, rounded up. Water that a larger
            x4 would delay for longer leaves on the last day that there is room for.
    """

    constants: dict[str, Leaf]
    bands: int = eqx.field(static=True)
    longest_delay: int = eqx.field(static=True)
    step_size = 1.0  # One day.

    def __init__(
        self,
        x1: ArrayLike = 350.0,
        x2: ArrayLike = 0.0,
        x3: ArrayLike = 90.0,
        x4: ArrayLike = 1.7,
        *,
        melt_factor: ArrayLike = 3.5,
        melt_temperature: ArrayLike = 0.0,
        temperature_range: ArrayLike = 4.0,
        bands: int = 4,
        longest_delay: int | None = None,
    ) -> None:
        self.constants = {
            "x1": check_range(x1, "x1", above=0),
            "x2": check_range(x2, "x2"),
            "x3": check_range(x3, "x3", above=0),
            "x4": check_range(x4, "x4", above=0),
            "melt_factor": check_range(melt_factor, "melt_factor", least=0),
            "melt_temperature": check_range(melt_temperature, "melt_temperature"),
            "temperature_range": check_range(temperature_range, "temperature_range", least=0),
        }
        if longest_delay is None and isinstance(x4, Tracer):
            raise InputError("x4 is traced, so the size of the state is unknown. Give longest_delay.")
        self.bands = count(bands, "bands")
        self.longest_delay = count(math.ceil(np.max(x4)) if longest_delay is None else longest_delay, "longest_delay")

    def initial_state(self) -> dict[str, Array]:
        """A state to warm up from: the production store 30% full, the routing store half full, and no other water."""
        return {
            "production": 0.3 * jnp.asarray(self.constants["x1"], float),
            "routing": 0.5 * jnp.asarray(self.constants["x3"], float),
            "snow": jnp.zeros(self.bands),
            "to_routing": jnp.zeros(self.longest_delay),
            "to_outlet": jnp.zeros(2 * self.longest_delay),
            "discharge": jnp.zeros(()),
        }

    def step(self, state: dict[str, Array], parameters: Mapping[str, Array], time: ScalarLike) -> dict[str, Array]:
        given = self._with_constants(parameters)
        snow, water = state["snow"], given["precipitation"]
        if "temperature" in given:
            snow, water = _melt(snow, given)
        production, runoff = _produce(state["production"], water, given["evapotranspiration"], given["x1"])
        days = jnp.arange(2 * self.longest_delay) / given["x4"]
        to_routing, slow = _delay(state["to_routing"], _SHARE_ROUTED * runoff, _first_curve(days[: self.longest_delay]))
        to_outlet, quick = _delay(state["to_outlet"], (1 - _SHARE_ROUTED) * runoff, _second_curve(days))
        exchange = given["x2"] * _power(state["routing"] / given["x3"], 3)
        filled = jnp.maximum(state["routing"] + slow + exchange, 0)
        outflow = _leak(filled, given["x3"])
        following = {"production": production, "routing": filled - outflow, "snow": snow}
        following |= {"to_routing": to_routing, "to_outlet": to_outlet}
        following["discharge"] = outflow + jnp.maximum(quick + exchange, 0)
        return state | {name: value.astype(state[name].dtype) for name, value in following.items()}

    def _with_constants(self, parameters: Mapping[str, Array] | None) -> dict[str, Array]:
        if not isinstance(parameters, Mapping) or not set(WEATHER[:2]) <= set(parameters):
            raise InputError(
                "GR4J needs the weather. Wrap it: Forced(GR4J(), {'precipitation': ..., 'evapotranspiration': ...})."
            )
        known = [*self.constants, *WEATHER]
        for name in sorted(set(parameters) - {*known, "key"}):
            raise InputError(f"GR4J takes {listing(known)}, not {name!r}.{suggestion(name, known)}")
        return {name: jnp.asarray(value) for name, value in (self.constants | dict(parameters)).items()}


def _power(base: Array, whole: int) -> Array:
    """base ** (whole + 1/2), which is zero below zero and has a finite derivative there."""
    return jnp.maximum(base, 0) ** whole * jnp.sqrt(jnp.maximum(base, 1e-12))


def _melt(snow: Float[Array, " bands"], given: dict[str, Array]) -> tuple[Float[Array, " bands"], Array]:
    """The snow after a day, and the rain and melt water that reach the ground."""
    offsets = np.linspace(0.5, -0.5, len(snow)) * (len(snow) > 1)
    warmth = given["temperature"] + given["temperature_range"] * offsets - given["melt_temperature"]
    snowfall = given["precipitation"] * jnp.clip(0.5 - (warmth - 1) / _SLEET_RANGE, 0, 1)
    snow = snow + snowfall
    melt = jnp.minimum(given["melt_factor"] * jnp.maximum(warmth, 0) * snow / (snow + _PATCHY_SNOW), snow)
    return snow - melt, given["precipitation"] + (melt - snowfall).mean()


def _leak(store: Array, capacity: Array) -> Array:
    """store (1 - (1 + (store / capacity)⁴)^-¼), in a form that keeps its digits in a store that is nearly empty."""
    fourth = (store / capacity) ** 4
    square = jnp.sqrt(1 + fourth)
    root = jnp.sqrt(square)
    return store * fourth / (root * (1 + root) * (1 + square))


def _produce(store: Array, water: Array, demand: Array, capacity: Array) -> tuple[Array, Array]:
    """The production store after a day, and what runs off and percolates."""
    net, level = water - demand, jnp.minimum(store / capacity, 1)
    share = jnp.tanh(jnp.abs(net) / capacity)
    soaked = jnp.where(net > 0, capacity * (1 - level**2) * share / (1 + level * share), 0)
    evaporated = jnp.where(net > 0, 0, store * (2 - level) * share / (1 + (1 - level) * share))
    store = store + soaked - evaporated
    percolation = _leak(store, 9 / 4 * capacity)
    return store - percolation, percolation + jnp.maximum(net, 0) - soaked


def _first_curve(time: Array) -> Array:
    """The share of a day's water that has left the first unit hydrograph, by the time in units of x4."""
    return _power(jnp.minimum(time, 1), 2)


def _second_curve(time: Array) -> Array:
    return jnp.where(time < 1, _first_curve(time) / 2, 1 - _first_curve(2 - time) / 2)


def _delay(queue: Float[Array, " days"], inflow: Array, gone: Float[Array, " days"]) -> tuple[Array, Array]:
    """The water that is due on each of the next days, and today's. `gone` is the share that has left before each."""
    queue = queue + inflow * jnp.diff(gone, append=1.0)
    return jnp.append(queue[1:], 0.0), queue[0]
