"""How well Markov chains have mixed."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def mixing(chains: Float[Array, "chains samples values"]) -> tuple[Float[Array, " values"], Float[Array, " values"]]:
    """R-hat and the effective sample size, from chains split in half so that a drift shows.

    Autocorrelations are summed in pairs for as long as those are positive, and made to fall (Geyer 1992). BlackJAX's
    diagnostics give the same, but take several times as long to compile.
    """
    length = chains.shape[1] // 2
    halves = chains[:, chains.shape[1] % 2 :].reshape(-1, length, chains.shape[2]).transpose(2, 0, 1)
    means = halves.mean(-1)
    spectrum = jnp.fft.rfft(halves - means[..., None], 2 * length)
    covariance = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), 2 * length)[:, :length] / length
    within, total = covariance[:, :1] * length / (length - 1), covariance[:, :1] + means.var(-1, ddof=1, keepdims=True)
    correlation = jnp.where(jnp.arange(length) == 0, 1, 1 - (within - covariance) / total)
    pairs = jax.lax.cummin(correlation[:, 0 : length - 1 : 2] + correlation[:, 1::2], axis=1)
    draws = halves[0].size
    steps_per_draw = jnp.maximum(2 * jnp.maximum(pairs, 0).sum(1) - 1, 1 / math.log10(draws))
    return jnp.sqrt(total / within)[:, 0], jnp.where(within[:, 0] == 0, 0, draws / steps_per_draw)
