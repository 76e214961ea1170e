"""The folder in which a run, a sweep, a calibration or an analysis keeps its work until it ends.

A job's identity is its settings and the content of the user's inputs. Whatever hoopejax computes from those, such as
a twin's truth, is kept with the job and is never compared, so that a job outlives a change in rounding.
"""

import contextlib
import gc
import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PyTree

from .._errors import InputError
from .._locks import locked
from .._messages import argument, log
from .._migrations import JOB_LAYOUT, upgrade_job_record
from ..io._output import check_version, package_versions, write_json
from ._checkpoint import read_arrays, read_checkpoint, start_again, to_numpy, write_checkpoint
from ._identity import find_difference, is_close


class JobFolder:
    """A job's unfinished work, with its lock and its record. Use it as `with job.claimed(): ...; job.begin(); ...`.

    The record, settings.json, is written before any checkpoint and is removed first. So a job can be resumed exactly
    while it exists.

    Args:
        work: The folder.
        out: Where the results go.
        identity: From `identify`.
        kind: What messages call the job, such as "run".
        resuming: Whether to continue the stopped job in `work`.
        leader: Of several processes, only the leader locks and writes.

    Attributes:
        finished: Whether there is nothing left to do.
        earlier: The record of the stopped or finished job. Its "settings" are that job's identity.
    """

    def __init__(
        self, work: Path, out: Path, identity: dict[str, Any], kind: str, *, resuming: bool, leader: bool = True
    ) -> None:
        self.work, self.out, self.identity, self.kind = work, out, identity, kind
        self.resuming, self.leader = resuming, leader
        self.finished = self._began = False
        self._record = work / "settings.json"
        self._remembered: dict[str, Any] = {}
        self.earlier = upgrade_job_record(read_record(self._record), work) if resuming else {}

    def compare(self, now: Mapping[str, Any], before: Mapping[str, Any]) -> None:
        """Refuse to continue with other settings."""
        if difference := find_difference(now, before):
            self.refuse(difference)

    def refuse(self, difference: str) -> None:
        """Raise the error for a job that is not the one in the folder."""
        raise InputError(
            f"{self.out} holds a {'finished' if self.finished else 'stopped'} {self.kind} {difference}. Use the same "
            f"settings and files, or name another {argument('out')}."
        )

    def busy_message(self) -> str:
        """What to say when another job holds the folder."""
        return f"Another {self.kind} is writing to {self.out}. Stop it, or name another folder."

    def stop_advice(self) -> str:
        """What to say when the user interrupts the job."""
        return f"Stopped. To continue, repeat it with {argument('resume', True)} and {argument('out', self.out)}"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other jobs. Afterwards it is removed, unless the job can be resumed."""
        if not self.leader:
            yield
            return
        new_parents = [path for path in self.work.parents if not path.exists()]
        self.work.mkdir(parents=True, exist_ok=True)
        lock = contextlib.ExitStack()
        lock.enter_context(locked(self.work / "lock", self.busy_message()))
        try:
            with lock, self._working():
                yield
        finally:
            if not self._record.exists():
                self._remove_work(new_parents)

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """The block of the job, within its lock. The record stays only if the job is left to be resumed."""
        try:
            yield
        except KeyboardInterrupt:
            if self._record.exists():
                log.info(self.stop_advice())
            raise
        except InputError:
            if self._began and not self.resuming and not self._checkpoints():
                self._record.unlink()  # So that the corrected command is not refused.
            raise
        self._record.unlink(missing_ok=True)

    def _remove_work(self, new_parents: list[Path]) -> None:
        shutil.rmtree(self.work, ignore_errors=True)
        if self.work.exists():  # Windows and NFS cannot remove a file while an array maps it.
            gc.collect()
            shutil.rmtree(self.work, ignore_errors=True)
        with contextlib.suppress(OSError):  # Only empty folders go.
            for path in new_parents:
                path.rmdir()

    def begin(self, arrays: Mapping[str, ArrayLike] | None = None) -> None:
        """Record the job, once its set-up is known to be sound. Unless it is resumed, earlier work is dropped.

        Args:
            arrays: Inputs that come from no file, under the names that messages use. Those of a stopped job must
                be the same up to rounding.
        """
        inputs = {name: to_numpy(values) for name, values in (arrays or {}).items()}
        checked = self.work / "inputs" / "checked.npz"
        if self.resuming:
            stored, header = read_arrays(checked) if checked.exists() else ({}, {"names": []})
            for index, name in enumerate(header["names"]):
                if name in inputs and not is_close(stored[str(index)], inputs[name]):
                    self.refuse(f"that differs in its {name}")
            if self.earlier.get("versions") != package_versions():
                log.warning(
                    f"This {self.kind} was stopped under other versions of hoopejax or its libraries. It continues, "
                    "but may not equal an unbroken one bit for bit."
                )
        if not self.leader:
            return
        if not self.resuming:
            self._record.unlink(missing_ok=True)
            self.forget_checkpoints()
            for earlier in [*self.work.glob("*.json"), *self.work.glob("inputs/*")]:
                earlier.unlink()
        for abandoned in [*self.out.glob(".*.partial"), *self.work.rglob(".*.partial")]:
            abandoned.unlink()
        if inputs and not checked.exists():
            write_checkpoint(checked, list(inputs.values()), {"names": list(inputs)})
        self._write_record()
        self._began = True

    def _all_remembered(self) -> dict[str, Any]:
        return self._remembered | (self.earlier.get("remembered", {}) if self.resuming else {})

    def _write_record(self) -> None:
        write_json({"layout": JOB_LAYOUT, "remembered": self._all_remembered()}, self._record, self.identity)

    def remember(self, name: str, value: Any) -> Any:
        """The JSON value that the job first had under this name: `value`, or that of the stopped job."""
        if name not in self._all_remembered():
            self._remembered[name] = value
            if self._began:
                self._write_record()
        return self._all_remembered()[name]

    def keep(self, name: str, made: PyTree) -> PyTree:
        """The arrays that the job first had under this name: `made`, or those of the stopped job."""
        path = self.work / "inputs" / f"{name}.npz"
        arrays, rest = eqx.partition(made, eqx.is_array)
        if not (self.resuming and path.exists()):
            if self.leader:
                write_checkpoint(path, arrays, {})
            return made
        kept = read_checkpoint(path, arrays)[0]
        pairs = zip(jax.tree.leaves(kept), jax.tree.leaves(arrays), strict=True)
        if all(to_numpy(old).tobytes() == to_numpy(new).tobytes() for old, new in pairs):
            return made
        log.warning(
            f"Rounding has changed since this {self.kind} was stopped. It continues with its own {name}, but may not "
            "equal an unbroken one bit for bit."
        )
        return eqx.combine(kept, rest)

    def forget_checkpoints(self) -> None:
        """Make every part of the job start from its beginning."""
        for path in self._checkpoints():
            path.unlink()

    def _checkpoints(self) -> list[Path]:
        return [*self.work.glob("*/checkpoint.npz"), *self.work.glob("*.npz")]


def read_record(path: Path) -> dict[str, Any]:
    """A JSON file that `write_json` made."""
    try:
        content = json.loads(path.read_bytes())
        version, _ = content["format_version"], content["settings"].keys()
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. {start_again()}") from None
    check_version(path, version)
    return content
