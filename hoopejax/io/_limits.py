"""Refusing at once what would not fit in memory."""

from pathlib import Path

import psutil

from .._errors import InputError

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def memory_limit() -> int:
    """The bytes that a process may use here: the machine's memory, or its container's share."""
    texts = (path.read_text().strip() for path in _CONTAINER_LIMITS if path.is_file())
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdigit())])


def require_memory(needed: float, work: str, mend: str) -> None:
    """Raise an `InputError` if `work` needs more bytes than there are."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{limit / 2**30:,.1f} GiB. {mend}"
        )
