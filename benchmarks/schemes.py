"""Filters beside the same ones in plain JAX: `python benchmarks/schemes.py [NAME ...]`. Times are CPU seconds.

The model is Lorenz96, with every variable observed. DEnKF is the user's scheme of examples/own_scheme.
"""

import functools
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import hoopejax as hj

DEnKF = runpy.run_path(str(Path(__file__).parents[1] / "examples/own_scheme/denkf.py"))["DEnKF"]
RADIUS, STEP, ERROR, KEY = 4.0, 0.05, 2.0, jax.random.key(0)
OFFSETS = np.arange(-int(hj.Taper.support * RADIUS), int(hj.Taper.support * RADIUS) + 1)
WEIGHTS = np.exp(-((OFFSETS / RADIUS) ** 2) / 2)
LOCAL = [(40, 10, 500, 1), (40, 40, 200, 1), (4000, 20, 5, 1), (40, 10, 50, 64)]  # Size, members, cycles, settings.


def neighbours(size: int) -> np.ndarray:
    return (np.arange(size)[:, None] + OFFSETS) % size


def inflate(x: Array, factor: Array) -> tuple[Array, Array]:
    return x.mean(0), jnp.sqrt(factor) * (x - x.mean(0))


def by_gain(x: Array, _: None, row: Array, factor: Array, key: Array, *, noisy: bool, local: bool) -> tuple:
    """The stochastic EnKF if it is `noisy`, and else the DEnKF."""
    mean, anomalies = inflate(x, factor)
    noise = ERROR * jax.random.normal(key, x.shape)
    misfits = row - mean + (noise - noise.mean(0) - anomalies if noisy else -anomalies / 2)

    def update(own: Array, observed: Array, misfits: Array) -> Array:
        weighted = observed * (WEIGHTS if local else 1) / ERROR**2
        precision = (len(x) - 1) * jnp.eye(len(x)) + weighted @ observed.T
        return misfits @ (weighted.T @ jax.scipy.linalg.solve(precision, own, assume_a="pos"))

    near = neighbours(x.shape[1])
    if local:
        x = mean + anomalies + jax.vmap(update, 1, 1)(anomalies, anomalies[:, near], misfits[:, near])
    else:
        x = mean + anomalies + update(anomalies, anomalies, misfits)
    return x, None, x.mean(0)


