"""The flags that the experiment commands share, and their parsers."""

import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError

if TYPE_CHECKING:
    from ..analysis._climatology import Climatology
    from ..analysis._inflation import Adaptive, Multiplicative


class Method(enum.StrEnum):
    """How parameters are estimated. `letkf` is for experiments that have none."""

    nohoope = "nohoope"
    pso = "pso"
    rtc = "rtc"
    letkf = "letkf"


ExperimentName = Annotated[
    str,
    typer.Argument(
        metavar="EXPERIMENT",
        help="lorenz96, speedy, sakov2008, sakov2012 or a TOML file.",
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
ClimatologySource = Annotated[
    str | None,
    typer.Option("--climatology", metavar="MEAN,STD|FILE", help="Use this one, and skip calibration."),
]
Radius = Annotated[
    str | None,
    typer.Option(metavar="R|none", help="Localization radius, the Gaussian's σ. Default: the experiment's."),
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
Float64 = Annotated[bool, typer.Option("--float64", help="Compute in double precision.")]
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


def flag_of(name: str) -> str:
    """The flag that stands for an argument."""
    return f"--{name.replace('_', '-')}"


def given(**flags: Any) -> dict[str, Any]:
    """Those of the flags that the user gave."""
    return {name: value for name, value in flags.items() if value is not None and value is not False}


def numbers(text: str) -> list[float] | None:
    """The comma-separated numbers in `text`, or None if it is anything else."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return None


def parse_inflation(text: str, *, has_parameters: bool) -> "Adaptive | Multiplicative":
    """The value of --inflation."""
    from ..analysis._inflation import Adaptive, Multiplicative

    if text.strip().lower() == "adaptive":
        return Adaptive()
    factors = numbers(text) or []
    if len(factors) not in ((2,) if has_parameters else (1, 2)) or not all(0 < x < math.inf for x in factors):
        example = "two positive factors such as 1.55,2.05" if has_parameters else "a positive factor such as 1.08"
        raise InputError(f"--inflation must be 'adaptive' or {example}, not {text!r}.")
    return Multiplicative(*factors)


def parse_climatology(text: str) -> "Climatology":
    """The value of --climatology."""
    from ..analysis._climatology import Climatology
    from ..io.results._climatology import read_climatology

    if Path(text).is_file():
        return read_climatology(text)
    if (pair := numbers(text)) is None or len(pair) != 2:
        raise InputError(f"--climatology must be MEAN,STD, such as 12,3, or a file that exists, not {text!r}.")
    try:
        return Climatology(pair[0], pair[1])
    except InputError as error:
        raise InputError(f"--climatology {text}: {error}") from None
