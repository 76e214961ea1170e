"""Where each model's points lie. Every field is `slope`, so a forecast shows where an observation was placed."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

import hoopejax as hj
from hoopejax.geometry._grid import point_coordinates
from tests.offline.model_files.files import EAST, NORTH, ModelFile, at, bent, compare, plain, slope

ROWS, COLUMNS = np.arange(5.0), np.arange(6.0)
CENTRES = bent(ROWS, COLUMNS)
INSIDE = [part.ravel() for part in bent([1.2, 2.9], [0.7, 3.4])]


def assert_placed(folder, model, *variables, places=INSIDE, tolerance=2e-3, **reading):
    found = compare(folder, model, *(at(name, *places) for name in variables), **reading)
    np.testing.assert_allclose(found.mean, np.tile(slope(*places), len(variables)), atol=tolerance, rtol=0)
    return found


def add_places(model, lon_name, lat_name, dimensions, places, east=EAST, north=NORTH):
    return model.add(lon_name, dimensions, places[0], **east).add(lat_name, dimensions, places[1], **north)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize(("y", "x"), [("j", "i"), ("lat", "lon"), ("y", "x"), ("nlat", "nlon")])
def test_true_places_outrank_index_axes(tmp_path, y, x, listed):
    model = add_places(ModelFile().axis(y, ROWS).axis(x, COLUMNS), "TLONG", "TLAT", f"{y} {x}", CENTRES)
    model.field("sst", f"{y} {x}", slope(*CENTRES), **{"coordinates": "TLONG TLAT"} if listed else {})
    model.field("turned", f"{x} {y}", slope(*CENTRES).T)
    assert_placed(tmp_path, model, "sst", "turned")


def test_pop_b_grid_shares_its_dimensions(tmp_path):
    corners = bent(ROWS + 0.5, COLUMNS + 0.5)
    model = add_places(add_places(ModelFile(), "TLONG", "TLAT", "j i", CENTRES), "ULONG", "ULAT", "j i", corners)
    model.field("TEMP", "j i", slope(*CENTRES), coordinates="TLONG TLAT z_t time")
    assert_placed(tmp_path, model.field("UVEL", "j i", slope(*corners), coordinates="ULONG ULAT"), "TEMP", "UVEL")
    with pytest.raises(hj.InputError, match=r"whether 'UVEL' lies at TLONG,TLAT or at ULONG,ULAT.*coordinates"):
        assert_placed(tmp_path, model.field("UVEL", "j i", slope(*corners)), "UVEL")
    assert_placed(tmp_path, model, "TEMP", "UVEL", coordinates=["TLONG,TLAT", "UVEL=ULONG,ULAT"])


def wrf(with_staggered_places):
    model = ModelFile(TITLE=" OUTPUT FROM WRF V4.5 MODEL")
    for name, suffix, dimensions, places in [
        ("T2", "", "south_north west_east", CENTRES),
        ("U", "_U", "south_north west_east_stag", bent(ROWS, np.arange(7) - 0.5)),
        ("V", "_V", "south_north_stag west_east", bent(np.arange(6) - 0.5, COLUMNS)),
    ]:
        model.field(name, f"Time {dimensions}", [slope(*places)], coordinates=f"XLONG{suffix} XLAT{suffix} XTIME")
        if with_staggered_places or not suffix:
            add_places(model, f"XLONG{suffix}", f"XLAT{suffix}", f"Time {dimensions}", np.float32(places)[:, None])
    return model


@pytest.mark.parametrize("with_staggered_places", [True, False])
def test_wrf_c_grid(tmp_path, with_staggered_places):
    found = assert_placed(tmp_path, wrf(with_staggered_places), "T2", "U", "V")
    assert "winds='earth'" in found.notes


def test_an_idealised_wrf_run_is_a_staggered_plane(tmp_path):
    model = add_places(ModelFile(), "XLONG", "XLAT", "south_north west_east", np.zeros((2, 5, 6)))
    model.field("T", "south_north west_east", np.add.outer(ROWS, 10 * COLUMNS), coordinates="XLONG XLAT")
    model.field("T2", "south_north west_east", np.zeros((5, 6)))
    model.field("U", "south_north west_east_stag", np.add.outer(ROWS, 10 * (np.arange(7) - 0.5)))
    observed = at(["T", "U"], 2.25, 3).rename(columns={"lon": "west_east", "lat": "south_north"})
    np.testing.assert_allclose(compare(tmp_path, model, observed).mean, 25.5)
    with pytest.raises(hj.InputError, match="grid_file"):
        compare(tmp_path, model, at("T", 2.25, 3))


def test_winds_along_a_turned_grid_are_turned_to_the_east_and_north(tmp_path):
    angle = np.arctan2(0.04, 0.1 * np.cos(np.radians(INSIDE[1])))
    expected = np.r_[3 * np.cos(angle) - 4 * np.sin(angle), 3 * np.sin(angle) + 4 * np.cos(angle)]
    for dimensions, places in (("y x", CENTRES), ("x y", np.swapaxes(CENTRES, 1, 2))):
        model = add_places(ModelFile(), "lon", "lat", dimensions, places)
        model.field("ua", dimensions, 3 + 0 * places[0], standard_name="x_wind")
        model.field("va", dimensions, 4 + 0 * places[0], standard_name="y_wind")
        earths = at("eastward_wind", *INSIDE), at("northward_wind", *INSIDE)
        found = compare(tmp_path, model, *earths, kind={"east*": "ua", "north*": "va"})
        np.testing.assert_allclose(found.mean, expected, atol=5e-3)
    own = at("ua", *INSIDE), at("va", *INSIDE)
    np.testing.assert_allclose(compare(tmp_path, model, *own, winds="earth").mean, expected, atol=5e-3)
    np.testing.assert_allclose(compare(tmp_path, model, *own, winds="grid").mean, np.repeat([3, 4], 4))
    with pytest.raises(hj.InputError, match="other component"):
        compare(tmp_path, model.without("va"), own[0], winds="earth")


@pytest.mark.parametrize("writer", ["ROMS", "CROCO", "with a grid file"])
def test_roms_c_grid(tmp_path, writer):
    model, grid = ModelFile(), ModelFile()
    points = {"rho": CENTRES, "u": bent(ROWS, COLUMNS[1:] - 0.5), "v": bent(ROWS[1:] - 0.5, COLUMNS)}
    for (point, places), name in zip(points.items(), ("zeta", "ubar", "vbar"), strict=True):
        dimensions = f"eta_{point} xi_{point}"
        add_places(grid, f"lon_{point}", f"lat_{point}", dimensions, places)
        if writer == "CROCO":
            dimensions = dimensions.replace("eta_u", "eta_rho").replace("xi_v", "xi_rho")
        if writer == "ROMS" or (writer, point) == ("CROCO", "rho"):
            add_places(model, f"lon_{point}", f"lat_{point}", dimensions, places)
        model.field(name, dimensions, slope(*places), coordinates=f"lon_{point} lat_{point} ocean_time")
    if writer == "with a grid file":
        with pytest.raises(hj.InputError, match=r"lacks the longitudes and latitudes.*grid_file"):
            assert_placed(tmp_path, model, "zeta")
    assert_placed(tmp_path, model, "zeta", "ubar", "vbar", grid_file=grid if "grid" in writer else None)


def mom6(names, north=0.0):
    """A C grid with nominal axes. Its velocities lie east and north of the tracers, and have as many points."""
    yh, xh, yq, xq = names.split()
    model = ModelFile()
    for name, values in ((yh, 45 + north + 0.1 * ROWS), (yq, 45.05 + north + 0.1 * ROWS)):
        model.axis(name, values, long_name="h point nominal latitude" if yh == "yh" else "Latitude", **NORTH)
    model.axis(xh, 10 + 0.1 * COLUMNS, **EAST).axis(xq, 10.05 + 0.1 * COLUMNS, **EAST)
    model.field("Temp", f"{yh} {xh}", slope(*CENTRES)).field("u", f"{yh} {xq}", slope(*bent(ROWS, COLUMNS + 0.5)))
    return model.field("v", f"{yq} {xh}", slope(*bent(ROWS + 0.5, COLUMNS)))


@pytest.mark.parametrize("with_velocity_points", [True, False])
@pytest.mark.parametrize("names", ["yh xh yq xq", "lath lonh latq lonq"])
def test_mom6_with_its_static_file(tmp_path, names, with_velocity_points):
    static = add_places(ModelFile(), "geolon", "geolat", "yh xh", CENTRES)
    add_places(static, "geolon_c", "geolat_c", "yq xq", bent(ROWS + 0.5, COLUMNS + 0.5))
    if with_velocity_points:
        add_places(static, "geolon_u", "geolat_u", "yh xq", bent(ROWS, COLUMNS + 0.5))
        add_places(static, "geolon_v", "geolat_v", "yq xh", bent(ROWS + 0.5, COLUMNS))
    assert_placed(tmp_path, mom6(names), "Temp", "u", "v", grid_file=static)


@pytest.mark.parametrize("masks", [["wet", "wet_u", "wet_v"], ["wet", "u=wet_u", "v=wet_v"]])
def test_each_of_mom6s_masks_fits_its_own_points(tmp_path, masks):
    static = add_places(ModelFile(), "geolon", "geolat", "yh xh", CENTRES)
    for name, dimensions, dry in (("wet", "yh xh", 0), ("wet_u", "yh xq", 2), ("wet_v", "yq xh", 4)):
        static.add(name, dimensions, np.tile(dry != COLUMNS, (5, 1)).astype("f4"))
    observed = [at(name, *bent([2.2], [0.8, 2.7, 4.2])) for name in ("Temp", "u", "v")]
    found = compare(tmp_path, mom6("lath lonh latq lonq"), *observed, grid_file=static, mask=masks)
    np.testing.assert_array_equal(np.reshape(found.fates, (3, 3)), np.where(np.eye(3), "masked", "used"))


@pytest.mark.parametrize("names", ["yh xh yq xq", "lath lonh latq lonq"])
def test_nominal_axes_are_not_believed_in_silence(tmp_path, names):
    assert "nominal" in compare(tmp_path, mom6(names), at("Temp", 10.2, 45.2)).notes
    with pytest.raises(hj.InputError, match=r"only to label a grid that bends.*grid_file"):
        compare(tmp_path, mom6(names, north=30), at("Temp", 10.2, 75.2))
    lat, lon = names.split()[:2]
    uneven = mom6(names).without("u", "v")
    uneven.variables[lon][1][-1] += 0.01
    with pytest.raises(hj.InputError, match="only to label a grid that bends"):
        compare(tmp_path, uneven, at("Temp", 10.2, 45.2))
    polar = mom6(names, north=30).without("u", "v")
    assert compare(tmp_path, polar, at("Temp", 10.2, 75.2), coordinates=[f"{lon},{lat}"]).fates == ["used"]


def test_a_nemo_restart_and_its_mesh_mask(tmp_path):
    east = bent(ROWS, COLUMNS + 0.5)
    model = add_places(ModelFile(), "nav_lon", "nav_lat", "y x", CENTRES, {}, {})
    model.field("sshn", "t y x", [slope(*CENTRES)]).field("un", "t y x", [slope(*east)])
    model.field("vn", "t y x", [slope(*bent(ROWS + 0.5, COLUMNS))])
    assert_placed(tmp_path, model, "sshn", "un", "vn")
    mesh = add_places(ModelFile(), "glamt", "gphit", "t y x", np.array(CENTRES)[:, None], {}, {})
    add_places(mesh, "glamu", "gphiu", "t y x", np.array(east)[:, None], {}, {})
    assert "glamu" in assert_placed(tmp_path, model, "sshn", "un", grid_file=mesh).ensemble.fields["un"].places.origin
    assert_placed(tmp_path, model.without("nav_lat", "vn"), "sshn", "un", grid_file=mesh)


def test_points_without_a_place_are_masked(tmp_path):
    lon, lat = (np.where(np.indices((5, 6))[1] == 5, 1e20, part) for part in CENTRES)
    filled = {"_FillValue": 1e20}
    model = add_places(ModelFile(), "geolon", "geolat", "y x", (lon, lat), EAST | filled, NORTH | filled)
    assert_placed(tmp_path, model.field("tos", "y x", slope(*CENTRES)), "tos")
    assert compare(tmp_path, model, at("tos", *bent([2], [4.5]))).fates != ["used"]


def unrotate(rlon, rlat, pole_lon, pole_lat):
    """The formulas in COSMO's description of its dynamics, section 3.3."""
    lon, lat, pole = np.radians(rlon), np.radians(rlat), np.radians(pole_lat)
    north = np.arcsin(np.sin(lat) * np.sin(pole) + np.cos(lat) * np.cos(lon) * np.cos(pole))
    east = np.arctan2(np.cos(lat) * np.sin(lon), np.sin(pole) * np.cos(lat) * np.cos(lon) - np.sin(lat) * np.cos(pole))
    return pole_lon + 180 + np.degrees(east), np.degrees(north)


