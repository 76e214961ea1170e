"""`simulate`: a free run of a model, with no observations."""

import inspect
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import InputError, suggestion
from .._messages import argument
from .._placement import check_device, on_cpu_if_small
from ..config._arguments import File, Numbers, given, workflow
from ..experiments.convection._free_run import simulate_speedy
from ..experiments.lorenz._setup import on_attractor, two_scale_start
from ..geometry._grid import Grid
from ..io._output import write_figure, write_json, write_netcdf
from ..io._progress import progress_bar
from ..io.results._datasets import fields_dataset, name_fields
from ..models import _simulate
from ..models._lorenz import Lorenz63, Lorenz96, TwoScaleLorenz96
from ..models._model import Model
from ..plots._estimates import hovmoller, time_series
from ..storage._job import Job
from ..storage._outcome import Outcome, Tables, make_table, read_outcome
from ._setup import require_room

_ROWS_IN_FIGURE = 400


@workflow
def simulate(
    model: str,
    *,
    cycles: int | None = None,
    size: int | None = None,
    forcing: float | None = None,
    interval: float | None = None,
    step_size: float | None = None,
    days: int | None = None,
    start: Any = None,
    boundary: File | None = None,
    members: int | None = None,
    truncation: int | None = None,
    rh_cnv: float | None = None,
    thresholds: Numbers | None = None,
    save_every: int | None = None,
    seed: int = 0,
    device: str = "auto",
    out: File | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Run a model freely, as `hoopejax simulate` does. An argument that is left out has that command's default.

    Args:
        model: "lorenz96", "two-scale-lorenz96", "lorenz63" or "speedy".
        cycles, interval, step_size: For Lorenz's models: the number of outputs, the time between them, and the step.
        size, forcing: For those on a ring: the number of points, and the constant forcing.
        days, start, save_every: For "speedy": the length, the date of rest, and the hours between records.
        boundary, members, truncation: For "speedy": its boundary data, ensemble size and largest wavenumber.
        rh_cnv, thresholds: For "speedy": its convection thresholds, as a share of saturation or as two in g/kg.
        seed, device, out, overwrite: See `run`.
    """
    chosen = given(cycles=cycles, size=size, forcing=forcing, interval=interval, step_size=step_size)
    chosen |= given(days=days, start=start, boundary=boundary, members=members, truncation=truncation)
    chosen |= given(rh_cnv=rh_cnv, thresholds=thresholds, save_every=save_every)
    if (name := str(model).lower().replace("_", "-")) not in _MODELS:
        hint = suggestion(name, _MODELS) or f" Choose from {', '.join(_MODELS)}."
        raise InputError(f"There is no model {model!r:.60}.{hint}")
    for keyword in sorted(chosen.keys() - inspect.signature(_MODELS[name]).parameters.keys()):
        raise InputError(f"{argument(keyword)} does not apply to {name}. Leave it out.")
    check_device()
    usual = name if name == "speedy" else f"{name}-simulation"
    job = Job(None if out is None else Path(out), usual, {}, resume=False, overwrite=overwrite, kind="simulation")
    values_per_point = {"speedy": math.inf, "two-scale-lorenz96": 21}.get(name, 1)
    with on_cpu_if_small(values_per_point * (size or 1), is_all_work=True), job.claimed():
        return read_outcome(job.out, _MODELS[name](job.out, seed, **chosen))


def _lorenz96(
    out: Path,
    seed: int,
    cycles: int = 2000,
    size: int = 40,
    forcing: float = 8.0,
    interval: float = 0.05,
    step_size: float = 0.0125,
) -> Tables:
    model, settings = Lorenz96(size, forcing, step_size), {"model": "lorenz96", "seed": seed}
    start = jax.random.normal(jax.random.key(seed), (size,))
    return _free_run(model, start, cycles, interval, settings | {"size": size, "forcing": forcing}, out)


def _two_scale_lorenz96(
    out: Path,
    seed: int,
    cycles: int = 2000,
    size: int = 9,
    forcing: float = 14.0,
    interval: float = 0.05,
    step_size: float = 0.0005,
) -> Tables:
    model = TwoScaleLorenz96(size, forcing=forcing, step_size=step_size)
    settings = {"model": "two-scale-lorenz96", "seed": seed, "size": size, "forcing": forcing}

    def keep(state: Any) -> Any:
        return {"state": state["x"], "forcing": model.effective_forcing(state)}

    return _free_run(model, two_scale_start(model, jax.random.key(seed)), cycles, interval, settings, out, keep)


def _lorenz63(out: Path, seed: int, cycles: int = 2000, interval: float = 0.05, step_size: float = 0.01) -> Tables:
    start = jax.random.normal(jax.random.key(seed), (3,))
    return _free_run(Lorenz63(step_size=step_size), start, cycles, interval, {"model": "lorenz63", "seed": seed}, out)


_MODELS = {
    "lorenz96": _lorenz96,
    "two-scale-lorenz96": _two_scale_lorenz96,
    "lorenz63": _lorenz63,
    "speedy": simulate_speedy,
}


def _free_run(
    model: Model, start: Any, cycles: int, interval: float, settings: dict[str, Any], out: Path, keep: Any = None
) -> Tables:
    require_room(cycles * settings.get("size", 3), f"A simulation of {cycles:,} cycles", "cycles")
    with progress_bar("Simulation"):
        _, outputs = _simulate.simulate(model, on_attractor(model, start), cycles=cycles, interval=interval, keep=keep)
        fields = name_fields(outputs, "state")
    if not all(np.isfinite(values).all() for values in fields.values()):
        raise InputError(
            f"The model blew up with a step of {model.step_size:g}. Give a shorter {argument('step_size')}."
        )
    times = interval * np.arange(1, cycles + 1)
    settings |= {"cycles": cycles, "interval": interval, "step_size": model.step_size}
    grid = Grid.ring(settings["size"]) if "size" in settings else None
    write_netcdf(fields_dataset(fields, times, grid), out / "simulation.nc", settings)
    shown = slice(-_ROWS_IN_FIGURE, None)
    for name, values in fields.items():
        if grid is None:
            lines = {axis: (column, None) for axis, column in zip("xyz", values[shown].T, strict=True)}
            figure = time_series(lines, times[shown])
        else:
            figure = hovmoller({settings["model"]: values[shown]}, times[shown], label=name)
        write_figure(figure, out / f"{name}.png")
    climate = {name: {"mean": values.mean(), "std": values.std()} for name, values in fields.items()}
    write_json({"fields": climate}, out / "summary.json", settings)
    rows = [[name, *row.values()] for name, row in climate.items()]
    return {settings["model"]: make_table(["field", "mean", "std"], rows)}
