"""Runs of a model that are made once and kept in a folder."""

import contextlib
import contextvars
import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..._arrays import digest
from ..._locks import locked
from ..._rows import RowFiles

_FORMAT_VERSION = 1
_MODELS_REVISED = "0.1.0"  # The last release that changed a stored run by more than rounding.
_trusted: contextvars.ContextVar[Path | None] = contextvars.ContextVar("trusted", default=None)


@contextlib.contextmanager
def trust_folder(folder: Path | None) -> Iterator[None]:
    """Within this block, the runs last used in a resumed job's folder stand, since the job has checked its inputs."""
    token = _trusted.set(folder)
    try:
        yield
    finally:
        _trusted.reset(token)


def load_or_run(
    folder: Path | None, name: str, inputs: PyTree, rows: Callable[[], Iterable[Mapping[str, ArrayLike]]]
) -> dict[str, np.ndarray]:
    """The `rows`, stacked by name. With a folder they go straight to disk, and later calls only read them.

    Args:
        folder: None keeps them in memory.
        name: What they are, for whoever looks into the folder.
        inputs: All that they depend on.
        rows: Makes them.
    """
    if folder is None:
        made = [jax.device_get(row) for row in rows()]
        return {key: np.stack([row[key] for row in made]) for key in made[0]}
    identity = digest(_FORMAT_VERSION, _MODELS_REVISED, *jax.tree.leaves(inputs))
    place = folder / f"{name}-{identity[:16]}"
    if folder == _trusted.get() and (indices := list(folder.glob(f"{name}-*/index.json"))):
        place = max(indices, key=lambda index: index.stat().st_mtime_ns).parent
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / f".{place.name}.lock", f"Another job is making {place}. Wait for it.", wait=True):
        if (files := _open_rows(place)) is None:
            shutil.rmtree(place, ignore_errors=True)
            files = RowFiles(place)
            for row in rows():
                files.append({key: np.asarray(values)[None] for key, values in row.items()})
            files.sync()
            # The index comes last, and half of one is no JSON.
            index = {"format_version": _FORMAT_VERSION, "arrays": files.index}
            (place / "index.json").write_text(json.dumps(index), "utf-8")
        (place / "index.json").touch()
    return files.arrays()


def _open_rows(place: Path) -> RowFiles | None:
    try:
        files = RowFiles(place, json.loads((place / "index.json").read_bytes())["arrays"])
        return files if files.is_whole() else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
