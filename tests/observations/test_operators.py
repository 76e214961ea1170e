import jax
import numpy as np
import pytest

import hoopejax as hj
from hoopejax.observations._observations import ObservationsByKind
from hoopejax.observations._padding import with_padding

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_pressure_levels_follow_a_moving_network(float64):
    random, sigma = np.random.default_rng(0), np.array([0.2, 0.5, 0.9])
    grid, kinds = hj.Grid.ring(6, levels=np.log(sigma)), ["t", "t", "ps"]
    ps = random.uniform(900, 1000, (4, 6))
    fields = {"ps": ps, "t": np.log(sigma[:, None] * ps[:, None])}
    x, pressure = random.integers(0, 6, (4, 3)), random.uniform(250, 800, (4, 3)) * [1, 1, np.nan]
    network = hj.MovingNetwork(x=x, level=np.log(pressure / 1000), variable=kinds)
    operator = hj.PressureLevels(grid, network, pressure)
    expected = np.where(np.isnan(pressure), np.take_along_axis(ps, x, 1), np.log(pressure))
    observations = hj.observe(fields, 1e-12, jax.random.key(0), network=network, operator=operator)
    np.testing.assert_allclose(observations.values, expected, atol=1e-9)
    predict = jax.jit(lambda rows, cycle, member: rows[1:][cycle].predict(member, grid))
    np.testing.assert_allclose(predict(observations, 1, {name: x[2] for name, x in fields.items()}), expected[2])


def test_an_operator_may_return_the_observations_of_areas_alone():
    fields, grid = {"a": np.arange(6.0), "b": np.arange(6.0) ** 2}, hj.Grid.line(6)
    network = hj.Network(x=[1.5, np.nan, 3], variable=["b", "mean", "a"], extent=[0, np.inf, 0])
    observations = hj.Observations(np.zeros(3), 1.0, network=network, operator=lambda fields: fields["a"].mean())
    np.testing.assert_allclose(observations.predict(fields, grid), [2.5, 2.5, 3])
    with pytest.raises(hj.InputError, match="Observation 1 has an extent"):
        hj.Observations(np.zeros(3), 1.0, network=network).predict(fields, grid)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [0, np.nan], "extent": [np.inf, 2]}, "x must be finite"),
        ({"x": [0, 1], "extent": [0, -1]}, "extent must be 0 for a point"),
        ({"x": [0, 1], "extent": [0, np.nan]}, "extent must be 0 for a point"),
        ({"x": [0, 1], "extent": [0, 1, 2]}, "one entry per observation"),
    ],
)
def test_a_bad_extent_is_named(arguments, message):
    with pytest.raises(hj.InputError, match=message):
        hj.Network(**arguments)


@pytest.mark.parametrize("moving", [False, True])
def test_observations_by_kind_predict_the_same_as_data_whatever_their_places_and_count(moving):
    random, grid = np.random.default_rng(0), hj.Grid.ring(6, levels=[0.0, 1.0])
    state = {"a": random.normal(size=(1, 2, 6)), "b": random.normal(size=(1, 6))}
    member, operators = jax.tree.map(lambda x: x[0], state), {"mean": lambda fields: fields["b"].mean()}

    def predictions(count):
        x, labels = random.uniform(0, 6, (1, count)), {"variable": random.permutation(["a", "b", "mean"] * 7)[:count]}
        labels["level"] = random.random(count)
        network = hj.MovingNetwork(x=x, **labels) if moving else hj.Network(x=x[0], **labels)
        observations = ObservationsByKind(np.zeros((1, count)), 1.0, network=network, operators=operators)
        data = with_padding(observations, state, grid)
        np.testing.assert_allclose(
            data[0].predict(member, grid)[:count], observations[0].predict(member, grid), atol=1e-6
        )
        return jax.tree.structure(data), [np.shape(leaf) for leaf in jax.tree.leaves(data)]

    assert predictions(17) == predictions(20)
