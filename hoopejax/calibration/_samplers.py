"""One Markov chain on the unit box. Each sampler returns its samples and its acceptance rate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import normal

LogDensity = Callable[[Float[Array, " parameters"]], Float[Array, ""]]
Chain = tuple[Float[Array, "samples parameters"], Float[Array, ""]]


def metropolis(log_density: LogDensity, start: Array, key: PRNGKeyArray, warmup: int, samples: int) -> Chain:
    """Metropolis-Hastings with a Gaussian step (Eq. B1).

    The warm-up shapes the step by Vihola's (2012) robust adaptive rule. It is fixed while samples are kept.
    """
    from blackjax.mcmc import random_walk

    kernel = random_walk.build_additive_step()
    wanted = 0.44 if len(start) == 1 else 0.3

    def density_in_box(unit: Array) -> Array:
        return jnp.where(jnp.all((unit >= 0) & (unit <= 1)), log_density(unit), -jnp.inf)

    def step(carry: tuple, inputs: tuple) -> tuple:
        (state, root), (index, key, noise) = carry, inputs
        move = jnp.sum(root * noise, 1)
        state, info = kernel(key, state, density_in_box, lambda *_: move)
        gain = jnp.minimum(1, len(start) * (index + 1.0) ** -0.6) * (info.acceptance_rate - wanted)
        stretch = jnp.where(index < warmup, jnp.sqrt(1 + gain) - 1, 0) / jnp.maximum(jnp.sum(noise**2), 1e-12)
        return (state, root + stretch.astype(root.dtype) * jnp.outer(move, noise)), (
            state.position,
            info.is_accepted,
        )

    length, (step_key, noise_key) = warmup + samples, jax.random.split(key)
    noise = normal(noise_key, (length, len(start)), start.dtype)
    first = (random_walk.init(start, density_in_box), 0.1 * jnp.eye(len(start), dtype=start.dtype))
    _, (positions, accepted) = jax.lax.scan(
        step, first, (jnp.arange(length), jax.random.split(step_key, length), noise)
    )
    return positions[warmup:], accepted[warmup:].mean()


def nuts(log_density: LogDensity, start: Array, key: PRNGKeyArray, warmup: int, samples: int) -> Chain:
    """The No-U-Turn sampler, on the logit of the box."""
    import blackjax

    def density_of_logit(free: Array) -> Array:
        unit = jax.nn.sigmoid(free).astype(start.dtype)
        return log_density(unit) + jnp.sum(jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free))

    warmup_key, sample_key = jax.random.split(key)
    adaptation = blackjax.window_adaptation(blackjax.nuts, density_of_logit, is_mass_matrix_diagonal=False)
    # BlackJAX's step size and mass matrix have JAX's default type, and the position must have the same.
    free = jax.scipy.special.logit(jnp.clip(start.astype(float), 1e-3, 1 - 1e-3))
    with jax.default_matmul_precision("highest"):
        (state, settings), _ = adaptation.run(warmup_key, free, warmup)  # pyright: ignore[reportCallIssue]
    sampler = blackjax.nuts(density_of_logit, **settings)

    def step(state: blackjax.mcmc.hmc.HMCState, key: PRNGKeyArray) -> tuple:
        following, info = sampler.step(key, state)
        return following, (following.position, info.acceptance_rate)  # pyright: ignore[reportAttributeAccessIssue]

    with jax.default_matmul_precision("highest"):
        _, (positions, rates) = jax.lax.scan(step, state, jax.random.split(sample_key, samples))
    return jax.nn.sigmoid(positions).astype(start.dtype), rates.mean()
