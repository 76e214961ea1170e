"""`hoopejax simulate` for Lorenz's models."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ._terminal import Out, Overwrite, Seed, output_folder, progress_bar, say

if TYPE_CHECKING:
    from ..models._model import Model

Outputs = Annotated[int, typer.Option("--cycles", min=1, metavar="N", help="Number of outputs.")]
Interval = Annotated[float, typer.Option(metavar="DT", help="Time between outputs.")]
StepSize = Annotated[float, typer.Option(metavar="DT", help="The time step.")]
Size = Annotated[int, typer.Option(metavar="N", help="Number of grid points.")]
Forcing = Annotated[float, typer.Option(metavar="F", help="The constant forcing.")]
_ROWS_IN_FIGURE = 400


def lorenz96(
    cycles: Outputs = 2000,
    size: Size = 40,
    forcing: Forcing = 8.0,
    interval: Interval = 0.05,
    step_size: StepSize = 0.0125,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Lorenz96 on a ring."""
    import jax

    from ..models._lorenz import Lorenz96

    model = Lorenz96(size, forcing, step_size)
    settings = {"model": "lorenz96", "seed": seed, "size": size, "forcing": forcing}
    _free_run(model, jax.random.normal(jax.random.key(seed), (size,)), cycles, interval, settings, out, overwrite)


def two_scale_lorenz96(
    cycles: Outputs = 2000,
    size: Size = 9,
    forcing: Forcing = 14.0,
    interval: Interval = 0.05,
    step_size: StepSize = 0.0005,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Lorenz96 with small scales: the truth of the paper's experiment."""
    import jax

    from ..experiments._lorenz import two_scale_start
    from ..models._lorenz import TwoScaleLorenz96

    model = TwoScaleLorenz96(size, forcing=forcing, step_size=step_size)
    settings = {"model": "two-scale-lorenz96", "seed": seed, "size": size, "forcing": forcing}

    def keep(state: Any) -> Any:
        return {"state": state["x"], "forcing": model.effective_forcing(state)}

    _free_run(model, two_scale_start(model, jax.random.key(seed)), cycles, interval, settings, out, overwrite, keep)


def lorenz63(
    cycles: Outputs = 2000,
    interval: Interval = 0.05,
    step_size: StepSize = 0.01,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Lorenz's three-variable model."""
    import jax

    from ..models._lorenz import Lorenz63

    start = jax.random.normal(jax.random.key(seed), (3,))
    _free_run(
        Lorenz63(step_size=step_size),
        start,
        cycles,
        interval,
        {"model": "lorenz63", "seed": seed},
        out,
        overwrite,
    )


def _free_run(
    model: "Model",
    start: Any,
    cycles: int,
    interval: float,
    settings: dict[str, Any],
    out: Path | None,
    overwrite: bool,
    keep: Any = None,
) -> None:
    import numpy as np

    from .._errors import InputError
    from ..experiments._lorenz import on_attractor
    from ..geometry._grid import Grid
    from ..io._output import write_figure, write_json, write_netcdf
    from ..io.results._datasets import fields_dataset, name_fields
    from ..models._simulate import simulate
    from ..plots._estimates import hovmoller, time_series
    from ._report import print_table

    out = output_folder(out, f"{settings['model']}-simulation", overwrite=overwrite)
    with progress_bar("Simulation"):
        _, outputs = simulate(model, on_attractor(model, start), cycles=cycles, interval=interval, keep=keep)
        fields = name_fields(outputs, "state")
    if not all(np.isfinite(values).all() for values in fields.values()):
        raise InputError(f"The model blew up with a step of {model.step_size:g}. Give a shorter --step-size.")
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
    print_table(settings["model"], ["field", "mean", "std"], [[name, *row.values()] for name, row in climate.items()])
    say(f"Results and figures are in {out}")
