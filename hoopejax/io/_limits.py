"""Refusing what would not fit in memory."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from .._errors import InputError

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_OUT_OF_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out of memory|bad_alloc", re.IGNORECASE)


def _group_limits() -> Iterator[int]:
    """The memory limits of the process's control groups and of those above them. Containers and Slurm set these."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for own in (Path(line.split(":", 2)[-1].lstrip("/")) for line in lines if re.match(r"\d+:(memory)?:", line)):
        for group in (own, *own.parents):
            for path in (_GROUPS / group / "memory.max", _GROUPS / "memory" / group / "memory.limit_in_bytes"):
                with contextlib.suppress(OSError, ValueError):
                    yield int(path.read_text())


def memory_limit() -> int:
    """The bytes that a process may use here: the machine's memory, its job's share, or what `ulimit -v` allows."""
    limits = [psutil.virtual_memory().total, *_group_limits()]
    if (address_space := getattr(psutil, "RLIMIT_AS", None)) is not None:
        limits.append(psutil.Process().rlimit(address_space)[0])
    return min(limit for limit in limits if limit > 0)


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Turn an allocation that NumPy or XLA is denied into an `InputError`."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError) or not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
            raise
        cause = str(error).strip().partition("\n")[0].rstrip(".")[:200] or "none is left"
        raise InputError(f"The job does not fit in memory ({cause}). Make it smaller, or give it more.") from None


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise an `InputError` if `work` needs more bytes than there are. The message ends with `remedy`."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )
