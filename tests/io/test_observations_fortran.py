"""DART's obs_seq files and Miyoshi's records."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hoopejax import InputError
from hoopejax.io import read_observations
from hoopejax.io.observations._obs_seq import Header
from tests.io.fortran_files import observation, write_miyoshi, write_obs_seq_binary, write_obs_seq_text

KINDS = {5: "RADIOSONDE_TEMPERATURE", 29: "LAND_SFC_PRESSURE"}
SEQUENCE = [
    observation(5, (np.pi, np.pi / 6, 85000.0, 2), 280.5, 2.25, seconds=75603),
    observation(29, (np.pi / 2, -np.pi / 4, 12.0, -1), -888888.0, 1e4, quality=15.0, extra=[[1.0], [2.0, 3.0]]),
    observation(5, (0.0, 0.0, 1500.0, 3), 270.0, 0.0625),
]
WRITERS = {
    "text": write_obs_seq_text,
    "binary": write_obs_seq_binary,
    "big-endian": lambda *arguments: write_obs_seq_binary(*arguments, order=">"),
    "single": lambda *arguments: write_obs_seq_binary(*arguments, real="f4"),
    "long markers": lambda *arguments: write_obs_seq_binary(*arguments, marker="u8"),
}
DART_FILES = ["1d.final", "final.ascii.small", "final.binary.small", "final.qc2_2obs", "out.GSI.small"]


@pytest.mark.parametrize("form", WRITERS)
def test_obs_seq_gives_degrees_and_standard_deviations(tmp_path, form):
    table = read_observations(WRITERS[form](tmp_path / "obs", KINDS, SEQUENCE))
    assert list(table["variable"]) == [KINDS[5], KINDS[29], KINDS[5]]
    np.testing.assert_allclose(table[["lon", "lat"]], [[180, 30], [90, -45], [0, 0]], rtol=1e-7)
    np.testing.assert_array_equal(
        table[["level", "value", "error_std", "quality"]],
        [[85000, 280.5, 1.5, 0], [np.nan, np.nan, 100, 15], [1500, 270, 0.25, 0]],
    )
    assert list(table["level_units"]) == ["Pa", "", "m"]
    assert table.loc[0, "time"] == datetime.datetime(1601, 1, 1) + datetime.timedelta(153005, 75603)


@pytest.mark.parametrize("form", ["text", "binary"])
def test_obs_seq_on_a_ring_with_identity_and_deleted_observations(tmp_path, form):
    ring = [observation(-k, (k / 8,), days=2, seconds=43200) for k in (1, 2, 3)]
    ring[0]["following"] = 3
    table = read_observations(WRITERS[form](tmp_path / "obs", {}, ring))
    assert table[["variable", "x", "time", "row"]].to_numpy().tolist() == [
        ["IDENTITY_1", 0.125, 2.5, 1],
        ["IDENTITY_3", 0.375, 2.5, 3],
    ]
    assert read_observations(WRITERS[form](tmp_path / "obs", {}, [])).empty


@pytest.mark.parametrize("form", ["text", "binary"])
def test_obs_seq_cut_anywhere_is_refused(tmp_path, form):
    path = WRITERS[form](tmp_path / "obs", KINDS, SEQUENCE)
    whole = path.read_bytes().removesuffix(b"\n")
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated" if size > 20 else "obs"):
            read_observations(path)
    path.write_bytes(whole)
    assert len(read_observations(path)) == 3


@pytest.mark.parametrize(
    ("qualities", "expected"),
    [
        (["DART quality control", "rain probability", "NCEP QC index"], 4),
        (["QC metadata not initialized", "GSI Quality Control"], 3),
        (["DART-converted qc"], 2),
        (["EVI_Quality", "DART quality control"], None),
    ],
)
def test_the_copy_and_the_quality_value_are_those_of_darts_filter(tmp_path, qualities, expected):
    header = Header({}, ["Observation bias", "observation"], qualities, 0, -1, -1)
    assert (header.value_index(tmp_path), header.quality_index()) == (1, expected)


@pytest.mark.parametrize("space", ["\u00a0", "\t", "  "])
def test_a_quality_value_is_found_whatever_spaces_its_name_has(tmp_path, space):
    path = WRITERS["text"](tmp_path / "obs", KINDS, [observation(5, quality=3)])
    text, renamed = re.subn(r"(?m)^.*QC.*$", f"GSI Quality{space}Control", path.read_text())
    path.write_text(text, encoding="utf-8")
    assert renamed == 1
    assert read_observations(path)["quality"].tolist() == [3]


@pytest.mark.parametrize("form", ["text", "binary", "single"])
def test_obs_seq_external_operators_rounded_quality_and_long_days(tmp_path, form):
    sequence = [observation(5, value=n, external=[9.0] * n, quality=2 + n / 2, seconds=90_000) for n in (1, 2, 3)]
    sequence[1]["quality"] = 3.25
    table = read_observations(WRITERS[form](tmp_path / "obs", KINDS | {-300: "RAW_STATE_VARIABLE"}, sequence))
    np.testing.assert_array_equal(table[["value", "error_std", "quality"]], [[1, 2, 3], [2, 2, 3], [3, 2, 4]])
    assert (table["time"] == datetime.datetime(1601, 1, 1) + datetime.timedelta(153006, 3600)).all()
    with pytest.raises(InputError, match=r"observation 1: .* time is negative"):
        read_observations(WRITERS[form](tmp_path / "obs", KINDS, [observation(5, days=-1)]))


def test_obs_seq_text_as_other_compilers_and_editors_write_it(tmp_path):
    path = write_obs_seq_text(tmp_path / "obs", KINDS, SEQUENCE)
    expected = read_observations(path)
    text = path.read_text().replace("E+", "D+").replace("-1          -1", "2*-1").replace("0.0  0.0", "0., 0.")
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text.replace("obs_type", "obs_kind"), encoding, newline="\r\n")
        pd.testing.assert_frame_equal(read_observations(path), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("observations", "guess", "no copy named 'observation'"),
        ("loc3d", "loc1c", "'loc1c' are not supported"),
        ("2.25000000000000000E+00", "-1.0", "observation 1: error_variance -1 is not above zero"),
        ("2.70000000000000000E+02", "x", r"observation 3 \(line 38\)"),
        ("29 LAND", "30 LAND", "observation 2: .* kind 29 is not in the header"),
    ],
)
def test_bad_obs_seq(tmp_path, old, new, message):
    path = write_obs_seq_text(tmp_path / "obs", KINDS, SEQUENCE)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_observations(path)


_reals = st.floats(2**-10, 1.5, width=32)
_extras = st.lists(st.lists(_reals, min_size=1, max_size=4), max_size=4)


@given(st.lists(st.tuples(_reals, _reals, _extras), min_size=1, max_size=5), st.sampled_from(list(WRITERS)))
def test_records_that_a_kind_adds_never_shift_the_others(tmp_path, drawn, form):
    sequence = [observation(5, value=value, variance=variance, extra=extra) for value, variance, extra in drawn]
    table = read_observations(WRITERS[form](tmp_path / "obs", KINDS, sequence))
    np.testing.assert_array_equal(table[["value", "error_std"]], [(v, np.sqrt(r)) for v, r, _ in drawn])


@pytest.mark.reference
def test_darts_own_text_and_binary_agree(reference):
    text, binary = (read_observations(reference(f"dart/obs_seq.final.{form}.small")) for form in ("ascii", "binary"))
    assert len(text) > 0
    pd.testing.assert_frame_equal(text, binary, rtol=1e-14, atol=0)


@pytest.mark.reference
@pytest.mark.parametrize("name", DART_FILES)
def test_obs_seq_against_pydartdiags(reference, name):
    # No test dependency, since it holds pandas below 3: pip install --no-deps pydartdiags pyyaml
    dart = pytest.importorskip("pydartdiags.obs_sequence.obs_sequence")
    path = reference(f"dart/obs_seq.{name}")
    ours, theirs = read_observations(path), dart.ObsSequence(str(path)).df
    assert list(ours["variable"]) == list(theirs["type"])
    np.testing.assert_array_equal(ours["value"], theirs["observation"])
    np.testing.assert_allclose(ours["error_std"] ** 2, theirs["obs_err_var"], rtol=1e-15)
    if "x" in ours:
        np.testing.assert_array_equal(ours["x"], theirs["location"])
        np.testing.assert_allclose(ours["time"], theirs["days"] + theirs["seconds"] / 86400, rtol=1e-15)
    else:
        np.testing.assert_array_equal(ours[["lon", "lat", "level"]], theirs[["longitude", "latitude", "vertical"]])
        assert list(ours["time"]) == list(theirs["time"])


RECORDS = [[3073, 10.5, -15, 850, 280.5, 1.5], [14593, 350, 20, 12, 1013.25, 1], [3331, 0, 0, 500, 50, 25]]


@pytest.mark.parametrize("marker", ["u4", "u8"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("more", [[], [1.0], [0.5, 1.0]])
def test_miyoshi_in_the_units_of_its_own_reader(tmp_path, order, marker, more):
    path = write_miyoshi(tmp_path / "obs.dat", [record + more for record in RECORDS], order, marker)
    table = read_observations(path, kinds={"3073": "temperature"})
    assert list(table["variable"]) == ["temperature", "ps", "rh"]
    np.testing.assert_array_equal(
        table[["lon", "lat", "level", "value", "error_std"]],
        [[10.5, -15, 85000, 280.5, 1.5], [350, 20, np.nan, 101325, 100], [0, 0, 50000, 0.5, 0.25]],
    )
    np.testing.assert_array_equal(table["station_height"], [np.nan, 12, np.nan])


def test_miyoshi_ocean_levels_are_metres_and_unknown_codes_are_names(tmp_path):
    table = read_observations(write_miyoshi(tmp_path / "obs", [[3332, 1, 2, 50, 35, 1], [7, 1, 2, 5, 1, 1]]))
    assert table[["variable", "level", "level_units"]].to_numpy().tolist() == [["s", 50, "m"], ["7", 5, "m"]]


def test_miyoshi_levels_of_zero_or_less_are_depths_also_without_a_salinity(tmp_path):
    table = read_observations(write_miyoshi(tmp_path / "obs", [[3073, 1, 2, -50, 15, 1], [2819, 1, 2, 0, 1, 1]]))
    assert table[["level", "level_kind", "level_units"]].to_numpy().tolist() == [[50, "depth", "m"], [0, "depth", "m"]]


def test_miyoshi_cut_within_a_record_or_of_integers_is_refused(tmp_path):
    path = write_miyoshi(tmp_path / "obs", RECORDS, ">")
    whole = path.read_bytes()
    for size in (size for size in range(2, len(whole)) if size % 32):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=f"record {size // 32 + 1}: truncated" if size > 32 else "truncated"):
            read_observations(path)
    with pytest.raises(InputError, match=r"record 1: .* is not an element code"):
        read_observations(write_miyoshi(path, [[np.int32(3073).view("f4"), 1, 1, 1, 1, 1]]))
