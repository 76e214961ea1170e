"""Each way to find a point's observations, on two devices. Run as a module, since the count is set at the start."""

import jax
import numpy as np

import hoopejax as hj

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
random, grid = np.random.default_rng(0), hj.Grid.ring(1200, levels=[0.0, 1.0])
ensemble = hj.Ensemble(random.normal(size=(8, 2, 1200)))


def analysis(x, moving=False, cap=None, **errors):
    level, extent = random.random(len(x)), np.r_[np.inf, np.zeros(len(x) - 1)]
    network = (hj.MovingNetwork if moving else hj.Network)(x=x[None] if moving else x, level=level, extent=extent)
    row, predicted = (
        hj.Observations(np.ones((1, len(x))), 1.0, network=network, **errors)[0],
        random.random((8, len(x))),
    )

    def run(factor):
        letkf = hj.LETKF(hj.GaussianTaper(2.0, factor, max_observations=cap), hj.Multiplicative(factor))
        return (letkf.analyse(ensemble, row, grid, predicted=predicted * factor).ensemble.state ** 2).mean((0, 1))

    return run


many, few = random.uniform(0, 1200, 2500), np.arange(0.0, 1200, 20)
searched = analysis(many, moving=True)
alone = jax.jit(searched)(1.1)
others = [
    analysis(many, cap=4),
    analysis(many.repeat(3)),
    analysis(few),
    analysis(few, cap=1, error_correlation=[([0, 1], np.eye(2))]),
]
with hj.sharded():
    np.testing.assert_allclose(jax.jit(searched)(1.1), alone, rtol=1e-4)
    for run in (searched, *others):
        assert jax.eval_shape(jax.grad(lambda factor, run=run: run(factor).sum()), 1.1).shape == ()

# In a run, the guards against XLA's faults reach the search, and a step's FFT, on each device.
model = hj.StepModel(lambda x, *_: jax.numpy.fft.irfft(0.9 * jax.numpy.fft.rfft(x)), grid=grid)
rows = hj.Observations(np.ones((1, len(many))), 1.0, network=hj.MovingNetwork(x=many[None]))
problem = (model, hj.LETKF(hj.GaussianTaper(2.0)), ensemble, rows)
alone = hj.assimilate(*problem).state.mean
with hj.sharded():
    np.testing.assert_allclose(hj.assimilate(*problem).state.mean, alone, atol=1e-4)
