"""Run as a script, in a process with three devices, it compares a sharded run with a plain one."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import hoopejax as hj
from tests.models.speedy.quick import QUICK_FLAGS


def compare(gradient):
    """Neither the 4 members nor the 2 tiles of the 600 points divide by the devices."""
    hj.use_all_cores(3)
    random, model = np.random.default_rng(0), hj.Lorenz96(600)
    ensemble = hj.Ensemble(random.normal(size=(4, 600)), 8 + random.normal(size=(4, 600)))
    network = hj.Network(x=np.arange(0, 600, 10))
    observations = hj.Observations(random.normal(size=(2, 60)), 1.0, network=network)

    def run(factor):
        letkf = hj.LETKF(hj.GaussianTaper(2.0), hj.Multiplicative(factor))
        return hj.assimilate(model, letkf, ensemble, observations).final.ensemble

    function = jax.grad(lambda factor: (run(factor).state ** 2).mean()) if gradient else run
    plain = function(1.2)
    with hj.sharded():
        shared = function(1.2)
        program = str(jax.make_jaxpr(run)(1.2))
    assert program.count("shard_map") == 2
    for first, second in zip(jax.tree.leaves(plain), jax.tree.leaves(shared), strict=True):
        assert len(second.devices()) == 3
        np.testing.assert_allclose(second, first, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("what", ["values", pytest.param("gradient", marks=pytest.mark.slow)])
def test_sharding_changes_nothing(what, request):
    command = [sys.executable, "-m", "tests.experiments.convection.test_sharding", what]
    environment = {**os.environ, "XLA_FLAGS": QUICK_FLAGS, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, cwd=request.config.rootpath, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_devices_must_be_devices():
    with pytest.raises(hj.InputError, match="devices must be"), hj.sharded([0, 1]):
        pass


if __name__ == "__main__":
    compare(sys.argv[1] == "gradient")
