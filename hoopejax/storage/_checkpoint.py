"""Checkpoints: the arrays of a pytree by name, and a JSON header, in one .npz file with nothing pickled."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import name_leaves
from .._errors import InputError
from .._messages import argument
from .._migrations import upgrade_checkpoint
from .._rows import from_names
from ..io._output import FORMAT_VERSION, check_version, whole_file


def start_again() -> str:
    """The remedy for a job whose files are damaged."""
    return f"Start again with {argument('overwrite', True)}."


def is_key(leaf: Any) -> bool:
    """Whether an array, or the description of one, holds random keys."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_numpy(leaf: Any) -> np.ndarray:
    """A leaf on the host. A random key becomes its bits."""
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def from_numpy(data: Any, like: Any) -> Any:
    """The inverse of `to_numpy`, for a leaf of the type of `like`."""
    if not is_key(like):
        return data
    return jax.random.wrap_key_data(jnp.asarray(data), impl=jax.random.key_impl(jnp.zeros((), like.dtype)))


def write_checkpoint(path: Path, tree: PyTree, header: Mapping[str, Any]) -> None:
    """Replace the file whole."""
    arrays = {name: to_numpy(leaf) for name, leaf in name_leaves(tree).items()}
    with whole_file(path) as partial, partial.open("wb") as file:
        text = json.dumps({"format_version": FORMAT_VERSION, **header})
        np.savez(file, header=text, **arrays)  # pyright: ignore[reportArgumentType]


def read_arrays(path: Path, complaint: str | None = None) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays by name, and the header. `complaint` is what to say of a file that is no checkpoint."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(str(arrays.pop("header")))
        version = header["format_version"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(complaint or f"{path} is damaged, or is no checkpoint. {start_again()}") from None
    check_version(path, version)
    return arrays, header


def read_checkpoint(path: Path, like: PyTree) -> tuple[PyTree, dict[str, Any]]:
    """The tree, which must have the names, shapes and types of `like`, and the header."""
    arrays, header = read_arrays(path)
    arrays = upgrade_checkpoint(arrays, name_leaves(like))
    for name, wanted in name_leaves(like).items():
        plain = jax.eval_shape(jax.random.key_data, wanted) if is_key(wanted) else wanted
        if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (plain.shape, plain.dtype):
            raise InputError(f"{path} has no {name} of {wanted.dtype}{list(wanted.shape)}. {start_again()}")
    return jax.tree.map(from_numpy, from_names(like, arrays), like), header
