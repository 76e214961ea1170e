import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import hoopejax as hj
from tests.kalman import Linear

pytestmark = pytest.mark.usefixtures("quick_compile")
# The last points are out of every observation's reach, so each case has points with no local observation too.
SITES = {0: [0.0, 1.5, 2.0], 3: [0.0, 1.5, 2.0], 20: np.linspace(0, 2, 20)}


def cases(*quick):
    """Every combination. All but the `quick` ones are slow, since each takes a compilation."""
    every = itertools.product(["nohoope", "pso", "rtc"], SITES, ["fixed", "adaptive"])
    marked = [pytest.param(*case, marks=() if case in quick else pytest.mark.slow) for case in every]
    return pytest.mark.parametrize(("method", "observed", "inflation"), marked)


def problem(method, observed, inflation):
    """Settings, and a score of them that goes through three cycles with 10 members."""
    random, network = np.random.default_rng(0), hj.Network(x=SITES[observed])
    values = random.normal(2, 1, (3, len(network))) * (1 if observed else np.nan)
    values[1, 0] = np.nan
    settings = {
        "factors": np.array([1.3, 1.8]),
        "radius": np.array(1.0),
        "climatology": np.array([8.0, 2.0]),
        "error_std": np.full(len(network), 0.6),
        "state": random.normal(2, 1, (10, 12)),
        "forcing": random.normal(8, 1, (10, 12)),
    }

    def score(settings):
        climatology = hj.Climatology(*settings["climatology"])
        letkf = hj.LETKF(
            hj.GaussianTaper(settings["radius"]),
            {"fixed": hj.Multiplicative, "adaptive": hj.Adaptive}[inflation](*settings["factors"]),
            {"nohoope": None, "pso": hj.PSO(climatology), "rtc": hj.RTC(climatology)}[method],
        )
        observations = hj.Observations(values, settings["error_std"], network=network)
        result = hj.assimilate(
            hj.Lorenz96(12), letkf, hj.Ensemble(settings["state"], settings["forcing"]), observations
        )
        return jnp.sin(result.parameters.mean + result.state.mean).sum() + result.parameters.spread.sum()

    return settings, score


@cases(("nohoope", 0, "fixed"), ("pso", 20, "adaptive"), ("rtc", 3, "adaptive"))
def test_reverse_mode_matches_finite_differences_in_every_setting(float64, method, observed, inflation):
    settings, score = problem(method, observed, inflation)
    both = jax.jit(jax.value_and_grad(score))
    gradient = both(settings)[1]
    for name, value in settings.items():
        direction = np.random.default_rng(1).normal(size=value.shape)
        high, low = (both(settings | {name: np.asarray(value + step * direction)})[0] for step in (1e-5, -1e-5))
        assert np.sum(gradient[name] * direction) == pytest.approx(float(high - low) / 2e-5, rel=1e-6, abs=1e-7), name


@cases(("pso", 3, "adaptive"))
def test_gradients_are_finite_in_float32(method, observed, inflation):
    settings, score = problem(method, observed, inflation)
    gradient = ravel_pytree(jax.jit(jax.grad(score))(settings))[0]
    assert gradient.dtype == np.float32
    assert np.isfinite(gradient).all()
    assert np.abs(gradient).max() > 0.1


def test_forward_mode_reaches_a_models_constants(float64):
    random = np.random.default_rng(2)
    ensemble, observations = (
        hj.Ensemble(random.normal(size=(4, 5))),
        hj.Observations(random.normal(size=(3, 5)), 1.0),
    )

    @jax.jit
    def score_and_slope(forcing):
        def score(forcing):
            return hj.assimilate(hj.Lorenz96(5, forcing), hj.LETKF(), ensemble, observations).state.mean.sum()

        return jax.jvp(score, (forcing,), (1.0,))

    high, low = score_and_slope(8 + 1e-5)[0], score_and_slope(8 - 1e-5)[0]
    assert score_and_slope(8.0)[1] == pytest.approx(float(high - low) / 2e-5, rel=1e-7)


def test_a_cut_stops_the_gradient_at_every_nth_cycle(float64):
    """With no observations the mean after n cycles is aⁿ, and a cut leaves n a^(n-1) only the cycles since."""
    unobserved = hj.Observations(np.full((5, 1), np.nan), 1.0)

    def means(rate):
        ensemble = hj.Ensemble(np.array([[0.0], [2.0]]))
        return hj.assimilate(Linear(rate[None, None]), hj.LETKF(), ensemble, unobserved, gradient_cut=2).state.mean[
            :, 0
        ]

    cycles = np.arange(1, 6)
    np.testing.assert_allclose(jax.jacrev(means)(jnp.array(1.5)), [1, 2, 1, 2, 1] * 1.5 ** (cycles - 1))
