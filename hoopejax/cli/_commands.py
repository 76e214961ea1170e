"""The commands `run`, `calibrate`, `sweep`, `tune` and `simulate`. Their flags are their workflows' keywords."""

import inspect
from typing import Annotated, Any

import typer

from .. import workflows
from ..experiments._simulations import SIMULATIONS
from ._flags import with_flags_of
from ._terminal import quote, say, show, use_all_cores_by_default

ExperimentName = Annotated[
    str,
    typer.Argument(
        metavar="EXPERIMENT", help="lorenz96, speedy, river, sakov2008, sakov2012 or a TOML file.", show_default=False
    ),
]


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
    if name.lower() == "speedy" and flags["cores"] is None:
        use_all_cores_by_default()
    show(workflows.run(name, **flags))


@with_flags_of(workflows.calibrate, see=workflows.run)
def calibrate(name: ExperimentName, **flags: Any) -> None:
    """Find the parameters' climatology: the offline step alone.

    \b
    Examples:
      hoopejax calibrate lorenz96 --window 100
      hoopejax calibrate speedy --runs 20 --out results/threshold --resume
    """
    if name.lower() == "speedy" and flags["cores"] is None:
        use_all_cores_by_default()
    outcome = workflows.calibrate(name, **flags)
    show(outcome)
    say(f"Use it with --climatology {quote(outcome.out / 'climatology.nc')}")


@with_flags_of(workflows.sweep, see=workflows.run)
def sweep(name: ExperimentName, **flags: Any) -> None:
    """Score a grid of inflation factors, and adaptive inflation beside it.

    \b
    Examples:
      hoopejax sweep lorenz96 --method rtc --members 20 --climatology 12,3
      hoopejax sweep sakov2008 --grid 16
    """
    if flags["cores"] is None:
        use_all_cores_by_default()
    show(workflows.sweep(name, **flags))


@with_flags_of(workflows.tune, see=workflows.run)
def tune(name: ExperimentName, **flags: Any) -> None:
    """Learn the filter's settings from observations, then score it on later ones.

    \b
    Examples:
      hoopejax tune lorenz96 --inflation 1.05,1.05 --climatology 11,0.5
      hoopejax tune lorenz96 --members 40 --learn-closure --lag 8 --out results/closure
      hoopejax run lorenz96 --members 40 --seed 1 --tuned results/closure
    """
    outcome = workflows.tune(name, **flags)
    show(outcome)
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
    for model, (summary, defaults) in SIMULATIONS.items():

        @group.command(model, help=summary)
        @with_flags_of(workflows.simulate, see=workflows.run, defaults=defaults | shared)
        def simulate(context: typer.Context, **flags: Any) -> None:
            if str(flags.get("members", 1)) != "1":
                use_all_cores_by_default()
            show(workflows.simulate(str(context.info_name), **flags))

    return group
