"""Any method or setting as plain JSON, and back. Nothing is pickled, and only hoopejax's public classes are built.

One of those is its `kind` and its arguments. Any other object is its `kind` and its arrays, as `weights`, so reading
it needs an object of the same class and shapes.
"""

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

import hoopejax as hj

from ..._arrays import as_leaf, name_leaves
from ..._errors import InputError
from ...analysis._localization import Regions
from ...config._filter import PARTS
from ...models._model import has_type, replace_leaves

_SHORT_NAMES = {kind: name for kinds in PARTS.values() for name, kind in kinds.items()}
_NOT_FINITE = ("inf", "-inf", "nan")  # JSON has no such numbers, so they stand as text.


def _numbers(array: Any) -> Any:
    array = np.asarray(array)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def describe_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
    """Each array as its shape and its flat values. A complex value takes two."""
    flat = {
        name: np.array(x, complex if np.iscomplexobj(x) else float).ravel().view(float) for name, x in arrays.items()
    }
    return {name: {"shape": array.shape, "values": _numbers(flat[name])} for name, array in arrays.items()}


def read_array(name: str, stored: dict[str, Any]) -> np.ndarray:
    """The inverse of `describe_arrays`, for one array."""
    if None in stored["values"]:
        raise InputError(f"{name} holds null, where a number is needed.")
    values = np.array(stored["values"], float)
    is_complex = values.size > 0 and values.size == 2 * np.prod(stored["shape"])
    return (values.view(complex) if is_complex else values).reshape(stored["shape"])


def weights_of(tree: PyTree) -> dict[str, Any]:
    """The floating-point arrays of a tree, by name."""
    return name_leaves(eqx.filter(tree, eqx.is_inexact_array), "weights")


def with_weights(like: PyTree, stored: dict[str, Any], what: str, remedy: str) -> PyTree:
    """The user's object with the stored arrays, which must have the names and the shapes of its own."""
    weights, own = {name: read_array(name, x) for name, x in stored.items()}, weights_of(like)
    shapes = {name: x.shape for name, x in weights.items()}
    if like is None or shapes != {name: x.shape for name, x in own.items()}:
        raise InputError(f"{what}, with the arrays {shapes}. {remedy}")
    return replace_leaves(like, weights) if list(name_leaves(like)) != [""] else weights.get("weights", like)


def arguments_of(module: Any) -> dict[str, Any]:
    """The fields of a dataclass that its constructor sets."""
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module) if field.init}


def _public_class(name: str) -> Any:
    """hoopejax's dataclass of that name, if it can be built from its fields."""
    kind = getattr(hj, name, None)
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        return None
    parameters = inspect.signature(kind.__init__).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return kind if takes_any or all(x.name in parameters for x in dataclasses.fields(kind) if x.init) else None


def describe(value: Any) -> Any:
    """A setting, a scheme or a method in JSON's own types."""
    kind = type(value)
    if value is None or isinstance(value, str | int):
        return value
    is_real = eqx.is_array(value) and (has_type(value, np.floating) or has_type(value, np.integer))
    if is_real or isinstance(value, float | Regions):
        return _numbers(value)
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: describe(part) for key, part in value.items()}
    if kind is tuple and all(isinstance(part, str | int) for part in value):
        return list(value)
    if _public_class(kind.__name__) is kind:
        return {"kind": _SHORT_NAMES.get(kind, kind.__name__), **describe(arguments_of(value))}
    return {"kind": kind.__name__, "weights": describe_arrays(weights_of(value))}


def rebuild(stored: Any, like: Any = None) -> Any:
    """The inverse of `describe`. `like` is what the experiment has in that place, and gives the user's own classes."""
    if isinstance(stored, list):
        return as_leaf(stored, "A list") if _holds_floats(stored) else stored
    if not isinstance(stored, dict):
        return float(stored) if stored in _NOT_FINITE else stored
    name = stored.get("kind")
    if not isinstance(name, str):
        return rebuild_parts(stored, like)
    if "weights" in stored:
        what, remedy = f"It was tuned for a {name}", "Give the experiment one of the same shape first."
        if type(like).__name__ != name:
            raise InputError(f"{what}, but this experiment has a {type(like).__name__}. {remedy}")
        return with_weights(like, stored["weights"], what, remedy)
    kind = next((kind for kind, short in _SHORT_NAMES.items() if short == name.replace("-", "_")), _public_class(name))
    if kind is None:
        raise KeyError(name)
    return kind(**rebuild_parts({key: part for key, part in stored.items() if key != "kind"}, like))


def rebuild_parts(stored: dict[str, Any], like: Any = None) -> dict[str, Any]:
    """`rebuild` for each field or entry of an object."""
    parts = like if isinstance(like, dict) else getattr(like, "__dict__", {})
    return {key: rebuild(part, parts.get(key)) for key, part in stored.items()}


def _holds_floats(values: list) -> bool:
    return any(isinstance(value, float) or value in _NOT_FINITE for value in jax.tree.leaves(values))
