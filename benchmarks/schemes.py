"""A user's scheme beside the same filter in plain JAX: `python benchmarks/schemes.py`. Times are CPU seconds.

The filter is the DEnKF of examples/own_scheme, on Lorenz96 with every variable observed.
"""

import runpy
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hoopejax as hj

DEnKF = runpy.run_path(str(Path(__file__).parents[1] / "examples/own_scheme/denkf.py"))["DEnKF"]
RADIUS, STEP = 4.0, 0.05
CASES = [(40, 10, 500, 1), (40, 40, 200, 1), (4000, 20, 5, 1), (40, 10, 50, 64)]  # Size, members, cycles, settings.


def plain_run(members: jax.Array, values: jax.Array, factor: jax.Array) -> jax.Array:
    """The analysis means, with each point's observations listed beforehand."""
    (count, size), reach = members.shape, int(hj.Taper.support * RADIUS)
    offsets = np.arange(-reach, reach + 1)
    near, weights = (np.arange(size)[:, None] + offsets) % size, np.exp(-((offsets / RADIUS) ** 2) / 2)

    def tendency(x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1, 1) - jnp.roll(x, 2, 1)) * jnp.roll(x, 1, 1) - x + 8

    def update(own: jax.Array, observed: jax.Array, innovation: jax.Array) -> jax.Array:
        weighted = observed * weights
        gain = weighted.T @ jnp.linalg.solve((count - 1) * jnp.eye(count) + weighted @ observed.T, own)
        return (innovation - observed / 2) @ gain

    def cycle(x: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        slopes = [tendency(x)]
        for share in (0.5, 0.5, 1):
            slopes.append(tendency(x + share * STEP * slopes[-1]))
        x += STEP / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        mean = x.mean(0)
        anomalies = jnp.sqrt(factor) * (x - mean)
        x = mean + anomalies + jax.vmap(update, (1, 1, 0), 1)(anomalies, anomalies[:, near], (row - mean)[near])
        return x, x.mean(0)

    return jax.lax.scan(cycle, members, values)[1]


def our_run(scheme: hj.Scheme) -> Callable[..., jax.Array]:
    def run(members: jax.Array, values: jax.Array, factor: jax.Array) -> jax.Array:
        size = members.shape[1]
        rows = hj.Observations(values, 1.0, network=hj.Network(x=np.arange(size)), interval=STEP)
        method = hj.LocalFilter(scheme, hj.GaussianTaper(RADIUS), hj.Multiplicative(factor))
        return hj.assimilate(hj.Lorenz96(size), method, hj.Ensemble(members), rows).state.mean

    return run


def cpu_seconds(function: Callable[..., jax.Array], *arguments: np.ndarray) -> float:
    started = time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.process_time() - started


if __name__ == "__main__":
    random = np.random.default_rng(0)
    for size, members, cycles, settings in CASES:
        start, values = (random.normal(2, 2, (rows, size)).astype("float32") for rows in (members, cycles))
        arguments = (start, values, np.linspace(1.05, 1.3, settings, dtype="float32").squeeze())
        print(f"{size} variables, {members} members, {settings} setting(s):")
        for name, run in {"plain DEnKF": plain_run, "DEnKF": our_run(DEnKF()), "LETKF": our_run(hj.ETKF())}.items():
            run = jax.jit(run if settings == 1 else jax.vmap(run, (None, None, 0)))
            first, *later = (cpu_seconds(run, *arguments) for _ in range(6))
            if name == "plain DEnKF":
                baseline, expected = min(later), run(*arguments)
            elif name == "DEnKF":
                np.testing.assert_allclose(run(*arguments)[..., :3, :], expected[..., :3, :], atol=1e-3)
            speed = f"{1e6 * min(later) / cycles:,.0f} µs a cycle, {baseline / min(later):.2f} times as fast"
            print(f"  {name}: {speed}, compiled in {first - min(later):.1f} s", flush=True)
