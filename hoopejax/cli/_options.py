"""The flags that several commands share."""

import enum
from pathlib import Path
from typing import Annotated

import typer


class Method(enum.StrEnum):
    """How parameters are estimated. `letkf` is for experiments that have none."""

    nohoope = "nohoope"
    pso = "pso"
    rtc = "rtc"
    letkf = "letkf"


class Reach(enum.StrEnum):
    """Where the filter inflates."""

    everywhere = "everywhere"
    observed = "observed"


class Platform(enum.StrEnum):
    """Where a command computes."""

    auto = "auto"
    cpu = "cpu"
    gpu = "gpu"
    tpu = "tpu"


ExperimentName = Annotated[
    str,
    typer.Argument(
        metavar="EXPERIMENT",
        help="lorenz96, speedy, river, sakov2008, sakov2012 or a TOML file.",
        show_default=False,
    ),
]
Methods = Annotated[
    list[Method] | None,
    typer.Option("--method", case_sensitive=False, help="Repeatable. Default: nohoope, pso and rtc."),
]
Members = Annotated[int | None, typer.Option(metavar="N", help="Ensemble size. Default: the experiment's.")]
Cycles = Annotated[int | None, typer.Option(metavar="N", help="Number of analyses. Default: the experiment's.")]
Inflation = Annotated[
    str | None,
    typer.Option(
        metavar="adaptive|STATE,PARAMETERS",
        help="Factors on the prior covariance. Default: the experiment's.",
    ),
]
Inflate = Annotated[
    Reach | None,
    typer.Option(case_sensitive=False, help="With 'observed', inflate only where and when something is observed."),
]
ClimatologySource = Annotated[
    str | None,
    typer.Option("--climatology", metavar="MEAN,STD|FILE", help="Use this one, and skip calibration."),
]
Radius = Annotated[
    str | None,
    typer.Option(metavar="R|none", help="Localization radius, the Gaussian's sigma. Default: the experiment's."),
]
StepSize = Annotated[
    float | None, typer.Option(metavar="DT", help="The forecast's time step. Default: the experiment's.")
]
Window = Annotated[
    int | None,
    typer.Option(metavar="N", help="Cycles in the windows behind R_o. Fewer give a wider climatology. Default: 30."),
]
Lag = Annotated[int, typer.Option(min=0, metavar="N", help="Also smooth with the next N cycles.")]
LagDamping = Annotated[
    float, typer.Option(min=0, max=1, metavar="X", help="Factor on the smoother's increments per cycle of lag.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Folder for the results. Default: a new one under results/.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that are already there.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, metavar="N", help="Seed of every random draw.")]
Float64 = Annotated[bool, typer.Option("--float64", help="Compute in double precision.")]
Device = Annotated[
    Platform, typer.Option(case_sensitive=False, help="Where to compute. With auto, small work goes to the CPU.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the stopped run in --out, if there is one.")]
Cores = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="CPU cores to share the work. Default: all for speedy.")
]
Stations = Annotated[
    Path | None,
    typer.Option(metavar="FILE.csv", help="speedy: columns lon and lat. Default: 416, placed like radiosondes."),
]
Boundary = Annotated[
    str | None,
    typer.Option(metavar="DIR|aquaplanet", help="speedy: boundary data. Default: the Earth's, downloaded once."),
]
Truncation = Annotated[
    int | None, typer.Option(min=5, max=106, metavar="N", help="speedy: largest wavenumber. Default: 30.")
]
SpinUpDays = Annotated[
    int | None,
    typer.Option(min=0, max=36_500, metavar="N", help="speedy: days from rest to 1982. Default: 365."),
]
