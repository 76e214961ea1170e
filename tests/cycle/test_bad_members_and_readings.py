"""A member that fails, or a reading that is none, does not move the others."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj
from hoopejax.analysis._ensemble import wild_members
from hoopejax.storage._checkpoint import read_checkpoint, write_checkpoint
from tests.kalman import kalman_update, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(0)
STILL = hj.StepModel(lambda state, parameters, time: state)
START = hj.Ensemble(RANDOM.normal(4, 0.5, (8, 1)), RANDOM.normal(1, 0.2, 8))
ROWS = hj.Observations([[5.2], [6.1], [7.3]], 0.3)


@pytest.mark.parametrize("run", [hj.assimilate_external, hj.assimilate])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300, 9.96921e36, -999.0])
def test_a_run_goes_on_as_the_kalman_filter_of_the_healthy_members(run, bad, caplog):
    failing = np.float32(START.parameters[[0, 5]])

    def step(state, drift, time):
        return state + (bad if time == 0 and np.float32(drift) in failing else drift)

    result = run(hj.ExternalModel(step), hj.LETKF(), START, ROWS)
    mean, covariance = moments(np.delete(np.c_[START.state, START.parameters], [0, 5], 0))
    for cycle, move in enumerate([np.array([[1, 1], [0, 1]])] * 3):
        prior = move @ mean, move @ covariance @ move.T
        mean, covariance = kalman_update(*prior, np.eye(1, 2), ROWS.values[cycle], [0.09])
        found = [x[cycle].item() for part in (result.state, result.parameters) for x in (part.mean, part.spread)]
        np.testing.assert_allclose(found, np.c_[mean, covariance.diagonal() ** 0.5].ravel(), rtol=1e-4)
    assert result.final.failed_members == 2
    assert "2 forecasts of members failed" in caplog.text


def test_a_member_that_blows_up_in_a_jax_model_ends_the_run(caplog):
    def step(state, drift, time):
        return jnp.where((time == 1) & (jnp.abs(drift - drift.round()) == 0), 1e6, state)

    start = hj.Ensemble(START.state, np.r_[START.parameters[1:], 1.0])
    result = hj.assimilate(hj.StepModel(step), hj.LETKF(updates={"parameters": hj.Update(every=0)}), start, ROWS)
    assert result.status.diverged_at == 1
    assert np.isnan(result.state.mean[:, 0]).tolist() == [False, True, True]
    assert "blew up" in caplog.text


def test_a_first_member_with_a_fill_value_is_named():
    members = hj.Ensemble({"level": np.where(np.arange(8)[:, None] == 2, -999, START.state)})
    for run in (lambda: hj.assimilate(STILL, hj.LETKF(), members, ROWS), lambda: hj.LETKF().analyse(members, ROWS[0])):
        with pytest.raises(hj.InputError, match="index 2 has -999 in 'level'"):
            run()


@given(st.integers(0, 2**31), st.integers(2, 40))
def test_the_tail_of_an_ordinary_ensemble_is_not_wild(seed, size):
    normal = np.random.default_rng(seed).normal(size=(size, 1))
    for members in (normal, np.exp(2 * normal), np.maximum(normal - 1, 0), 280 + normal):
        assert not wild_members(members, np).any()


def test_a_smoothers_checkpoint_with_other_members_is_refused_in_words():
    final = hj.assimilate(STILL, hj.LETKF(), START, ROWS, smoother=hj.Smoother(2)).final
    fewer = dataclasses.replace(final, ensemble=jax.tree.map(lambda x: x[:6], final.ensemble))
    with pytest.raises(hj.InputError, match=r"has 6 members.*analyses of 8"):
        hj.assimilate(STILL, hj.LETKF(), fewer, ROWS, smoother=hj.Smoother(2))
    hj.Assimilation(STILL, hj.LETKF()).start(fewer)


def test_a_code_among_the_observations_is_refused():
    rows = hj.Observations([[5.2], [-9999], [7.3]], 0.3)
    for run in (
        lambda: hj.assimilate(STILL, hj.LETKF(), START, rows),
        lambda: hj.assimilate_external(hj.ExternalModel(STILL.function), hj.LETKF(), START, rows),
        lambda: hj.FourDVar(hj.StaticCovariance(1.0), window=3).analyse(STILL, START, rows),
    ):
        with pytest.raises(hj.InputError, match="-9999 in row 1"):
            run()


LAKE = """format_version = 1
model = {{ file = "lake.py", step = "step", step_size = 1 }}
state.level = {{ mean = {mean}, std = 0.1 }}
observations = {{ file = "gauge.csv", interval = 1{observations} }}
{more}
"""


def load_lake(folder, values, mean=4, observations="", more=""):
    (folder / "lake.py").write_text("def step(state, given, time):\n    return state\n")
    (folder / "lake.toml").write_text(LAKE.format(mean=mean, observations=observations, more=more))
    lines = (f"{time},level,{value},0.1\n" for time, value in enumerate(values, 1))
    (folder / "gauge.csv").write_text("time,variable,value,error_std\n" + "".join(lines))
    return hj.load_experiment(folder / "lake.toml")


@pytest.mark.parametrize(
    ("stray", "rows"), [(-999, [9]), (-99.9, range(9, 40)), (9999, [9, 20]), (400, [9]), (1e20, [9])]
)
def test_a_stray_reading_in_a_gauges_file_is_refused_with_its_row(tmp_path, stray, rows):
    values = np.where(np.isin(np.arange(50), rows), stray, np.random.default_rng(0).normal(4, 0.1, 50))
    with pytest.raises(hj.InputError, match=r"row 11.*missing_values"):
        load_lake(tmp_path, values)
    left = load_lake(tmp_path, values, observations=f", missing_values = [{stray}]").observations.values
    assert np.isnan(left).sum() == len(rows)
    assert load_lake(tmp_path, values, more="filter.gross_error = 10").letkf.gross_error == 10


def test_floods_and_steps_are_readings(tmp_path):
    noise = np.random.default_rng(0).normal(size=200)
    for values in (np.exp(1.5 * noise), 0.1 * noise + 100 * (np.arange(200) > 150), np.maximum(20 * noise - 30, 0)):
        np.testing.assert_allclose(load_lake(tmp_path, values).observations.values[:, 0], values)


def test_a_files_spread_below_the_rounding_of_its_mean_is_refused(tmp_path):
    with pytest.raises(hj.InputError, match=r"members of 'level' differ by 0\.4"):
        load_lake(tmp_path, [4.5e6], mean=4.5e6)


def test_a_code_in_a_forcing_is_refused(tmp_path):
    (tmp_path / "rain.csv").write_text("time,rain\n0,1.5\n1,-999\n2,0\n")
    with pytest.raises(hj.InputError, match="'rain' is -999 at the time 1"):
        hj.io.read_forcing(tmp_path / "rain.csv")


def test_a_stored_checkpoint_with_no_count_and_no_unit_goes_on(tmp_path):
    model, truth = hj.ExternalModel(STILL.function), hj.Truth(np.full((3, 1), 1e-12))
    like = {"final": hj.Assimilation(model, hj.LETKF()).start(START, truth[0])}
    tallies = {0: dataclasses.replace(like["final"]._tallies[0], unit=None)}
    older = dataclasses.replace(like["final"], _failures=None, _tallies=tallies)
    write_checkpoint(tmp_path / "checkpoint.npz", {"final": older}, {})
    final = read_checkpoint(tmp_path / "checkpoint.npz", like)[0]["final"]
    assert (final.failed_members, final._tallies[0].unit) == (0, 1)
