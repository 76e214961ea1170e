"""Reverse-mode gradients against central differences, in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hoopejax.models.speedy import Speedy
from tests.models.speedy.quick import quick_jit
from tests.models.speedy.restart import restarted

# The model has switches, and a difference that straddles one is no derivative; one over too short a span is
# rounding error. So the gradient has to agree with the difference over one of these spans.
SPANS = (1e-5, 1e-6, 1e-7, 1e-8)
LEADS = (1, 3, 36)


def _forecast(controls, model, state, thresholds):
    """The temperature at each lead, and the last state."""
    states = jax.tree.map(lambda x: x[None], model.add_increments(state, {"t": controls["t"]}))
    parameters = {
        "qthr1": (thresholds["qthr1"] + controls["qthr1"])[None],
        "qthr2": thresholds["qthr2"][None],
    }

    def step(states, _):
        states = model.advance(states, parameters, 0.0, 1)
        return states, jax.vmap(model.fields)(states)["t"][0]

    states, temperatures = jax.lax.scan(step, states, length=LEADS[-1])
    return temperatures[np.array(LEADS) - 1], jax.tree.map(lambda x: x[0], states)


forecast = quick_jit(_forecast)


@quick_jit
@jax.grad
def gradient(controls, weights, *case):
    return jnp.vdot(weights, _forecast(controls, *case)[0])


true_thresholds, at_rest = quick_jit(Speedy.convection_thresholds), quick_jit(Speedy.start_from_rest)


def no_controls(model):
    return {"t": np.zeros((8, *model.grid.shape)), "qthr1": np.zeros(model.grid.shape)}


def thresholds_of(model, state):
    """Low enough for there to be convection from the first step."""
    return {name: value / 2 for name, value in true_thresholds(model, state).items()}


def mismatches(model, state):
    """The relative error of a directional derivative, for each control and lead."""
    case, zero, random = (
        (model, state, thresholds_of(model, state)),
        no_controls(model),
        np.random.default_rng(0),
    )
    weights = random.standard_normal((len(LEADS), *zero["t"].shape))
    gradients = [gradient(zero, weights * one_lead[:, None, None, None], *case) for one_lead in np.eye(len(LEADS))]
    found = {}
    for name in zero:
        assert all(np.isfinite(each[name]).all() for each in gradients)
        direction = random.standard_normal(zero[name].shape)
        slopes = np.array([np.vdot(each[name], direction) for each in gradients])
        errors = []
        for span in SPANS:
            up, down = (np.asarray(forecast(zero | {name: h * direction}, *case)[0]) for h in (span, -span))
            errors.append(np.abs((weights * (up - down)).sum(axis=(1, 2, 3)) / (2 * span) / slopes - 1))
        found |= {(name, lead): error for lead, error in zip(LEADS, np.min(errors, axis=0), strict=True)}
    return found


def assert_gradients_match(model, state):
    assert {key: error for key, error in mismatches(model, state).items() if not error < 1e-5} == {}


@pytest.mark.parametrize("days", [0, 10])
@pytest.mark.slow
def test_on_a_small_planet(island, float64, days):
    model = Speedy(island, truncation=10)
    state = at_rest(model)
    for _ in range(days):
        state = forecast(no_controls(model), model, state, thresholds_of(model, state))[1]
    assert_gradients_match(model, state)


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("start", ["rest", "restart"])
def test_on_the_earth(fortran, earth, float64, start):
    model, state = restarted(earth, fortran("restart"))
    assert_gradients_match(model, model.start_from_rest() if start == "rest" else state)


@pytest.mark.slow
def test_through_the_start_and_to_every_constant_in_float32(island):
    model = Speedy(island, truncation=10)
    fields = model.fields(model.start_from_rest())

    def rain(model, fields):
        means = model.run(model.start_from_fields(fields, "1982-07-01"), 36)[1]
        return jnp.mean(means["precipitation"])

    by_model, by_fields = jax.jit(jax.grad(rain, argnums=(0, 1)))(model, fields)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((by_model, by_fields)))
    assert by_model.physics.surface_fluxes.sea_exchange > 0
    assert by_fields["q"].sum() > 0


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_step_lowers_with_full_precision(island, platform):
    model = Speedy(island, truncation=10)
    state = jax.eval_shape(Speedy.start_from_rest, model)
    text = jax.jit(Speedy.step).trace(model, state).lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert "custom_call" not in text
