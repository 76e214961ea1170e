"""`hoopejax analyze`: its flags, and the line that it prints."""

import dataclasses
import enum
import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

Method = enum.StrEnum("Method", ["nohoope", "pso", "rtc"])
Taper = enum.StrEnum("Taper", {"gaussian": "gaussian", "gaspari_cohn": "gaspari-cohn"})
Scale = enum.StrEnum("Scale", ["log", "linear"])
End = enum.StrEnum("End", ["first", "last"])
Format = enum.StrEnum("Format", ["csv", "netcdf", "obs_seq", "miyoshi"])
Decimal = enum.StrEnum("Decimal", ["point", "comma"])
DateOrder = enum.StrEnum("DateOrder", ["dmy", "mdy"])


def _option(metavar: str | None, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Flags:
    """The command line. Typer reads each option's type and help from the constructor."""

    ensemble: Annotated[
        list[Path], _option("FILE", "NetCDF with a member dimension, or a file for each member: m*.nc.")
    ]
    observations: Annotated[list[Path], _option("FILE", "CSV, NetCDF, DART obs_seq or Miyoshi's records. Repeatable.")]
    output: Annotated[Path, _option("PATH", "The analysis: a file, or a folder if there are several.")]
    more_members: Annotated[list[Path] | None, typer.Argument(metavar="FILE", help="More files of the ensemble.")] = (
        None
    )
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an output that is there, even the ensemble itself.")
    ] = False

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

    kind: Annotated[
        list[str] | None,
        _option("KIND=VARIABLE", "Which variable a kind observes. * stands for any text. Repeatable."),
    ] = None
    skip: Annotated[list[str] | None, _option("KIND", "Leave out a kind of observation. Repeatable.")] = None
    start: Annotated[str | None, _option("TIME", "Leave out observations before this time.")] = None
    end: Annotated[str | None, _option("TIME", "Leave out observations from this time on.")] = None
    gross_error: Annotated[float, _option("K", "Reject an innovation beyond K √(error² + spread²). inf: never.")] = 10.0
    max_quality: Annotated[float, _option("Q", "Reject a DART observation whose quality value is above Q.")] = 3.0

    format: Annotated[Format | None, _option(None, "Of the observations. Default: detected.")] = None
    encoding: Annotated[str | None, _option("NAME", "Of text that is not UTF-8, such as cp1252.")] = None
    decimal: Annotated[Decimal | None, _option(None, "The decimal mark, if the numbers leave it open.")] = None
    date_order: Annotated[DateOrder | None, _option(None, "How to read 01/02/2024.")] = None
    missing_value: Annotated[
        list[float] | None, _option("X", "A number that means missing, such as -999. Repeatable.")
    ] = None
    level_units: Annotated[str | None, _option("UNITS", "Of the observations' levels, such as hPa.")] = None


def analyze(**given: Any) -> None:
    """One LETKF or HOOPE analysis of an ensemble and observations in your own files."""
    from ..workflows._analyze._analyze import analyze

    given["ensemble"] += given.pop("more_members") or []
    counts = analyze(**given).counts
    skipped = f", {counts['skipped']} skipped" if counts["skipped"] else ""
    typer.echo(
        f"Observations: {counts['used']} used, {counts['missing']} missing, {counts['rejected']} rejected, "
        f"{counts['outside']} outside the grid{skipped}"
    )


analyze.__signature__ = inspect.signature(_Flags)  # pyright: ignore[reportFunctionMemberAccess]
analyze.__annotations__ = _Flags.__annotations__
