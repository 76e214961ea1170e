"""Compare generated programs along every path.

`python -m tests.xla.differential functions|analyses FIRST STOP`.

It takes the seeds from FIRST up to STOP, and prints a line for each, so a stopped run can go on from the next. The
exit status is 1 if anything differs. It is a program of its own, since it needs several devices.
"""

import logging
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np

import hoopejax as hj
from tests.xla.differential import analyses, functions
from tests.xla.differential.paths import differences


class Alarms(logging.Handler):
    """Keeps the warnings of the sweep's self-check."""

    def __init__(self):
        super().__init__()
        self.raised = []

    def emit(self, record):
        if "disagree" in record.getMessage():
            self.raised.append(record.getMessage())


def compare(kind, seed, alarms):
    """Print what differs in one seed's program, and return whether anything does."""
    random, dtype = np.random.default_rng(seed), np.float64 if seed % 4 == 3 else np.float32
    # XLA's own passes always run. LLVM's take most of the time and change only the rounding, so they run in turns.
    jax.config.update("jax_disable_most_optimizations", seed % 7 != 0)
    with jax.enable_x64(dtype is np.float64):
        program = functions.generate(random, dtype) if kind == "functions" else analyses.generate(random, dtype, seed)
        found = [*differences(program, random), *alarms.raised]
    alarms.raised.clear()
    for line in found:
        print(f"  {line}")
    cases = len(program.parts) * len(program.inputs)
    print(f"{kind} {seed}: {cases} cases, {len(found)} differences", flush=True)
    return bool(found)


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in ("functions", "analyses"):
        sys.exit(__doc__)
    hj.use_all_cores(3)
    logging.getLogger("hoopejax").addHandler(alarms := Alarms())
    sys.exit(sum(compare(sys.argv[1], seed, alarms) for seed in range(*map(int, sys.argv[2:]))) > 0)
