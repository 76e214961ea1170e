"""From a table of weather reports to what SPEEDY assimilates and is scored on."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.experiments.atmosphere._recipe import last_sounding
from hoopejax.experiments.atmosphere._screening import merge_reports, screen_reports, withhold_stations
from hoopejax.experiments.atmosphere._table import read_reports
from hoopejax.models.speedy import Boundary, Speedy

USUAL = {"time": "2003-07-14T12:00", "report_type": 120, "station": "01001", "longitude": 10.0, "latitude": 50.0}
USUAL |= {"pressure": 500.0, "station_height": 0.0, "variable": "t", "value": 250.0, "error_std": 1.0}
USUAL |= {"quality_mark": 2}
PS = {"variable": "ps", "value": 1000.0, "pressure": 1000.0, "report_type": 181}


def table(*rows):
    return pd.DataFrame([USUAL | row for row in rows])


def soundings(count):
    places = [{"station": f"{n:05}", "longitude": 2.0 * (n % 5), "latitude": 2.0 * (n // 5)} for n in range(count)]
    return table(
        *(place | {"pressure": p, "value": t} for place in places for p, t in [(700, 270), (500, 252), (300, 229)])
    )


def fates(rows, model, withheld=()):
    screened = screen_reports(read_reports(rows), model, withheld)
    return (screened["fate"].astype(str) + ": " + screened["reason"].astype(str)).str.rstrip(": ")


@pytest.fixture(scope="module")
def plateau():
    """A model whose ground is 300 m high everywhere."""
    model = Speedy(Boundary.aquaplanet(), truncation=5)
    return eqx.tree_at(lambda m: m.surface.geopotential, model, np.full(model.grid.shape, 300 * 9.81))


@pytest.mark.parametrize(
    ("row", "fate"),
    [
        ({"latitude": 51}, "used"),
        ({}, "duplicate"),
        ({"variable": "rh"}, "skipped: no field of the model"),
        ({"value": None}, "missing"),
        ({"time": None}, "missing"),
        ({"quality_mark": 3}, "rejected: quality"),
        ({"value": 373}, "rejected: impossible value"),
        ({"value": 188, "pressure": 700}, "rejected: impossible value"),
        ({"variable": "u", "value": 256}, "rejected: impossible value"),
        (PS | {"report_type": 191}, "skipped: derived, not measured"),
        (PS | {"station_height": 900}, "rejected: station height"),
        (PS | {"station_height": None}, "rejected: station height"),
        ({"report_type": 181}, "skipped: surface wind, temperature or humidity"),
        ({"pressure": None}, "unplaced: no pressure"),
        ({"pressure": 10}, "outside: beyond the model's levels"),
        ({"pressure": 950}, "outside: beyond the model's levels"),
        ({"variable": "q", "value": 0.1, "pressure": 300}, "skipped: upper-level humidity"),
        ({"time": "2003-07-14T10:00"}, "thinned: the station reports nearer the analysis time"),
    ],
)
def test_each_value_has_its_fate(plateau, row, fate):
    assert fates(table({}, row), plateau).tolist() == ["used", fate]


def test_surface_pressure_is_moved_to_the_terrain_through_the_stations_air(plateau):
    cold = {"station": "cold", "latitude": 70}
    rows = table(PS | {"value": 1013.25}, PS | cold, PS | cold | {"variable": "t", "value": 240})
    standard, arctic, _ = screen_reports(read_reports(rows), plateau, [])["value"]
    assert standard == pytest.approx(97_773, abs=2)  # The standard atmosphere at 300 m.
    assert arctic == pytest.approx(1e5 * np.exp(-9.80665 * 300 / (287.05 * 239.025)), abs=1)


def test_a_value_unlike_its_neighbours_is_left_out_even_if_withheld(plateau):
    rows = soundings(25)
    rows.loc[[1, 37], "value"] += 15
    found = fates(rows, plateau, ["00012"])
    assert found[found != "used"].to_dict() == {
        1: "rejected: unlike its neighbours",
        37: "rejected: unlike its neighbours",
        36: "withheld",
        38: "withheld",
    }


@pytest.mark.parametrize(("value", "fate"), [(232, "used"), (202, "rejected: unlike its neighbours")])
def test_a_remote_station_may_differ_more_but_is_checked(plateau, value, fate):
    rows = pd.concat([soundings(10), table({"longitude": 35, "latitude": 0, "value": value})])
    assert fates(rows, plateau).iloc[-1] == fate


@settings(max_examples=5)
@given(seed=st.integers(0, 2**31 - 1), typed=st.booleans())
def test_a_fifth_is_withheld_whole_and_never_reaches_the_filter(plateau, seed, typed):
    rows = soundings(25)
    rows = pd.concat([rows, rows.drop_duplicates("station").assign(**PS), rows[:15].assign(time="2003-07-14T18:00")])
    rows = rows if typed else rows.drop(columns="report_type")
    withheld = withhold_stations(read_reports(rows), jax.random.key(seed))
    assert len(withheld) == 5
    assert sum(name < "00005" for name in withheld) == 1  # Of the five that report in the last cycle.

    def assimilated(rows):
        screened = screen_reports(read_reports(rows), plateau, withheld)
        return merge_reports(screened[screened["fate"] == "used"], plateau)

    shifted = rows.assign(value=rows["value"] + 40 * rows["station"].isin(withheld))
    pd.testing.assert_frame_equal(assimilated(shifted), assimilated(rows))
    assert assimilated(rows)["count"].sum() == 0.8 * len(rows)


def test_ships_of_one_name_are_told_apart_and_a_number_stays_text():
    reports = read_reports(table({}, {"station": "SHIP"}, {"station": "SHIP", "longitude": -30}))
    assert reports["station"].tolist() == ["01001", "SHIP 10.00E 50.00N", "SHIP 330.00E 50.00N"]


def test_cycles_are_the_tables_own_or_the_nearest():
    times = ["2003-07-14T08:59", "2003-07-14T09:00", "2003-07-14T23:00"]
    rows = table(*({"time": time} for time in times))
    assert read_reports(rows)["cycle"].dt.strftime("%d %H").tolist() == ["14 06", "14 12", "15 00"]
    assert read_reports(rows.assign(cycle="2003071412"))["cycle"].dt.hour.tolist() == [12] * 3
    assert read_reports(rows.assign(cycle=[1, 2, 3]))["cycle"].dt.hour.tolist() == [6, 12, 0]


def test_stated_units_and_other_names_are_converted():
    rows = table(
        {"variable": "airTemperature", "value": -23.15, "units": "degC"},
        {"variable": "RADIOSONDE_U_WIND_COMPONENT", "value": 36, "units": "km/h"},
        {"variable": "Q", "value": 0.002, "error_std": 0.001, "units": "kg/kg"},
        PS | {"units": ""},
    )
    reports = read_reports(rows.assign(pressure=70_000).rename(columns={"pressure": "pressure (Pa)"}))
    assert reports["variable"].tolist() == ["t", "u", "q", "ps"]
    expected = [[250, 1, 7e4], [10, 1 / 3.6, 7e4], [2, 1, 7e4], [1e5, 100, 7e4]]
    np.testing.assert_allclose(reports[["value", "error_std", "pressure"]], expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"value": -20}], "median of t comes to -20 K"),
        ([{"pressure": 50_000}], r"'pressure \(Pa\)'"),
        ([PS | {"value": 101_325}], "median of ps"),
        ([{"variable": "q", "value": 0.004, "pressure": 850}], "median of q"),
        ([{"units": "m"}], "units of 'm' cannot be converted to the 'K' of SPEEDY's t"),
        ([{"variable": "sst"}], "observes 'sst'"),
        ([{"time": 0.25}], "no dates"),
        ([{}, {}, {"time": "1903-07-14T12:00"}], "row 3: nothing is observed between 1903"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(rows, message):
    with pytest.raises(hj.InputError, match=message):
        read_reports(table(*rows))


def test_a_layers_values_become_one_at_their_mean_height(plateau):
    screened = screen_reports(
        read_reports(table({"pressure": 450, "value": 246}, {"pressure": 550, "value": 256})), plateau, []
    )
    (merged,) = merge_reports(screened, plateau).to_dict("records")
    assert (merged["value"], merged["pressure"]) == pytest.approx((251, 100 * np.sqrt(450 * 550)))
    assert merged["error_std"] ** 2 == pytest.approx(0.75 + 1)


def test_the_last_sounding_is_interpolated_but_not_extrapolated():
    later = {"time": "2003-07-15T00:00"}
    rows = [{"pressure": 200, "value": 220}, {"pressure": 800, "value": 280}]
    rows += [later | {"pressure": 400}, later | {"pressure": 100}, later | {"station": "other"}]
    np.testing.assert_allclose(last_sounding(read_reports(table(*rows))), [np.nan, np.nan, 250, np.nan, np.nan])


@pytest.mark.reference
def test_the_real_tables_gross_errors_are_found_and_little_else(reference):
    """With the three errors that spoil it, 12-hour persistence at 500 hPa is 10.45 m/s and 3.26 K."""
    path = reference("real/atmosphere/observations.csv.gz")
    reports, raw = read_reports(path), pd.read_csv(path, dtype={"station": str}, parse_dates=["cycle"])
    assert (reports["cycle"] == raw["cycle"]).all()
    sondes = set(raw.loc[raw["report_type"].isin([120, 220]), "station"])
    assert len(withhold_stations(reports, jax.random.key(0))) == pytest.approx(len(sondes) / 5, abs=3)

    screened = screen_reports(reports, Speedy(Boundary.aquaplanet(), truncation=5), [])
    assert (screened["reason"] == "unlike its neighbours").mean() < 0.005
    kept = raw[(screened["fate"] == "used") & raw["report_type"].isin([120, 220, 221]) & (raw["pressure"] == 500)]
    main = kept[kept["cycle"].dt.hour % 12 == 0].pivot_table("value", ["variable", "station"], "cycle")
    change = (main.iloc[:, 1] - main.iloc[:, 0]).dropna()
    assert np.sqrt((change["u"] ** 2).mean()) == pytest.approx(7.89, rel=0.1)
    assert np.sqrt((change["t"] ** 2).mean()) == pytest.approx(2.95, rel=0.05)
