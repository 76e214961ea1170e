"""Which level an observation meets. Every field is its points' ln p, height or depth, so a forecast shows that."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.io.model_files._reader import EnsembleReader
from tests.offline.model_files.files import EAST, NORTH, OFFSETS, ModelFile, at, compare, plain, write_obs_seq

RELIEF = np.array([[0.0, 0.1, 0.2, 0.1], [0.3, 1.0, 0.6, 0.2], [0.1, 0.4, 0.5, 0.0]])
PEAK = 11, 41
PS = 1e5 - 3e4 * RELIEF
A, B = np.array([0.1, 0.15, 0.06, 0.0]), np.array([0.0, 0.3, 0.7, 0.97])
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
FIELD = "lev lat lon"


def column(values):
    return np.reshape(values, (-1, 1, 1))


PRESSURE = 1e5 * column(A) + column(B) * PS


def assert_at_pressures(folder, model, name="T", hectopascals=(200, 450, 660), **reading):
    found = compare(folder, model, at(name, *PEAK, hPa=hectopascals), **reading)
    np.testing.assert_allclose(found.mean, np.log(100 * np.array(hectopascals)), rtol=1e-7)
    return found


def assert_at_lengths(folder, model, name, reading=None, place=PEAK, **level):
    found = compare(folder, model, at(name, *place, **level), **reading or {})
    np.testing.assert_allclose(found.mean, *level.values(), rtol=1e-6)
    return found


def hybrid(**lev):
    model = plain().axis("lev", 1000 * (A + B), **lev).add("hyam", "lev", A).add("hybm", "lev", B)
    return model.add("P0", "", 1e5, units="Pa").add("PS", "lat lon", PS, units="Pa").field("T", FIELD, np.log(PRESSURE))


def cam():
    return hybrid(units="hPa", standard_name=HYBRID, formula_terms="a: hyam b: hybm p0: P0 ps: PS")


def cmip():
    model = hybrid(units="1", standard_name=HYBRID, formula_terms="ap: ap b: hybm ps: PS", bounds="lev_bnds")
    model.add("lev_bnds", "lev bnds", np.zeros((4, 2)), formula_terms="ap: ap_bnds b: b_bnds ps: PS")
    return model.add("ap", "lev", 1000 * A, units="hPa").add("PS", "lat lon", PS / 100, units="hPa")


def ccm():
    return hybrid(A_var="hyam", B_var="hybm", P0_var="P0", PS_var="PS", units="hybrid_sigma_pressure").without("P0")


def cam_cut_by_hand():
    return hybrid(units="hPa", long_name="hybrid level at midpoints (1000*(A+B))")


def era5_from_cdo():
    """The last four of six levels, with the logarithm of the surface pressure."""
    terms = {"standard_name": "hybrid_sigma_pressure", "formula_terms": "ap: hyam b: hybm ps: aps", "units": "level"}
    model = plain().axis("lev", [3.0, 4, 5, 6], **terms).add("hyam", "nhym", np.r_[10, 100, 1e5 * A], units="Pa")
    model.add("hybm", "nhym", np.r_[0, 0, B]).add("lnsp", "lev_2 lat lon", [np.log(PS)])
    return model.field("T", FIELD, np.log(PRESSURE))


def sigma():
    terms = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: PS ptop: top"}
    levels = np.array([0.05, 0.4, 0.8, 0.98])
    model = plain().axis("lev", levels, **terms).add("PS", "lat lon", PS, units="Pa").add("top", "", 50.0, units="hPa")
    return model.field("T", FIELD, np.log(5000 + column(levels) * (PS - 5000)))


def ln_pressure():
    terms = {"standard_name": "atmosphere_ln_pressure_coordinate", "formula_terms": "p0: P0 lev: lev"}
    model = plain().axis("lev", [0.0, 1, 2], **terms).add("P0", "", 1e5, units="Pa")
    return model.field("T", FIELD, np.log(1e5) - column([0, 1, 2]) + 0 * PS)


def hybrid_ln_pressure():
    eta, b = A + B, np.array([0.0, 0.4, 0.8, 1.0])
    formula = {"standard_name": "atmosphere_hybrid_sigma_ln_pressure_coordinate"}
    model = plain().axis("lev", eta, formula_terms="eta: lev b: b ps: ps p0: p0", **formula).add("b", "lev", b)
    model.add("ps", "lat lon", PS, units="Pa").add("p0", "", 1000.0, units="hPa")
    return model.field("T", FIELD, np.log(1e5 * column(eta)) + column(b) * np.log(PS / 1e5))


def a_in_pascals():
    model = hybrid(standard_name=HYBRID, formula_terms="a: hyam b: hybm ps: PS p0: P0")
    return model.add("hyam", "lev", 1e5 * A, units="Pa").add("P0", "", 1e5, units="Pa")


def fv3():
    a, b = np.array([5e3, 15e3, 12e3, 2e3, 0]), np.array([0, 0.1, 0.5, 0.9, 1])
    interfaces = column(a) + column(b) * PS
    model = plain().axis("pfull", [150.0, 435, 770, 960], units="mb", long_name="ref full pressure level")
    model.attributes = {"ak": a, "bk": b}
    model.add("pressfc", "lat lon", PS, units="pa")
    return model.field("T", "pfull lat lon", np.log((interfaces[1:] + interfaces[:-1]) / 2))


def with_a_pressure_field():
    model = plain().add("pfull", FIELD, PRESSURE / 100, units="hPa", standard_name="air_pressure")
    return model.field("T", FIELD, np.log(PRESSURE))


FORMULAS = [cam, cmip, ccm, cam_cut_by_hand, era5_from_cdo, sigma, ln_pressure, hybrid_ln_pressure, a_in_pascals, fv3]


@pytest.mark.parametrize("model", [*FORMULAS, with_a_pressure_field])
def test_pressure_over_a_mountain(tmp_path, model):
    assert_at_pressures(tmp_path, model().turned_over("lev").turned_over("pfull"))
    found = assert_at_pressures(tmp_path, model())
    np.testing.assert_allclose(found.table["vertical"], found.mean)
    with EnsembleReader(found.ensemble) as reader:
        np.testing.assert_allclose(reader.level_coordinates("T"), reader.read("T").mean(0))


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.booleans())
def test_each_member_is_placed_by_its_own_surface_pressure(tmp_path_factory, seed, upward):
    random, order = np.random.default_rng(seed), slice(None, None, -1 if upward else 1)
    ps, t = PS + random.uniform(-2e3, 2e3, (3, 1, 1)), random.normal(size=(3, 4, 3, 4))
    model = cam().add("PS", "member lat lon", ps, units="Pa").add("T", f"member {FIELD}", t[:, order])
    model.add("hyam", "lev", A[order]).add("hybm", "lev", B[order])
    levels = random.uniform(100, 650, 5)
    found = compare(tmp_path_factory.mktemp("own"), model, at("T", *PEAK, hPa=levels))
    for own, surface, forecast in zip(t[..., 1, 1], ps[:, 1, 1], found.members, strict=True):
        np.testing.assert_allclose(forecast, np.interp(np.log(100 * levels), np.log(1e5 * A + B * surface), own))


def test_the_end_layers_count_as_far_as_the_ground(tmp_path):
    found = compare(tmp_path, cam(), at("T", *PEAK, hPa=[80, 699, 705]))
    assert found.fates == ["used", "used", "outside"]
    np.testing.assert_allclose(found.mean[:2], np.log(PRESSURE[[0, -1], 1, 1]))


@pytest.mark.parametrize(
    ("model", "lacking"), [(cam, "PS"), (cam, "hybm"), (cam_cut_by_hand, "hyam"), (fv3, "pressfc")]
)
def test_nominal_pressures_are_never_taken_for_true_ones(tmp_path, model, lacking):
    found = compare(tmp_path, model().without(lacking), at("T", *PEAK, hPa=450))
    assert found.fates == ["unplaced"]
    assert "levels='VARIABLE'" in found.notes


def test_coefficients_may_be_in_the_grid_file(tmp_path):
    grid = ModelFile().add("hyam", "lev", A).add("hybm", "lev", B)
    assert_at_pressures(tmp_path, cam().without("hyam", "hybm"), grid_file=grid)


def test_the_user_names_the_levels(tmp_path):
    model = plain().add("PL", FIELD, PRESSURE, units="Pa").field("T", FIELD, np.log(PRESSURE))
    model.add("a", "lev", 1000 * A, units="hPa").add("b", "lev", B).add("sp", "lat lon", PS, units="Pa")
    assert compare(tmp_path, model, at("T", *PEAK, hPa=450)).fates == ["unplaced"]
    assert_at_pressures(tmp_path, model, levels=["PL"])
    assert_at_pressures(tmp_path, model, levels=["a+b*sp"])
    with pytest.raises(hj.InputError, match=r"no pressure, height or depth.*units"):
        assert_at_pressures(tmp_path, model.add("PL", FIELD, PRESSURE), levels=["PL"])
    assert_at_pressures(tmp_path, model, levels=["PL"], units={"PL": "Pa"})
    with pytest.raises(hj.InputError, match="no variable 'pl'"):
        assert_at_pressures(tmp_path, model, levels=["pl"])


def wrf():
    mass, heights = "bottom_top south_north west_east", column([0.0, 1, 3, 6, 11]) * 1e3 * (1 - 0.2 * RELIEF)
    heights, pressure = heights + 2500 * RELIEF, PRESSURE[::-1]
    lon, lat = np.meshgrid([10.0, 11, 12, 13], [40.0, 41, 42])
    model = ModelFile().add("XLONG", "south_north west_east", lon, **EAST)
    model.add("XLAT", "south_north west_east", lat, **NORTH).add("PSFC", "south_north west_east", PS, units="Pa")
    model.add("P", mass, 0.1 * pressure, units="Pa").add("PB", mass, 0.9 * pressure, units="Pa")
    for name, share in (("PH", 0.05), ("PHB", 0.95)):
        model.add(name, mass.replace("top", "top_stag"), share * 9.81 * heights, units="m2 s-2")
    model.field("QVAPOR", mass, np.log(pressure)).field("QRAIN", mass, (heights[1:] + heights[:-1]) / 2)
    model.field("W", mass.replace("top", "top_stag"), heights).field("T", mass, 10 + 0 * pressure, units="K")
    return model.field("TSLB", "soil_layers_stag south_north west_east", 0 * pressure)


def test_wrf_pressures_and_heights_in_one_file(tmp_path):
    assert_at_pressures(tmp_path, wrf(), "QVAPOR")
    assert_at_lengths(tmp_path, wrf(), "QRAIN", height=[3000, 7000])
    assert_at_lengths(tmp_path, wrf(), "W", height=[2600, 7000])
    rows = [("Q", *PEAK, 45e3, "pressure"), ("R", *PEAK, 4e3, "height"), ("Q", *PEAK, 1, "level")]
    rows += [("Q", *PEAK, 0, "surface"), ("SOIL", *PEAK, 45e3, "pressure")]
    sequence = write_obs_seq(tmp_path / "obs_seq.out", [(*row, 0, 1) for row in rows])
    found = compare(tmp_path, wrf(), sequence, kind={"Q": "QVAPOR", "R": "QRAIN", "SOIL": "TSLB"})
    lowest = np.log(PRESSURE[-1, 1, 1])
    np.testing.assert_allclose(found.mean, [np.log(45e3), 4e3, lowest, lowest, np.nan])
    assert "1 of the observations of 'SOIL'" in found.notes


def test_wrf_keeps_a_potential_temperature_less_300(tmp_path):
    kinds = ["T", "potential_temperature", "air_temperature"]
    found = compare(tmp_path, wrf(), at(kinds, *PEAK, hPa=500), kind={"*_temperature": "T"})
    np.testing.assert_allclose(found.mean, [10, 310, 310 * 0.5 ** (287 / 1004.5)])
    with pytest.raises(hj.InputError, match="potential temperature less 300 K"):
        compare(tmp_path, wrf(), at("T", *PEAK, hPa=500, value=255))
    stratosphere = wrf().field("T", "bottom_top south_north west_east", 250 + 0 * PRESSURE)
    assert compare(tmp_path, stratosphere, at("T", *PEAK, hPa=500, value=255)).fates == ["used"]


def test_hybrid_height(tmp_path):
    a, b, orography = np.array([20.0, 500, 2000, 6000]), np.array([0.99, 0.8, 0.3, 0]), 1500 * RELIEF
    terms = {"standard_name": "atmosphere_hybrid_height_coordinate", "formula_terms": "a: lev b: b orog: orog"}
    model = plain().axis("lev", a, units="m", positive="up", **terms).add("b", "lev", b)
    model.add("orog", "lat lon", orography, units="m").field("ta", FIELD, column(a) + column(b) * orography)
    assert_at_lengths(tmp_path, model, "ta", height=[1600, 3000])
    assert_at_lengths(tmp_path, model.turned_over("lev"), "ta", height=[1600, 3000])
    assert compare(tmp_path, model, at("ta", *PEAK, lev=2000)).mean == pytest.approx(2000 + 0.3 * 1500)
    assert compare(tmp_path, model, at("ta", *PEAK, height=[1501, 1400])).fates == ["used", "outside"]
    assert compare(tmp_path, model, at("ta", *PEAK, hPa=700)).fates == ["unplaced"]


def test_sleve(tmp_path):
    a, b1, b2 = np.array([0.01, 0.1, 0.5]), np.array([0.95, 0.6, 0.1]), np.array([0.9, 0.2, 0])
    terms = "a: lev b1: b1 b2: b2 ztop: top zsurf1: smooth zsurf2: rough"
    model = plain().axis("lev", a, standard_name="atmosphere_sleve_coordinate", formula_terms=terms)
    model.add("b1", "lev", b1).add("b2", "lev", b2).add("top", "", 20.0, units="km")
    model.add("smooth", "lat lon", 900 * RELIEF, units="m").add("rough", "lat lon", 300 * RELIEF, units="m")
    model.field("ta", FIELD, 2e4 * column(a) + (900 * column(b1) + 300 * column(b2)) * RELIEF)
    assert_at_lengths(tmp_path, model, "ta", height=[1600, 7000])
    assert_at_lengths(tmp_path, model.turned_over("lev"), "ta", height=[1600, 7000])


def on_cells(east, north, dimension):
    lon, lat = np.meshgrid([10.0, 11, 12, 13], [40.0, 41, 42])
    return ModelFile().add(east, dimension, lon.ravel(), **EAST).add(north, dimension, lat.ravel(), **NORTH)


def test_icon_calls_its_level_numbers_height(tmp_path):
    interfaces = (column([12e3, 6e3, 3e3, 1e3, 0]) + column([0, 0.2, 0.5, 0.8, 1]) * 2e3 * RELIEF).reshape(5, -1)
    generalized = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}
    model = on_cells("clon", "clat", "ncells").axis("height", [1.0, 2, 3, 4], **generalized)
    model.field("temp", "height ncells", (interfaces[1:] + interfaces[:-1]) / 2)
    assert compare(tmp_path, model, at("temp", *PEAK, height=3)).fates == ["unplaced"]
    for dimension in ("height_3", "height"):
        constants = ModelFile().add("z_ifc", f"{dimension} ncells", interfaces, units="m")
        assert_at_lengths(tmp_path, model, "temp", {"grid_file": constants}, height=[2500, 8000])
    model.add("pres", "height ncells", PRESSURE.reshape(4, -1), units="Pa")
    assert_at_pressures(tmp_path, model.field("T", "height ncells", np.log(PRESSURE).reshape(4, -1)))


def test_mpas_has_its_levels_last(tmp_path):
    interfaces = (column([0, 1e3, 3e3, 6e3, 12e3]) + 2e3 * RELIEF).reshape(5, -1).T
    pressure, cells = PRESSURE[::-1].reshape(4, -1).T, "nCells nVertLevels"
    model = on_cells("lonCell", "latCell", "nCells").add("zgrid", f"{cells}P1", interfaces, units="m MSL")
    model.add("pressure_p", cells, 0.02 * pressure, units="Pa").add("pressure_base", cells, 0.98 * pressure, units="Pa")
    model.field("qv", cells, (interfaces[:, 1:] + interfaces[:, :-1]) / 2).field("T", cells, np.log(pressure))
    assert_at_lengths(tmp_path, model, "qv", height=[2600, 9000])
    assert_at_pressures(tmp_path, model)
    model.field("theta", cells, 320 + 0 * pressure, units="K", long_name="Potential temperature")
    found = compare(tmp_path, model, at("airTemperature", *PEAK, hPa=500), kind={"airTemperature": "theta"})
    np.testing.assert_allclose(found.mean, 320 * 0.5 ** (287 / 1004.5))


def test_era5_places_heights_by_its_geopotential(tmp_path):
    heights = column([1500, 3000, 5500]) + 100 * RELIEF
    model = plain().axis("pressure_level", [850.0, 700, 500], units="hPa").field("t", "pressure_level lat lon", heights)
    assert compare(tmp_path, model, at("t", *PEAK, height=700)).fates == ["unplaced"]
    model.add("z", "pressure_level lat lon", 9.80665 * heights, units="m**2 s**-2", standard_name="geopotential")
    found = assert_at_lengths(tmp_path, model, "t", height=[3100, 4000])
    np.testing.assert_allclose(found.table["vertical"][0], np.log(700))


S, STRETCHED = np.array([-0.875, -0.625, -0.375, -0.125]), np.array([-0.7, -0.3, -0.1, -0.02])
FLOOR, ETA, CRITICAL = 1000 - 800 * RELIEF, 1.5 * RELIEF, 20.0


def ocean_heights(formula):
    """Appendix D of the CF conventions."""
    s, c = column(S), column(STRETCHED)
    if formula == "ocean_sigma_coordinate":
        return ETA + s * (FLOOR + ETA)
    if formula == "ocean_s_coordinate":
        c = 0.6 * np.sinh(5 * s) / np.sinh(5) + 0.4 * (np.tanh(5 * (s + 0.5)) / (2 * np.tanh(2.5)) - 0.5)
        return ETA * (1 + s) + CRITICAL * s + (FLOOR - CRITICAL) * c
    if formula == "ocean_s_coordinate_g1":
        level = CRITICAL * s + (FLOOR - CRITICAL) * c
        return level + ETA * (1 + level / FLOOR)
    return ETA + (ETA + FLOOR) * (CRITICAL * s + FLOOR * c) / (CRITICAL + FLOOR)


def roms(formula, **s_rho):
    model = plain().axis("s_rho", S, positive="up", **s_rho).add("Cs_r", "s_rho", STRETCHED)
    model.add("h", "lat lon", FLOOR, units="meter").add("zeta", "lat lon", ETA, units="meter")
    model.add("hc", "", CRITICAL, units="meter").add("theta_s", "", 5.0).add("theta_b", "", 0.4)
    heights = ocean_heights(formula)
    return model.field("temp", "s_rho lat lon", ETA - heights).field("salt", "s_rho lat lon", heights)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("ocean_sigma_coordinate", "sigma: s_rho eta: zeta depth: h"),
        ("ocean_s_coordinate", "s: s_rho eta: zeta depth: h a: theta_s b: theta_b depth_c: hc"),
        ("ocean_s_coordinate_g1", "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc"),
        ("ocean_s_coordinate_g2", "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc"),
    ],
)
def test_ocean_formulas(tmp_path, formula, terms):
    model = roms(formula, standard_name=formula, formula_terms=terms)
    assert_at_lengths(tmp_path, model, "temp", depth=[30, 100])
    assert_at_lengths(tmp_path, model.turned_over("s_rho"), "salt", height=[-30, -100])
    assert compare(tmp_path, model, at("temp", *PEAK, depth=[0, 199, 210])).fates == ["used", "used", "outside"]
    sequence = write_obs_seq(tmp_path / "obs_seq.out", [("temp", *PEAK, z, "height", 0, 1) for z in (50, -50)])
    np.testing.assert_allclose(compare(tmp_path, model, sequence).mean, 50)
    assert "a sea at rest" in compare(tmp_path, model.without("zeta"), at("temp", *PEAK, depth=30)).notes


def test_roms_calls_its_heights_depths(tmp_path):
    formula = "ocean_s_coordinate_g2"
    model = roms(formula).add("z_rho", "s_rho lat lon", ocean_heights(formula), units="m", long_name="depth of points")
    assert_at_lengths(tmp_path, model, "salt", {"levels": ["z_rho"]}, height=[-30, -100])


def test_roms_without_formula_terms(tmp_path):
    assert_at_lengths(tmp_path, roms("ocean_s_coordinate_g2").add("Vtransform", "", 2), "temp", depth=[30, 100])


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("ocean_double_sigma_coordinate", "sigma: s_rho depth: h z1: hc z2: hc a: hc href: hc k_c: theta_s"),
        ("ocean_future_coordinate", "sigma: s_rho eta: zeta depth: h"),
        ("ocean_sigma_coordinate", "sigma: s_rho eta: zeta depth: h depth_c: hc"),
        ("", "sigma: s_rho eta: zeta depth: h gamma: hc"),
    ],
)
def test_an_unknown_formula_is_not_taken_for_another(tmp_path, formula, terms):
    model = roms("ocean_sigma_coordinate", standard_name=formula, formula_terms=terms)
    found = compare(tmp_path, model, at("temp", *PEAK, depth=30))
    assert found.fates == ["unplaced"]
    assert "no formula is known" in found.notes


def test_the_terms_show_a_formula_that_has_no_name(tmp_path):
    model = roms("ocean_sigma_coordinate", formula_terms="sigma: s_rho eta: zeta depth: h")
    assert_at_lengths(tmp_path, model, "temp", depth=[30, 100])


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_ocean_sigma_over_z(tmp_path, filler):
    sigmas, levels = np.array([-0.25, -0.75, np.nan, np.nan]), np.array([np.nan, np.nan, -50, -150])
    terms = "sigma: sigma eta: zeta depth: h depth_c: hc zlev: zlev nsigma: n"
    model = plain().axis("lev", [1.0, 2, 3, 4], standard_name="ocean_sigma_z_coordinate", formula_terms=terms)
    model.add("sigma", "lev", np.nan_to_num(sigmas, nan=filler)).add("hc", "", CRITICAL, units="m").add("n", "", 2)
    model.add("zlev", "lev", np.nan_to_num(levels, nan=filler), units="m")
    model.add("h", "lat lon", FLOOR, units="m").add("zeta", "lat lon", ETA, units="m")
    heights = np.where(np.isnan(column(levels)), ETA + column(sigmas) * (CRITICAL + ETA), column(levels))
    assert_at_lengths(tmp_path, model.field("temp", FIELD, heights), "temp", height=[-10, -100])
    assert_at_lengths(tmp_path, model.turned_over("lev"), "temp", height=[-10, -100])


def test_fvcom_sigma_differs_from_node_to_node(tmp_path):
    sigmas = -((-S[::-1, None]) ** (1 + RELIEF.ravel()))
    general = {"standard_name": "ocean_sigma/general_coordinate", "formula_terms": "sigma: siglay eta: zeta depth: h"}
    model = on_cells("lon", "lat", "node").add("siglay", "siglay node", sigmas, positive="up", **general)
    model.add("h", "node", FLOOR.ravel(), units="m").add("zeta", "time node", [ETA.ravel()], units="meters")
    depths = -sigmas * (FLOOR + ETA).ravel()
    model.field("temp", "time siglay node", [depths], coordinates="time siglay lat lon")
    model.add("lonc", "nele", [11.0, 12, 12], **EAST).add("latc", "nele", [41.0, 41, 42], **NORTH)
    model.field("u", "time siglay nele", [depths[:, [5, 6, 10]]], coordinates="time siglay latc lonc")
    assert_at_lengths(tmp_path, model, "temp", depth=[10, 100])
    assert_at_lengths(tmp_path, model, "u", depth=[10, 100])


def test_mom6_layers(tmp_path):
    nominal = np.array([5.0, 20, 50, 110])
    model = plain().axis("Layer", nominal, long_name="Layer pseudo-depth, -z*", units="meter", positive="up")
    model.field("Temp", "Layer lat lon", column(nominal) + 0 * RELIEF)
    assert_at_lengths(tmp_path, model, "Temp", depth=[10, 100])
    thickness = column([10, 20, 40, 80]) * (1 + RELIEF)
    model.add("h", "Layer lat lon", thickness, long_name="Layer Thickness", units="m")
    model.field("Temp", "Layer lat lon", column(nominal) * (1 + RELIEF))
    assert_at_lengths(tmp_path, model, "Temp", depth=[15, 200])
    assert_at_lengths(tmp_path, model.turned_over("Layer"), "Temp", depth=[15, 200])


def test_mpas_ocean_has_no_layers_below_the_floor(tmp_path):
    wet, cells = np.arange(4) < 3, "nCells nVertLevels"
    model = on_cells("lonCell", "latCell", "nCells")
    model.add("layerThickness", cells, np.tile(np.where(wet, [10.0, 20, 40, 80], -1e34), (12, 1)), units="m")
    model.add("pressure", cells, np.tile([1e5, 3e5, 6e5, 0], (12, 1)), units="N m^{-2}")
    model.field("temperature", cells, np.tile(np.where(wet, [5.0, 20, 50, 110], -1e34), (12, 1)))
    found = compare(tmp_path, model, at("temperature", *PEAK, depth=[1, 30, 60, 100]))
    np.testing.assert_allclose(found.mean, [5, 30, 50, np.nan])
    assert found.ensemble.vertical.kind == "depth"


@pytest.mark.parametrize(
    ("name", "dimension", "scale", "attributes"),
    [
        ("depth", "depth", 1, {"units": "m"}),
        ("deptht", "deptht", 1, {"units": "m", "positive": "down"}),
        ("nav_lev", "z", 1, {}),
        ("nav_lev", "nav_lev", 1, {}),
        ("z_t", "z_t", 100, {"units": "centimeters", "positive": "down"}),
        ("lev", "lev", 1, {"units": "m", "long_name": "ocean depth coordinate"}),
        ("lev", "lev", 1, {"units": "m", "positive": "down", "long_name": "vertical_coordinate"}),
        ("Z", "Z", -1, {"units": "m", "positive": "down"}),
        ("zC", "zC", -1, {"units": "m", "positive": "up"}),
    ],
)
def test_fixed_depths_from_the_surface_to_the_floor(tmp_path, name, dimension, scale, attributes):
    depths = np.array([5.0, 15, 30, 60])
    mean = np.where(column(depths) > 80 - 40 * RELIEF, np.nan, column(depths))
    model = plain().add(name, dimension, scale * depths, **attributes).field("tn", f"{dimension} lat lon", mean)
    observed = at("tn", *PEAK, depth=[0.2, 20, 40, 50]), at("tn", 10, 40, depth=[70, 80])
    found = compare(tmp_path, model, *(part.rename(columns={"depth": "depth (m)"}) for part in observed))
    np.testing.assert_allclose(found.mean, [5, 20, 30, np.nan, 60, np.nan])


def test_levels_that_point_no_way_may_be_depths(tmp_path):
    model = plain().axis("z", [5.0, 15, 30], units="m").field("t", "z lat lon", column([5, 15, 30]) + 0 * RELIEF)
    assert "taken to be a depth" in assert_at_lengths(tmp_path, model, "t", depth=[10, 20]).notes


def test_a_field_of_one_layer_leaves_out_deeper_observations(tmp_path):
    model = plain().add("deptht", "", 5.0, units="m", positive="down", bounds="ends").add("ends", "two", [0.0, 10])
    model.field("sst", "lat lon", RELIEF, coordinates="deptht")
    assert compare(tmp_path, model, at("sst", *PEAK, depth=[1, 50])).fates == ["used", "outside"]


def test_dart_counts_model_levels_from_one(tmp_path):
    model = plain().field("t", FIELD, column([1, 2, 3]) + 0 * RELIEF)
    sequence = write_obs_seq(tmp_path / "obs_seq.out", [("t", *PEAK, k, "level", 0, 1) for k in (1, 2.5, 3, 0, 4)])
    np.testing.assert_allclose(compare(tmp_path, model, sequence).mean, [1, 2.5, 3, np.nan, np.nan])


@pytest.mark.parametrize("attributes", [{}, {"units": "hPa"}])
def test_a_height_is_not_a_pressure(tmp_path, attributes):
    levels = np.array([500.0, 700, 850])
    model = plain().axis("pressure", levels, **attributes).field("t", "pressure lat lon", column(levels) + 0 * RELIEF)
    rows = [("t", *PEAK, 700, "height", 0, 1), ("t", *PEAK, 7e4, "pressure", 0, 1)]
    found = compare(tmp_path, model, write_obs_seq(tmp_path / "obs_seq.out", rows))
    assert found.fates == ["unplaced", "used"]
    np.testing.assert_allclose(found.members[:, 1], 700 + OFFSETS)
    assert "the height of the levels along 'pressure' is not known" in found.notes


def test_months_are_no_levels(tmp_path):
    months = np.arange(1.0, 13)
    model = plain().axis("month", months).field("albedo", "month lat lon", column(months) + 0 * RELIEF)
    found = compare(tmp_path, model, at("albedo", *PEAK, month=7))
    np.testing.assert_allclose(found.mean, 7)
    assert found.ensemble.vertical is None
    with pytest.raises(hj.InputError, match="column 'month'"):
        compare(tmp_path, model, at("albedo", *PEAK, level=7))
    model.axis("lev", [5.0, 15], units="m", positive="down").field("t", FIELD, column([5, 15]) + 0 * RELIEF)
    found = compare(tmp_path, model, at(["t", "albedo"], *PEAK, level=7))
    np.testing.assert_allclose(found.mean, [7, np.nan])


def test_a_variable_that_happens_to_be_there_leaves_the_measure_alone(tmp_path):
    model = plain().axis("sigma", A + B).field("T", "sigma lat lon", np.log(PRESSURE))
    model.add("p", "sigma lat lon", PRESSURE, units="Pa", standard_name="air_pressure")
    found = assert_at_pressures(tmp_path, model, hectopascals=[PRESSURE[1, 1, 1] / 100])
    np.testing.assert_allclose(found.table["vertical"], (A + B)[1])


def test_read_grid_counts_levels_that_follow_the_terrain(tmp_path, caplog):
    grid = hj.io.read_grid(cam().write(tmp_path / "cam.nc"))
    assert grid == hj.Grid.sphere(lon=[10, 11, 12, 13], lat=[40, 41, 42], levels=np.arange(4), surface=3)
    assert "differs from column to column" in caplog.text
