"""Cycle an external program through `hoopejax analyze`, and compare it with its free run.

    python cycle.py FOLDER [--cycles 20] [--seed 0]

The members start with no knowledge of the true state, and with a forcing near 6 where the truth has 8.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np

MODEL = [sys.executable, str(Path(__file__).with_name("model.py"))]
HOOPEJAX = [sys.executable, "-m", "hoopejax"]
POINTS, MEMBERS, ERROR_STD, TRUE_FORCING = 40, 20, 0.5, 8.0


def forecast(restarts: list[Path], folder: Path) -> list[Path]:
    """Run the model. Put your own program here."""
    subprocess.run([*MODEL, folder, *restarts], check=True)
    return [folder / restart.name for restart in restarts]


def hoopejax(*arguments: object) -> None:
    subprocess.run([*HOOPEJAX, *map(str, arguments)], check=True)


def analyze(members: list[Path], observations: Path, inflation: Path, folder: Path) -> list[Path]:
    hoopejax(
        *("analyze", "--ensemble", *members, "--observations", observations, "--output", folder),
        *("--period", POINTS, "--radius", 3, "--inflation", 1.2, "--inflation-file", inflation),
        *("--parameter", "forcing", "--method", "rtc", "--climatology", "7,2"),
    )
    return [folder / member.name for member in members]


def write_restart(path: Path, u: np.ndarray, forcing: np.ndarray) -> Path:
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", POINTS)
        file.createVariable("x", "i4", "x")[:] = np.arange(1, POINTS + 1)
        file.createVariable("u", "f4", "x")[:] = u
        file.createVariable("forcing", "f4", "x")[:] = forcing
    return path


def mean(restarts: list[Path], name: str) -> np.ndarray:
    values = []
    for restart in restarts:
        with netCDF4.Dataset(restart) as file:
            values.append(np.asarray(file[name][...], float))
    return np.mean(values, 0)


def observe(truth: np.ndarray, path: Path, rng: np.random.Generator) -> Path:
    """Measure every second point."""
    rows = [f"u,{x + 1},{rng.normal(truth[x], ERROR_STD):.3f},{ERROR_STD}" for x in range(0, POINTS, 2)]
    path.write_text("\n".join(["variable,x,value,error_std", *rows, ""]))
    return path


def run(folder: Path, cycles: int = 20, seed: int = 0) -> dict[str, float]:
    """The errors of the ensemble means over the second half of the cycles, and the last mean forcing."""
    rng, start = np.random.default_rng(seed), folder / "start"
    start.mkdir(parents=True)

    def restart(name: str, forcing: np.ndarray) -> Path:
        return write_restart(start / f"{name}.nc", rng.normal(2.3, 3.6, POINTS), forcing)

    truth = restart("truth", np.full(POINTS, TRUE_FORCING))
    members = [restart(f"member{number:02}", rng.normal(6, 1.5, POINTS)) for number in range(MEMBERS)]
    free = [shutil.copyfile(member, start / f"free_{member.name}") for member in members]
    errors = []
    for cycle in range(1, cycles + 1):
        here = folder / f"cycle{cycle:02}"
        truth, *advanced = forecast([truth, *members, *free], here / "forecast")
        members, free, true_u = advanced[:MEMBERS], advanced[MEMBERS:], mean([truth], "u")
        observations = observe(true_u, here / "observations.csv", rng)
        members = analyze(members, observations, folder / "inflation.nc", here / "analysis")
        errors.append([np.sqrt(np.mean((mean(files, "u") - true_u) ** 2)) for files in (members, free)])
    analysis_rmse, free_rmse = np.mean(errors[cycles // 2 :], 0)
    return {
        "analysis RMSE": analysis_rmse,
        "free run RMSE": free_rmse,
        "forcing": mean(members, "forcing").mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Cycle an external program through hoopejax analyze.")
    parser.add_argument("folder", type=Path, help="a new folder for the files of every cycle")
    parser.add_argument("--cycles", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.folder.exists() or arguments.cycles < 1:
        parser.error("name a folder that does not exist yet, and at least one cycle")
    for name, value in run(arguments.folder, arguments.cycles, arguments.seed).items():
        print(f"{name}: {value:.2f}")
