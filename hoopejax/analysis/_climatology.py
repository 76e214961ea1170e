"""The Gaussian that HOOPE holds the parameters to."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._arrays import (
    Leaf,
    as_leaf,
    broadcast_setting,
    check_range,
    copy_with,
    count,
    from_names,
    in_range,
    match_setting,
    matmul,
    name_leaves,
    normal,
)
from .._errors import InputError
from ..geometry._grid import Grid
from ..geometry._smooth_noise import smooth_noise
from ..geometry._time_series import Forcing, is_forcing, values_at
from ..observations._correlation import is_correlation


def _check_correlation(values: ArrayLike | None) -> Leaf | None:
    if values is None:
        return None
    matrix = as_leaf(values, "correlation")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"correlation must be a square matrix, not of shape {matrix.shape}.")
    if not isinstance(matrix, Tracer) and not is_correlation(np.asarray(check_range(matrix, "correlation"))):
        raise InputError("correlation must be symmetric and positive definite, with ones on its diagonal.")
    return matrix


def _lengths(name: str) -> Callable[[PyTree], PyTree]:
    def check(given: PyTree) -> PyTree:
        lengths = check_range(given, name, above=0)
        if any(length.ndim for length in jax.tree.leaves(lengths)):
            raise InputError(f"{name} must be one number, or a dict with one number for some of the fields.")
        return lengths

    return check


class Climatology(eqx.Module):
    """N(θ_c, C): what the parameters are like in the long run.

    Args:
        mean, std: One number for all parameters, an array of a field's shape, or a pytree with one of those
            per field. Either, or a field's part of it, may be a `Forcing` of those, so that it varies in time.
        correlation: The correlation matrix of the global parameters, which are single numbers, in the order of
            `jax.tree.leaves` (a dict's keys sorted). A larger one is that of all parameter values, flattened in the
            same order. None makes them independent, as in the paper.
        correlation_length: The L of the correlation exp(-r² / 2L²) within a field, in the grid's unit of distance:
            one number, or a dict with one for some of the fields. It makes `sample` smooth. The constraint of RTC,
            PSO or 4D-Var does not read it: that holds each value to its own mean and standard deviation.
        vertical_correlation_length: The same along the grid's levels. Without it, they are uncorrelated.
        repeat: Whether the record of a `Forcing` repeats, as a seasonal cycle does.
        physical: Whether these are the values that the model receives, so that a run converts them for
            `Bounded(by="transform")`. False means the filter's own values, as in the ensemble. `calibrate` sets it.
    """

    mean: PyTree[Leaf] = eqx.field(converter=in_range("The climatology's mean"))
    std: PyTree[Leaf] = eqx.field(converter=in_range("The climatology's std", above=0))
    correlation: Leaf | None = eqx.field(default=None, converter=_check_correlation)
    _: dataclasses.KW_ONLY
    correlation_length: PyTree[Leaf] | None = eqx.field(default=None, converter=_lengths("correlation_length"))
    vertical_correlation_length: PyTree[Leaf] | None = eqx.field(
        default=None, converter=_lengths("vertical_correlation_length")
    )
    repeat: bool = eqx.field(default=False, static=True, converter=bool)
    physical: bool = eqx.field(default=False, static=True, converter=bool)

    def __check_init__(self) -> None:
        if self.mean is None or self.std is None:
            raise InputError("A climatology needs a mean and a std.")
        if self.repeat and not self.varies:
            raise InputError("repeat=True is for a climatology whose mean or std is a Forcing(values, times).")

    @property
    def varies(self) -> bool:
        """Whether it changes in time."""
        return any(map(is_forcing, jax.tree.leaves((self.mean, self.std), is_forcing)))

    def at(self, time: float) -> Self:
        """The climatology that holds at a model time, such as the one to `sample` the first members from."""
        return with_rows(self, lambda forcing: values_at(forcing, float(time), repeat=self.repeat))

    @classmethod
    def from_covariance(cls, mean: PyTree[ArrayLike], covariance: ArrayLike, *, physical: bool = False) -> Self:
        """From a mean with the parameters' own shapes, and the covariance of its flattened values."""
        mean, matrix = check_range(mean, "mean"), as_leaf(covariance, "covariance")
        leaves, structure = jax.tree.flatten(mean)
        ends = np.cumsum([leaf.size for leaf in leaves])
        if matrix.shape != (ends[-1], ends[-1]):
            raise InputError(f"covariance has shape {matrix.shape}, but the mean holds {ends[-1]} values.")
        std = check_range(matrix.diagonal(), "The diagonal of covariance", above=0) ** 0.5
        parts = [std[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
        return cls(mean, jax.tree.unflatten(structure, parts), matrix / std / std[:, None], physical=physical)

    def sample(
        self, key: PRNGKeyArray, members: int, like: PyTree[ArrayLike] = None, *, grid: Grid | None = None
    ) -> PyTree[Array]:
        """Draws, members first, in the shapes of one member's parameters `like`. The default is the mean's.

        A correlation length needs the `grid` that the fields lie on.
        """
        _refuse_varying(self)
        one = jax.tree.map(lambda x: jnp.asarray(x, float), self.mean if like is None else like)
        means, stds = moments(self, jax.tree.map(lambda x: x[None], one))
        draws = standard_draws(self, key, count(members, "members"), one, grid)
        return jax.tree.map(lambda mean, std, draw: mean + std * draw, means, stds, draws)


def with_rows(climatology: Climatology, pick: Callable[[Forcing], PyTree]) -> Any:
    """The climatology with one row in the place of each `Forcing`."""
    given = (climatology.mean, climatology.std)
    mean, std = jax.tree.map(lambda node: pick(node) if is_forcing(node) else node, given, is_leaf=is_forcing)
    return copy_with(climatology, mean=mean, std=std, repeat=False)


def _refuse_varying(climatology: Climatology) -> None:
    if climatology.varies:
        raise InputError(
            "The climatology varies in time, but that of one time is needed here. Take climatology.at(time), or in a "
            "method of your own problem.at_present(climatology)."
        )


def standard_draws(
    climatology: Climatology, key: PRNGKeyArray, members: int, like: PyTree[Array], grid: Grid | None
) -> PyTree[Array]:
    """Draws with a mean of 0, a variance of 1 and the climatology's correlations, for one member's parameters."""
    flat, unflatten = ravel_pytree(like)
    white = normal(key, (members, len(flat)), flat.dtype)
    draws = name_leaves(jax.vmap(unflatten)(white))
    names = list(draws)
    linked = [names[index] for index in correlated_leaves(climatology, jax.tree.leaves(like))]
    if linked:
        mixed = matmul(flatten_members([draws[name] for name in linked]), correlation_root(climatology, flat.dtype).T)
        split = ravel_pytree([draws[name][0] for name in linked])[1]
        draws.update(zip(linked, jax.vmap(split)(mixed), strict=True))
    across = _lengths_by_field(climatology.correlation_length, "correlation_length", like, grid)
    upward = _lengths_by_field(climatology.vertical_correlation_length, "vertical_correlation_length", like, grid)
    for index, name in enumerate(names):
        if grid is not None and (name in across or name in upward):
            if name in linked:
                raise InputError(
                    f"{name or 'The field'} has a correlation length, and the matrix `correlation` covers it too. "
                    "Give the matrix of the global parameters alone."
                )
            own, lengths = jax.random.fold_in(key, index), (across.get(name), upward.get(name))
            draws[name] = smooth_noise(own, draws[name].shape, draws[name].dtype, grid, *lengths)
    return from_names(like, draws)


def _lengths_by_field(setting: PyTree, name: str, like: PyTree[Array], grid: Grid | None) -> dict[str, Leaf]:
    """The length of each field that lies on the grid, and for a vertical length at every level."""
    if setting is None:
        return {}
    if not isinstance(grid, Grid):
        raise InputError(f"A {name} needs the grid that the fields lie on, as in sample(..., grid=model.grid).")
    wanted, lengths = grid.shape, {}
    if name.startswith("vertical"):
        if grid.levels is None:
            raise InputError(f"A {name} needs a grid with levels.")
        wanted = (len(grid.levels), *wanted)
    placed = {field for field, leaf in name_leaves(like).items() if leaf.shape[-len(wanted) :] == wanted}
    for group, length in name_leaves(setting).items():
        covered = placed & match_setting({group: length} if group else length, like, name).keys()
        if not covered:
            raise InputError(
                f"The {name}{group and f' of {group}'} needs a field whose shape ends in the grid's {wanted}, but the "
                f"parameters have the shapes {jax.tree.map(jnp.shape, like)}. In `sample`, `like` gives them."
            )
        lengths |= dict.fromkeys(covered, length)
    return lengths


def moments(climatology: Climatology, parameters: PyTree[Array]) -> tuple[PyTree[Array], PyTree[Array]]:
    """The mean and the standard deviation, in the shapes of one member of `parameters`."""
    _refuse_varying(climatology)
    return (
        broadcast_setting(climatology.mean, parameters, "The climatology's mean"),
        broadcast_setting(climatology.std, parameters, "The climatology's std"),
    )


def correlated_leaves(
    climatology: Climatology, leaves: Sequence[Array], is_global: Sequence[bool] | None = None
) -> list[int]:
    """Which of one member's leaves the correlation matrix covers. `is_global` marks any that stack single numbers."""
    if climatology.correlation is None:
        return []
    is_global = is_global or [not leaf.ndim for leaf in leaves]
    choices = [list(range(len(leaves))), [index for index, flag in enumerate(is_global) if flag]]
    sizes = [sum(leaves[index].size for index in choice) for choice in choices]
    if len(climatology.correlation) not in sizes:
        raise InputError(
            f"correlation has shape {climatology.correlation.shape}, but the parameters hold {sizes[0]} values, of "
            f"which {sizes[1]} are global."
        )
    return choices[sizes.index(len(climatology.correlation))]


def correlation_root(climatology: Climatology, dtype: np.dtype) -> Float[Array, "values values"]:
    """The lower Cholesky factor of the correlation matrix."""
    return jnp.linalg.cholesky(jnp.asarray(climatology.correlation, dtype))


def flatten_members(members: PyTree[Array]) -> Float[Array, "members values"]:
    """Each member's values in one row."""
    return jax.vmap(lambda member: ravel_pytree(member)[0])(members)
