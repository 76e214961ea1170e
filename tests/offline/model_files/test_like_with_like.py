"""An observation meets the model's value of the same quantity, or is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj
from tests.io.fortran_files import write_miyoshi
from tests.offline.model_files.files import EAST, NORTH, OFFSETS, ModelFile, at, bent, compare, plain, write_obs_seq

pytestmark = pytest.mark.usefixtures("quick_compile")

FLAT, PLACE = np.zeros((3, 4)), (11, 41)
EXNER = 0.7 ** (2 / 7)


def layers(*values):
    return np.reshape(values, (-1, 1, 1)) + FLAT


def dry_run(folder, model, observations, **options):
    return hj.workflows.analyze(model.write_members(folder), observations, dry_run=True, **options).observations


def on_pressure_levels(name, mean, **attributes):
    model = plain().axis("plev", [850.0, 700, 500], units="hPa")
    return model.field(name, "plev lat lon", layers(mean, mean, mean), **attributes)


@pytest.mark.parametrize(
    ("name", "attributes", "kind", "mean", "expected"),
    [
        ("pt", {"standard_name": "air_potential_temperature"}, "airTemperature", 300, 300 * EXNER),
        ("theta", {"units": "K"}, "RADIOSONDE_TEMPERATURE", 300, 300 * EXNER),
        ("theta", {"units": "K"}, "theta", 300, 300),
        ("ta", {"standard_name": "air_temperature", "units": "degC"}, "theta", 0, 273.15 / EXNER - 273.15),
        ("qv", {"long_name": "Water vapor mixing ratio", "units": "g/kg"}, "specificHumidity", 20, 20 / 1.02),
        ("hus", {"units": "g/kg"}, "humidity_mixing_ratio", 20, 20 / 0.98),
    ],
)
def test_the_air_is_converted(tmp_path, name, attributes, kind, mean, expected):
    model = on_pressure_levels(name, mean, **attributes)
    found = compare(tmp_path, model, at(kind, *PLACE, hPa=700), kind={kind: name})
    assert found.mean == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("meaning", "units", "kind", "cause"),
    [
        ("air_potential_temperature", "K", "sonde", "does not say whether it is one too"),
        ("virtual potential temperature", "K", "air_temperature", "means a temperature"),
        ("air_temperature", "K", "virtualTemperature", "means a virtual temperature"),
        ("air_temperature", "K", "LAND_SFC_DEWPOINT", "means a dew point"),
        ("wind_from_direction", "degree", "wind_to_direction", "means a direction of travel"),
        ("specific_humidity", "1", "RELATIVE_HUMIDITY", "means a relative humidity"),
        ("surface_air_pressure", "Pa", "METAR_ALTIMETER", "means a sea-level pressure"),
    ],
)
def test_other_forms_are_refused(tmp_path, meaning, units, kind, cause):
    with pytest.raises(hj.InputError, match=cause):
        compare(
            tmp_path,
            on_pressure_levels("f", 1, long_name=meaning, units=units),
            at(kind, *PLACE, hPa=700),
            kind={"*": "f"},
        )


@pytest.mark.parametrize(("dimensions", "mean"), [("z lat lon", layers(300, 300)), ("lat lon", FLAT)])
def test_a_potential_temperature_without_a_pressure_is_refused(tmp_path, dimensions, mean):
    model = plain().axis("z", [100.0, 900], units="m").field("th", dimensions, mean, long_name="POT TEMP", units="K")
    with pytest.raises(hj.InputError, match="needs the pressure"):
        compare(tmp_path, model, at("air_temperature", *PLACE, height=500), kind={"*": "th"})


# The depth, the practical salinity, and the potential, conservative and in-situ temperatures, by the GSW library.
@pytest.mark.parametrize(
    ("depth", "salinity", "potential", "conservative", "in_situ"),
    [(4000, 34.7, 1.5, 1.5, 1.8372), (2000, 38.5, 13, 12.9095, 13.3097), (100, 7, 18, 18.7614, 18.014)],
)
def test_the_seas_temperatures(tmp_path, depth, salinity, potential, conservative, in_situ):
    model = plain().axis("z", [0.0, -500_000], units="cm")
    model.add("salt", "z lat lon", layers(salinity, salinity) / 1e3, units="kg/kg")
    forms = {"potential": potential + 273.15, "conservative": conservative + 273.15, "": in_situ + 273.15}
    for form, mean in forms.items():
        meaning = f"sea_water_{form}_temperature".replace("__", "_")
        model.field(f"t{form[:1]}", "z lat lon", layers(mean, mean), standard_name=meaning, units="K")
    observed = at(["TEMP", "argo", "ptemp", "tp"], *PLACE, **{"depth (m)": depth}, error_std=0.01)
    found = compare(tmp_path, model, observed, kind={"TEMP": "tp", "argo": "tc", "ptemp": "t"})
    np.testing.assert_allclose(found.mean - 273.15, [in_situ, in_situ, potential, potential], atol=3e-3)


def test_the_standard_name_of_observations_counts_for_more_than_their_name(tmp_path):
    model = plain().axis("depth", [0.0, 5000], units="m")
    model.field("TEMP", "depth lat lon", layers(1.5, 1.5), long_name="Potential Temperature", units="degC")
    argo = ModelFile().add("lon", "n", [11.0], **EAST).add("lat", "n", [41.0], **NORTH).add("depth", "n", [4000.0])
    argo.add("TEMP", "n", [2.0], standard_name="sea_water_temperature").add("TEMP_error_std", "n", [0.1])
    assert compare(tmp_path, model, argo.write(tmp_path / "argo.nc")).mean == pytest.approx(1.8372, abs=5e-3)


def test_names_that_only_resemble_a_form_change_nothing(tmp_path):
    soil = plain().axis("depth", [0.1, 30], units="m").field("theta", "depth lat lon", layers(0.3, 0.3), units="m3 m-3")
    probe = at("probe", *PLACE, depth=20, error_std=0.01)
    assert compare(tmp_path, soil, probe, kind={"*": "theta"}).mean == pytest.approx(0.3)
    sea = currents("sea surface height (eta)", "", ("zeta", "other"))
    assert compare(tmp_path, sea, at("altimeter", *CURRENT_PLACE), kind={"*": "zeta"}).mean == pytest.approx(3)


def test_miyoshis_ocean_temperatures_alone(tmp_path):
    model = plain().axis("z", [-200.0, -50, -5], units="m").field("t", "z lat lon", layers(10, 15, 20))
    records = write_miyoshi(tmp_path / "obs.dat", [[3073, *PLACE, level, 15, 1] for level in (-50, 0)])
    np.testing.assert_allclose(compare(tmp_path, model, records).mean, [15, 20])


def test_salinities(tmp_path):
    model = plain().field("sa", "lat lon", FLAT + 35.16504, standard_name="sea_water_absolute_salinity", units="g/kg")
    found = compare(tmp_path, model, at("sa", *PLACE, value=35, units=["psu", "g kg-1"]))
    np.testing.assert_allclose(found.mean, [35, 35.16504])
    model.add("SALT", "member lat lon", np.add.outer(OFFSETS / 1e4, FLAT + 0.035), units="gram/kilogram")
    with pytest.raises(hj.InputError, match=r"kg/kg.*units='SALT=UNITS'"):
        compare(tmp_path, model, at("SALT", *PLACE, value=35, units="psu"))
    found = compare(tmp_path, model, at("SALT", *PLACE, value=35, units="psu"), units={"SALT": "kg/kg"})
    assert found.table["value"][0] == pytest.approx(found.mean[0])


def wrf(moist, start="THM"):
    cube, rng = ("member", "Time", "bottom_top", "south_north", "west_east"), np.random.default_rng(0)
    t, q = rng.normal(5, 1, (5, 2, 3, 3, 4)), rng.uniform(0, 0.01, (5, 2, 3, 3, 4))
    lon, lat = np.meshgrid([10.0, 11, 12, 13], [40.0, 41, 42])
    variables = {"T": (cube, t, {"units": "K"}), start: (cube, moist_theta(t, moist * q), {"units": "K"})}
    variables |= {"QVAPOR": (cube, q), "XLONG": (cube[3:], lon, EAST), "XLAT": (cube[3:], lat, NORTH)}
    variables |= {name: (cube[2:], layers(9e4, 7e4, 5e4) / 2, {"units": "Pa"}) for name in ("P", "PB")}
    times = {"Times": ("Time", np.array(["2024-01-01_00:00:00", "2024-01-01_03:00:00"], "S19"))}
    return xr.Dataset(variables | times, attrs={"USE_THETA_M": moist})


def moist_theta(t, q):
    return (t + 300) * (1 + 461.6 / 287 * q) - 300


@pytest.mark.parametrize(
    ("moist", "start", "variables"),
    [(0, "THM", ["T"]), (1, "THM", ["T"]), (1, "THM_2", ["T", "QVAPOR"]), (1, "THM", ["THM"])],
)
def test_wrf_starts_from_the_analysed_temperature(tmp_path, moist, start, variables):
    forecast, now = wrf(moist, start), "2024-01-01T03:00"
    forecast.to_netcdf(tmp_path / "forecast.nc")
    sonde = at("air_temperature", *PLACE, hPa=700, value=280, error_std=0.2, time=now)
    options = {"variable": variables, "kind": {"air*": variables[0]}, "bounds": {variables[-1]: (0, None)}}
    outcome = hj.workflows.analyze(tmp_path / "forecast.nc", sonde, tmp_path / "a.nc", radius=150, time=now, **options)
    assert outcome.observations["forecast"][0] == pytest.approx((forecast["T"][:, 1, 1, 1, 1].mean() + 300) * EXNER)
    analysis = xr.load_dataset(tmp_path / "a.nc")
    assert (analysis["T"] - forecast["T"])[:, 1, 1, 1, 1].mean() > 0.5
    np.testing.assert_allclose(analysis[start], moist_theta(analysis["T"], moist * analysis["QVAPOR"]))
    np.testing.assert_array_equal(analysis[start][:, 0], forecast[start][:, 0])


def test_a_thm_that_cannot_be_derived_is_refused():
    forecast = wrf(1).isel(Time=0).drop_attrs(deep=False)
    with pytest.raises(hj.InputError, match=r"WRF starts from 'THM'.*USE_THETA_M"):
        hj.workflows.analyze(forecast, at("T", *PLACE, hPa=700), radius=150, variable="T")
    with pytest.raises(hj.InputError, match="USE_THETA_M"):
        hj.workflows.analyze(forecast, at("temperature", *PLACE, hPa=700), radius=150, kind={"*": "THM"})


@pytest.mark.parametrize(("dropped", "lacking"), [("PB", "pressure"), ("QVAPOR", "vapour")])
def test_forecasts_of_other_times_need_what_the_comparison_does(dropped, lacking):
    both, sonde = wrf(1), at("temperature", *PLACE, hPa=700, time="2024-01-01 02:00")
    later = both.isel(Time=1).drop_vars(dropped)
    with pytest.raises(hj.InputError, match=f"lacks the {lacking}"):
        hj.workflows.analyze(both.isel(Time=0), sonde, forecast=later, kind={"*": "THM"}, dry_run=True)


def currents(first, second, names=("UVEL", "VVEL")):
    lon, lat = bent(np.arange(3), np.arange(4))
    model = ModelFile().add("lon", "y x", lon, **EAST).add("lat", "y x", lat, **NORTH)
    return model.field(names[0], "y x", FLAT + 3, long_name=first).field(names[1], "y x", FLAT + 4, long_name=second)


CURRENT_PLACE = 10.05, 45.12


@pytest.mark.parametrize(
    ("meanings", "names"),
    [
        (("Velocity in grid-x direction", "Velocity in grid-y direction"), ("UVEL", "VVEL")),
        (("ice velocity (x)", "ice velocity (y)"), ("first", "second")),
        (("ocean current along i-axis", "ocean current along j-axis"), ("uoce", "voce")),
    ],
)
def test_currents_along_a_grid_are_turned(tmp_path, meanings, names):
    angle, kinds = np.arctan2(0.04, 0.1 * np.cos(np.radians(45.12))), {"*U_CURRENT*": names[0], "north*": names[1]}
    observed = at(["DRIFTER_U_CURRENT_COMPONENT", "northwardVelocity"], *CURRENT_PLACE)
    turned = (3 + 4j) * np.exp(1j * angle)
    found = compare(tmp_path, currents(*meanings, names), observed, kind=kinds)
    np.testing.assert_allclose(found.mean, [turned.real, turned.imag], atol=5e-3)


@pytest.mark.parametrize(
    ("meanings", "kind", "cause"),
    [
        (("", ""), "eastward_current", "has no standard name"),
        (("x velocity", "y velocity"), "drifter", "does not say which way"),
        (("eastward velocity", "northward velocity"), "x_velocity", "points east or north"),
    ],
)
def test_a_component_that_may_point_another_way_is_refused(tmp_path, meanings, kind, cause):
    with pytest.raises(hj.InputError, match=cause):
        compare(tmp_path, currents(*meanings), at(kind, *CURRENT_PLACE), kind={"*": "UVEL"})
    found = compare(tmp_path, currents(*meanings), at(kind, *CURRENT_PLACE), kind={"*": "UVEL"}, winds="grid")
    assert found.mean == pytest.approx(3)


def heights(standard_name, name="z"):
    """A field that equals its levels' coordinate, over ground at 900 m."""
    model = plain().axis(name, [10.0, 500, 2000], units="m", standard_name=standard_name)
    model.add("zs", "lat lon", FLAT + 900, units="m", standard_name="surface_altitude")
    return model.field("f", f"{name} lat lon", layers(10, 500, 2000))


