"""Tiles, stops, Zarr and single precision: none of them changes the analysis."""

import subprocess
import sys
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.geometry._grid import distance, point_positions, positions
from hoopejax.io.model_files._tiles import TiledArray, block_shape, cut
from hoopejax.offline import _job, _tile
from hoopejax.offline._tiling import BoxSearch, _steps
from tests.offline.analyze_cases import MEMBERS, SPHERE, TILED, save, scattered_observations, sphere
from tests.offline.analyze_cases import analyze as analyze


@pytest.fixture
def expected(analyze):
    """The analysis of the files in the folder, made as one tile."""
    save(sphere(), scattered_observations())
    analyze(SPHERE, "--output", "whole.nc")
    return xr.load_dataset("whole.nc")


def names():
    return sorted(str(path) for path in Path().iterdir())


def stop_after(monkeypatch, module, name, calls):
    """Interrupt a function's call after some, and return the list of its calls."""
    made, function = [], getattr(module, name)

    def stopping(*arguments, **keywords):
        made.append(arguments)
        if len(made) == calls + 1:
            raise KeyboardInterrupt
        return function(*arguments, **keywords)

    monkeypatch.setattr(module, name, stopping)
    return made


@pytest.mark.parametrize("flags", ["", "--parameter ps --method pso --climatology c.nc --inflation-file i.nc"])
def test_the_cut_into_tiles_does_not_matter(analyze, flags):
    ensemble, rng = sphere(), np.random.default_rng(0)
    ensemble["t"][:, 0, 1, 2] = ensemble["ps"][2, 3, 3] = np.nan
    save(ensemble, scattered_observations())
    moments = {"ps_mean": 1e5 + rng.normal(0, 50, (6, 4)), "ps_std": rng.uniform(50, 90, (6, 4))}
    xr.Dataset({name: (("lon", "lat"), values) for name, values in moments.items()}).to_netcdf("c.nc")
    results = []
    for more in ("", TILED):
        Path("i.nc").unlink(missing_ok=True)
        for _ in range(2):
            run = analyze(f"{SPHERE} --radius 1500 --overwrite {flags} {more}")
        results.append([run.result, *([xr.load_dataset("i.nc")] if flags else [])])
        assert "'ps' stays as it is at 1 points that some members lack, most of all e.nc, member 3" in run.err
    assert "6 of 6 tiles" in run.err
    for whole, tiled in zip(*results, strict=True):
        xr.testing.assert_allclose(tiled, whole, rtol=1e-13, atol=0)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(1, 500), st.integers(1, 9), st.randoms())
def test_tiles_keep_to_their_size_and_give_back_any_block(shape, most, chunk, random):
    steps = _steps(tuple(shape), most, most, [min(chunk, size) for size in shape])
    assert np.prod(steps) <= most
    whole = np.arange(2.0 * np.prod(shape)).reshape(2, *shape)
    tiled = TiledArray(whole.shape, [(tile, whole[:, *tile]) for tile in cut(shape, steps)])
    index = random.choice(list(cut(whole.shape, block_shape(whole.shape, random.randint(1, 3000)))))
    np.testing.assert_array_equal(tiled[index], whole[index])


@pytest.mark.parametrize(
    ("grid", "reach"),
    [
        (hj.Grid.sphere(lon=np.arange(0, 360, 20), lat=np.linspace(-90, 90, 10)), 2500),
        (hj.Grid.plane(x=18, y=10, x_period=18, y_period=10), 2.5),
        (hj.Grid.plane(x=np.arange(18) + 1e6, y=10), 2.5),
    ],
)
def test_a_halo_holds_every_observation_within_reach(grid, reach):
    rng = np.random.default_rng(0)
    places = positions(grid, {name: rng.uniform(x.min(), x.max(), 400) for name, x in grid.axes.items()})
    search = BoxSearch(grid, places, reach)
    for tile in cut(grid.shape, (2, 3)):
        points = point_positions(grid, tile)
        with jax.enable_x64():
            needed = np.flatnonzero(np.min(distance(grid, places[..., None], points[:, None]), 1) < reach)
        assert set(needed) <= set(found := search.around(points)) and len(found) < 300


def test_a_stopped_analysis_leaves_no_output_and_goes_on(analyze, expected, monkeypatch):
    calls = stop_after(monkeypatch, _tile, "update_tile", 4)
    assert "To continue" in analyze(f"{SPHERE} {TILED}", status=130).err
    assert names() == [".a.nc.unfinished", "e.nc", "o.csv", "whole.nc"]
    kept, before = len(list(Path(".a.nc.unfinished/tiles").iterdir())), len(calls)
    assert "whose --radius was 3000" in analyze(f"{SPHERE} {TILED} --radius 9 --resume", status=2).err
    run = analyze(SPHERE)
    assert kept >= 4 and f"{kept} of the 6 tiles were there" in run.err and len(calls) == before + 6 - kept
    xr.testing.assert_allclose(run.result, expected, rtol=1e-13, atol=0)
    assert names() == ["a.nc", "e.nc", "o.csv", "whole.nc"]


@pytest.mark.parametrize("change", ["ensemble", "observations", "damage"])
def test_no_tile_is_kept_whose_inputs_have_changed(analyze, expected, monkeypatch, change):
    stop_after(monkeypatch, _tile, "update_tile", 4)
    analyze(f"{SPHERE} {TILED}", status=130)
    save(sphere() + (change == "ensemble") / 4, scattered_observations(seed=int(change == "observations")))
    for path in Path(".a.nc.unfinished/tiles").iterdir() if change == "damage" else ():
        path.write_bytes(path.read_bytes()[:-8])
    run = analyze(f"{SPHERE} {TILED}")
    assert "Resumed" not in run.err
    xr.testing.assert_allclose(run.result, analyze(SPHERE, "--overwrite").result, rtol=1e-13, atol=0)


