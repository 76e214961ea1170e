"""`analyze` on a Dask cluster, which each test starts on this machine's loopback interface."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hoopejax as hj
from hoopejax.io.model_files._reader import EnsembleReader
from hoopejax.offline import _tile
from tests.offline.analyze_cases import SPHERE, TILED, save, scattered_observations, sphere
from tests.offline.analyze_cases import analyze as analyze

distributed = pytest.importorskip("distributed")

SETTINGS = {"radius": 3000, "vertical_radius": 0.4, "inflation": 1.1, "memory": "35kB"}


def local_cluster(workers, *, processes):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=processes,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        memory_limit=None,
    )


@pytest.fixture
def expected(analyze):
    save(sphere(), scattered_observations())
    return analyze(f"{SPHERE} {TILED} --table t.csv").result


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_any_number_of_workers_gives_the_same_numbers(analyze, expected, workers, monkeypatch):
    table, read, tiles = Path("t.csv").read_text(), EnsembleReader.read, []

    def watched(reader, name, tile=None, *more, **keywords):
        tiles.extend([(name, str(tile))] * (not more and bool(distributed.get_worker())))
        return read(reader, name, tile, *more, **keywords)

    monkeypatch.setattr(EnsembleReader, "read", watched)
    with local_cluster(workers, processes=False) as cluster:
        run = analyze(f"{SPHERE} {TILED} --table t.csv --overwrite --scheduler {cluster.scheduler_address}")
    xr.testing.assert_identical(run.result, expected)
    assert Path("t.csv").read_text() == table
    assert len(tiles) == len(set(tiles)) == 2 * 6


def test_a_client_takes_objects_in_memory(expected):
    with local_cluster(2, processes=False) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        outcome = hj.workflows.analyze(sphere(), "o.csv", scheduler=client, **SETTINGS)
        assert client.status == "running"
    xr.testing.assert_identical(outcome.analysis, expected)


def test_a_worker_that_is_killed_midway_changes_nothing_and_a_scheme_reaches_the_others(
    expected, monkeypatch, tmp_path
):
    def fatal(shared, task):
        """The third tile ends the first process that takes it."""
        from hoopejax.offline._tile import run_tile

        if len(list(shared.folder.glob("*.tile"))) >= 2:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return run_tile(shared, task)

    usual = _tile.run_tile
    monkeypatch.setattr(_tile, "run_tile", fatal)
    with local_cluster(2, processes=True) as cluster:
        Path("elsewhere").mkdir()
        monkeypatch.chdir("elsewhere")
        hj.workflows.analyze("../e.nc", "../o.csv", "b.nc", scheduler=cluster, **SETTINGS)

        class Widen(hj.Scheme):
            """The workers cannot import this class, as with one of a user's script."""

            share: np.ndarray

            def increments(self, point):
                return self.share * point.anomalies

        filter = hj.LocalFilter(Widen(np.array(0.5)))
        monkeypatch.setattr(_tile, "run_tile", usual)
        widened = hj.workflows.analyze(sphere(), "../o.csv", filter=filter, scheduler=cluster).analysis
    assert (tmp_path / "killed").exists() and os.listdir() == ["b.nc"]  # noqa: PTH208
    xr.testing.assert_identical(xr.load_dataset("b.nc"), expected)
    xr.testing.assert_allclose(widened.std("member"), 1.5 * sphere().std("member"))


def test_an_address_that_is_none_is_refused(analyze):
    save(sphere(), scattered_observations())
    assert "--scheduler no://where cannot be reached" in analyze(SPHERE, "--scheduler", "no://where", status=2).err
    assert sorted(path.name for path in Path().iterdir()) == ["e.nc", "o.csv"]
