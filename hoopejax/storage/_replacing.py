"""Replacing a folder's results, so that it never holds those of two jobs and a job that fails loses none."""

import contextlib
import json
import re
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._errors import InputError
from ..io._netcdf import open_netcdf, text_attribute
from ..io._output import figure_mark

_METHOD = "(nohoope|pso|rtc|letkf|free|fixed)"
_RECORDS = re.compile(rf"summary\.json|({_METHOD}|truth|sweep|simulation|speedy)\.nc")
_REUSABLE = re.compile(rf"climatology\.nc|tuned_{_METHOD}\.json")
_TABLES = {"river": {"forecasts.csv", "parameters.csv"}, "speedy": {"scores.csv", "withheld.csv"}}


def _settings(path: Path) -> dict[str, Any] | None:
    """The settings that a file records, if hoopejax wrote it."""
    with contextlib.suppress(InputError, OSError, ValueError, KeyError, TypeError):
        if path.suffix == ".json":
            record = json.loads(path.read_bytes())
        else:
            with open_netcdf(path) as file:
                record = {name: json.loads(text_attribute(file, name)) for name in ("settings", "versions")}
        return record["settings"] if "hoopejax" in record["versions"] else None
    return None


def results_in(out: Path, inputs: Collection[Path]) -> list[Path]:
    """The files that commands wrote to a folder and that still have their names, apart from a job's `inputs`.

    A climatology or a tuned filter that is older than the summary was kept as an input, and so is no result.
    """
    summary, files = _settings(out / "summary.json"), {path.name: path for path in out.glob("*") if path.is_file()}
    tables = _TABLES.get((summary or {}).get("experiment", ""), set())

    def is_result(path: Path) -> bool:
        if path.suffix == ".png":
            with path.open("rb") as file:
                return figure_mark(path).encode() in file.read(1024)
        if _REUSABLE.fullmatch(path.name) and (own := _settings(path)) is not None:
            return all(own.get(key) == (summary or own).get(key) for key in ("flags", "seed"))
        if _RECORDS.fullmatch(path.name):
            return _settings(path) is not None
        return path.name in tables and tables <= files.keys()

    return [path for path in files.values() if path.resolve() not in inputs and is_result(path)]


def set_aside(paths: Collection[Path], aside: Path) -> None:
    """Move files to a folder, the summary first. What an earlier job had set aside there is dropped."""
    shutil.rmtree(aside, ignore_errors=True)
    for path in sorted(paths, key=lambda path: path.name != "summary.json"):
        aside.mkdir(exist_ok=True)
        path.rename(aside / path.name)


def put_back(aside: Path, out: Path, inputs: Collection[Path]) -> None:
    """Undo `set_aside`, in place of what a job has written since."""
    if aside.exists():
        for path in results_in(out, inputs):
            path.unlink()
        for path in sorted(aside.iterdir(), key=lambda path: path.name == "summary.json"):
            path.replace(out / path.name)
        aside.rmdir()
