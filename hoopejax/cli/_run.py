"""`hoopejax run` and `hoopejax calibrate`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from . import _options as options
from ._terminal import Out, Overwrite, Seed, output_folder, progress_bar, say, use_precision


class Sampler(enum.StrEnum):
    """The MCMC method."""

    metropolis = "metropolis"
    nuts = "nuts"


def run(
    name: options.ExperimentName,
    method: options.Methods = None,
    members: options.Members = None,
    cycles: options.Cycles = None,
    seed: Seed = 0,
    inflation: options.Inflation = None,
    climatology: options.ClimatologySource = None,
    tuned: Annotated[
        Path | None, typer.Option(metavar="DIR|FILE", help="Use the settings that `hoopejax tune` found.")
    ] = None,
    lag: Annotated[int, typer.Option(min=0, metavar="N", help="Also smooth with the next N cycles.")] = 0,
    lag_damping: Annotated[
        float,
        typer.Option(min=0, max=1, metavar="X", help="Factor on the smoother's increments per cycle of lag."),
    ] = 0.9,
    window: options.Window = None,
    radius: options.Radius = None,
    step_size: options.StepSize = None,
    float64: options.Float64 = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Calibrate, assimilate, score and draw.

    \b
    Examples:
      hoopejax run lorenz96
      hoopejax run lorenz96 --method rtc --inflation 1.55,2.05 --climatology 12,3
      hoopejax run sakov2008 --members 20 --radius none
    """
    use_precision(float64=float64)
    from ..cycle._result import Save
    from ..cycle._smoother import Smoother
    from ..io._output import write_json
    from . import _report, _setup
    from ._pieces import run_in_pieces
    from ._recipes import find_recipe

    recipe = find_recipe(name)
    given = () if climatology is None or not climatology.endswith(".nc") else (Path(climatology),)
    out = output_folder(out, recipe.name, overwrite=overwrite, keep=given)
    experiment = _setup.build(
        recipe, seed, cycles, members, inflation=inflation, radius=radius, step_size=step_size
    )
    methods = _setup.choose_methods(recipe, experiment, method)
    cycles, members = len(experiment.observations), experiment.ensemble.size
    if recipe.full_cycles and cycles < recipe.full_cycles:
        say(f"A shortened run of {cycles:,} cycles. The published length is --cycles {recipe.full_cycles}.")
    found = calibration = None
    if tuned is not None:
        from ._tuned import apply_tuned

        if inflation or climatology or radius:
            raise InputError(
                "--tuned sets the inflation, the radius and the climatology. Leave those flags out."
            )
        experiment, found, tuned_method = apply_tuned(tuned, experiment)
        methods = methods if method else [tuned_method]
    if found is None:
        found, calibration = _setup.find_climatology(recipe, experiment, methods, climatology, seed, window)
    smoother = Smoother(lag, lag_damping) if lag else None

    results = {}
    for each in methods:
        with progress_bar(_setup.TITLES[each], cycles) as advance:
            letkf = _setup.filter_for(each, experiment.letkf, found)
            results[each] = run_in_pieces(experiment, letkf, Save(inflation=True), advance, smoother)
    scores = {
        each: {**recipe.scores(result), "observations": vars(result.counts)}
        for each, result in results.items()
    }

    settings = _setup.describe(
        recipe,
        experiment,
        seed,
        climatology=climatology,
        window=window,
        tuned=tuned,
        lag=lag,
        lag_damping=lag_damping,
    )
    summary = _setup.save_climatology(found, calibration, recipe, out, settings)
    _report.save_results(recipe, experiment, results, out, settings)
    write_json({**summary, "methods": scores}, out / "summary.json", settings)
    title = f"{recipe.name}: {members} members, cycles {experiment.spin_up + 1:,} to {cycles:,}"
    _report.print_scores(title, scores)
    say(f"Results and figures are in {out}")


def calibrate(
    name: options.ExperimentName,
    cycles: options.Cycles = None,
    seed: Seed = 0,
    window: options.Window = None,
    sampler: Annotated[
        Sampler, typer.Option(case_sensitive=False, help="The MCMC method.")
    ] = Sampler.metropolis,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Samples kept from each of four chains.")
    ] = None,
    step_size: options.StepSize = None,
    float64: options.Float64 = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the parameters' climatology: the offline step alone.

    \b
    Example:
      hoopejax calibrate lorenz96 --window 100
    """
    use_precision(float64=float64)
    import jax
    import numpy as np

    from ..io._output import write_json
    from ..io._results import named
    from . import _report, _setup
    from ._recipes import find_recipe

    recipe = find_recipe(name)
    out = output_folder(out, f"{recipe.name}-calibration", overwrite=overwrite)
    experiment = _setup.build(recipe, seed, cycles, None, step_size=step_size)
    chosen = {"window": window, "sampler": str(sampler), "samples": samples}
    calibration = _setup.calibration_of(recipe, experiment, seed, **chosen)
    found = calibration.climatology

    settings = _setup.describe(recipe, experiment, seed, **chosen)
    summary = _setup.save_climatology(found, calibration, recipe, out, settings)
    write_json({**summary, "methods": {}}, out / "summary.json", settings)
    columns = map(jax.tree.leaves, (found.std, calibration.r_hat, calibration.effective_sample_size))
    rows = [
        [
            f"{label}{list(index) if index else ''}",
            mean[index],
            std[index],
            r_hat[index],
            f"{size[index]:,.0f}",
        ]
        for (label, mean), std, r_hat, size in zip(
            named(found.mean, recipe.label).items(), *columns, strict=True
        )
        for index in np.ndindex(mean.shape)
    ]
    _report.print_table(
        f"{recipe.name}: climatology", ["parameter", "mean", "std", "R-hat", "effective samples"], rows
    )
    say(f"Use it with --climatology {out / 'climatology.nc'}")
