"""`run speedy` on a table of reports."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.storage import _chunks

SMALL = {"boundary": "aquaplanet", "truncation": 5, "spin_up_days": 2, "members": 4}
DATES = pd.to_datetime(["2004-02-29 12:00", "2004-02-29 18:00", "2004-03-01 00:00", "2004-03-01 06:00"])


def reports():
    """Thirty stations in a steady atmosphere. Nothing is observed in the second cycle."""
    index = pd.MultiIndex.from_product(
        [DATES.delete(1), range(30), [700, 500, 300], ["u", "v", "t"]],
        names=["time", "station", "pressure", "variable"],
    )
    table = index.to_frame(index=False)
    lon, lat = np.random.default_rng(0).uniform([0, -60], [330, 60], (30, 2))[table["station"]].T
    warmth = 288 * (table["pressure"] / 1013) ** 0.19 + 10 * np.cos(np.radians(2 * lat))
    value = np.select(
        [table["variable"] == "t", table["variable"] == "u"], [warmth, 15 * np.sin(np.radians(2 * lat)) ** 2]
    )
    return table.assign(lon=lon, lat=lat, value=value, error_std=1.0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, quick_compile):
    folder = tmp_path_factory.mktemp("real")
    reports().to_csv(folder / "reports.csv.gz", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hoopejax.experiments.atmosphere._recipe.user_cache", lambda name: folder / name)
        yield folder


def run(folder, out, **options):
    return hj.workflows.run("speedy", observations=folder / "reports.csv.gz", out=folder / out, **SMALL, **options)


@pytest.fixture(scope="module")
def outcome(folder):
    return run(folder, "whole")


def test_the_dates_are_the_tables(outcome):
    names = {"letkf.nc", "free.nc", "summary.json", "scores.csv", "withheld.csv", "errors.png", "weather_map.png"}
    assert {path.name for path in outcome.out.iterdir()} == names
    fields = outcome.datasets["letkf"]
    assert (fields["time"] == DATES).all()
    change = abs(fields["t_mean"] - fields["t_forecast"]).max(["level", "lat", "lon"])
    assert (change > 1e-3).values.tolist() == [True, False, True, True]
    xr.testing.assert_allclose(fields["t_forecast"][0], outcome.datasets["free"]["t_mean"][0], atol=1e-2)
    assert outcome.scores["letkf"]["fates"] == {"used": 24 * 27, "withheld": 6 * 27}


@pytest.mark.parametrize(
    ("estimate", "file", "suffix", "cycle"),
    [
        ("letkf", "letkf", "mean", 3),
        ("forecast", "letkf", "forecast", 3),
        ("persistence", "letkf", "mean", 2),
        ("free", "free", "mean", 3),
    ],
)
def test_the_scores_follow_from_the_saved_fields(outcome, estimate, file, suffix, cycle):
    table, fields = reports(), outcome.datasets[file].isel(time=cycle)
    table = table[
        table["station"].astype(str).isin(outcome.scores["letkf"]["withheld_stations"]) & (table["time"] == DATES[-1])
    ]
    columns = fields.interp(lon=xr.DataArray(table["lon"].values), lat=xr.DataArray(table["lat"].values))
    errors = (
        np.array(
            [
                np.interp(
                    np.log(100 * p),
                    np.log(fields["level"] * columns[f"ps_{suffix}"][at]),
                    columns[f"{name}_{suffix}"][:, at],
                )
                for at, (name, p) in enumerate(zip(table["variable"], table["pressure"], strict=True))
            ]
        )
        - table["value"]
    )
    for name, rows in {"t": table["variable"] == "t", "wind": table["variable"] != "t"}.items():
        assert outcome.scores[estimate][f"{name}_rmse"] == pytest.approx(np.sqrt(np.mean(errors[rows] ** 2)), rel=1e-4)
    assert outcome.scores["last_sounding"]["t_rmse"] == 0


def test_a_stopped_run_goes_on_to_the_same_numbers(folder, outcome, monkeypatch):
    write = _chunks.write_checkpoint

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_chunks, "write_checkpoint", write_and_stop)
        run(folder, "stopped", checkpoint_every=0)
    with pytest.raises(hj.InputError, match="whose observations was"):
        hj.workflows.run("speedy", observations=reports()[1:], out=folder / "stopped", resume=True, **SMALL)
    resumed = run(folder, "stopped", resume=True)
    assert resumed.scores == outcome.scores
    xr.testing.assert_equal(resumed.datasets["letkf"], outcome.datasets["letkf"])


def test_more_cycles_than_the_table_has_are_refused(folder):
    with pytest.raises(hj.InputError, match=r"cycles is 5, but .* has 4, up to 2004-03-01 06:00"):
        run(folder, "long", cycles=5)
    assert not (folder / "long").exists()


@pytest.mark.slow
@pytest.mark.reference
def test_ncep_reports_take_more_than_30_per_cent_off_the_errors(reference, tmp_path):
    path = reference("real/atmosphere/observations.csv.gz")
    scores = hj.workflows.run("speedy", observations=path, out=tmp_path / "out").scores
    assert scores["letkf"]["scored_at"] == pd.read_csv(path, usecols=["cycle"])["cycle"].max()
    for name in ("u_rmse", "v_rmse", "t_rmse"):
        assert scores["letkf"][name] < 0.7 * scores["free"][name]
        assert scores["letkf"][name] < scores["forecast"][name]
