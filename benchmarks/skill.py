"""What tuning reaches on the paper's Lorenz96 problem, and how long its command takes.

python benchmarks/skill.py poor-start|sweep|closure|control [--seeds 0 1 2] [--out DIR] [flags of `hoopejax tune`]

"sweep" is the baseline of "poor-start": the best true error on the same cycles, with a calibrated
climatology. "control" is that of "closure": least squares of the true F on the true X, with no filter.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import scipy.signal

import hoopejax as hj

FLAGS = {
    "poor-start": ["--members", "20", "--inflation", "1.05,1.05", "--climatology", "11,0.5"],
    "closure": ["--members", "40", "--learn-closure", "--lag", "8"],
}
SCORES = (
    "state_rmse",
    "parameter_rmse",
    "parameter_correlation",
    "smoothed_parameter_rmse",
    "innovation_loss",
)


def children_cpu() -> float:
    return sum(os.times()[2:4])


def tuned(seed: int, flags: list[str], out: Path) -> None:
    command = [sys.executable, "-m", "hoopejax", "tune", "lorenz96", "--seed", str(seed), "--out", str(out)]
    cpu, wall = children_cpu(), time.perf_counter()
    subprocess.run([*command, *flags], check=True, stdout=subprocess.DEVNULL)
    cpu, wall = children_cpu() - cpu, time.perf_counter() - wall
    scores = json.loads((out / "summary.json").read_text())["methods"]["rtc"]
    shown = (f"{name} {scores[name]:.3f}" for name in SCORES if scores.get(name) is not None)
    before = scores["before"]["parameter_rmse"]
    print(
        f"seed {seed}",
        *shown,
        f"before {before}",
        f"cpu {cpu:.0f} s",
        f"wall {wall:.0f} s",
        sep="  ",
        flush=True,
    )


def swept(seed: int, out: Path) -> None:
    """The part of the paper's grid that holds the best cell, at the paper's spacing."""
    twin = hj.experiments.two_scale_lorenz96(jax.random.key(seed), cycles=7200)
    constraint = hj.RTC(hj.workflows.calibrate("lorenz96", seed=seed, out=out).climatology)

    def run(state: float, parameters: float) -> hj.Result:
        letkf = hj.LETKF(twin.letkf.localization, hj.Multiplicative(state, parameters), constraint)
        return twin.run(letkf, save=hj.Save.scores_only())

    axes = {"state": np.linspace(1.35, 1.8, 10), "parameters": np.linspace(1.65, 2.65, 6)}
    errors = hj.sweep(run, axes).parameter_rmse
    best = errors.isel(errors.argmin(...))
    print(f"seed {seed}  parameter_rmse {best.item():.3f} at", [best[name].item() for name in axes], flush=True)


def control(seed: int) -> None:
    """The linear closure's own inputs, taken from the truth, and fitted on the training cycles."""
    twin = hj.experiments.two_scale_lorenz96(jax.random.key(seed), cycles=7200)
    x, forcing = np.asarray(twin.truth.state, float), np.asarray(twin.truth.parameters, float)
    means = [scipy.signal.lfilter([1 - kept], [1, -kept], x, axis=0) for kept in np.exp(-1 / np.array([2, 6, 18]))]
    inputs = np.stack([np.ones_like(x), *(np.roll(x, shift, 1) for shift in range(-2, 3)), *means], -1)
    training, scored = slice(100, twin.spin_up), slice(twin.spin_up, None)  # The running means need 100 to settle.
    weights = np.linalg.lstsq(inputs[training].reshape(-1, inputs.shape[-1]), forcing[training].ravel())[0]
    print(f"seed {seed}  parameter_rmse {np.sqrt(np.mean((inputs @ weights - forcing)[scored] ** 2)):.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("case", choices=[*FLAGS, "sweep", "control"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--out", type=Path, help="Keep each seed's results in this folder.")
    chosen, more = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        for each in chosen.seeds:
            folder = (chosen.out or Path(scratch)) / f"seed-{each}"
            if chosen.case == "sweep":
                swept(each, folder)
            elif chosen.case == "control":
                control(each)
            else:
                tuned(each, FLAGS[chosen.case] + more, folder)
