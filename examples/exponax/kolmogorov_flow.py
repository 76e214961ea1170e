"""Two-dimensional turbulence from exponax on a doubly periodic plane, seen at 100 scattered points."""

import exponax
import jax
import jax.numpy as jnp
import numpy as np

import hoopejax as hj

POINTS, MEMBERS, STEP, INTERVAL, CYCLES = 32, 20, 0.05, 0.5, 60
stepper = exponax.stepper.KolmogorovFlowVorticity(2, 2 * np.pi, POINTS, STEP, diffusivity=0.02)
grid = hj.Grid.plane(x=POINTS, y=POINTS, x_period=POINTS, y_period=POINTS)
model = hj.StepModel(lambda vorticity, parameters, time: stepper(vorticity[None])[0], STEP, grid=grid)
start_key, place_key, error_key = jax.random.split(jax.random.key(0), 3)

# One long run gives the first members, and after a pause the truth.
noise = jax.random.normal(start_key, grid.shape)
_, history = hj.simulate(model, noise - noise.mean(), cycles=1000, interval=INTERVAL)
members, truth = history[100::40][:MEMBERS], history[-CYCLES:]

x, y = jax.random.uniform(place_key, (2, 100), maxval=POINTS)
observations = hj.observe(truth, 0.3, error_key, network=hj.Network(x=x, y=y), grid=grid, interval=INTERVAL)
letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Multiplicative(1.1))
result = hj.assimilate(model, letkf, hj.Ensemble(members), observations)

error = hj.rmse(result.state.mean[CYCLES // 2 :], truth[CYCLES // 2 :])
climate_error = jnp.sqrt(jnp.mean((truth[CYCLES // 2 :] - history.mean(0)) ** 2))
print(f"RMS error of the vorticity: {error:.2f}, against {climate_error:.2f} for the climate's mean")
