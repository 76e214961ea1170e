"""The table of docs/speedy-experiment.md, from the folders that `hoopejax run speedy --paper` wrote.

    python benchmarks/speedy_experiment.py FOLDER ...

A folder with a learned climatology also gets 5-day forecasts from its analyses, with that law and without it.
"""

import json
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import hoopejax as hj
from hoopejax.experiments._speedy import ERROR_STD, THRESHOLDS
from hoopejax.experiments._speedy_nature import CYCLES_PER_DAY, INTERVAL, START
from hoopejax.experiments._speedy_scores import area_rms
from hoopejax.workflows._speedy import speedy_set_up

SCORED = slice("1982-02", "1983-03")
SUMMER, WINTER = slice("1982-06", "1982-08"), slice("1982-12", "1983-02")
LEAD, STARTS = 5 * CYCLES_PER_DAY, 30


def seasonal_shift(threshold: xr.DataArray) -> float:
    """The mean in 0-30°N less that in 0-30°S, in June-August less in December-February."""
    weights = np.cos(np.radians(threshold["lat"]))
    north, south = (threshold.sel(lat=slice(*x)).weighted(weights).mean(["lat", "lon"]) for x in ((0, 30), (-30, 0)))
    return float((north - south).sel(time=SUMMER).mean() - (north - south).sel(time=WINTER).mean())


def score(run: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """In g/kg. The first month is left out of all but the worst month."""
    squares = run[["state_rmse", "parameter_rmse", "parameter_spread"]] ** 2
    overall, monthly = squares.sel(cycle=SCORED).mean() ** 0.5, squares.resample(cycle="MS").mean() ** 0.5
    errors = (run["qthr1_mean"] - truth["qthr1"]).sel(time=SCORED)
    return {
        "q": float(overall["state_rmse"]),
        "q, worst month": float(monthly["state_rmse"].sel(cycle=slice(SCORED.stop)).max()),
        "tropical Qthr1": float(overall["parameter_rmse"]),
        "its spread": float(overall["parameter_spread"]),
        "global Qthr1": float(np.sqrt(np.mean(area_rms(errors) ** 2))),
        "share of the shift": seasonal_shift(run["qthr1_mean"]) / seasonal_shift(truth["qthr1"]),
        "diverged at": run.attrs["diverged_at"],
    }


def forecast_errors(folder: Path, method: str) -> pd.DataFrame:
    """RMSEs of forecasts from analysis means of the run's second half. The truth is run again, for the days between."""
    run, settings = (
        xr.load_dataset(folder / f"{method}.nc"),
        json.loads((folder / "summary.json").read_bytes())["settings"],
    )
    set_up, rows = speedy_set_up(truncation=settings["flags"]["--truncation"]), []
    with tempfile.TemporaryDirectory() as scratch:
        twin = hj.experiments.speedy(jax.random.key(0), **set_up, cycles=settings["cycles"], truth_folder=scratch)
        plain, learned = twin.model, hj.io.read_tuned(folder / f"tuned_{method}.json", twin).model
        for at in np.linspace(run.sizes["time"] // 2, run.sizes["time"] - 5, STARTS).astype(int):
            now = run.isel(time=at)
            cycle = int((now["time"].to_numpy() - START) / np.timedelta64(int(INTERVAL), "s")) - 1
            fields, whole = ({name: now[f"{name}_mean"].to_numpy() for name in x} for x in (ERROR_STD, THRESHOLDS))
            state = plain.start_from_fields(fields, now["time"].to_numpy(), whole)
            law = learned.whole_parameters(learned.start(state), jax.tree.map(np.ones_like, whole))
            remainder = jax.tree.map(np.divide, whole, law)
            cases = {"persistent": (plain, state, whole), "learned": (learned, learned.start(state), remainder)}
            for name, (model, start, parameters) in cases.items():
                end = model.fields(hj.simulate(model, start, parameters, cycles=LEAD, interval=INTERVAL)[0])
                errors = {x: area_rms(end[x] - twin.truth.state[x][cycle + LEAD]) for x in ("q", "t", "u")}
                rows.append(
                    {"start": at, "thresholds": name, "q": errors["q"][-1], "t": errors["t"][-1], "u": errors["u"][4]}
                )
    return pd.DataFrame(rows).set_index(["thresholds", "start"])


def main(*folders: str) -> None:
    for folder in map(Path, folders):
        truth = xr.load_dataset(folder / "truth.nc")
        methods = [method for method in ("nohoope", "pso", "rtc") if (folder / f"{method}.nc").exists()]
        table = {method: score(xr.load_dataset(folder / f"{method}.nc"), truth) for method in methods}
        print(f"{folder}: the true shift is {seasonal_shift(truth['qthr1']):.2f} g/kg")
        print(pd.DataFrame(table).T.round(3).to_string())
        for method in (method for method in methods if (folder / f"tuned_{method}.json").exists()):
            errors = forecast_errors(folder, method)
            print("5-day RMSE of q and T at the lowest level, and of u at σ = 0.51")
            print((errors**2).groupby("thresholds").mean() ** 0.5)
            wins = errors.loc["learned"] < errors.loc["persistent"]
            print(f"Of {STARTS} starts, the law wins", wins.sum().to_dict())


if __name__ == "__main__":
    main(*sys.argv[1:])
