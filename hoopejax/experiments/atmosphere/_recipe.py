"""The recipe of SPEEDY with real weather reports."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from ..._errors import InputError
from ..._messages import argument, log
from ...analysis._ensemble import Ensemble
from ...analysis._groups import Update
from ...analysis._inflation import RTPS
from ...analysis._letkf import LETKF
from ...analysis._localization import GaussianTaper
from ...cycle._experiment import Experiment
from ...cycle._result import Cycle
from ...io._speedy_boundary import read_speedy_boundary
from ...models._model import Model
from ...models.speedy import Speedy
from ...models.speedy._speedy import usual_steps_per_day
from ...observations._network import Network
from ...observations._observations import Observations
from ...screening._fates import count_fates, is_used
from ...storage._cache import user_cache
from ...storage._chunks import Chunks
from ...storage._report import ReportWriter
from .._report import FinishedRun
from ..convection._nature import INTERVAL, Nature
from ..convection._recipe import SpeedyRecipe
from ._report import report_on_withheld
from ._rows import as_rows, merge_reports
from ._screening import screen_reports, withhold_stations
from ._table import CYCLE, UNITS, read_reports


class AtmosphereRecipe(SpeedyRecipe):
    """From weather of the season that is not the real one, through the cycles of a table of reports."""

    chunks = Chunks(longest=1, stop_if_diverged=True)
    refused = ("window",)
    synthetic = False

    def __init__(
        self,
        observations: Path | pd.DataFrame,
        boundary: str | None = None,
        truncation: int = 30,
        spin_up_days: int = 365,
    ) -> None:
        super().__init__(boundary, truncation, spin_up_days)
        self.choices = {"observations": observations, **self.choices}
        self._source = observations if isinstance(observations, Path) else argument("observations")
        self._reports = read_reports(observations)
        self._dates = pd.date_range(self._reports["cycle"].min(), self._reports["cycle"].max(), freq=CYCLE)
        self.cycles = len(self._dates)

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> Experiment:
        if cycles > self.cycles:
            raise InputError(
                f"{argument('cycles')} is {cycles}, but {self._source} has {self.cycles}, up to "
                f"{self._dates[-1]:%Y-%m-%d %H:%M}."
            )
        reports, dates = self._reports, self._dates[:cycles]
        steps = usual_steps_per_day(self._truncation)
        model = Speedy(read_speedy_boundary(self._boundary), truncation=self._truncation, steps_per_day=steps)
        withheld = withhold_stations(reports, key)
        table = screen_reports(reports.loc[~(reports["cycle"] > dates[-1])].reset_index(drop=True), model, withheld)
        used = table.loc[is_used(table)]
        if used.empty:
            fates = ", ".join(f"{fate}: {count:,}" for fate, count in count_fates(table, by_reason=True).items())
            raise InputError(f"{self._source} has no observation that SPEEDY can assimilate ({fates}).")
        merged = merge_reports(used, model)
        log.info(
            f"{cycles} cycles from {dates[0]:%Y-%m-%d %H:%M} UTC. Of {len(table):,} values, {len(used):,} go into "
            f"{len(merged):,} super-observations. {len(withheld):,} radiosonde stations are withheld."
        )
        self._screened = table, dates, withheld
        start = (dates - CYCLE).to_numpy("datetime64[s]")[0]
        nature = Nature(model, self._spin_up_days, user_cache("speedy"), start)
        return Experiment(model, real_filter(), Ensemble(nature.members(members)), as_rows(merged, dates, model)[0])

    def controls(self, experiment: Experiment) -> dict[str, Experiment]:
        """The same members with no analyses."""
        letkf = LETKF(updates=dict.fromkeys(UNITS, Update(every=0)))
        missing = np.full((len(experiment.observations), 1), np.nan)
        nothing = Observations(missing, 1, network=Network(lon=0, lat=0, variable="ps"), interval=INTERVAL)
        return {"free": dataclasses.replace(experiment, letkf=letkf, observations=nothing)}

    def extra(self, model: Model) -> Callable[[Cycle], dict[str, Array]]:
        return _forecast_mean

    def report(self, report: ReportWriter, run: FinishedRun) -> None:
        report_on_withheld(report, run, *self._screened)


def real_filter() -> LETKF:
    """The relaxation keeps a spread that answers for the model's own errors.

    The first forecast is no better than the climate, so the check for gross errors is wide.
    """
    return LETKF(GaussianTaper(850.0, 0.6), relaxation=RTPS(0.95, 0.0), gross_error=20.0)


def _forecast_mean(cycle: Cycle) -> dict[str, Array]:
    return jax.tree.map(lambda members: members.mean(0), cycle.forecast.state)
