"""`hoopejax run` and `hoopejax calibrate`."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from . import _options as options
from ._terminal import Out, Overwrite, Seed, output_folder, say, use_cores, use_precision


class Sampler(enum.StrEnum):
    """The MCMC method."""

    metropolis = "metropolis"
    nuts = "nuts"


def run(
    name: options.ExperimentName,
    method: options.Methods = None,
    members: options.Members = None,
    cycles: options.Cycles = None,
    paper: Annotated[
        bool, typer.Option("--paper", help="The published length. For speedy, January 1982 to March 1983.")
    ] = False,
    seed: Seed = 0,
    inflation: options.Inflation = None,
    climatology: options.ClimatologySource = None,
    tuned: Annotated[
        Path | None, typer.Option(metavar="DIR|FILE", help="Use the settings that `hoopejax tune` found.")
    ] = None,
    lag: options.Lag = 0,
    lag_damping: options.LagDamping = 0.9,
    window: options.Window = None,
    radius: options.Radius = None,
    step_size: options.StepSize = None,
    bounds: Annotated[
        str | None, typer.Option(metavar="LOWER,UPPER", help="Limit the parameters that the model receives.")
    ] = None,
    stations: options.Stations = None,
    boundary: options.Boundary = None,
    truncation: options.Truncation = None,
    spin_up_days: options.SpinUpDays = None,
    pressure_levels: Annotated[
        str | None,
        typer.Option(metavar="HPA,HPA,...", help="speedy: observe at these, and not at the model's levels."),
    ] = None,
    perfect_model: Annotated[
        bool, typer.Option("--perfect-model", help="speedy: use the true RH_cnv, and estimate no parameter.")
    ] = False,
    float64: options.Float64 = False,
    cores: options.Cores = None,
    checkpoint_every: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Least time between checkpoints.")
    ] = 20.0,
    resume: options.Resume = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Calibrate, assimilate, score and draw.

    \b
    Examples:
      hoopejax run lorenz96
      hoopejax run lorenz96 --method rtc --inflation 1.55,2.05 --climatology 12,3
      hoopejax run sakov2008 --members 20 --radius none
      hoopejax run speedy --paper --out results/paper --resume
    """
    use_precision(float64=float64)
    from ..io._output import write_json
    from . import _report, _run_steps, _setup
    from ._recipes import find_recipe
    from ._resume import RunFolder, fingerprints

    use_cores(cores, all_by_default=name.lower() == "speedy")
    own = options.given(stations=stations, boundary=boundary, truncation=truncation, spin_up_days=spin_up_days)
    recipe = find_recipe(name, **own, **options.given(pressure_levels=pressure_levels, perfect_model=perfect_model))
    if paper:
        cycles = _run_steps.published_cycles(recipe, cycles)
    if tuned is not None and (inflation or climatology or radius):
        raise InputError("--tuned sets the inflation, the radius and the climatology. Leave those flags out.")
    if recipe.large and inflation is not None:  # Not only after a long set-up.
        options.parse_inflation(inflation, has_parameters=not perfect_model)
    if recipe.large and climatology is not None:
        options.parse_climatology(climatology)
    changes = {"inflation": inflation, "radius": radius, "step_size": step_size}
    chosen = {
        "climatology": climatology,
        "window": window,
        "tuned": tuned,
        "lag": lag,
        "lag_damping": lag_damping,
        "bounds": bounds,
    }
    flags = _run_steps.flags_of(name, recipe, method, cycles, members, seed=seed, **changes, **chosen)
    given = () if climatology is None or not climatology.endswith(".nc") else (Path(climatology),)
    folder = RunFolder(out, recipe.name, flags, resume=resume, overwrite=overwrite, keep=given)
    if folder.finished:
        return
    with folder.claimed():
        experiment = _setup.build(_run_steps.on_disk(recipe, folder), seed, cycles, members, **changes)
        methods = _setup.choose_methods(recipe, experiment, method)
        cycles, members = len(experiment.observations), experiment.ensemble.size
        if recipe.full_cycles and cycles < recipe.full_cycles:
            say(f"A shortened run of {cycles:,} cycles. The published one is --cycles {recipe.full_cycles}.")
        found = None
        if tuned is not None:
            from ._tuned import apply_tuned

            experiment, found, tuned_method = apply_tuned(tuned, experiment)
            methods = methods if method else [tuned_method]
        if bounds is not None:
            experiment = _setup.with_bounds(experiment, bounds)
        settings = _setup.describe(recipe, experiment, seed, **chosen, flags=folder.flags)
        if found is None and climatology is not None:
            found, _ = _setup.find_climatology(recipe, experiment, methods, climatology, seed, window)
        folder.begin(fingerprints(experiment, found))
        found, summary = _run_steps.climatology_of(folder, recipe, experiment, methods, found, settings)

        with _run_steps.devices(share=recipe.large or cores is not None):
            results = {
                each: _run_steps.run_method(folder, recipe, experiment, each, found, settings, checkpoint_every)
                for each in methods
            }
        scores = {
            each: {**recipe.scores(result), "observations": vars(result.counts)} for each, result in results.items()
        }
        if recipe.report is None:
            _report.save_results(recipe, experiment, results, folder.out, settings)
        else:
            for each, more in recipe.report(experiment, results, found, folder.out, settings).items():
                scores[each] |= more
        write_json({**summary, "methods": scores}, folder.out / "summary.json", settings)
    title = f"{recipe.name}: {members} members, cycles {experiment.spin_up + 1:,} to {cycles:,}"
    _report.print_scores(title, scores)
    say(f"Results and figures are in {folder.out}")