def test_heights_above_the_ground_and_above_the_sea(tmp_path):
    observed = at("f", *PLACE, altitude=1000), at("f", *PLACE, height_above_ground=300)
    np.testing.assert_allclose(compare(tmp_path, heights("height"), *observed).mean, [100, 300])
    np.testing.assert_allclose(compare(tmp_path, heights("altitude"), *observed).mean, [1000, 1200])
    assert compare(tmp_path, heights("height").without("zs"), *observed).fates == ["unplaced", "used"]
    assert compare(tmp_path, heights("altitude").without("zs"), *observed).fates == ["used", "unplaced"]
    sequence = write_obs_seq(tmp_path / "obs_seq.out", [("f", *PLACE, 1000, "height", 0, 1)])
    assert compare(tmp_path, heights("height", "height"), sequence).mean == pytest.approx(100)
    assert compare(tmp_path, heights("height", "height"), at("f", *PLACE, height=300)).mean == pytest.approx(300)
    with pytest.raises(hj.InputError, match="could mean two things"):
        compare(tmp_path, heights("height"), at("f", *PLACE, height=300))


@pytest.mark.parametrize(("standard_name", "expected"), [("height", 1900), ("altitude", 1000)])
def test_the_heights_of_a_netcdf_file_of_observations(tmp_path, standard_name, expected):
    mast = ModelFile().add("lon", "n", [11.0], **EAST).add("lat", "n", [41.0], **NORTH).add("f_error_std", "n", [1.0])
    mast.add("up", "n", [1.0], units="km", standard_name=standard_name).add("f", "n", [0.0], coordinates="lon lat up")
    assert compare(tmp_path, heights("altitude"), mast.write(tmp_path / "mast.nc")).mean == pytest.approx(expected)


