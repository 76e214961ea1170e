"""Write files_656dbbe. Run it with that commit's package on PYTHONPATH; it uses private names of that version."""

import contextlib
import importlib
import os
import pickle
import shutil
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import programs
import xarray as xr

from hoopejax.cli._app import app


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


os.chdir(Path(__file__).with_name("files_656dbbe"))
write_inputs()
for name, line in programs.COMMANDS.items():
    command(line, "--out", name)
for name, module, function, calls in [
    ("run", "hoopejax.cli._pieces", "write_checkpoint", 6),
    ("twin", "hoopejax.cli._pieces", "write_checkpoint", 2),
    ("sweep", "hoopejax.io._sweep", "_write", 1),
]:
    with interrupted(module, function, calls):
        command(programs.COMMANDS[name], "--out", f"stopped-{name}")
with interrupted("hoopejax.cli._resume", "write_json", 1):
    command(programs.SPEEDY_CALIBRATION, "--cores", "1", "--out", "stopped-calibration")

command(programs.ANALYSIS, "first.nc")
shutil.copy("inflation.nc", "first-inflation.nc")
command(programs.ANALYSIS, "second-analysis.nc")
Path("first.nc").unlink()
Path("inflation.nc").rename("second-inflation.nc")

checkpoint = programs.first_half()
eqx.tree_serialise_leaves("checkpoint.eqx", checkpoint)
Path("checkpoint.pickle").write_bytes(pickle.dumps(checkpoint))
np.save("second-half.npy", programs.second_half(checkpoint))
with interrupted("hoopejax.io._sweep", "_write", 2):
    programs.sweep_of_a_function("stopped-function.npz")
np.save("function.npy", programs.sweep_of_a_function(None)["end"].values)

for path in [*Path().rglob("*.png"), *Path().rglob("lock")]:
    path.unlink()
