"""`hoopejax analyze`: the flags for its files, and the line that it prints. The workflow gives the other flags."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError
from ..workflows import _analyze as workflow
from ._flags import with_flags_of

_FLAGS = {
    name: parameter.default
    for name, parameter in inspect.signature(workflow.analyze).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("filter", "tabulate")
}


@with_flags_of(workflow.analyze, defaults=_FLAGS | {"inflation": "1"})
def analyze(
    ensemble: Annotated[
        list[Path],
        typer.Option(metavar="FILE", help="NetCDF or Zarr with a member dimension, or a file for each member: m*.nc."),
    ],
    observations: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="CSV, NetCDF, IODA, DART obs_seq or Miyoshi's records. Repeatable."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="PATH", help="The analysis: a file, or a folder if there are several.")
    ] = None,
    more_members: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE", help="More files of the ensemble.")
    ] = None,
    **flags: Any,
) -> None:
    """One LETKF or HOOPE analysis of an ensemble and observations in your own files."""
    if output is None and not flags["dry_run"]:
        raise InputError("--output is missing. Name the file of the analysis, or add --dry-run.")
    members = ensemble + (more_members or [])
    outcome = workflow.analyze(members, observations or None, output, tabulate=False, **flags)
    if outcome.report:
        typer.echo(outcome.report)
    if counts := outcome.counts:
        more = "".join(f", {counts[fate]} {fate}" for fate in ("skipped", "thinned", "merged") if counts.get(fate))
        typer.echo(
            f"Observations: {counts['used']} used, {counts['missing']} missing, {counts['rejected']} rejected, "
            f"{counts['outside']} outside the grid{more}"
        )