@pytest.mark.parametrize("column", ["station_height", "altitude"])
@pytest.mark.parametrize("with_levels", [False, True])
def test_stations_above_the_models_ground(tmp_path, column, with_levels):
    model = heights("altitude") if with_levels else heights("altitude").without("f", "z")
    model.field("t2m", "lat lon", FLAT + 15, units="degC").field("d2m", "lat lon", FLAT + 15, long_name="2 m dew point")
    observed = at(["t2m", "t2m", "d2m", "d2m"], [11, 12] * 2, 41, value=13.7, **{column: [1100, 2400] * 2})
    table = dry_run(tmp_path, model, observed)
    assert list(table["reason"]) == ["", "station height"] * 2
    np.testing.assert_allclose(table.loc[[0, 2], ["value", "error_std"]], [[15, np.hypot(1, 0.6)], [13.7, 1]])
    assert list(dry_run(tmp_path, model.without("zs"), observed)["fate"]) == ["unplaced"] * 4


def test_a_surface_temperature_against_the_lowest_level(tmp_path):
    model = heights("altitude").without("z")
    model.add("zgrid", "z lat lon", layers(910, 1400, 2900), units="m").add("ter", "lat lon", FLAT + 900, units="m")
    model.field("ta", "z lat lon", layers(280, 277, 268), standard_name="air_temperature", units="K")
    rows = [("LAND_SFC_TEMPERATURE", *PLACE, height, "surface", 281.3, 1) for height in (700, 2400)]
    table = dry_run(tmp_path, model, write_obs_seq(tmp_path / "obs_seq.out", rows), kind={"*": "ta"})
    assert (list(table["fate"]), table["value"][0]) == (["used", "rejected"], pytest.approx(280))


