"""The folder of compiled programs that the commands share."""

import contextlib
import glob
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

_MOST_BYTES = 2**30
_CACHE_ERROR = "Error (?:reading|writing) persistent compilation cache entry for '([^']+)'"


def user_cache(name: str) -> Path:
    """A folder in the user's cache."""
    return platformdirs.user_cache_path("hoopejax") / name


@contextlib.contextmanager
def repairing_compilation_cache(folder: Path) -> Iterator[None]:
    """Within this block, a program that JAX fails to read or write is removed, in place of JAX's warning.

    JAX never replaces an entry, so one that a full disk or a kill has cut short would stay for good. The warning gives
    only the program's name, and so all of that name are compiled again.
    """

    def repair(message: Any, *details: Any) -> None:
        found = re.match(_CACHE_ERROR, str(message))
        if not found:
            show(message, *details)
            return
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{glob.escape(found[1])}-*cache"):
                path.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _CACHE_ERROR)
        show, warnings.showwarning = warnings.showwarning, repair
        yield


def trim_compilation_cache(folder: Path, most_bytes: int = _MOST_BYTES) -> None:
    """Remove the programs that were used longest ago, until the rest fit.

    JAX's own limit lists the whole folder for every program that it adds, and fails on entries that were written
    with no limit set.
    """
    with contextlib.suppress(OSError):  # Another command may be trimming too.
        entries = [(path, path.stat()) for path in folder.glob("*-cache")]
        for path, facts in sorted(entries, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
            most_bytes -= facts.st_size
            if most_bytes < 0:
                path.unlink()
