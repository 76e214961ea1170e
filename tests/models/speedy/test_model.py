"""The model's interface, in float32 on a small grid."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hoopejax import InputError
from hoopejax.models.speedy import Boundary, Convection, Speedy
from hoopejax.models.speedy._constants import EARTH_RADIUS, GAS_CONSTANT, ROTATION_RATE
from hoopejax.models.speedy._damping import Damping
from tests.models.speedy.quick import quick_jit

advance = quick_jit(Speedy.advance, static_argnums=4)


@pytest.fixture(scope="module")
def model(island):
    return Speedy(island, truncation=10)


def forecast(model, state, qthr1, qthr2, periods):
    """Two members, `periods` times six hours later. One compilation serves every test."""
    states = jax.tree.map(lambda x: jnp.stack([x, x]), state)
    for _ in range(periods):
        states = advance(model, states, {"qthr1": np.array(qthr1), "qthr2": np.array(qthr2)}, 0.0, 9)
    return [jax.tree.map(lambda x, member=member: x[member], states) for member in range(2)]


@pytest.fixture(scope="module")
def rest(model):
    return quick_jit(lambda model: model.start_from_rest("1984-02-25T06:00"))(model)


@pytest.fixture(scope="module")
def state(model, rest):
    return forecast(model, rest, [8, 8], [6, 6], 20)[0]


def smooth(model):
    """A pattern that the truncation keeps whole."""
    latitude, longitude = np.radians(model.latitudes)[:, None], np.radians(model.longitudes)
    return np.cos(latitude) ** 2 * np.cos(2 * longitude) + np.sin(latitude)


def test_a_run_keeps_its_date_its_mass_and_its_precision(model, rest, state):
    assert model.date(state) == np.datetime64("1984-03-01T06:00")
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"float32", "int32"}
    start, end = model.fields(rest), model.fields(state)
    assert np.abs(start["u"]).max() == 0
    assert 10 < np.abs(end["u"]).max() < 100
    assert np.vdot(model.area_weights, end["ps"]) == pytest.approx(np.vdot(model.area_weights, start["ps"]), rel=1e-3)
    means = {name: np.vdot(model.area_weights, flux) for name, flux in model.diagnostics(state).items()}
    assert 1 < means["precipitation"] < 6
    assert 200 < means["outgoing_longwave"] < 280


def test_a_date_may_come_from_xarray(model):
    time = xr.DataArray(np.array(["1984-03-01T06:00"], "datetime64[ns]"))[0]
    for date in (time, time.to_numpy()):
        assert model.date(model.start_from_rest(date)) == np.datetime64("1984-03-01T06:00")


def test_each_member_has_its_own_thresholds(model, state):
    low, high = forecast(model, state, [2, 30], [2, 30], 1)
    swapped = forecast(model, state, [30, 2], [30, 2], 1)
    jax.tree.map(np.testing.assert_array_equal, [high, low], swapped)
    rain = [model.diagnostics(member)["convective_precipitation"].mean() for member in (low, high)]
    assert rain[0] > 2 * rain[1]


@given(st.lists(st.floats(-1e30, 1e30) | st.floats(-30, 30), min_size=4, max_size=4))
def test_no_threshold_gives_nan(model, state, values):
    members = forecast(model, state, values[:2], values[2:], 1)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(members))


def test_true_thresholds_are_a_share_of_saturation(model, state):
    fields, thresholds = jax.tree.map(np.asarray, (model.fields(state), model.convection_thresholds(state)))
    for name, level in {"qthr1": -1, "qthr2": -2}.items():
        celsius = fields["t"][level] - 273.15
        vapour = 611.2 * np.exp(17.67 * celsius / (celsius + 243.5))  # Bolton's fit, over water.
        saturation = 622 * vapour / (model.sigma[level] * fields["ps"] - 0.378 * vapour)
        np.testing.assert_allclose(thresholds[name][celsius > 0], 0.9 * saturation[celsius > 0], rtol=0.005)


def test_zero_increments_change_nothing(model, state):
    zero = jax.tree.map(np.zeros_like, model.fields(state))
    jax.tree.map(np.testing.assert_array_equal, model.add_increments(state, zero), state)
    jax.tree.map(np.testing.assert_array_equal, model.add_increments(state, {}), state)


def test_increments_appear_in_the_fields(model, state):
    before = model.fields(state)
    column = np.linspace(0.5, 1, 8)[:, None, None]
    spin = np.cos(np.radians(model.latitudes))[:, None] + 0 * smooth(model)
    increments = {"u": 2 * column * spin, "v": column * spin, "t": column * smooth(model)}
    increments |= {"q": 0.1 * increments["t"], "ps": before["ps"] * np.expm1(0.002 * smooth(model))}
    after = model.fields(model.add_increments(state, increments))
    for name, increment in increments.items():
        np.testing.assert_allclose(after[name] - before[name], increment, atol=1e-3 * np.abs(increment).max())


def test_cycles_of_noisy_increments_leave_the_leapfrog_stable(model, state):
    random, sizes = np.random.default_rng(0), {"u": 1, "v": 1, "t": 1, "q": 0.1, "ps": 100}
    for _ in range(20):
        noise = {k: sizes[k] * random.standard_normal(x.shape) for k, x in model.fields(state).items()}
        state = forecast(model, model.add_increments(state, noise), [8, 8], [6, 6], 1)[0]
    now, ahead = model.fields(state), model.fields(state._replace(now=state.ahead))
    assert np.abs(now["u"]).max() < 100
    assert np.std(ahead["t"] - now["t"]) < 0.2


def test_a_balanced_flow_started_from_fields_stays_as_it_is():
    """An isothermal atmosphere in solid rotation is a steady solution of the primitive equations."""
    inviscid = Damping(diffusion_time=1e30, stratospheric_drag_time=1e30)
    model = Speedy(Boundary.aquaplanet(), truncation=10, physics=False, damping=inviscid)
    latitude, speed, zero = np.radians(model.latitudes)[:, None], 30.0, np.zeros((8, *model.grid.shape))
    fall = (EARTH_RADIUS * ROTATION_RATE + speed / 2) * speed * np.sin(latitude) ** 2 / (GAS_CONSTANT * 270)
    fields = {"u": zero + speed * np.cos(latitude), "v": zero, "t": zero + 270, "q": zero + 1}
    fields["ps"] = zero[0] + 1e5 * np.exp(-fall)
    state, _ = quick_jit(lambda fields: model.run(model.start_from_fields(fields, "2001-01-01"), 72))(fields)
    assert model.date(state) == np.datetime64("2001-01-03")
    for name, tolerance in {"u": 0.01, "v": 0.01, "t": 0.01, "q": 1e-4, "ps": 2.0}.items():
        np.testing.assert_allclose(model.fields(state)[name], fields[name], atol=tolerance, err_msg=name)


@pytest.mark.slow
def test_step_run_and_advance_agree_and_the_true_thresholds_are_those_of_none(island, float64):
    model = Speedy(island, truncation=10)
    state = stepped = model.run(model.start_from_rest(), 9)[0]
    rain = 0
    for _ in range(9):
        stepped = model.step(stepped, model.convection_thresholds(stepped))
        rain += model.diagnostics(stepped)["precipitation"] / 9
    ran, means = model.run(state, 9)
    advanced = model.advance(jax.tree.map(lambda x: x[None], state), None, 0.0, 9)
    np.testing.assert_allclose(means["precipitation"], rain, atol=1e-8)
    for other in (ran, jax.tree.map(lambda x: x[0], advanced)):
        np.testing.assert_allclose(model.fields(other)["t"], model.fields(stepped)["t"], rtol=1e-12)


def test_a_boundary_on_another_grid_is_interpolated(island):
    model = Speedy(island, truncation=21)
    latitude, longitude = model.latitudes[:, None], model.longitudes
    hill = np.exp(-(((latitude - 30) / 25) ** 2) - ((longitude - 100) / 40) ** 2)
    np.testing.assert_allclose(model.orography, 2500 * hill**2, atol=40)
    assert not ((model.land_fraction > 0) & (model.land_fraction < 0.1)).any()


BAD_CALLS = {
    "read_speedy_boundary": lambda model, state: Speedy("earth"),
    "truncation": lambda model, state: Speedy(Boundary.aquaplanet(), truncation=2),
    "divides 86400": lambda model, state: Speedy(Boundary.aquaplanet(), steps_per_day=7),
    "physics is a Convection": lambda model, state: Speedy(Boundary.aquaplanet(), physics=Convection()),
    "Convection.relaxation_time": lambda model, state: Convection(relaxation_time=0),
    "one number": lambda model, state: Convection(entrainment=[1, 2]),
    "land_temperature is nan": lambda model, state: dataclasses.replace(
        Boundary.aquaplanet(), land_fraction=np.ones((48, 96))
    ),
    "snow_depth has shape": lambda model, state: dataclasses.replace(Boundary.aquaplanet(), snow_depth=[0]),
    "cannot be read": lambda model, state: model.start_from_rest("1982-02-30"),
    "between steps": lambda model, state: model.start_from_rest("1982-01-01T01:00"),
    "all of": lambda model, state: model.start_from_fields({"t": 1}, "1982-01-01"),
    "in Pa": lambda model, state: model.start_from_fields(
        model.fields(state) | {"ps": np.full(model.grid.shape, 1000)}, "1982-01-01"
    ),
    "any of": lambda model, state: model.add_increments(state, {"T": 1}),
    "has shape": lambda model, state: model.add_increments(state, {"t": np.zeros(model.grid.shape)}),
    "both of": lambda model, state: model.step(state, {"qthr1": 5}),
    "qthr2.*has shape": lambda model, state: model.step(state, {"qthr1": 5, "qthr2": np.zeros(3)}),
    "members first": lambda model, state: model.advance(state, None, 0.0, 1),
    "one member's state": lambda model, state: model.step(jax.tree.map(lambda x: x[None], state)),
    "not on the grid": lambda model, state: Speedy(Boundary.aquaplanet(), truncation=21).step(state),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input(model, state, message):
    with pytest.raises(InputError, match=message):
        BAD_CALLS[message](model, state)


def test_importing_starts_no_backend_and_loads_no_edge():
    code = (
        "import sys, jax, hoopejax.models.speedy;"
        "jax.config.update('jax_num_cpu_devices', 3);"
        "print(jax.device_count('cpu'), jax.config.jax_enable_x64, {'xarray', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "3 False set()\n"
