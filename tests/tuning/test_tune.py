import dataclasses

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy import signal, stats

import hoopejax as hj
from hoopejax.tuning._settings import FreeVariables, choose, with_room

DECAY, NOISE, ERROR = 0.9, 1.0, 0.7


class Decay(hj.Model):
    rate: np.ndarray
    step_size: float = eqx.field(static=True, default=1.0)

    def step(self, state, parameters, time):
        return {"x": self.rate * state["x"]}


@pytest.fixture(scope="module")
def autoregression():
    """x → 0.9 x + noise, with no truth or parameter. The model lacks the noise, and every setting is off."""
    random = np.random.default_rng(0)
    truth = signal.lfilter([NOISE], [1, -DECAY], random.standard_normal(30_000))
    observations = hj.Observations((truth + ERROR * random.standard_normal(30_000))[:, None], 1.2)
    letkf = hj.LETKF(inflation=hj.Multiplicative(3.0))
    return hj.Experiment(Decay(np.array(0.7)), letkf, hj.Ensemble({"x": np.array([-1.0, 1.0])}), observations)


def test_tuning_finds_the_kalman_filter(autoregression):
    """The exact filter has the inflation P_f / (a² P_a), by the Riccati equation."""
    forecast = 1.0
    for _ in range(100):
        analysis = 1 / (1 / forecast + 1 / ERROR**2)
        forecast = DECAY**2 * analysis + NOISE**2
    learn, done = ["inflation", "observation_errors", lambda experiment: experiment.model.rate], []

    tuning = hj.tune(autoregression, learn=learn, steps=600, training_cycles=20_000, window=1000, progress=done.append)

    tuned = tuning.experiment
    assert tuned.letkf.inflation.state == pytest.approx(forecast / (DECAY**2 * analysis), rel=0.1)
    assert tuned.observations.error_std == pytest.approx(ERROR, rel=0.05)
    assert tuned.model.rate == pytest.approx(DECAY, abs=0.01)
    assert tuning.loss[-100:].mean() == pytest.approx(stats.norm(0, (forecast + ERROR**2) ** 0.5).entropy(), 0.01)
    assert (tuned.spin_up, len(tuned.observations), done) == (20_000, 30_000, list(range(1, 601)))
    assert tuning.history["model.rate"][[0, -1]] == pytest.approx([0.7, float(tuned.model.rate)])


def test_the_errors_factor_also_scales_the_part_that_grows_with_the_value(tmp_path):
    """A level of 50 is read with an error of 4%, and the filter starts from 10%."""
    values = np.random.default_rng(0).normal(50, 2, (3000, 1))
    observations = hj.Observations(values, 0.05, relative_error=0.1)
    start = hj.Experiment(Decay(np.array(1.0)), hj.LETKF(), hj.Ensemble({"x": np.array([49.0, 51.0])}), observations)

    tuned = hj.tune(start, learn="observation_errors", steps=150, training_cycles=2000, window=1000).experiment

    factor = float(tuned.observations.error_std) / 0.05
    hj.io.write_tuned(tuned, tmp_path / "tuned.json", error_factor=factor)
    for each in (tuned, hj.io.read_tuned(tmp_path / "tuned.json", start)):
        assert each.observations.relative_error == pytest.approx(0.04, rel=0.05)
        assert each.observations.error_std == pytest.approx(0.02, rel=0.05)


@pytest.mark.slow
def test_neither_the_truth_nor_cycles_past_the_held_out_ones_are_read(autoregression):
    values = np.where(np.arange(30_000)[:, None] < 600, autoregression.observations.values, 99.0)
    other = eqx.tree_at(lambda experiment: experiment.observations.values, autoregression, values)
    other = dataclasses.replace(other, truth=hj.Truth({"x": np.full(30_000, np.nan)}))
    first, second = (
        hj.tune(each, steps=20, training_cycles=400, held_out_cycles=200) for each in (autoregression, other)
    )
    np.testing.assert_array_equal(first.history["inflation.state"], second.history["inflation.state"])
    assert first.held_out_loss == second.held_out_loss
    assert first.history["inflation.state"][-1] != 3


