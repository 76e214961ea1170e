"""Each method beside DAPPER's: `python benchmarks/methods.py [WORD ...]` runs the rows whose titles hold all the words.

Our score is the median of three truths, and DAPPER's is the one that it records. Times are CPU time for one cycle, so
pin this to one core. DAPPER is installed into an environment of its own in the user's cache, unless DAPPER_PYTHON
names an interpreter that has it.
"""

import functools
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import platformdirs

import hoopejax as hj
from hoopejax.experiments.lorenz._setup import _perfect_model

TRUTHS, DAPPER_CYCLES = 3, (10, 110)  # DAPPER's time is the difference of two runs, so its start does not count.


class SetUp(NamedTuple):
    """DAPPER's module, the model's steps in a cycle, our twin of it, and the length of our runs."""

    module: str
    steps: int
    twin: Callable[..., hj.Experiment]
    cycles: int


def twin(model: hj.Model, error_std: float, interval: float, stride: int = 1) -> Callable[..., hj.Experiment]:
    return functools.partial(_perfect_model, model, hj.LETKF(), error_std, interval, stride=stride)


SET_UPS = {
    "A": SetUp("Lorenz96.sakov2008", 1, hj.experiments.sakov2008, 5000),
    "A every 0.6": SetUp("Lorenz96.sakov2008", 12, functools.partial(hj.experiments.sakov2008, interval=0.6), 2000),
    "B": SetUp("Lorenz96.bocquet2010", 1, twin(hj.Lorenz96(10), 1.5**0.5, 0.05, stride=2), 3000),
    "C": SetUp("Lorenz96.spantini2019", 20, hj.experiments.spantini2019, 2000),
    "D": SetUp("Lorenz63.anderson2010rhf", 12, twin(hj.Lorenz63(), 8**0.5, 0.12), 5000),
    "E": SetUp("Lorenz63.sakov2012", 25, hj.experiments.sakov2012, 3000),
}
ROWS = [  # The set-up, DAPPER's method and its settings, and its recorded score.
    ("A", "LETKF", {"N": 7, "infl": 1.04, "rot": True, "loc_rad": 4}, 0.22),
    ("A", "LETKF", {"N": 20, "infl": 1.04, "rot": True, "loc_rad": 4}, math.nan),
    ("A", "EnKF", {"upd_a": "PertObs", "N": 40, "infl": 1.06}, 0.22),
    ("A", "EnKF", {"upd_a": "PertObs", "N": 28, "infl": 1.08}, 0.24),
    ("E", "EnKF", {"upd_a": "PertObs", "N": 100, "infl": 1.01}, 0.56),
    ("A", "SL_EAKF", {"N": 7, "infl": 1.07, "rot": True, "loc_rad": 6}, 0.23),
    ("A", "EnKF", {"upd_a": "Serial", "N": 28, "infl": 1.02, "rot": True}, 0.18),
    ("D", "EnKF", {"upd_a": "Serial", "N": 20, "infl": 1.01, "rot": True}, 0.87),  # Its SL_EAKF with no taper.
    ("E", "PartFilt", {"N": 100, "reg": 2.4, "NER": 0.3}, 0.38),
    ("E", "PartFilt", {"N": 800, "reg": 0.9, "NER": 0.2}, 0.28),
    ("B", "PartFilt", {"N": 800, "reg": 0.8, "NER": 0.2}, 0.25),
    ("A every 0.6", "iEnKS", {"upd_a": "Sqrt", "N": 25, "infl": 1.2, "rot": True, "Lag": 1}, 0.46),
    ("C", "iEnKS", {"upd_a": "Sqrt", "N": 40, "infl": 1.1, "Lag": 2}, 0.52),
    ("E", "iEnKS", {"upd_a": "Sqrt", "N": 10, "infl": 1.02, "rot": True, "Lag": 1}, 0.31),
]


def our_method(name: str, settings: dict[str, Any]) -> hj.Method:
    """What DAPPER's method is here. Its factor of inflation multiplies the anomalies, and ours the covariance."""
    if name == "PartFilt":
        return hj.ParticleFilter(bandwidth=settings["reg"], resample_below=settings["NER"])
    radius = settings.get("loc_rad", math.inf)
    arguments = (None if math.isinf(radius) else hj.GaspariCohn(radius), hj.Multiplicative(settings["infl"] ** 2))
    if name == "iEnKS":
        return hj.IEnKS(*arguments, rotate=settings.get("rot", False), lag=settings["Lag"])
    kinds = {"LETKF": hj.LETKF, "PertObs": hj.EnKF, "Serial": hj.EAKF, "SL_EAKF": hj.EAKF}
    return kinds[settings.get("upd_a", name)](*arguments, rotate=settings.get("rot", False))


def dapper_python() -> str:
    """An interpreter that has DAPPER, which needs Python 3.12 or later."""
    if given := os.environ.get("DAPPER_PYTHON"):
        return given
    folder = platformdirs.user_cache_path("hoopejax") / "dapper"
    python = str(folder / "bin" / "python")
    if not (folder / "ready").exists():
        if sys.version_info < (3, 12):
            sys.exit("DAPPER needs Python 3.12. Run this with it, or set DAPPER_PYTHON.")
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "dapper==1.8.1"], check=True)
        (folder / "ready").touch()
    return python


def dapper_seconds(rows: list[tuple]) -> list[float]:
    runs = [(*SET_UPS[set_up][:2], name, settings, DAPPER_CYCLES) for set_up, name, settings, _ in rows]
    command = [dapper_python(), Path(__file__).parent / "dapper_runs.py", json.dumps(runs)]
    return json.loads(subprocess.check_output(command, env={**os.environ, "MPLBACKEND": "agg"}).splitlines()[-1])


def measure(set_up: SetUp, method: hj.Method, members: int) -> tuple[list[float], float, float]:
    """Each truth's score, the least seconds of a cycle, and what the first run took beyond that."""
    scores, seconds = [], []
    for seed in range(TRUTHS):
        experiment = jax.block_until_ready(set_up.twin(jax.random.key(seed), cycles=set_up.cycles, members=members))
        started = time.process_time()
        scores.append(float(experiment.run(method).scores.state.mean_rmse))
        seconds.append(time.process_time() - started)
    return scores, min(seconds) / set_up.cycles, seconds[0] - min(seconds)


def title(row: tuple) -> str:
    return f"{row[0]} | {row[1]}({', '.join(f'{name}={value}' for name, value in row[2].items())})"


if __name__ == "__main__":
    rows = [row for row in ROWS if all(word in title(row) for word in sys.argv[1:])]
    print("| Set-up | DAPPER's method | Its score | Ours | Its µs | Ours | Times as quick | Compilation, s |")
    for row, theirs in zip(rows, dapper_seconds(rows), strict=True):
        set_up, name, settings, recorded = row
        scores, ours, compilation = measure(SET_UPS[set_up], our_method(name, settings), settings["N"])
        found = f"{np.median(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"
        speed = f"{1e6 * theirs:,.0f} | {1e6 * ours:,.0f} | {theirs / ours:.0f} | {compilation:.1f}"
        print(f"| {title(row)} | {recorded:.2f} | {found} | {speed} |", flush=True)
