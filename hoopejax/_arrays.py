"""Small array tools that every layer uses: settings as leaves, their checks, and an ensemble's moments."""

import functools
import hashlib
import math
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ._errors import InputError, argument, listing, suggestion
from ._xla import dot, total_of

Leaf = Array | np.ndarray


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is traced, as under `jit`, `grad` or `vmap`, so that its values cannot be read."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is an array of JAX's. Else `numpy`, which starts no backend and is never traced."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_leaf(value: Any, name: str) -> Leaf:
    """A setting as an array leaf.

    Python numbers become NumPy arrays. They start no backend, keep all their digits until the
    precision of the run is known, and can still be checked inside `jit`.
    """
    if isinstance(value, jax.Array):
        return value
    try:
        if isinstance(value, list | tuple) and is_traced(value):
            return jnp.asarray(value)
        if value is None or isinstance(value, str):
            raise TypeError
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.") from None


def has_values(leaf: Any) -> bool:
    """Whether a leaf is an array that is not traced, and that lies wholly on this process's devices."""
    if isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer):
        return leaf.is_fully_addressable
    return isinstance(leaf, np.ndarray)


def use_float64() -> str:
    """The remedy for too few digits, as the end of a sentence."""
    return f"compute in float64 (JAX_ENABLE_X64=1, or {argument('float64', True)} of a command)"


def as_leaves(tree: PyTree, name: str) -> PyTree:
    """`as_leaf` on every field of a pytree, where a list of numbers counts as one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, numbers.Real) for x in jax.tree.leaves(node))

    return jax.tree.map(lambda leaf: as_leaf(leaf, name), tree, is_leaf=is_array)


def check_range(
    tree: PyTree,
    name: str,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> PyTree:
    """`as_leaves`, after a check that the values are finite and in range. Traced values pass unchecked."""
    tree = as_leaves(tree, name)
    rules = [
        (above, np.greater, "above"),
        (least, np.greater_equal, "at least"),
        (most, np.less_equal, "at most"),
    ]
    rules = [rule for rule in rules if rule[0] is not None]
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Tracer):
            continue
        values = np.asarray(leaf)
        good = np.isfinite(values)
        for limit, holds, _ in rules:
            good = good & holds(values, limit)
        if not good.all():
            wanted = " and ".join(["finite", *(f"{words} {limit:g}" for limit, _, words in rules)])
            if least is not None and most is not None:
                wanted = f"from {least:g} to {most:g}"
            raise InputError(f"{name} must be {wanted}, but holds {values[~good].flat[0]:g}.")
    return tree


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def in_range(name: str, **limits: float) -> Callable[[PyTree], PyTree]:
    """The converter of a field that holds numbers: `check_range` under the field's name."""
    return lambda given: check_range(given, name, **limits)


def whole_number(name: str, least: int = 1, *, optional: bool = False) -> Callable[[Any], Any]:
    """The converter of a field that holds a count."""
    return lambda given: None if given is None and optional else count(given, name, least)


def copy_with(module: Any, **changes: Any) -> Any:
    """A copy of a module with some fields replaced, static ones too. Its `__init__` and its checks are not run."""
    # Not `copy.copy`: Equinox would hold on to the copy for ever, waiting for its `__init__` to end.
    copied = object.__new__(type(module))
    vars(copied).update(vars(module), **changes)
    return copied


def to_floating(tree: PyTree) -> PyTree[Array]:
    """Every leaf as a JAX array of the one floating-point type that holds them all."""
    tree = jax.tree.map(jnp.asarray, tree)
    dtype = jnp.result_type(float, *jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf.astype(jnp.promote_types(dtype, jnp.float32)), tree)


def field_names(fields: PyTree, bare: str) -> list[str]:
    """The name of each leaf: its keys joined by dots, or `bare` for a lone array."""
    paths = jax.tree.leaves_with_path(fields)
    return [jax.tree_util.keystr(path, simple=True, separator=".") or bare for path, _ in paths]


def name_leaves(tree: PyTree, bare: str = "") -> dict[str, Any]:
    """The leaves under their `field_names`."""
    return dict(zip(field_names(tree, bare), jax.tree.leaves(tree), strict=True))


def from_names(like: PyTree, leaves: Mapping[str, Any], bare: str = "") -> PyTree:
    """The inverse of `name_leaves`."""
    return jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in name_leaves(like, bare)])


def is_within(name: str, group: str) -> bool:
    """Whether a leaf's name is `group`, or that of a leaf below it."""
    return group in ("", name) or name.startswith(f"{group}.")


def match_setting(setting: PyTree, fields: PyTree, name: str) -> dict[str, Any]:
    """A setting's value for each field that it covers. One value covers all, and a dict may leave fields out."""
    known, matched = field_names(fields, ""), {}
    for group, value in name_leaves(setting).items():
        if not (covered := [field for field in known if is_within(field, group)]):
            found = listing(known) if any(known) else "one array with no name"
            raise InputError(
                f"{name} must be one value or one per field, but it names {group!r}, and there is only {found}."
                f"{suggestion(group, known)}"
            )
        matched |= dict.fromkeys(covered, value)
    return matched


