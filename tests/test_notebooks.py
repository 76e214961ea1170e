import os
import re
import sys
import tempfile
import types
from pathlib import Path
from subprocess import CompletedProcess
from unittest import mock

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from tests.models.speedy.quick import QUICK_FLAGS

FOLDER = Path(__file__).parents[1] / "notebooks"
FIGURES = {
    "1_hoope_in_five_minutes": 4,
    "2_a_thousand_inflation_settings": 3,
    "3_gradients": 6,
    "4_speedy_convection": 5,
    "5_your_own_model_and_data": 4,
    "6_from_a_gauge_to_a_forecast": 4,
    "7_which_method": 3,
}
SIZES = {"tiny": {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "XLA_FLAGS": QUICK_FLAGS}, "cpu": {}}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs_of(name, size, folder):
    notebook = read(name)
    # A socket's path may have only about 100 characters, which pytest's folders can exceed.
    with tempfile.TemporaryDirectory() as sockets:
        kernel = AsyncKernelManager(
            # With no folder to search, "python3" is this interpreter rather than a kernel of the user's.
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            **({} if os.name == "nt" else {"transport": "ipc", "ip": f"{sockets}/kernel"}),
        )
        NotebookClient(notebook, kernel, timeout=1800, startup_timeout=300).execute(
            cwd=str(folder),
            env={**os.environ, **SIZES[size], "HOOPEJAX_NOTEBOOK_SIZE": size},
            cleanup_kc=True,
        )
    return [output for cell in code_cells(notebook) for output in cell.outputs]


@pytest.mark.parametrize("size", ["tiny", pytest.param("cpu", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FIGURES)
def test_it_runs_and_draws_its_figures(name, size, tmp_path):
    outputs = outputs_of(name, size, tmp_path)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == FIGURES[name]
    text = "\n".join(output.get("text") or output.data.get("text/plain", "") for output in outputs)
    assert not re.search(r"\bnan\b|Diverged: True", text, re.IGNORECASE), text
    if "inflation" in name:  # A benchmark means nothing unless the baseline computes the same.
        assert float(re.search(r"Largest relative difference .*: (\S+)", text)[1]) < 1e-2


def test_all_are_listed_valid_and_without_outputs():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(FIGURES)
    for notebook in map(read, FIGURES):
        nbformat.validate(notebook)
        assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@pytest.fixture
def first_cell(monkeypatch, tmp_path):
    """Runs it beside a mock of Colab, and returns what pip was asked to install."""
    (cell,) = {read(name).cells[0].source for name in FIGURES}
    owners = {"numpy": ["numpy"], "yaml": ["PyYAML"], "never_imported": ["optax"]}
    monkeypatch.setattr("importlib.metadata.packages_distributions", lambda: owners)
    monkeypatch.setattr("importlib.metadata.version", lambda name: "2.1.3")
    monkeypatch.setitem(sys.modules, "yaml", types.ModuleType("yaml"))
    monkeypatch.chdir(tmp_path)

    def run(*, on_colab=True, installed=False, source="", uploads=(), status=0):
        monkeypatch.delitem(sys.modules, "google.colab", raising=False)
        if on_colab:
            files = types.SimpleNamespace(upload=lambda: dict.fromkeys(uploads, b""))
            monkeypatch.setitem(sys.modules, "google.colab", types.SimpleNamespace(files=files))
        present, package = ["jax", "libtpu", *["hoopejax"] * installed], types.SimpleNamespace(version="0.12.1")
        monkeypatch.setattr("importlib.metadata.distributions", lambda name: [package] * (name in present))
        monkeypatch.setattr(
            "subprocess.run", pip := mock.Mock(return_value=CompletedProcess([], status, "", "No room"))
        )
        exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return [call.args[0][6:] for call in pip.call_args_list]

    return run


def test_the_first_cell_installs_only_on_colab_and_only_once(first_cell):
    assert first_cell(source="my copy.whl") == [["my copy.whl", "jax>=0.12.1", "jax[tpu]"]]
    assert first_cell(on_colab=False) == first_cell(installed=True) == []


def test_the_first_cell_keeps_what_is_loaded_and_shows_why_pip_failed(first_cell):
    with pytest.raises(RuntimeError, match="No room"):
        first_cell(source="my copy.whl", status=1)
    assert sorted(Path("loaded.txt").read_text().split()) == ["PyYAML==2.1.3", "numpy==2.1.3"]


def test_the_first_cell_offers_an_upload(first_cell):
    assert first_cell(uploads=["notes.txt", "hoopejax-main.zip"])[0][0] == "./hoopejax-main.zip"
    with pytest.raises(ValueError, match="was uploaded"):
        first_cell(uploads=["notes.txt"])
