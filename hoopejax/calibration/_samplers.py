"""Markov chains on the unit box, and how well they mix. A sampler returns its samples and acceptance rates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import normal
from ._imports import first_import

LogDensity = Callable[[Float[Array, " parameters"]], Float[Array, ""]]
Starts = Float[Array, "chains parameters"]
Chains = tuple[Float[Array, "chains samples parameters"], Float[Array, " chains"]]


def metropolis(log_density: LogDensity, starts: Starts, key: PRNGKeyArray, warmup: int, samples: int) -> Chains:
    """Metropolis-Hastings with a Gaussian step (Eq. B1).

    The warm-up shapes the step by Vihola's (2012) robust adaptive rule. It is fixed while samples are kept.
    All random numbers are one draw, since each draw takes as long to compile as the whole of a step.
    """
    with first_import():
        from blackjax.mcmc import proposal, random_walk

    (chains, size), length = starts.shape, warmup + samples
    wanted = 0.44 if size == 1 else 0.3
    ratio = proposal.compute_asymmetric_acceptance_ratio(random_walk.build_rmh_transition_energy(None))

    def density_in_box(unit: Array) -> Array:
        return jnp.where(jnp.all((unit >= 0) & (unit <= 1)), log_density(unit), -jnp.inf)

    def step(carry: tuple, inputs: tuple) -> tuple:
        (state, root), (index, noise, chance) = carry, inputs
        move = jnp.sum(root * noise, 1)

        def decide(_: PRNGKeyArray, log_ratio: Array, old: tuple, new: tuple) -> tuple:
            rate = jnp.exp(jnp.minimum(log_ratio, 0))
            return jax.tree.map(lambda *both: jnp.where(chance < rate, *both), new, old), (chance < rate, rate, None)

        transition = random_walk.rmh_proposal(density_in_box, lambda _, unit: unit + move, ratio, decide)
        state, accepted, rate = transition(key, state)
        gain = jnp.minimum(1, size * (index + 1.0) ** -0.6) * (rate - wanted)
        stretch = jnp.where(index < warmup, jnp.sqrt(1 + gain) - 1, 0) / jnp.maximum(jnp.sum(noise**2), 1e-12)
        return (state, root + stretch.astype(root.dtype) * jnp.outer(move, noise)), (state.position, accepted)

    def chain(start: Array, draws: Float[Array, "length size+1"]) -> tuple[Array, Array]:
        # The first step has no length and is always taken, which finds the density at the start.
        first = random_walk.RWState(start, jnp.array(-jnp.inf, start.dtype)), 0.1 * jnp.eye(size, dtype=start.dtype)  # pyright: ignore
        index = jnp.arange(length)
        inputs = (index, draws[:, 1:] * (index > 0)[:, None], jax.scipy.special.ndtr(draws[:, 0]) * (index > 0))
        positions, accepted = jax.lax.scan(step, first, inputs)[1]
        return positions[warmup:], accepted[warmup:].mean()

    return jax.vmap(chain)(starts, normal(key, (chains, length, size + 1), starts.dtype))


def nuts(log_density: LogDensity, starts: Starts, key: PRNGKeyArray, warmup: int, samples: int) -> Chains:
    """The No-U-Turn sampler, on the logit of the box."""
    with first_import():
        import blackjax

    def density_of_logit(free: Array) -> Array:
        unit = jax.nn.sigmoid(free).astype(starts.dtype)
        return log_density(unit) + jnp.sum(jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free))

    def chain(start: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        warmup_key, sample_key = jax.random.split(key)
        adaptation: Any = blackjax.window_adaptation(blackjax.nuts, density_of_logit, is_mass_matrix_diagonal=False)
        # BlackJAX's step size and mass matrix have JAX's default type, and the position must have the same.
        free = jax.scipy.special.logit(jnp.clip(start.astype(float), 1e-3, 1 - 1e-3))
        (state, settings), _ = adaptation.run(warmup_key, free, warmup)
        sampler: Any = blackjax.nuts(density_of_logit, **settings)

        def step(state: Any, key: PRNGKeyArray) -> tuple:
            following, info = sampler.step(key, state)
            return following, (following.position, info.acceptance_rate)

        _, (positions, rates) = jax.lax.scan(step, state, jax.random.split(sample_key, samples))
        return jax.nn.sigmoid(positions).astype(start.dtype), rates.mean()

    with jax.default_matmul_precision("highest"):
        return jax.vmap(chain)(starts, jax.random.split(key, len(starts)))


def mixing(chains: Float[Array, "chains samples values"]) -> tuple[Float[Array, " values"], Float[Array, " values"]]:
    """R-hat and the effective sample size, from chains split in half so that a drift shows."""
    with first_import():
        from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    halves = chains[:, chains.shape[1] % 2 :].reshape(-1, chains.shape[1] // 2, chains.shape[2])
    return jnp.ravel(potential_scale_reduction(halves)), jnp.ravel(effective_sample_size(halves))
