"""Observations that are predicted kind by kind, so that no operator depends on the order of the columns."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import name_leaves
from .._errors import InputError
from ..geometry._grid import Grid
from ._network import of_areas
from ._observations import Observations
from ._operators import interpolate


class Kinds(eqx.Module):
    """The observed kinds: each is a field of the state, or has an operator."""

    names: tuple[str, ...] = eqx.field(static=True)
    operators: dict[str, Callable[[PyTree], Array]]

    def __call__(self, fields: PyTree) -> dict[str, Array]:
        """Each kind's field or number, from one member's fields."""
        sources = name_leaves(fields, "state")
        direct = [kind for kind in self.names if kind not in self.operators]
        if len(direct) == 1 and (direct == ["state"] or not isinstance(fields, Mapping)) and len(sources) == 1:
            sources = dict(zip(direct, sources.values(), strict=True))
        if unknown := [kind for kind in direct if kind not in sources]:
            raise InputError(
                f"{unknown[0]!r} is observed, but the state's fields are {', '.join(sources)}. "
                "Rename it, or give it an operator."
            )
        return {
            kind: jnp.asarray(sources[kind] if kind in direct else self.operators[kind](fields)) for kind in self.names
        }


def on_grid(sources: dict[str, Array], grid: Grid) -> dict[str, Array]:
    """The kinds' fields, with each kind that is one number repeated at every point of the grid."""
    return {kind: x if x.ndim else jnp.broadcast_to(x, grid.shape) for kind, x in sources.items()}


class ObservationsByKind(Observations):
    """Each kind is a field of the state, or a function of the fields, and is taken at the network's places.

    With no grid, a place is an index into the flattened field, and -1 says that the field is one number.
    """

    operators: dict[str, Callable[[PyTree], Array]]

    def __init__(self, *arguments: Any, operators: Mapping[str, Callable[[PyTree], Array]], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.operators = dict(operators)

    def kinds(self) -> Kinds:
        """The function from a member's fields to those of the observed kinds."""
        assert self.network is not None and self.network.variable is not None
        return Kinds(tuple(sorted(set(self.network.variable.tolist()))), self.operators)

    def predict(self, fields: PyTree, grid: Grid | None = None) -> Float[Array, " observations"]:
        """What would be observed, with no error, if one member's `fields` were the truth."""
        network = self.network
        assert network is not None and network.variable is not None
        sources = self.kinds()(fields)
        if grid is not None:
            if wide := [kind for kind in network.variable[of_areas(network)].tolist() if sources[kind].ndim]:
                raise InputError(f"{wide[0]!r} is observed with an extent, so its operator must return one number.")
            return interpolate(on_grid(sources, grid), grid, network)

        indices, start = np.array(network.coordinates["x"], int), 0
        for kind, source in sources.items():
            chosen = network.variable == kind
            if indices[chosen].max() >= source.size or (indices[chosen].min() < 0 and source.size > 1):
                raise InputError(
                    f"{kind!r} has {source.size} values and there is no grid, so its observations need a "
                    f"column 'x' with an index from 0 to {source.size - 1}."
                )
            indices[chosen] = start + np.maximum(indices[chosen], 0)
            start += source.size
        return jnp.concatenate([source.ravel() for source in sources.values()])[indices]
