"""The fixed-lag ensemble smoother: earlier analyses ride along, and take each new cycle's transform."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import Leaf, in_range, whole_number
from ..analysis._ensemble import Ensemble


class Smoother(eqx.Module):
    """Revise each analysis, state and parameters, with the observations of the next cycles.

    Args:
        lag: The number of those cycles.
        damping: The increment from n cycles later is multiplied by dampingⁿ, which localizes in time.
    """

    lag: int = eqx.field(static=True, converter=whole_number("lag"))
    damping: Leaf = eqx.field(default=1.0, converter=in_range("damping", least=0, most=1))


class Recent(NamedTuple):
    """The last `lag` analyses, oldest first: their fields as (members, lag, ...), and the truth as (lag, ...)."""

    fields: Ensemble
    truth: dict[int, Array]

    @staticmethod
    def fill(lag: int, fields: Ensemble, truth: dict[int, Array]) -> "Recent":
        """Before the first cycle. What it holds is never reported."""
        repeated = jax.tree.map(lambda x: jnp.repeat(x[:, None], lag, 1), fields)
        return Recent(repeated, {index: jnp.repeat(x[:1], lag, 0) for index, x in truth.items()})

    def oldest(self) -> tuple[Ensemble, dict[int, Array]]:
        """The analysis whose revision is complete, and its truth."""
        return jax.tree.map(lambda x: x[:, 0], self.fields), {index: x[0] for index, x in self.truth.items()}

    def shift(self, fields: Ensemble, truth: dict[int, Array]) -> "Recent":
        """Without the oldest analysis, and with a new one."""
        return Recent(
            jax.tree.map(lambda old, new: jnp.concatenate([old[:, 1:], new[:, None]], 1), self.fields, fields),
            {index: jnp.concatenate([old[1:], truth[index][None]]) for index, old in self.truth.items()},
        )


def damping_by_age(smoother: Smoother) -> Float[Array, " lag"]:
    """The factor on the increments of each of `Recent`'s analyses."""
    return jnp.stack([jnp.asarray(smoother.damping) ** age for age in range(smoother.lag, 0, -1)])


def align_with_filter(completed: PyTree, pending: PyTree) -> PyTree:
    """One entry per cycle of a run, from what each cycle completed and what is still being revised at its end."""
    return jax.tree.map(lambda done, rest: jnp.concatenate([done, rest])[len(rest) :], completed, pending)