def exact_loss(values, rate, inflation, error_std, first):
    """The loss of the scalar filter from the members -1 and 1, by Kalman's equations."""
    mean, variance, terms = 0.0, 2.0, []
    for index, value in enumerate(values):
        mean, variance = rate * mean, inflation * rate**2 * variance
        if not np.isnan(value):
            if index >= first:
                terms.append(-stats.norm.logpdf(value, mean, (variance + error_std**2) ** 0.5))
            gain = variance / (variance + error_std**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return np.mean(terms)


@pytest.mark.parametrize(("gap", "gains"), [(0, True), (10, False), (400, False)])
def test_the_best_on_the_held_out_cycles_is_kept(autoregression, gap, gains, caplog):
    """Training asks for more inflation, which a long gap in the later cycles compounds."""
    values = np.array(autoregression.observations.values[:1000])
    for start in range(400, 1000 - gap, gap + 2) if gap else ():
        values[start : start + gap] = np.nan
    letkf = hj.LETKF(inflation=hj.Multiplicative(1.4))
    experiment = hj.Experiment(Decay(np.array(DECAY)), letkf, autoregression.ensemble, hj.Observations(values, 1.2))

    tuning = hj.tune(experiment, steps=40, training_cycles=400)

    tried = tuning.history["inflation.state"]
    assert tried[-1] > 1.6
    assert list(tuning.held_out_loss) == [0, 10, 20, 30, 40]
    for step, loss in tuning.held_out_loss.items():
        if gap < 400:  # Else the variance outgrows float32.
            assert loss == pytest.approx(exact_loss(values[:, 0], DECAY, tried[step], 1.2, 400), rel=1e-3)
    assert tuning.experiment.letkf.inflation.state == pytest.approx(tried[tuning.kept_step])
    assert tuning.held_out_loss[tuning.kept_step] <= min(tuning.held_out_loss.values()) + 1e-3
    assert (tuning.kept_step > 0) == gains == ("gained nothing" not in caplog.text)


@pytest.mark.slow
def test_a_filter_that_always_diverges_keeps_its_settings(autoregression):
    tuning = hj.tune(dataclasses.replace(autoregression, model=Decay(np.array(1e30))), steps=5)
    assert np.isnan(tuning.loss).tolist() == [True] * 5
    assert tuning.experiment.letkf.inflation.state == 3


def test_a_rejected_observation_counts_as_if_it_lay_on_the_limit():
    """The model forgets, so every forecast is 0 with no spread."""
    values = np.tile([[0.3], [np.nan], [50.0], [-1.0]], (4, 1))
    members = hj.Ensemble({"x": np.array([-1.0, 1.0])})
    experiment = hj.Experiment(Decay(np.array(0.0)), hj.LETKF(gross_error=3.0), members, hj.Observations(values, 0.5))
    tuning = hj.tune(experiment, steps=1, training_cycles=8, window=4)
    expected = -stats.norm.logpdf([0.3, 1.5, -1.0], 0, 0.5).mean()
    assert (tuning.loss[0], tuning.held_out_loss[0]) == pytest.approx((expected, expected), rel=1e-5)


def ring(letkf):
    observations = hj.Observations(np.zeros((20, 200)), 1.0, network=hj.Network(x=np.arange(200)))
    ensemble = hj.Ensemble(np.eye(3, 200), {"a": np.eye(3, 200), "b": np.arange(3.0)})
    return hj.Experiment(hj.Lorenz96(200), letkf, ensemble, observations)


def test_settings_stay_where_the_filter_works():
    constraint = hj.PSO(hj.Climatology({"a": 1.0, "b": 2.0}, 1.0))
    experiment = with_room(ring(hj.LETKF(hj.GaspariCohn(2.0), hj.Adaptive(), constraint, relaxation=hj.RTPS(0.5))))
    settings = FreeVariables(choose(experiment, ["inflation", "radius", "climatology", "relaxation"]))
    moved = ({name: x + far for name, x in settings.start(experiment).items()} for far in (-9, 9))
    low, high = (settings.single_values(settings.apply(settings.clip(free), experiment)) for free in moved)
    assert {"inflation.floor", "inflation.prior_std", "climatology.mean.a", "climatology.mean.b"} < set(low)
    assert low["climatology.std"] > 0
    assert (low["relaxation.state"], high["relaxation.state"]) == (0, 1)
    taper = experiment.letkf.localization
    assert high["radius"] > 7.9
    assert 2 * int(high["radius"] * taper.support) + 1 <= taper.capacity < 200


def test_each_name_finds_what_can_be_learned():
    def names(experiment, learn):
        return {each.name for each in choose(with_room(experiment), learn)}

    seasons = hj.Climatology({"a": hj.Forcing([1.0, 2.0]), "b": 2.0}, 1.0)
    experiment = ring(hj.LETKF(hj.GaspariCohn(2.0), None, hj.RTC(seasons), updates={"a": hj.Update(radius=5.0)}))
    assert names(experiment, None) > {"radius", "radius.a", "climatology.mean.a.values", "climatology.mean.b"}
    drifting = hj.Drifting(experiment.model, seasons, {"a": 3.0}, noise={"b": 0.1})
    assert names(dataclasses.replace(experiment, model=drifting), ["time_scale"]) == {"time_scale.a", "noise.b"}
    hybrid = hj.HybridCovariance(hj.MatrixCovariance(np.eye(2)), hj.StaticCovariance(1.0, radius=2.0))
    found = names(ring(hj.FourDVar(hybrid, model_error=hj.StaticCovariance(0.1))), None)
    parts = ("static.scale", "ensemble.state", "ensemble.radius", "weight")
    assert found == {"model_error.state", *(f"background.{part}" for part in parts)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": "radius"}, "has no radius to learn"),
        ({"learn": ["inflaton"]}, "Choose from inflation"),
        ({"learn": []}, "learn is empty"),
        ({"steps": 0}, "steps must be"),
        ({"learning_rate": -1}, "learning_rate must be"),
        ({"training_cycles": 10**6}, "only 30000 cycles"),
        ({"training_cycles": 10, "window": 6}, "two windows"),
        ({"training_cycles": 10, "window": 5, "batch": 3}, "only 2 windows"),
        ({"leads": 2}, "leads needs a loss"),
        ({"loss": "crps"}, "loss must be a function"),
        ({"loss": lambda trial: trial.predicted}, "loss must return one number"),
        ({"optimizer": optax.adam}, "optimizer must be one of optax's"),
        ({"held_out": (100, 200)}, "held_out takes experiments or slices"),
        ({"held_out": slice(29_000, 31_000)}, "no stretch of the 30000 cycles"),
        ({"held_out": slice(None)}, "no observation to learn from"),
        ({"held_out": slice(10), "held_out_cycles": 5}, "Keep one"),
    ],
)
def test_bad_input(autoregression, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.tune(autoregression, **options)


@pytest.mark.slow
def test_any_equinox_module_can_be_learned():
    twin = hj.experiments.two_scale_lorenz96(jax.random.key(0), cycles=3000)
    letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Multiplicative(1.5, 2.0), hj.PSO(hj.Climatology(12.0, 3.0)))
    twin = hj.add_closure(
        dataclasses.replace(twin, letkf=letkf),
        lambda inputs, outputs: eqx.nn.MLP(inputs, outputs, 4, 1, jax.nn.tanh, key=jax.random.key(0)),
    )
    assert hj.tune(twin, steps=150).experiment.run().scores.parameters.rmse < 1.5
