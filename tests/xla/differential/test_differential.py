"""The generated cases, and the faults that they have found."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from benchmarks import plain
from hoopejax._xla import options, recompute_for_gradient
from tests.xla.differential import functions

pytestmark = pytest.mark.usefixtures("quick_compile")
MANY = [("functions", first, first + 10) for first in range(2, 62, 10)]
MANY += [("analyses", first, first + 6) for first in range(0, 24, 6)]


@pytest.mark.parametrize(
    ("kind", "first", "stop"),
    [("functions", 1, 2), ("analyses", 1, 2), *(pytest.param(*each, marks=pytest.mark.slow) for each in MANY)],
)
def test_every_path_gives_the_right_numbers(kind, first, stop):
    command = [sys.executable, "-m", "tests.xla.differential", kind, str(first), str(stop)]
    root, environment = Path(__file__).parents[3], os.environ | {"JAX_PLATFORMS": "cpu"}
    finished = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert finished.stdout.count(" cases, 0 differences") == stop - first


@pytest.mark.parametrize("block", [None, 1, 2])
def test_a_sweep_of_a_shift_in_place(block):
    def run(speed):
        return functions.upwind(speed * jnp.sin(jnp.arange(12.0)), functions.Given(speed, 0, 0))

    speeds = np.array([0.2, 0.3, 0.4])
    swept = hj.sweep(run, {"speed": speeds}, block=block, check=False, progress=False)
    tracers = speeds[:, None] * np.sin(np.arange(12.0))
    tracers[:, 1:] -= speeds[:, None] * np.diff(tracers)
    np.testing.assert_allclose(swept["value"], tracers, atol=1e-6)


@pytest.mark.parametrize(
    "operations", [[functions.cumulative, functions.upwind], [functions.lookup]], ids=["shift of a sum", "lookup"]
)
def test_steps_that_the_newest_jax_treats_otherwise(operations):
    """Under a bare `jit`, JAX 0.12.1 gets the first wrong. It keeps the second whole until it is lowered."""
    start, numbers = jnp.sin(jnp.arange(12.0)), np.array([0.3, 0.6], np.float32)

    def step(x, number, time=None):
        for operation in operations:
            x = operation(x, functions.Given(number, 0, 0))
        return x

    model = hj.StepModel(lambda x, parameters, time: step(x, parameters["number"]), grid=hj.Grid.ring(12))
    nothing = hj.Observations(np.full((2, 1), np.nan), 1.0, network=hj.Network(x=[0]))

    def assimilate(number):
        members = hj.Ensemble(jnp.stack([start, start]), {"number": jnp.full(2, number)})
        return hj.assimilate(model, hj.LETKF(), members, nothing).state.mean[-1]

    right = np.stack([step(step(start, number), number) for number in numbers])
    np.testing.assert_allclose(jax.vmap(assimilate)(numbers), right, atol=1e-6)
    np.testing.assert_allclose(hj.simulate(model, start, {"number": numbers[0]}, cycles=2)[0], right[0], atol=1e-6)
    swept = hj.sweep(lambda number: step(step(start, number), number), {"number": numbers}, progress=False)
    np.testing.assert_allclose(swept["value"], right, atol=1e-6)


@pytest.mark.parametrize("size", [12, 70])
def test_a_single_member_that_shifts_in_place_before_two_sums(size):
    """Under a bare `jit`, JAX 0.10.2 gets this wrong too."""

    def step(x, number, time=None):
        for operation in (functions.delay_line, functions.cumulative, functions.cumulative):
            x = operation(x, functions.Given(number, 0, 0))
        return x

    start, number, model = jnp.sin(jnp.arange(size, dtype=float)), jnp.float32(0.4), hj.StepModel(step)
    right = step(step(start, number), number)
    np.testing.assert_allclose(model.advance(start[None], number[None], 0.0, 2)[0], right, atol=1e-6)
    np.testing.assert_allclose(hj.simulate(model, start, number, cycles=2)[0], right, atol=1e-6)


def test_a_sweep_of_a_function_with_the_name_of_one_of_ours():
    @jax.jit
    def computed_once(x):
        return 2 * x

    swept = hj.sweep(lambda a: computed_once(a), {"a": np.arange(64.0)}, check=False, progress=False)
    np.testing.assert_array_equal(swept["value"], 2 * np.arange(64.0))


def test_a_sweep_of_an_fft_in_a_loop():
    def run(number):
        given = functions.Given(number, (3 * number).astype(int), 2)

        def step(x, _):
            return functions.while_loop(functions.delay_line(functions.fft(x, given), given), given), None

        return jax.lax.scan(step, number * jnp.sin(jnp.arange(70.0)), length=2)[0]

    numbers = np.array([0.2, 0.5, 0.9], np.float32)
    swept = hj.sweep(run, {"number": numbers}, block=3, check=False, progress=False)
    np.testing.assert_allclose(swept["value"], list(map(jax.jit(run), numbers)), atol=1e-5)


@pytest.mark.parametrize("switch", [None, True])
def test_the_gradient_of_a_single_member_that_shifts_in_place(switch):
    def step(x, number, time=None):
        return functions.nested(x, functions.Given(number, 0, 0))

    def as_a_member(x, number):
        return hj.StepModel(step).advance(x[None], number[None], 0.0, 1)[0]

    def slopes(once, row):
        def loss(x, number):
            return jax.lax.scan(lambda x, _: (once(x, number), None), x, length=2)[0] @ jnp.cos(jnp.arange(12.0))

        return jnp.append(*jax.grad(loss, (0, 1))(row[1:], row[0]))

    rows = np.random.default_rng(0).uniform(0.1, 0.9, (2, 13)).astype(np.float32)
    with jax.disable_jit():
        right = [slopes(step, row) for row in jnp.asarray(rows)]
    with options(plain=switch):
        mapped = jax.vmap(lambda row: slopes(lambda *given: recompute_for_gradient(as_a_member, *given), row))
        np.testing.assert_allclose(jax.jit(mapped)(rows), right, atol=1e-5)


@pytest.mark.parametrize(("members", "observed"), [(20, 5), (6, 14)])
def test_matrices_of_low_rank_under_vmap_and_when_lowered_with_the_workarounds_off(on_cpu, members, observed):
    """Gaps in the observations lower the rank. A sweep that falls back traces with them on and lowers without."""
    random, sites = np.random.default_rng(0), np.arange(observed) % 9
    state = random.normal(8, 1, (members, 9)).astype(np.float32)
    values = np.where(random.random((40, observed)) < 2 / observed, random.normal(8, 1, (40, observed)), np.nan)

    def analyse(row):
        observations = hj.Observations(row, 1.0, network=hj.Network(x=sites))
        return hj.LETKF(hj.GaussianTaper(3.0)).analyse(hj.Ensemble(state), observations, hj.Grid.ring(9)).ensemble.state

    def expected(row):
        weights = plain.gaussian_weights(plain.ring_distance(9, sites), 3.0) * ~jnp.isnan(row)
        return plain.analyse(state[:, None], state[:, sites], jnp.nan_to_num(row), weights)[:, 0]

    right, optimised = jax.jit(jax.vmap(expected))(values), {"xla_backend_optimization_level": 3}
    mapped = jax.jit(jax.vmap(analyse)).lower(values).compile(optimised)
    np.testing.assert_allclose(mapped(values), right, atol=1e-4)
    traced = jax.make_jaxpr(analyse)(values[0])
    with options(plain=True):
        single = jax.jit(lambda row: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, row)[0])
        np.testing.assert_allclose(list(map(single, values)), right, atol=1e-4)
