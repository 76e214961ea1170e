"""The folder in which an analysis keeps its finished tiles, and from which its results move into place.

A tile's file is named after all that went into the tile. So the ensemble need not be hashed before the work starts,
and a tile whose inputs have changed is never taken over.
"""

import contextlib
import errno
import json
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import xarray as xr

from .._arrays import digest
from .._errors import InputError, argument, log
from .._migrations import upgrade_analysis_journal
from ..io._datasets import is_zarr
from ..io._output import copy_access, whole_file
from ..storage._identity import find_difference, identify
from ..storage._job import JobFolder
from ._filter import settings_digest
from ._options import Options

_NO_BEARING = "output overwrite resume memory cores scheduler dry_run table tabulate map max_departure".split()
# The tiles' names already depend on the content of these files, and the analysis may replace them.
_KNOWN_BY_PATH = ("ensemble", "forecast", "grid_file", "inflation_file")


def plain_setting(value: Any, *, by_path: bool = False) -> Any:
    """A setting in the form that `identify` takes. A file stands for its content, unless it is known `by_path`."""
    if isinstance(value, dict):
        return [[name, plain_setting(each)] for name, each in value.items()]
    if isinstance(value, list | tuple):
        return [plain_setting(each, by_path=by_path) for each in value]
    if isinstance(value, eqx.Module):
        return f"{type(value).__name__} with the digest {settings_digest(value)}"
    if isinstance(value, xr.Dataset):
        return "a dataset"
    return str(value.resolve()) if by_path and isinstance(value, Path) else value


def _identity(options: Options) -> dict[str, Any]:
    settings = {name: value for name, value in vars(options).items() if name not in _NO_BEARING}
    if options.inflation in ("adaptive", "miyoshi"):  # With a file of inflation, that means to start at 1.
        settings["inflation"] = 1.0
    return identify({name: plain_setting(value, by_path=name in _KNOWN_BY_PATH) for name, value in settings.items()})


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _stamp(path: Path) -> str | None:
    """What changes when a file, a store or a folder is written, but not when it is moved."""
    if not path.exists():
        return None
    files = sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]
    return digest([(facts.st_size, facts.st_mtime_ns) for facts in map(Path.stat, files)])[:16]


def _beside(final: Path) -> tuple[Path, Path]:
    """Where the old and the new content of a path wait for a moment, while the one replaces the other."""
    return final.with_name(f".{final.name}.old"), final.with_name(f".{final.name}.new")


def _is_as_left(staged: Path, final: Path, before: str | None, after: str) -> bool:
    """Whether nothing but a stopped `_move` has touched a path, which had the stamp `before` and is to get `after`."""
    old, near = _beside(final)
    if staged.exists() or near.exists():
        return _stamp(final if final.exists() else old) == before
    return _stamp(final) == after


def _move(staged: Path, final: Path) -> None:
    """Put a file or a folder in the place of another. Repeating it after a stop does no harm."""
    final.parent.mkdir(parents=True, exist_ok=True)
    old, near = _beside(final)
    if staged.exists():
        try:
            remove(near)
            staged.rename(near)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            (shutil.copytree if staged.is_dir() else shutil.copy2)(staged, near)
            remove(staged.rename(staged.with_name(f".{staged.name}.moved")))
    if near.exists():
        if is_zarr(final):
            remove(old)
            final.rename(old)
        near.replace(final)
    remove(old)


