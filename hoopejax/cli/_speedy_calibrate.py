"""`hoopejax calibrate speedy`."""

import shlex
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..experiments._speedy import CALIBRATION_CYCLES, calibrate_speedy, threshold_design
from ..io._output import write_figure, write_json
from ..io.results._climatology import write_climatology
from ..plots._speedy_experiment import threshold_posterior
from ._options import flag_of
from ._report import print_table
from ._resume import RunFolder
from ._setup import calibration_entry, keys
from ._speedy_recipe import SpeedyFlags, posterior_record
from ._terminal import progress_bar, say


def calibrate(
    own: dict[str, Any], given: dict[str, Any], seed: int, out: Path | None, *, resume: bool, overwrite: bool
) -> None:
    """The offline step. Each finished run is in the user's cache, which is all that resuming needs.

    Args:
        own: The `SpeedyFlags` that were given.
        given: Those of `runs`, `cycles`, `sampler` and `samples` that were.
        seed, out, resume, overwrite: The flags.
    """
    chosen = {"runs": 100, "cycles": CALIBRATION_CYCLES, "sampler": "metropolis", "samples": None} | given
    threshold_design(chosen["runs"])
    speedy, precision = SpeedyFlags(**own), jax.dtypes.canonicalize_dtype(float).name
    options = {name: value for name, value in chosen.items() if value is not None}
    flags = {"EXPERIMENT": "speedy", "--float64": precision == "float64"} | speedy.by_flag()
    flags |= {f"--{name}": value for name, value in {**chosen, "seed": seed}.items()}
    folder = RunFolder(out, "speedy-calibration", flags, resume=resume, overwrite=overwrite)
    if folder.finished:
        return
    with folder.claimed():
        set_up = speedy.set_up
        folder.begin({})
        with progress_bar("Calibration runs", chosen["runs"]) as advance:
            calibration = calibrate_speedy(keys(seed)[1], **set_up, progress=advance, **options)
        for problem in calibration.problems():
            say(f"Warning: {problem}".replace("Widen the box.", "The box is the paper's."))

        words = ["hoopejax", "calibrate", "speedy", *["--float64"] * (precision == "float64")]
        for name, value in {**own, **given, "seed": seed}.items():
            words += [flag_of(name), str(value)]
        settings = {"experiment": "speedy", "seed": seed, **chosen, **own, "flags": folder.flags}
        found, record = calibration.climatology, posterior_record(calibration)
        mean, std = float(found.mean), float(found.std)
        write_climatology(calibration, folder.out / "climatology.nc", settings)
        write_figure(threshold_posterior(record, mean, std), folder.out / "posterior.png")
        summary = {
            "command": shlex.join(words),
            "climatology": {"mean": mean, "std": std},
            "calibration": calibration_entry(calibration),
            "posterior": record,
            "methods": {},
        }
        write_json(summary, folder.out / "summary.json", settings)
    row = [
        "threshold (g/kg)",
        mean,
        std,
        calibration.r_hat,
        f"{np.asarray(calibration.effective_sample_size):,.0f}",
    ]
    print_table("speedy: climatology", ["parameter", "mean", "std", "R-hat", "effective samples"], [row])
    say(f"Use it with --climatology {folder.out / 'climatology.nc'}")
