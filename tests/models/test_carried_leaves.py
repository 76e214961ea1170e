"""States that hold more than their fields."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj

pytestmark = pytest.mark.usefixtures("quick_compile")
RANDOM, GRID = np.random.default_rng(0), hj.Grid.ring(6)
DYE = RANDOM.normal(size=(5, 6))
OBSERVED = hj.Observations(RANDOM.normal(size=(3, 2)), 0.5, network=hj.Network(x=[1, 4], variable="dye"))
LETKF = hj.LETKF(hj.GaussianTaper(1.0), hj.Multiplicative(1.2))
EXTRAS = {
    "count": np.arange(5, dtype=np.int16) + 1000,
    "wet": DYE > 0,
    "key": jax.random.split(jax.random.key(0), 5),
    "seed": jax.random.key_data(jax.random.split(jax.random.key(1), 5)),
    "spectrum": np.fft.rfft(DYE).astype(np.complex64),
    "cache": {"old": np.float32(DYE), "profile": np.float32(DYE[:, :4])},
}


def fade(state, parameters, time):
    return {**state, "dye": 0.9 * state["dye"], "count": state["count"] + 1}


class Fade(hj.Model):
    step_size, grid = 1.0, GRID

    def step(self, state, parameters, time):
        return fade(state, parameters, time)


@pytest.fixture(scope="module")
def plain():
    model = hj.StepModel(lambda state, *_: {"dye": 0.9 * state["dye"]}, grid=GRID)
    return hj.assimilate(model, LETKF, hj.Ensemble({"dye": DYE}), OBSERVED)


def assert_carried(state, counted):
    for name, leaf in (EXTRAS | {"count": EXTRAS["count"] + counted}).items():
        for found, wanted in zip(*map(jax.tree.leaves, (state[name], leaf)), strict=True):
            assert (found == wanted).all()
            assert found.dtype == wanted.dtype or found.dtype in (np.float64, np.complex128)


@pytest.mark.parametrize("kind", ["subclass", "step", "ode", "callback", "loop"])
def test_what_is_no_field_is_carried_and_changes_nothing(kind, plain):
    def slope(state, *_):
        cache = jax.tree.map(jnp.zeros_like, state["cache"])
        return {"dye": -0.1 * state["dye"], "count": jnp.zeros_like(state["count"]), "cache": cache}

    model = {
        "subclass": Fade(),
        "step": hj.StepModel(fade, grid=GRID),
        "ode": hj.ODEModel(slope, 1.0, solver="Euler", grid=GRID),
    }.get(kind, hj.ExternalModel(fade, grid=GRID))
    run = hj.assimilate_external if kind == "loop" else hj.assimilate
    options = {"smoother": hj.Smoother(1), "gradient_cut": 2} if kind == "step" else {}
    result = run(hj.View(model, carried="cache"), LETKF, hj.Ensemble({"dye": DYE, **EXTRAS}), OBSERVED, **options)
    assert list(result.state.mean) == ["dye"]
    np.testing.assert_allclose(result.state.mean["dye"], plain.state.mean["dye"], atol=1e-6)
    assert_carried(result.final.ensemble.state, 0 if kind == "ode" else 3)


def test_carried_leaves_pass_through_free_runs_sweeps_and_gradients():
    model, ensemble = hj.View(Fade(), carried="cache"), hj.Ensemble({"dye": DYE, **EXTRAS})
    last, series = hj.simulate(model, jax.tree.map(lambda x: x[0], ensemble.state), cycles=4)
    assert (last["count"], last["count"].dtype, list(series)) == (1004, np.int16, ["dye"])
    np.testing.assert_allclose(hj.forecast(model, ensemble, cycles=2).state["dye"][1], 0.81 * DYE, rtol=1e-6)

    def spread(factor):
        return (
            hj.assimilate(model, hj.LETKF(None, hj.Multiplicative(factor)), ensemble, OBSERVED)
            .state.spread["dye"]
            .sum()
        )

    swept = hj.sweep(spread, {"factor": 1.1 + 0.01 * np.arange(-4, 5)})["value"].values
    assert jax.grad(spread)(1.1) == pytest.approx((swept[5] - swept[3]) / 0.02, rel=1e-3)


def test_an_array_off_the_grid_is_left_alone_with_a_note(plain, caplog):
    state = {"dye": DYE, "count": EXTRAS["count"], "profile": EXTRAS["cache"]["profile"]}
    result = hj.assimilate(Fade(), LETKF, hj.Ensemble(state), OBSERVED)
    np.testing.assert_array_equal(result.final.ensemble.state["profile"], state["profile"])
    np.testing.assert_allclose(result.state.mean["dye"], plain.state.mean["dye"], atol=1e-6)
    assert "'profile' will not be analysed" in caplog.text


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Spectral:
    coefficients: jax.Array
    steps: jax.Array


def test_a_spectral_state_is_analysed_through_a_view(plain):
    stepped = hj.StepModel(lambda state, *_: Spectral(0.9 * state.coefficients, state.steps + 1))
    ensemble = hj.Ensemble(Spectral(EXTRAS["spectrum"], np.zeros(5, int)))
    with pytest.raises(hj.InputError, match="Say what the real fields are"):
        hj.assimilate(stepped, hj.LETKF(), ensemble, hj.Observations(np.ones((1, 4)), 1.0))
    model = hj.View(
        stepped,
        fields=lambda state: {"dye": jnp.fft.irfft(state.coefficients)},
        add_increments=lambda state, change: Spectral(state.coefficients + jnp.fft.rfft(change["dye"]), state.steps),
        grid=GRID,
    )
    final = hj.assimilate(model, LETKF, ensemble, OBSERVED).final.ensemble.state
    np.testing.assert_allclose(np.fft.irfft(final.coefficients), plain.final.ensemble.state["dye"], atol=2e-6)
    assert (final.steps == 3).all()


@pytest.mark.parametrize("kind", [hj.StepModel, hj.ExternalModel, hj.ODEModel])
def test_fields_written_without_a_point_are_still_fields(kind):
    def slope(state, *_):
        return {"x": state["v"], "v": -state["x"], "t": 1}

    def euler(state, *_):
        return jax.tree.map(lambda x, change: x + 0.5 * change, state, slope(state))

    model = kind(slope, 0.5, solver="Euler") if kind is hj.ODEModel else kind(euler, 0.5)
    series = hj.simulate(model, {"x": 1, "v": 0.0, "t": 0}, cycles=2)[1]
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(series)) == {"x": [1, 0.75], "v": [-0.5, -1], "t": [0.5, 1]}


def test_a_vector_field_may_move_complex_numbers():
    model = hj.ODEModel(lambda state, *_: {"wave": 2j * state["wave"], "x": state["wave"].real}, 1.0, solver="Euler")
    last = hj.simulate(model, {"wave": 1 + 0j, "x": 0.0}, cycles=2)[0]
    assert (last["wave"], last["x"]) == ((1 + 2j) ** 2, 2)


def test_a_misspelt_name_is_refused():
    with pytest.raises(hj.InputError, match=r"Did you mean 'cache\.old'"):
        hj.forecast(hj.View(Fade(), carried="cache.odl"), hj.Ensemble({"dye": DYE, **EXTRAS}), cycles=1)
