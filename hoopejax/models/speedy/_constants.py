"""The constants of nature, and the base of every set of constants that can be calibrated."""

import dataclasses
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._arrays import check_range
from ..._errors import InputError

EARTH_RADIUS = 6.371e6  # m
ROTATION_RATE = 7.292e-5  # 1/s
GRAVITY = 9.81  # m/s²
REFERENCE_PRESSURE = 1e5  # Pa
HEAT_CAPACITY = 1004.0  # J/(kg K), dry air at constant pressure
KAPPA = 2 / 7
GAS_CONSTANT = KAPPA * HEAT_CAPACITY
LATENT_HEAT = 2501.0  # J/g, since humidity is in g/kg
STEFAN_BOLTZMANN = 5.67e-8  # W/(m² K⁴)

HOUR = 3600.0
DAY = 86400.0

# The atmosphere that the semi-implicit scheme is linearised about, and that a run from rest starts with.
STANDARD_TEMPERATURE = 288.0  # K at sea level
STANDARD_LAPSE_RATE = 6e-3  # K/m

Constant: TypeAlias = Array | float


class Constants(eqx.Module):
    """Fields are given as numbers and kept as array leaves. Those named `*_time` are in seconds."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name = f"{type(self).__name__}.{field.name}"
            value = check_range(getattr(self, field.name), name, above=0 if name.endswith("_time") else None)
            if getattr(value, "shape", None) != ():
                raise InputError(f"{name} must be one number. To try several, use jax.vmap.")
            setattr(self, field.name, jnp.asarray(value, dtype=float))
