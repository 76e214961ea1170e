"""What real models need, from an experiment file: forcing, noise, carried leaves and bounds."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hoopejax as hj

from ..stopping import assert_identical_files, empty_figures, interrupted  # noqa: F401

pytestmark = pytest.mark.usefixtures("quick_compile", "empty_figures")

CODE = """
import jax
import jax.numpy as jnp
import numpy as np

import hoopejax as hj
from physics import KEPT


def step(state, parameters, time):
    level = KEPT * state["level"] + parameters["share"] * parameters["rain"]
    return {**state, "level": level, "days": state["days"] + 1}


def tendency(state, parameters, time):
    change = (KEPT - 1) * state["level"] + parameters["share"] * parameters["rain"]
    return {"level": change, "first": 0 * state["first"]}


def in_numpy(state, parameters, time):
    assert isinstance(parameters["rain"], np.ndarray | np.floating)
    return step(state, parameters, time)


def stochastic(state, parameters, time):
    return {**state, "level": jax.random.normal(parameters["key"])}


def first_level(fields):
    return fields["level"]


model = hj.StepModel(step)
"""
FILE = """
format_version = 1
members = 8
cycles = 12

[model]
file = "basin.py"
step = "step"
step_size = 1

[forcing]
file = "weather.csv"
variables = { rain = "precipitation" }

[state.level]
mean = 4
std = 1

[carried]
days = 0
wet = [true, false]
seed = "key"
first = "first_level"

[parameters.share]
mean = 0.5
std = 0.2

[observations]
interval = 1
start = 2024-01-05
time_unit = "day"

[climatology]
mean = { share = 0.5 }
std = { share = 0.2 }

