"""Large-scale condensation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._columns import LAYER_MASS, LEVELS, LOWEST, NO_LEVEL, SIGMA, Air, per_level
from ._constants import HEAT_CAPACITY, HOUR, LATENT_HEAT, Constant, Constants


class Condensation(Constants):
    """Below the top level, humidity above RH(σ) × q_sat relaxes to that value and falls as rain.

    Attributes:
        relaxation_time: Of the excess.
        relative_humidity: RH(σ) = relative_humidity - relative_humidity_range × (1 - σ²).
        relative_humidity_range: How much lower RH(σ) is at the top than at the ground.
        boundary_layer_relative_humidity: The least RH(σ) of the lowest layer.
        maximum_excess: In g/kg at 1000 hPa, scaled by pressure squared. More than this releases no more heat.
    """

    relaxation_time: Constant = 4 * HOUR
    relative_humidity: Constant = 0.9
    relative_humidity_range: Constant = 0.1
    boundary_layer_relative_humidity: Constant = 0.95
    maximum_excess: Constant = 10.0


class Condensate(NamedTuple):
    """What condensation does to each column."""

    top: Int[Array, "*columns"]
    precipitation: Float[Array, "*columns"]  # g/(m² s)
    warming: Float[Array, "level *columns"]  # K/s
    moistening: Float[Array, "level *columns"]  # g/(kg s)


def condense(scheme: Condensation, air: Air) -> Condensate:
    """The warming, drying and rain that condensation gives."""
    level = np.arange(LEVELS)
    critical = scheme.relative_humidity - scheme.relative_humidity_range * (1 - SIGMA**2)
    critical = jnp.maximum(critical, (level == LOWEST) * scheme.boundary_layer_relative_humidity)
    excess = jnp.maximum(air.humidity - per_level(critical, air.humidity) * air.saturation, 0)
    rate = per_level((level > 0) / scheme.relaxation_time, excess)
    largest = per_level(scheme.maximum_excess * SIGMA**2, excess) * air.pressure**2

    top = jnp.full(air.pressure.shape, NO_LEVEL, dtype=jnp.int32)
    column_excess = jnp.zeros_like(air.pressure)
    for k in range(LOWEST, 0, -1):
        top = jnp.where(excess[k] > 0, k, top)
        column_excess += LAYER_MASS[k] * excess[k]
    return Condensate(
        top=top,
        precipitation=column_excess * air.pressure * (1 / scheme.relaxation_time),
        warming=LATENT_HEAT / HEAT_CAPACITY * rate * jnp.minimum(excess, largest),
        moistening=-rate * excess,
    )