def calibrate(
    name: options.ExperimentName,
    cycles: options.Cycles = None,
    seed: Seed = 0,
    window: options.Window = None,
    sampler: Annotated[Sampler, typer.Option(case_sensitive=False, help="The MCMC method.")] = Sampler.metropolis,
    samples: Annotated[int | None, typer.Option(metavar="N", help="Samples kept from each of four chains.")] = None,
    step_size: options.StepSize = None,
    runs: Annotated[
        int | None, typer.Option(min=3, max=100, metavar="N", help="speedy: thresholds to run. Default: 100.")
    ] = None,
    stations: options.Stations = None,
    boundary: options.Boundary = None,
    truncation: options.Truncation = None,
    spin_up_days: options.SpinUpDays = None,
    float64: options.Float64 = False,
    cores: options.Cores = None,
    resume: options.Resume = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the parameters' climatology: the offline step alone.

    \b
    Examples:
      hoopejax calibrate lorenz96 --window 100
      hoopejax calibrate speedy --runs 20 --out results/threshold --resume
    """
    use_precision(float64=float64)
    import jax
    import numpy as np

    from ..io._output import write_json
    from ..io.results._datasets import name_fields
    from . import _report, _setup
    from ._recipes import find_recipe

    own = options.given(stations=stations, boundary=boundary, truncation=truncation, spin_up_days=spin_up_days)
    if name.lower() == "speedy":
        from . import _speedy_calibrate

        for flag in options.given(window=window, step_size=step_size):
            raise InputError(f"{options.flag_of(flag)} does not apply to speedy. Leave it out.")
        use_cores(cores, all_by_default=True)
        chosen = options.given(runs=runs, cycles=cycles, sampler=sampler == Sampler.nuts and "nuts", samples=samples)
        return _speedy_calibrate.calibrate(own, chosen, seed, out, resume=resume, overwrite=overwrite)
    recipe = find_recipe(name, **own, **options.given(runs=runs, cores=cores, resume=resume))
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
        for (label, mean), std, r_hat, size in zip(name_fields(found.mean, recipe.label).items(), *columns, strict=True)
        for index in np.ndindex(mean.shape)
    ]
    _report.print_table(f"{recipe.name}: climatology", ["parameter", "mean", "std", "R-hat", "effective samples"], rows)
    say(f"Use it with --climatology {out / 'climatology.nc'}")
