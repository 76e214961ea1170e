"""Free runs of Lorenz's models."""

from typing import Any

import jax
import numpy as np

from ..._errors import InputError
from ..._messages import argument
from ...geometry._grid import Grid
from ...io._progress import progress_bar
from ...io.results._datasets import fields_dataset, name_fields
from ...models._lorenz import Lorenz63, Lorenz96, TwoScaleLorenz96
from ...models._model import Model
from ...models._run import simulate
from ...plots._estimates import hovmoller, time_series
from ...storage._report import ReportWriter
from .._recipe import require_values_fit
from ._setup import on_attractor, two_scale_start

_ROWS_IN_FIGURE = 400


def simulate_lorenz96(
    report: ReportWriter, seed: int, *, size: int, forcing: float, step_size: float, **outputs: Any
) -> dict[str, Any]:
    """Lorenz96 on a ring."""
    report.settings |= {"model": "lorenz96", "seed": seed, "size": size, "forcing": forcing}
    start = jax.random.normal(jax.random.key(seed), (size,))
    return _free_run(report, Lorenz96(size, forcing, step_size), start, **outputs)


def simulate_two_scale(
    report: ReportWriter, seed: int, *, size: int, forcing: float, step_size: float, **outputs: Any
) -> dict[str, Any]:
    """The two-scale model's large scales, and the forcing that they feel."""
    report.settings |= {"model": "two-scale-lorenz96", "seed": seed, "size": size, "forcing": forcing}
    model = TwoScaleLorenz96(size, forcing=forcing, step_size=step_size)

    def keep(state: Any) -> Any:
        return {"state": state["x"], "forcing": model.effective_forcing(state)}

    return _free_run(report, model, two_scale_start(model, jax.random.key(seed)), keep=keep, **outputs)


def simulate_lorenz63(report: ReportWriter, seed: int, *, step_size: float, **outputs: Any) -> dict[str, Any]:
    """Lorenz's three variables."""
    report.settings |= {"model": "lorenz63", "seed": seed}
    start = jax.random.normal(jax.random.key(seed), (3,))
    return _free_run(report, Lorenz63(step_size=step_size), start, **outputs)


def _free_run(
    report: ReportWriter, model: Model, start: Any, cycles: int, interval: float, keep: Any = None
) -> dict[str, Any]:
    title, size = report.settings["model"], report.settings.get("size")
    require_values_fit(cycles * (size or 3), f"A simulation of {cycles:,} cycles", "cycles")
    with progress_bar("Simulation"):
        _, outputs = simulate(model, on_attractor(model, start), cycles=cycles, interval=interval, keep=keep)
        fields = name_fields(outputs, "state")
    if not all(np.isfinite(values).all() for values in fields.values()):
        raise InputError(
            f"The model blew up with a step of {model.step_size:g}. Give a shorter {argument('step_size')}."
        )
    times = interval * np.arange(1, cycles + 1)
    report.settings |= {"cycles": cycles, "interval": interval, "step_size": model.step_size}
    report.dataset("simulation", fields_dataset(fields, times, size and Grid.ring(size)))
    shown = slice(-_ROWS_IN_FIGURE, None)
    for name, values in fields.items():
        if size is None:
            lines = {axis: (column, None) for axis, column in zip("xyz", values[shown].T, strict=True)}
            report.figure(name, time_series(lines, times[shown]))
        else:
            report.figure(name, hovmoller({title: values[shown]}, times[shown], label=name))
    climate = {name: {"mean": values.mean(), "std": values.std()} for name, values in fields.items()}
    report.table(title, ["field", "mean", "std"], ([name, *row.values()] for name, row in climate.items()))
    return {"fields": climate}
