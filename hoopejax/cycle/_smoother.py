"""The fixed-lag ensemble smoother: earlier analyses are kept, and each new cycle's update is applied to them too."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Leaf, has_values, in_range, whole_number
from .._errors import InputError
from ..analysis._ensemble import Ensemble
from ..analysis._method import Method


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


def smoother_for(method: Method, given: Smoother | None, every: int) -> Smoother | None:
    """The smoother of a run that saves every n-th cycle. A method with a `smoothing_lag` is its own."""
    lag = getattr(method, "smoothing_lag", 0)
    if given is None:
        return Smoother(lag) if lag and every == 1 else None
    if every != 1:
        raise InputError("A smoother needs Save(every=1).")
    if lag and (given.lag != lag or (has_values(given.damping) and given.damping != 1)):
        raise InputError(
            f"{type(method).__name__} smooths over its own window, with a lag of {lag} and no damping. Leave the "
            "smoother out, and give the method the lag that you want."
        )
    return given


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
