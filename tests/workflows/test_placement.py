"""The workflows give small work to the CPU. Where there is no accelerator, one is pretended."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hoopejax as hj
from hoopejax import _placement
from hoopejax.calibration import _calibrate
from hoopejax.config._toml import ExperimentFile
from hoopejax.experiments import _free_runs
from hoopejax.tuning import _tune
from hoopejax.workflows import _run, _sweep

from ..stopping import empty_figures  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile", "empty_figures")


class Seen(Exception):
    """Ends a workflow once its device is known."""


@pytest.fixture
def watch(tmp_path, monkeypatch):
    """`watch(owner, name)` gives a list of the default device at each call of that function. None is JAX's own."""
    inputs = Path(__file__).parents[1] / "released/files_656dbbe/inputs"
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "lake"))
    monkeypatch.setattr(_placement, "default_platform", lambda: jax.default_device.value or "gpu")

    def watch(owner, name, stop=True):
        function, seen = getattr(owner, name), []

        def spy(*arguments, **keywords):
            seen.append(jax.default_device.value)
            if stop:
                raise Seen
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, spy)
        return seen

    return watch


@pytest.mark.parametrize(("workflow", "owner", "step"), [("run", _run, "run_in_chunks"), ("tune", _tune, "tune")])
@pytest.mark.parametrize(
    ("small", "device", "truth", "cycles"),
    [(10_000, "auto", "cpu", "cpu"), (5, "auto", "cpu", None), (1, "auto", None, None), (1, "cpu", "cpu", "cpu")],
)
def test_each_step_goes_where_its_size_says(watch, monkeypatch, workflow, owner, step, small, device, truth, cycles):
    monkeypatch.setattr(_placement, "SMALL", small)
    built, stepped = watch(ExperimentFile, "build", stop=False), watch(owner, step)
    with pytest.raises(Seen):
        getattr(hj.workflows, workflow)("lake.toml", method="nohoope", device=device)
    assert (built, stepped) == ([truth], [cycles])
    assert jax.default_device.value is None


def test_a_sweep_keeps_the_default_device_for_its_grid_alone(watch):
    built, swept = watch(ExperimentFile, "build", stop=False), watch(_sweep, "sweep", stop=False)
    scored = watch(_sweep._InflationSweep, "_scores", stop=False)
    hj.workflows.sweep("lake.toml", method="nohoope", members=4, grid=1)
    assert (built, swept, scored[-1]) == (["cpu"], [None], "cpu")


def test_chains_go_to_the_cpu_in_a_workflow_but_not_in_a_library_call(watch):
    sampled = watch(_calibrate, "_calibrate")
    runs = hj.ClimateRuns(np.arange(3.0), np.arange(3.0), 0.0, 2.0)
    with pytest.raises(Seen):
        hj.calibrate(runs, 1.0, 1.0, jax.random.key(0))
    with pytest.raises(Seen), _placement.on_device("auto"):
        hj.calibrate(runs, 1.0, 1.0, jax.random.key(0))
    assert sampled == [None, "cpu"]


def test_a_free_run_goes_by_its_size(watch):
    seen = watch(_free_runs, "on_attractor")
    for size in (40, 10_000):
        with pytest.raises(Seen):
            hj.workflows.simulate("lorenz96", size=size)
    assert seen == ["cpu", None]


@pytest.mark.parametrize(("workflow", "name"), [("run", "lake.toml"), ("sweep", "lorenz96"), ("simulate", "lorenz63")])
def test_a_device_that_is_not_there_is_refused_before_anything_is_written(watch, workflow, name):
    absent = "gpu" if jax.default_backend() == "tpu" else "tpu"
    with pytest.raises(hj.InputError, match=f"device='{absent}': JAX finds no {absent.upper()}"):
        getattr(hj.workflows, workflow)(name, device=absent, out="out")
    assert not Path("out").exists()


COMMAND = """
import os, sys
import jax.extend.backend
from hoopejax.cli import main
from hoopejax.workflows import _task

def start():
    print("accelerator")
    raise RuntimeError("There is none.")

def build(*arguments, **keywords):
    jax.devices()
    print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
    sys.exit()

jax.extend.backend.register_backend_factory("pretended", start)
_task.Task.build = build
main()
"""


@pytest.mark.parametrize(
    ("line", "chosen", "printed"),
    [
        ("run lorenz96", {}, "false"),
        ("run lorenz96 --members 1000", {"XLA_PYTHON_CLIENT_PREALLOCATE": "0"}, "accelerator 0"),
    ],
)
def test_a_command_starts_the_accelerator_only_if_it_has_work_for_it(tmp_path, line, chosen, printed):
    unset = ("JAX_PLATFORMS", "XLA_PYTHON_CLIENT_PREALLOCATE")
    env = {name: value for name, value in os.environ.items() if name not in unset} | chosen
    done = subprocess.run(
        [sys.executable, "-c", COMMAND, *line.split()], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout.split() == printed.split(), done.stderr
