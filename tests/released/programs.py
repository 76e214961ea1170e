"""Commands and programs as a user of a release wrote them. They run unchanged on every later version."""

import jax
import jax.numpy as jnp
import numpy as np

import hoopejax as hj

COMMANDS = {
    "run": "run inputs/lake.toml --method pso --method rtc --inflation adaptive --lag 2 --checkpoint-every 0",
    "twin": "run lorenz96 --method rtc --cycles 4 --members 5 --climatology 12,3 --checkpoint-every 0",
    "sweep": "sweep inputs/lake.toml --method nohoope --method rtc --grid 2 --cores 1",
    "calibration": "calibrate inputs/lake.toml --samples 100",
    "tuning": "tune inputs/lake.toml --inflation 1.01,1.01 --steps 10 --step-cycles 8 --training-cycles 16",
}
SINCE_AAD4885 = {
    "reservoir": "run inputs/reservoir.toml --method rtc --cycles 12 --climatology 0.5,0.2 --checkpoint-every 0",
    "learning": "run inputs/lake.toml --method rtc --learn-climatology --predictors level --checkpoint-every 0",
    "closure": f"{COMMANDS['tuning']} --learn-closure --memory 2",
}
SPEEDY_CALIBRATION = "calibrate speedy --boundary aquaplanet --truncation 5 --spin-up-days 2 --runs 3 --cycles 8"
ANALYSIS = (
    "analyze --ensemble inputs/members.nc --observations inputs/ring.csv --radius 1.5 --period 8 "
    "--inflation adaptive --inflation-file inflation.nc --output"
)


def ring_problem():
    """A model, a filter with adaptive inflation and RTC, members and six cycles of observations."""
    rng, model = np.random.default_rng(0), hj.Lorenz96(6)
    letkf = hj.LETKF(hj.GaussianTaper(1.5), hj.Adaptive(), hj.RTC(hj.Climatology(8.0, 1.0)))
    ensemble = hj.Ensemble(rng.normal(2, 1, (5, 6)), rng.normal(8, 1, (5, 6)))
    network = hj.Network(x=[0, 2, 4])
    return model, letkf, ensemble, hj.Observations(rng.normal(3, 1, (6, 3)), 1.0, network=network, interval=0.05)


def first_half():
    """The checkpoint after three cycles."""
    *parts, observations = ring_problem()
    return hj.assimilate(*parts, observations[:3]).final


def second_half(checkpoint):
    """The analysis means of the last three cycles."""
    model, letkf, _, observations = ring_problem()
    result = hj.assimilate(model, letkf, checkpoint, observations[3:])
    return np.stack([result.state.mean, result.parameters.mean])


def sweep_of_a_function(checkpoint, gain=1.0):
    """Eight cells in blocks of two."""

    def settle(rate, start):
        return {"end": jax.lax.fori_loop(0, 5, lambda _, x: x + rate * (gain * jnp.cos(x) - x), start)}

    axes = {"rate": [0.1, 0.2, 0.3, 0.4], "start": [0.0, 1.0]}
    return hj.sweep(settle, axes, checkpoint=checkpoint, block=2, devices=jax.devices()[:1], progress=False)
