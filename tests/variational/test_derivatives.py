"""The derivative of 4D-Var's minimum, against finite differences and a closed form."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

POINTS, CYCLES, MEMBERS = 8, 6, 6
SETTINGS = np.array([0.8, 1.2, 1.0, 0.4, 0.2, 1.0, 0.7, 1.0, 1.0])


class Ring(hj.Model):
    """Lorenz96 by the midpoint rule, with a factor on its advection. The forcing is the parameter."""

    advection: jax.Array
    step_size: float = eqx.field(static=True, default=0.025)
    grid: hj.Grid = eqx.field(static=True, default=hj.Grid.ring(POINTS))

    def step(self, state, parameters, time):
        def tendency(x):
            return self.advection * (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + parameters

        return state + self.step_size * tendency(state + self.step_size / 2 * tendency(state))


def problem(settings, kind, window):
    """The arguments of `assimilate`, with the default settings of the search, and the truth."""
    std, radius, parameter_std, weight, model_error, advection, error, values, first_guess = settings
    random = np.random.default_rng(0)
    start, model = 2 + 3 * random.standard_normal(POINTS), Ring(advection)
    truth = hj.simulate(Ring(np.ones(())), start, parameters=8.0, cycles=CYCLES, interval=0.1)[1]
    observed = jnp.sinh((truth + random.standard_normal(truth.shape)) / 8) * 8
    rows = hj.Observations(
        values * observed,
        error,
        operator=lambda x: 8 * jnp.sinh(x / 8),
        interval=0.1,
        mask=random.random(truth.shape) > 0.3,
    )
    members = start + random.standard_normal((MEMBERS, POINTS))
    ensemble = hj.Ensemble(first_guess * members, 7 + random.standard_normal(MEMBERS))
    background, options = hj.StaticCovariance(std, parameter_std, radius=radius), {}
    if "hybrid" in kind:
        background = hj.HybridCovariance(background, hj.EnsembleCovariance(2 * radius), weight)
        options |= {"companion": hj.LETKF(), "climatology": hj.Climatology(7.5, 2.0)}
    if "weak" in kind:
        options["model_error"] = hj.StaticCovariance(model_error)
    return model, hj.FourDVar(background, window=window, **options), ensemble, rows, truth


def analyses(settings, kind, window):
    """A short run's error, its likelihood, its mean spread and its cost."""
    *arguments, truth = problem(settings, kind, window)
    result = hj.assimilate(*arguments)
    errors = hj.rmse(result.state.mean, truth) + result.parameters.mean.mean()
    return jnp.stack([errors, result.log_likelihood, result.state.spread.mean(), result.details.cost.sum()])


def differences(function):
    """Central differences, with the settings on the last axis."""
    steps = 1e-2 * np.diag(SETTINGS)
    slopes = [(function(SETTINGS + step) - function(SETTINGS - step)) / (2 * step.sum()) for step in steps]
    return np.stack(slopes, -1)


def test_the_gradient_of_one_window_matches_finite_differences():
    def mean_square(settings):
        model, method, ensemble, rows, _ = problem(settings, "static", 1)
        return jnp.mean(method.analyse(model, ensemble, rows[:1]).state.mean ** 2)

    both = jax.jit(jax.value_and_grad(mean_square))
    np.testing.assert_allclose(both(SETTINGS)[1], differences(lambda settings: both(settings)[0]), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "window", "jacobian"),
    [("static", 3, jax.jacrev), ("weak hybrid", 2, jax.jacrev), ("weak", 3, jax.jacfwd), ("hybrid", 0, jax.jacfwd)],
)
def test_every_derivative_matches_finite_differences(kind, window, jacobian):
    function = functools.partial(analyses, kind=kind, window=window)
    expected, found = differences(jax.jit(function)), jax.jit(jacobian(function))(SETTINGS)
    for slopes, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(slopes, wanted, rtol=0.01, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("unit", [1.0, pytest.param(1e-25, marks=pytest.mark.slow)])
def test_mapped_gradients_of_one_value_have_their_closed_form(unit):
    """The analysis is 3 b² / (b² + 1), and the model closes over its traced constant."""

    def analysis(std, factor):
        model = hj.StepModel(lambda x, parameters, time: factor * x)
        rows = hj.Observations([[3 * unit]], unit)
        found = hj.FourDVar(hj.StaticCovariance(std * unit)).analyse(model, hj.Ensemble(np.zeros((1, 1))), rows)
        return found.state.mean[0, 0] / unit

    stds = np.array([0.5, 1.0, 2.0])
    in_std, in_factor = jax.jit(jax.vmap(jax.grad(analysis, (0, 1)), (0, None)))(stds, 1.0)
    np.testing.assert_allclose(in_std, 6 * stds / (stds**2 + 1) ** 2, rtol=1e-4)
    np.testing.assert_allclose(in_factor, stds * in_std, rtol=1e-4)
