import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM = np.random.default_rng(0)
FORCING = RANDOM.normal(8, 2, 7)


def one_scale(x, forcing):
    k = np.arange(len(x))
    return -x[k - 1] * (x[k - 2] - x[(k + 1) % len(x)]) - x + forcing


def two_scale(state):
    x, v = state["x"], state["v"].ravel()
    n = np.arange(180)
    small = -v[(n + 1) % 180] * (v[(n + 2) % 180] - v[n - 1]) - v + x[n // 20]
    return {"x": one_scale(x, 14 - 2 / 20 * state["v"].sum(1)), "v": small.reshape(9, 20) / 0.7}


def lorenz63(x):
    return jnp.stack([10 * (x[1] - x[0]), 30 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]])


@pytest.mark.parametrize(
    ("model", "state", "parameters", "field"),
    [
        (hj.Lorenz96(7, step_size=0.001), RANDOM.normal(2, 3, 7), FORCING, lambda x: one_scale(x, FORCING)),
        (
            hj.TwoScaleLorenz96(),
            {"x": RANDOM.normal(2, 3, 9), "v": RANDOM.normal(size=(9, 20))},
            None,
            two_scale,
        ),
        (hj.Lorenz63(step_size=0.0005), np.array([1.0, 2.0, 20.0]), {"rho": 30.0}, lorenz63),
    ],
    ids=["Lorenz96", "two-scale", "Lorenz63"],
)
def test_a_free_run_agrees_with_diffrax(float64, model, state, parameters, field):
    _, found = hj.simulate(model, state, parameters, cycles=2, interval=0.1)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda time, y, arguments: field(y)),
        diffrax.Tsit5(),
        0.0,
        0.2,
        0.001,
        state,
        saveat=diffrax.SaveAt(ts=jnp.array([0.1, 0.2])),
        stepsize_controller=diffrax.PIDController(rtol=1e-12, atol=1e-12),
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), found, solution.ys)


def test_the_effective_forcing_makes_the_one_scale_tendency_exact(float64):
    nature, state = (
        hj.TwoScaleLorenz96(),
        {"x": jnp.arange(9.0), "v": jnp.cos(jnp.arange(180.0)).reshape(9, 20)},
    )
    found = hj.Lorenz96(9).tendency(state["x"], nature.effective_forcing(state), 0.0)
    np.testing.assert_allclose(found, two_scale(state)["x"], atol=1e-12)
