import gc
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from tests.kalman import Linear, assert_moments, kalman_update, moments

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(1)
MATRIX, START, VALUES = RANDOM.normal(size=(3, 3)) / 2, RANDOM.normal(size=(6, 3)), RANDOM.normal(size=(7, 3))


def test_a_loop_of_steps_is_the_kalman_filter_and_may_change_its_network(float64):
    assimilation = hj.Assimilation(Linear(MATRIX), hj.LETKF(), save=hj.Save(members=True), start_time=10.0)
    checkpoint, (mean, covariance) = assimilation.start(hj.Ensemble(START)), moments(START)
    for cycle, seen in enumerate([3, 1, 3]):
        row = hj.Observations(VALUES[cycle, :seen], 0.5, operator=None if seen == 3 else lambda x: x[:1])
        checkpoint, report = assimilation.step(checkpoint, row)
        forecast = MATRIX @ mean, MATRIX @ covariance @ MATRIX.T
        mean, covariance = kalman_update(*forecast, np.eye(3)[:seen], VALUES[cycle, :seen], [0.25] * seen)
        assert_moments(report.state.members, mean, covariance)
        assert report.time == 11 + cycle
    assert (checkpoint.cycle, checkpoint.counts.used) == (3, 7)


@pytest.mark.parametrize("way", ["step", "assimilate", "analyse"])
def test_a_loop_keeps_no_arrays_of_its_past_cycles(way):
    model, letkf = Linear(MATRIX), hj.LETKF(inflation=hj.Adaptive(1.1))
    assimilation, rows = hj.Assimilation(model, letkf), hj.Observations(VALUES[:1], 0.5)
    advance = {
        "step": lambda last: assimilation.step(last, rows[0])[0],
        "assimilate": lambda last: hj.assimilate(model, letkf, last, rows).final,
        "analyse": lambda last: letkf.analyse(last, rows[0]).ensemble,
    }[way]
    last, alive = hj.Ensemble(START) if way == "analyse" else assimilation.start(hj.Ensemble(START)), []
    for _ in range(4):
        last = advance(last)
        gc.collect()
        alive.append(len(jax.live_arrays()))
    assert alive[3] <= alive[1]


def test_a_scan_of_the_step_is_assimilate():
    model, letkf = hj.Noisy(Linear(MATRIX), additive=0.1), hj.LETKF(inflation=hj.Adaptive(1.1))
    observations, truth = hj.Observations(VALUES, 0.5), hj.Truth(jnp.asarray(VALUES[::-1]))
    settings = {"key": jax.random.key(0), "smoother": hj.Smoother(2), "spin_up": 1, "save": hj.Save(innovations=True)}
    whole = hj.assimilate(model, letkf, hj.Ensemble(START), observations, truth=truth, **settings)

    assimilation = hj.Assimilation(model, letkf, **settings)
    first = assimilation.start(hj.Ensemble(START), truth[0])
    final, reports = jax.lax.scan(
        lambda last, i: assimilation.step(last, observations[i], truth[i]), first, jnp.arange(7)
    )
    found = (final, reports.time, reports.state, reports.innovation, assimilation.scores(final, truth[0]))
    wanted = (whole.final, whole.times, whole.state, whole.innovation, whole.scores)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-6, rtol=2e-6), found, wanted)
    np.testing.assert_allclose(reports.smoothed_state.mean[2:], whole.smoothed.state.mean[:-2], atol=2e-6)

    for arguments, message in (
        ((hj.Ensemble(START), observations[0]), "Get the first from start"),
        ((first, observations), "one row"),
        ((first, observations[0]), "need a truth of the same fields"),
    ):
        with pytest.raises(hj.InputError, match=message):
            assimilation.step(*arguments)


@pytest.mark.parametrize(("inflation", "runs_away"), [(1.5, True), (1.1, False)])
def test_a_spread_that_runs_away_in_a_gap_is_told(inflation, runs_away, caplog):
    values = np.where(np.arange(80) < 50, np.sin(np.arange(80)), np.nan)[:, None]
    letkf = hj.LETKF(inflation=hj.Multiplicative(inflation))
    with caplog.at_level(logging.WARNING, "hoopejax"):
        result = hj.assimilate(Linear(np.eye(1)), letkf, hj.Ensemble(START[:, :1]), hj.Observations(values, 0.5))
    assert len(result.problems()) == runs_away
    assert caplog.messages == result.problems()
    if runs_away:
        assert f"reached {float(result.state.spread[49, 0]) * 1.5**15:.3g} at time 80" in caplog.text


def test_a_chaotic_spread_that_grows_to_the_climate_is_no_runaway():
    ensemble = hj.Ensemble(8 + 1e-3 * RANDOM.normal(size=(6, 8)))
    result = hj.assimilate(hj.Lorenz96(8), hj.LETKF(), ensemble, hj.Observations(np.full((80, 8), np.nan), 1.0))
    assert result.state.spread[-1].max() > 1000 * result.state.spread[0].max()
    assert result.problems() == []
