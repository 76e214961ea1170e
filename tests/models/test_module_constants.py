"""A network among a model's constants, wherever a model goes. Its leaves hold functions, counts and switches."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import hoopejax as hj
from hoopejax.storage._chunks import Chunks, run_in_chunks
from hoopejax.storage._identity import method_fingerprint
from tests.stopping import interrupted

pytestmark = pytest.mark.usefixtures("quick_compile", "on_cpu")
CYCLES = 8


def network():
    layers = eqx.nn.MLP(2, 2, 3, 1, jax.nn.tanh, key=jax.random.key(0))
    return eqx.nn.Sequential([eqx.nn.Lambda(layers), eqx.nn.Dropout(0.5, inference=True)])


def step(state, constants, time):
    return 0.8 * state + constants["network"](state)


def by_hand(state, cycles):
    first, second = network().layers[0].fn.layers
    for _ in range(cycles):
        state = 0.8 * state + second.weight @ np.tanh(first.weight @ state + first.bias) + second.bias
    return state


def problem(model=None, method=None):
    random = np.random.default_rng(0)
    model = model or hj.StepModel(step, constants={"network": network()})
    observations = hj.Observations(random.normal(size=(CYCLES, 2)), 0.5)
    return hj.Experiment(model, method or hj.LETKF(), hj.Ensemble(random.normal(size=(4, 2))), observations)


@pytest.mark.parametrize(
    "model",
    [
        lambda constants: hj.StepModel(step, constants=constants),
        lambda constants: hj.Forced(hj.ExternalModel(step, constants=constants), {"rain": np.ones(3)}),
        lambda constants: hj.ODEModel(lambda x, *rest: step(x, *rest) - x, 1.0, constants=constants, solver="Euler"),
    ],
)
def test_every_kind_of_model_calls_it(model):
    end, _ = hj.simulate(model({"network": network()}), np.array([1.0, -2.0]), cycles=3)
    np.testing.assert_allclose(end, by_hand(np.array([1.0, -2.0]), 3), rtol=1e-5)


def test_a_resumed_run_and_a_resumed_sweep_equal_the_plain_run(tmp_path):
    experiment = problem(method=hj.LocalFilter(hj.ETKF()))
    whole, options = experiment.run(), {"chunks": Chunks(longest=4), "folder": tmp_path / "job", "seconds": 0}
    with interrupted(1):
        run_in_chunks(experiment, hj.Save(), lambda done: None, None, **options)
    resumed = run_in_chunks(experiment, hj.Save(), lambda done: None, None, **options)
    np.testing.assert_allclose(resumed.state.mean, whole.state.mean, atol=1e-5)
    assert method_fingerprint(experiment)

    def likelihood(factor):
        return experiment.run(hj.LETKF(None, hj.Multiplicative(factor))).log_likelihood

    for _ in range(2):
        swept = hj.sweep(likelihood, {"factor": [1.0, 2.0]}, checkpoint=tmp_path / "sweep.npz", progress=False)
        assert swept["value"][0] == pytest.approx(float(whole.log_likelihood), rel=1e-4)


@pytest.mark.parametrize(
    "method", [hj.LETKF(), pytest.param(hj.FourDVar(hj.StaticCovariance(0.5), window=2), marks=pytest.mark.slow)]
)
def test_tuning_moves_its_weights_by_the_gradient_and_a_file_keeps_them(method, tmp_path):
    start = problem(method=method)

    def loss(model):
        warm = hj.assimilate(model, method, start.ensemble, start.observations[:4], spin_up=4).final
        return -hj.assimilate(model, method, jax.lax.stop_gradient(warm), start.observations[4:]).log_likelihood / 8

    options = {"steps": 1, "window": 4, "training_cycles": CYCLES, "optimizer": optax.sgd(0.01)}
    tuned = hj.tune(start, learn=lambda each: each.model.constants, **options).experiment
    hj.io.write_tuned(tuned, tmp_path / "tuned.json")
    found = hj.io.read_tuned(tmp_path / "tuned.json", start).model

    slope = eqx.filter_jit(eqx.filter_grad(loss))(start.model)
    arrays = (jax.tree.leaves(eqx.filter(each, eqx.is_array)) for each in (found, start.model, slope))
    for after, before, change in zip(*arrays, strict=True):
        np.testing.assert_allclose(after, before - 0.01 * change, atol=1e-5)
    assert np.abs(slope.constants["network"].layers[0].fn.layers[1].bias).max() > 0.1
