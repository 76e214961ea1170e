"""The scores of docs/results.md, from the folders that `hoopejax run speedy` wrote.

    python benchmarks/speedy_experiment.py FOLDER ... [--figures OUT]

A paper-length folder with a learned climatology also gets 5-day forecasts from its analyses, with that law and without
it. `--figures` draws the paper's Figures 10 to 12 with the methods of all the folders together.
"""

import argparse
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import hoopejax as hj
from hoopejax.experiments._report import TITLES
from hoopejax.experiments.convection._nature import CYCLES_PER_DAY, INTERVAL, START
from hoopejax.experiments.convection._report import area_rms, draw_thresholds, error_series
from hoopejax.experiments.convection._setup import ERROR_STD, THRESHOLDS
from hoopejax.io._output import write_figure
from hoopejax.storage._cache import user_cache
from hoopejax.storage._report import ReportWriter

SCORED = slice("1982-02", "1983-03")
SUMMER, WINTER = slice("1982-06", "1982-08"), slice("1982-12", "1983-02")
LEAD, STARTS = 5 * CYCLES_PER_DAY, 30


def seasonal_shift(threshold: xr.DataArray) -> float:
    """The mean in 0-30°N less that in 0-30°S, in June-August less in December-February."""
    weights = np.cos(np.radians(threshold["lat"]))
    north, south = (threshold.sel(lat=slice(*x)).weighted(weights).mean(["lat", "lon"]) for x in ((0, 30), (-30, 0)))
    return float((north - south).sel(time=SUMMER).mean() - (north - south).sel(time=WINTER).mean())


def score(run: xr.Dataset, truth: xr.Dataset, period: slice) -> dict[str, float]:
    """RMSEs in g/kg over a period."""
    squares = run[["state_rmse", "parameter_rmse", "parameter_spread"]].sel(cycle=period) ** 2
    errors = (run["qthr1_mean"] - truth["qthr1"]).sel(time=period)
    return {
        "q": float(squares["state_rmse"].mean() ** 0.5),
        "tropical Qthr1": float(squares["parameter_rmse"].mean() ** 0.5),
        "its spread": float(squares["parameter_spread"].mean() ** 0.5),
        "global Qthr1": float(np.sqrt(np.mean(area_rms(errors) ** 2))),
    }


def scores(run: xr.Dataset, truth: xr.Dataset) -> pd.DataFrame:
    """A row for each period that the run covers."""
    day, last = np.timedelta64(1, "D"), run["cycle"].to_numpy()[-1]
    periods = {"days 31 to 60": slice(START + 30 * day, START + 60 * day), "last 40 days": slice(last - 40 * day, last)}
    rows = {name: score(run, truth, period) for name, period in periods.items()}
    if has_both_seasons(truth):
        monthly = (run["state_rmse"].sel(cycle=slice(SCORED.stop)) ** 2).resample(cycle="MS").mean() ** 0.5
        rows["from February"] = score(run, truth, SCORED) | {
            "q, worst month": float(monthly.max()),
            "share of the shift": seasonal_shift(run["qthr1_mean"]) / seasonal_shift(truth["qthr1"]),
            "diverged at": run.attrs["diverged_at"],
        }
    return pd.DataFrame(rows).T


def has_both_seasons(truth: xr.Dataset) -> bool:
    return bool(truth["time"].to_numpy()[-1] >= np.datetime64(SCORED.stop))


def draw(runs: dict[str, xr.Dataset], truth: xr.Dataset, out: Path) -> None:
    titles = {"state_rmse": "Lowest-level humidity", "parameter_rmse": "Qthr1 within 30°S-30°N"}
    panels = {y: {name: run[x].rename(cycle="time") for name, run in runs.items()} for x, y in titles.items()}
    errors = area_rms(truth["qthr1"] - hj.experiments.speedy_climatology().mean, tropics=True)
    constant = ("constant\nclimatological\nthreshold", xr.DataArray(errors, {"time": truth["time"]}))
    write_figure(error_series(panels, {titles["parameter_rmse"]: constant}), out / "errors.png")
    fields = {"Truth": truth["qthr1"]} | {name: run["qthr1_mean"] for name, run in runs.items()}
    draw_thresholds(ReportWriter(out, {}), fields, truth["land_fraction"], np.array(SCORED.start, "datetime64"))


def forecast_errors(folder: Path, method: str) -> pd.DataFrame:
    """RMSEs of forecasts from analysis means of the run's second half. The truth is run again, for the days between."""
    run, settings = (
        xr.load_dataset(folder / f"{method}.nc"),
        json.loads((folder / "summary.json").read_bytes())["settings"],
    )
    set_up = {"boundary": hj.io.read_speedy_boundary(), "truncation": settings["flags"]["--truncation"]}
    set_up, rows = set_up | {"cache": user_cache("speedy")}, []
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


def main(folders: list[Path], figures: Path | None) -> None:
    runs = {}
    for folder in folders:
        truth = xr.load_dataset(folder / "truth.nc")
        if has_both_seasons(truth):
            print(f"{folder}: the true shift is {seasonal_shift(truth['qthr1']):.2f} g/kg")
        for method in (method for method in TITLES if (folder / f"{method}.nc").exists()):
            learned = (folder / f"tuned_{method}.json").exists()
            title = f"{method.upper()}, learned" if learned else TITLES[method]
            if figures is not None and title in runs:
                raise SystemExit(f"{folder} holds a second run of {title}. The figures show one of each.")
            runs[title] = run = xr.load_dataset(folder / f"{method}.nc")
            print(f"{folder}, {method}", scores(run, truth).round(3).to_string(na_rep=""), sep="\n")
            if has_both_seasons(truth) and learned:
                errors = forecast_errors(folder, method)
                print("5-day RMSE of q and T at the lowest level, and of u at σ = 0.51")
                print((errors**2).groupby("thresholds").mean() ** 0.5)
                wins = errors.loc["learned"] < errors.loc["persistent"]
                print(f"Of {STARTS} starts, the law wins", wins.sum().to_dict())
    if figures is not None:
        draw(runs, truth, figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--figures", type=Path, metavar="OUT")
    main(**vars(parser.parse_args()))