def test_a_stations_pressure_needs_the_terrain(tmp_path):
    model, observed = plain().field("ps", "lat lon", FLAT + 1e5), at("ps", *PLACE, value=1e5, station_height=60)
    with pytest.raises(hj.InputError, match=r"lies at 60 m.*terrain='VARIABLE'"):
        hj.workflows.analyze(model.write_members(tmp_path), observed, radius=100)
    assert dry_run(tmp_path, model, observed, max_height_difference=np.inf)["fate"][0] == "used"


def test_a_profile_is_not_compared_with_one_layer(tmp_path):
    model = plain().field("sst", "lat lon", FLAT)
    assert compare(tmp_path, model, at("sst", *PLACE, depth=[2, 500])).fates == ["used", "outside"]
    model.add("height", "", 10.0, units="m", standard_name="height").field(
        "wind", "lat lon", FLAT, coordinates="height"
    )
    assert compare(tmp_path, model, at("wind", *PLACE, height_agl=[10, 100])).fates == ["used", "outside"]
    with pytest.raises(hj.InputError, match=r"row 3: .* at another level"):
        compare(tmp_path, plain().field("t", "lat lon", FLAT), at("t", *PLACE, level=[850, 500]))


def test_a_sea_floor_of_zeros_is_not_blended_with_the_water(tmp_path):
    wet = layers(1, 1) * [[[1, 1, 1, 1]], [[1, 1, 0, 0]]]
    model = (
        plain()
        .axis("depth", [5.0, 50], units="m")
        .add("t", "member depth lat lon", np.multiply.outer(OFFSETS + 9, wet))
    )
    found = compare(tmp_path, model, at("t", [10.5, 11.1, 11.1], 41, depth=[50, 50, 5]))
    np.testing.assert_allclose(found.mean, [9, np.nan, 9])


