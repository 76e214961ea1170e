"""A small sweep on the devices of one process or of two: `python sweep_worker.py OUT [PROCESS PORT]`."""

import sys

import jax
import numpy as np

import hoopejax as hj

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
out, *distributed = sys.argv[1:]
hj.use_all_cores(1 if distributed else 3)
if distributed:
    address = f"127.0.0.1:{distributed[1]}"
    jax.distributed.initialize(address, 2, int(distributed[0]), coordinator_bind_address=address)

random = np.random.default_rng(0)
ensemble, truth = hj.Ensemble(random.normal(size=(3, 4))), hj.Truth(random.normal(size=(5, 4)))


def run(factor, error):
    observations = hj.Observations(truth.state[:, :1], error, operator=lambda x: x[:1])
    letkf = hj.LETKF(inflation=hj.Multiplicative(factor))
    return hj.assimilate(hj.Lorenz96(4), letkf, ensemble, observations, truth=truth)


axes = {"factor": np.linspace(1, 2, 7), "error": np.linspace(0.5, 1, 5)}
choices = [jax.devices()] if distributed else [jax.devices()[:number] for number in (1, 2, 3)]
sweeps = [
    hj.sweep(run, axes, devices=devices, block=4, progress=False, checkpoint=f"{out}.{len(devices)}.npz")
    for devices in choices
]
np.save(f"{out}.{jax.process_index()}.npy", [sweep["state_rmse"] for sweep in sweeps])