def fit_setting(value: Any, shape: tuple[int, ...], dtype: Any, name: str) -> Array:
    """A setting's value in the shape and type of a field."""
    try:
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape)
    except (ValueError, TypeError):
        raise InputError(f"{name} has shape {jnp.shape(value)}, but its field has {shape}.") from None


def broadcast_setting(setting: PyTree, fields: PyTree, name: str) -> PyTree:
    """One value, or one per field, spread to the shape and type of one member of each field."""
    leaves = name_leaves(fields)
    values = match_setting(setting, fields, name) if leaves else {}
    if lacking := [field for field in leaves if field not in values]:
        raise InputError(f"{name} must be one value or one per field, but it has none for {listing(lacking)}.")
    fitted = [fit_setting(values[field], leaf.shape[1:], leaf.dtype, name) for field, leaf in leaves.items()]
    return jax.tree.unflatten(jax.tree.structure(fields), fitted)


def digest(*parts: Any) -> str:
    """A fingerprint of arrays and plain values."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | jax.Array):
            hasher.update(f"{part.dtype}{part.shape}".encode() + np.asarray(part).tobytes())
        else:
            hasher.update(repr(part).encode())
    return hasher.hexdigest()


def centre(
    members: Float[Array, "members *shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "members *shape"]]:
    """The mean and the anomalies. Offsets from one member are summed, so a large mean costs the spread no digits."""
    first, offset = _mean_in_parts(members)
    return first + offset, members - first - offset


def power_of_two(*samples: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The power of two just below the sum of the samples' sizes, or 1 where that is zero. It has no derivative.

    Dividing by it changes no digit, and keeps squares within the range of float32 whatever a field's units are.
    """
    size = jax.lax.stop_gradient(functools.reduce(jnp.add, map(jnp.abs, samples)))
    kind = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(size, np.dtype(f"int{kind.bits}")) & -(1 << kind.nmant)
    return jnp.where(bits == 0, 1, jnp.minimum(jax.lax.bitcast_convert_type(bits, size.dtype), 1 / kind.tiny))


@jax.custom_jvp
def divide(value: Array, size: Array) -> Array:
    """`value / size`, for a size in a field's units. JAX's own derivative would square it."""
    return value / size


@divide.defjvp
def _divide_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Without the barrier, XLA turns the (a / b) / b of a squared ratio's derivative into a / b².
    ratio = jax.lax.optimization_barrier(divide(*primals))
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


def unit_of(anomalies: Float[Array, "members *shape"]) -> Float[Array, "*shape"]:
    """A power of two for each value's anomalies. Three members tell it well enough, which spares a pass over all."""
    return power_of_two(anomalies[0], anomalies[1], anomalies[-1])


def mean_and_variance(members: Float[Array, "members *shape"]) -> tuple[Array, Array, Array]:
    """The mean, the variance over a unit squared, and that unit, a power of two. No anomaly is stored."""
    first, offset = _mean_in_parts(members)
    unit = power_of_two(first, members[-1], offset)
    return first + offset, total_of(_squared_anomaly, members, first, offset, 1 / unit) / (len(members) - 1), unit


def _mean_in_parts(members: Array) -> tuple[Array, Array]:
    members = jnp.asarray(members)
    first = members[0]
    return first, total_of(operator.sub, members, first) / len(members)


def _squared_anomaly(member: Array, first: Array, offset: Array, factor: Array) -> Array:
    return ((member - first - offset) * factor) ** 2


def _scaled_square(anomaly: Array, factor: Array) -> Array:
    return (anomaly * factor) ** 2


def variance(anomalies: Float[Array, "members *shape"]) -> Float[Array, "*shape"]:
    """The unbiased variance over members. For anomalies in a field's own units, use `spread` or `variance_over`."""
    return dot(anomalies, anomalies) / (len(anomalies) - 1)


def variance_over(anomalies: Float[Array, "members *shape"], std: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The variance over `std` squared, without either square, which float32 may not hold."""
    unit = power_of_two(std)
    return total_of(_scaled_square, anomalies, 1 / unit) / (len(anomalies) - 1) / (std / unit) ** 2


def spread(anomalies: Float[Array, "members *shape"]) -> Float[Array, "*shape"]:
    """The root of `variance`, in any units."""
    unit = unit_of(anomalies)
    return unit * safe_sqrt(variance_over(anomalies, unit))


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any = float) -> Float[Array, "..."]:
    """Standard normal draws. A flat draw has the same values, and compiles several times sooner."""
    return jax.random.normal(key, (math.prod(shape),), dtype).reshape(shape)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero at zero."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


matmul = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")
