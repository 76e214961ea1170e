"""One ensemble, as different programs and people would store it. Each way must give the same forecasts."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.offline.model_files.files import EAST, NORTH, ModelFile, at, bent, compare, slope

LON, LAT = np.subtract(bent(np.arange(4), np.arange(5)), np.reshape([10.2, 0], (2, 1, 1)))  # Across Greenwich.
A, B = np.array([0.2, 0.1, 0.0]), np.array([0.1, 0.5, 0.95])
OBSERVED = at("T", [0.03, -0.11], [45.2, 45.15], hPa=[400, 700], units="K")


def model():
    ps = 9e4 + 100.0 * np.indices(LON.shape)[0]
    formula = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "positive": "down"}
    file = ModelFile().axis("lev", 1000 * (A + B), units="hPa", formula_terms="a: a b: b p0: P0 ps: PS", **formula)
    file.add("a", "lev", A).add("b", "lev", B).add("P0", "", 1e5, units="Pa").add("PS", "y x", ps, units="Pa")
    file.add("east", "y x", LON, **EAST).add("north", "y x", LAT, **NORTH)
    file.add("corner_lon", "y x", LON + 0.1, **EAST).add("corner_lat", "y x", LAT, **NORTH)
    mean = slope(LON, LAT) + np.log(1e5 * A[:, None, None] + B[:, None, None] * ps)
    file.axis("time", [6.0], units="hours since 2024-01-31")
    return file.field("T", "time lev y x", [mean - 273.15], units="degC", coordinates="east north")


def assert_same(folder, paths):
    expected = slope(OBSERVED["lon"], OBSERVED["lat"]) + np.log(100 * OBSERVED["pressure (hPa)"]) - 273.15
    found = compare(folder, paths, OBSERVED)
    np.testing.assert_allclose(found.mean, expected, atol=2e-3)
    np.testing.assert_allclose(found.table["value"], -273.15)


def packed(data):
    for name, step in (("T", 1e-3), ("east", 1e-5), ("PS", 1.0)):
        data[name].encoding |= {"dtype": "i2", "scale_factor": step, "_FillValue": -32768}
        data[name].encoding["add_offset"] = float(data[name].mean().round())
    return data


def in_radians(data):
    for name, standard_name in (("east", "longitude"), ("north", "latitude")):
        data[name] = np.radians(data[name]).assign_attrs(units="radians", standard_name=standard_name)
    return data


CHANGES = {
    "float32": lambda data: data.astype("f4"),
    "packed": packed,
    "radians": in_radians,
    "from 0 to 360": lambda data: data.assign(east=data["east"].copy(data=LON % 360)),
    "from -360 to 0": lambda data: data.assign(east=data["east"].copy(data=LON % 360 - 360)),
    "north first": lambda data: data.isel(y=slice(None, None, -1)),
    "ground first": lambda data: data.isel(lev=slice(None, None, -1)),
    "Fortran's order": lambda data: data.transpose("x", "y", "lev", "time", "member"),
    "members within levels": lambda data: data.transpose("time", "lev", "member", "y", "x"),
    "latitudes transposed": lambda data: data.assign(north=data["north"].T),
    "members on everything": lambda data: xr.concat([data.isel(member=m) for m in range(3)], "member", data_vars="all"),
    "no time": lambda data: data.isel(time=0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_layouts(tmp_path, change):
    data = xr.load_dataset(model().write(tmp_path / "first.nc"), decode_cf=False)
    CHANGES[change](data).to_netcdf(path := tmp_path / "ensemble.nc")
    assert_same(tmp_path, [path])


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC", "compressed", "in memory"])
def test_formats(tmp_path, format):
    data = xr.load_dataset(model().write(tmp_path / "first.nc"), decode_coords="all")
    if format == "compressed":
        data.to_netcdf(tmp_path / "e.nc", encoding={"T": {"zlib": True, "chunksizes": (3, 1, 2, 2, 2)}})
    elif format != "in memory":
        data.to_netcdf(tmp_path / "e.nc", format=format)
    assert_same(tmp_path, [data if format == "in memory" else tmp_path / "e.nc"])


@pytest.mark.parametrize(
    ("variable", "attribute", "text"),
    [
        ("T", "coordinates", "  north   east  \0"),
        ("T", "coordinates", "east, north"),
        ("T", "coordinates", ["east", "north"]),
        ("T", "coordinates", "time lev north east absent"),
        ("T", "units", "°C"),
        ("T", "units", "°C".encode("latin-1")),
        ("T", "units", "deg_C      "),
        ("east", "units", "Degrees East"),
        ("north", "units", "degreeN"),
        ("lev", "formula_terms", "a:a b:b p0:P0 ps:PS"),
        ("lev", "formula_terms", "A: a, B: b, P0: P0, PS: PS"),
        ("lev", "standard_name", "hybrid_sigma_pressure"),
        ("lev", "units", "level"),
        ("PS", "units", "PA"),
        ("PS", "units", "N m-2"),
    ],
)
def test_attributes(tmp_path, variable, attribute, text):
    with netCDF4.Dataset(path := model().write(tmp_path / "ensemble.nc"), "r+") as file:
        (file[variable].setncattr_string if isinstance(text, list) else file[variable].setncattr)(attribute, text)
    assert_same(tmp_path, [path])
