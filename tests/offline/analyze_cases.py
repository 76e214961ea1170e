"""Small ensembles and observations for `hoopejax analyze`, and a way to call it in this process."""

import inspect
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.cli import main
from hoopejax.offline._options import parse_options

MEMBERS = 6
FILES = "--ensemble e.nc --observations o.csv --output a.nc"
SPHERE = f"{FILES} --radius 3000 --vertical-radius 0.4 --inflation 1.1"
TILED = "--memory 35kB --cores 1"  # Six tiles of the sphere.
RING = f"{FILES} --radius 1.5 --period 8"


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder. It must end with `status`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", dict(os.environ))  # The command sets JAX's cache.

    def run(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["hoopejax", "analyze", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        counts = tuple(map(int, re.findall(r"\d+", out)))
        result = xr.load_dataset("a.nc") if status == 0 and Path("a.nc").is_file() else None
        return SimpleNamespace(counts=counts, err=err, result=result)

    return run


def options(**given):
    """The options of a call with these keywords, whose files are never opened."""
    defaults = {name: each.default for name, each in inspect.signature(hj.workflows.analyze).parameters.items()}
    return parse_options(defaults | {"ensemble": "e.nc", "observations": "o.csv"} | given)


def sphere():
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "t": (
                ("member", "plev", "lat", "lon"),
                280 + rng.normal(size=(MEMBERS, 3, 4, 6)),
                {"units": "K"},
            ),
            "ps": (("member", "lat", "lon"), 1e5 + 100 * rng.normal(size=(MEMBERS, 4, 6)), {"units": "Pa"}),
        },
        {
            "plev": ("plev", [1000.0, 700, 400], {"units": "hPa"}),
            "lat": [-60.0, -20, 20, 60],
            "lon": np.arange(6) * 60.0,
        },
        {"title": "forecast"},
    )


def sphere_observations():
    rows = [
        ("ps", 60, 20, np.nan, 100050, 50),
        ("t", 330, -20, 850, 281.5, 0.5),
        ("t", 15, 35, 400, 279.25, 1),
        ("t", 200, 0, 500, 280.5, 0.25),
    ]
    return pd.DataFrame(rows, columns=["variable", "lon", "lat", "level", "value", "error_std"])


def scattered_observations(count=40, seed=0):
    rng = np.random.default_rng(seed)
    places = {"lon": (0, 360), "lat": (-60, 60), "level": (400, 1000)}
    columns = {name: rng.uniform(*ends, count) for name, ends in places.items()}
    return pd.DataFrame({"variable": "t", **columns, "value": rng.normal(280, 1, count), "error_std": 0.7})


def ring():
    rng = np.random.default_rng(1)
    fields = {name: (("member", "x"), mean + rng.normal(size=(MEMBERS, 8))) for name, mean in (("u", 0), ("F", 8))}
    return xr.Dataset(fields, {"x": np.arange(1, 9)})


def ring_observations():
    return pd.DataFrame({"variable": "u", "x": [1, 3, 8.5], "value": [0.5, -1, 1.25], "error_std": [1, 0.5, 0.5]})


def save(ensemble, observations, **options):
    ensemble.to_netcdf("e.nc", **options)
    observations.to_csv("o.csv", index=False)
