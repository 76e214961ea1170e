"""The paper's two-scale Lorenz96 experiment, and three standard tests of a filter."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

import hoopejax as hj

from ..._arrays import count, normal
from ..._xla import jit_one_off
from ...config._free_runs import fit_climate
from ...models._model import grid_of

PAPER_CYCLES = 144_000
_PAPER_INTERVAL = 0.05
_TIME_TO_ATTRACTOR = 20.0


def on_attractor(model: hj.Model, state: object, parameters: object = None) -> Array:
    """The state after the start has been forgotten."""
    steps = round(_TIME_TO_ATTRACTOR / model.step_size)
    return hj.simulate(model, state, parameters, cycles=1, interval=steps * model.step_size)[0]


def two_scale_start(model: hj.TwoScaleLorenz96, key: PRNGKeyArray) -> dict[str, Array]:
    """A random state of the two-scale model, not yet on its attractor."""
    noise = normal(key, (model.size, 1 + model.small_size))
    return {"x": noise[:, 0], "v": noise[:, 1:]}


@eqx.filter_jit
def _two_scale_nature(key: PRNGKeyArray, cycles: int) -> tuple[Array, hj.Truth]:
    nature = hj.TwoScaleLorenz96()

    def keep(state: dict[str, Array]) -> hj.Truth:
        return hj.Truth(state["x"], nature.effective_forcing(state))

    skipped = round(_TIME_TO_ATTRACTOR / _PAPER_INTERVAL)
    start = two_scale_start(nature, key)
    _, truth = hj.simulate(nature, start, cycles=skipped + cycles, interval=_PAPER_INTERVAL, keep=keep)
    return truth.state[skipped - 1], truth[skipped:]


def two_scale_lorenz96(
    key: PRNGKeyArray, *, cycles: int = PAPER_CYCLES, members: int = 20, step_size: float = 0.0125
) -> hj.Experiment:
    """Section 3.1 of the paper: find the forcing F that hidden small scales exert on Lorenz96.

    Four of nine points are observed every 0.05 with an error of 0.1. The members start at the truth plus unit
    noise, with F drawn from N(14, 3²). The scores leave out the first 2500/7200 of the run.

    Args:
        key: For the truth, the observations and the members. The first two do not depend on `members`.
        cycles: The length. The default is the paper's 7,200 time units.
        members: The size of the ensemble.
        step_size: The forecast's time step. The truth always takes the paper's 0.0005.
    """
    nature_key, error_key, member_key = jax.random.split(key, 3)
    start, truth = _two_scale_nature(nature_key, count(cycles, "cycles"))
    model = hj.Lorenz96(len(start), forcing=14.0, step_size=step_size)
    network = hj.Network(x=[0, 1, 4, 5])
    observations = hj.observe(truth.state, 0.1, error_key, network=network, grid=model.grid, interval=_PAPER_INTERVAL)
    noise = normal(member_key, (count(members, "members", least=2), 2, len(start)))
    ensemble = hj.Ensemble(start + noise[:, 0], 14.0 + 3.0 * noise[:, 1])
    letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Adaptive(parameter_rule="miyoshi"))
    return hj.Experiment(model, letkf, ensemble, observations, truth, spin_up=cycles * 2500 // 7200)


def calibrate_lorenz96(
    model: hj.Lorenz96, observations: hj.Observations, key: PRNGKeyArray, *, window: int = 30, **options: Any
) -> hj.Calibration:
    """The paper's offline step: the constant F in 0 to 30 that gives the observed autocorrelation at 2, 3 and 4 lags.

    Args:
        model: The forecast model. It runs for 2,000 time units at each of 100 values of F.
        observations: Some thousands of cycles of them. No truth is used.
        key: For the runs, the windows and the chains.
        window: The length, in cycles, of the windows behind R_o. See `window_variance`.
        options: Passed to `calibrate`, or with `sampler="esmda"` to `ESMDA`.
    """
    statistic = functools.partial(hj.autocorrelation, lags=(2, 3, 4))
    interval = observations.interval or model.step_size
    skipped, cycles = round(_TIME_TO_ATTRACTOR / interval), round(2000 / interval)
    predict = functools.partial(observations.predict, grid=model.grid)
    sites = observations.values.shape[1]

    def prepare(values: Array, key: PRNGKeyArray) -> tuple[Array, ...]:
        """The observed climate, and what all the runs share. Random draws are slow to compile, so they are here."""
        noise_key, window_key, chain_key = jax.random.split(key, 3)
        draws = normal(noise_key, (model.size + cycles * sites,))
        noise = draws[model.size :].reshape(cycles, sites) * jnp.nanmean(observations.error_std)
        variance = hj.window_variance(statistic, values, window_key, window=window)
        return statistic(values), variance, chain_key, draws[: model.size], noise

    observed, variance, chain_key, start, noise = jit_one_off(prepare, tiny=True)(observations.values, key)

    def climate(forcing: Array, _: PRNGKeyArray) -> Array:
        _, series = hj.simulate(model, start, forcing, cycles=skipped + cycles, interval=interval, keep=predict)
        # With the observations' noise, a run that settles to rest has an autocorrelation of 0 rather than 0/0.
        return statistic(series[skipped:] + noise)

    return fit_climate(climate, (0.0, 30.0), observed, variance, (key, chain_key), **options)


def _perfect_model(
    model: Any,
    letkf: hj.LETKF,
    error_std: float,
    interval: float,
    key: PRNGKeyArray,
    cycles: int,
    members: int,
    stride: int = 1,
) -> hj.Experiment:
    """A twin in which every variable, or every n-th, is observed. A model with no grid is Lorenz63."""
    grid = grid_of(model)
    size = 3 if grid is None else model.size
    nature_key, error_key, member_key, rotation_key = jax.random.split(key, 4)
    start = on_attractor(model, normal(nature_key, (size,)))
    _, truth = hj.simulate(model, start, cycles=cycles, interval=interval)
    network = grid and hj.Network(x=grid.axes["x"][::stride])
    observations = hj.observe(truth, error_std, error_key, network=network, grid=grid, interval=interval)
    ensemble = hj.Ensemble(start + normal(member_key, (count(members, "members", least=2), size)))
    return hj.Experiment(model, letkf, ensemble, observations, hj.Truth(truth), min(400, cycles // 5), rotation_key)


def sakov2008(key: PRNGKeyArray, *, cycles: int = 10_000, members: int = 7, interval: float = 0.05) -> hj.Experiment:
    """Lorenz96 with 40 variables and F = 8, all observed with unit error (Sakov and Oke 2008).

    The filter is the one behind DAPPER's recorded score: radius 4, anomalies inflated by 1.04, and rotation.
    """
    letkf = hj.LETKF(hj.GaspariCohn(4.0), hj.Multiplicative(1.04**2), rotate=True)
    return _perfect_model(hj.Lorenz96(), letkf, 1.0, interval, key, cycles, members)


def sakov2012(key: PRNGKeyArray, *, cycles: int = 20_000, members: int = 10) -> hj.Experiment:
    """Lorenz63, all observed every 0.25 with error variance 2 (Sakov, Oliver and Bertino 2012).

    The filter is the one behind DAPPER's recorded score: the ETKF, anomalies inflated by 1.02, and rotation.
    """
    letkf = hj.LETKF(None, hj.Multiplicative(1.02**2), rotate=True)
    return _perfect_model(hj.Lorenz63(), letkf, 2**0.5, 0.25, key, cycles, members)


def spantini2019(key: PRNGKeyArray, *, cycles: int = 2000, members: int = 40) -> hj.Experiment:
    """Lorenz96 with every second variable observed every 0.4, with error variance 0.5 (Spantini and others 2019).

    The model is far from linear over so long an interval. The filter is the one behind DAPPER's recorded score for
    the LETKF: radius 4, and anomalies inflated by 1.1.
    """
    letkf = hj.LETKF(hj.GaspariCohn(4.0), hj.Multiplicative(1.1**2))
    return _perfect_model(hj.Lorenz96(step_size=0.02), letkf, 0.5**0.5, 0.4, key, cycles, members, stride=2)
