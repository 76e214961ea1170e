"""A stand-in for your own program: it advances restart files, and knows nothing of hoopejax.

    python model.py FOLDER RESTART.nc [RESTART.nc ...]

Each restart file holds `u` and `forcing` on a ring. A copy that is 0.1 time units of Lorenz96 further on
is written to FOLDER.
"""

import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np

STEP, STEPS = 0.025, 4


def advance(u: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """Fourth-order Runge-Kutta steps along the last axis."""

    def tendency(u: np.ndarray) -> np.ndarray:
        return (np.roll(u, -1, -1) - np.roll(u, 2, -1)) * np.roll(u, 1, -1) - u + forcing

    for _ in range(STEPS):
        first = tendency(u)
        second = tendency(u + STEP / 2 * first)
        third = tendency(u + STEP / 2 * second)
        u = u + STEP / 6 * (first + 2 * second + 2 * third + tendency(u + STEP * third))
    return u


def main(folder: Path, *restarts: Path) -> None:
    folder.mkdir(parents=True)
    for restart in restarts:
        with netCDF4.Dataset(shutil.copyfile(restart, folder / restart.name), "r+") as file:
            file["u"][:] = advance(np.asarray(file["u"][:], float), np.asarray(file["forcing"][:], float))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
