"""Work that the scripts here share with the tests of compiled programs."""

from collections.abc import Callable
from typing import Any

import jax

import hoopejax as hj


def lorenz96_filter(cycles: int) -> Callable[..., hj.Result]:
    """RTC on the paper's Lorenz96 problem, as a function of the inflation of the `state` and the `parameters`."""
    twin = jax.device_get(hj.experiments.two_scale_lorenz96(jax.random.key(0), cycles=cycles))

    def run(state: jax.Array, parameters: jax.Array, **options: Any) -> hj.Result:
        letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Multiplicative(state, parameters), hj.RTC(hj.Climatology(12.0, 3.0)))
        return twin.run(letkf, save=hj.Save.scores_only(), **options)

    return run
