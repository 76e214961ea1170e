"""What the filter sees of a state that holds more than its fields."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import is_within, name_leaves
from .._errors import InputError, listing, suggestion
from ..geometry._grid import Grid
from ._function import check_grid
from ._leaves import drop_leaves, replace_leaves
from ._model import Model, Wrapper, check_model, grid_of


class View(Wrapper):
    """A model whose fields are a part of its state, or a function of it. The rest is only carried.

    Args:
        model: The model to wrap.
        carried: The names of leaves, or of groups of them, that are neither observed, analysed nor saved. A
            nested leaf is named like "cache.tendency". Integers, flags, keys and complex numbers need no naming.
        fields: A function from one member's state to its real fields, such as an inverse Fourier transform.
        add_increments: `add_increments(state, increments)` returns the state whose `fields` have grown by these.
            It is not needed if `fields` only picks leaves, and keeps their names.
        grid: Where the fields lie. The default is the wrapped model's.
    """

    carried: tuple[str, ...] = eqx.field(static=True)
    _fields: Callable[[PyTree], PyTree] | None
    _add_increments: Callable[[PyTree, PyTree], PyTree] | None
    _grid: Grid | None

    def __init__(
        self,
        model: Model,
        *,
        carried: str | Sequence[str] = (),
        fields: Callable[[PyTree], PyTree] | None = None,
        add_increments: Callable[[PyTree, PyTree], PyTree] | None = None,
        grid: Grid | None = None,
    ) -> None:
        for name, function in (("fields", fields), ("add_increments", add_increments)):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        self.model, self._grid = check_model(model), check_grid(grid)
        self.carried = (carried,) if isinstance(carried, str) else tuple(map(str, carried))
        self._fields, self._add_increments = fields, add_increments

    @property
    def grid(self) -> Grid | None:
        """Where the fields lie."""
        return self._grid or grid_of(self.model)

    @property
    def shows_state(self) -> bool:
        return self._fields is None

    def fields(self, state: PyTree) -> PyTree:
        fields = (self._fields or self.model.fields)(state)
        known = name_leaves(state) | name_leaves(fields)
        for group in self.carried:
            if not any(is_within(name, group) for name in known):
                hint = suggestion(group, known)
                raise InputError(f"carried names {group!r}, but the state has only {listing(known)}.{hint}")
        return drop_leaves(fields, [x for x in name_leaves(fields) if any(is_within(x, y) for y in self.carried)])

    def add_increments(self, state: PyTree, increments: PyTree) -> PyTree:
        if self.carried:  # The function that adds them expects every field.
            zeros = jax.tree.map(jnp.zeros_like, (self._fields or self.model.fields)(state))
            increments = replace_leaves(zeros, name_leaves(increments))
        return (self._add_increments or self.model.add_increments)(state, increments)
