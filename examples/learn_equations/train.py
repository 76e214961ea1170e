"""Learn the equations of Lorenz96 through a filter, from noisy observations alone.

This is the problem of Chen, Sanz-Alonso and Willett's AD-EnKF. The tendency is a sum of 18 terms, whose coefficients
start at zero. `hj.tune` moves them to where the filter's forecasts make the observations most probable. The model's
noise is learned with them: it lets the filter follow the observations while the equations are still wrong.

    python examples/learn_equations/train.py --seed 0
"""

import argparse
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import hoopejax as hj

SIZE, INTERVAL, ERROR_STD = 40, 0.05, 1.0
RUNS, CYCLES, MEMBERS = 4, 150, 50
Optimizer = optax.GradientTransformation

# Each term is the product of the variables at these offsets from k.
OFFSETS = range(-2, 3)
TERMS = [(), *((i,) for i in OFFSETS), *((i, i + gap) for gap in range(3) for i in OFFSETS if i + gap in OFFSETS)]
TRUTH = {(): 8.0, (0,): -1.0, (-2, -1): -1.0, (-1, 1): 1.0}


def terms(state: jax.Array) -> list[jax.Array]:
    """The 18 terms at each point of the ring."""
    ring = jnp.concatenate([state[..., -2:], state, state[..., :2]], -1)
    near = {offset: ring[..., 2 + offset : 2 + offset + SIZE] for offset in OFFSETS}
    return [math.prod((near[offset] for offset in term), start=jnp.ones_like(state)) for term in TERMS]


class Polynomial(hj.RungeKutta):
    """The coefficients are `basis @ weights`. In that basis the terms are uncorrelated, so descent is quick."""

    weights: jax.Array
    basis: jax.Array
    step_size: float = eqx.field(static=True, default=INTERVAL)
    grid: hj.Grid = eqx.field(default_factory=lambda: hj.Grid.ring(SIZE))

    @property
    def coefficients(self) -> jax.Array:
        return (self.basis * self.weights).sum(1)

    def tendency(self, state: jax.Array, parameters: None, time: float) -> jax.Array:
        return sum(coefficient * term for coefficient, term in zip(self.coefficients, terms(state), strict=True))


def observe_nature(key: jax.Array) -> hj.Observations:
    """One run of the true Lorenz96 on its attractor. Only its observations leave this function."""
    start_key, error_key = jax.random.split(key)
    nature, network = hj.Lorenz96(SIZE, forcing=8.0, step_size=INTERVAL), hj.Network(x=np.arange(SIZE))
    _, states = hj.simulate(nature, jax.random.normal(start_key, (SIZE,)), cycles=400 + CYCLES)
    return hj.observe(states[400:], ERROR_STD, error_key, network=network, grid=nature.grid, interval=INTERVAL)


def learn(records: list[hj.Observations], key: jax.Array) -> np.ndarray:
    """The coefficients that explain the records best."""
    values = np.concatenate([record.values for record in records])
    samples = np.stack(terms(values), -1).reshape(-1, len(TERMS)).astype(float)
    basis = np.linalg.inv(np.linalg.cholesky(samples.T @ samples / len(samples))).T
    model = hj.Noisy(Polynomial(jnp.zeros(len(TERMS)), jnp.asarray(basis)), additive=1.0)
    letkf = hj.LETKF(rotate=True)

    experiments = []
    for record, run_key in zip(records, jax.random.split(key, len(records)), strict=True):
        member_key, noise_key = jax.random.split(run_key)
        members = record.values[0] + 2 * ERROR_STD * jax.random.normal(member_key, (MEMBERS, SIZE))
        experiments.append(hj.Experiment(model, letkf, hj.Ensemble(members), record, spin_up=5, key=noise_key))

    def descend(window: int, steps: int, on_weights: Optimizer, on_noise: Optimizer) -> hj.Experiment:
        optimizers = {"model.model.weights": on_weights, "model.additive": on_noise}
        by_name = optax.multi_transform(optimizers, {name: name for name in optimizers})
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), by_name)
        options = {"window": window, "steps": steps, "optimizer": optimizer, "held_out": []}
        tuning = hj.tune(experiments, learn=lambda each: (each.model.model.weights, each.model.additive), **options)
        print(f"After {steps} steps of {window} cycles, the loss is {tuning.held_out_loss[tuning.kept_step]:.4f}.")
        return tuning.experiment

    # Short windows keep the gradient tame while the equations are wrong.
    on_weights, on_noise = (optax.adam(optax.exponential_decay(rate, 200, 0.01), b2=0.95) for rate in (1.0, 0.05))
    experiments[0] = descend(10, 200, on_weights, on_noise)  # The others take what the first has learned.
    # Whole runs then show how a small error builds up, which cuts the scatter of the constant to a third.
    tuned = descend(CYCLES, 50, optax.sgd(0.3, momentum=0.85), optax.adam(1e-3))
    return np.asarray(tuned.model.model.coefficients)


def main(seed: int) -> float:
    """Print what was learned beside the truth, and return the largest error of a coefficient."""
    nature_key, filter_key = jax.random.split(jax.random.key(seed))
    found = learn([observe_nature(key) for key in jax.random.split(nature_key, RUNS)], filter_key)
    true = np.array([TRUTH.get(term, 0.0) for term in TERMS])
    print(f"{'term':16}{'learned':>9}{'true':>7}")
    for term, value, wanted in zip(TERMS, found, true, strict=True):
        name = " ".join(f"x[k{offset:+d}]".replace("+0", "") for offset in term) or "constant"
        print(f"{name:16}{value:9.3f}{wanted:7.0f}")
    error = float(np.abs(found - true).max())
    print(f"Largest error of a coefficient: {error:.4f}")
    return error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Learn the equations of Lorenz96 through a filter.")
    parser.add_argument("--seed", type=int, default=0, help="For the truth, the observations and the filter.")
    main(parser.parse_args().seed)
