"""`whole_loop` and `by_layout` against the plain function, under each transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from benchmarks import plain
from hoopejax._xla import by_layout, is_plain, options, recompute_for_gradient, vmap_last, whole_loop

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
tuned = pytest.mark.skipif(is_plain(), reason="the workarounds are off")

X = np.random.default_rng(0).normal(size=(9, 5))


def run(around, wrap, x, shift=0.5):
    """It carries a counter, a key and a flag, and has a result that is not a number and that no gradient needs."""

    def cycle(carry):
        index, y, key, flag = carry
        y = jnp.sin(y) * x[0] + y[np.array([0, 0, 1, 4, 2])] / (2 + index) + shift
        return (index + 1, y, key, flag | (y[0] > 1)), (y.sum(), jnp.sqrt(-1 - y[0] ** 2))

    def loop(start):
        return jax.lax.scan(lambda carry, _: wrap(cycle, carry), start, length=3)

    (trips, last, _, _), (sums, _) = around(loop, (0, x, jax.random.key(0), False))
    return last @ last + sums @ sums, trips


def value(function):
    return lambda x: function(x)[0]


TRANSFORMS = {
    "grad": lambda f: jax.value_and_grad(value(f))(X[0]),
    "jacfwd": lambda f: jax.jacfwd(value(f))(X[0]),
    "vmap, with a result that does not vary": lambda f: jax.vmap(f, 1, (0, None))(X.T),
    "nested vmap": lambda f: jax.vmap(lambda a: jax.vmap(f, (0, None), (0, None))(X, a), 0, (0, None))(X[0]),
    "vmap of grad": lambda f: jax.vmap(jax.grad(value(f)))(X),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(value(f))(x) @ X[:, 0])(X),
    "lanes of grad": lambda f: vmap_last(jax.grad(value(f)))(X.T),
    "grad of checkpoint": lambda f: jax.grad(jax.checkpoint(value(f)))(X[0]),
    "hessian": lambda f: jax.hessian(value(f))(X[0]),
    "grad of grad": lambda f: jax.grad(lambda x: jax.grad(value(f))(x) @ X[1])(X[0]),
    "grad of jvp": lambda f: jax.grad(lambda x: jax.jvp(value(f), (x,), (x**2,))[1])(X[0]),
    "transpose of vmap": lambda f: jax.linear_transpose(jax.vmap(jax.linearize(value(f), X[0])[1]), X)(X[:, 0]),
}


def call(function, argument):
    return function(argument)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_whole_loop_transforms_as_the_plain_one_does(name):
    ours, expected = (
        jax.jit(lambda wrappers=wrappers: TRANSFORMS[name](functools.partial(run, *wrappers)))()
        for wrappers in ((whole_loop, recompute_for_gradient), (call, call))
    )
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-12), ours, expected)
    assert all(np.any(leaf) and np.isfinite(leaf).all() for leaf in jax.tree.leaves(expected))


@tuned
def test_only_a_cpu_takes_mapped_loops_in_blocks():
    def has_lanes(platform, **chosen):
        with options(**chosen):
            traced = jax.jit(jax.vmap(functools.partial(run, whole_loop, call))).trace(X)
            return "tensor<5x32xf64>" in traced.lower(lowering_platforms=(platform,)).as_text()

    assert has_lanes("cpu")
    assert not has_lanes("cuda")
    assert not has_lanes("cpu", accelerator=True)
    assert not has_lanes("cpu", plain=True)


@tuned
def test_the_second_form_serves_only_the_lanes():
    def either(x):
        return by_layout(lambda y: y * X[0] + x[0], lambda y: -y * X[1] + x[1], x)

    np.testing.assert_allclose(jax.vmap(either)(X), X * X[0] + X[:, :1])
    np.testing.assert_allclose(jax.jacrev(either)(X[0]), np.diag(X[0]) + np.eye(5)[0])
    np.testing.assert_allclose(vmap_last(either)(X.T).T, -X * X[1] + X[:, 1:2])


@pytest.mark.parametrize("shape", [None, (), (7,)], ids=["own forcing", "one per member", "one per point"])
def test_lorenz96_in_a_sweep_takes_the_textbook_step(shape):
    random = np.random.default_rng(1)
    states, forcing = random.normal(2, 3, (7, 7)), None if shape is None else random.normal(8, 2, (7, *shape))
    model = hj.Lorenz96(7, forcing=random.normal(8, 2, 7))
    found = vmap_last(lambda factor: model.advance(factor * states, forcing, 0.0, 2))(X[0])
    expected = X[0, :, None, None] * states
    for _ in range(2):
        expected = plain.lorenz96_step(expected, model.forcing if forcing is None else forcing.reshape(7, -1), 0.05)
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), expected, atol=1e-12)
