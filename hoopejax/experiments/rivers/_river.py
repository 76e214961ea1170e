"""A gauged river: GR4J calibrated on the first years of a record, and a filter tuned on the same."""

import dataclasses
import datetime
import functools
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._arrays import copy_with, count
from ..._errors import InputError, listing
from ...analysis._ensemble import Ensemble
from ...analysis._hoope import PSO
from ...cycle._experiment import Experiment
from ...models._model import Model
from ._forecasts import Forecasts, baseline_forecasts, filter_forecasts
from ._setup import USUAL_DRIFT, Catchment, river_climatology, river_experiment, river_filter, split_catchment
from ._tuning import FilterTuner, calibrate_gr4j, delay_for, open_loop

MEMBERS = 40
RIVER_METHODS = ("rtc", "pso", "nohoope", "fixed")


class River:
    """A catchment with its calibrated model. Each method is tuned when it is first asked for.

    Attributes:
        calibrated: The arguments of `GR4J` that are best without a filter.
    """

    def __init__(self, catchment: Catchment, key: PRNGKeyArray, members: int) -> None:
        self.catchment, self._members = catchment, count(members, "members", 2)
        search_key, tuning_key, self._run_key, self._forecast_key = jax.random.split(key, 4)
        self.calibrated = calibrate_gr4j(catchment.calibration, search_key)
        self._tune = functools.cache(FilterTuner(catchment, self.calibrated, tuning_key, self._members).tune)

    def _settings(self, method: str) -> dict[str, float]:
        return self._tune("rtc" if method == "pso" else method)  # The two add the same term to the cost.

    def tuned(self, method: str) -> dict[str, float]:
        """The settings that bear on a method."""
        return {name: x for name, x in self._settings(method).items() if method != "fixed" or name not in USUAL_DRIFT}

    def experiment(self, method: str) -> Experiment:
        """The assimilation of the whole record, with the calibration years as its spin-up."""
        settings = self._settings(method)
        letkf = river_filter(settings, method in ("rtc", "pso"), method == "nohoope", self._members)
        if method == "pso":
            letkf = copy_with(letkf, constraint=PSO(river_climatology(settings)))
        experiment = river_experiment(
            self.catchment.record,
            settings,
            letkf,
            self._run_key,
            members=self._members,
            longest_delay=delay_for(self.calibrated),
            mean_flow=self.catchment.mean_flow,
            drifts=method != "fixed",
        )
        return dataclasses.replace(experiment, spin_up=self.catchment.calibration_days)

    def forecasts(self, model: Model, analyses: Ensemble) -> Forecasts:
        """From the members of each day of an experiment's run, as (days, members, ...)."""
        return filter_forecasts(self.catchment, model, analyses, self._forecast_key)

    def baselines(self) -> dict[str, Forecasts]:
        """The forecasts that need no filter."""
        return baseline_forecasts(self.catchment, open_loop(self.catchment.record, self.calibrated))


def river(
    key: PRNGKeyArray,
    catchment: Any,
    *,
    calibrate_until: str | datetime.date | np.datetime64,
    members: int = MEMBERS,
    method: Literal["rtc", "pso", "nohoope", "fixed"] = "rtc",
) -> Experiment:
    """GR4J on a gauge's record, with a filter that is ready to run. Calibration and tuning take half a minute.

    The state is that of `GR4J`, with the outflow of a "channel" below it, an "error" in that flow, and the error's
    "trend". The parameters are x1, x2 and x3. Model time counts the days from the start of the record, so the first
    analysis is at time 1. The run covers the whole record, and `spin_up` is the number of calibration days.

    Args:
        key: Of every random draw.
        catchment: The table of `io.read_catchment`, or a dict with its columns. Last days with weather and no
            discharge make a forecast.
        calibrate_until: The last day that calibration and tuning see.
        members: The size of the ensemble.
        method: HOOPE in either form, the filter with no climatology, or the one with fixed parameters.
    """
    if method not in RIVER_METHODS:
        raise InputError(f"method must be one of {listing(RIVER_METHODS)}, not {method!r}.")
    return River(split_catchment(catchment, calibrate_until), key, members).experiment(method)
