"""The folder of a run that may be stopped and resumed, and the check that its settings are still the same."""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import digest
from .._errors import InputError
from ..analysis._climatology import Climatology
from ..experiments._experiment import Experiment
from ..io._checkpoint import START_AGAIN
from ..io._output import check_version, strict_json, write_json
from ._options import numbers
from ._terminal import output_folder, say

_UNFINISHED = "unfinished-run"


class RunFolder:
    """`--out`, with a folder inside it that holds the work until the run is over.

    That folder's settings.json is written before any checkpoint, and is the first thing to be removed.

    Args:
        out, name, overwrite, keep: As in `output_folder`.
        flags: All that the user chose that bears on the result, by flag.
        resume: Whether to go on with what is there.

    Attributes:
        resuming: Whether there is a stopped run to go on with.
        finished: Whether there is nothing left to do.
    """

    def __init__(
        self,
        out: Path | None,
        name: str,
        flags: Mapping[str, Any],
        *,
        resume: bool,
        overwrite: bool,
        keep: tuple[Path, ...] = (),
    ) -> None:
        if resume and out is None:
            raise InputError("--resume needs --out, the folder of the stopped run.")
        self.flags = strict_json({flag: _comparable(value) for flag, value in flags.items()})
        stopped = out is not None and (out / _UNFINISHED / "settings.json").exists()
        if stopped and not (resume or overwrite):
            raise InputError(f"--out {out} holds a stopped run. Add --resume to go on, or --overwrite.")
        self.resuming = stopped and resume
        ended = out is not None and not stopped and (out / "summary.json").exists()
        self.finished = ended and resume and not overwrite
        self.out = output_folder(out, name, overwrite=overwrite or self.resuming or self.finished, keep=keep)
        self.work = self.out / _UNFINISHED
        if self.resuming:
            self._compare(self.flags, self.read("settings.json")["settings"], "stopped")
        if self.finished:
            self._compare(self.flags, read_record(self.out / "summary.json")["settings"].get("flags"), "finished")
            shutil.rmtree(self.work, ignore_errors=True)
            say(f"The run is already finished. Its results are in {self.out}")

    def read(self, name: str) -> dict[str, Any]:
        """A JSON file among the work."""
        return read_record(self.work / name)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other runs. Work that cannot be resumed is then cleared away."""
        made = [path for path in (self.out, *self.out.parents) if not path.exists()]
        self.work.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.work / "lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"Another run is writing to {self.out}. Stop it, or name another folder.") from None
        try:
            yield
            (self.work / "settings.json").unlink()
        except KeyboardInterrupt:
            if (self.work / "settings.json").exists():
                say(f"Stopped. To go on, repeat the command with --resume --out {self.out}")
            raise
        except InputError:
            if not self.resuming and not any(self.work.glob("*/checkpoint.npz")):  # So that the mend can run.
                (self.work / "settings.json").unlink(missing_ok=True)
            raise
        finally:
            lock.release()
            if not (self.work / "settings.json").exists():
                shutil.rmtree(self.work, ignore_errors=True)
                with contextlib.suppress(OSError):
                    for path in made:
                        path.rmdir()

    def begin(self, inputs: Mapping[str, str]) -> None:
        """Once the set-up is sound: record it, or check it against the stopped run's.

        Args:
            inputs: Fingerprints of what the flags led to, by the name that a message would use.
        """
        if self.resuming:
            before = self.read("settings.json")["inputs"]
            if changed := [name for name in inputs if before.get(name) != inputs[name]]:
                raise InputError(
                    f"{self.out} holds a stopped run that differs in its {changed[0]}: a file, the machine "
                    "or the version has changed. Restore it, or start again with --overwrite."
                )
        else:
            (self.work / "settings.json").unlink(missing_ok=True)
            for earlier in [*self.work.glob("*/checkpoint.npz"), *self.work.glob("*.json")]:
                earlier.unlink()
            write_json({"inputs": inputs}, self.work / "settings.json", self.flags)
        for abandoned in [*self.out.glob(".*.partial"), *self.work.rglob(".*.partial")]:
            abandoned.unlink()

    def _compare(self, flags: Mapping[str, Any], before: Any, kind: str) -> None:
        if not isinstance(before, dict):
            raise InputError(f"--out {self.out} holds the results of another command. Name another folder.")
        for flag, value in flags.items():
            if before.get(flag) != value:
                raise InputError(
                    f"{self.out} holds a {kind} run whose {flag} was {_shown(before.get(flag))}, but now it "
                    f"is {_shown(value)}. Use the same settings, or name another --out."
                )


def read_record(path: Path) -> dict[str, Any]:
    """A JSON file that `write_json` made."""
    try:
        content = json.loads(path.read_bytes())
        version, _ = content["format_version"], content["settings"].keys()
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. {START_AGAIN}") from None
    check_version(path, version)
    return content


def _comparable(value: Any) -> Any:
    """A flag's value, whatever its spelling. A file stands for its content."""
    if isinstance(value, Path) and value.is_file():
        return f"a file with SHA-256 {hashlib.sha256(value.read_bytes()).hexdigest()[:16]}"
    if isinstance(value, Path):
        return str(value.resolve())
    return (numbers(value) or value.strip().lower()) if isinstance(value, str) else value


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_shown, value))
    if isinstance(value, bool) or value is None:
        return "given" if value else "not given"
    return str(value)


def fingerprints(experiment: Experiment, climatology: Climatology | None) -> dict[str, str]:
    """What identifies an experiment's numbers."""
    parts = {
        "model": experiment.model,
        "filter": experiment.letkf,
        "observations": experiment.observations,
        "first ensemble": experiment.ensemble,
        "climatology": climatology,
    }
    return {
        name: digest(*(leaf for leaf in jax.tree.leaves(part) if _is_numeric(leaf))) for name, part in parts.items()
    }


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, np.ndarray | int | float)
