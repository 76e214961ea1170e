"""Learn a filter of 10 members through the cycle, in the set-up of Bach and others (arXiv 2504.17836).

Lorenz96 has 40 variables, and every fourth is observed every 0.15 with unit error. The tuned LETKF scores 2.02, and
their learned filter about 1.48. Run this with `python train.py --seed 0`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import hoopejax as hj

SIZE, SITES, MEMBERS, INTERVAL = 40, 10, 10, 0.15
OFFSETS = np.arange(-7, 9)  # From an observation to the variables that it changes.
LAGS = (-3, -2, -1, 1, 2, 3)  # From a variable to the neighbours whose anomalies are mixed into its own.
NEAR = np.eye(SIZE)[(np.arange(0, SIZE, 4)[:, None] + OFFSETS) % SIZE]  # It picks those variables, site by site.
WIDTH, WINDOW, BATCH = 64, 4, 32


class LearnedScheme(hj.Scheme):
    """A Kalman update whose taper, static gain, inflation and bias a network chooses, site by site.

    With the ensemble's gain G of each observation alone, the mean gains (T ∘ G + S) d, and a share of the way from
    there to a particle filter's mean. The anomalies shrink with their own T and S, and are then inflated and mixed with
    their neighbours'. All sites share the network. Its last layer starts at 0, which leaves a Gaussian taper alone.
    """

    layers: list[Array]

    def __init__(self, key: PRNGKeyArray) -> None:
        shapes = [(5 * len(OFFSETS) + 16, WIDTH), *2 * [(3 * WIDTH, WIDTH), (WIDTH, WIDTH)]]
        draws = map(jax.nn.initializers.lecun_normal(), jax.random.split(key, len(shapes)), shapes)
        self.layers = [*draws, jnp.zeros((WIDTH, 5 * len(OFFSETS) + 4 * (2 + len(LAGS))))]

    def network(self, features: Float[Array, "sites features"]) -> Float[Array, "sites outputs"]:
        hidden = features @ self.layers[0]
        for first, second in (self.layers[1:3], self.layers[3:5]):
            mixed = jnp.hstack([jnp.roll(hidden, shift, 0) for shift in (1, 0, -1)]) @ first
            hidden += mixed * (1 + mixed * jax.lax.rsqrt(1 + mixed**2)) / 4 @ second  # It is like GELU, and quicker.
        return hidden * jax.lax.rsqrt(1 + (hidden**2).mean(1, keepdims=True)) @ self.layers[5] / 2

    def increments(self, point: hj.Point) -> Float[Array, "members values"]:
        def near(values: Float[Array, "*lead values"]) -> Float[Array, "*lead sites offsets"]:
            return jnp.tensordot(values, NEAR, (-1, -1))

        # Observations after the first ten only fill the arrays.
        observed, innovation = ((x * point.weights)[..., :SITES, None] for x in (point.observed, point.innovation))
        anomalies = near(point.anomalies)
        spread = jnp.sqrt((point.anomalies**2).sum(0) / (MEMBERS - 1) + 1e-4)
        scale = jax.lax.rsqrt(1 + (observed**2).sum(0) / (MEMBERS - 1))  # One over the innovation's expected size.
        gain = (anomalies * observed).sum(0) / (MEMBERS - 1) * scale**2
        reweighted = (jax.nn.softmax(-((innovation - observed) ** 2) / 4, 0) * anomalies).sum(0)  # As by particles.
        standard = point.anomalies / (spread + 0.3)

        # The network's inputs are scaled to about 1. The climate has a mean of 2.3 and a standard deviation of 3.6.
        features = [near((point.mean - 2.3) / 3.6), near(spread - 1), 2 * gain, gain * innovation, reweighted]
        features += [2 * (standard * jnp.roll(standard, lag, 1)).mean(0).reshape(SITES, 4) for lag in (1, 2, 3)]
        features += [innovation * scale, jnp.abs(innovation * scale), scale, jnp.ones_like(scale)]

        by_offset, by_variable = jnp.split(self.network(jnp.hstack(features)), [5 * len(OFFSETS)], 1)
        taper, static, anomaly_taper, anomaly_static, trust = jnp.split(by_offset, 5, 1)
        bias, inflation, *mixing = (part.ravel() for part in jnp.split(by_variable, 2 + len(LAGS), 1))

        gaussian = np.exp(-((OFFSETS / 3) ** 2) / 2)
        shift = ((gaussian + taper) * gain + static / 2) * innovation + trust * (reweighted - gain * innovation)
        shrinking = ((gaussian + anomaly_taper) * gain + anomaly_static / 2) / (1 + scale) * observed
        shrunk = point.anomalies - jnp.tensordot(shrinking, NEAR, 2)
        members = point.mean + jnp.tensordot(shift, NEAR, 2) + bias + (1.05 + jnp.tanh(inflation) / 2) * shrunk
        members += 0.3 * sum(share * jnp.roll(shrunk, lag, 1) for share, lag in zip(mixing, LAGS, strict=True))
        return jnp.clip(members, -12, 16) - point.mean - point.anomalies  # Far outside that range the step blows up.


def twin(key: PRNGKeyArray, method: hj.Method, cycles: int) -> hj.Experiment:
    """A new truth on the attractor, its observations, and members that start with unit errors."""
    nature_key, error_key, member_key = jax.random.split(key, 3)
    model, network = hj.Lorenz96(SIZE, step_size=0.03), hj.Network(x=np.arange(0, SIZE, 4))
    start, _ = hj.simulate(model, jax.random.normal(nature_key, (SIZE,)), cycles=1, interval=30.0)
    _, truth = hj.simulate(model, start, cycles=cycles, interval=INTERVAL)
    observations = hj.observe(truth, 1.0, error_key, network=network, grid=model.grid, interval=INTERVAL)
    ensemble = hj.Ensemble(start + jax.random.normal(member_key, (MEMBERS, SIZE)))
    return hj.Experiment(model, method, ensemble, observations, hj.Truth(truth))


def loss(trial: hj.Trial) -> Float[Array, ""]:
    """The analysis' RMS error, and its smoothed absolute error, which the spells of lost track sway less."""
    squared = (trial.analysis.ensemble.state.mean(0) - trial.truth.state) ** 2
    return jnp.sqrt(squared.mean()) + 2 * jnp.sqrt(squared + 0.05).mean()


def main(seed: int, steps: int) -> None:
    weight_key, training_key, held_out_key, *test_keys = jax.random.split(jax.random.key(seed), 3 + 16)
    untrained = hj.LocalFilter(LearnedScheme(weight_key))
    rate = optax.warmup_cosine_decay_schedule(0, 6e-3, steps // 50, steps)
    tuning = hj.tune(
        twin(training_key, untrained, cycles=steps * WINDOW * BATCH // 4),  # Each cycle is seen four times.
        held_out=twin(held_out_key, untrained, cycles=1500),
        learn=lambda experiment: experiment.letkf.scheme,
        loss=loss,
        steps=steps,
        window=WINDOW,
        batch=BATCH,
        optimizer=optax.chain(optax.clip_by_global_norm(1.0), optax.contrib.muon(rate, beta=0.9)),
    )
    for name, method in (("Untrained", untrained), ("Learned", tuning.experiment.letkf)):
        scores = [twin(key, method, cycles=1500).run().scores.state.mean_rmse for key in test_keys]
        print(f"{name} filter, mean RMSE of {len(scores)} fresh runs: {np.mean(scores):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=3000, help="the number of gradient steps")
    main(**vars(parser.parse_args()))