@pytest.mark.parametrize("names", ["rlon rlat", "lon lat"])
def test_cosmo_rotated_pole(tmp_path, names):
    x, y = names.split()
    rlon, rlat, pole = 5 + 0.1 * COLUMNS, -3 + 0.1 * ROWS, (-170.0, 40.0)
    model = ModelFile().add(
        "rotated_pole",
        "",
        np.array(b"", "S1"),
        grid_mapping_name="rotated_latitude_longitude",
        grid_north_pole_longitude=np.float32(pole[0]),
        grid_north_pole_latitude=np.float32(pole[1]),
    )
    model.axis(y, rlat, standard_name="grid_latitude", units="degrees")
    for name, axis, values in (("T_2M", x, rlon), ("U", f"s{x}", rlon + 0.05)):
        model.axis(axis, values, standard_name="grid_longitude", units="degrees")
        mean = slope(*unrotate(*np.meshgrid(values, rlat), *pole))
        model.field(name, f"{y} {axis}", mean, grid_mapping="rotated_pole")
    assert_placed(tmp_path, model, "T_2M", "U", places=unrotate(np.r_[5.17, 5.42], np.r_[-2.93, -2.66], *pole))


def from_mercator(x, y):
    return np.degrees(x / 6371e3) + 10, np.degrees(np.arctan(np.sinh(y / 6371e3)))


