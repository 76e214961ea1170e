"""Locks between processes, also on file systems that have no `flock`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from ._errors import InputError


@contextlib.contextmanager
def locked(path: Path, busy: str, *, wait: bool = False) -> Iterator[None]:
    """Hold a lock, or raise an `InputError` that says `busy` if another process has it.

    Without `flock`, as on some NFS mounts and Cray's DVS, the existence of a file is the lock. A holder that was killed
    on another machine cannot be told from a live one, so that lock is never waited for.
    """
    lock: filelock.BaseFileLock = filelock.FileLock(path)
    try:
        try:
            lock.acquire(blocking=wait)
            if isinstance(lock, filelock.SoftFileLock):  # Some versions become one, and remove another holder's file.
                lock.release()
                raise NotImplementedError
        except (OSError, NotImplementedError) as error:
            if isinstance(error, filelock.Timeout):
                raise
            lock = filelock.SoftFileLock(path.with_name(f"{path.name}.held"))
            lock.acquire(timeout=0.2)
    except filelock.Timeout:
        stale = f" If it has ended, remove {lock.lock_file}." * isinstance(lock, filelock.SoftFileLock)
        raise InputError(busy + stale) from None
    try:
        yield
    finally:
        lock.release()
