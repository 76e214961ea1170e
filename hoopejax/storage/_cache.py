"""The folder of compiled programs that the commands share."""

import contextlib
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**30


def user_cache(name: str) -> Path:
    """A folder in the user's cache."""
    return platformdirs.user_cache_path("hoopejax") / name


def trim_compilation_cache(folder: Path, most_bytes: int = _MOST_BYTES) -> None:
    """Remove the programs that were used longest ago, until the rest fit.

    JAX's own limit lists the whole folder for every program that it adds, and fails on entries that were written
    with no limit set.
    """
    with contextlib.suppress(OSError):  # Another command may be trimming too.
        entries = [(path, path.stat()) for path in folder.glob("*-cache")]
        for path, facts in sorted(entries, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
            if (most_bytes := most_bytes - facts.st_size) < 0:
                path.unlink()