class AnalysisJob(JobFolder):
    """The work of an analysis that has an output. The same call resumes it unasked, and another starts afresh."""

    def __init__(self, options: Options) -> None:
        assert options.output is not None
        output = options.output.resolve()
        work = output.parent / f".{output.name}.unfinished"
        if output.is_dir() and not is_zarr(output) and not work.exists():  # Its parent may not be ours to write.
            work = output / ".unfinished"
        super().__init__(work, options.output, {}, "analysis", resuming=(work / "settings.json").exists())
        self.tiles, self.scratch, self._journal = work / "tiles", work / "scratch", work / "moves.json"
        self._options, self._moves = options, dict[str, str]()
        self._new_folder = None if output.exists() else output

    def busy_message(self) -> str:
        return f"Another analysis is writing to {self.out}. Stop it, or name another {argument('output')}."

    def stop_advice(self) -> str:
        return f"Stopped. To continue, repeat the call. The work so far is in {self.work}."

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder, and decide whether the work in it is this analysis."""
        with super().claimed():
            self.identity = _identity(self._options)
            difference = self.resuming and find_difference(self.identity, self.earlier["settings"])
            if difference and self._options.resume:
                raise InputError(
                    f"{self.out} has a stopped analysis {difference}. Use the same settings and files, or leave out "
                    f"{argument('resume', True)} to start afresh."
                )
            self.resuming = self.resuming and not difference
            yield

    def start(self) -> None:
        """Record the job, and clear away what cannot be used again."""
        if self.earlier and not self.resuming:
            log.info("A stopped analysis of %s had other settings or files, so this one starts afresh.", self.out)
        for folder in (self.scratch, *([] if self.resuming else [self.tiles])):
            shutil.rmtree(folder, ignore_errors=True)
        self.begin()
        for folder in (self.scratch, self.tiles):
            folder.mkdir(0o700, exist_ok=True)

    def stage(self, final: Path) -> Path:
        """Where to write what `commit` is to move to `final`. A new output folder moves as one."""
        final = final.resolve()
        top = self._new_folder if self._new_folder in final.parents else final
        assert top is not None
        staged = self._moves.setdefault(str(top), f"{len(self._moves)}{top.suffix}")
        path = self.scratch / staged / final.relative_to(top)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _inputs(self) -> list[str | None]:
        """The stamps of the model's files that no result replaces. A dataset is never known to be the same."""
        options = self._options
        sources = [x for x in (*options.ensemble, *options.forecast, options.grid_file) if x is not None]
        kept = [x for x in sources if not (isinstance(x, Path) and str(x.resolve()) in self._moves)]
        return [_stamp(source) if isinstance(source, Path) else uuid.uuid4().hex for source in kept]

    def commit(self, summary: Any) -> None:
        """Move every result into place. From here on, a stopped job has only this left to do."""
        last = self._options.inflation_file and str(self._options.inflation_file.resolve())
        self._moves, stamps = dict(sorted(self._moves.items(), key=lambda move: move[0] == last)), {}
        for final, staged in self._moves.items():
            copy_access(Path(final), self.scratch / staged)
            stamps[final] = _stamp(Path(final)), _stamp(self.scratch / staged)
        journal = {"moves": self._moves, "summary": summary, "stamps": stamps, "inputs": self._inputs()}
        with whole_file(self._journal) as partial:
            partial.write_text(json.dumps(journal))
        self._finish_moving()

    def _finish_moving(self) -> None:
        for final, staged in self._moves.items():
            _move(self.scratch / staged, Path(final))

    def recover(self) -> Any:
        """Finish a job that was stopped while its results moved. If it is this one, return its summary.

        If anything has since written where they go, such as a copy of the forecasts, the results are dropped.
        """
        if not (self.resuming and self._journal.exists()):
            return None
        with self.claimed():
            journal = json.loads(self._journal.read_text())
            self._moves = journal["moves"]
            journal = upgrade_analysis_journal(journal, self._inputs())
            stamps = journal["stamps"]
            if not all(_is_as_left(self.scratch / self._moves[x], Path(x), *both) for x, both in stamps.items()):
                self._journal.unlink()
                for final in map(Path, self._moves):
                    old, near = _beside(final)
                    if old.exists() and not final.exists():
                        old.rename(final)
                    remove(old)
                    remove(near)
                log.info("%s has changed since an analysis was stopped, so this one starts afresh.", self.out)
                return None
            self._finish_moving()
        log.info("The last results of a stopped analysis were moved into %s.", self.out)
        return journal["summary"] if self.resuming and journal["inputs"] == self._inputs() else None
