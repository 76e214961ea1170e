"""An ensemble of states and parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import field_names
from .._errors import InputError


class Ensemble(eqx.Module):
    """Members of the state and, if any are estimated, of the parameters.

    Each is an array or a pytree of named arrays, with the members on the first axis.
    """

    state: PyTree
    parameters: PyTree = None

    @property
    def size(self) -> int:
        """The number of members."""
        return len(jax.tree.leaves(self)[0])


def at_least_two(members: Float[Array, "members *shape"]) -> Float[Array, "members_or_2 *shape"]:
    """The members, with a lone one given twice, so that its variance is zero."""
    return jnp.concatenate([members, members]) if len(members) == 1 else members


def check_members(ensemble: Any, least: int = 2) -> None:
    """Refuse an ensemble that has too few members, or whose fields disagree about their number."""
    if not isinstance(ensemble, Ensemble):
        raise InputError(f"ensemble must be an Ensemble(state, parameters), not {type(ensemble).__name__}.")
    names = field_names(ensemble.state, "state") + field_names(ensemble.parameters, "parameters")
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(ensemble)]
    if not jax.tree.leaves(ensemble.state) or () in shapes or len({shape[0] for shape in shapes}) > 1:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in zip(names[:6], shapes, strict=False))
        raise InputError(
            f"Every field of the ensemble needs the members on its first axis, but {listed or 'it has none'}."
        )
    if ensemble.size < least:
        raise InputError(f"An ensemble needs at least {least} members, but this one has {ensemble.size}.")
