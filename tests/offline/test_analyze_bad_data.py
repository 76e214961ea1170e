"""Members that have failed, and observations that are flagged or of another time."""

import csv
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.io.model_files._description import Source
from hoopejax.offline._failed_members import Extremes, check_departures
from tests.offline.analyze_cases import MEMBERS, ring, ring_observations

OBSERVED = ring_observations()
NOISE = np.random.default_rng(0).normal(size=8)


def analyze(ensemble, observations=OBSERVED, **more):
    return hj.workflows.analyze(ensemble, observations, radius=1.5, period=8, cores=1, **more)


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("u", slice(None), 1e5 * NOISE, "has blown up"),
        ("F", 5, -400, "has blown up"),
        ("F", slice(None), 281 + NOISE, "has blown up"),
        ("u", 0, -999, "If -999 means missing"),
        ("F", 5, np.float32(1e20), r"If 1e\+20 means missing"),
        ("F", slice(2, None), np.nan, "has 2 values that are not NaN"),
    ],
)
def test_a_failed_member_is_refused_by_its_file(tmp_path, name, place, value, message):
    ensemble = ring()
    ensemble[name][4, place] = value
    for member in range(MEMBERS):
        ensemble.isel(member=member).to_netcdf(tmp_path / f"m{member}.nc")
    with pytest.raises(hj.InputError, match=rf"m4\.nc: '{name}' .*{message}"):
        analyze(tmp_path / "m*.nc", output=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert analyze(ensemble, max_departure=np.inf).counts["used"] == 3


def test_a_failed_forecast_of_another_time_is_refused():
    now, later = (ring().assign_coords(time=np.datetime64(f"2024-01-01T0{hour}", "ns")) for hour in (0, 6))
    later["u"][1] *= 1e6
    with pytest.raises(hj.InputError, match=r"member 2 of 6: 'u' .* blown up"):
        analyze(now, OBSERVED.assign(time=pd.Timestamp("2024-01-01T03")), forecast=later, dry_run=True)


def test_land_with_an_undeclared_fill_value_enters_no_forecast():
    coded, declared = ring(), ring()
    coded["u"][:, 3], declared["u"][:, 3] = -999, np.nan
    beside = OBSERVED.assign(x=[1, 3.001, 3.3])
    found, right = analyze(coded, beside), analyze(declared, beside)
    pd.testing.assert_frame_equal(found.observations, right.observations)
    xr.testing.assert_equal(found.analysis, right.analysis.fillna(-999))


def check(values):
    ensemble = SimpleNamespace(sources=[Source("e.nc", "member", len(values))])
    halves = [Extremes.of(part) for part in np.array_split(values, min(2, values.shape[1]), 1)]
    check_departures(ensemble, "f", halves[0].joined(halves[-1]), 30)


SOUND = {
    "Gaussian": lambda rng, shape: rng.normal(280, 1, shape),
    "one pattern": lambda rng, shape: rng.normal(size=(shape[0], 1)) * rng.normal(size=shape[1]),
    "lognormal": lambda rng, shape: rng.lognormal(-30, 2, shape),
    "rain": lambda rng, shape: rng.gamma(0.2, 10, shape) * (rng.random(shape) < 0.1),
    "one storm": lambda rng, shape: rng.gamma(2, 10, shape) * (np.arange(shape[0]) == 1)[:, None],
}


@pytest.mark.parametrize("kind", SOUND)
def test_sound_members_pass(kind):
    rng = np.random.default_rng(0)
    for members in (2, 3, 4, 6, 10, 40):
        for places in (1, 3, 20, 500) * 5:
            check(SOUND[kind](rng, (members, places)))


@given(st.integers(3, 40), st.integers(0, 2**16), st.sampled_from([1e-24, 1, 1e20]), st.floats(3, 30))
def test_any_few_members_that_blew_up_are_found_in_any_units(members, seed, unit, digits):
    rng = np.random.default_rng(seed)
    values = rng.normal(280, 1, (members, 200))
    failed = rng.choice(members, rng.integers(1, (members + 1) // 2), replace=False)
    values[failed, :9] += 10**digits * rng.normal(size=(len(failed), 9))
    with pytest.raises(hj.InputError, match=f"member ({'|'.join(map(str, failed + 1))}) of"):
        check(values * unit)


NOON = np.datetime64("2024-01-10T12", "ns")


@pytest.mark.parametrize(
    ("valid", "times", "options", "used"),
    [
        (NOON, ["2024-01-09T12", "2024-01-10", "2024-01-11T12"], {}, 3),
        (NOON, ["2024-01-10", "2024-01-10", "2023-07-01"], {}, "row 3 is of the time 2023-07-01"),
        (NOON, ["2024-01-10", "2024-01-10", "2023-07-01"], {"start": "2024-01-09"}, 2),
        (NOON, ["2024-01-06", "2024-01-10", "2024-01-14"], {"start": "2024-01-05"}, "row 3 is of"),
        (NOON, ["2024-01-06", "2024-01-10", "2024-01-14"], {"start": "2024-01-05", "end": "2024-01-15"}, 3),
        (NOON, "2024-07-01", {"start": "2024-06-30", "end": "2024-07-02"}, "is valid at 2024-01-10 12"),
        (NOON, "2024-07-01", {"ignore_times": True}, 3),
        (NOON, "01/07/2024", {}, "date_order"),
        (xr.date_range("2024-02-30", periods=1, calendar="360_day", use_cftime=True)[0], "2024-02-01", {}, "too far"),
        (6.0, [5.8, 5.9, 6], {}, 3),
        (6.0, 5.9, {"start": 5.5, "end": 6.5}, 3),
        (6.0, [1.8, 1.9, 2], {}, "too far"),
    ],
)
def test_observations_must_be_of_the_ensembles_time(valid, times, options, used):
    arguments = ring().assign_coords(time=valid), OBSERVED.assign(time=times)
    if isinstance(used, int):
        assert analyze(*arguments, dry_run=True, **options).counts["used"] == used
    else:
        with pytest.raises(hj.InputError, match=used):
            analyze(*arguments, dry_run=True, **options)


def flags(meanings, **codes):
    return {"flag_meanings": meanings} | {f"flag_{name}": np.int8(given) for name, given in codes.items()}


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("name", "stored", "attributes", "rejected"),
    [
        ("state", [1, 4, 3], flags("good_data probably_good_data probably_bad bad_data", values=[1, 2, 3, 4]), [1, 2]),
        ("state", [2, 3, 1], flags("PASS NOT_EVALUATED SUSPECT FAIL", values=[1, 2, 3, 4]), [1]),
        ("state", [2, 0, 1], flags("quality_good sensor_nonfunctional outside_valid_range", values=[0, 1, 2]), [0, 2]),
        ("state", [0, 1, 2], flags("no_error not_good iced", values=[0, 1, 2]), [1, 2]),
        ("state", [0, 1, 0], flags("ascending descending", values=[0, 1]), []),
        ("state", [1, 3, 0], flags("daytime memory_fault", masks=[1, 2]), [1]),
        ("value_qc", [0, 1, 2], flags("low_battery processor_fault", masks=[1, 2]), [1, 2]),
        ("state", [4, 9, 12], flags("online calibrated bad_mode", masks=[12, 12, 12], values=[4, 8, 12]), [2]),
        ("quality_level", [5, 3, 4], flags("low_quality acceptable_quality best_quality", values=[3, 4, 5]), [1]),
        ("x_qc", [0, 0, 1], flags("good bad", values=[0, 1]), [2]),
        ("other_qc", [0, 0, 1], flags("good bad", values=[0, 1]), []),
    ],
)
def test_what_its_flags_call_bad_is_rejected(tmp_path, in_memory, name, stored, attributes, rejected):
    observed = OBSERVED.astype({"variable": object}).assign(other=0).to_xarray()
    observed[name] = "index", np.int8(stored), attributes
    if name == "state":
        observed["value"].attrs["ancillary_variables"] = name
    observed.to_netcdf(tmp_path / "o.nc")
    table = analyze(ring(), observed if in_memory else tmp_path / "o.nc", dry_run=True).observations
    assert table.index[table["reason"] == "quality"].tolist() == rejected


def test_a_quality_that_cannot_be_read_is_refused(tmp_path):
    with pytest.raises(hj.InputError, match="row 2"):
        analyze(ring(), OBSERVED.assign(quality_mark=["1", "bad", "2"]), dry_run=True)
    observed = xr.Dataset({"u": ("n", [0.5], {"ancillary_variables": "u_qc"}), "u_error_std": 1.0, "u_qc": ("n", [4])})
    observed.assign_coords(x=("n", [2.0])).to_netcdf(tmp_path / "o.nc")
    with pytest.raises(hj.InputError, match="'u_qc' does not say which values are good"):
        analyze(ring(), tmp_path / "o.nc", dry_run=True)


def test_an_analysis_that_rounding_would_spoil_is_refused():
    with pytest.raises(hj.InputError, match=r"row 2: the error .* lost in rounding"):
        analyze(ring(), OBSERVED.assign(error_std=[1, 1e-10, 1]))


def test_no_text_in_the_table_is_a_formula(tmp_path):
    observed = OBSERVED.assign(station=["=1+1", "@A1", "a-b"], variable="-u")
    analyze(ring().rename(u="-u"), observed, table=tmp_path / "t.csv", dry_run=True)
    with (tmp_path / "t.csv").open() as file:
        rows = [(row["station"], row["variable"], row["value"]) for row in csv.DictReader(file)]
    assert rows == [("'=1+1", "'-u", "0.5"), ("'@A1", "'-u", "-1.0"), ("a-b", "'-u", "1.25")]