def from_stereographic(x, y):
    return np.degrees(np.arctan2(x, -y)) - 45, 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * 6371e3)))


def from_lambert(x, y):
    """Snyder's equations for a cone that touches the sphere at 45°N."""
    cone, apex = np.sqrt(0.5), 6371e3
    ratio = (apex / np.hypot(x, apex - y)) ** (1 / cone) * np.tan(np.radians(67.5))
    return 10 + np.degrees(np.arctan2(x, apex - y)) / cone, 2 * np.degrees(np.arctan(ratio)) - 90


PROJECTIONS = {
    "mercator": (from_mercator, {"longitude_of_projection_origin": 10.0, "standard_parallel": 0.0}),
    "polar_stereographic": (
        from_stereographic,
        {
            "straight_vertical_longitude_from_pole": -45.0,
            "latitude_of_projection_origin": 90.0,
            "scale_factor_at_projection_origin": 1.0,
        },
    ),
    "lambert_conformal_conic": (
        from_lambert,
        {"standard_parallel": 45.0, "longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 45.0},
    ),
}


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1e3)])
@pytest.mark.parametrize("name", PROJECTIONS)
def test_projections(tmp_path, name, units, metres):
    inverse, parameters = PROJECTIONS[name]
    x, y, shift = 4e5 + 5e3 * COLUMNS, -2e6 + 5e3 * ROWS, 1e5
    origin = {"false_easting": shift / metres, "false_northing": 0.0, "earth_radius": 6371e3}
    model = ModelFile().add("crs", "", 0, grid_mapping_name=name, **parameters, **origin)
    model.axis("x", (x + shift) / metres, standard_name="projection_x_coordinate", units=units)
    model.axis("y", y / metres, standard_name="projection_y_coordinate", units=units)
    model.field("tas", "y x", slope(*inverse(*np.meshgrid(x, y))), grid_mapping="crs")
    assert_placed(tmp_path, model, "tas", places=inverse(np.r_[4.07e5, 4.19e5], np.r_[-1.998e6, -1.987e6]))
    on_axes = at("tas", (x[2] + shift) / metres, y[3] / metres).rename(columns={"lon": "x", "lat": "y"})
    found = compare(tmp_path, model, on_axes)
    np.testing.assert_allclose(found.mean, slope(*inverse(x[2], y[3])))
    assert "radius is in the units of those" in found.notes


