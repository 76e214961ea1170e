"""How the analysis' cost grows: `python benchmarks/analysis.py [parameters] [moving] [places]`.

Times are CPU seconds of one process. Run it with no compilation cache.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hoopejax as hj

RANDOM = np.random.default_rng(0)


def seconds(function: Callable[[], Any]) -> float:
    started = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - started


def first_run(parameters: Any) -> float:
    """What the first run takes more than the second: 20 members of 40 variables, whose forcing has 60 parameters."""
    patterns = RANDOM.normal(size=(60, 40)).astype("float32") / 60

    def step(state: jax.Array, parameters: Any, time: jax.Array) -> jax.Array:
        values = jnp.stack(list(parameters.values())) if isinstance(parameters, dict) else parameters
        tendency = (jnp.roll(state, -1) - jnp.roll(state, 2)) * jnp.roll(state, 1) - state + 8 + values @ patterns
        return state + 0.01 * tendency

    model, ensemble = hj.StepModel(step), hj.Ensemble(RANDOM.normal(size=(20, 40)), parameters)
    letkf = hj.LETKF(None, hj.Adaptive(parameter_rule="miyoshi"), hj.RTC(hj.Climatology(0.0, 1.0)))
    observations = hj.Observations(RANDOM.normal(size=(10, 40)), 1.0, interval=5.0)
    jax.clear_caches()
    first, second = (seconds(lambda: hj.assimilate(model, letkf, ensemble, observations)) for _ in range(2))
    return first - second


def parameters() -> None:
    values = RANDOM.normal(size=(20, 60))
    first_run(values)  # The process's own start.
    array, named = first_run(values), first_run({f"p{index}": column for index, column in enumerate(values.T)})
    print(f"Compilation: one array of 60 {array:.1f} s, 60 named scalars {named:.1f} s, ratio {named / array:.2f}")


def moving() -> None:
    """A doubly periodic plane with one observation to four points, and 20 members. The places are traced."""
    for side in (100, 316):
        grid, count = hj.Grid.plane(x=side, y=side, x_period=side, y_period=side), side**2 // 4
        network = hj.MovingNetwork(x=RANDOM.uniform(0, side, (1, count)), y=RANDOM.uniform(0, side, (1, count)))
        row = hj.Observations(RANDOM.normal(size=(1, count)), 1.0, network=network)[0]
        ensemble = hj.Ensemble(RANDOM.normal(size=(20, side, side)).astype("float32"))
        analyse = jax.jit(lambda *given, grid=grid: hj.LETKF(hj.GaspariCohn(2.0)).analyse(*given, grid).ensemble)
        first, *later = (seconds(lambda run=analyse, given=(ensemble, row): run(*given)) for _ in range(3))
        print(
            f"{side**2:,} points, {count:,} moving observations: {1e6 * min(later) / side**2:.1f} µs a point, "
            f"compilation {first - min(later):.1f} s"
        )


def places() -> None:
    """Five analyses of a ring, each with other places and a few more observations."""
    grid, ensemble = hj.Grid.ring(4000), hj.Ensemble(RANDOM.normal(size=(20, 4000)))

    def analyse(count: int) -> hj.Analysis:
        network = hj.Network(x=RANDOM.uniform(0, 4000, count))
        observations = hj.Observations(RANDOM.normal(size=count), 1.0, network=network)
        return hj.LETKF(hj.GaspariCohn(5.0)).analyse(ensemble, observations, grid)

    times = [seconds(lambda count=count: analyse(count)) for count in range(2000, 2050, 10)]
    print("New places, call by call: " + ", ".join(f"{each:.3f} s" for each in times))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (parameters, moving, places)}
    for name in sys.argv[1:] or cases:
        cases[name]()
