"""Whole analyses of models' files, against the Kalman filter."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest

from tests.offline.model_files.command import analyze as analyze
from tests.offline.model_files.command import assert_kalman, gaussian, kilometres
from tests.offline.model_files.files import EAST, NORTH, ModelFile, at, bent, plain, write_obs_seq
from tests.offline.model_files.test_grids import cubed_sphere

pytestmark = pytest.mark.usefixtures("quick_compile")

LON, LAT = np.meshgrid([10.0, 11, 12, 13], [40.0, 41, 42])
SURFACE, LAYERS = "member lat lon", "member lev lat lon"


def members(mean, shape, spread=1.0, seed=0):
    return mean + spread * np.random.default_rng(seed).normal(size=(5, *shape))


def test_hybrid_levels_are_localized_by_each_columns_pressure(analyze):
    a, b = np.array([0.2, 0.1, 0.0]), np.array([0.1, 0.5, 0.95])
    ps, t = 1e5 - 3e4 * (LON == 11), members(260, (3, 3, 4))
    formula = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "formula_terms": "a: a b: b p0: p0 ps: ps",
    }
    model = plain().axis("lev", 1000 * (a + b), units="hPa", **formula).add("a", "lev", a).add("b", "lev", b)
    model.add("p0", "", 1e5, units="Pa").add("ps", "lat lon", ps, units="Pa").add("T", LAYERS, t)
    model.add("TS", SURFACE, skin := members(280, (3, 4), seed=1))
    run = analyze(model, at("T", 11, 41, hPa=450, value=261), "--radius 150 --vertical-radius 0.5")
    apart = kilometres(LON, LAT, 11, 41) / 150
    above = np.log((1e5 * a[:, None, None] + b[:, None, None] * ps) / 45e3) / 0.5
    assert_kalman(run.read("T"), t, (t[:, 1, 1, 1], 261, 1), weight=gaussian(apart, above))
    assert_kalman(run.read("TS"), skin, (t[:, 1, 1, 1], 261, 1), weight=gaussian(apart, above[-1]))


def test_each_staggered_field_is_localized_at_its_own_points(analyze):
    model, priors = ModelFile(), {}
    points = {
        "T2": ("south_north west_east", bent(np.arange(3), np.arange(4))),
        "U10": ("south_north west_east_stag", bent(np.arange(3), np.arange(5) - 0.5)),
        "V10": ("south_north_stag west_east", bent(np.arange(4) - 0.5, np.arange(4))),
    }
    for seed, (name, (dimensions, (lon, lat))) in enumerate(points.items()):
        priors[name] = members(5, (1, *lon.shape), seed=seed)
        model.add(name, f"member Time {dimensions}", priors[name], coordinates=f"XLONG_{name} XLAT_{name}")
        model.add(f"XLONG_{name}", f"Time {dimensions}", [lon], **EAST)
        model.add(f"XLAT_{name}", f"Time {dimensions}", [lat], **NORTH)
    place = [part[1, 2] for part in points["U10"][1]]
    run = analyze(model, at("U10", *place, value=6), "--radius 8")
    for name, (_, places) in points.items():
        weight = gaussian(kilometres(*places, *place) / 8)
        assert_kalman(run.read(name), priors[name], (priors["U10"][:, 0, 1, 2], 6, 1), weight=weight)


@pytest.mark.parametrize("dimensions", ["nf Ydim Xdim", "ncol"])
def test_a_cubed_sphere_is_localized_across_its_faces(analyze, dimensions):
    lon, lat = cubed_sphere(4).reshape(2, *((6, 4, 4) if " " in dimensions else (-1,)))
    model = ModelFile().add("lons", dimensions, lon, **EAST).add("lats", dimensions, lat, **NORTH)
    model.add("t", f"member {dimensions}", t := members(0, lon.shape))
    place = lon.flat[3], lat.flat[3]
    weight = gaussian(kilometres(lon, lat, *place) / 2000)
    analysis = analyze(model, at("t", *place, value=1), "--radius 2000").read("t")
    assert_kalman(analysis, t, (t.reshape(5, -1)[:, 3], 1, 1), weight=weight)


def test_land_stored_as_zeros(analyze):
    sea, sst = LON < 12.5, members(15, (3, 4))
    model = plain().add("sst", SURFACE, sst * sea).add("tmask", "lat lon", sea.astype("i1"))
    observed = at("sst", [11, 12.3], 41, value=15.5)
    note = analyze(model, observed, "--dry-run").err
    assert "looks like land stored as zeros" in note
    assert "--mask" in note
    assert "'tmask'" in note
    run = analyze(model.add("sst", SURFACE, np.where(sea, sst, sst - 99)), observed, "--radius inf --mask tmask")
    assert "1 used" in run.out
    assert_kalman(run.read("sst"), np.where(sea, sst, sst - 99), (sst[:, 1, 1], 15.5, 1), weight=sea)
    np.testing.assert_array_equal(run.read("sst")[:, ~sea], sst[:, ~sea] - 99)
    assert "no variable 'wet'" in analyze(model, observed, "--radius inf --mask wet", status=2).err


def test_masks_with_levels_from_a_grid_file(analyze):
    wet = (np.arange(3)[:, None, None] < 13 - LON).astype("i1")
    t, ssh = members(10, (3, 3, 4)), members(0, (3, 4), seed=1)
    model = plain().axis("lev", [5.0, 15, 30], units="m", positive="down").add("t", LAYERS, t).add("ssh", SURFACE, ssh)
    ModelFile().add("tmask", "t z y x", [wet]).write("mesh_mask.nc")
    observed = at("t", [11, 12], 41, depth=15, value=11)
    run = analyze(model, observed, "--radius inf --mask tmask --grid-file mesh_mask.nc")
    assert_kalman(run.read("t"), t, (t[:, 1, 1, 1], 11, 1), weight=wet)
    assert_kalman(run.read("ssh"), ssh, (t[:, 1, 1, 1], 11, 1), weight=wet[0])


def test_bounds_clip_what_a_valid_range_would(analyze):
    model = plain().add("aice", SURFACE, members(0.8, (3, 4), 0.2).clip(0, 1))
    observed = at("aice", 11, 41, value=1, error_std=0.05)
    free = analyze(model, observed).read("aice")
    assert free.max() > 1
    np.testing.assert_allclose(analyze(model, observed, "--radius inf --bounds aice=0,1").read("aice"), free.clip(0, 1))


def test_units_that_cannot_be_converted_need_a_flag(analyze):
    model = plain().add("o3", SURFACE, o3 := members(40, (3, 4), 8), units="ppbv")
    observed = at("o3", 11, 41, value=50, error_std=6, units="ug/m3")
    assert "'ug/m3' cannot be converted to the 'ppbv'" in (message := analyze(model, observed, status=2).err)
    assert "--units o3=ug/m3" in message
    assert_kalman(analyze(model, observed, "--radius inf --units o3=ug/m3").read("o3"), o3, (o3[:, 1, 1], 50, 6))
    in_ppm = at("o3", 11, 41, value=0.05, error_std=0.006, units="ppmv")
    assert_kalman(analyze(model, in_ppm).read("o3"), o3, (o3[:, 1, 1], 50, 6))


def test_salinity_in_every_spelling(analyze):
    model = plain().add("so", SURFACE, so := members(35, (3, 4), 0.2), units="1", long_name="Sea Water Salinity")
    observed = at("so", [10, 11, 12], 41, value=35.1, error_std=0.1, units=["PSU", "0.001", "g kg-1"])
    assert_kalman(analyze(model, observed).read("so"), so, *[(so[:, 1, i], 35.1, 0.1) for i in range(3)])


def test_a_duplicate_counts_once_and_a_zero_error_not_at_all(analyze):
    model = plain().add("t", SURFACE, t := members(280, (3, 4)))
    run = analyze(model, at("t", 11, 41, value=[281, 280, 281, 279], error_std=[1, 1, 1, 0]))
    assert_kalman(run.read("t"), t, (t[:, 1, 1], 281, 1), (t[:, 1, 1], 280, 1))
    assert "duplicate" in run.err


def test_what_cannot_be_placed_is_named_and_the_rest_is_used(analyze):
    t, ps = members(270, (3, 3, 4)), members(1e5, (3, 4), 100, seed=1)
    model = plain().axis("lev", [500.0, 700, 850], units="hPa").add("t", LAYERS, t).add("ps", SURFACE, ps)
    rows = [("ACARS_T", 11, 41, 700, "height", 271, 1), ("SHIP_P", 12, 42, 0, "surface", 1e5, 2500)]
    rows.append(("SONDE_T", 10, 40, 1, "level", 271, 4))
    run = analyze(model, write_obs_seq(Path("obs_seq.out"), rows), "--radius inf --kind *_T=t --kind SHIP_P=ps")
    assert_kalman(run.read("t"), t, (ps[:, 2, 2], 1e5, 50), (t[:, 0, 0, 0], 271, 2))
    assert "1 of the observations of 'ACARS_T'" in run.err


def as_characters(*texts):
    return np.array([[list(text)] for text in texts], "S1")


@pytest.mark.parametrize(
    ("name", "dimensions", "times", "attributes"),
    [
        ("time", "time", [[6], [6], [0], [6], [6]], {"units": "hours since 2000-02-30", "calendar": "360_day"}),
        ("time_counter", "t", [[6.0], [6], [0], [6], [6]], {}),
        ("time", "time", [[20240131.5]] * 2 + [[20240131.25]] + [[20240131.5]] * 2, {"units": "day as %Y%m%d.%f"}),
        ("Times", "Time letters", as_characters(*(f"2024-01-31_0{hour}:00:00" for hour in "66066")), {}),
        ("xtime", "Time letters", as_characters(*(f"0001-01-01_0{hour}:00:00   " for hour in "66066")), {}),
    ],
)
def test_the_member_of_another_time_is_named(analyze, name, dimensions, times, attributes):
    model = plain().add(name, f"member {dimensions}", times, **attributes).add("a", SURFACE, members(0, (3, 4)))
    message = analyze(model, at("a", 11, 41), status=2).err
    assert "member2.nc is valid at" in message
    assert "--ignore-times" in message
    analyze(model, at("a", 11, 41), "--dry-run --ignore-times")


def test_one_time_in_other_units_is_the_same_time(analyze):
    model = plain().axis("time", [36.0], units="hours since 2000-02-28", calendar="noleap")
    paths = model.add("a", SURFACE, members(0, (3, 4))).write_members(Path())
    model.axis("time", [0.5], units="days since 2000-03-01", calendar="noleap").write(paths[1], 1)
    assert "valid at 2000-03-01 12:00:00" in analyze(paths, at("a", 11, 41), "--dry-run").out


@pytest.mark.parametrize(("calendar", "march"), [("noleap", 59), ("all_leap", 60), ("360_day", 60), ("julian", 59)])
def test_a_window_in_the_models_calendar(analyze, calendar, march):
    dated = {"units": "days since 2001-01-01", "calendar": calendar}
    model = plain().axis("time", [march], **dated).add("tas", SURFACE, tas := members(280, (3, 4)))
    observed = ModelFile().add("time", "obs", march + np.array([-0.5, 0.5, 1.5]), **dated)
    observed.add("lon", "obs", [10.0, 11, 12], **EAST).add("lat", "obs", [41.0] * 3, **NORTH)
    observed.add("tas", "obs", [281.0] * 3, coordinates="time lat lon").add("tas_error_std", "obs", [1.0] * 3)
    run = analyze(model, observed.write("obs.nc"), "--radius inf --start 2001-03-01 --end 2001-03-02")
    assert_kalman(run.read("tas"), tas, (tas[:, 1, 1], 281, 1))


@pytest.mark.parametrize("form", ["numbers", "text"])
def test_time_chooses_a_record_in_an_early_model_year(analyze, form):
    model = plain().field("t", "time lat lon", np.add.outer([10.0, 20, 30], 0 * LON))
    if form == "numbers":
        model.axis("time", [57.0, 58, 59], units="days since 0100-01-02")
    else:
        model.attributes["config_calendar_type"] = "360_day"
        model.add("xtime", "time letters", as_characters(*(f"0100-02-{day}_00:00:00" for day in (28, 29, 30)))[:, 0])
    assert "--time" in analyze(model, at("t", 11, 41), status=2).err
    run = analyze(model, at("t", 11, 41, value=21.5, time="0100-02-29"), "--dry-run --time 0100-02-29")
    assert "valid at 0100-02-29 00:00:00" in run.out
    assert "1.5 1 used" in " ".join(run.out.split())


def test_ioda(analyze):
    model = plain().axis("lev", [500.0, 700, 850], units="hPa").add("t", LAYERS, t := members(270, (3, 3, 4)))
    columns = {"MetaData/longitude": [11, 12], "MetaData/latitude": [41, 41], "MetaData/pressure": [85e3, 5e4]}
    columns |= {"ObsValue/airTemperature": [271, -3e38], "ObsError/airTemperature": [0.5, 0.5]}
    with netCDF4.Dataset("sondes.nc4", "w") as file:
        file.createDimension("Location", 2)
        for name, values in columns.items():
            file.createVariable(name, "f4", "Location", fill_value=-3e38)[:] = values
        file["MetaData/pressure"].units = "Pa"
    run = analyze(model, "sondes.nc4", "--radius inf --kind airTemperature=t")
    assert_kalman(run.read("t"), t, (t[:, 2, 1, 1], 271, 0.5))


def test_a_dry_run_tells_what_was_understood_and_draws_it(analyze):
    lon, lat = bent(np.arange(3), np.arange(4))
    model = ModelFile().add("nav_lon", "y x", lon, **EAST).add("nav_lat", "y x", lat, **NORTH)
    model.axis("deptht", [5.0, 15], units="m", positive="down").add("wet", "y x", (lon < 10.25).astype("i1"))
    model.field("thetao", "deptht y x", np.full((2, 3, 4), 10.0), units="degC").field("zos", "y x", 0 * lon, units="m")
    argo = at("argo", lon[0], lat[0], depth=[1, 10, 900, 10], value=285.15, units="K")
    observed = pd.concat([argo, at("zos", lon[1, 1], lat[1, 1], value=[0.25, np.nan], units="m"), at("chl", 0, 0)])
    run = analyze(model, observed, "--dry-run --mask wet --kind argo=thetao --skip chl --map map.png")
    lines = [" ".join(line.split()) for line in run.out.splitlines()]
    for expected in (
        "Grids (the radius is in km)",
        "1: curvilinear, 3 (y) × 4 (x), from nav_lon and nav_lat",
        "lon 9.86 to 10.3, lat 45 to 45.28, columns about 9 km apart",
        "deptht: 2 levels, deptht = 5 to 15 m, a depth",
        "thetao degC 1 deptht wet yes",
        "argo thetao K -> degC deptht 2 2 used, 1 outside, 1 masked",
        "zos zos m - 0.25 1 used, 1 missing",
        "chl - - - - 1 skipped",
    ):
        assert expected in lines
    refusal = analyze(model, observed, "--dry-run", status=2).err
    assert "from nav_lon and nav_lat" in refusal
    assert "unknown variable 'argo'" in refusal
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
