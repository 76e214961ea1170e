"""Time and memory of `hoopejax analyze` as the ensemble grows.

    python benchmarks/analyze.py [--sizes 1 10 100] [--folder DIR] [flags of analyze, such as --float32]

Size 1 has 40 members of two fields on 48 × 96 points and 10 levels, and 5,000 scattered observations. A larger size
has that many times the points and the observations, and a radius that keeps about 400 within reach of a point.
The baseline is the least that a plain LETKF needs: LAPACK's `eigh` of one matrix for each point and level, on one
core. Each analysis is a new process with new places. All share one compilation cache, which starts empty.
Size 100 needs 4.5 GB of disk.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import netCDF4
import numpy as np
import pandas as pd

MEMBERS, LEVELS, FIELDS = 40, 10, ("t", "u")


def write_inputs(folder: Path, size: float, rng: np.random.Generator) -> int:
    """Write the files a member at a time, and return the number of local analyses."""
    rows, count = round(48 * math.sqrt(size)), round(5000 * size)
    axes = {
        "level": np.linspace(1000, 100, LEVELS),
        "lat": np.linspace(-89, 89, rows),
        "lon": np.linspace(0, 360, 2 * rows, endpoint=False),
    }
    with netCDF4.Dataset(folder / "ensemble.nc", "w") as file:
        file.createDimension("member", MEMBERS)
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["level"].units = "hPa"
        for name in FIELDS:
            variable = file.createVariable(name, "f4", ("member", *axes))
            for member in range(MEMBERS):
                variable[member] = rng.standard_normal(variable.shape[1:], np.float32)
    places = {
        "lon": rng.uniform(0, 360, count),
        "lat": np.degrees(np.arcsin(rng.uniform(-0.999, 0.999, count))),
        "level": rng.uniform(100, 1000, count),
    }
    table = pd.DataFrame({"variable": rng.choice(FIELDS, count), **places, "value": rng.standard_normal(count)})
    table.assign(error_std=1).to_csv(folder / "observations.csv", index=False)
    return 2 * rows**2 * LEVELS


def eigh_seconds(rng: np.random.Generator) -> float:
    """The processor time of one decomposition."""
    roots = rng.standard_normal((4000, MEMBERS, MEMBERS))
    matrices, start = roots @ roots.mT, time.process_time()
    np.linalg.eigh(matrices)
    return (time.process_time() - start) / len(matrices)


def measure(folder: Path, size: float, flags: list[str], rng: np.random.Generator) -> str:
    """One row of the table."""
    analyses, cache = write_inputs(folder, size, rng), folder / "cache"
    command = [sys.executable, "-m", "hoopejax", "analyze", "--ensemble", "ensemble.nc", "--output", "analysis.nc"]
    command += ["--observations", "observations.csv", "--radius", str(1000 / math.sqrt(size))]
    command += ["--vertical-radius", "0.4", *flags]
    programs, start = len(list(cache.glob("*-cache"))), time.perf_counter()
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, env=environment, stdout=sys.stderr).pid, 0)
    wall, compiled = time.perf_counter() - start, len(list(cache.glob("*-cache"))) - programs
    if status:
        raise SystemExit("The analysis failed.")
    megabytes, processor = (folder / "analysis.nc").stat().st_size / 1e6, usage.ru_utime + usage.ru_stime
    (folder / "analysis.nc").unlink()
    peak, baseline = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, analyses * eigh_seconds(rng)
    return (
        f"| {size:g} | {megabytes:,.0f} | {compiled} | {wall:.1f} | {processor:.1f} | {baseline:.1f} | "
        f"{wall / baseline:.2f} | {peak:.2f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time and memory of hoopejax analyze.")
    parser.add_argument("--sizes", type=float, nargs="+", default=[1, 1, 10])
    parser.add_argument("--folder", help="where to put the files for the time being")
    arguments, flags = parser.parse_known_args()
    print("| Size | File, MB | Programs compiled | Wall, s | CPU, s | `eigh`, s | Wall / `eigh` | Peak, GB |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        generator = np.random.default_rng(0)
        for size in arguments.sizes:
            print(measure(Path(folder).absolute(), size, flags, generator), flush=True)
