import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import hoopejax as hj

RANGES = [(1.0, 20.0), (0.1, np.inf), (-np.inf, -0.3), (-np.inf, np.inf)]
LOWER, UPPER = np.array(RANGES, np.float32).T


class Echo(hj.Model):
    """Its state is the parameters that it last received."""

    step_size: float = 1.0

    def step(self, state, parameters, time):
        return parameters


@jax.jit
def received(model, free):
    return model.step(free, free, 0.0), model.advance(free[None], free[None], 0.0, 1)[0]


@pytest.mark.parametrize("by", ["limit", "transform"])
@given(st.floats(width=32))
def test_no_value_gets_out_of_range(by, free):
    for value in received(hj.Bounded(Echo(), LOWER, UPPER, by=by), np.full(4, free, np.float32)):
        assert np.all((value >= LOWER) & (value <= UPPER) & np.isfinite(value))


@given(st.floats(-4, 4))
def test_the_transform_is_the_stated_one_and_free_undoes_it(z):
    model = hj.Bounded(Echo(), LOWER, UPPER, by="transform")
    values = model.bounded(np.full(4, z))
    assert values == pytest.approx([1 + 19 * special.expit(z), 0.1 + np.exp(z), -0.3 - np.exp(-z), z], 1e-5, 1e-6)
    assert model.free(values) == pytest.approx(np.full(4, z), abs=1e-4)


def test_gradients_pass_the_transform_and_stay_finite_far_out():
    slope = jax.jit(jax.grad(lambda z: hj.Bounded(Echo(), LOWER, UPPER, by="transform").bounded(z).sum()))
    assert slope(jnp.zeros(4)) == pytest.approx([19 / 4, 1, 1, 1])
    assert all(np.isfinite(slope(jnp.full(4, z))).all() for z in (-500.0, 500.0))


def test_each_field_has_its_own_bounds():
    model = hj.Bounded(Echo(), {"a": 0.0, "b": [1.0, 2.0]}, 3.0)
    limited = model.bounded({"a": np.array([-1.0, 5.0]), "b": np.zeros((3, 2))})
    assert limited["a"].tolist() == [0, 3]
    assert limited["b"].tolist() == [[1, 2]] * 3


def test_a_filter_that_pulls_past_the_bound_does_not_reach_the_model():
    start = np.linspace(0.2, 0.8, 5)[:, None]
    observations = hj.Observations(np.full((3, 1), 4.0), 0.1)
    save = hj.Save(members=True, extra=lambda cycle: cycle.forecast.state)
    result = hj.assimilate(hj.Bounded(Echo(), 0, 1), hj.LETKF(), hj.Ensemble(start, start), observations, save=save)
    assert result.final.ensemble.parameters.min() > 3
    assert result.extra.max() == result.parameters.members.max() == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hj.Bounded(Echo(), 2, 1), "lower must be below upper"),
        (lambda: hj.Bounded(Echo(), np.nan, 1), "lower must be below upper"),
        (lambda: hj.Bounded(Echo(), None, 1), "must be numbers"),
        (lambda: hj.Bounded(Echo(), [0, 0], [1, 1, 1]), "same parameters"),
        (lambda: hj.Bounded(Echo(), 0, 1, by="clip"), "by must be"),
        (lambda: hj.Bounded("lorenz", 0, 1), "must be a Model"),
        (lambda: hj.Bounded(Echo(), 0, 1, by="transform").free(1.0), "not inside the bounds"),
        (lambda: hj.Bounded(Echo(), {"a": 0}, 1).bounded({"b": 1.0}), "one per field"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(hj.InputError, match=message):
        make()
