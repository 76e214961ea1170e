"""The manual's Python blocks run, and the names, flags and files that it mentions exist."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import hoopejax as hj
from hoopejax.cli._app import app
from tests.io.fortran_files import observation, write_obs_seq_text

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = {page: page.read_text("utf-8") for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}
MANUAL = "\n".join(PAGES.values())


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem == "README" else pytest.mark.slow)
        for page, text in PAGES.items()
        if BLOCK.search(text)
    ],
)
def test_the_code_runs(page, tmp_path):
    """A page's blocks run in order, in a process of their own."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "stations.csv").write_text("lon,lat\n10,50\n")
    write_obs_seq_text(tmp_path / "obs_seq.out", {1: "RADIOSONDE_TEMPERATURE"}, [observation()])
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(PAGES[page])), "utf-8")
    environment = {**os.environ, "MPLBACKEND": "agg"}
    finished = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr[-3000:]


def test_the_api_page_lists_every_public_name_once():
    listed = re.findall(r"^::: hoopejax\.(\S+)$", PAGES[ROOT / "docs/reference/api.md"], re.MULTILINE)
    spaces = {"experiments": hj.experiments, "io": hj.io, "plots": hj.plots, "workflows": hj.workflows}
    public = [name for name in hj.__all__ if name not in spaces]
    public += [f"{space}.{name}" for space, module in spaces.items() for name in module.__all__]
    assert sorted(name for name in listed if not name.startswith("models.speedy.")) == sorted(public)


def test_every_python_name_exists():
    for name in set(re.findall(r"\bhj\.(\w+(?:\.\w+)*)", MANUAL)):
        assert functools.reduce(getattr, name.split("."), hj) is not None


def flags_of(command):
    own = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
    return own.union(*map(flags_of, getattr(command, "commands", {}).values()))


def test_every_flag_exists():
    without_other_programs = re.sub(r"(benchmarks/|pytest |pip install |mkdocs |#SBATCH )[^`\n]*", "", MANUAL)
    mentioned = set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", without_other_programs))
    assert mentioned - flags_of(typer.main.get_command(app)) == {"--help"}


def test_every_file_of_the_repository_exists():
    paths = re.findall(r"(?<![\w./])(?:benchmarks|docs|examples|hoopejax|tests)/[\w/.-]*\w", MANUAL)
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_links_every_page():
    readme = PAGES[ROOT / "README.md"]
    assert [page.name for page in ROOT.glob("docs/**/*.md") if page.relative_to(ROOT).as_posix() not in readme] == []