def test_a_projection_that_only_proj_describes(tmp_path):
    x, y = 4e5 + 5e3 * COLUMNS, 5e6 + 5e3 * ROWS
    model = ModelFile().add("crs", "", 0, proj4_params="+proj=merc +lon_0=10 +R=6371000")
    model.axis("x", x, units="m").axis("y", y, units="m")
    model.field("tas", "y x", slope(*from_mercator(*np.meshgrid(x, y))), grid_mapping="crs")
    assert_placed(tmp_path, model, "tas", places=from_mercator(np.r_[4.07e5], np.r_[5.013e6]))


def mesh():
    """The nodes of a mesh around `INSIDE`, its triangles, and their centres."""
    random = np.random.default_rng(0)
    nodes = np.reshape(bent(np.arange(-2.0, 7), np.arange(-2.0, 8)), (2, -1)) + random.uniform(-0.01, 0.01, (2, 90))
    faces = Delaunay(nodes.T).simplices.astype("i4")
    return nodes, faces, nodes[:, faces].mean(-1)


@pytest.mark.parametrize("units", [{"units": "rad"}, {"units": "radians"}, {}])
def test_mpas(tmp_path, units):
    cells, faces, edges = mesh()
    model = add_places(ModelFile(), "lonCell", "latCell", "nCells", np.radians(cells), units, units)
    add_places(model, "lonEdge", "latEdge", "nEdges", np.radians(edges), units, units)
    model.add("cellsOnVertex", "nVertices vertexDegree", faces + 1).field("t2m", "Time nCells", [slope(*cells)])
    model.field("u", "Time nEdges", [slope(*edges)], long_name="Horizontal normal velocity at edges")
    found = assert_placed(tmp_path, model.field("profile", "nVertLevels", np.ones(3)), "t2m", "u")
    np.testing.assert_array_equal(found.ensemble.fields["t2m"].grid.triangles, faces)
    assert "'profile' does not lie on the grid" in found.notes
    with pytest.raises(hj.InputError, match="across the cells' edges"):
        compare(tmp_path, model, at("RADIOSONDE_U_WIND_COMPONENT", *INSIDE), kind={"*_U_WIND_*": "u"})


