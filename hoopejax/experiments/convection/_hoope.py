"""HOOPE's first thresholds and inflation in the SPEEDY experiment, where the paper is silent."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import centre, matmul, normal, variance
from ..._errors import InputError
from ...analysis._climatology import moments
from ...analysis._ensemble import Ensemble
from ...analysis._hoope import PSO, RTC
from ...analysis._inflation import RTPP, Adaptive
from ...cycle._experiment import Experiment
from ...geometry._grid import EARTH_RADIUS_KM, Grid, point_positions
from ...models._model import grid_of
from ._setup import FIRST_SPREAD, THRESHOLDS

_FLOOR = 1.05
_LEARNING_FLOOR = 1.1
_LENGTHS_KM = (5000.0, 5000.0, 1700.0)  # The last is along the Earth's axis.
_WAVES = 64


def speedy_hoope(
    key: PRNGKeyArray, twin: Experiment, constraint: PSO | RTC, *, for_learning: bool = False
) -> Experiment:
    """The experiment that `hoopejax run speedy` runs for PSO or RTC, whose thresholds keep their spread.

    Adaptive inflation looks at the state's spread alone, so it cannot see that of the thresholds collapse. Here their
    factor is at least 1.05, and their perturbations are relaxed to those of the constrained prior. So the observations
    move only their mean, and they keep at least √(1 - 1/1.05), or 22%, of the climatology's spread.

    The first perturbations then keep their pattern for the whole run. They are random fields with a spread of 3 g/kg
    about the climatology's mean. Like the climate, they are zonal: in the tropics they are correlated over 5,000 km
    from east to west, and 1,700 km from north to south.

    Args:
        key: For those fields. It may be the one that `speedy` was given.
        twin: From `speedy`.
        constraint: With a climatology in g/kg.
        for_learning: The set-up to give to `learn_climatology`, as `--learn-climatology` does. It keeps the twin's
            global first thresholds, and has a floor of 1.1.
    """
    parameters, grid = twin.ensemble.parameters, grid_of(twin.model)
    if grid is None or not isinstance(parameters, dict) or set(parameters) != set(THRESHOLDS):
        raise InputError("twin has no thresholds to estimate. Give an experiment from speedy, without perfect_model.")
    if not isinstance(constraint, PSO | RTC):
        raise InputError(f"constraint must be PSO(climatology) or RTC(climatology), not {type(constraint).__name__}.")
    letkf = dataclasses.replace(
        twin.letkf,
        inflation=Adaptive(parameter_floor=_LEARNING_FLOOR if for_learning else _FLOOR),
        constraint=constraint,
        relaxation=RTPP(0.0, 1.0, keep_constraint=True),
    )
    if for_learning:
        return dataclasses.replace(twin, letkf=letkf)
    means = moments(constraint.climatology, parameters)[0]
    keys = jax.random.split(key, 2 + len(THRESHOLDS))[2:]  # `speedy` takes the first two.
    first = {
        name: means[name] + FIRST_SPREAD * _draw_anomalies(own, grid, twin.ensemble.size)
        for name, own in zip(THRESHOLDS, keys, strict=True)
    }
    return dataclasses.replace(twin, letkf=letkf, ensemble=Ensemble(twin.ensemble.state, first))


def _draw_anomalies(key: PRNGKeyArray, sphere: Grid, members: int) -> Float[Array, "members lat lon"]:
    """Random fields with a mean of 0 and a variance of 1 over the members, at every point.

    Each is a sum of plane waves with Gaussian wave vectors (Rahimi and Recht 2007). So the correlation is
    exp(-r² / 2), where r is the straight distance in units of the lengths, and needs no matrix of all pairs of points.
    """
    places = jnp.asarray(point_positions(sphere) * EARTH_RADIUS_KM / np.array(_LENGTHS_KM)[:, None], float)

    def draw(key: PRNGKeyArray) -> Float[Array, " points"]:
        vector_key, phase_key = jax.random.split(key)
        phases = jax.random.uniform(phase_key, (_WAVES, 1), maxval=2 * math.pi)
        return jnp.cos(matmul(normal(vector_key, (_WAVES, 3)), places) + phases).sum(0)

    anomalies = centre(jax.lax.map(draw, jax.random.split(key, members)))[1]
    return (anomalies / jnp.sqrt(variance(anomalies))).reshape(members, *sphere.shape)
