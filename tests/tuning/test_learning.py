"""A climatology that the cycle learns, on a model whose true law is known."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

POINTS, MEMBERS, CYCLES = 24, 8, 1500
pytestmark = pytest.mark.usefixtures("quick_compile")
GRID = hj.Grid.ring(POINTS)


def weather(time, xp=np):
    """Two levels. Only the last bears on the parameter."""
    phase = xp.arange(POINTS) * 2 * np.pi / POINTS
    return xp.stack([xp.cos(3 * phase - 0.23 * time), 2 * xp.sin(phase + 0.37 * time)])


def law(t):
    return 3 * np.exp(0.3 * t)


def step(state, rate, time, xp=jnp):
    return {"t": weather(time + 1, xp), "rain": rate + 0 * state["rain"]}


def make(constraint=hj.RTC, cycles=CYCLES, model=None, **options):
    """The rain is the parameter, and is observed everywhere."""
    rng = np.random.default_rng(0)
    t = np.stack([weather(time) for time in range(cycles + 1)])
    true = law(t[:, -1])
    observations = hj.Observations(
        true[:-1] + 0.1 * rng.normal(size=(cycles, POINTS)),
        0.1,
        network=hj.Network(x=np.arange(POINTS), variable=["rain"] * POINTS),
    )
    state = {"t": np.tile(t[0], (MEMBERS, 1, 1)), "rain": np.zeros((MEMBERS, POINTS))}
    letkf = hj.LETKF(hj.GaussianTaper(0.2), hj.Multiplicative(1.0, 1.5), constraint(hj.Climatology(4.0, 1.0)))
    experiment = hj.Experiment(
        model or hj.StepModel(step, 1.0, grid=GRID),
        letkf,
        hj.Ensemble(state, 4 + rng.normal(size=(MEMBERS, POINTS))),
        observations,
        hj.Truth({"t": t[1:], "rain": true[:-1]}, true[1:]),
        spin_up=cycles // 2,
    )
    return hj.learn_climatology(experiment, "t[-1]", **{"memory": (), "learning": hj.Learning(100), **options})


def evaluate(model, t, remainder):
    fields = {"t": np.stack([0 * t, t]), "rain": 0 * t}
    return model.whole_parameters(model.start(fields), jnp.asarray(remainder))


def with_learning(experiment, **settings):
    return dataclasses.replace(
        experiment, model=dataclasses.replace(experiment.model, learning=hj.Learning(**settings))
    )


def first(experiment, cycles):
    rows = {"observations": experiment.observations[:cycles], "truth": experiment.truth[:cycles]}
    return dataclasses.replace(experiment, **rows, spin_up=0)


@pytest.fixture(scope="module")
def learned():
    experiment = make(logarithm=True)
    return experiment, experiment.run()


def test_the_logarithm_finds_the_law(learned):
    experiment, result = learned
    t = np.linspace(-1.9, 1.9, POINTS)
    found = evaluate(experiment.model.with_closure(result.final.closure), t, np.full(POINTS, 4.0))
    np.testing.assert_allclose(found, law(t), rtol=0.025)
    assert result.problems() == []


def test_pso_bends_a_line_into_the_law():
    experiment = make(hj.PSO)
    result, t = experiment.run(), np.linspace(-1.9, 1.9, POINTS)
    remainder = np.full(POINTS, result.final.ensemble.parameters.mean())
    found = evaluate(experiment.model.with_closure(result.final.closure), t, remainder)
    best_line = np.polyval(np.polyfit(t, law(t), 1), t)
    assert np.abs(found - law(t)).max() < 0.4 * np.abs(best_line - law(t)).max()


def test_the_saved_law_gives_free_forecasts(learned, tmp_path):
    experiment, result = learned
    fixed = dataclasses.replace(experiment, model=experiment.model.with_closure(result.final.closure))
    hj.io.write_tuned(fixed, tmp_path / "law.json")
    model = hj.io.read_tuned(tmp_path / "law.json", make()).model
    assert model.learning is None
    ahead = hj.forecast(model, result.final.ensemble, cycles=8, start_time=float(CYCLES))
    true = law(np.stack([weather(time)[-1] for time in CYCLES + np.arange(1, 9)]))
    np.testing.assert_allclose(ahead.parameters.mean(1), true, rtol=0.05)
    figure = hj.plots.learned_climatology(fixed, experiment.truth[:5])
    dots, curve = figure.axes[0].lines[:2]
    np.testing.assert_allclose(dots.get_ydata(), law(dots.get_xdata()), rtol=1e-5)
    np.testing.assert_allclose(curve.get_ydata(), law(curve.get_xdata()), rtol=0.025)


def test_a_checkpoint_carries_the_fit(learned):
    experiment, whole = learned
    final = experiment.ensemble
    for rows in (slice(CYCLES // 2), slice(CYCLES // 2, None)):
        final = hj.assimilate(experiment.model, experiment.letkf, final, experiment.observations[rows]).final
    np.testing.assert_allclose(final.closure.weights, whole.final.closure.weights, atol=1e-4)


def test_a_loop_vmap_and_sweep_agree_and_the_gradient_is_the_slope(float64):
    experiment, windows = first(make(memory=[2]), 12), np.array([20.0, 100.0, 400.0])

    def error(window):
        return with_learning(experiment, window=window).run().summary()["parameter_rmse"]

    loop = [error(window) for window in windows]
    assert np.ptp(loop) > 0.01
    np.testing.assert_allclose(jax.vmap(error)(windows), loop, rtol=1e-9)
    np.testing.assert_allclose(hj.sweep(error, {"window": windows}, progress=False)["value"], loop, rtol=1e-9)
    np.testing.assert_allclose(jax.grad(error)(100.0), (error(100.01) - error(99.99)) / 0.02, rtol=1e-5)


def test_an_external_model_learns_the_same():
    def outside(state, rate, time):
        return step(state, rate, time, np)

    inside = first(make(memory=[2]), 6)
    external = first(make(model=hj.ExternalModel(outside, 1.0, grid=GRID), memory=[2]), 6)
    expected = inside.run()
    looped = hj.assimilate_external(external.model, external.letkf, external.ensemble, external.observations)
    for result in (external.run(), looped):
        np.testing.assert_allclose(result.final.closure.weights, expected.final.closure.weights, atol=2e-4)
        np.testing.assert_allclose(result.parameters.mean, expected.parameters.mean, atol=1e-3)


@pytest.mark.parametrize("limit", [0.0, 0.003, 0.02])
def test_a_step_is_limited_and_a_fit_that_lags_is_reported(limit):
    experiment = with_learning(first(make(), 1), window=10.0, step_limit=limit)
    closure = experiment.run().final.closure
    t = (weather(0)[-1] + weather(1)[-1]) / 2
    moved = evaluate(experiment.model.with_closure(closure), t, np.zeros(POINTS)) / experiment.model.scale
    np.testing.assert_allclose(np.sqrt(np.mean(moved**2)), limit, rtol=1e-3)
    assert "has not settled" in " ".join(experiment.run().problems())


@pytest.mark.parametrize(("gain", "swings"), [(0.5, False), (3.0, True)])
def test_a_fit_that_swings_is_reported(gain, swings):
    """Each step is 0.75 gain times the error, so beyond a gain of 2 / 0.75 it overshoots by more than it mends."""
    experiment = with_learning(first(make(), 60), window=1.0, gain=gain)
    assert ("it swings" in " ".join(experiment.run().problems())) == swings


def test_nothing_is_learned_or_forgotten_in_a_gap(learned):
    experiment, result = learned
    gap = eqx.tree_at(lambda x: x.values, experiment.observations, replace_fn=lambda x: x * np.nan)
    after = hj.assimilate(experiment.model, experiment.letkf, result.final, gap[: CYCLES // 2]).final
    np.testing.assert_allclose(after.closure.weights, result.final.closure.weights, atol=1e-3)


def test_lorenz96_beats_the_papers_best_by_a_quarter_and_more():
    twin = hj.learn_climatology(hj.experiments.two_scale_lorenz96(jax.random.key(1), cycles=3600))
    result = twin.run(dataclasses.replace(twin.letkf, constraint=hj.RTC(hj.Climatology(11.9, 3.0))))
    assert result.summary()["parameter_rmse"] < 1.2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"predictors": "rian"}, "no predictor 'rian'.*Did you mean"),
        ({"predictors": ["t[2]"]}, "t has 2 levels"),
        ({"predictors": ["rain[0]"]}, "rain has no levels"),
        ({"predictors": []}, "must be names"),
        ({"learning": 0.5}, "must be a Learning"),
    ],
)
def test_bad_settings_are_named(learned, options, words):
    experiment = learned[0]
    plain = hj.Ensemble(experiment.ensemble.state.inner, experiment.ensemble.parameters)
    with pytest.raises(hj.InputError, match=words):
        hj.learn_climatology(dataclasses.replace(experiment, model=experiment.model.model, ensemble=plain), **options)
    with pytest.raises(hj.InputError, match="needs a positive parameter"):
        negative = hj.Ensemble(plain.state, -plain.parameters)
        hj.learn_climatology(
            dataclasses.replace(experiment, model=experiment.model.model, ensemble=negative), logarithm=True
        )


@pytest.mark.parametrize("relaxation", [hj.RTPP(0.0, 1.0, keep_constraint=True), hj.RTPS(0.3, 0.6)])
def test_relaxation_does_not_hide_the_evidence(relaxation):
    plain = make(hj.PSO, cycles=1)
    relaxed = dataclasses.replace(plain, letkf=dataclasses.replace(plain.letkf, relaxation=relaxation))
    wanted, found = (each.run().final.closure.weights for each in (plain, relaxed))
    assert np.abs(wanted).max() > 0.01
    np.testing.assert_allclose(found, wanted, atol=1e-5)