def test_mpas_on_a_plane(tmp_path):
    cells = mesh()[0]
    model = add_places(ModelFile(on_a_sphere="NO"), "lonCell", "latCell", "nCells", 0 * cells, {}, {})
    add_places(model, "xCell", "yCell", "nCells", cells, {}, {}).field("ssh", "nCells", slope(*cells))
    found = compare(tmp_path, model, at("ssh", *INSIDE).rename(columns={"lon": "x", "lat": "y"}))
    np.testing.assert_allclose(found.mean, slope(*INSIDE))


def test_icon_and_its_grid_file(tmp_path):
    vertices, _, cells = mesh()
    model = ModelFile().field("t_2m", "time ncells", [slope(*cells)], CDI_grid_type="unstructured")
    with pytest.raises(hj.InputError, match="grid_file"):
        assert_placed(tmp_path, model, "t_2m")
    east, north = ({"units": "radian", "standard_name": name} for name in ("grid_longitude", "grid_latitude"))
    grid = add_places(ModelFile(), "vlon", "vlat", "vertex", np.radians(vertices), east, north)
    add_places(grid, "lon_cell_centre", "lat_cell_centre", "cell", np.float32(np.radians(cells)), east, north)
    add_places(grid, "clon", "clat", "cell", np.radians(cells), east, north)
    assert_placed(tmp_path, model, "t_2m", grid_file=grid)


