"""The calibration is compiled with less effort than other programs, which must change nothing."""

import jax
import numpy as np
import pytest

from hoopejax._xla import jit_one_off
from hoopejax.calibration._inference import fit_surrogate


@pytest.mark.parametrize("size", [1, 2])
def test_the_surrogate_is_the_plainly_compiled_one_in_any_order_of_the_runs(size):
    rng, hurried, plain = np.random.default_rng(size), jit_one_off(fit_surrogate), jax.jit(fit_surrogate)
    places, valid = rng.random((50, size), np.float32), np.ones(20, bool)
    for _ in range(8):
        design = rng.random((20, size), np.float32)
        outputs = np.float32(np.sin(design @ rng.uniform(2, 5, (size, 1))) + 0.01 * rng.normal(size=(20, 1)))
        order = rng.permutation(20)
        mean, variance = jax.vmap(hurried(design[order], outputs[order], valid))(places)
        right_mean, right_variance = jax.vmap(plain(design, outputs, valid))(places)
        np.testing.assert_allclose(mean, right_mean, atol=2e-3)
        np.testing.assert_allclose(variance, right_variance, rtol=0.05, atol=2e-5)
