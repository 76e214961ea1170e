"""The folder of a run, a sweep or a calibration that may be stopped and resumed.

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
from ..io._output import check_version, package_versions, write_json
from ._checkpoint import read_arrays, read_checkpoint, start_again, to_numpy, write_checkpoint
from ._folder import output_folder
from ._identity import find_difference, identify, is_close
from ._replacing import put_back, results_in, set_aside


class JobFolder:
    """The folder that holds a job's work until it is over, with its lock, its identity and its checkpoints.

    Its settings.json is written before any checkpoint, and is the first thing to be removed.

    Args:
        work: That folder.
        out: Where the results go.
        identity: From `identify`.
        kind: What messages call the job.
        resuming: Whether to go on with the stopped job in `work`.
        leader: Of several processes, only the leader locks and writes.

    Attributes:
        finished: Whether there is nothing left to do.
        earlier: The record of the stopped or finished job. The caller gives its "settings" to `compare`.
    """

    def __init__(
        self, work: Path, out: Path, identity: dict[str, Any], kind: str, *, resuming: bool, leader: bool = True
    ) -> None:
        self.work, self.out, self.identity, self.kind = work, out, identity, kind
        self.resuming, self.leader, self.finished, self._began = resuming, leader, False, False
        self._record = work / "settings.json"
        self.earlier = read_record(self._record) if resuming else {}

    @property
    def is_of_first_release(self) -> bool:
        """Whether the first release began the job, which then goes on with that release's defaults."""
        return self.resuming and self.earlier.get("first_release", "layout" not in self.earlier)

    def compare(self, now: Mapping[str, Any], before: Any) -> None:
        """Refuse to go on with other settings."""
        if not isinstance(before, dict):
            raise InputError(f"{argument('out', self.out)} holds the results of another command. Name another folder.")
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
        return f"Stopped. To go on, repeat it with {argument('resume', True)} and {argument('out', self.out)}"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other jobs. Work that cannot be resumed is then cleared away."""
        if not self.leader:
            yield
            return
        made = [path for path in (self.out, *self.out.parents) if not path.exists()]
        self.work.mkdir(parents=True, exist_ok=True)
        succeeded = False
        (lock := contextlib.ExitStack()).enter_context(locked(self.work / "lock", self.busy_message()))
        try:
            self._make_room()
            yield
            self._record.unlink(missing_ok=True)
            succeeded = True
        except KeyboardInterrupt:
            if self._record.exists():
                log.info(self.stop_advice())
            raise
        except InputError:
            if self._began and not self.resuming and not self._checkpoints():  # So that the mend can run.
                self._record.unlink()
            raise
        finally:
            with lock:
                if not succeeded and not (self._began and self._record.exists()):
                    self._give_back_room()
            if not self._record.exists():
                shutil.rmtree(self.work, ignore_errors=True)
                if self.work.exists():  # Windows and NFS cannot remove a file while an array maps it.
                    gc.collect()
                    shutil.rmtree(self.work, ignore_errors=True)
                with contextlib.suppress(OSError):
                    for path in made:
                        path.rmdir()

    def _make_room(self) -> None:
        """Prepare the place of the results, once the lock is held."""

    def _give_back_room(self) -> None:
        """Undo that, after a failure from which the job cannot go on."""

    def begin(self, arrays: Mapping[str, ArrayLike] | None = None) -> None:
        """Record the job, once its set-up is known to be sound.

        Args:
            arrays: Inputs that come from no file, under the names that messages use. Those of a stopped job must
                be the same up to rounding.
        """
        path, now = self.work / "inputs" / "checked.npz", [to_numpy(x) for x in (arrays or {}).values()]
        if self.resuming and path.exists():
            stored, header = read_arrays(path)
            before = {name: stored[str(index)] for index, name in enumerate(header["names"])}
            for name, values in zip(arrays or {}, now, strict=True):
                if name in before and not is_close(before[name], values):
                    self.refuse(f"that differs in its {name}")
        if self.resuming and (self.earlier.get("versions") != package_versions() or "layout" not in self.earlier):
            log.warning(
                f"This {self.kind} was stopped under other versions of hoopejax or its libraries. It goes on, but "
                "may not equal an unbroken one bit for bit."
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
        if now and not path.exists():
            write_checkpoint(path, now, {"names": list(arrays or {})})
        write_json({"layout": 2, "first_release": self.is_of_first_release}, self._record, self.identity)
        self._began = True

    def keep(self, name: str, made: PyTree) -> PyTree:
        """The arrays that the job began with: `made` the first time, and the same values whenever it is resumed."""
        path, (arrays, rest) = self.work / "inputs" / f"{name}.npz", eqx.partition(made, eqx.is_array)
        if not (self.resuming and path.exists()):
            if self.leader:
                write_checkpoint(path, arrays, {})
            return made
        kept = read_checkpoint(path, arrays)[0]
        pairs = zip(jax.tree.leaves(kept), jax.tree.leaves(arrays), strict=True)
        if all(to_numpy(old).tobytes() == to_numpy(new).tobytes() for old, new in pairs):
            return made
        log.warning(
            f"Rounding has changed since this {self.kind} was stopped. It goes on with its own {name}, but may not "
            "equal an unbroken one bit for bit."
        )
        return eqx.combine(kept, rest)

    def forget_checkpoints(self) -> None:
        """Make every part of the job start from its beginning."""
        for path in self._checkpoints():
            path.unlink()

    def _checkpoints(self) -> list[Path]:
        return [*self.work.glob("*/checkpoint.npz"), *self.work.glob("*.npz")]


class Job(JobFolder):
    """A job whose results fill a folder. Its work is in a folder inside that one.

    Args:
        out, name, overwrite, keep: As in `output_folder`.
        choices: Every argument that bears on the result, by keyword. A `Path` stands for the file's content.
        files: The user's other files, under the names that messages use.
        resume: Whether to go on with what is there.
        kind: Such as "run" or "sweep". It names the folder of the work.
    """

    def __init__(
        self,
        out: Path | None,
        name: str,
        choices: Mapping[str, Any],
        files: Mapping[str, Any] | None = None,
        *,
        resume: bool,
        overwrite: bool,
        keep: tuple[Path, ...] = (),
        kind: str = "run",
        leader: bool = True,
    ) -> None:
        if resume and out is None:
            raise InputError(f"{argument('resume', True)} needs {argument('out')}, the folder of the stopped {kind}.")
        stopped = out is not None and (out / f"unfinished-{kind}" / "settings.json").exists()
        if stopped and kind == "run" and not (resume or overwrite):  # A sweep goes on unasked.
            raise InputError(
                f"{argument('out', out)} holds a stopped run. Add {argument('resume', True)} to go on, or "
                f"{argument('overwrite', True)}."
            )
        resuming = stopped and (resume or not overwrite)
        finished = resume and not (overwrite or stopped) and out is not None and (out / "summary.json").exists()
        out = output_folder(out, name, overwrite=overwrite or resuming or finished, keep=keep)
        work, identity = out / f"unfinished-{kind}", identify(choices, files)
        super().__init__(work, out, identity, kind, resuming=resuming, leader=leader)
        if finished:
            self.finished, self.earlier = True, read_record(out / "summary.json")
        if self.earlier and not self.is_sweep_of_first_release:
            self.compare(identity, self.earlier["settings"] if resuming else self.earlier["settings"].get("flags"))
        if finished and leader:
            shutil.rmtree(work, ignore_errors=True)
        self._overwrite, self._keep, self._aside = overwrite, keep, None
        self._inputs = {x.resolve() for x in (*choices.values(), *(files or {}).values()) if isinstance(x, Path)}

    def _make_room(self) -> None:
        """Move the results and the stopped work of other jobs into this one's folder, which goes when it ends."""
        for other in {path.parent for path in self.out.glob("unfinished-*/lock*")} - {self.work}:
            with locked(other / "lock", f"Another job is writing to {self.out}. Stop it, or name another folder."):
                pass
        if self.resuming or self.finished:
            return
        output_folder(self.out, "", overwrite=self._overwrite, keep=self._keep)  # Another job may just have ended.
        stopped = [path.parent for path in self.out.glob("unfinished-*/settings.json") if path.parent != self.work]
        self._aside = self.work / "replaced"
        set_aside([*results_in(self.out, self._inputs), *stopped], self._aside)

    def _give_back_room(self) -> None:
        if self._aside is not None:
            put_back(self._aside, self.out, self._inputs)

    @property
    def is_sweep_of_first_release(self) -> bool:
        """Whether `earlier` is of a sweep that recorded only what its arguments led to. The caller compares that."""
        settings = self.earlier.get("settings", {})
        return self.kind == "sweep" and "grid" in settings and "flags" not in settings


def read_record(path: Path) -> dict[str, Any]:
    """A JSON file that `write_json` made."""
    try:
        content = json.loads(path.read_bytes())
        version, _ = content["format_version"], content["settings"].keys()
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. {start_again()}") from None
    check_version(path, version)
    return content