def test_angles_without_units_are_not_guessed(tmp_path):
    nodes = mesh()[0]
    model = add_places(ModelFile(), "lon", "lat", "ncol", np.radians(nodes), {}, {}).field("T", "ncol", slope(*nodes))
    with pytest.raises(hj.InputError, match=r"degrees or radians.*lon=radians"):
        assert_placed(tmp_path, model, "T")
    assert_placed(tmp_path, model, "T", units={"lon": "radians"})


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("holder", [np.int32(0), np.array(b"", "S1")])
def test_ugrid_nodes_and_faces(tmp_path, holder, transposed, start):
    nodes, faces, centres = mesh()
    topology = {"node_coordinates": "mesh_x mesh_y", "face_node_connectivity": "corners", "face_dimension": "face"}
    model = ModelFile().add("mesh", "", holder, cf_role="mesh_topology", topology_dimension=2, **topology)
    add_places(model, "mesh_x", "mesh_y", "node", nodes)
    padded = np.c_[faces + start, np.full(len(faces), -999, "i4")]
    table = ("corner face", padded.T) if transposed else ("face corner", padded)
    model.add("corners", *table, start_index=start, _FillValue=-999)
    model.field("level", "node", slope(*nodes), mesh="mesh", location="node")
    model.field("salt", "face", slope(*centres), mesh="mesh", location="face")
    found = assert_placed(tmp_path, model, "level", "salt")
    np.testing.assert_array_equal(found.ensemble.fields["level"].grid.triangles, faces)


def test_faces_of_a_mesh_in_another_file(tmp_path):
    nodes, faces, centres = mesh()
    topology = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_node_connectivity": "corners"}
    grid = add_places(ModelFile().add("mesh", "", 0, **topology), "x", "y", "node", nodes)
    model = ModelFile().field("psi", "ncol", slope(*centres))
    assert_placed(tmp_path, model, "psi", grid_file=grid.add("corners", "face corner", faces))


def test_a_valid_range_that_is_too_tight_loses_no_places(tmp_path):
    tight = {"valid_min": 45.2, "valid_max": 45.3}
    model = add_places(ModelFile(), "lon2d", "lat2d", "lat lon", CENTRES, {}, tight)
    assert_placed(tmp_path, model.field("ps", "lat lon", slope(*CENTRES)), "ps")
    lon, lat = 9.7 + 0.2 * COLUMNS, 45 + 0.1 * ROWS
    model = plain(lon).axis("lat", lat, **NORTH, **tight).field("ps", "lat lon", slope(*np.meshgrid(lon, lat)))
    assert_placed(tmp_path, model, "ps")


def test_fvcom_keeps_its_islands(tmp_path):
    nodes, faces, centres = mesh()
    island = np.hypot(*(centres - np.array([[10.1], [45.3]]))).argmin()
    faces, sea = np.delete(faces, island, 0), np.delete(centres, island, 1)
    model = add_places(add_places(ModelFile(), "lon", "lat", "node", nodes), "lonc", "latc", "nele", sea)
    model.add("nv", "three nele", faces.T + 1).field("zeta", "node", slope(*nodes), coordinates="time lat lon")
    model.field("ua", "nele", slope(*sea), coordinates="time latc lonc")
    assert_placed(tmp_path, model, "zeta", "ua", places=sea[:, [60, 70]])
    assert compare(tmp_path, model, at("zeta", *centres[:, island])).fates == ["outside"]


