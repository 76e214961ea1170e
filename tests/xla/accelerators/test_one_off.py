import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hoopejax import _xla


@pytest.mark.parametrize("tiny", [False, True])
def test_a_one_off_program_gives_the_plain_numbers_alone_and_within_another(tiny):
    def wave(x, name):
        return {name: jnp.cumsum(jnp.sin(x))}

    once, x = _xla.jit_one_off(wave, tiny=tiny), np.random.default_rng(0).uniform(size=5).astype(np.float32)
    with _xla.options(plain=True):
        plain = once(x, "a")["a"]
    for found in (plain, once(x, "a")["a"], jax.jit(lambda: once(x, "a"))()["a"]):
        np.testing.assert_allclose(found, np.cumsum(np.sin(x)), rtol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda x: once(x, "a")["a"][-1])(x), np.cos(x), rtol=1e-6)
