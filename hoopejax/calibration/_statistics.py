"""Climate statistics of time series."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import count
from .._errors import InputError


def autocorrelation(series: Float[ArrayLike, "time *sites"], lags: Sequence[int]) -> Float[Array, " lags"]:
    """The correlation of a series with itself `lags` rows later, pooled over its sites. NaN is left out."""
    series = jnp.asarray(series)
    values = []
    for lag in lags:
        if count(lag, "A lag") > len(series) - 2:
            raise InputError(f"A lag of {lag} needs a series of more than {len(series)} rows.")
        both = ~jnp.isnan(series[lag:]) & ~jnp.isnan(series[:-lag])
        early, late = (jnp.where(both, x - jnp.mean(x, where=both), 0) for x in (series[:-lag], series[lag:]))
        values.append(jnp.sum(early * late) / jnp.sqrt(jnp.sum(early**2) * jnp.sum(late**2)))
    return jnp.stack(values)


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
    limits = jnp.array([len(series) - window + 1, series.shape[1]])
    corners = jax.random.randint(key, (count(windows, "windows", least=2), 2), 0, limits)
    pieces = jax.vmap(lambda corner: jax.lax.dynamic_slice(series, corner, (window, 1))[:, 0])(corners)
    return jnp.nanvar(jax.vmap(statistic)(pieces), axis=0, ddof=1)
