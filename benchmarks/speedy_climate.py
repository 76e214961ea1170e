"""SPEEDY's climate against that of speedy.f90, and its stability under extreme fixed thresholds.

python benchmarks/speedy_climate.py $HOOPEJAX_REFERENCE_DATA/speedy/climate_alt.nc [FIGURE.png]
"""

import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from hoopejax.io import read_speedy_boundary, speedy_dataset
from hoopejax.io._output import write_figure
from hoopejax.models.speedy import Convection, Physics, Speedy
from hoopejax.plots import maps

FLUXES = {"precipitation": "precip", "outgoing_longwave": "olr"}  # Our names, and the reference's.
MONTHS = {"DJF": (12, 1, 2), "JJA": (6, 7, 8)}


def daily_run(model: Speedy, days: int, threshold: float | None = None) -> xr.Dataset:
    """From rest on 1982-01-01: each day's mean fluxes, its last zonal means, and its strongest wind."""
    parameters = None if threshold is None else {"qthr1": threshold, "qthr2": threshold}
    state = model.start_from_rest("1982-01-01", parameters)
    dates, records = [], []
    for _ in range(days):
        dates.append(model.date(state))
        state, means = model.run(state, model.steps_per_day, parameters)
        fields = jax.tree.map(np.asarray, model.fields(state))
        zonal = {name: fields[name].mean(axis=-1) for name in "utq"}
        wind = np.hypot(fields["u"], fields["v"]).max()
        records.append({**{name: np.asarray(means[name]) for name in FLUXES}, **zonal, "wind": wind})
    series = {name: np.stack([record[name] for record in records]) for name in records[0]}
    run = speedy_dataset(model, {name: series[name] for name in FLUXES}, ("time",))
    run = run.assign({name: (("time", "level", "lat"), series[name]) for name in "utq"})
    return run.assign(wind=("time", series["wind"])).assign_coords(time=np.array(dates))


def climate_run(reference: xr.Dataset) -> tuple[Speedy, xr.Dataset]:
    """Three years with the reference's RH_cnv."""
    convection = Convection(threshold_relative_humidity=reference["rh_cnv"].item())
    model = Speedy(read_speedy_boundary(), physics=Physics(convection=convection))
    return model, daily_run(model, 365 + 365 + 366)


def compare(model: Speedy, run: xr.Dataset, reference: xr.Dataset, season: str) -> dict[str, tuple[float, float]]:
    """Without the first year: our global mean fluxes and the reference's; and for zonal means, the rms
    difference and the rms of the reference's year-to-year standard deviation."""
    kept = run.isel(time=slice(365, None))
    mean = kept.sel(time=kept["time.month"].isin(MONTHS.get(season, range(1, 13)))).mean("time", skipna=False)
    expected = reference.squeeze("rh_cnv").sel(season=season)
    scores = {
        ours: (float((mean[ours] * model.area_weights).sum()), float(expected[f"{theirs}_global"].mean()))
        for ours, theirs in FLUXES.items()
    }
    for name in "utq":
        difference = mean[name].to_numpy() - expected[f"{name}_zonal"].to_numpy()
        scatter = expected[f"{name}_zonal_std"].to_numpy()
        scores[name] = float(np.sqrt(np.mean(difference**2))), float(np.sqrt(np.mean(scatter**2)))
    return scores


def whole_year(reference: xr.Dataset) -> str:
    """The reference's name for the annual mean."""
    return next(str(season) for season in reference["season"].to_numpy() if season not in MONTHS)


def draw(run: xr.Dataset, reference: xr.Dataset, path: Path) -> None:
    """Annual means side by side."""
    expected = reference.squeeze("rh_cnv").sel(season=whole_year(reference))
    panels = {}
    for ours, theirs in FLUXES.items():
        mean = run[ours][365:].mean("time", keep_attrs=True)
        panels[f"hoopejax, 2 years: {mean.long_name}"] = mean
        panels[f"speedy.f90, 4 years: {mean.long_name}"] = expected[theirs].assign_attrs(units=mean.units)
    write_figure(maps(panels, run["land_fraction"]), path)


def main() -> None:
    reference = xr.load_dataset(sys.argv[1])
    model, run = climate_run(reference)
    print(f"Three years: strongest wind {run['wind'].to_numpy().max():.0f} m/s")
    for season in reference["season"].to_numpy():
        for name, (first, second) in compare(model, run, reference, season).items():
            what = "ours, reference" if name in FLUXES else "rms difference, rms year-to-year std"
            print(f"{season:<7}{name:<18}{first:9.3f}{second:9.3f}  ({what})", flush=True)
    if len(sys.argv) > 2:
        draw(run, reference, Path(sys.argv[2]))
    for threshold in (1.0, 20.0):
        wind = daily_run(model, 365, threshold)["wind"].to_numpy().max()
        print(f"A year with thresholds of {threshold:g} g/kg: strongest wind {wind:.0f} m/s", flush=True)


if __name__ == "__main__":
    main()
