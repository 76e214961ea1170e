"""Losses, batches, held-out stretches, optimizers and checkpoints, where the descent can be followed by hand."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")
CYCLES, WINDOW, ERROR = 24, 4, 0.5


class Insertion(hj.Method):
    """The analysis is the observation, so a forecast of n cycles is rateⁿ times that."""

    def step(self, state, problem):
        forecast = problem.forecast(state.ensemble)
        increments = hj.Ensemble(problem.observations.values - forecast.predicted)
        return hj.MethodState(problem.add(forecast.ensemble, increments)), hj.StepInfo(forecast)


def decay(state, constants, time):
    return constants["rate"] * state


def record(seed, rate=0.2):
    values, truth = np.random.default_rng(seed).normal(1, 1, (2, CYCLES, 1))
    model = hj.StepModel(decay, constants={"rate": rate})
    return hj.Experiment(
        model, Insertion(), hj.Ensemble(np.ones((1, 1))), hj.Observations(values, ERROR), hj.Truth(truth)
    )


def constants(experiment):
    return experiment.model.constants


def two_leads(trial):
    return (trial.ahead.misfits[0] ** 2 + (trial.ahead.fields.state[1] - trial.ahead.truth.state[1]) ** 2).sum()


def two_leads_by_hand(rate, run, cycles):
    values, truth, cycles = run.observations.values[:, 0], run.truth.state[:, 0], np.array(cycles, int)
    first = ((values[cycles + 1] - rate * values[cycles]) / ERROR) ** 2
    return first + (rate**2 * values[cycles] - truth[cycles + 2]) ** 2


def test_each_step_is_the_optimizers_on_the_mean_loss_of_all_windows():
    """Two records, two streams in each, a held-out stretch and a held-out record, and a decay of the weights."""
    runs, other = [record(0), record(1, rate=5.0)], dataclasses.replace(record(2), spin_up=10)
    optimizer = optax.chain(optax.add_decayed_weights(0.5), optax.sgd(0.01))
    options = {"learn": constants, "loss": two_leads, "leads": 2, "window": WINDOW, "batch": 2, "optimizer": optimizer}

    tuning = hj.tune(runs, steps=8, held_out=[slice(9, 14), other], **options)

    counted, rates, losses = {4, 5, 6, *range(14, 22)}, [0.2], []
    for turn in range(12):
        starts = [WINDOW * ((turn + offset) % 6) for offset in (0, 3)]
        cycles = [cycle for start in starts for cycle in range(start, start + WINDOW) if cycle in counted]
        if cycles and len(losses) < 8:
            below, loss, above = (
                np.mean([two_leads_by_hand(rates[-1] + change, run, cycles) for run in runs])
                for change in (-1e-5, 0, 1e-5)
            )
            rates.append(rates[-1] - 0.01 * ((above - below) / 2e-5 + 0.5 * rates[-1]))
            losses.append(loss)
    np.testing.assert_allclose(tuning.history["model.constants.rate"], rates, rtol=1e-4)
    np.testing.assert_allclose(tuning.loss, losses, rtol=1e-4)
    judged = [(runs[0], range(9, 12)), (runs[1], range(9, 12)), (other, range(10, 22))]
    for step, loss in tuning.held_out_loss.items():
        expected = np.concatenate([two_leads_by_hand(rates[step], *each) for each in judged]).mean()
        assert loss == pytest.approx(expected, rel=1e-4)
    assert tuning.kept_step == min(tuning.held_out_loss, key=tuning.held_out_loss.get) > 0
    assert tuning.experiment.model.constants["rate"] == pytest.approx(rates[tuning.kept_step], rel=1e-4)


def test_one_window_may_be_the_whole_record():
    run = dataclasses.replace(record(0), spin_up=2)
    tuning = hj.tune(run, learn=constants, window=CYCLES, held_out=[], optimizer=optax.sgd(0.1), steps=30)
    values = run.observations.values[:, 0]
    least_squares = values[2:] @ values[1:-1] / (values[1:-1] @ values[1:-1])
    assert tuning.experiment.model.constants["rate"] == pytest.approx(least_squares, rel=1e-4)
    assert tuning.experiment.spin_up == 2


def test_a_record_that_diverges_does_not_stop_the_others():
    broken = eqx.tree_at(lambda run: run.observations.values, record(1), np.full((CYCLES, 1), np.nan))
    options = {"learn": constants, "window": WINDOW, "held_out": record(2), "optimizer": optax.sgd(0.01), "steps": 5}
    tuning = hj.tune([record(0), broken], **options)
    values, rate = record(0).observations.values[:, 0], 0.2
    for cycles in np.arange(4, 20).reshape(4, WINDOW):
        rate += 0.01 * np.mean((values[cycles] - rate * values[cycles - 1]) * values[cycles - 1]) / ERROR**2
    assert tuning.history["model.constants.rate"][-1] == pytest.approx(rate, rel=1e-4)


def test_a_stopped_tuning_resumes_exactly_and_only_as_it_was(tmp_path):
    path, done = tmp_path / "tuning.npz", []
    options = {"learn": constants, "window": WINDOW, "training_cycles": 16, "steps": 12, "learning_rate": 0.5}

    def stop(steps):
        if steps == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hj.tune(record(0), checkpoint=path, progress=stop, **options)
    for run, changes, message in ((record(1), {}, "other data"), (record(0), {"steps": 13}, "another loss, optimizer")):
        with pytest.raises(hj.InputError, match=message):
            hj.tune(run, checkpoint=path, **options | changes)
    resumed, whole = hj.tune(record(0), checkpoint=path, progress=done.append, **options), hj.tune(record(0), **options)

    assert done == list(range(8, 13))
    assert eqx.tree_equal(resumed, whole)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(hj.InputError, match="no checkpoint of tune"):
        hj.tune(record(0), checkpoint=tmp_path / "notes.txt", **options)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observations": record(1).observations[:20], "truth": None}, "equally many cycles"),
        ({"ensemble": hj.Ensemble(np.ones((3, 1)))}, "different shapes or functions in ensemble.state"),
        ({"model": hj.StepModel(lambda *given: decay(*given), constants={"rate": 1.0})}, "in model.function"),
        ({"model": hj.StepModel(decay, constants={"rate": [1.0]})}, "needs a model.constants.rate of the same shape"),
        ({"key": jax.random.key(0)}, "different parts"),
    ],
)
def test_records_that_do_not_go_together_are_refused(change, message):
    with pytest.raises(hj.InputError, match=message):
        hj.tune([record(0), dataclasses.replace(record(1), **change)], learn=constants)
