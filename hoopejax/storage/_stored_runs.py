"""Runs of a model that are made once, and kept in the user's cache or with a job."""

import json
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._arrays import digest
from .._locks import locked
from ._checkpoint import RowFiles
from ._job import JobFolder

_FORMAT_VERSION = 1
_MODELS_REVISED = "0.1.0"  # The last release that changed a stored run by more than rounding.

Store = str | Path | JobFolder | None
"""Where runs are kept: in a folder, with a job, or nowhere."""


def load_or_run(
    store: Store, name: str, inputs: PyTree, rows: Callable[[], Iterable[Mapping[str, ArrayLike]]]
) -> dict[str, np.ndarray]:
    """The `rows`, stacked by name. With a store they go straight to disk, and later calls only read them.

    Args:
        store: A resumed job has checked its own inputs, so it gets the run that it began with.
        name: What the rows are, for whoever looks into the folder.
        inputs: All that they depend on.
        rows: Makes them.
    """
    if store is None:
        made = [jax.device_get(row) for row in rows()]
        return {key: np.stack([row[key] for row in made]) for key in made[0]}
    label = f"{name}-{digest(_FORMAT_VERSION, _MODELS_REVISED, *jax.tree.leaves(inputs))[:16]}"
    place = store.work / store.remember(name, label) if isinstance(store, JobFolder) else Path(store, label)
    place.parent.mkdir(parents=True, exist_ok=True)
    with locked(place.with_name(f".{place.name}.lock"), f"Another job is making {place}. Wait for it.", wait=True):
        files = _open_rows(place)
        if files is None:
            shutil.rmtree(place, ignore_errors=True)
            files = RowFiles(place)
            for row in rows():
                files.append({key: np.asarray(values)[None] for key, values in row.items()})
            files.sync()
            # The index comes last, and half of one is no JSON.
            index = {"format_version": _FORMAT_VERSION, "arrays": files.index}
            (place / "index.json").write_text(json.dumps(index), "utf-8")
    return files.arrays()


def _open_rows(place: Path) -> RowFiles | None:
    try:
        files = RowFiles(place, json.loads((place / "index.json").read_bytes())["arrays"])
        return files if files.is_whole() else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