def cubed_sphere(size=12):
    a, b = np.meshgrid(*[np.tan(np.pi / 2 * ((np.arange(size) + 0.5) / size - 0.5))] * 2)
    x, y, z = np.stack([np.roll([sign + 0 * a, a, b], turn, 0) for sign in (1, -1) for turn in range(3)], 1)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def test_geos_cubed_sphere(tmp_path):
    lon, lat = cubed_sphere()
    model = ModelFile().axis("Xdim", np.arange(1.0, 13), long_name="Fake Longitude for GrADS Compatibility", **EAST)
    model.axis("Ydim", np.arange(1.0, 13), long_name="Fake Latitude for GrADS Compatibility", **NORTH)
    model.field("T", "nf Ydim Xdim", np.cos(np.radians(lat)) * np.sin(np.radians(lon)), coordinates="lons lats")
    lons, lats = np.r_[45.0, 7, 180, -100], np.r_[35.26, 5, 89.9, -45]  # The first is a corner of the cube.
    with pytest.raises(hj.InputError, match="only to label"):
        compare(tmp_path, model, at("T", lons, lats))
    found = compare(tmp_path, add_places(model, "lons", "lats", "nf Ydim Xdim", (lon, lat)), at("T", lons, lats))
    np.testing.assert_allclose(found.mean, np.cos(np.radians(lats)) * np.sin(np.radians(lons)), atol=5e-3)


def test_a_rectilinear_c_grid_keeps_its_own_axes(tmp_path):
    lon, lat, slat = 10 + 0.1 * COLUMNS, 45 + 0.1 * ROWS, 45.05 + 0.1 * ROWS[:-1]
    model = plain(lon, lat).axis("slat", slat, **NORTH).field("PS", "lat lon", slope(*np.meshgrid(lon, lat)))
    add_places(model, "lon_2d", "lat_2d", "lat lon", np.meshgrid(lon, lat))
    model.field("US", "slat lon", slope(*np.meshgrid(lon, slat)))
    assert_placed(tmp_path, model, "PS", "US", places=(np.r_[10.23], np.r_[45.17]), tolerance=1e-9)


def test_members_on_other_grids_are_refused(tmp_path):
    paths = wrf(True).write_members(tmp_path)
    moved = add_places(wrf(True), "XLONG", "XLAT", "Time south_north west_east", np.add(CENTRES, 0.1)[:, None])
    moved.write(paths[2], 2)
    with pytest.raises(hj.InputError, match=r"member2\.nc has other coordinates"):
        compare(tmp_path, paths, at("T2", *INSIDE))


def test_read_grid(tmp_path):
    path = wrf(True).write(tmp_path / "wrf.nc")
    places = point_coordinates(hj.io.read_grid(path, "U"))
    np.testing.assert_allclose([places["lon"], places["lat"]], np.reshape(bent(ROWS, np.arange(7) - 0.5), (2, -1)))
    with pytest.raises(hj.InputError, match=r"several grids.*variable"):
        hj.io.read_grid(path)
    with pytest.raises(hj.InputError, match="no variable 'W'"):
        hj.io.read_grid(path, "W")

    nodes = mesh()[0]
    bare = add_places(ModelFile(), "lon", "lat", "ncol", nodes).write(tmp_path / "mesh.nc")
    assert hj.io.read_grid(bare) == hj.Grid.unstructured(lon=nodes[0], lat=nodes[1])
    axes = plain().write(tmp_path / "axes.nc")
    assert hj.io.read_grid(axes) == hj.Grid.sphere(lon=[10, 11, 12, 13], lat=[40, 41, 42])

    run = plain().axis("time", [0.0, 1]).axis("plev", [850.0, 500], units="hPa")
    run = run.field("t", "time plev lat lon", np.zeros((2, 2, 3, 4))).write(tmp_path / "run.nc")
    expected = hj.Grid.sphere(lon=[10, 11, 12, 13], lat=[40, 41, 42], levels=np.log([850.0, 500]), surface=0)
    assert hj.io.read_grid(run) == expected
    ring = ModelFile().axis("x", np.arange(8.0)).field("u", "x", np.zeros(8)).write(tmp_path / "ring.nc")
    assert hj.io.read_grid(ring, period=8) == hj.Grid.ring(8)


def test_darts_unit_circle_is_a_ring(tmp_path):
    model = ModelFile().axis("location", [0.0, 0.25, 0.5, 0.75], long_name="location on a unit circle")
    model.field("state", "location", [0.0, 1, 2, 3])
    assert compare(tmp_path, model, at("state", 0, 0, location=0.875)).mean == pytest.approx(1.5)
