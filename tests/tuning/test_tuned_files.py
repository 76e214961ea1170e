"""A tuned file gives back all that was learned, and leaves the rest of an experiment alone."""

import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

CLIMATOLOGY = hj.Climatology({"a": np.arange(4.0)}, 2.0, correlation_length={"a": 1.5})
TAPER = hj.GaspariCohn(1.5, max_observations=3, regions=list("aabb"))
SEASONS = hj.Climatology({"a": hj.Forcing([1.0, 2.0, 4.0], [0, 0.5, 2], "end")}, 0.5, repeat=True)


def step(state, given, time):
    return given["rate"] * state + given["network"](state)


def model(seed=0, rate=0.9, width=3):
    network = eqx.nn.MLP(4, 4, width, 1, jax.nn.tanh, key=jax.random.key(seed))
    return hj.Bounded(hj.StepModel(step, constants={"rate": rate, "network": network}), lower=0.0)


def problem(method=None, error_std=0.5, cycles=6, learned=(), **options):
    ensemble = hj.Ensemble(np.eye(3, 4), {"a": np.ones((3, 4))})
    observations = hj.Observations(np.zeros((cycles, 4)), error_std)
    return hj.Experiment(model(**options), method or hj.LETKF(), ensemble, observations, _learned=learned)


@pytest.fixture
def through_a_file(tmp_path):
    def read(written, into, **options):
        hj.io.write_tuned(written, tmp_path / "tuned.json")
        return hj.io.read_tuned(tmp_path / "tuned.json", into, **options)

    return read


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize(
    "method",
    [
        hj.EnKF(TAPER, hj.Adaptive(prior_std=0.1, floor=None), hj.PSO(CLIMATOLOGY)),
        hj.EAKF(inflation=hj.Multiplicative(np.arange(1.0, 5), {"a": 1.2}), relaxation=hj.RTPP(0.2)),
        hj.IEnKS(hj.GaussianTaper(2.0), None, hj.RTC(SEASONS), lag=3, iterations=4, drift={"x": 6.0}),
        hj.LocalFilter(hj.ETKF(), TAPER),
        hj.ParticleFilter(bandwidth=1.7),
        hj.FourDVar(
            hj.HybridCovariance(hj.StaticCovariance(np.arange(4.0), radius=2.0), hj.EnsembleCovariance(3.0), 0.3),
            window=3,
            model_error=hj.StaticCovariance(0.1),
            climatology=CLIMATOLOGY,
            companion=hj.EnKF(TAPER, rotate=True, updates={"a": hj.Update(2, kinds=["t"])}),
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_comes_back_with_its_kind_and_settings(through_a_file, method):
    assert_same(through_a_file(problem(method), problem()).letkf, method)


def test_a_matrix_needs_a_method_of_its_shape(through_a_file):
    written, fresh = (problem(hj.FourDVar(hj.MatrixCovariance(np.eye(4) + x, 1 + x))) for x in (0.3, 0.0))
    assert_same(through_a_file(written, fresh).letkf, written.letkf)
    with pytest.raises(hj.InputError, match="tuned for a MatrixCovariance"):
        through_a_file(written, problem())


def test_a_model_that_was_trained_by_hand_comes_back_whole_or_is_refused(through_a_file):
    written = problem(seed=1, rate=0.5)
    assert_same(through_a_file(written, problem()).model, written.model)
    for other, message in (
        (problem(width=5), r"layers.0.weight is of shape \(3, 4\) in it, but of shape \(5, 4\)"),
        (dataclasses.replace(problem(), model=hj.Lorenz96(4)), "missing in this experiment"),
    ):
        with pytest.raises(hj.InputError, match=message):
            through_a_file(written, other)
        assert_same(through_a_file(written, other, constants=False).model, other.model)


def test_what_was_not_learned_stays_the_experiments_unless_it_is_asked_for(through_a_file, caplog):
    written, other = problem(learned=("letkf",)), problem(error_std=0.1, cycles=9, rate=0.5)
    found = through_a_file(written, other)
    assert_same((found.model, found.observations), (other.model, other.observations))
    assert "other values of 'model.model.constants.rate', 'observations.error_std'" in caplog.text
    found = through_a_file(written, other, constants=True)
    assert (found.model.model.constants["rate"], found.observations.error_std) == (0.9, 0.5)


def test_learned_errors_and_forcing_are_kept_but_data_are_not(through_a_file, tmp_path):
    def forced(scale, learned=()):
        plain = problem(error_std=scale * np.arange(1.0, 5), learned=learned)
        return dataclasses.replace(plain, model=hj.Forced(plain.model, {"rain": np.full(6, scale), "sun": np.ones(6)}))

    written = forced(2.0, ("letkf", "model.values.rain", "observations.error_std"))
    found = through_a_file(written, forced(1.0))
    assert_same((found.model, found.observations), (written.model, written.observations))
    assert "model.values.sun" not in json.loads((tmp_path / "tuned.json").read_text())["arrays"]


def test_constants_that_were_learned_before_a_closure_was_added_are_kept(through_a_file):
    def with_closure(experiment):
        wrapped = hj.StateDependent(experiment.model, lambda inputs: inputs)
        return dataclasses.replace(
            experiment,
            model=wrapped,
            ensemble=hj.Ensemble(jax.vmap(wrapped.start)(np.eye(3, 4)), {"a": np.ones((3, 4))}),
        )

    written = with_closure(problem(rate=0.5, learned=("letkf", "model.model.constants.rate")))
    assert through_a_file(written, with_closure(problem())).model.model.model.constants["rate"] == 0.5


def test_complex_weights_come_back(through_a_file):
    class Spectral(hj.Scheme):
        gains: jax.Array

        def increments(self, point):
            return point.anomalies * self.gains.real

    written, fresh = (problem(hj.LocalFilter(Spectral(jnp.array([[x + 2j, -1j]])))) for x in (1, 0))
    assert_same(through_a_file(written, fresh).letkf, written.letkf)


def test_a_file_cannot_call_anything_but_a_setting(tmp_path):
    hj.io.write_tuned(problem(), path := tmp_path / "tuned.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"inflation": {"kind": "load_experiment", "path": "x"}}))
    with pytest.raises(hj.InputError, match="'load_experiment' is lacking or unknown"):
        hj.io.read_tuned(path, problem())


@pytest.mark.parametrize("climatology", [CLIMATOLOGY, SEASONS])
def test_a_climatology_keeps_its_lengths_and_its_seasons(tmp_path, climatology):
    hj.io.write_climatology(climatology, tmp_path / "climatology.nc")
    assert_same(hj.io.read_climatology(tmp_path / "climatology.nc"), climatology)
