"""The rotation of large ensembles, beside the plain product of its reflections and the moments of Haar's measure."""

import functools

import jax
import numpy as np
import pytest

import hoopejax as hj
from hoopejax.analysis import _rotation

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize("width", [2, 80], ids=["few values", "many values"])
def test_fields_turn_by_the_product_of_the_reflections(float64, width):
    key, random, identity = jax.random.key(0), np.random.default_rng(0), np.eye(70)
    normals, signs = jax.jit(_rotation._draw_reflections, static_argnums=(1, 2))(key, 70, np.dtype(float))
    reflections = [identity - 2 * np.outer(row, row) for row in np.asarray(normals)]
    rotation = functools.reduce(np.matmul, [*reflections, np.diag(signs), reflections[0]])
    np.testing.assert_allclose(rotation @ rotation.T, identity, atol=1e-12)
    np.testing.assert_allclose(rotation.sum(1), 1)

    fields = [random.normal(size=(70, 3, width)), random.normal(size=70)]
    for field, increment in zip(fields, jax.jit(_rotation.rotation_increments)(key, fields), strict=True):
        np.testing.assert_allclose(field + increment, np.tensordot(rotation, field, 1), atol=1e-12)


@pytest.mark.parametrize("most_for_qr", [0, 64], ids=["reflections", "qr"])
def test_rotations_are_uniform(monkeypatch, most_for_qr):
    """Under Haar's measure, Q has a mean of 0, and its entries are uncorrelated with a variance of 1 over its size."""
    monkeypatch.setattr(_rotation, "_MOST_MEMBERS_FOR_QR", most_for_qr)
    members, draws = 5, 20_000
    centring = np.eye(members, dtype="f") - 1 / members
    turn = jax.jit(jax.vmap(lambda key: centring + _rotation.rotation_increments(key, [centring])[0]))
    entries = np.reshape(turn(jax.random.split(jax.random.key(0), draws)), (draws, -1))
    error = 5 * entries.std() / draws**0.5
    np.testing.assert_allclose(entries.mean(0), 0, atol=error)
    np.testing.assert_allclose(np.cov(entries.T), np.kron(centring, centring) / (members - 1), atol=error)


def test_a_sweep_of_a_large_rotating_ensemble_has_the_numbers_of_single_runs():
    twin = hj.experiments.sakov2012(jax.random.key(0), cycles=3, members=70)

    def first_member(factor):
        return twin.run(hj.LETKF(None, hj.Multiplicative(factor), rotate=True)).final.ensemble.state[0, 0]

    swept = hj.sweep(first_member, {"factor": [1.0, 1.3]}, progress=False, check=False)["value"]
    np.testing.assert_allclose(swept, [first_member(1.0), first_member(1.3)], rtol=1e-3)
