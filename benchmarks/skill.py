"""What tuning reaches on the paper's Lorenz96 problem, and how long its command takes.

python benchmarks/skill.py poor-start|sweep|closure [--seeds 0 1 2] [--out DIR] [flags of `hoopejax tune`]

"sweep" is the baseline of "poor-start": the best true error on the same cycles, with a calibrated
climatology.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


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


def swept(seed: int) -> None:
    """The part of the paper's grid that holds the best cell, at the paper's spacing."""
    import numpy as np

    import hoopejax as hj
    from hoopejax.cli import _recipes, _setup

    recipe = _recipes.find_recipe("lorenz96")
    twin = _setup.build(recipe, seed, None, 20)
    constraint = hj.RTC(_setup.calibration_of(recipe, twin, seed).climatology)

    def run(state: float, parameters: float) -> hj.Result:
        letkf = hj.LETKF(twin.letkf.localization, hj.Multiplicative(state, parameters), constraint)
        return twin.run(letkf, save=hj.Save.scores_only())

    axes = {"state": np.linspace(1.35, 1.8, 10), "parameters": np.linspace(1.65, 2.65, 6)}
    errors = hj.sweep(run, axes).parameter_rmse
    best = errors.isel(errors.argmin(...))
    print(f"seed {seed}  parameter_rmse {best.item():.3f} at", [best[name].item() for name in axes], flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("case", choices=[*FLAGS, "sweep"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--out", type=Path, help="Keep each seed's results in this folder.")
    chosen, more = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        for each in chosen.seeds:
            if chosen.case == "sweep":
                swept(each)
            else:
                tuned(each, FLAGS[chosen.case] + more, (chosen.out or Path(scratch)) / f"seed-{each}")
