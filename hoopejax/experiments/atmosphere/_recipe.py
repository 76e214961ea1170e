"""The recipe of SPEEDY with real weather reports."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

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
from ...io.speedy._boundary import read_speedy_boundary
from ...models.speedy import Speedy
from ...models.speedy._inputs import usual_steps_per_day
from ...observations._network import Network
from ...observations._observations import Observations
from ...storage._cache import user_cache
from ...storage._pieces import Pieces
from .._recipe import Recipe
from ..convection._nature import INTERVAL, Nature
from ._report import report_on_withheld
from ._rows import as_rows, merge_reports
from ._screening import ASSIMILATED, screen, withhold_stations
from ._table import CYCLE, UNITS, read_reports


def real_atmosphere_recipe(
    observations: Path | pd.DataFrame, boundary: str | None = None, truncation: int = 30, spin_up_days: int = 365
) -> Recipe:
    """From weather of the season that is not the real one, through the cycles of a table of reports."""
    reports = read_reports(observations)
    dates = pd.date_range(reports["cycle"].min(), reports["cycle"].max(), freq=CYCLE)
    source = observations if isinstance(observations, Path) else argument("observations")
    screened: dict[str, Any] = {}  # What `build` leaves for the report.

    def build(key: PRNGKeyArray, cycles: int, members: int, truth_folder: Path | None = None) -> Experiment:
        if cycles > len(dates):
            raise InputError(
                f"{argument('cycles')} is {cycles}, but {source} has {len(dates)}, up to {dates[-1]:%Y-%m-%d %H:%M}."
            )
        steps = usual_steps_per_day(truncation)
        model = Speedy(read_speedy_boundary(boundary), truncation=truncation, steps_per_day=steps)
        withheld = withhold_stations(reports, key)
        table = screen(reports.loc[~(reports["cycle"] > dates[cycles - 1])].reset_index(drop=True), model, withheld)
        if (used := table.loc[table["fate"] == ASSIMILATED]).empty:
            fates = ", ".join(f"{fate}: {count:,}" for fate, count in table["fate"].value_counts().items() if count)
            raise InputError(f"{source} has no observation that SPEEDY can assimilate ({fates}).")
        merged = merge_reports(used, model)
        log.info(
            f"{cycles} cycles from {dates[0]:%Y-%m-%d %H:%M} UTC. Of {len(table):,} values, {len(used):,} go into "
            f"{len(merged):,} super-observations. {len(withheld):,} radiosonde stations are withheld."
        )
        screened.update(table=table, dates=dates[:cycles], withheld=withheld)
        nature = Nature(model, spin_up_days, user_cache("speedy"), np.datetime64(dates[0] - CYCLE, "s"))  # pyright: ignore
        rows = as_rows(merged, dates[:cycles], model)[0]
        return Experiment(model, real_filter(), Ensemble(nature.members(members)), rows)

    folder = None if boundary in (None, "aquaplanet") else Path(boundary)
    return Recipe(
        "speedy",
        build,
        cycles=len(dates),
        members=30,
        pieces=Pieces(longest=1, stop_if_diverged=True),
        controls=lambda experiment: {"free": _without_analyses(experiment)},
        extra=lambda model: _forecast_mean,
        report=functools.partial(report_on_withheld, screened=screened),
        choices={
            "observations": observations,
            "boundary": folder or boundary,
            "truncation": truncation,
            "spin_up_days": spin_up_days,
        },
        files={f"boundary file {path.name}": path for path in sorted(folder.glob("*.nc") if folder else ())},
        refused=("window",),
        synthetic=False,
        large=True,
    )


def real_filter() -> LETKF:
    """The relaxation keeps a spread that answers for the model's own errors.

    The first forecast is no better than the climate, so the check for gross errors is wide.
    """
    return LETKF(GaussianTaper(850.0, 0.6), relaxation=RTPS(0.95, 0.0), gross_error=20.0)


def _without_analyses(experiment: Experiment) -> Experiment:
    letkf = LETKF(updates=dict.fromkeys(UNITS, Update(every=0)))
    network = Network(lon=0, lat=0, variable="ps")
    nothing = Observations(np.full((len(experiment.observations), 1), np.nan), 1, network=network, interval=INTERVAL)
    return dataclasses.replace(experiment, letkf=letkf, observations=nothing)


def _forecast_mean(cycle: Cycle) -> dict[str, Array]:
    return jax.tree.map(lambda members: members.mean(0), cycle.forecast.state)
