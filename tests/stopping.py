"""For tests of whole jobs: stopping one, and sparing the time that figures take."""

import contextlib
from pathlib import Path

import pytest
import xarray as xr
from matplotlib.figure import Figure

from hoopejax.config import _free_runs
from hoopejax.storage import _chunks
from hoopejax.sweeps import _sweep


@pytest.fixture
def empty_figures(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: Path(path).touch())


@contextlib.contextmanager
def interrupted(checkpoints):
    """Press Ctrl-C once a run or a sweep has written so many checkpoints."""
    write, written = _chunks.write_checkpoint, []

    def count(*arguments):
        written.append(write(*arguments))
        if len(written) == checkpoints:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_chunks, "write_checkpoint", count)
        patch.setattr(_sweep, "write_checkpoint", count)
        patch.setattr(_free_runs, "write_checkpoint", count)
        yield


def assert_identical_files(first, second):
    assert sorted(path.name for path in first.iterdir()) == sorted(path.name for path in second.iterdir())
    assert (first / "summary.json").read_bytes() == (second / "summary.json").read_bytes()
    for path in first.glob("*.nc"):
        xr.testing.assert_identical(xr.load_dataset(path), xr.load_dataset(second / path.name))
