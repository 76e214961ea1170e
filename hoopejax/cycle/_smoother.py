"""The fixed-lag ensemble smoother: earlier analyses are kept, and each new cycle's update is applied to them too."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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

    def _by_age(self) -> Float[Array, " lag"]:
        """The factor on the increments of each of `Recent`'s analyses."""
        return jnp.stack([jnp.asarray(self.damping) ** age for age in range(self.lag, 0, -1)])


class Recent(NamedTuple):
    """The last `lag` analyses, oldest first: their fields as (members, lag, ...), and the truth as (lag, ...)."""

    fields: Ensemble
    truth: dict[int, Array]

    @staticmethod
    def fill(lag: int, fields: Ensemble, truth: dict[int, Array]) -> "Recent":
        """Placeholders for the analyses before the first cycle. They are never reported."""
        repeated = jax.tree.map(lambda x: jnp.repeat(x[:, None], lag, 1), fields)
        return Recent(repeated, {index: jnp.repeat(x[:1], lag, 0) for index, x in truth.items()})

    @property
    def lag(self) -> int:
        """The number of analyses."""
        return jax.tree.leaves(self.fields)[0].shape[1]

    def oldest(self) -> tuple[Ensemble, dict[int, Array]]:
        """The analysis whose revision is complete, and its truth."""
        return jax.tree.map(lambda x: x[:, 0], self.fields), {index: x[0] for index, x in self.truth.items()}

    def shift(self, fields: Ensemble, truth: dict[int, Array]) -> "Recent":
        """Without the oldest analysis, and with a new one."""
        return Recent(
            jax.tree.map(lambda old, new: jnp.concatenate([old[:, 1:], new[:, None]], 1), self.fields, fields),
            {index: jnp.concatenate([old[1:], truth[index][None]]) for index, old in self.truth.items()},
        )
