"""`hoopejax simulate`, with a command for each model."""

from typing import Annotated

import typer

from .. import workflows
from ._options import Device, Out, Overwrite, Platform, Seed
from ._terminal import keywords, show, use_cores

simulate = typer.Typer(help="Run a model freely, with no observations.", no_args_is_help=True)

Outputs = Annotated[int, typer.Option("--cycles", min=1, metavar="N", help="Number of outputs.")]
Interval = Annotated[float, typer.Option(metavar="DT", help="Time between outputs.")]
StepSize = Annotated[float, typer.Option(metavar="DT", help="The time step.")]
Size = Annotated[int, typer.Option(metavar="N", help="Number of grid points.")]
Forcing = Annotated[float, typer.Option(metavar="F", help="The constant forcing.")]


@simulate.command()
def lorenz96(
    cycles: Outputs = 2000,
    size: Size = 40,
    forcing: Forcing = 8.0,
    interval: Interval = 0.05,
    step_size: StepSize = 0.0125,
    seed: Seed = 0,
    device: Device = Platform.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Lorenz96 on a ring."""
    show(workflows.simulate("lorenz96", **keywords(locals())))


@simulate.command()
def two_scale_lorenz96(
    cycles: Outputs = 2000,
    size: Size = 9,
    forcing: Forcing = 14.0,
    interval: Interval = 0.05,
    step_size: StepSize = 0.0005,
    seed: Seed = 0,
    device: Device = Platform.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Lorenz96 with small scales: the truth of the paper's experiment."""
    show(workflows.simulate("two-scale-lorenz96", **keywords(locals())))


@simulate.command()
def lorenz63(
    cycles: Outputs = 2000,
    interval: Interval = 0.05,
    step_size: StepSize = 0.01,
    seed: Seed = 0,
    device: Device = Platform.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Lorenz's three-variable model."""
    show(workflows.simulate("lorenz63", **keywords(locals())))


@simulate.command()
def speedy(
    days: Annotated[int, typer.Option(min=1, metavar="N", help="Length of the run.")] = 30,
    start: Annotated[str, typer.Option(metavar="DATE", help="When the atmosphere is at rest.")] = "1982-01-01",
    boundary: Annotated[
        str | None,
        typer.Option(metavar="DIR|aquaplanet", help="Boundary data. Default: the Earth's, downloaded on first use."),
    ] = None,
    members: Annotated[int, typer.Option(min=1, metavar="N", help="Ensemble size. Members share the cores.")] = 1,
    truncation: Annotated[int, typer.Option(min=5, max=106, metavar="N", help="Largest wavenumber.")] = 30,
    rh_cnv: Annotated[
        float | None,
        typer.Option(metavar="X", help="Convection thresholds as a share of saturation. Default: 0.9."),
    ] = None,
    thresholds: Annotated[
        str | None, typer.Option(metavar="QTHR1,QTHR2", help="Fixed convection thresholds in g/kg instead.")
    ] = None,
    save_every: Annotated[int, typer.Option(min=2, metavar="HOURS", help="Time between records, an even number.")] = 24,
    seed: Seed = 0,
    device: Device = Platform.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the SPEEDY atmosphere from rest. Writes speedy.nc, maps.png and summary.json."""
    use_cores(None, all_by_default=members > 1)
    show(workflows.simulate("speedy", **keywords(locals())))