def river(names, **attributes):
    """A main river, and a brook that passes its second reach."""
    model = ModelFile().add("lon", "reach", [10, 10.1, 10.2, 10.1, 10.11], **EAST)
    model.add("lat", "reach", [45, 45.02, 45, 45.1, 45.03], **NORTH).add(*names, **attributes)
    return model.field("flow", "reach", [100.0, 110, 130, 1, 2], units="m3 s-1")


def test_a_gauge_meets_its_own_reach(tmp_path):
    model, beside = river(("COMID", "reach", [901, 77, 5003, 640, 3])), (10.106, 45.026)
    observed = at("flow", *beside, COMID=[77, 12]), at("flow", np.nan, np.nan, COMID=3), at("flow", 10.2, 45)
    found = compare(tmp_path, model, *observed)
    np.testing.assert_allclose(found.mean, [110, np.nan, 2, 130])
    assert found.table.loc[2, ["lon", "lat"]].tolist() == [10.11, 45.03]
    assert compare(tmp_path, model, at("flow", 10.3, 45)).fates == ["outside"]
    with pytest.raises(hj.InputError, match=r"different rivers.*'COMID'"):
        compare(tmp_path, model, at("flow", *beside))
    letters = np.array([list(name) for name in ("Aare", "Emme", "Thur", "Sihl", "Glat")], "S1")
    named = river(("gauge", "reach letters", letters), cf_role="timeseries_id")
    assert compare(tmp_path, named, at("flow", *beside, station="Emme")).mean == pytest.approx(110)
    table = pd.concat(observed[:1]).set_index("COMID").to_xarray()
    table.to_netcdf(tmp_path / "gauges.nc")
    np.testing.assert_allclose(compare(tmp_path, model, tmp_path / "gauges.nc").mean, [110, np.nan])


