"""A job whose results fill a folder. That never holds the results of two jobs, and a job that fails loses none."""

import contextlib
import itertools
import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._locks import locked
from .._messages import argument
from .._migrations import is_sweep_without_arguments
from ..io._netcdf import open_netcdf, text_attribute
from ..io._output import figure_mark
from ._identity import identify
from ._job import JobFolder, read_record

_RESULT_SUFFIXES = {".nc", ".png", ".json"}
_METHODS = {"nohoope", "pso", "rtc", "letkf", "free", "fixed"}
_DATASETS = {"truth", "sweep", "simulation", "speedy"}
_TABLES = {"river": {"forecasts.csv", "parameters.csv"}, "speedy": {"scores.csv", "withheld.csv"}}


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
