import dataclasses
import json
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hoopejax as hj


class Drift(hj.Model):
    """dx/dt = θ."""

    grid: hj.Grid | None = None
    step_size: float = eqx.field(static=True, default=0.1)

    def step(self, state, parameters, time):
        return state + self.step_size * parameters


class Weights(eqx.Module):
    row: np.ndarray

    def __call__(self, inputs):
        return self.row @ inputs


@eqx.filter_jit
def whole(model, state, parameters):
    return model.whole_parameters(model.start(state), parameters)


@given(st.integers(0, 10**6))
def test_the_closure_sees_its_neighbours_in_the_documented_order(seed):
    random = np.random.default_rng(seed)
    x, remainder, row = (
        random.standard_normal((4, 6)),
        random.standard_normal((4, 6)),
        random.standard_normal(5),
    )
    grid = hj.Grid.sphere(lon=np.arange(0, 360, 60), lat=[-60, -20, 20, 60])
    model = hj.StateDependent(Drift(grid), Weights(row), neighbours=1, mean=1.0, std=2.0, scale=3.0)
    v = (x - 1) / 2
    seen = [v, v[[0, 0, 1, 2]], v[[1, 2, 3, 3]], np.roll(v, 1, 1), np.roll(v, -1, 1)]
    predicted = 3 * np.tensordot(row, seen, 1)

    np.testing.assert_allclose(whole(model, x, remainder), remainder + predicted, atol=1e-4)
    assert whole(model, x, np.array(2.0)) == pytest.approx(2 + predicted.mean(), abs=1e-4)


def test_a_running_mean_lags_a_ramp_by_its_time():
    """The first output drives x at unit speed. The second only reports the running mean less the value."""

    class Ramp(Drift):
        def step(self, state, parameters, time):
            return state + self.step_size * parameters["speed"]

    model = hj.StateDependent(Ramp(), lambda inputs: jnp.stack([inputs[1], 1.0]), memory=[2.0])
    members = hj.Ensemble(jax.vmap(model.start)(np.zeros(1)), {"lag": np.zeros(1), "speed": np.zeros(1)})
    path, times = hj.forecast(model, members, cycles=10, interval=0.5), 0.5 * np.arange(1, 11)
    np.testing.assert_allclose(path.state[:, 0], times, rtol=1e-5)
    np.testing.assert_allclose(path.parameters["lag"][:, 0], -2 * (1 - np.exp(-times / 2)), rtol=1e-3)


@pytest.fixture(scope="module")
def drifting():
    random = np.random.default_rng(0)
    observations = hj.Observations(random.standard_normal((12, 4)), 0.5)
    ensemble = hj.Ensemble(*random.standard_normal((2, 3, 4)))
    letkf = hj.LETKF(None, hj.Multiplicative(1.2, 1.3), hj.RTC(hj.Climatology(1.0, 2.0)))
    return hj.Experiment(Drift(hj.Grid.ring(4)), letkf, ensemble, observations)


def test_a_run_saves_smooths_and_scores_the_whole_parameter(drifting):
    model = hj.StateDependent(drifting.model, Weights(np.array([-0.5])))
    members = hj.Ensemble(jax.vmap(model.start)(drifting.ensemble.state), drifting.ensemble.parameters)
    experiment = dataclasses.replace(drifting, model=model, ensemble=members, truth=hj.Truth(None, np.ones((12, 4))))

    result = experiment.run(smoother=hj.Smoother(1))

    expected = result.final.ensemble.parameters.mean(0) - 0.5 * result.state.mean[-1]
    np.testing.assert_allclose(result.parameters.mean[-1], expected, atol=1e-5)
    np.testing.assert_allclose(result.smoothed.parameters.mean[-1], expected, atol=1e-5)
    assert result.scores.parameters.rmse == pytest.approx(float(hj.rmse(result.parameters.mean, 1.0)), 1e-5)


def small_mlp(seed):
    return lambda inputs, outputs: eqx.nn.MLP(inputs, outputs, 3, 1, key=jax.random.key(seed))


CLIMATOLOGY = hj.Climatology(np.arange(4.0), 2.0)