def test_reaches_that_have_only_their_numbers_are_not_blended(tmp_path):
    model = ModelFile().axis("feature_id", [10, 5000, 9000]).field("q", "feature_id", [1.0, 2, 3], units="m3/s")
    assert compare(tmp_path, model, at("q", 0, 0, feature_id=5000)).mean == pytest.approx(2)
    with pytest.raises(hj.InputError, match="different rivers"):
        compare(tmp_path, model, at("q", 0, 0, feature_id=5001))


def test_a_discharge_on_a_grid_is_that_of_its_cell(tmp_path):
    model = plain().field("dis", "lat lon", FLAT + np.array([1, 500, 1, 1]), units="m3/s")
    assert compare(tmp_path, model, at("dis", 11.3, 41.2)).mean == pytest.approx(500)


@pytest.mark.parametrize(("units", "turn", "least"), [("degree", 360, 0), ("rad", 2 * np.pi, -np.pi)])
def test_an_analysis_of_directions_does_not_depend_on_where_they_start(units, turn, least):
    directions = np.random.default_rng(0).normal(0, turn / 60, (5, 3, 4))

    def analysis(shift):
        def stored(values):
            return (values + shift - least) % turn + least

        attributes = {"units": units, "standard_name": "wind_from_direction"}
        grid = {"lon": ("lon", [10.0, 11, 12, 13], EAST), "lat": ("lat", [40.0, 41, 42], NORTH)}
        forecast = xr.Dataset({"dd": (("member", "lat", "lon"), stored(directions), attributes)}, grid)
        observed = at("dd", [10.5, 12.2], 41.4, value=stored(np.array([0.01, -0.02]) * turn), error_std=turn / 100)
        outcome = hj.workflows.analyze(forecast, observed, radius=150)
        assert outcome.counts["used"] == 2
        return outcome.analysis["dd"].values

    across, elsewhere = analysis(least), analysis(least + turn / 3)
    assert least <= across.min() < least + turn / 10 and least + 0.9 * turn < across.max() <= least + turn
    np.testing.assert_allclose(np.exp(2j * np.pi * across / turn), np.exp(2j * np.pi * (elsewhere / turn - 1 / 3)))