[twin.observe.level]
error_std = 0.1
"""
STEP = 'step = "step"\nstep_size = 1'
KINDS = {
    "step": STEP,
    "vector_field": 'vector_field = "tendency"\nstep_size = 1\nsolver = "Euler"',
    "external": 'external = "in_numpy"\nstep_size = 1',
    "object": 'object = "model"',
}
DATES = pd.date_range("2024-01-01", periods=40)
RAIN = np.random.default_rng(0).gamma(1, 3, 40).round(2)
EVERYTHING = (
    ('"precipitation" }', '"precipitation" }\nmultiplicative_noise = 0.3'),
    ("std = 1\n", 'std = 1\nlower = 0\nbounded_by = "transform"\nadditive_noise = 0.2\n'),
    ("std = 0.2\n", 'std = 0.2\nlower = 0\nupper = 1\nbounded_by = "transform"\n'),
    ("interval = 1", "interval = 1\nrelative_error = 0.05"),
)
BLIND = ("error_std = 0.1", "error_std = 1e6\n[filter]\ninflation = 1")


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("basin.py").write_text(CODE)
    Path("physics.py").write_text("KEPT = 0.5\n")
    pd.DataFrame({"date": DATES, "precipitation": RAIN, "wind": 1}).to_csv("weather.csv", index=False)

    def write(*changes):
        text = FILE
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        Path("basin.toml").write_text(text)
        return "basin.toml"

    return write


def assert_forced(twin, first_row):
    level = np.asarray(twin.truth.state["level"])
    np.testing.assert_allclose(level[1:] - 0.5 * level[:-1], 0.5 * RAIN[first_row + 1 :][:11], atol=1e-5)


@pytest.mark.parametrize("kind", ["step", "external", "object", pytest.param("vector_field", marks=pytest.mark.slow)])
def test_every_kind_of_model_gets_its_forcing_and_carries_its_leaves(write, kind):
    twin = hj.load_experiment(write((STEP, KINDS[kind])))
    assert_forced(twin, 4)
    result, first = twin.run(), twin.ensemble.state
    last = result.final.ensemble.state
    assert list(result.state.mean) == ["level"]
    assert last["days"].dtype == np.int32
    assert last["days"].tolist() == [0 if kind == "vector_field" else 12] * 8
    assert last["wet"].tolist() == [[True, False]] * 8
    np.testing.assert_array_equal(last["first"], first["level"])
    assert len(np.unique(jax.random.key_data(last["seed"]), axis=0)) == 8
    assert result.scores.state["level"].rmse < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_every_kind_of_model_has_the_same_noise_and_bounds(write, kind):
    paths = (write(*EVERYTHING, (STEP, KINDS[each])) for each in ("step", kind))
    ends = [hj.load_experiment(path, method="rtc").run().parameters.mean["share"] for path in paths]
    np.testing.assert_allclose(*ends, rtol=1e-3)


def test_forcing_from_netcdf_may_be_labelled_by_its_end(write):
    xr.Dataset({"precipitation": ("time", RAIN)}, {"time": DATES}).to_netcdf("weather.nc")
    assert_forced(hj.load_experiment(write(('"weather.csv"', '"weather.nc"\nlabel = "end"'))), 5)


def test_after_a_lead_in_the_truth_counts_as_the_members_do(write):
    Path("basin.py").write_text(CODE.replace('"level": level', '"level": 0 * level + state["days"]'))
    twin = hj.load_experiment(write(("[twin.o", "[twin]\nlead_in = 3\n[twin.o"), ("std = 1\n", "std = 0\n")))
    np.testing.assert_array_equal(twin.truth.state["level"], np.arange(12))
    np.testing.assert_array_equal(twin.ensemble.state["level"], 2)


@pytest.mark.parametrize(
    ("change", "std"),
    [
        (("std = 0\n", "std = 0\nadditive_noise = 0.7\n"), 0.7),
        pytest.param(("[forcing]", "[forcing]\nadditive_noise = { rain = 3 }"), 1.5, marks=pytest.mark.slow),
        pytest.param(('step = "step"', 'step = "stochastic"\npass_key = true'), 1.0, marks=pytest.mark.slow),
    ],
    ids=["state", "forcing", "key"],
)
def test_noise_has_its_size(write, change, std):
    still = (("std = 1\n", "std = 0\n"), ("std = 0.2\n", "std = 0\n"), BLIND)
    twin = hj.load_experiment(write(*still, change), members=60)
    spread = np.asarray(twin.run().state.spread["level"][3:])
    settled = std if "pass_key" in change[1] else std / np.sqrt(1 - 0.5**2)
    assert spread.mean() == pytest.approx(settled, rel=0.1)


def test_bounded_parameters_keep_their_stated_moments_and_their_range(write):
    skewed = ("mean = 0.5\nstd = 0.2\n", 'mean = 0.2\nstd = 0.1\nlower = 0\nupper = 1\nbounded_by = "transform"\n')
    plain = (FILE[FILE.index("[carried]") : FILE.index("[parameters")], "")
    Path("basin.py").write_text(CODE.replace(', "days": state["days"] + 1', ""))
    twin = hj.load_experiment(write(skewed, plain), members=4000, method="rtc")
    share = np.asarray(twin.model.bounded(twin.ensemble.parameters)["share"])
    assert (share.mean(), share.std()) == pytest.approx((0.2, 0.1), rel=0.04)
    assert twin.letkf.constraint.climatology.physical
    np.testing.assert_allclose(twin.truth.parameters["share"], 0.2)


def test_clipped_fields_stay_within_their_bounds(write):
    clipped = (("std = 1\n", "std = 3\nlower = 2\nupper = 5\n"), ("std = 0.2\n", "std = 0.2\nupper = 0.55\n"))
    result = hj.load_experiment(write(*clipped, BLIND)).run(save=hj.Save(members=True))
    assert (result.state.members["level"].min(), result.state.members["level"].max()) == (2, 5)
    assert result.parameters.members["share"].max() == np.float32(0.55)


def test_a_state_that_is_no_dict_of_fields(write):
    Path("basin.py").write_text(
        "import jax.numpy as jnp\n"
        "step = lambda state, parameters, time: (0.5 * state[0] + parameters['share'] * parameters['rain'], state[1])\n"
        "pack = lambda given: (given['level'] * (1 + 0j), given['days'])\n"
        "unpack = lambda state: {'level': state[0].real}\n"
        "add = lambda state, increments: (state[0] + increments['level'], state[1])\n"
    )
    view = (STEP, f'{STEP}\nmake_state = "pack"\nfields = "unpack"\nadd_increments = "add"')
    twin = hj.load_experiment(write(view, ('first = "first_level"', "")))
    assert_forced(twin, 4)
    assert twin.run().scores.state["level"].rmse < 0.15


def test_a_run_with_all_of_it_resumes_bit_for_bit_and_notices_edits(write):
    path, options = write(*EVERYTHING), {"method": "rtc", "climatology": (0.5, 0.1), "checkpoint_every": 0}
    whole = hj.workflows.run(path, out="whole", **options)
    assert whole.summary["climatology"] == {"mean": 0.5, "std": 0.1, "physical": True}
    assert whole.scores["rtc"]["share_rmse"] < 0.1
    with interrupted(5):
        hj.workflows.run(path, out="stopped", **options)
    for name, key in (("weather.csv", "forcing.file"), ("basin.py", "model.file"), ("physics.py", "module physics")):
        before = Path(name).read_bytes()
        Path(name).write_bytes(before + b"\n")
        with pytest.raises(hj.InputError, match=f"whose {key} was"):
            hj.workflows.run(path, out="stopped", resume=True, **options)
        Path(name).write_bytes(before)
    assert_identical_files(whole.out, hj.workflows.run(path, out="stopped", resume=True, **options).out)


@pytest.mark.slow
def test_calibration_tuning_and_a_sweep_work_in_the_parameters_own_units(write):
    box = '[calibration]\nlower = { share = 0.05 }\nupper = { share = 0.95 }\nstatistics = ["mean"]\nruns = 16'
    more = (("cycles = 12", "cycles = 200"), ("[forcing]", "[forcing]\nrepeat = true"))
    path = write(*EVERYTHING, *more, ("[twin.o", f"{box}\n[twin]\nparameters = {{ share = 0.8 }}\n[twin.o"))
    found = hj.workflows.calibrate(path, samples=500)
    assert found.climatology.mean["share"] == pytest.approx(0.8, abs=0.08)
    tuned = hj.workflows.tune(path, steps=20, climatology=found.out / "summary.json")
    again = hj.workflows.run(path, tuned=tuned.out)
    xr.testing.assert_allclose(tuned.datasets["rtc"], again.datasets["rtc"], rtol=1e-3, atol=1e-4)
    swept = hj.workflows.sweep(path, method="rtc", grid=2, climatology=found.out / "climatology.nc")
    assert max(x.scores["rtc"]["parameter_rmse"] for x in (tuned, again, swept)) < 0.1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cycles = 12", "cycles = 37", "The forcing covers the model times -4 to 36"),
        ("[twin.o", "[twin]\nlead_in = 5\n[twin.o", "the run goes from -5"),
        ("2024-01-05", "2023-12-31", "The forcing covers"),
        ('time_unit = "day"', "", "time_unit"),
        ('"precipitation"', '"precipitaton"', "precipitation"),
        ("rain =", "share =", "also a parameter or a constant"),
        ("[forcing]", "[forcing]\nadditive_noise = { rian = 1 }", "Did you mean 'rain'"),
        (
            "[forcing]",
            "[forcing]\nadditive_noise = -1",
            r"forcing\.additive_noise must be a number that is not negative",
        ),
        ("[forcing]", "[forcing]\nrepet = true", "forcing has no key 'repet'. Did you mean 'repeat'"),
        ("days = 0", "days = 2024-01-01", r"carried\.days must be numbers"),
        ("days = 0", "level = 0", r"both \[state\] and \[carried\]"),
        ('"first_level"', '"first_levl"', "Did you mean 'first_level'"),
        ("std = 1\n", "std = 1\nlower = 5\n", "its mean is not within the bounds"),
        ("std = 1\n", "std = 1\nlower = 3\nupper = 3\n", "must be below"),
        ("std = 1\n", "std = 1\nlower = [0, 0]\n", r"state\.level\.lower has shape \(2,\)"),
        ("std = 1\n", 'std = 1\nbounded_by = "transform"\n', "needs 'lower' or 'upper'"),
        ("std = 0.2\n", 'std = 0.2\nlower = 0.5\nbounded_by = "transform"\n', "not inside the bounds"),
        ("std = 0.2\n", "std = 0.2\nadditive_noise = 1\n", "has no key 'additive_noise'"),
        ("std = 0.2\n", "std = 0.2\nupper = 1\n[twin]\nparameters = { share = 2 }\n", "leaves the bounds"),
    ],
)
def test_bad_files_are_named(write, old, new, message):
    with pytest.raises(hj.InputError, match=message) as raised:
        hj.load_experiment(write((old, new)))
    assert "\n" not in str(raised.value)


@pytest.mark.slow
def test_a_climatology_that_the_file_asks_to_learn_resumes_bit_for_bit(write):
    path = write(("[twin.o", '[filter]\nlearn_climatology = true\npredictors = "level"\n[twin.o'))
    options = {"method": "rtc", "checkpoint_every": 0}
    whole = hj.workflows.run(path, out="whole", **options)
    assert (whole.out / "tuned_rtc.json").exists()
    by_hand = hj.load_experiment(path, method="rtc").run().parameters.mean["share"]
    np.testing.assert_allclose(whole.datasets["rtc"]["share_mean"], by_hand, rtol=1e-3)
    with interrupted(5):
        hj.workflows.run(path, out="stopped", **options)
    assert_identical_files(whole.out, hj.workflows.run(path, out="stopped", resume=True, **options).out)
