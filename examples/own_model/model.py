"""A tracer that a steady wind carries round a ring, with a source that nobody has measured."""

import jax.numpy as jnp


def tendency(state: dict, parameters: dict, time: float) -> dict:
    """Upwind advection, decay and the source."""
    tracer = state["tracer"]
    carried = parameters["wind"] * (jnp.roll(tracer, 1) - tracer)
    return {"tracer": carried - parameters["decay"] * tracer + parameters["source"]}


def absorbed(fields: dict) -> jnp.ndarray:
    """What the instruments measure: the share of a beam of light that the tracer absorbs."""
    return 1 - jnp.exp(-0.2 * fields["tracer"])


def true_source(time: float) -> jnp.ndarray:
    """A wave that drifts round the ring. Only the twin's truth uses it."""
    return 2 + jnp.sin(2 * jnp.pi * (jnp.arange(12) / 12 - time / 40))
