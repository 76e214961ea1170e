"""The folder in which a run, a sweep, a calibration or an analysis keeps its work until it ends.

A job's identity is its settings and the content of the user's inputs. Whatever hoopejax computes from those, such as
a twin's truth, is kept with the job and is never compared, so that a job outlives a change in rounding.
"""

import contextlib
import gc
import itertools
import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PyTree

from .._errors import InputError, argument, log
from .._locks import locked
from .._migrations import JOB_LAYOUT, is_sweep_without_arguments, upgrade_job_record
from ..io._netcdf import open_netcdf, text_attribute
from ..io._output import check_version, figure_mark, package_versions, write_json
from ._checkpoint import read_arrays, read_checkpoint, start_again, to_numpy, write_checkpoint
from ._identity import find_difference, identify, is_close

_RESULT_SUFFIXES = {".nc", ".png", ".json"}
_METHODS = {"nohoope", "pso", "rtc", "letkf", "free", "fixed"}
_DATASETS = {"truth", "sweep", "simulation", "speedy"}
_TABLES = {"river": {"forecasts.csv", "parameters.csv"}, "speedy": {"scores.csv", "withheld.csv"}}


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


class ResultsJob(JobFolder):
    """A job that writes to the folder `out`, and keeps its work in `out`/unfinished-KIND.

    Args:
        out: The user's choice. None picks the first free one of results/NAME, results/NAME-2, ...
        name: That NAME.
        choices: Every argument that bears on the result, by keyword. A `Path` stands for the file's content.
        files: The user's other files, under the names that messages use.
        resume: Whether to continue what is there.
        overwrite: Whether results in the folder may be replaced.
        keep: Files that the job reads and does not write, which may stay in the folder.
        kind, leader: See `JobFolder`.
    """

    def __init__(
        self,
        out: Path | None,
        name: str,
        choices: Mapping[str, Any],
        files: Mapping[str, Any] | None = None,
        *,
        resume: bool = False,
        overwrite: bool,
        keep: tuple[Path, ...] = (),
        kind: str = "run",
        leader: bool = True,
    ) -> None:
        if out is None:
            if resume:
                raise InputError(f"{argument('resume', True)} needs {argument('out')}, the stopped {kind}'s folder.")
            folders = (Path("results", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
            out = next(folder for folder in folders if overwrite or not folder.exists())
        work = out / f"unfinished-{kind}"
        stopped = (work / "settings.json").exists()
        if stopped and kind == "run" and not (resume or overwrite):  # A sweep continues unasked.
            raise InputError(
                f"{argument('out', out)} holds a stopped run. Add {argument('resume', True)} to continue it, or "
                f"{argument('overwrite', True)}."
            )
        resuming = stopped and (resume or not overwrite)
        super().__init__(work, out, identify(choices, files), kind, resuming=resuming, leader=leader)
        self.finished = resume and not (overwrite or stopped) and (out / "summary.json").exists()
        self._may_hold_results, self._keep = overwrite or resuming or self.finished, keep
        self._inputs = {x.resolve() for x in (*choices.values(), *(files or {}).values()) if isinstance(x, Path)}
        self._check_folder()
        if self.finished:
            self.earlier = read_record(out / "summary.json")
        if self.earlier and not (kind == "sweep" and is_sweep_without_arguments(self.earlier)):
            before = self.earlier["settings"].get("flags") if self.finished else self.earlier["settings"]
            if not isinstance(before, dict):
                raise InputError(f"{argument('out', out)} holds the results of another command. Name another folder.")
            self.compare(self.identity, before)
        if self.finished and leader:
            shutil.rmtree(work, ignore_errors=True)

    def _check_folder(self) -> None:
        out = self.out
        existing = next(path for path in (out, *out.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"{argument('out', out)}: {existing} is not a folder that can be written to.")
        kept = {path.resolve() for path in self._keep}
        held = sorted(x.name for x in out.glob("*") if x.suffix in _RESULT_SUFFIXES and x.resolve() not in kept)
        held += [path.parent.name for path in out.glob("unfinished-*/settings.json")]
        if held and not self._may_hold_results:
            raise InputError(
                f"{argument('out', out)} already holds {held[0]}. Name another folder, or add "
                f"{argument('overwrite', True)}."
            )

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """Move other jobs' results and stopped work into this job's folder, and back if this one cannot be resumed."""
        for other in {path.parent for path in self.out.glob("unfinished-*/lock*")} - {self.work}:
            with locked(other / "lock", f"Another job is writing to {self.out}. Stop it, or name another folder."):
                pass
        aside, replaced = self.work / "replaced", []
        if not (self.resuming or self.finished):
            self._check_folder()  # Another job may just have ended.
            shutil.rmtree(aside, ignore_errors=True)
            stopped = {path.parent for path in self.out.glob("unfinished-*/settings.json")} - {self.work}
            # The summary marks a finished job, so it is the first to go and the last to return.
            replaced = sorted([*_results_in(self.out, self._inputs), *stopped], key=lambda x: x.name != "summary.json")
        try:
            for path in replaced:
                aside.mkdir(exist_ok=True)
                path.rename(aside / path.name)
            with super()._working():
                yield
        except BaseException:
            if replaced and not (self._began and self._record.exists()):
                self._put_back(replaced, aside)
            raise

    def _put_back(self, replaced: list[Path], aside: Path) -> None:
        not_moved = {path for path in replaced if not (aside / path.name).exists()}
        for path in set(_results_in(self.out, self._inputs)) - not_moved:
            path.unlink()
        for path in reversed(replaced):
            if path not in not_moved:
                (aside / path.name).replace(path)


def _own_record(path: Path) -> dict[str, Any] | None:
    """The record in a JSON or NetCDF file, if hoopejax wrote it."""
    with contextlib.suppress(InputError, OSError, ValueError, KeyError, TypeError):
        if path.suffix == ".json":
            record = json.loads(path.read_bytes())
        else:
            with open_netcdf(path) as file:
                record = {name: json.loads(text_attribute(file, name)) for name in ("settings", "versions")}
        if "hoopejax" in record["versions"] and isinstance(record["settings"], dict):
            return record
    return None


def _results_in(out: Path, inputs: Collection[Path]) -> list[Path]:
    """The files that commands wrote to a folder and that still have their names, apart from a job's `inputs`.

    A climatology or a tuned filter of another job than the summary's was kept as an input, and so is no result.
    """
    summary = _own_record(out / "summary.json") or {}
    methods = _METHODS | set(summary.get("methods", ()))
    records = {"summary.json", *(f"{name}.nc" for name in methods | _DATASETS)}
    reusable = {"climatology.nc", *(f"tuned_{method}.json" for method in methods)}
    tables = _TABLES.get(summary.get("settings", {}).get("experiment"), set())

    def is_result(path: Path) -> bool:
        if path.suffix == ".png":
            with path.open("rb") as file:
                return figure_mark(path).encode() in file.read(1024)
        if path.name in tables:
            return all((out / name).is_file() for name in tables)
        record = _own_record(path) if path.name in records | reusable else None
        if record is not None and summary and path.name in reusable:
            return all(record["settings"].get(key) == summary["settings"].get(key) for key in ("flags", "seed"))
        return record is not None

    return [path for path in out.glob("*") if path.is_file() and path.resolve() not in inputs and is_result(path)]
