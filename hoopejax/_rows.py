"""Arrays that grow on disk, a row at a time, and are read back without being loaded."""

import mmap
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ._arrays import name_leaves


def from_names(like: PyTree, leaves: Mapping[str, Any], bare: str = "") -> PyTree:
    """The inverse of `name_leaves`."""
    return jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in name_leaves(like, bare)])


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
