"""`hoopejax tune`."""

import enum
from typing import Annotated

import typer

from .. import workflows
from . import _options as options
from ._options import Out, Overwrite, Seed
from ._terminal import keywords, quote, say, show


class Learned(enum.StrEnum):
    """What --learn can name."""

    inflation = "inflation"
    radius = "radius"
    climatology = "climatology"
    relaxation = "relaxation"
    observation_errors = "observation-errors"


class Closure(enum.StrEnum):
    """The form of a learned closure."""

    linear = "linear"
    network = "network"


def tune(
    name: options.ExperimentName,
    method: Annotated[
        list[options.Method] | None,
        typer.Option(case_sensitive=False, help="Repeatable. Default: rtc, or letkf with no parameters."),
    ] = None,
    members: options.Members = None,
    cycles: options.Cycles = None,
    seed: Seed = 0,
    inflation: Annotated[
        str | None,
        typer.Option(metavar="adaptive|STATE,PARAMETERS", help="Where to start. Default: fixed factors."),
    ] = None,
    inflate: options.Inflate = None,
    climatology: Annotated[
        str | None,
        typer.Option(metavar="MEAN,STD|FILE", help="Where to start. Default: the first ensemble's own."),
    ] = None,
    radius: options.Radius = None,
    learn: Annotated[
        list[Learned] | None,
        typer.Option(case_sensitive=False, help="Repeatable. Default: inflation, radius and climatology."),
    ] = None,
    learn_closure: Annotated[
        bool,
        typer.Option("--learn-closure", help="Also learn to predict the parameters from the local state."),
    ] = False,
    closure: Annotated[
        Closure | None, typer.Option(case_sensitive=False, help="That closure's form. Default: linear.")
    ] = None,
    neighbours: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Points that it sees on each side. Default: 2.")
    ] = None,
    memory: Annotated[
        str | None,
        typer.Option(metavar="N,N,...|none", help="Cycles in the running means that it sees. Default: 2,6,18."),
    ] = None,
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="Gradient steps.")] = 300,
    step_cycles: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Cycles behind each step's gradient. Default: 100.")
    ] = None,
    training_cycles: Annotated[
        int | None,
        typer.Option(min=2, metavar="N", help="Learn from the first N. Default: the spin-up, at least a third."),
    ] = None,
    learning_rate: Annotated[float, typer.Option(metavar="X", help="Adam's largest step.")] = 0.05,
    lag: options.Lag = 0,
    lag_damping: options.LagDamping = 0.9,
    forecast: Annotated[int, typer.Option(min=0, metavar="N", help="Also score forecasts of up to N cycles.")] = 0,
    step_size: options.StepSize = None,
    float64: options.Float64 = False,
    device: options.Device = options.Platform.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Learn the filter's settings from observations, then score it on later ones.

    \b
    Examples:
      hoopejax tune lorenz96 --inflation 1.05,1.05 --climatology 11,0.5
      hoopejax tune lorenz96 --members 40 --learn-closure --lag 8 --out results/closure
      hoopejax run lorenz96 --members 40 --seed 1 --tuned results/closure
    """
    outcome = workflows.tune(name, **keywords(locals()))
    show(outcome)
    for each, scores in outcome.scores.items():
        file = outcome.out / f"tuned_{each}.json"
        if scores["kept_step"]:
            say(f"Use it with: hoopejax run {quote(name)} --tuned {quote(file)}")
        else:
            say(f"Tuning gained nothing for {each}: {file} holds the settings that it started from.")
