import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import hoopejax as hj
from hoopejax._arrays import broadcast_setting
from hoopejax.geometry._grid import scattered_grid


def forced_decay(state, parameters, time):
    return {"y": -parameters["rate"] * state["y"] + parameters["push"] * jnp.cos(time)}


def exact(start, rate, push, time):
    def steady(t):
        return push * (rate * jnp.cos(t) + jnp.sin(t)) / (1 + rate**2)

    return steady(time) + (start - steady(0.0)) * jnp.exp(-rate * time)


MODEL = hj.ODEModel(forced_decay, 0.5, constants={"rate": 99.0, "push": 2.0})


def course(start, rate, model=MODEL):
    return hj.simulate(model, {"y": start}, {"rate": rate}, cycles=4)[1]["y"]


@given(st.floats(-5, 5), st.floats(0.01, 20))
def test_a_vector_field_follows_its_closed_form(start, rate):
    found = course(np.float32(start), np.float32(rate))
    np.testing.assert_allclose(found, exact(start, rate, 2.0, 0.5 * np.arange(1, 5)), atol=2e-4)


@pytest.mark.parametrize(("start", "rate"), [(1.0, 1e7), (1.0, -1e3), (np.nan, 1.0)])
def test_a_failed_solve_is_nan(start, rate):
    assert np.isnan(course(np.float32(start), np.float32(rate))).all()


def test_a_stiff_solver_solves_robertsons_kinetics():
    def robertson(y, rates, time):
        slow, medium, fast = rates[0] * y[0], rates[1] * y[1] * y[2], rates[2] * y[1] ** 2
        return jnp.stack([medium - slow, slow - medium - fast, fast])

    def in_numpy(time, y):
        slow, medium, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [medium - slow, slow - medium - fast, fast]

    model = hj.ODEModel(robertson, 40.0, solver="Kvaerno3", constants=[0.04, 1e4, 3e7])
    expected = solve_ivp(in_numpy, (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(hj.simulate(model, jnp.eye(3)[0], cycles=1)[0], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (2, {}),
        pytest.param(40, {}, marks=pytest.mark.slow),
        pytest.param(2, {"solver": diffrax.Kvaerno3()}, marks=pytest.mark.slow),
    ],
)
def test_both_modes_give_the_closed_forms_gradient(size, options):
    def solved(start, rate, push):
        # The vector field closes over `push`.
        model = hj.ODEModel(lambda y, rate, t: push * jnp.cos(t) - rate * y, 1.0, **options)
        return model.step(start, rate, 0.0).sum()

    point = (jnp.linspace(1, 2, size), 1.5, 2.0)
    expected = jax.grad(lambda *x: exact(*x, 1.0).sum(), (0, 1, 2))(*point)

    @jax.jit
    def both(*point):
        _, linear = jax.linearize(solved, *point)
        return jax.linear_transpose(linear, *point)(1.0), linear(0 * point[0], 1.0, 0.0)

    reverse, forward = both(*point)
    np.testing.assert_allclose(np.hstack(reverse), np.hstack(expected), rtol=1e-3)
    np.testing.assert_allclose(forward, expected[1], rtol=1e-3)


def test_a_solver_with_no_error_estimate_takes_one_step():
    model = hj.ODEModel(lambda y, *_: -y, 0.25, solver="euler")
    assert hj.simulate(model, 2.0, cycles=1)[0] == 1.5


def test_a_step_function_may_be_a_module_over_any_pytree():
    class Scale(eqx.Module):
        factor: jax.Array

        def __call__(self, state, parameters, time):
            return (state[0] * self.factor, {"clock": state[1]["clock"] + time})

    def end(model):
        return hj.simulate(model, (1.0, {"clock": 0.0}), cycles=3)[0]

    model = hj.StepModel(Scale(jnp.asarray(2.0)), 0.5)
    assert end(model) == (8.0, {"clock": 1.5})
    assert eqx.filter_grad(lambda model: end(model)[0])(model).function.factor == 12.0


def test_a_runtime_check_that_holds_stays_quiet_in_a_sweep():
    model = hj.StepModel(lambda state, factor, time: factor * eqx.error_if(state, factor < 0, "negative"))
    found = hj.sweep(lambda factor: hj.simulate(model, 1.0, factor, cycles=2)[0], {"factor": [2.0, 3.0]})
    assert found["value"].values.tolist() == [4, 9]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hj.StepModel(3), "must be a function"),
        (lambda: hj.StepModel(lambda x, p, t: x, 0), "step_size must be"),
        (lambda: hj.StepModel(lambda x, p, t: x, grid=40), "Grid.ring"),
        (lambda: hj.StepModel(lambda x, p, t: x[:1]), r"returns an array of shape \(1,\)"),
        (lambda: hj.StepModel(lambda x, p, t: None), "returns nothing"),
        (lambda: hj.StepModel(lambda x, p, t: np.sin(x)), "cannot trace"),
        (lambda: hj.ODEModel(lambda x, p, t: x if x[0] > 0 else -x, 1), "cannot trace"),
        (lambda: hj.ODEModel(lambda x, p, t: x, 1, solver="Kvaerno"), "Did you mean 'Kvaerno"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(hj.InputError, match=message):
        hj.simulate(make(), np.ones(2), cycles=1)


def test_a_setting_covers_a_group_of_fields_and_must_leave_none_out():
    fields = {"wind": {"u": np.ones((3, 2), np.float32), "v": np.ones((3, 1), np.float32)}, "t": np.ones(3, np.float32)}
    found = broadcast_setting({"wind": 2.0, "t": 3.0}, fields, "inflation")
    assert jax.tree.map(lambda x: x.tolist(), found) == {"wind": {"u": [2, 2], "v": [2]}, "t": 3}
    with pytest.raises(hj.InputError, match=r"inflation must be one value or one per field, but it has none for .?t"):
        broadcast_setting({"wind": 2.0}, fields, "inflation")
    with pytest.raises(hj.InputError, match="it names 'wnd'"):
        broadcast_setting({"wnd": 2.0, "t": 3.0}, fields, "inflation")


def test_a_closure_finds_neighbours_along_each_axis_of_a_grid_with_faces():
    x = np.arange(24.0).reshape(2, 3, 4)
    grid = scattered_grid({"lat": x, "lon": x}, 3)
    model = hj.StateDependent(hj.StepModel(lambda state, *_: state, grid=grid), jnp.sum, neighbours=1)
    inputs = jax.jit(lambda x: model.inputs(model.start(x)))(x)
    assert inputs[:, 0, 1, 3].tolist() == [7, 7, 19, 3, 11, 6, 7]
