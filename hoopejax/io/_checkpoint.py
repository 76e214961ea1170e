"""Checkpoints: the arrays of a pytree by name, and a JSON header, in one .npz file with nothing pickled."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._errors import InputError
from .._rows import by_name, from_names
from ._output import FORMAT_VERSION, check_version, whole_file

START_AGAIN = "Start again with --overwrite."


def write_checkpoint(path: Path, tree: PyTree, header: Mapping[str, Any]) -> None:
    """Replace the file whole."""
    arrays = {name: np.asarray(leaf) for name, leaf in by_name(tree).items()}
    with whole_file(path) as partial, partial.open("wb") as file:
        text = json.dumps({"format_version": FORMAT_VERSION, **header})
        np.savez(file, header=text, **arrays)  # pyright: ignore[reportArgumentType]


def read_checkpoint(path: Path, like: PyTree) -> tuple[PyTree, dict[str, Any]]:
    """The tree, which must have the names, shapes and types of `like`, and the header."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(str(arrays.pop("header")))
        version = header["format_version"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is no checkpoint. {START_AGAIN}") from None
    check_version(path, version)
    for name, wanted in by_name(like).items():
        if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (wanted.shape, wanted.dtype):
            raise InputError(f"{path} has no {name} of {wanted.dtype}{list(wanted.shape)}. {START_AGAIN}")
    return from_names(like, arrays), header
