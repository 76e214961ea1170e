"""Forcing, noise, bounds and carried leaves all at once, and states shaped like those of other libraries."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from hoopejax.models.speedy import Boundary

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM, KEY, GRID = np.random.default_rng(0), jax.random.key(0), hj.Grid.ring(4)
RAIN, VALUES = RANDOM.exponential(size=(8, 4)), RANDOM.exponential(size=(4, 2))
STATE = {"water": RANDOM.exponential(size=(5, 4)), "count": np.arange(5), "cache": np.ones((5, 3))}
ENSEMBLE = hj.Ensemble(STATE, {"leak": RANDOM.normal(-1, 0.3, 5)})
OBSERVED = hj.Observations(VALUES, 0.5, network=hj.Network(x=[0, 2], variable="water"))
LETKF = hj.LETKF(hj.GaussianTaper(1.0), constraint=hj.RTC(hj.Climatology(0.3, 0.1, physical=True)))


def slope(state, given, time):
    return {"water": given["rain"] - given["leak"] * state["water"], "cache": 0 * state["cache"]}


def step(state, given, time):
    return state | {"water": state["water"] + slope(state, given, time)["water"]}


KINDS = {
    "step": hj.StepModel(step, grid=GRID),
    "ode": hj.ODEModel(slope, 1.0, solver="Euler", grid=GRID),
    "external": hj.ExternalModel(step, grid=GRID),
}


def wrapped(kind, noise=0.4):
    model = hj.Forced(hj.View(KINDS[kind], carried="cache"), {"rain": RAIN}, multiplicative=0.3)
    return hj.Bounded(hj.BoundedState(hj.Noisy(model, additive={"water": noise}), 0, 2.5), 0, 1, by="transform")


def smooth(kind, start=ENSEMBLE, rows=slice(None), noise=0.4):
    options = {"key": KEY, "smoother": hj.Smoother(1), "save": hj.Save(members=True)}
    return hj.assimilate(wrapped(kind, noise), LETKF, start, OBSERVED[rows], **options)


def all_runs(kind):
    result = smooth(kind, smooth(kind, rows=slice(2)).final, slice(2, None))
    ahead = hj.forecast(wrapped(kind), result.final.ensemble, cycles=3, start_time=4.0, key=KEY)
    one = jax.tree.map(lambda x: x[0], ENSEMBLE)
    free = hj.simulate(wrapped(kind), one.state, one.parameters, cycles=8, key=KEY)[1]
    return result.state.members, result.smoothed.state.members, ahead.state, free


@pytest.fixture(scope="module")
def by_step():
    return all_runs("step")


def test_a_resumed_run_is_the_whole_one_and_keeps_its_bounds(by_step):
    whole = smooth("step")
    np.testing.assert_allclose(by_step[0]["water"], whole.state.members["water"][2:], atol=1e-5)
    np.testing.assert_allclose(by_step[1]["water"], whole.smoothed.state.members["water"][2:], atol=1e-5)
    assert all(x.min() >= 0 and x.max() <= 2.5 for x in jax.tree.leaves(by_step))
    assert by_step[2]["water"].max() == 2.5
    assert (whole.final.ensemble.state["count"] == STATE["count"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ode", "external"])
def test_every_kind_of_model_gives_the_same(kind, by_step):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5), all_runs(kind), by_step)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_they_can_be_swept_and_differentiated(kind, float64):
    def total(noise):
        return smooth(kind, noise=noise).smoothed.state.mean["water"].sum()

    noises = 0.4 + 1e-6 * np.arange(-4, 5)
    mapped = np.asarray(jax.jit(jax.vmap(total))(noises))
    np.testing.assert_allclose(hj.sweep(total, {"noise": noises})["value"], mapped, rtol=1e-11)
    if kind != "external":
        assert jax.grad(total)(0.4) == pytest.approx((mapped[5] - mapped[3]) / 2e-6, rel=1e-5)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass
class Staggered:
    """An array with a static offset, in a node that does not name its children."""

    data: jax.Array
    offset: tuple

    def tree_flatten(self):
        return (self.data,), self.offset

    @classmethod
    def tree_unflatten(cls, offset, children):
        return cls(*children, offset)


def test_unnamed_containers_are_analysed_like_a_dict():
    u, v = RANDOM.normal(size=(2, 5, 4))
    network, letkf = hj.Network(x=[0, 2]), hj.LETKF(hj.GaussianTaper(1.0), hj.Multiplicative(1.1))
    model = hj.Noisy(hj.StepModel(lambda x, *_: jax.tree.map(jnp.sin, x), grid=GRID), additive=0.1)
    observed = hj.Observations(VALUES, 0.5, network=network, operator=lambda x: jax.tree.leaves(x)[0][::2])
    named, unnamed = (
        hj.assimilate(model, letkf, hj.Ensemble(state), observed, key=KEY)
        for state in ({"u": u, "v": v}, (Staggered(u, (1, 0.5)), Staggered(v, (0.5, 1))))
    )
    assert unnamed.final.ensemble.state[1].offset == (0.5, 1)
    np.testing.assert_allclose(*(jax.tree.leaves(x.state.mean) for x in (named, unnamed)), atol=1e-6)
    assert len(hj.io.to_dataset(unnamed, GRID).data_vars) == 4


@pytest.mark.slow
def test_speedy_takes_a_forcing_and_noise():
    speedy = hj.Speedy(Boundary.aquaplanet(), truncation=5)
    start = speedy.start_from_rest()
    rows = {"qthr1": np.array([1.0, 30.0]), "qthr2": np.array([0.5, 20.0])}
    model = hj.BoundedState(hj.Noisy(hj.Forced(speedy, rows), additive={"t": 0.5}), upper={"t": 400.0})
    quiet, noisy = (hj.simulate(model, start, cycles=2, key=key)[1]["t"] for key in (None, KEY))
    _, first = hj.simulate(speedy, start, {name: x[0] for name, x in rows.items()}, cycles=1)
    np.testing.assert_allclose(quiet[0], first["t"][0], rtol=1e-6)
    # Truncation keeps the noise's 36 or so spherical harmonics, of one for each point.
    kept = np.sqrt(36 / np.prod(speedy.grid.shape))
    assert np.std(noisy[0] - quiet[0]) == pytest.approx(0.5 * kept, rel=0.3)
