"""`hoopejax run` and `hoopejax calibrate`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from .. import workflows
from . import _options as options
from ._options import Out, Overwrite, Seed
from ._terminal import keywords, quote, say, show, use_cores


class Sampler(enum.StrEnum):
    """The MCMC method."""

    metropolis = "metropolis"
    nuts = "nuts"


def run(
    name: options.ExperimentName,
    method: options.Methods = None,
    members: options.Members = None,
    cycles: options.Cycles = None,
    paper: Annotated[
        bool, typer.Option("--paper", help="The published length. For speedy, January 1982 to March 1983.")
    ] = False,
    seed: Seed = 0,
    inflation: options.Inflation = None,
    inflate: options.Inflate = None,
    climatology: options.ClimatologySource = None,
    learn_climatology: Annotated[
        bool, typer.Option("--learn-climatology", help="Let the climatology learn to follow the state.")
    ] = False,
    predictors: Annotated[
        str | None, typer.Option(metavar="NAME,NAME", help="The fields that it follows. Default: the experiment's.")
    ] = None,
    logarithm: Annotated[
        bool | None, typer.Option("--logarithm/--no-logarithm", help="Whether it learns the parameters' logarithm.")
    ] = None,
    tuned: Annotated[
        Path | None, typer.Option(metavar="DIR|FILE", help="Use the settings that `hoopejax tune` found.")
    ] = None,
    lag: options.Lag = 0,
    lag_damping: options.LagDamping = 0.9,
    window: options.Window = None,
    radius: options.Radius = None,
    step_size: options.StepSize = None,
    bounds: Annotated[
        str | None, typer.Option(metavar="LOWER,UPPER", help="Limit the parameters that the model receives.")
    ] = None,
    stations: options.Stations = None,
    boundary: options.Boundary = None,
    truncation: options.Truncation = None,
    spin_up_days: options.SpinUpDays = None,
    pressure_levels: Annotated[
        str | None,
        typer.Option(metavar="HPA,HPA,...", help="speedy: observe at these, and not at the model's levels."),
    ] = None,
    perfect_model: Annotated[
        bool, typer.Option("--perfect-model", help="speedy: use the true RH_cnv, and estimate no parameter.")
    ] = False,
    observations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="speedy: assimilate these real observations, not a twin's.")
    ] = None,
    catchment: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="river: the daily weather and discharge.")
    ] = None,
    calibrate_until: Annotated[
        str | None, typer.Option(metavar="DATE", help="river: the last day that calibration and tuning see.")
    ] = None,
    float64: options.Float64 = False,
    device: options.Device = options.Platform.auto,
    cores: options.Cores = None,
    checkpoint_every: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Least time between checkpoints.")
    ] = 20.0,
    resume: options.Resume = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Calibrate, assimilate, score and draw.

    \b
    Examples:
      hoopejax run lorenz96
      hoopejax run lorenz96 --method rtc --inflation 1.55,2.05 --climatology 12,3
      hoopejax run sakov2008 --members 20 --radius none
      hoopejax run speedy --paper --out results/paper --resume
      hoopejax run river --catchment gauge.csv --calibrate-until 2008-12-31
    """
    use_cores(cores, all_by_default=name.lower() == "speedy")
    show(workflows.run(name, **keywords(locals())))


def calibrate(
    name: options.ExperimentName,
    cycles: options.Cycles = None,
    seed: Seed = 0,
    window: options.Window = None,
    sampler: Annotated[Sampler, typer.Option(case_sensitive=False, help="The MCMC method.")] = Sampler.metropolis,
    samples: Annotated[int | None, typer.Option(metavar="N", help="Samples kept from each of four chains.")] = None,
    step_size: options.StepSize = None,
    runs: Annotated[
        int | None, typer.Option(min=3, max=100, metavar="N", help="speedy: thresholds to run. Default: 100.")
    ] = None,
    weighting: Annotated[
        str | None,
        typer.Option(metavar="variability|instrument", help="speedy: where R_o comes from. Default: variability."),
    ] = None,
    stations: options.Stations = None,
    boundary: options.Boundary = None,
    truncation: options.Truncation = None,
    spin_up_days: options.SpinUpDays = None,
    float64: options.Float64 = False,
    device: options.Device = options.Platform.auto,
    cores: options.Cores = None,
    resume: options.Resume = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the parameters' climatology: the offline step alone.

    \b
    Examples:
      hoopejax calibrate lorenz96 --window 100
      hoopejax calibrate speedy --runs 20 --out results/threshold --resume
    """
    if name.lower() == "speedy":
        use_cores(cores, all_by_default=True)
    outcome = workflows.calibrate(name, **keywords(locals()))
    show(outcome)
    say(f"Use it with --climatology {quote(outcome.out / 'climatology.nc')}")
