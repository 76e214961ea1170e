"""The commands and what they print. Their flags are their workflows' keywords."""

import inspect
import math
import os
import statistics
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import workflows
from .._errors import InputError
from ..experiments._simulations import SIMULATIONS
from ._flags import with_flags_of
from ._terminal import print_table, quote, say

ExperimentName = Annotated[
    str,
    typer.Argument(
        metavar="EXPERIMENT",
        help="lorenz96, speedy, river, sakov2008, sakov2012, spantini2019 or a TOML file.",
        show_default=False,
    ),
]
_ANALYSIS_FLAGS = {
    name: parameter.default
    for name, parameter in inspect.signature(workflows.analyze).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("filter", "tabulate")
}


@with_flags_of(workflows.analyze, defaults=_ANALYSIS_FLAGS | {"inflation": "1"})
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
    outcome = workflows.analyze(members, observations or None, output, tabulate=False, **flags)
    if outcome.report:
        typer.echo(outcome.report)
    if counts := outcome.counts:
        more = "".join(f", {counts[fate]} {fate}" for fate in ("skipped", "thinned", "merged") if counts.get(fate))
        typer.echo(
            f"Observations: {counts['used']} used, {counts['missing']} missing, {counts['rejected']} rejected, "
            f"{counts['outside']} outside the grid{more}"
        )


def _perform(workflow: Any, name: str, flags: dict[str, Any], *, all_cores: bool) -> "workflows.Outcome":
    """Call a workflow, and print its tables and where its files are. Of several processes, only the first has any.

    Args:
        all_cores: Whether JAX gets a CPU device for each core, unless the user has chosen their number.
    """
    from ..sweeps._devices import start_cores

    is_set_for_jax = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if all_cores and flags.get("cores") is None and not is_set_for_jax:
        start_cores()
    outcome = workflow(name, **flags)
    for title, table in outcome.tables.items():
        print_table(title, [str(table.index.name), *table.columns], table.itertuples())
    if outcome.summary:
        say(f"Results and figures are in {outcome.out}")
    return outcome


@with_flags_of(workflows.run)
def run(name: ExperimentName, **flags: Any) -> None:
    """Calibrate, assimilate, score and draw.

    The sizes and the filter's settings are by default the experiment's.

    \b
    Examples:
      hoopejax run lorenz96
      hoopejax run lorenz96 --method rtc --inflation 1.55,2.05 --climatology 12,3
      hoopejax run sakov2008 --members 20 --radius none
      hoopejax run sakov2008 --method letkf --method 4dvar
      hoopejax run speedy --paper --out results/paper --resume
      hoopejax run river --catchment gauge.csv --calibrate-until 2008-12-31
    """
    _perform(workflows.run, name, flags, all_cores=name.lower() == "speedy")


@with_flags_of(workflows.calibrate, see=workflows.run)
def calibrate(name: ExperimentName, **flags: Any) -> None:
    """Find the parameters' climatology: the offline step alone.

    \b
    Examples:
      hoopejax calibrate lorenz96 --window 100
      hoopejax calibrate speedy --runs 20 --out results/threshold --resume
    """
    outcome = _perform(workflows.calibrate, name, flags, all_cores=name.lower() == "speedy")
    say(f"Use it with --climatology {quote(outcome.out / 'climatology.nc')}")


@with_flags_of(workflows.sweep, see=workflows.run)
def sweep(name: ExperimentName, **flags: Any) -> None:
    """Score a grid of inflation factors, and adaptive inflation beside it.

    \b
    Examples:
      hoopejax sweep lorenz96 --method rtc --members 20 --climatology 12,3
      hoopejax sweep sakov2008 --grid 16
    """
    _perform(workflows.sweep, name, flags, all_cores=True)


@with_flags_of(workflows.compare, see=workflows.run)
def compare(name: ExperimentName, **flags: Any) -> None:
    """Score and time each method at its best inflation and radius.

    The first cycles choose the settings, and the later ones score them.

    \b
    Examples:
      hoopejax compare sakov2012
      hoopejax compare sakov2008 --members 20 --method letkf --method enkf --radii 4,8,16
      hoopejax compare lorenz96 --climatology 12,3 --method rtc --method eakf-rtc
    """
    _perform(workflows.compare, name, flags, all_cores=True)


