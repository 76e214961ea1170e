"""Every grid mapping of CF's appendix F, against PROJ's own description of it."""

import numpy as np
import pyproj
import pytest

import hoopejax as hj
from tests.offline.model_files.files import EAST, NORTH, ModelFile, at, compare, plain, slope

LON, LAT, MERIDIAN = "longitude_of_projection_origin", "latitude_of_projection_origin", "longitude_of_central_meridian"
PARALLEL, SCALE = "standard_parallel", "scale_factor_at_projection_origin"
CENTRED, HEIGHT = {LON: 10.0, LAT: 40.0}, {"perspective_point_height": 35786e3}
MAPPINGS = [
    ("albers_conical_equal_area", {MERIDIAN: 10, LAT: 40, PARALLEL: [50, 30]}, "aea +lat_0=40 +lat_1=30 +lat_2=50"),
    ("albers_conical_equal_area", {MERIDIAN: 10, LAT: 40, PARALLEL: 50}, "aea +lat_0=40 +lat_1=50 +lat_2=50"),
    ("azimuthal_equidistant", CENTRED, "aeqd +lat_0=40"),
    ("geostationary", {LON: 10, LAT: 0, "sweep_angle_axis": "X"} | HEIGHT, "geos +h=35786e3 +sweep=x"),
    ("geostationary", {LON: 10, "fixed_angle_axis": "x"} | HEIGHT, "geos +h=35786e3 +sweep=y"),
    ("lambert_azimuthal_equal_area", CENTRED, "laea +lat_0=40"),
    ("lambert_conformal_conic", {MERIDIAN: 10, LAT: 40, PARALLEL: 25}, "lcc +lat_0=40 +lat_1=25 +lat_2=25"),
    ("lambert_conformal_conic", {MERIDIAN: 10, PARALLEL: 25}, "lcc +lat_0=25 +lat_1=25"),
    ("lambert_conformal_conic", CENTRED | {PARALLEL: "60.0, 30.0"}, "lcc +lat_0=40 +lat_1=30 +lat_2=60"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: 10, PARALLEL: 30}, "cea +lat_ts=30"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: 10, SCALE: 0.8}, "cea +k_0=0.8"),
    ("mercator", {LON: 10, SCALE: 0.9}, "merc +k_0=0.9"),
    ("mercator", {MERIDIAN: 10, PARALLEL: 30, SCALE: 1}, "merc +lat_ts=30"),
    ("orthographic", CENTRED, "ortho +lat_0=40"),
    ("polar_stereographic", {LON: 10, LAT: 90, SCALE: 0.9}, "stere +lat_0=90 +k=0.9"),
    ("polar_stereographic", {LON: 10, LAT: -90, PARALLEL: 71}, "stere +lat_0=-90 +lat_ts=-71"),
    ("sinusoidal", {MERIDIAN: 10}, "sinu"),
    ("stereographic", CENTRED | {SCALE: 0.9}, "stere +lat_0=40 +k=0.9"),
    ("transverse_mercator", CENTRED | {SCALE: 0.9}, "tmerc +lat_0=40 +k=0.9"),
    ("vertical_perspective", CENTRED | HEIGHT, "nsper +lat_0=40 +h=35786e3"),
]
X, Y = 4e5 + 5e3 * np.arange(4), -9e5 + 5e3 * np.arange(3)


def projected(mapping, proj, units=("km", "m"), metres=(1e3, 1), name="projection_{}_coordinate"):
    """A file with a false origin, and a place between its points."""
    inverse = pyproj.Proj(f"+proj={proj}" + " +lon_0=10" * ("lonc" not in proj))
    model = ModelFile().add("crs", "", 0, **mapping, false_easting=2e5 / metres[0], false_northing=-1e5 / metres[1])
    model.axis("x", (X + 2e5) / metres[0], standard_name=name.format("x"), units=units[0])
    model.axis("y", (Y - 1e5) / metres[1], standard_name=name.format("y"), units=units[1])
    model.field("tas", "y x", np.add.outer(Y, 3 * X) / 1e3, grid_mapping="crs")
    return model, inverse(4.07e5, -8.96e5, inverse=True)


def assert_found(folder, model, place):
    assert compare(folder, model, at("tas", *place)).mean == pytest.approx(3 * 407 - 896, abs=0.05)


