"""Climate statistics of time series."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import count
from .._errors import InputError


def autocorrelation(series: Float[ArrayLike, "time *sites"], lags: Sequence[int]) -> Float[Array, " lags"]:
    """The correlation of a series with itself `lags` rows later, pooled over its sites. NaN is left out."""
    series = jnp.asarray(series, float)
    longest = max(count(lag, "A lag") for lag in lags)
    if longest > len(series) - 2:
        raise InputError(f"A lag of {longest} needs a series of more than {len(series)} rows.")
    padded = jnp.concatenate([series, jnp.full_like(series[:longest], jnp.nan)])

    def at(lag: Array) -> Array:
        later = jax.lax.dynamic_slice_in_dim(padded, lag, len(series))
        both = ~jnp.isnan(series + later)
        pairs = jnp.sum(both, dtype=series.dtype)
        early, late = (jnp.where(both, x - jnp.where(both, x, 0).sum() / pairs, 0) for x in (series, later))
        return jnp.sum(early * late) / jnp.sqrt(jnp.sum(early**2) * jnp.sum(late**2))

    return jax.lax.map(at, jnp.asarray(lags))


def window_variance(
    statistic: Callable[[Float[Array, " window"]], Float[Array, " statistics"]],
    series: Float[ArrayLike, "time *sites"],
    key: PRNGKeyArray,
    *,
    window: int = 30,
    windows: int = 1000,
) -> Float[Array, " statistics"]:
    """R_o of Appendix B: the variance of a statistic over random windows of `window` rows at single sites.

    The window sets the climatology's width: a short one gives a noisy statistic and so a wide climatology.
    """
    series = jnp.asarray(series)
    series = series.reshape(len(series), -1)
    if count(window, "window", least=2) > len(series):
        raise InputError(f"window is {window}, but the series has only {len(series)} rows.")
    starts = len(series) - window + 1
    shares = jax.random.uniform(key, (2 * count(windows, "windows", least=2),)).reshape(-1, 2)
    corners = (shares * jnp.array([starts, series.shape[1]])).astype(int)
    samples = jax.vmap(lambda corner: jax.lax.dynamic_slice(series, corner, (window, 1))[:, 0])(corners)
    return jnp.nanvar(jax.vmap(statistic)(samples), axis=0, ddof=1)
