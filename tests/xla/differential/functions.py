"""Generated step functions. What they must give comes from a Python loop that runs one operation at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import hoopejax as hj
from hoopejax._xla import recompute_for_gradient
from hoopejax.models._clock import advance
from tests.xla.differential.paths import Program, largest, stack

FUNCTIONS, INPUTS, STEPS = 8, 6, 2
SHAPES = [(12,), (12,), (3, 5), (70,)]


class Given(NamedTuple):
    """What an operation may read beside its array. The first two differ between inputs."""

    number: jax.Array
    index: jax.Array
    choice: int


def upwind(x, given):
    return x.at[1:].set(x[1:] - given.number * (x[1:] - x[:-1]))


def delay_line(x, given):
    return x.at[..., 1:].set(x[..., :-1]).at[..., 0].set(given.number)


def shift_back(x, given):
    return x.at[:-1].add(given.number * x[1:]) if given.choice else x.at[:-1].multiply(jnp.cos(x[1:]))


def reversed_in_place(x, given):
    return x.at[1:].set(x[:0:-1] * given.number)


def strided(x, given):
    return x.at[..., :4:2].set(x[..., 1:5:2] * given.number)


def window(x, given):
    start = given.index if given.choice else 1
    return lax.dynamic_update_slice_in_dim(x, lax.dynamic_slice_in_dim(x, start, 2) * given.number, start - 1, 0)


def scatter(x, given):
    return x.at[..., np.array([0, 2, 2]) + (given.index if given.choice else 0)].add(x[..., :3] * given.number)


def gather(x, given):
    order = np.arange(x.shape[-1]) * 7 // 3 + (given.index if given.choice else 0)
    return x / 2 + jnp.take(x, order, -1, mode=["wrap", "clip", "fill"][given.choice], fill_value=0.5)


def roll(x, given):
    return jnp.roll(x, given.index if given.choice == 2 else given.choice + 1, -1) - given.number * x


def pad(x, given):
    padded = jnp.pad(x, 1, ["constant", "edge", "wrap"][given.choice])
    return padded[(slice(2, None),) * x.ndim] - given.number * padded[(slice(None, -2),) * x.ndim]


def pad_with_a_value(x, given):
    return lax.pad(x.ravel(), given.number, [(1, 0, 1)])[: x.size].reshape(x.shape) + x / 2


def reshape(x, given):
    return x.T.reshape(x.shape)[::-1] if given.choice else jnp.concatenate(jnp.split(x, [2])[::-1])


def sums(x, given):
    return x - [lambda: x.mean(0), lambda: x.max(-1, keepdims=True), lambda: (x > 0).sum() / x.size][given.choice]()


def cumulative(x, given):
    return [jnp.cumsum, functools.partial(lax.cumsum, reverse=True), lax.cummax][given.choice](x, axis=0) / 4


def sort(x, given):
    return jnp.sort(x, 0) if given.choice else jnp.take_along_axis(jnp.sin(x), jnp.argsort(x), -1)


def cond(x, given):
    if given.choice:
        return lax.cond(given.number > 0.5, lambda: upwind(x, given), lambda: jnp.cos(x))
    return lax.switch(given.index, [jnp.sin, jnp.negative, lambda y: delay_line(y, given)], x)


def while_loop(x, given):
    """It has no reverse mode, so it is kept out of the gradient."""
    still, given = lax.stop_gradient(x), given._replace(number=lax.stop_gradient(given.number))
    trips = given.index if given.choice else 2
    return x / 2 + lax.while_loop(lambda c: c[0] < trips, lambda c: (c[0] + 1, upwind(c[1], given)), (0, still))[1]


def scan(x, given):
    if given.choice == 2:
        return lax.fori_loop(0, 2, lambda _, y: delay_line(y, given) + y / 4, x)
    rows = lax.scan(lambda c, row: (c * given.number + row, c), jnp.ones_like(x[0]), x[:3], reverse=given.choice == 1)
    return x.at[:3].set(rows[1])


def fft(x, given):
    return jnp.fft.irfft(jnp.fft.rfft(x) * jnp.exp(1j * given.number), x.shape[-1])


def solve(x, given):
    column = x.ravel()[:3]
    matrix = jnp.eye(3) + jnp.outer(column, column) * given.number
    if given.choice:
        return x.at[:3].set(jnp.linalg.solve(matrix, x[:3]))
    return x.at[:3].set(jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), x[:3], lower=True))


def product(x, given):
    return jnp.tanh(x @ np.tri(x.shape[-1], dtype=x.dtype) / x.shape[-1] + given.number)


# The rules are not the functions' true derivatives, so that it shows if one is dropped.
@jax.custom_jvp
def _with_a_forward_rule(x, number):
    return jnp.sin(x) * number


_with_a_forward_rule.defjvp(lambda values, changes: (_with_a_forward_rule(*values), 0.7 * changes[0] + changes[1]))


@jax.custom_vjp
def _with_a_backward_rule(x, number):
    return x.at[1:].set(x[:-1] * number)


_with_a_backward_rule.defvjp(lambda x, a: (_with_a_backward_rule(x, a), x), lambda x, w: (w[::-1], (w * x).mean()))


def custom_derivative(x, given):
    return (_with_a_backward_rule if given.choice == 0 else _with_a_forward_rule)(x, given.number)


def nested(x, given):
    def computed_once(y):  # The name of one of ours.
        return upwind(jnp.tanh(y), given)

    return (jax.checkpoint if given.choice == 0 else jax.jit)(computed_once)(x)


def keys(x, given):
    return x + jax.random.uniform(jax.random.key(given.index), (x.size,), x.dtype).reshape(x.shape)


def lookup(x, given):
    """The newest JAX keeps these whole until it lowers them."""
    if given.choice == 0:
        return jnp.interp(x, np.linspace(-3, 3, 7, dtype=x.dtype), jnp.cos(jnp.arange(7) * given.number))
    if given.choice == 1:
        return x / 2 + x.ravel()[jnp.nonzero(x.ravel() > given.number, size=1)[0][0]]
    return jnp.einsum("...i,i->...i", jnp.logaddexp(x, given.number), np.linspace(0, 1, x.shape[-1], dtype=x.dtype))


def pointwise(x, given):
    return jnp.where(x > given.number, jnp.tanh(x), jnp.clip(x * given.number, -1, 1))


OPERATIONS = [
    *(upwind, delay_line, shift_back, reversed_in_place, strided, window, scatter, gather, roll, pad, pad_with_a_value),
    *(reshape, sums, cumulative, sort, cond, while_loop, scan, fft, solve, product, custom_derivative, nested, keys),
    *(lookup, pointwise),
]


def generate(random: np.random.Generator, dtype: type) -> Program:
    """Several functions, each a chain of one to three operations on an array of its own."""
    chains = {
        f"f{index}": [(random.choice(OPERATIONS), int(random.integers(3))) for _ in range(random.integers(1, 4))]
        for index in range(FUNCTIONS)
    }
    shapes = {name: SHAPES[random.integers(len(SHAPES))] for name in chains}
    members, in_a_cycle = random.choice([0, 0, 1, 2]), random.random() < 0.75
    inputs = random.normal(size=(INPUTS, 2 + max(map(np.prod, SHAPES)))).astype(dtype)
    inputs[:, 0], inputs[:, 1] = random.uniform(0.1, 0.9, INPUTS), random.permutation(INPUTS) % 3

    def start(row):
        """The states, and for each function its own copy of the number, so that it has its own gradient."""
        states = {name: row[2 : 2 + np.prod(shape)].reshape(shape) * row[0] for name, shape in shapes.items()}
        return states, {"numbers": dict.fromkeys(chains, row[0]), "index": row[1]}

    def step(states, parameters, time=None):
        index = parameters["index"].astype(jnp.int32)
        return {
            name: functools.reduce(
                lambda x, link, name=name: link[0](x, Given(parameters["numbers"][name], index, link[1])),
                chain,
                states[name],
            )
            for name, chain in chains.items()
        }

    model = hj.StepModel(step)

    def as_an_ensemble(states, parameters):
        many = jax.tree.map(lambda x: jnp.stack([x] * members), (states, parameters))
        return jax.tree.map(lambda x: x[-1], advance(model, *many, 0.0, 1))

    def in_a_scan(states, parameters):
        once = as_an_ensemble if members else step
        once = functools.partial(recompute_for_gradient, once) if in_a_cycle else once
        return lax.scan(lambda states, _: (once(states, parameters), None), states, length=STEPS)[0]

    def in_a_loop(states, parameters):
        for _ in range(STEPS):
            states = step(states, parameters)
        return states

    def with_slopes(run, row):
        def loss(*arguments):
            ends = run(*arguments)
            return sum(
                jnp.sum(x * np.cos(np.arange(x.size, dtype=dtype)).reshape(x.shape)) for x in ends.values()
            ), ends

        (states, parameters), ends = jax.grad(loss, (0, 1), has_aux=True)(*start(row))
        return ends, {name: jnp.append(states[name], parameters["numbers"][name]) for name in chains}

    with jax.disable_jit():
        expected, slopes = stack([with_slopes(in_a_loop, jnp.asarray(row)) for row in inputs])

    def bounds(results):
        return {name: 300 * np.finfo(dtype).eps * (1 + largest(rows)) for name, rows in results.items()}

    setting = f"{dtype.__name__}, {members} members, {'in' if in_a_cycle else 'not in'} a cycle"
    links = {name: " ".join(f"{link.__name__}/{choice}" for link, choice in chain) for name, chain in chains.items()}
    return Program(
        {name: f"{name} = {links[name]}, {shapes[name]}, {setting}" for name in chains},
        inputs,
        lambda row: in_a_scan(*start(row)),
        lambda row: with_slopes(in_a_scan, row)[1],
        jax.jit(lambda rows: advance(model, *jax.vmap(start)(rows), 0.0, STEPS)),
        expected,
        slopes,
        bounds(expected),
        bounds(slopes),
        is_bare=not (members or in_a_cycle),
    )