def test_an_oblique_mercator_needs_its_grids_angle_which_cf_does_not_give(tmp_path):
    proj = "omerc +lat_0=40 +lonc=10 +alpha=30 +gamma=20 +k=0.9 +R=6371000"
    mapping = {"grid_mapping_name": "oblique_mercator", "azimuth_of_central_line": 30, SCALE: 0.9} | CENTRED
    with pytest.raises(hj.InputError, match="crs_wkt"):
        assert_found(tmp_path, *projected(mapping, proj))
    (tmp_path := tmp_path / "whole").mkdir()
    whole = pyproj.CRS(f"+proj={proj} +x_0=2e5 +y_0=-1e5").to_wkt()
    assert_found(tmp_path, *projected(mapping | {"crs_wkt": whole}, proj))


@pytest.mark.parametrize(("name", "attributes", "proj"), MAPPINGS)
def test_appendix_f(tmp_path, name, attributes, proj):
    mapping = {"grid_mapping_name": name, "earth_radius": 6371e3, **attributes}
    assert_found(tmp_path, *projected(mapping, f"{proj} +R=6371000"))


@pytest.mark.parametrize(
    ("figure", "proj"),
    [
        ({}, "+ellps=WGS84"),
        ({"semi_major_axis": 6.36e6}, "+R=6.36e6"),
        ({"semi_major_axis": 6.36e6, "inverse_flattening": 0.0}, "+R=6.36e6"),
        ({"earth_radius": 6371.229, "horizontal_datum_name": "WGS84"}, "+R=6371229"),
        ({"semi_major_axis": 6.37e6, "semi_minor_axis": 6.3e6}, "+a=6.37e6 +b=6.3e6"),
        ({"semi_major_axis": 6.37e6, "inverse_flattening": 200.0}, "+a=6.37e6 +rf=200"),
        ({"earth_radius": 6.37e6, "longitude_of_prime_meridian": 2.5, LON: 7.5}, "+R=6.37e6"),
    ],
)
def test_figures_of_the_earth(tmp_path, figure, proj):
    mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area", **CENTRED, **figure}
    assert_found(tmp_path, *projected(mapping, f"laea +lat_0=40 {proj}"))


def test_scanning_angles(tmp_path):
    mapping = {"grid_mapping_name": "geostationary", LON: 10.0, "sweep_angle_axis": "y", **HEIGHT}
    angles = ("microradian", "degrees"), (35.786, np.radians(35786e3)), "projection_{}_angular_coordinate"
    assert_found(tmp_path, *projected(mapping, "geos +h=35786e3 +ellps=WGS84", *angles))


def test_a_field_that_names_two_mappings_and_one_in_wkt(tmp_path):
    wkt = pyproj.CRS("+proj=laea +lat_0=40 +lon_0=10 +R=6371000 +x_0=2e5 +y_0=-1e5").to_cf()
    wkt = {name: value for name, value in wkt.items() if not name.startswith("false")}
    model, place = projected(wkt, "laea +lat_0=40 +R=6371000")
    model.add("wgs", "", 0, grid_mapping_name="latitude_longitude")
    model.variables["tas"][2]["grid_mapping"] = "wgs: lat lon crs: x y"
    assert_found(tmp_path, model, place)


@pytest.mark.parametrize("attributes", [{LON: 10.0}, {LAT: 40.0}, CENTRED | {MERIDIAN: 11.0}])
def test_no_parameter_is_guessed(tmp_path, attributes):
    model, place = projected({"grid_mapping_name": "stereographic", **attributes}, "stere +lat_0=40 +R=6371000")
    with pytest.raises(hj.InputError, match=r"The projection 'crs' is not used.*_origin"):
        compare(tmp_path, model, at("tas", *place))


def test_rotated_axes_are_never_taken_for_true_ones(tmp_path):
    model = plain().add("pole", "", 0, grid_mapping_name="rotated_latitude_longitude", grid_north_pole_latitude=40.0)
    with pytest.raises(hj.InputError, match="grid_north_pole_longitude"):
        compare(tmp_path, model.field("t", "lat lon", np.zeros((3, 4)), grid_mapping="pole"), at("t", 11, 41))


def test_longitudes_from_another_meridian(tmp_path):
    lon, lat = np.arange(4.0), np.arange(3.0)
    model = ModelFile().add("crs", "", 0, grid_mapping_name="latitude_longitude", longitude_of_prime_meridian=2.25)
    model.axis("lon", lon, **EAST).axis("lat", lat, **NORTH)
    model.field("t", "lat lon", slope(*np.meshgrid(lon + 2.25, lat)), grid_mapping="crs")
    assert compare(tmp_path, model, at("t", 3, 1)).mean == pytest.approx(slope(3, 1))
