"""A job's arrays on disk: checkpoints that are replaced whole, and series that grow a row at a time.

A checkpoint holds the arrays of a pytree by name, and a JSON header, in one .npz file with nothing pickled.
"""

import json
import mmap
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._arrays import from_names, name_leaves
from .._errors import InputError, argument
from .._migrations import upgrade_checkpoint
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


class RowFiles:
    """One file of raw values per named array.

    The files mean nothing without the `index`, which says how many rows count. So whoever stores the index
    after `sync` has a whole set of arrays, whatever happens to a later `append`.

    Args:
        folder: Where the files are.
        index: That of earlier rows, to append to them. Any rows beyond it are dropped.
    """

    def __init__(self, folder: Path, index: Mapping[str, Any] | None = None) -> None:
        self.folder = folder
        self.index: dict[str, Any] = {name: dict(entry) for name, entry in (index or {}).items()}

    def append(self, arrays: Mapping[str, ArrayLike]) -> None:
        """Add rows, which lie along the first axis of each array."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for name, values in arrays.items():
            values = np.ascontiguousarray(values)
            layout = {"dtype": values.dtype.str, "row_shape": list(values.shape[1:])}
            entry = self.index.setdefault(name, {"file": f"{len(self.index)}.rows", "rows": 0, **layout})
            with (self.folder / entry["file"]).open("ab") as file:
                file.truncate(_size(entry))
                file.write(values.data if values.size else b"")
            entry["rows"] += len(values)

    def sync(self) -> None:
        """Wait until all rows are on the disk."""
        for entry in self.index.values():
            with (self.folder / entry["file"]).open("rb+") as file:
                os.fsync(file.fileno())

    def is_whole(self) -> bool:
        """Whether the files hold all that the index lists."""
        sizes = {self.folder / entry["file"]: _size(entry) for entry in self.index.values()}
        return all(path.is_file() and path.stat().st_size >= size for path, size in sizes.items())

    def arrays(self) -> dict[str, np.ndarray]:
        """Read-only views of the files."""

        def view(entry: dict[str, Any]) -> np.ndarray:
            shape = (entry["rows"], *entry["row_shape"])
            if not _size(entry):
                return np.zeros(shape, entry["dtype"])
            return np.asarray(np.memmap(self.folder / entry["file"], entry["dtype"], "r", shape=shape))

        return {name: view(entry) for name, entry in self.index.items()}


def _size(entry: Mapping[str, Any]) -> int:
    return entry["rows"] * int(np.prod(entry["row_shape"])) * np.dtype(entry["dtype"]).itemsize


def release(tree: PyTree) -> None:
    """Give back the memory that reading has tied up in any views of `RowFiles`. They stay valid."""
    for leaf in jax.tree.leaves(tree):
        while isinstance(leaf, np.ndarray) and not leaf.flags.writeable:
            leaf = leaf.base
        if isinstance(leaf, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            leaf.madvise(mmap.MADV_DONTNEED)