@with_flags_of(workflows.tune, see=workflows.run)
def tune(name: ExperimentName, **flags: Any) -> None:
    """Learn the filter's settings from observations, then score it on later ones.

    \b
    Examples:
      hoopejax tune lorenz96 --inflation 1.05,1.05 --climatology 11,0.5
      hoopejax tune lorenz96 --members 40 --learn-closure --lag 8 --out results/closure
      hoopejax run lorenz96 --members 40 --seed 1 --tuned results/closure
    """
    outcome = _perform(workflows.tune, name, flags, all_cores=False)
    for method, scores in outcome.scores.items():
        file = outcome.out / f"tuned_{method}.json"
        if scores["kept_step"]:
            say(f"Use it with: hoopejax run {quote(name)} --tuned {quote(file)}")
        else:
            say(f"Tuning gained nothing for {method}: {file} holds the settings that it started from.")


def simulate_commands() -> typer.Typer:
    """`hoopejax simulate`, with a command for each model."""
    group = typer.Typer(help="Run a model freely, with no observations.", no_args_is_help=True)
    keywords = inspect.signature(workflows.simulate).parameters
    shared = {name: keywords[name].default for name in ("seed", "device", "out", "overwrite")}
    for model, simulation in SIMULATIONS.items():

        @group.command(model, help=simulation.summary)
        @with_flags_of(workflows.simulate, see=workflows.run, defaults=simulation.defaults | shared)
        def simulate(context: typer.Context, **flags: Any) -> None:
            _perform(workflows.simulate, str(context.info_name), flags, all_cores=str(flags.get("members", 1)) != "1")

    return group


@with_flags_of(workflows.benchmark)
def benchmark(**flags: Any) -> None:
    """Time this machine's GPU or TPU beside its CPU and beside plain JAX, and check their numbers.

    It takes some minutes and downloads nothing. The exit status is 1 if the numbers disagree.
    """
    table = workflows.benchmark(**flags)
    cases = {str(name): row for name, row in table.to_dict("index").items()}
    compared = {name: row for name, row in cases.items() if math.isfinite(row["speedup"])}
    title = "{device} against the CPU, in {precision} with JAX {jax}".format_map(table.attrs)
    header = ["case", "agrees", "difference", "CPU, s", "device, s", "compile, s"]
    print_table(title, header, [[name, *_against_the_cpu(row)] for name, row in cases.items()])
    if compared:
        header = ["case", "difference", "plain, s", "compile, s", "times as quick"]
        print_table("Against plain JAX", header, [[name, *_against_plain(row)] for name, row in compared.items()])
    if len(shapes := [row["speedup"] for name, row in cases.items() if name.startswith("shape-")]) > 1:
        print(f"The shapes: least {min(shapes):.2f}, geometric mean {statistics.geometric_mean(shapes):.2f}.")
    if "analysis-32" in cases and "analysis-gradient" in cases:
        column = "cpu_seconds" if table.attrs["device"] == "cpu" else "device_seconds"
        cost = cases["analysis-gradient"][column] / cases["analysis-32"][column]
        print(f"The gradient of an analysis costs {cost:.1f} times the analysis.")
    if wrong := [name for name, row in cases.items() if not row["agrees"]]:
        say(f"The results differ by more than rounding in {', '.join(wrong)}. Please report it.")
        raise typer.Exit(1)


def _against_the_cpu(row: dict) -> list[str]:
    times = (f"{row[f'{where}_seconds']:.3g}" for where in ("cpu", "device"))
    compiling = f"{row['cpu_compile_seconds']:.0f} / {row['device_compile_seconds']:.0f}"
    return ["yes" if row["agrees"] else "NO", f"{row['difference']:.0e}", *times, compiling]


def _against_plain(row: dict) -> list[str]:
    formats = {"plain_difference": ".0e", "plain_seconds": ".3g", "plain_compile_seconds": ".1f", "speedup": ".2f"}
    return [format(row[column], style) for column, style in formats.items()]
