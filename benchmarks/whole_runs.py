"""Whole runs on large grids and as commands: `python benchmarks/whole_runs.py [CASE ...]`.

Times are CPU time, and the least of a few repeats after compilation. Pin all but the commands to one core. If
HOOPEJAX_BASELINE names another checkout, the commands of that one are timed too.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import hoopejax as hj
from hoopejax.experiments.benchmark._timing import Measurement, Workload, measure

HERE = Path(__file__).parent
Figures = dict[str, float]


def on_cpu(work: Workload) -> Measurement:
    return measure(work, jax.devices("cpu")[0], time.process_time)


def scaling() -> None:
    """Lorenz96, half observed, 20 members; per cycle"""
    random, cycles, letkf = np.random.default_rng(0), 4, hj.LETKF(hj.GaspariCohn(4.0), hj.Multiplicative(1.08))

    def run(members: jax.Array, values: jax.Array) -> jax.Array:
        size = members.shape[1]
        observations = hj.Observations(values, 1.0, network=hj.Network(x=np.arange(0, size, 2)))
        return hj.assimilate(hj.Lorenz96(size), letkf, hj.Ensemble(members), observations).state.mean

    for size in (4000, 40_000):
        found = on_cpu(Workload(run, (random.normal(size=(20, size)), random.normal(size=(cycles, size // 2)))))
        times = f"{1e3 * found.seconds / cycles:.1f} ms, compilation {found.compile_seconds:.1f} s"
        print(f"  {size:,} variables: {times}, buffers {found.memory / 1e6:.1f} MB", flush=True)


def cold_command(checkout: str | Path, *arguments: str) -> Figures:
    """A whole command of some checkout, on all cores and with nothing compiled."""
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "PYTHONPATH": str(Path(checkout).resolve()), "JAX_COMPILATION_CACHE_DIR": folder}
        cpu, wall = sum(os.times()[2:4]), time.perf_counter()
        command = [sys.executable, "-m", "hoopejax", *arguments]
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        figures = {"cpu": sum(os.times()[2:4]) - cpu, "wall": time.perf_counter() - wall}
    print(f"  {' '.join(arguments)}, {checkout}: CPU {figures['cpu']:.1f} s, wall {figures['wall']:.1f} s", flush=True)
    return figures


def compare_command(*arguments: str, turns: int = 1) -> None:
    checkouts = [HERE.parent, *filter(None, [os.environ.get("HOOPEJAX_BASELINE")])]
    rounds = [[cold_command(checkout, *arguments) for checkout in checkouts] for _ in range(turns)]
    ours, *baseline = (min(runs, key=lambda figures: figures["cpu"]) for runs in zip(*rounds, strict=True))
    if baseline:
        print(f"  => the baseline over ours: {baseline[0]['cpu'] / ours['cpu']:.2f}x")


def run_command() -> None:
    """hoopejax run lorenz96, with nothing compiled"""
    compare_command("run", "lorenz96", turns=3)


def sweep_command() -> None:
    """One method and size of hoopejax sweep lorenz96, with nothing compiled"""
    compare_command("sweep", "lorenz96", "--method", "rtc", "--members", "20", "--climatology", "12,3")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (scaling, run_command, sweep_command)}
    if unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"There is no case {min(unknown)!r}. Choose from {', '.join(cases)}.")
    for name in sys.argv[1:] or cases:
        print(f"{name}: {cases[name].__doc__}", flush=True)
        cases[name]()
