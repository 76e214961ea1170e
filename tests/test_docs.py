"""The Python blocks of the README and the manual run, each page in order in a process of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hoopejax as hj
from tests.io.fortran_files import observation, write_obs_seq_text

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem, marks=() if page.stem == "README" else pytest.mark.slow) for page in PAGES],
)
def test_the_code_runs(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "stations.csv").write_text("lon,lat\n10,50\n")
    write_obs_seq_text(tmp_path / "obs_seq.out", {1: "RADIOSONDE_TEMPERATURE"}, [observation()])
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    environment = {**os.environ, "MPLBACKEND": "agg"}
    finished = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr[-3000:]


def test_the_api_page_lists_every_public_name_once():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    listed = re.findall(r"^::: hoopejax\.(\S+)$", page, re.MULTILINE)
    spaces = {"experiments": hj.experiments, "io": hj.io, "plots": hj.plots, "workflows": hj.workflows}
    public = [name for name in hj.__all__ if name not in spaces]
    public += [f"{space}.{name}" for space, module in spaces.items() for name in module.__all__]
    assert sorted(name for name in listed if not name.startswith("models.speedy.")) == sorted(public)
