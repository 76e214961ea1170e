import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hoopejax._xla import computed_once, dot, total, total_of, vmap_last

pytestmark = pytest.mark.usefixtures("quick_compile")
TABLE = np.arange(12.0).reshape(3, 4)


@jax.custom_jvp
def steep(x):
    return x


steep.defjvp(lambda primals, tangents: (primals[0], 7 * tangents[0]))


def loops(x, a):
    def step(carry, row):
        count, later, mapped = carry
        return (count + 1, mapped, mapped * a + row), (count, later)

    return lax.scan(step, (0, jnp.zeros(4), jnp.ones(4)), x, reverse=True), lax.fori_loop(
        0, 2, lambda i, y: y * a + i, x
    )


FUNCTIONS = {
    "elementwise": lambda x, a: (
        jnp.where(x > a, jnp.exp(x) * TABLE, x[:1] - 2) ** 2,
        jnp.clip(x, -a, 1),
        x.astype(int),
    ),
    "shapes": lambda x, a: (
        x.T.reshape(2, 6)[::-1, 1::2],
        jnp.pad(x, 1),
        jnp.stack([x, TABLE], -1),
        jnp.split(x, 2, 1),
    ),
    "sums": lambda x, a: (
        x.sum(1),
        x.mean(),
        x.max(0),
        (x > 0).sum(),
        jnp.tile(x, (9, 2)).sum(),
        jnp.cumsum(x, 1),
    ),
    "ours": lambda x, a: (total(x), dot(x, TABLE[:, :1]), computed_once(x * a), steep(x), total(TABLE)),
    "sums of terms": lambda x, a: (total_of(jnp.hypot, x, a * x[0]), total_of(jnp.subtract, TABLE, x[1])),
    "indexing": lambda x, a: (
        x[:, [3, 0, 0]],
        x[x[0, :3].argmax()],
        x.at[1].add(a),
        jnp.take(x, np.array([0, 5]), 0, fill_value=0),
    ),
    "windows": lambda x, a: lax.map(
        lambda i: (
            lax.dynamic_slice(x, (i, 1), (2, 2)),
            lax.dynamic_update_slice(TABLE * 1, x[:1, :2], (i, i)),
        ),
        jnp.arange(2),
    ),
    "loops": loops,
    "branches": lambda x, a: (
        lax.cond(a > 0, jnp.sin, jnp.cos, x),
        lax.cond(TABLE[0, 1] > 0, lambda: x * a, lambda: x * 0),
    ),
    "library calls": lambda x, a: (
        x @ TABLE.T,
        jnp.linalg.inv(x @ x.T + jnp.eye(3)),
        jnp.sort(x),
        jax.checkpoint(jnp.tanh)(x),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_those_of_vmap(float64, name):
    random = np.random.default_rng(0)
    arguments = tuple(jnp.asarray(random.normal(size=shape)) for shape in ((3, 4, 5), 5))

    def both(mapped):
        return jax.jit(lambda: (mapped(*arguments), jax.jvp(mapped, arguments, arguments)))()

    found, expected = both(vmap_last(FUNCTIONS[name])), both(jax.vmap(FUNCTIONS[name], -1, -1))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype != jax.dtypes.float0:
            np.testing.assert_allclose(ours, theirs, atol=1e-11)


def test_a_cast_between_widths_keeps_each_lanes_bytes():
    def there_and_back(x):
        parts = lax.bitcast_convert_type(x, jnp.uint8)
        return parts, lax.bitcast_convert_type(parts, jnp.float32)

    x = np.random.default_rng(0).normal(size=(3, 4)).astype(np.float32)
    parts, same = vmap_last(there_and_back)(x)
    np.testing.assert_array_equal(parts, x[..., None].view(np.uint8).swapaxes(1, 2))
    np.testing.assert_array_equal(same, x)
