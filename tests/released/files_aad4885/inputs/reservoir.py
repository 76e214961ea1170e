"""A catchment as one linear reservoir, which a share of the rain fills."""

import jax.numpy as jnp


def step(state: dict, parameters: dict, time: float) -> dict:
    """One day. `rain` comes from the forcing, and `dry_days` is only carried."""
    rain = parameters["rain"]
    store = (1 - parameters["recession"]) * state["store"] + parameters["runoff_share"] * rain
    return {"store": store, "dry_days": jnp.where(rain > 0, 0, state["dry_days"] + 1)}


def outflow(fields: dict) -> jnp.ndarray:
    """What the gauge measures."""
    return 0.2 * fields["store"]


def true_share(time: float) -> jnp.ndarray:
    """Summer's soil takes up more of the rain. Only the twin's truth uses it."""
    return 0.5 + 0.3 * jnp.cos(2 * jnp.pi * time / 365)