def serial(x: Array, _: None, row: Array, factor: Array, key: Array) -> tuple:
    """Anderson's steps. Each variable is its own observation, so only the state is adjusted."""

    def assimilate(rows: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        value, near = given
        block = rows[near]
        prior = block[len(near) // 2]
        anomalies, variance = prior - prior.mean(), prior.var(ddof=1)
        share = ERROR**2 / (ERROR**2 + variance)
        increments = (1 - share) * (value - prior.mean()) + (jnp.sqrt(share) - 1) * anomalies
        slopes = WEIGHTS * (block @ anomalies) / ((len(x) - 1) * variance)
        return rows.at[near].add(jnp.outer(slopes, increments)), None

    x = jax.lax.scan(assimilate, sum(inflate(x, factor)).T, (row, neighbours(x.shape[1])))[0].T
    return x, None, x.mean(0)


def particles(x: Array, log_weights: Array, row: Array, bandwidth: Array, key: Array) -> tuple:
    (count, size), log_weights = x.shape, log_weights - (((row - x) / ERROR) ** 2).sum(1) / 2
    weights = jax.nn.softmax(log_weights)
    mean = weights @ x

    def resample() -> tuple[Array, Array]:
        offset, kernel = jax.random.split(key)
        sources = jnp.searchsorted(jnp.cumsum(weights), (jax.random.uniform(offset) + jnp.arange(count)) / count)
        root = jnp.linalg.cholesky(((x - mean).T * weights) @ (x - mean) + 1e-4 * jnp.eye(size))
        jitter = bandwidth * count ** (-1 / (size + 4)) * jax.random.normal(kernel, x.shape) @ root.T
        is_copy = (sources == jnp.roll(sources, 1)) | (sources == jnp.roll(sources, -1))
        return x[sources] + is_copy[:, None] * jitter, jnp.zeros(count)

    return *jax.lax.cond((weights**2).sum() * count >= 2, resample, lambda: (x, log_weights)), mean


def local(kind: Callable[..., hj.Method]) -> Callable[[Array], hj.Method]:
    return lambda factor: kind(hj.GaussianTaper(RADIUS), hj.Multiplicative(factor))


FILTERS = {  # The plain analysis, our method at one setting, and the cases.
    "DEnKF": (
        functools.partial(by_gain, noisy=False, local=True),
        local(functools.partial(hj.LocalFilter, DEnKF())),
        LOCAL,
    ),
    "EnKF": (functools.partial(by_gain, noisy=True, local=True), local(hj.EnKF), LOCAL),
    "global-EnKF": (
        functools.partial(by_gain, noisy=True, local=False),
        lambda factor: hj.EnKF(None, hj.Multiplicative(factor)),
        [(40, 40, 500, 1), (4000, 100, 5, 1)],
    ),
    "EAKF": (serial, local(hj.EAKF), LOCAL),
    "particle": (particles, lambda width: hj.ParticleFilter(bandwidth=width), [(10, 800, 300, 1), (40, 10_000, 20, 1)]),
}


def step(x: Array) -> Array:
    def tendency(x: Array) -> Array:
        return (jnp.roll(x, -1, 1) - jnp.roll(x, 2, 1)) * jnp.roll(x, 1, 1) - x + 8

    slopes = [tendency(x)]
    for share in (0.5, 0.5, 1):
        slopes.append(tendency(x + share * STEP * slopes[-1]))
    return x + STEP / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def plain_run(analyse: Callable[..., tuple], members: Array, values: Array, setting: Array) -> Array:
    def cycle(carry: tuple, given: tuple[Array, Array]) -> tuple[tuple, Array]:
        *following, mean = analyse(step(carry[0]), carry[1], given[0], setting, given[1])
        return tuple(following), mean

    first = (members, jnp.zeros(len(members)) if analyse is particles else None)
    return jax.lax.scan(cycle, first, (values, jax.random.split(KEY, len(values))))[1]


def our_run(make: Callable[[Array], hj.Method], members: Array, values: Array, setting: Array) -> Array:
    size = members.shape[1]
    rows = hj.Observations(values, ERROR, network=hj.Network(x=np.arange(size)), interval=STEP)
    return hj.assimilate(hj.Lorenz96(size), make(setting), hj.Ensemble(members), rows, key=KEY).state.mean


def measure(run: Callable[..., Array], *arguments: np.ndarray) -> tuple[Array, float, float]:
    """The analysis means, the least seconds, and what the first run took beyond that."""
    run, seconds = jax.jit(jax.vmap(run, (None, None, 0)) if arguments[-1].ndim else run), []
    for _ in range(6):
        started = time.process_time()
        means = jax.block_until_ready(run(*arguments))
        seconds.append(time.process_time() - started)
    return means, min(seconds), seconds[0] - min(seconds)


def problem(size: int, members: int, cycles: int) -> tuple[np.ndarray, np.ndarray]:
    """The first members, and observations of a true run."""
    random = np.random.default_rng(0)
    truth = np.asarray(hj.simulate(hj.Lorenz96(size), random.normal(2, 2, size), cycles=cycles + 1, interval=STEP)[1])
    return np.float32(random.normal(truth[0], 1, (members, size))), np.float32(random.normal(truth[1:], ERROR))


if __name__ == "__main__":
    for name in sys.argv[1:] or FILTERS:
        analyse, make, cases = FILTERS[name]
        for size, members, cycles, settings in cases:
            arguments = (*problem(size, members, cycles), np.linspace(1.05, 1.3, settings, dtype="float32").squeeze())
            expected, baseline, _ = measure(functools.partial(plain_run, analyse), *arguments)
            found, seconds, compilation = measure(functools.partial(our_run, make), *arguments)
            same = 3 if name in ("DEnKF", "EAKF") else 1  # The cycles before the random draws tell.
            np.testing.assert_allclose(found[..., :same, :], expected[..., :same, :], atol=1e-3)
            speed = f"{1e6 * seconds / cycles:,.0f} µs a cycle, {baseline / seconds:.2f} times as fast as plain JAX"
            case = f"{name}, {size} variables, {members} members, {settings} setting(s)"
            print(f"{case}: {speed}, compiled in {compilation:.1f} s", flush=True)
