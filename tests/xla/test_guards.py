"""XLA's fault with shifts in place, and the guards that hide it under every switch."""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import hoopejax as hj
from hoopejax._xla import options, with_guards
from tests.xla.accelerators.sequence import in_sequence, lower

pytestmark = pytest.mark.usefixtures("quick_compile")
START = np.arange(12, dtype=np.float32)


@pytest.fixture(autouse=True)
def on_the_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def shift(x):
    """The new axis hides from XLA that the update reads the array that it writes."""
    x = jax.lax.optimization_barrier(x + 1)
    return jax.lax.dynamic_update_slice(x[None], x[None, :-1], (0, 1))


@pytest.mark.xfail(
    tuple(map(int, jaxlib.__version__.split(".")[:3])) < (0, 12, 2),
    reason="XLA overwrites entries before it reads them. The guard can go once the lowest JAX passes this",
    strict=True,
)
def test_xla_shifts_in_place_without_a_guard():
    np.testing.assert_array_equal(jax.jit(shift)(START), [[1, *range(1, 12)]])


@pytest.mark.parametrize("plain", [False, True])
def test_a_guarded_shift_and_its_derivative_are_right(plain):
    with options(plain=plain):
        values, slopes = jax.jit(lambda x: jax.jvp(lambda x: with_guards(shift, x), [x], [x]))(START)
    np.testing.assert_array_equal(values, [[1, *range(1, 12)]])
    np.testing.assert_array_equal(slopes, [[0, *range(11)]])


@pytest.mark.parametrize("plain", [False, True])
def test_a_models_own_step_is_guarded_under_the_users_jit_and_in_a_run(plain):
    model = hj.StepModel(lambda x, inflow, time: jnp.cumsum(x.at[1:].set(x[:-1]).at[0].set(inflow)) / 4)
    right = START
    for _ in range(2):
        right = np.cumsum([0.5, *right[:-1]]) / 4
    with options(plain=plain):
        twice = jax.jit(lambda x: model.step(model.step(x, 0.5, 0.0), 0.5, 1.0))(START)
        run = hj.simulate(model, START, 0.5, cycles=2)[0]
    np.testing.assert_allclose([twice, run], [right, right], rtol=1e-6)


def test_guards_do_not_pile_up_and_cost_a_gpu_no_conditional():
    once, twice = (lambda x: with_guards(shift, x)), (lambda x: with_guards(with_guards, shift, x))
    assert [str(jax.make_jaxpr(each)(START)).count("update_guard") for each in (once, twice)] == [1, 1]
    assert in_sequence(lower(once, START, platform="cuda"))[1] == 0
