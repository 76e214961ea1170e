"""What the derivative rules of our operations on jaxprs share. A value is `moving` if it has a change."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jax.interpreters import ad
from jaxtyping import Array

from ._guards import Flat
from ._jaxprs import Flags, dependent_results


def _moves(change: Any) -> bool:
    return not isinstance(change, ad.Zero) and change.dtype != jax.float0


def find_moving(jaxpr: Jaxpr, changes: Sequence[Any]) -> tuple[Flags, Flags]:
    """Which arguments move, and which results they move."""
    moving, types = tuple(map(_moves, changes)), list[Any](variable.aval for variable in jaxpr.outvars)
    reached = zip(dependent_results(jaxpr, moving), types, strict=True)
    return moving, tuple(flag and bool(jnp.issubdtype(each.dtype, jnp.inexact)) for flag, each in reached)


def moving_part(function: Flat, values: Sequence[Array], moving: Flags, moved: Flags | None = None) -> Flat:
    """The moved results, or all, as a function of the moving arguments."""

    def part(*some: Array) -> list[Array]:
        given = iter(some)
        results = function(*(next(given) if moves else value for moves, value in zip(moving, values, strict=True)))
        return list(results if moved is None else compress(results, moved))

    return part


def change_types(jaxpr: Any, moved: Flags) -> list[Any]:
    """The types of the moved results' changes."""
    return [variable.aval.to_tangent_aval() for variable in compress(jaxpr.outvars, moved)]


def pad_with_zeros(changes: Sequence[Array], moved: Flags, jaxpr: Jaxpr) -> list[Any]:
    """The changes of all results, from those of the moved ones."""
    found, types = iter(changes), list[Any](variable.aval for variable in jaxpr.outvars)
    return [next(found) if flag else ad.Zero(x.to_tangent_aval()) for flag, x in zip(moved, types, strict=True)]


def differentiate_plainly(function: Flat, values: Sequence[Array], changes: Sequence[Any]) -> tuple:
    """The rule of an operation that is differentiated as the function that it stands for."""
    moving = tuple(map(_moves, changes))
    some = (list(compress(each, moving)) for each in (values, changes))
    return jax.jvp(moving_part(function, values, moving), *some)  # pyright: ignore[reportArgumentType]
