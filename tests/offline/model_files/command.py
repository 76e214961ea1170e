"""`hoopejax analyze` in this process, and the Kalman filter to hold it against."""

import math
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import pytest

from hoopejax.cli import main
from tests.offline.model_files.files import ModelFile


def stored(paths, name):
    """A variable of each member's file, as it is stored."""
    found = []
    for path in paths:
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            found.append(file[name][...])
    return np.array(found)


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    """Run the command on a `ModelFile` or on paths, and on a table or a file. It must end with `status`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", dict(os.environ))  # The command sets JAX's cache.

    def run(ensemble, observations, flags="--radius inf", status=0):
        paths = ensemble.write_members(Path()) if isinstance(ensemble, ModelFile) else ensemble
        if isinstance(observations, pd.DataFrame):
            observations.to_csv("observations.csv", index=False)
            observations = "observations.csv"
        output = Path(f"analysis{len(list(Path().glob('analysis*')))}")
        output.mkdir()
        files = ["--ensemble", *paths, "--observations", observations, "--output", output]
        monkeypatch.setattr(sys, "argv", ["hoopejax", "analyze", *map(str, files), *flags.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        outputs = [output / path.name for path in paths]
        assert sorted(output.iterdir()) == ([] if status or "--dry-run" in flags else sorted(outputs))
        return SimpleNamespace(
            out=out,
            err=" ".join(err.split()),
            inputs=paths,
            outputs=outputs,
            read=lambda name: stored(outputs, name),
        )

    return run


def kilometres(lon, lat, lon0, lat0):
    """Along a great circle, by the law of cosines."""
    lon, lat, lon0, lat0 = (np.radians(np.asarray(angle, float)) for angle in (lon, lat, lon0, lat0))
    return 6371 * np.arccos(
        np.clip(np.sin(lat) * np.sin(lat0) + np.cos(lat) * np.cos(lat0) * np.cos(lon - lon0), -1, 1)
    )


def gaussian(*ratios):
    """The taper for distances in units of their radii. Each direction has its own end."""
    return math.prod(np.exp(-(ratio**2) / 2) * (ratio**2 < 40 / 3) for ratio in ratios)


def kalman_increment(prior, *observations, weight=1.0):
    """The change of the mean by (forecasts, value, error_std), taken in turn, with the variances over `weight`."""
    shape, members = prior.shape[1:], len(prior)
    weight = np.broadcast_to(weight, shape).ravel()
    forecasts = np.array([forecast for forecast, *_ in observations], float)
    joint = np.concatenate([prior.reshape(members, -1).T[:, None], np.repeat(forecasts[None], len(weight), 0)], 1)
    mean = joint.mean(-1)
    covariance = (joint - mean[..., None]) @ (joint - mean[..., None]).swapaxes(1, 2) / (members - 1)
    for row, (_, value, error) in enumerate(observations, 1):
        gain = covariance[:, row] * (weight / (weight * covariance[:, row, row] + error**2))[:, None]
        mean = mean + gain * (value - mean[:, [row]])
        covariance = covariance - gain[:, :, None] * covariance[:, None, row]
    return mean[:, 0].reshape(shape) - prior.mean(0)


def assert_kalman(analysis, prior, *observations, weight=1.0, tolerance=1e-6):
    expected = kalman_increment(prior, *observations, weight=weight)
    assert np.abs(expected).max() > 0
    found = analysis.mean(0) - prior.mean(0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())
