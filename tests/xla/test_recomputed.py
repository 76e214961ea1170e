"""`recompute_for_gradient` against the plain function, under each transformation, and what XLA's kernels can hold."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from hoopejax._xla import _kernels, is_plain, one_kernel, recompute_for_gradient, vmap_last

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")

X = np.random.default_rng(0).normal(size=(3, 5))


def run(wrap, x):
    """A loop with a counter, a closed-over value, a gather, a product, and a value that nothing moves."""

    def cycle(carry):
        index, y, still = carry
        for _ in range(2):
            y = jnp.sin(y) * x[0] + y.sum() / 9
        return index + 1, jnp.tanh(y[np.array([0, 0, 1, 4, 2])] @ np.tri(5)) * index + still, still / 2

    return jax.lax.scan(lambda carry, _: (wrap(cycle, carry), None), (1, x, 1.0), length=3)[0][1].sum()


def transposed_jacobian(function, x):
    linear = jax.linearize(function, x)[1]
    return jax.linear_transpose(jax.vmap(linear), X)(np.arange(3.0))


@pytest.mark.parametrize(
    "transformed",
    [
        lambda f: jax.value_and_grad(f)(X[0]),
        lambda f: jax.jacfwd(f)(X[0]),
        lambda f: jax.vmap(jax.grad(f))(X),
        lambda f: jax.grad(lambda x: jax.vmap(f, 1)(x) @ np.arange(3.0))(X.T),
        pytest.param(lambda f: jax.hessian(f)(X[0]), marks=pytest.mark.slow),
        pytest.param(lambda f: jax.grad(lambda x: jax.jvp(f, (x,), (x**2,))[1])(X[0]), marks=pytest.mark.slow),
        lambda f: vmap_last(jax.grad(f))(X.T),
        lambda f: transposed_jacobian(f, X[0]),
    ],
    ids=["grad", "jacfwd", "vmap of grad", "grad of vmap", "hessian", "grad of jvp", "lanes", "transpose of vmap"],
)
def test_it_transforms_as_the_plain_function_does(transformed):
    ours, plain = (
        jax.jit(lambda w=w: transformed(functools.partial(run, w)))()
        for w in (recompute_for_gradient, lambda f, x: f(x))
    )
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-13), ours, plain)
    assert all(np.any(leaf) for leaf in jax.tree.leaves(plain))


@pytest.mark.skipif(is_plain(), reason="the workarounds are off")
def test_only_a_small_backward_pass_on_a_cpu_becomes_kernels():
    def has_kernel(function, x, platform="cpu"):
        return (
            'xla_cpu_small_call = "true"' in jax.jit(function).trace(x).lower(lowering_platforms=(platform,)).as_text()
        )

    function = functools.partial(run, recompute_for_gradient)
    assert has_kernel(jax.grad(function), X[0])
    assert not has_kernel(function, X[0])
    assert not has_kernel(jax.grad(function), X[0], "cuda")
    assert not has_kernel(jax.vmap(jax.grad(function)), np.ones((5000, 5)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kernel_takes_constant_and_unread_arguments_and_the_longest_sums(dtype):
    values = np.arange(_kernels.MOST_VALUES, dtype=dtype).reshape(40, -1) % 7

    def sums(x, constant, _):
        return x.sum() * constant, x.sum(0), x.max(1)

    found = jax.jit(lambda x: one_kernel(sums, x, np.array([2, 3], dtype), x + 1))(values)
    jax.tree.map(np.testing.assert_array_equal, found, sums(values, np.array([2, 3]), None))


def every_option(factor, options):
    """A small run whose backward pass has keys, conditions, scatters and library calls between its kernels."""
    random, model = np.random.default_rng(0), hj.Lorenz96(6)
    ensemble = hj.Ensemble(random.normal(3, 1, (5, 6)), random.normal(8, 1, (5, 6)))
    places = random.uniform(0, 6, (4, 3))
    moving = options == "moving"
    network = hj.MovingNetwork(x=places) if moving else hj.Network(x=places[0])
    offset = -0.07 * random.random(3) if moving else None
    observations = hj.Observations(random.normal(3, 1, (4, 3)), 0.5, network=network, interval=0.1, offset=offset)
    letkf = hj.LETKF(
        None if options == "global" else hj.GaspariCohn(factor),
        hj.Adaptive(factor, factor),
        hj.RTC(hj.Climatology(8.0, factor, 0.3 + 0.7 * np.eye(6) if options == "global" else None)),
        relaxation=hj.RTPS(0.3),
        rotate=not moving,
        gross_error=9.0,
        updates={"parameters": hj.Update(every=2)},
    )
    smoother = hj.Smoother(2) if options == "smoothed" else None
    result = hj.assimilate(model, letkf, ensemble, observations, key=jax.random.key(0), smoother=smoother)
    return (result.smoothed or result).parameters.mean.std()


@pytest.mark.slow
@pytest.mark.parametrize("options", ["moving", "global", "smoothed"])
def test_a_cycle_with_every_option_has_the_gradient_of_finite_differences(options):
    score = jax.jit(functools.partial(every_option, options=options))
    slope = (score(1.3 + 1e-6) - score(1.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(score))(1.3), slope, rtol=1e-6)
