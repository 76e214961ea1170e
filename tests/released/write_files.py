"""Write files_COMMIT: `python write_files.py COMMIT`, with a checkout of that commit on PYTHONPATH.

The lake's model and TOML file are those of the first release. To stop a job, it uses private names of the version.
"""

import contextlib
import importlib
import os
import shutil
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import programs
import xarray as xr

import hoopejax
from hoopejax.cli._app import app

# By commit, the modules that write the checkpoints of runs and of sweeps, and the record of a job.
WRITERS = {
    "656dbbe": ("hoopejax.cli._pieces", "hoopejax.io._sweep", "hoopejax.cli._resume"),
    "aad4885": ("hoopejax.storage._pieces", "hoopejax.storage._sweep", "hoopejax.storage._job"),
}


def command(line, *more):
    app([*line.split(), *more], standalone_mode=False)


@contextlib.contextmanager
def interrupted(module, name, calls):
    """Press Ctrl-C once a function has been called so often."""
    module, left = importlib.import_module(module), iter(range(calls - 1))
    function = getattr(module, name)

    def count(*arguments, **options):
        returned = function(*arguments, **options)
        if next(left, None) is None:
            raise KeyboardInterrupt
        return returned

    setattr(module, name, count)
    with contextlib.suppress(KeyboardInterrupt, RuntimeError):
        yield
    setattr(module, name, function)


def write_inputs():
    rng, days = np.random.default_rng(0), np.arange(1, 25)
    level = 4 + 1.5 * np.sin(days / 3) + rng.normal(0, 0.1, 24)
    gauge = {"time": pd.date_range("2024-01-02", periods=24), "variable": "level", "value": level.round(3)}
    pd.DataFrame(gauge | {"error_std": 0.1}).to_csv("inputs/gauge.csv", index=False)
    members = xr.Dataset({"u": (("member", "x"), rng.normal(size=(5, 8)))}, {"x": np.arange(8.0)})
    members.to_netcdf("inputs/members.nc", format="NETCDF3_CLASSIC")
    ring = {"variable": "u", "x": [1, 3, 7.5], "value": [2.5, -3, 2.25], "error_std": 0.5}
    pd.DataFrame(ring).to_csv("inputs/ring.csv", index=False)


release, here = sys.argv[1], Path(__file__).resolve().parent
runs, sweeps, jobs = WRITERS[release]
commands = programs.COMMANDS
stops = [("run", runs, "write_checkpoint", 6), ("twin", runs, "write_checkpoint", 2), ("sweep", sweeps, "_write", 1)]
if release != "656dbbe":
    inputs = shutil.copytree(here / "files_656dbbe/inputs", here / f"files_{release}/inputs")
    shutil.copy(here / "files_656dbbe/.gitattributes", inputs.parent)
    for name in ("reservoir.toml", "reservoir.py", "rain.csv"):
        shutil.copy(Path(hoopejax.__file__).parents[1] / "examples/own_model" / name, inputs)
    commands = commands | programs.SINCE_AAD4885
    stops += [(name, runs, "write_checkpoint", 2) for name in ("reservoir", "learning")]
os.chdir(here / f"files_{release}")
write_inputs()
for name, line in commands.items():
    command(line, "--out", name)
for name, module, function, calls in stops:
    with interrupted(module, function, calls):
        command(commands[name], "--out", f"stopped-{name}")
with interrupted(jobs, "write_json", 1):
    command(programs.SPEEDY_CALIBRATION, "--cores", "1", "--out", "stopped-calibration")

command(programs.ANALYSIS, "first.nc")
shutil.copy("inflation.nc", "first-inflation.nc")
command(programs.ANALYSIS, "second-analysis.nc")
Path("first.nc").unlink()
Path("inflation.nc").rename("second-inflation.nc")

checkpoint = programs.first_half()
eqx.tree_serialise_leaves("checkpoint.eqx", checkpoint)
np.save("second-half.npy", programs.second_half(checkpoint))
with interrupted(sweeps, "_write", 2):
    programs.sweep_of_a_function("stopped-function.npz")
np.save("function.npy", programs.sweep_of_a_function(None)["end"].values)

for path in [*Path().rglob("*.png"), *Path().rglob("lock")]:
    path.unlink()