def test_members_that_were_half_replaced_are_not_analysed_twice(analyze, expected, monkeypatch):
    Path("run").mkdir()
    for member in range(MEMBERS):
        sphere().isel(member=member).to_netcdf(f"run/m{member}.nc")
    flags = SPHERE.replace("e.nc", "run/m*.nc").replace("a.nc", "run --overwrite")
    stop_after(monkeypatch, _job, "_move", 2)
    analyze(flags, status=130)
    assert analyze(flags).counts == (40, 0, 0, 0)
    members = [xr.load_dataset(path) for path in sorted(Path("run").iterdir())]
    xr.testing.assert_allclose(xr.concat(members, "member"), expected, rtol=1e-13, atol=0)


def test_two_analyses_do_not_share_an_output(analyze, expected):
    Path(".a.nc.unfinished").mkdir()
    with filelock.FileLock(".a.nc.unfinished/lock"):
        assert "Another analysis is writing to a.nc" in analyze(SPHERE, status=2).err


@pytest.mark.slow
def test_a_killed_process_resumes(analyze, expected):
    script = (
        "import os, sys; from hoopejax.cli import main; from hoopejax.offline import _tile\n"
        "write, done = _tile.write_tile, []\n"
        "_tile.write_tile = lambda *given: os._exit(9) if len(done) == 3 else done.append(write(*given))\n"
        "main()"
    )
    assert subprocess.run([sys.executable, "-c", script, "analyze", *f"{SPHERE} {TILED}".split()]).returncode == 9
    assert not Path("a.nc").exists()
    run = analyze(f"{SPHERE} {TILED} --resume")
    assert "3 of the 6 tiles were there" in run.err
    xr.testing.assert_allclose(run.result, expected, rtol=1e-13, atol=0)


def test_large_compressed_chunks_are_unpacked_once(analyze, expected, monkeypatch):
    save(sphere(), scattered_observations(), encoding={"t": {"zlib": True, "chunksizes": (2, 1, 4, 6)}})
    calls = stop_after(monkeypatch, _tile, "convert", 99)
    result = analyze(f"{SPHERE} {TILED}").result
    assert len(calls) == 1 and result["t"].encoding["chunksizes"] == (2, 1, 4, 6)
    xr.testing.assert_allclose(result, expected, rtol=1e-13, atol=0)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_in_and_out(analyze, version):
    pytest.importorskip("zarr")
    ensemble = sphere().assign(label=("member", np.array(list("abcdef"), object)))
    ensemble = ensemble.assign_coords(time=np.datetime64("2024-01-01", "ns"))
    ensemble["ps"][:, 0, 0] = np.nan
    scale = float(abs(ensemble["t"] - 280).max()) / 32000
    packed = {"t": {"dtype": "i2", "scale_factor": scale, "add_offset": 280.0, "_FillValue": -32768}}
    save(ensemble, scattered_observations(), encoding=packed)
    ensemble.to_zarr("e.zarr", zarr_format=version, encoding={"t": packed["t"] | {"chunks": (1, 3, 2, 2)}})
    flags = f"{SPHERE} {TILED} --inflation 9 --radius 1500 --overwrite"
    expected = analyze(flags).result
    assert expected["t"].encoding["scale_factor"] > scale
    for source, output in (("e.nc", "b.zarr"), ("e.zarr", "c.nc"), ("e.zarr", "d.zarr"), ("e.zarr", "e.zarr")):
        analyze(flags.replace("e.nc", source), "--output", output)
        result = xr.load_dataset(output, engine="zarr" if "zarr" in output else "netcdf4")
        xr.testing.assert_allclose(result, expected, rtol=1e-12, atol=0)
        assert bool(result.attrs.pop("hoopejax_analysis", None)) == (source == output)
        assert (result.attrs, result["t"].attrs, result["t"].encoding["dtype"]) == (
            ensemble.attrs,
            {"units": "K"},
            "i2",
        )
    assert not list(Path().glob(".*"))


def test_single_precision_loses_nothing_to_a_large_mean(analyze, expected):
    """In float32 itself, numbers near 1e7 are 1 apart, which is the spread."""
    save(sphere() + 1e7, scattered_observations().assign(value=lambda table: table["value"] + 1e7))
    result = analyze(SPHERE, "--float32").result - 1e7
    for name, field in expected.items():
        assert 1e-7 < abs(result[name] - field).max() / field.std("member").mean() < 3e-5


@pytest.mark.parametrize("encoding", [{}, {"dtype": "f4"}, {"dtype": "i2", "scale_factor": 0.03, "_FillValue": -1}])
def test_bounds_hold_for_what_is_stored(analyze, encoding):
    save(sphere(), scattered_observations(), encoding={"t": encoding})
    free = analyze(SPHERE).result.astype(float)
    run = analyze(SPHERE, "--overwrite", "--bounds", "t=279.3,280.7", "--bounds", "ps=,1e5")
    assert float(run.result["t"].min()) >= 279.3 and float(run.result["t"].max()) <= 280.7
    np.testing.assert_allclose(run.result["t"], free["t"].clip(279.3, 280.7), atol=encoding.get("scale_factor", 4e-5))
    xr.testing.assert_equal(run.result["ps"], free["ps"].clip(max=1e5))
    assert f"'ps' went beyond its bounds at {int((free['ps'] > 1e5).sum())} values" in run.err


def test_new_places_compile_nothing(analyze, expected):
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("/compile/" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        save(sphere(), scattered_observations(57, seed=1))
        assert analyze(SPHERE).counts[0] == 57 and not compiled
        jax.jit(lambda x: x + 1)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