@pytest.mark.parametrize(
    ("closure", "letkf"),
    [
        ("linear", hj.LETKF(hj.GaussianTaper(1.5), hj.Multiplicative(1.2, 1.3), hj.RTC(CLIMATOLOGY))),
        ("network", hj.LETKF(hj.GaspariCohn(1.5, 2.0), hj.Adaptive(floor=None), relaxation=hj.RTPS(0.3))),
        (small_mlp(0), hj.LETKF(constraint=hj.PSO(CLIMATOLOGY, joint=True))),
    ],
)
def test_a_file_gives_back_the_same_filter_and_closure(drifting, tmp_path, closure, letkf):
    tuned = hj.add_closure(dataclasses.replace(drifting, letkf=letkf), closure, neighbours=1)
    arrays, rest = eqx.partition(tuned.model.closure, eqx.is_array)
    moved = eqx.combine(jax.tree.map(lambda x: np.asarray(x) + np.float32(0.1), arrays), rest)
    tuned = eqx.tree_at(lambda experiment: experiment.model.closure, tuned, moved)
    hj.io.write_tuned(tuned, tmp_path / "tuned.json")
    plain = dataclasses.replace(drifting, letkf=hj.LETKF())
    if callable(closure):
        with pytest.raises(hj.InputError, match="of your own design"):
            hj.io.read_tuned(tmp_path / "tuned.json", plain)
        plain = hj.add_closure(plain, small_mlp(1), neighbours=1)

    loaded = hj.io.read_tuned(tmp_path / "tuned.json", plain)

    assert jax.tree.structure(loaded) == jax.tree.structure(tuned)
    for found, written in zip(jax.tree.leaves(loaded), jax.tree.leaves(tuned), strict=True):
        np.testing.assert_array_equal(found, written)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"method": "letkf"}, "no parameters, but this one has some"),
        ({"inflation": {"kind": "multiplicative", "state": -1}}, "inflation must be finite and above 0"),
        ({"inflation": {"kind": "other"}}, "holds no tuned settings"),
        ({"climatology": None}, "holds no tuned settings"),
    ],
)
def test_a_bad_file_is_refused_by_name(drifting, tmp_path, change, message):
    hj.io.write_tuned(drifting, path := tmp_path / "tuned.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(hj.InputError, match=f"tuned.json.*{message}"):
        hj.io.read_tuned(path, drifting)


@given(st.floats(0.01, 10) | st.sampled_from([0.0, math.inf]))
def test_parameters_relax_exponentially(time_scale):
    members = hj.Ensemble(np.zeros((2, 3)), np.arange(6.0).reshape(2, 3))
    options = {"climatology": hj.Climatology(2.0, 1.0), "time_scale": time_scale}
    path = hj.forecast(Drift(), members, cycles=4, interval=0.2, **options)
    kept = math.exp(-0.1 / time_scale) if time_scale else 0.0
    expected = 2 + (members.parameters - 2) * kept ** np.arange(1, 9)[:, None, None]
    np.testing.assert_allclose(path.parameters, expected[1::2], atol=1e-5)
    np.testing.assert_allclose(path.state, 0.1 * expected.cumsum(0)[1::2], atol=1e-5)


def test_with_a_key_the_members_tend_to_the_whole_climatology():
    members = hj.Ensemble(np.zeros(4000), np.zeros(4000))
    options = {"climatology": hj.Climatology(2.0, 3.0), "time_scale": 0.5, "key": jax.random.key(0)}
    path, times = hj.forecast(Drift(), members, cycles=4, interval=0.4, **options), 0.4 * np.arange(1, 5)
    np.testing.assert_allclose(np.mean(path.parameters, 1), 2 * (1 - np.exp(-2 * times)), atol=0.2)
    np.testing.assert_allclose(np.std(path.parameters, 1), 3 * np.sqrt(1 - np.exp(-4 * times)), rtol=0.05)


def test_skill_scores_each_lead_against_its_own_truth(drifting):
    """With no spread the filter does nothing, so the analysis of row i is x = 0.1 (i + 1) θ, with θ = 1."""
    truth = np.random.default_rng(0).standard_normal((12, 4))
    experiment = dataclasses.replace(
        drifting,
        letkf=hj.LETKF(),
        ensemble=hj.Ensemble(np.zeros((2, 4)), np.ones((2, 4))),
        truth=hj.Truth(truth, np.zeros((12, 4))),
        spin_up=3,
    )
    options = {"time_scales": [math.inf, 0], "climatology": hj.Climatology(5.0, 1.0)}

    skill = hj.forecast_skill(experiment, leads=3, every=2, **options)

    starts, leads = np.array([4, 6, 8])[:, None], np.arange(1, 4)
    forecasts = np.stack([0.1 * (starts + speed * leads) for speed in (1, 5)])[..., None]

    def errors(values):
        return np.sqrt(np.mean((forecasts - values[starts + leads - 1]) ** 2, (1, 3)))

    assert skill.starts == 3
    np.testing.assert_allclose(skill.state, errors(truth), rtol=1e-5)
    np.testing.assert_allclose(skill.observations, errors(drifting.observations.values) / 0.5, rtol=1e-5)
    np.testing.assert_allclose(skill.parameters, [[1] * 3, [5] * 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: hj.add_closure(e, "cubic"), "closure must be"),
        (lambda e: hj.add_closure(e, memory=[0]), "memory must be"),
        (lambda e: hj.add_closure(hj.add_closure(e)), "has a closure already"),
        (
            lambda e: hj.add_closure(dataclasses.replace(e, ensemble=hj.Ensemble(e.ensemble.state))),
            "has none",
        ),
        (
            lambda e: whole(hj.StateDependent(e.model, lambda x: jnp.ones(2)), np.ones(4), np.ones(4)),
            "returns 2",
        ),
        (lambda e: dataclasses.replace(e, model=hj.StateDependent(e.model, jnp.sum)).run(), "its `start`"),
        (lambda e: hj.forecast(e.model, e.ensemble, cycles=2, time_scale=1.0), "needs a climatology"),
        (lambda e: hj.forecast_skill(e, leads=2, time_scales=[-1]), "at least 0"),
        (lambda e: hj.forecast_skill(e, leads=12), "No forecast of 12 cycles fits"),
    ],
)
def test_bad_input(drifting, call, message):
    with pytest.raises(hj.InputError, match=message):
        call(drifting)
