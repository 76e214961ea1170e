"""`hoopejax analyze`: its flags, and the line that it prints."""

import dataclasses
import enum
import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError

Method = enum.StrEnum("Method", ["nohoope", "pso", "rtc"])
Taper = enum.StrEnum("Taper", {"gaussian": "gaussian", "gaspari_cohn": "gaspari-cohn"})
Scale = enum.StrEnum("Scale", ["log", "linear"])
End = enum.StrEnum("End", ["first", "last"])
Format = enum.StrEnum("Format", ["csv", "netcdf", "obs_seq", "miyoshi"])
Decimal = enum.StrEnum("Decimal", ["point", "comma"])
Winds = enum.StrEnum("Winds", ["earth", "grid"])
DateOrder = enum.StrEnum("DateOrder", ["dmy", "mdy"])


def _option(metavar: str | None, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def _switch(flag: str, help: str) -> Any:
    return typer.Option(flag, help=help)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Flags:
    """The command line. Typer reads each option's type and help from the constructor."""

    ensemble: Annotated[
        list[Path], _option("FILE", "NetCDF or Zarr with a member dimension, or a file for each member: m*.nc.")
    ]
    observations: Annotated[
        list[Path] | None, _option("FILE", "CSV, NetCDF, IODA, DART obs_seq or Miyoshi's records. Repeatable.")
    ] = None
    output: Annotated[Path | None, _option("PATH", "The analysis: a file, or a folder if there are several.")] = None
    more_members: Annotated[list[Path] | None, typer.Argument(metavar="FILE", help="More files of the ensemble.")] = (
        None
    )
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an output that is there, even the ensemble itself.")
    ] = False
    table: Annotated[
        Path | None, _option("FILE", "Write each observation's forecast, analysis and fate, as .csv or .nc.")
    ] = None
    dry_run: Annotated[bool, _switch("--dry-run", "Show what was understood, and make no analysis.")] = False
    map: Annotated[Path | None, _option("FILE", "Draw the grid and the observations' fates.")] = None

    radius: Annotated[
        float | None,
        _option("R", "The taper's σ, in km on a sphere and else in the grid's units. inf: none."),
    ] = None
    vertical_radius: Annotated[
        float | None, _option("R", "The same along the levels: in ln p for pressure, else in their units.")
    ] = None
    vertical_scale: Annotated[
        Scale | None, _option(None, "How levels are measured and interpolated. Default: log for pressure.")
    ] = None
    surface: Annotated[End | None, _option(None, "The level at which fields without levels lie.")] = None
    period: Annotated[float | None, _option("N", "Close a line into a ring of this length.")] = None
    taper: Annotated[Taper, _option(None, "How weight falls with distance.")] = Taper["gaussian"]
    max_local: Annotated[int | None, _option("N", "Let each point use only its N nearest observations.")] = None

    inflation: Annotated[str, _option("X|STATE,PARAMETERS|adaptive", "Factors on the prior covariance.")] = "1"
    inflation_file: Annotated[
        Path | None,
        _option("FILE", "Adapt the inflation: read the factors from this file, if it exists, and update it."),
    ] = None
    inflation_floor: Annotated[float, _option("X", "The smallest adaptive factor.")] = 1.0

    parameter: Annotated[list[str] | None, _option("NAME", "A variable that is a parameter. Repeatable.")] = None
    method: Annotated[Method, _option(None, "How parameters are held to their climatology.")] = Method["nohoope"]
    climatology: Annotated[
        list[str] | None, _option("[NAME=]MEAN,STD|FILE", "For pso and rtc. Repeatable, with names.")
    ] = None

    variable: Annotated[list[str] | None, _option("NAME", "Analyse only these fields. Repeatable.")] = None
    member_dimension: Annotated[str | None, _option("NAME", "The dimension that counts members.")] = None
    mask: Annotated[
        list[str] | None, _option("[FIELD=]VARIABLE", "Analyse only where this variable is not zero. Repeatable.")
    ] = None
    bounds: Annotated[
        list[str] | None, _option("NAME=LOW,HIGH", "Keep a field within these. An end may be empty. Repeatable.")
    ] = None
    levels: Annotated[
        list[str] | None,
        _option("VARIABLE", "Each point's pressure, height or depth: a variable, or a sum such as P+PB. Repeatable."),
    ] = None
    units: Annotated[
        list[str] | None, _option("NAME=UNITS", "Overrule the units of a variable of the ensemble. Repeatable.")
    ] = None
    coordinates: Annotated[
        list[str] | None, _option("[FIELD=]LON,LAT", "The variables that place the points. Repeatable.")
    ] = None
    grid_file: Annotated[
        Path | None, _option("FILE", "Has the coordinates, levels, masks or terrain that the members lack.")
    ] = None
    ignore_times: Annotated[
        bool, _switch("--ignore-times", "Accept members that are valid at different times, and observations of any.")
    ] = False
    max_departure: Annotated[
        float, _option("K", "Refuse a member that strays K times as far from the median as the others. inf: never.")
    ] = 30.0

    forecast: Annotated[
        list[Path] | None,
        _option("'FILES'", "The same members at other times, for a 4D-LETKF: a file or a quoted pattern. Repeatable."),
    ] = None
    time: Annotated[
        str | None, _option("WHEN", "The one to analyse, if the ensemble has several. The others serve as --forecast.")
    ] = None

    kind: Annotated[
        list[str] | None,
        _option("KIND=VARIABLE", "Which variable a kind observes. * stands for any text. Repeatable."),
    ] = None
    skip: Annotated[list[str] | None, _option("KIND", "Leave out a kind of observation. Repeatable.")] = None
    start: Annotated[str | None, _option("TIME", "Leave out observations before this time.")] = None
    end: Annotated[str | None, _option("TIME", "Leave out observations from this time on.")] = None
    gross_error: Annotated[float, _option("K", "Reject an innovation beyond K √(error² + spread²). inf: never.")] = 10.0
    max_quality: Annotated[float, _option("Q", "Reject an observation whose quality value is above Q.")] = 3.0
    winds: Annotated[
        Winds | None, _option(None, "Whether observed components point east and north, or along the grid.")
    ] = None
    thin: Annotated[
        list[str] | None,
        _option(
            "[KIND=]SIZE[,THICKNESS]", "Keep one observation of a kind in each box, in the radii's units. Repeatable."
        ),
    ] = None
    superob: Annotated[
        list[str] | None, _option("[KIND=]SIZE[,THICKNESS]", "Average those in each box into one. Repeatable.")
    ] = None
    superob_correlation: Annotated[float, _option("C", "The correlation of the errors within such a box.")] = 0.0
    terrain: Annotated[
        str | None,
        _option("[FIELD=]VARIABLE", "The ground's height or geopotential, to which stations' values are brought."),
    ] = None
    terrain_temperature: Annotated[
        str | None, _option("VARIABLE", "The air's temperature there. Default: the standard atmosphere's.")
    ] = None
    max_height_difference: Annotated[
        float, _option("METRES", "Reject the pressure or temperature of a station that is further from the terrain.")
    ] = 500.0

    format: Annotated[Format | None, _option(None, "Of the observations. Default: detected.")] = None
    encoding: Annotated[str | None, _option("NAME", "Of text that is not UTF-8, such as cp1252.")] = None
    decimal: Annotated[Decimal | None, _option(None, "The decimal mark, if the numbers leave it open.")] = None
    date_order: Annotated[DateOrder | None, _option(None, "How to read 01/02/2024.")] = None
    missing_value: Annotated[
        list[float] | None, _option("X", "A number that means missing, such as -999. Repeatable.")
    ] = None
    level_units: Annotated[str | None, _option("UNITS", "Of the observations' levels, such as hPa.")] = None

    memory: Annotated[
        str | None,
        _option("SIZE", "The budget, such as 4GB; on a cluster, that of each thread. Default: by the cores."),
    ] = None
    cores: Annotated[int | None, _option("N", "How many cores to use. Default: all.")] = None
    scheduler: Annotated[
        str | None, _option("ADDRESS", "Run the tiles on the workers of this Dask scheduler, or of its scheduler file.")
    ] = None
    float32: Annotated[bool, _switch("--float32", "Compute in single precision.")] = False
    resume: Annotated[
        bool, _switch("--resume", "Refuse to start afresh if a stopped analysis of the output had other settings.")
    ] = False


def analyze(**given: Any) -> None:
    """One LETKF or HOOPE analysis of an ensemble and observations in your own files."""
    from ..offline._options import parse_options
    from ..offline._run import run_analysis

    if given["output"] is None and not given["dry_run"]:
        raise InputError("--output is missing. Name the file of the analysis, or add --dry-run.")
    given["observations"] = given["observations"] or None
    given["ensemble"] += given.pop("more_members") or []
    outcome = run_analysis(parse_options(given), tabulate=False)
    if outcome.report:
        typer.echo(outcome.report)
    if not (counts := outcome.counts):
        return
    more = "".join(f", {counts[fate]} {fate}" for fate in ("skipped", "thinned", "merged") if counts.get(fate))
    typer.echo(
        f"Observations: {counts['used']} used, {counts['missing']} missing, {counts['rejected']} rejected, "
        f"{counts['outside']} outside the grid{more}"
    )


analyze.__signature__ = inspect.signature(_Flags)  # pyright: ignore[reportFunctionMemberAccess]
analyze.__annotations__ = _Flags.__annotations__
