"""The example that cycles an external program through `hoopejax analyze`."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from hoopejax.cli._app import app

SCRIPT = Path(__file__).parents[2] / "examples" / "external_model" / "cycle.py"


def check(scores):
    assert scores["analysis RMSE"] < scores["free run RMSE"] / 2
    assert abs(scores["forcing"] - 8) < 1  # It starts 2 away.


@pytest.mark.slow
def test_twenty_cycles_beat_the_free_run(tmp_path, capsys):
    spec = importlib.util.spec_from_file_location("cycle", SCRIPT)
    cycle = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(cycle)
    # The model runs as a program. The analyses run here, so that JAX starts once.
    cycle.hoopejax = lambda *words: typer.main.get_command(app).main(list(map(str, words)), standalone_mode=False)
    check(cycle.run(tmp_path))
    assert capsys.readouterr().out.count("20 used") == 20


@pytest.mark.slow
def test_the_script_as_users_run_it(tmp_path):
    done = subprocess.run([sys.executable, SCRIPT, tmp_path / "run"], capture_output=True, text=True, check=True)
    check({name: float(value) for name, value in (line.split(": ") for line in done.stdout.splitlines()[-3:])})
