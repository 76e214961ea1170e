"""Boundary files in, results out, and the command that joins them."""

import hashlib
import json
import os
import zipfile

import numpy as np
import pytest
import xarray as xr

from hoopejax import InputError
from hoopejax.io import _speedy_boundary as download
from hoopejax.io import read_speedy_boundary
from hoopejax.plots import maps
from tests.models.speedy.quick import QUICK_FLAGS

LATITUDES = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(8)[0]))


@pytest.fixture
def folder(tmp_path):
    """Six small files as speedy.f90 has them: north to south, with land in the north and undeclared gaps."""
    coordinates = {"lat": LATITUDES[::-1], "lon": np.arange(16) * 22.5}
    land = xr.DataArray(np.repeat([1.0, 0.0], 64).reshape(8, 16), coordinates, ("lat", "lon"))

    def monthly(tile, value):
        return xr.where(tile == 1, value, 9.96921e36).expand_dims(time=12).astype("float32")

    files = {
        "surface": {
            "orog": 100 * land,
            "lsm": land,
            "alb": 0.2 * land,
            "vegh": 0.1 * land,
            "vegl": 0.5 * land,
        },
        "land": {"stl": monthly(land, 280)},
        "snow": {"snowd": monthly(land, 5)},
        "soil": {"swl1": monthly(land, 0.2), "swl2": monthly(land, 0.27)},
        "sea_surface_temperature": {"sst": monthly(1 - land, 290)},
        "sea_ice": {"icec": monthly(1 - land, 0)},
    }
    (path := tmp_path / "boundary").mkdir()
    for name, variables in files.items():
        xr.Dataset(variables).to_netcdf(path / f"{name}.nc")
    return path


def test_reading_a_folder(folder):
    boundary = read_speedy_boundary(folder)
    np.testing.assert_array_equal(boundary.orography[:, 0], [0] * 4 + [100] * 4)
    assert np.isnan(boundary.sea_surface_temperature[:, 4:]).all()
    np.testing.assert_allclose(boundary.soil_wetness[:, 4:], (0.2 + 0.5 * 3 * 0.1) / 0.69, rtol=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: None, "has no snow.nc"),
        (lambda data: b"not NetCDF", "is not a NetCDF file"),
        (lambda data: bytes(data.to_netcdf(engine="scipy"))[:-100], "truncated"),
        (lambda data: data.rename(snowd="snow"), "no variable snowd"),
        (lambda data: data.isel(time=slice(6)), "12 monthly means"),
        (lambda data: data.isel(lon=slice(0, None, 2)), "different grids"),
        (lambda data: data.assign_coords(lat=data.lat / 2), "Gaussian"),
        (lambda data: data * 0 + 9.96921e36, "snow_depth is nan"),
    ],
)
def test_a_damaged_folder(folder, damage, message):
    content = damage(xr.load_dataset(folder / "snow.nc"))
    (folder / "snow.nc").unlink()
    if isinstance(content, bytes):
        (folder / "snow.nc").write_bytes(content)
    elif content is not None:
        content.to_netcdf(folder / "snow.nc")
    with pytest.raises(InputError, match=message):
        read_speedy_boundary(folder)


