"""Consoles and file systems unlike the usual Linux ones, and the commands' cache."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from hoopejax.cli import main
from hoopejax.cli._app import app
from hoopejax.io import _output
from hoopejax.storage._cache import trim_compilation_cache


def every_command(group=None, words=()):
    group = group or typer.main.get_command(app)
    below = getattr(group, "commands", {})
    return [words, *(line for name, part in below.items() for line in every_command(part, (*words, name)))]


@pytest.fixture
def on_console(monkeypatch, tmp_path):
    """Run a command whose streams have an encoding and no mercy. It gives the status and all the output."""

    def run(encoding, *words):
        streams = [io.TextIOWrapper(io.BytesIO(), encoding) for _ in range(2)]
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.chdir(tmp_path)
            patch.setattr("os.environ", dict(os.environ))
            for name, value in zip(("argv", "stdout", "stderr"), (["hoopejax", *words], *streams), strict=True):
                patch.setattr(sys, name, value)
            main()
        for stream in streams:
            stream.flush()
        # Typer takes an ASCII stream for a misconfigured one, and writes its own pages there in UTF-8.
        written = b"".join(stream.buffer.getvalue() for stream in streams)
        return stop.value.code, written.decode(encoding.replace("ascii", "utf-8"))

    return run


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize("words", every_command(), ids=" ".join)
def test_every_help_page_prints(on_console, words, encoding):
    status, text = on_console(encoding, *words, "--help")
    assert (status, text[:15]) == (0, "Usage: hoopejax")
    assert "\\u" not in text


def test_what_a_console_lacks_is_spelled_out(on_console):
    assert on_console("cp1252", "run", "é σ×√2")[1].startswith("Error: There is no experiment 'é sigma×sqrt2'")
    assert on_console("ascii", "run", "é σ×√2")[1].startswith(r"Error: There is no experiment '\xe9 sigmaxsqrt2'")


@pytest.mark.slow
def test_a_run_with_foreign_names_under_an_ascii_locale(tmp_path):
    inputs = Path(__file__).parents[1] / "released/files_656dbbe/inputs"
    for name in ("lake.py", "lake.toml", "gauge.csv"):
        text = (inputs / name).read_text("utf-8").replace("level", "水位").replace("state.水位", 'state."水位"')
        (tmp_path / name).write_text(text, "utf-8")
    plain = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    words = [sys.executable, "-m", "hoopejax", "run", "lake.toml", "--method", "rtc", "--out", "résultats"]
    done = subprocess.run(words, cwd=tmp_path, env=os.environ | plain, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert rb"\u6c34\u4f4d" in done.stdout
    assert {"rtc.nc", "summary.json"} <= {path.name for path in (tmp_path / "résultats").iterdir()}


def test_a_rename_waits_for_a_reader_as_windows_needs(tmp_path, monkeypatch):
    refusals, replace = [PermissionError] * 2, Path.replace

    def refuse(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr(_output, "_PATIENCE", (0, 0))
    with _output.whole_file(tmp_path / "a") as partial:
        partial.write_text("whole")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_the_cache_keeps_the_programs_last_used(tmp_path):
    for name, used, made in (("old", 1, 1), ("reused", 4, 0), ("new", 3, 3), ("older", 0, 0)):
        (tmp_path / f"{name}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{name}-cache", (used, made))
    trim_compilation_cache(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"reused-cache", "new-cache"}
