"""The cases of `hoopejax benchmark` beside plain JAX, on the default device alone.

    python benchmarks/speed.py [CASE ...] [--seed 0] [--shapes 16] [--jobs 1]

Each case has a process of its own, with nothing compiled. Several may compile at once, while their timed parts take
turns. Times are wall time on an accelerator, and CPU time on a CPU, where `taskset -c 0` should pin it to one core.
"""

import argparse
import concurrent.futures
import os
import statistics
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import jax
from filelock import FileLock

from hoopejax._placement import share_gpu
from hoopejax.experiments.benchmark._cases import CASES, draw_shapes, find_case
from hoopejax.experiments.benchmark._timing import make_case, measure, relative_difference


def compare(name: str) -> tuple[float, float, bool]:
    """Print a case's line. Return our seconds, the baseline's, and whether the results agree."""
    case, device = make_case(find_case(name)), jax.devices()[0]
    clock = time.process_time if device.platform == "cpu" else time.perf_counter
    turn = FileLock(Path(tempfile.gettempdir(), "hoopejax-speed.lock"))
    ours, plain = (measure(work, device, clock, turn) for work in (case.ours, case.plain))
    difference = relative_difference(ours.values, plain.values if case.plain else ours.values)  # NaN if a value is.
    line = f"{name} on {device.device_kind}: {1e6 * ours.seconds / case.count:,.3f} µs a {case.unit}"
    line += f", compilation {ours.compile_seconds:.1f} s" + (
        f", {ours.memory / 1e6:,.0f} MB" if ours.memory > 0 else ""
    )
    if case.plain:
        line += f"; plain {1e6 * plain.seconds / case.count:,.3f} µs, {plain.compile_seconds:.1f} s"
        line += f"; difference {difference:.0e}; {plain.seconds / ours.seconds:.2f}x"
    agrees = difference <= case.tolerance
    print(line if agrees else f"{line}; WRONG", flush=True)
    return ours.seconds, plain.seconds, agrees


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=[*CASES, "shapes"], help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="for the shapes")
    parser.add_argument("--shapes", type=int, default=16, help="how many shapes to draw")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes run at once")
    given = parser.parse_args()
    shapes = draw_shapes(given.seed, given.shapes)
    names = [name for each in given.cases for name in (shapes if each == "shapes" else [each])]
    for name in names:
        find_case(name)
    share_gpu()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    print(f"JAX {jax.__version__}", flush=True)
    with concurrent.futures.ProcessPoolExecutor(given.jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = {name: pool.submit(compare, name) for name in names}
    found = {name: job.result() for name, job in jobs.items()}  # A case that fails has not stopped the others.
    if "shapes" in given.cases:
        ratios = [found[name][1] / found[name][0] for name in shapes]
        print(f"shapes: least {min(ratios):.2f}x, geometric mean {statistics.geometric_mean(ratios):.2f}x")
    if "analysis-32" in found and "analysis-gradient" in found:
        print(f"gradient over analysis: {found['analysis-gradient'][0] / found['analysis-32'][0]:.1f}")
    sys.exit(not all(agrees for *_, agrees in found.values()))


if __name__ == "__main__":
    main()