@pytest.fixture
def index(tmp_path, folder, monkeypatch):
    """A package index in a local folder, the only one that pip can see, with a stand-in for the wheel."""
    (path := tmp_path / "index" / "jcm").mkdir(parents=True)
    wheel = path / "jcm-3.0.0-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("jcm-3.0.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: jcm\nVersion: 3.0.0\n")
        archive.writestr("jcm-3.0.0.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
        for file in folder.iterdir():
            archive.write(file, f"{download._FOLDER_IN_WHEEL}/{file.name}")
    (path / "index.html").write_text(f'<a href="{wheel.name}">{wheel.name}</a>')
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_INDEX_URL", path.parent.as_uri())
    monkeypatch.setattr(download.platformdirs, "user_cache_path", lambda name: tmp_path / "cache")
    digests = {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in (*folder.iterdir(), wheel)}
    monkeypatch.setattr(download, "_WHEEL_SHA256", digests.pop(wheel.name))
    monkeypatch.setattr(download, "_FILE_SHA256", digests)
    return wheel


def test_one_download_fills_the_cache_and_another_mends_it(index, tmp_path, caplog):
    assert read_speedy_boundary().orography.max() == 100
    assert len(caplog.messages) == 1
    cache = download.cached_boundary_folder()
    assert len(caplog.messages) == 1
    assert len(list(cache.iterdir())) == 6
    (cache / "land.nc").write_bytes(b"cut short")
    assert np.nanmax(read_speedy_boundary().land_temperature) == 280


@pytest.mark.parametrize("message", ["Could not download", "wrong SHA-256"])
def test_a_failed_download_leaves_no_cache(index, tmp_path, message):
    if message == "wrong SHA-256":
        with zipfile.ZipFile(index, "a") as archive:
            archive.writestr("extra", "changed")
    else:
        index.write_bytes(index.read_bytes()[:1000])
    with pytest.raises(InputError, match=f"{message}.*boundary='aquaplanet'"):
        read_speedy_boundary()
    assert not (tmp_path / "cache").exists()


def test_an_interrupted_download_leaves_no_cache(index, tmp_path, monkeypatch, caplog):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(download.subprocess, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        read_speedy_boundary()
    assert "interrupted" in caplog.text
    assert not (tmp_path / "cache").exists()


def test_maps_share_a_scale_between_like_units_and_draw_the_coast():
    grid = {"lat": LATITUDES, "lon": np.arange(-180, 180, 22.5)}
    field = xr.DataArray(np.arange(128.0).reshape(8, 16), grid, ("lat", "lon"), attrs={"units": "K"})
    figure = maps({"a": field, "b": field.copy(data=2 * field.values)}, (field > 64).astype(float))
    first, second = (axes for axes in figure.axes if axes.get_title())
    assert first.collections[0].get_clim() == second.collections[0].get_clim()
    assert len(first.collections) == 2
    with pytest.raises(InputError, match="lat and lon alone"):
        maps({"a": field.expand_dims(time=2)})


@pytest.mark.slow
def test_the_command(command, folder, tmp_path):
    options = ["--days", 2, "--start", "1984-02-28", "--members", 3, "--truncation", 10, "--save-every", 18]
    options += ["--boundary", folder, "--thresholds", "8,6", "--out", "run"]
    quick = {"XLA_FLAGS": QUICK_FLAGS, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = command("simulate", "speedy", *options, env=quick)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == [
        "maps.png",
        "speedy.nc",
        "summary.json",
    ]
    run = xr.load_dataset(tmp_path / "run" / "speedy.nc")
    dates = np.array(["1984-02-28T18", "1984-02-29T12", "1984-03-01T00"], "datetime64[ns]")
    np.testing.assert_array_equal(run.time, dates)
    assert run.t.dims == ("time", "member", "level", "lat", "lon")
    assert (run.t.units, run.q.units, run.precipitation.cell_methods) == ("K", "g kg-1", "time: mean")
    assert len(np.unique(run.t[-1, :, -1, 8, 0])) == 3

    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    hours = run.time_bounds.diff("bound").squeeze() / np.timedelta64(1, "h")
    area = xr.DataArray(np.polynomial.legendre.leggauss(16)[1], dims="lat")
    assert not summary["diverged"]
    assert summary["global_means"]["precipitation"] == pytest.approx(
        float(run.precipitation.weighted(hours * area).mean()), rel=1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--thresholds", "8"], "two numbers"),
        (["--thresholds", "8,6", "--rh-cnv", 0.5], "one of them"),
        (["--rh-cnv", 90], "from 0 to 1"),
        (["--save-every", 3], "even number"),
        (["--boundary", "nowhere"], "not a folder"),
    ],
)
def test_the_command_refuses_bad_input(command, tmp_path, options, message):
    done = command("simulate", "speedy", *options)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr
    assert list(tmp_path.iterdir()) == []
