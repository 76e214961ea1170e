"""Real output of NEMO, WRF, CAM, the Unified Model and others, made into ensembles and analysed."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest

import hoopejax as hj
from tests.offline.model_files.command import analyze as analyze
from tests.offline.model_files.command import assert_kalman, gaussian, kilometres, stored
from tests.offline.model_files.files import at, compare, write_obs_seq
from tests.offline.model_files.test_grids import unrotate

pytestmark = [pytest.mark.reference, pytest.mark.usefixtures("quick_compile")]

SHIFTS = (-1.5, -0.5, 0.5, 1.5)  # The same everywhere, so that the taper alone shapes an increment.


def perturbed(path, *names):
    copies = [Path(shutil.copyfile(path, f"member{number}.nc")) for number in range(len(SHIFTS))]
    for copy, shift in zip(copies, SHIFTS, strict=True):
        with netCDF4.Dataset(copy, "r+") as file:
            for name in names:
                file[name][...] = file[name][...] + shift
    return copies


def true_places(file, lon, lat):
    """Each point's longitude and latitude, without hoopejax or pyproj."""
    lon, lat = (np.squeeze(np.asarray(file[name][...], float)) for name in (lon, lat))
    if lon.shape != lat.shape or (lon.ndim == 1 and "ncol" not in file.dimensions):
        lon, lat = np.meshgrid(lon, lat)
    if (pole := file.variables.get("rotated_latitude_longitude")) is not None:
        lon, lat = unrotate(lon, lat, pole.grid_north_pole_longitude - 360, pole.grid_north_pole_latitude)
    return lon, lat


def description(path):
    """All of a file but its values."""
    with netCDF4.Dataset(path) as file:
        dimensions = [(name, len(size), size.isunlimited()) for name, size in file.dimensions.items()]
        variables = [
            (n, v.dtype, v.dimensions, v.chunking(), v.filters(), v.__dict__) for n, v in file.variables.items()
        ]
        return repr([file.data_model, file.__dict__, dimensions, variables])


def assert_only_values_differ(run, *names):
    for before, after in zip(run.inputs, run.outputs, strict=True):
        assert description(after) == description(before)
    with netCDF4.Dataset(run.inputs[-1]) as old, netCDF4.Dataset(run.outputs[-1]) as new:
        for name in old.variables:
            np.testing.assert_array_equal(np.ma.getmaskarray(new[name][...]), np.ma.getmaskarray(old[name][...]))
            assert (np.ma.getdata(new[name][...]).tobytes() == np.ma.getdata(old[name][...]).tobytes()) != (
                name in names
            )


def cam_pressure(file):
    return 1000 * file["hyam"][:][:, None, None] + file["hybm"][:][:, None, None] * file["PS"][0] / 100


def um_height(file):
    return file["level_height"][:][:, None, None] + file["sigma"][:][:, None, None] * file["surface_altitude"][:]


def wrf_pressure(file):
    return (file["P"][0] + file["PB"][0]) / 100


def along(name):
    return lambda file: file[name][:][:, None, None]


ROTATED = "grid_longitude grid_latitude"
# The file, the variables with the observed one first, its coordinates, and its levels with their column and radius.
CASES = [
    ("nemo_orca2", "votemper", "nav_lon nav_lat", None),
    ("canesm5_sea_ice", "siconc", "longitude latitude", None),
    ("um_rotated_pole", "air_pressure_at_sea_level", ROTATED, None),
    ("um_hybrid_height", "air_potential_temperature", ROTATED, (um_height, "height", 100)),
    ("lambert_conformal", "tas", "lon lat", None),
    ("wrf_mercator", "T U V W T2", "XLONG XLAT", (wrf_pressure, "hPa", 0.3)),
    ("ccm_hybrid_levels", "T", "lon lat", (cam_pressure, "hPa", 0.1)),
    ("cam_se_unstructured", "T850", "lon lat", None),
    ("atlantic_profiles", "salinity theta", "lon lat", (along("depth"), "depth", 100)),
    ("dart_bgrid_solo", "u v t ps", "VelI VelJ", (along("lev"), "lev", None)),
]


@pytest.mark.parametrize(("name", "variables", "coordinates", "vertical"), CASES, ids=[case[0] for case in CASES])
def test_the_increment_is_the_kalman_filters_around_the_observation(
    analyze, reference, name, variables, coordinates, vertical
):
    path, variables = reference(f"model_files/{name}.nc"), variables.split()
    level_of, heading, vertical_radius = vertical or (None, None, None)
    with netCDF4.Dataset(path) as file:
        field, (lon, lat) = np.ma.squeeze(file[variables[0]][...]), true_places(file, *coordinates.split())
        levels = level_of and np.broadcast_to(np.asarray(level_of(file), float), field.shape)
    known = ~np.ma.getmaskarray(field)
    point = tuple(np.random.default_rng(0).choice(np.argwhere(known)))
    place = lon[point[-lon.ndim :]], lat[point[-lon.ndim :]]
    distances = kilometres(lon, lat, *place)
    radius = 2 * np.sort(distances, None)[8]
    value, level = float(field[point]) + 2, {heading: levels[point]} if vertical else {}
    flags, ratios = f"--radius {radius}", [distances / radius]
    if vertical_radius:
        flags += f" --vertical-radius {vertical_radius}"
        ratios.append(
            (np.log(levels / levels[point]) if heading == "hPa" else levels - levels[point]) / vertical_radius
        )

    run = analyze(perturbed(path, *variables), at(variables[0], *place, value=value, **level), flags)
    before, after = (stored(files, variables[0]).reshape(-1, *field.shape) for files in (run.inputs, run.outputs))
    before, after = (np.where(known, part, 0).astype(float) for part in (before, after))
    rounding = float(np.spacing(np.float32(np.abs(before).max()))) + 1e-4
    observed = before[:, *point], value, 1
    assert_kalman(after, before, observed, weight=gaussian(*ratios) * known, tolerance=rounding)
    increment = (after - before).mean(0)
    assert increment[point] == pytest.approx(increment.max(), abs=rounding)
    assert_only_values_differ(run, *variables)


