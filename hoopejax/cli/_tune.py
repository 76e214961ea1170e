"""`hoopejax tune`."""

import enum
from typing import Annotated

import typer

from . import _options as options
from ._terminal import Out, Overwrite, Seed, output_folder, say, use_precision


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
    use_precision(float64=float64)
    from ..cycle._smoother import Smoother
    from . import _setup, _tune_steps
    from ._recipes import find_recipe

    recipe = find_recipe(name)
    form = _tune_steps.closure_options(learn_closure, closure, neighbours, memory)
    out = output_folder(out, f"{recipe.name}-tuned", overwrite=overwrite)
    experiment = _setup.build(recipe, seed, cycles, members, inflation=inflation, radius=radius, step_size=step_size)
    methods = _setup.choose_methods(recipe, experiment, method)
    starts = _tune_steps.starting_points(
        recipe,
        experiment,
        methods if method else methods[-1:],
        climatology,
        form,
        seed,
        fix=inflation is None,
    )
    names = None if learn is None else [each.name for each in learn] + ["closure"] * learn_closure
    tuning = {
        "learn": names,
        "steps": steps,
        "training_cycles": training_cycles,
        "window": step_cycles,
        "learning_rate": learning_rate,
    }
    scoring = {"lag": lag, "lag_damping": lag_damping, "forecast": forecast}
    settings = _setup.describe(
        recipe, next(iter(starts.values())), seed, climatology=climatology, closure=form, **tuning, **scoring
    )
    smoother = Smoother(lag, lag_damping) if lag else None
    _tune_steps.tune_and_report(recipe, starts, tuning, smoother, forecast, out, settings)
    say(f"Results and figures are in {out}")
