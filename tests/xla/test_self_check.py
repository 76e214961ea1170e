"""A sweep's check of its own layout."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoopejax as hj
from hoopejax._xla import by_layout, is_plain

pytestmark = pytest.mark.usefixtures("quick_compile")
RATES = {"rate": np.linspace(3.7, 4.0, 40)}


@pytest.mark.skipif(is_plain(), reason="the workarounds are off")
def test_a_wrong_layout_is_told_and_replaced_even_if_only_a_late_score_is_returned(caplog):
    def run(rate):
        def step(x, _):
            return by_layout(lambda y: y / 2 + rate, lambda y: y / 3 + rate, x), x

        return jax.lax.scan(step, rate, length=100)[1][50:].mean()

    np.testing.assert_allclose(
        hj.sweep(run, RATES, devices=jax.devices("cpu"), progress=False)["value"], 2 * RATES["rate"], rtol=1e-6
    )
    assert "disagree on what a loop carries" in caplog.text
    unchecked = hj.sweep(run, RATES, devices=jax.devices("cpu"), check=False, progress=False)
    np.testing.assert_allclose(unchecked["value"], 1.5 * RATES["rate"], rtol=1e-6)


def test_chaos_within_one_cycle_raises_no_alarm(caplog):
    def run(rate):
        def step(x, _):
            return by_layout(lambda y: rate * y * (1 - y), lambda y: rate * (y - y * y), x), None

        def cycle(x, _):
            return jax.lax.scan(step, x, length=200)[0], None

        return jax.lax.scan(cycle, jnp.linspace(0.1, 0.4, 5), length=20)[0]

    values = hj.sweep(run, RATES, devices=jax.devices("cpu"), progress=False)["value"]
    assert ((values >= 0) & (values <= 1)).all()
    assert "disagree" not in caplog.text