@pytest.mark.parametrize(("name", "variable", "coordinates"), [case[:3] for case in CASES if not case[3]])
def test_an_observation_at_any_active_point_meets_its_value(
    tmp_path, monkeypatch, reference, name, variable, coordinates
):
    """That holds along a fold, at a pole, beside land, and where NEMO's Mediterranean overlaps the rest."""
    monkeypatch.chdir(tmp_path)
    with netCDF4.Dataset(path := reference(f"model_files/{name}.nc")) as file:
        field, (lon, lat) = np.ma.squeeze(file[variable][...]), true_places(file, *coordinates.split())
    active = np.flatnonzero(~np.ma.getmaskarray(field))[:: 1 + field.size // 30_000]
    found = compare(tmp_path, perturbed(path, variable), at(variable, lon.flat[active], lat.flat[active]))
    unique = np.array(found.fates) != "duplicate"
    np.testing.assert_allclose(found.mean[unique], field.data.flat[active][unique], rtol=1e-6, atol=1e-3)


def test_501_hpa_over_tibet(analyze, reference):
    with netCDF4.Dataset(path := reference("model_files/ccm_hybrid_levels.nc")) as file:
        row, column = np.abs(file["lat"][:] - 32).argmin(), np.abs(file["lon"][:] - 90).argmin()
        pressures, profile = cam_pressure(file)[:, row, column], file["T"][0, :, row, column]
        observed = at("T", file["lon"][column], float(file["lat"][row]), hPa=501)
    found = compare(Path(), perturbed(path, "T"), observed)
    np.testing.assert_allclose(found.mean, np.interp(np.log(501), np.log(pressures), profile), atol=1e-3)


def test_darts_levels_that_claim_to_be_pressures(analyze, reference):
    members = perturbed(reference("model_files/dart_bgrid_solo.nc"), "t", "u", "v", "ps")
    rows = [("RADIOSONDE_TEMPERATURE", 33, 3, *level, 250, 1e4) for level in ((2, "level"), (5e4, "pressure"))]
    flags = "--dry-run --kind *_TEMPERATURE=t"
    assert "1 used" in analyze(members, write_obs_seq(Path("by_level.out"), rows[:1]), flags).out
    message = analyze(members, both := write_obs_seq(Path("both.out"), rows), flags, status=2).err
    assert "like numbers of levels, but claims to be a pressure" in message
    assert "--units lev=level" in message
    assert "1 used, 1 unplaced" in analyze(members, both, f"{flags} --units lev=level").out


def test_darts_forced_lorenz96_goes_round_twice(analyze, reference):
    path = reference("model_files/dart_forced_lorenz_96.nc")
    places, prior = stored([path], "location")[0], stored([path], "state")[0, 0]
    value = prior[:, 7].mean() + prior[:, 7].std()
    observed = pd.DataFrame(
        {"variable": ["state"], "location": places[7], "value": value, "error_std": prior[:, 7].std()}
    )
    message = analyze([path], observed, "--radius 0.02", status=2).err
    assert "seems to hold 2 fields" in message
    assert "--period 1" in message
    run = analyze([path], observed, "--radius 0.02 --period 1")
    weight = gaussian(((places - places[7] + 0.5) % 1 - 0.5) / 0.02)
    analysis = run.read("state")[0, 0]
    assert_kalman(analysis, prior, (prior[:, 7], value, prior[:, 7].std()), weight=weight)
    assert np.abs((analysis - prior).mean(0)[: len(places) // 2]).argmax() == 7
    assert_only_values_differ(run, "state")


def test_ioda_observations_meet_nemo(analyze, reference):
    with netCDF4.Dataset(path := reference("model_files/ioda_sst.nc")) as file:
        ((kind, variable),) = file["ObsValue"].variables.items()
        values = variable[...]
    table = hj.io.read_observations(path)
    np.testing.assert_allclose(table["value"], values.filled(np.nan))
    members = perturbed(reference("model_files/nemo_orca2.nc"), "votemper")
    run = analyze(members, path, f"--dry-run --kind {kind}=votemper --max-quality inf --gross-error inf --ignore-times")
    assert " used, " in next(line for line in run.out.splitlines() if kind in line)
