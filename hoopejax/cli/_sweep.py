"""`hoopejax sweep`."""

from typing import Annotated

import typer

from .. import workflows
from . import _options as options
from ._options import Out, Overwrite, Seed
from ._terminal import keywords, show, use_cores


def sweep(
    name: options.ExperimentName,
    method: options.Methods = None,
    members: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Repeatable. Default for lorenz96: 10, 20 and 40.")
    ] = None,
    grid: Annotated[int, typer.Option(min=1, metavar="N", help="Values on each inflation axis.")] = 31,
    cycles: options.Cycles = None,
    final_cycles: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Run the best cells and adaptive inflation at this length."),
    ] = None,
    seed: Seed = 0,
    inflate: options.Inflate = None,
    climatology: options.ClimatologySource = None,
    window: options.Window = None,
    radius: options.Radius = None,
    step_size: options.StepSize = None,
    float64: options.Float64 = False,
    device: options.Device = options.Platform.auto,
    cores: Annotated[int | None, typer.Option(min=1, metavar="N", help="CPU cores to use. Default: all.")] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Share the work between the tasks of a Slurm or Open MPI job.")
    ] = False,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="With no such job: where process 0 listens.")
    ] = None,
    processes: Annotated[int | None, typer.Option(min=1, metavar="N", help="With --coordinator: how many.")] = None,
    process_id: Annotated[int | None, typer.Option(min=0, metavar="N", help="With --coordinator: which.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the stopped sweep in --out.")] = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Score a grid of inflation factors, and adaptive inflation beside it.

    \b
    Examples:
      hoopejax sweep lorenz96 --method rtc --members 20 --climatology 12,3
      hoopejax sweep sakov2008 --grid 16
    """
    use_cores(cores, all_by_default=True)
    show(workflows.sweep(name, **keywords(locals())))
