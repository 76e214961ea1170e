"""The recipes of the experiments with Lorenz's models."""

from typing import Any

from jaxtyping import PRNGKeyArray

import hoopejax as hj

from ...storage._chunks import Chunks
from .._recipe import Recipe
from . import _setup

_FEWEST_CALIBRATION_CYCLES = 4000


class TwoScaleRecipe(Recipe):
    """The paper's experiment."""

    name = "lorenz96"
    cycles, members, values = 7200, 20, 18
    published_cycles = _setup.PAPER_CYCLES
    label = "forcing F"
    chunks = Chunks(brief_up_to=200_000)
    sweep_members = (10, 20, 40)
    state_inflation = (1.05, 2.55)
    parameter_inflation = (1.05, 7.05)

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        return _setup.two_scale_lorenz96(key, cycles=cycles, members=members)

    def calibrate(self, experiment: Any, twin_key: PRNGKeyArray, key: PRNGKeyArray, **options: Any) -> hj.Calibration:
        observations = experiment.observations
        options.pop("checkpoint", None)  # All its runs take seconds.
        if len(observations) < _FEWEST_CALIBRATION_CYCLES:
            observations = _setup.two_scale_lorenz96(twin_key, cycles=_FEWEST_CALIBRATION_CYCLES).observations
        return _setup.calibrate_lorenz96(experiment.model, observations, key, **options)


class Sakov2008Recipe(Recipe):
    """The standard test on Lorenz96. The function that builds a standard test has its name."""

    name = "sakov2008"
    cycles, members, values = 10_000, 7, 40
    averages_rms = True

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        return getattr(_setup, self.name)(key, cycles=cycles, members=members)


class Sakov2012Recipe(Sakov2008Recipe):
    """The standard test on Lorenz63."""

    name = "sakov2012"
    cycles, members, values = 20_000, 10, 3


class Spantini2019Recipe(Sakov2008Recipe):
    """The test on Lorenz96 in which the model is far from linear between observations."""

    name = "spantini2019"
    cycles, members, values = 2000, 20, 40
    state_inflation = (1.0, 1.9)
