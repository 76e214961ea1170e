"""`hoopejax sweep`: the flags and the devices."""

from typing import Annotated

import typer

from .._errors import InputError
from . import _options as options
from ._terminal import Out, Overwrite, Seed, say, use_cores, use_precision


def sweep(
    name: options.ExperimentName,
    method: options.Methods = None,
    members: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Repeatable. Default for lorenz96: 10, 20 and 40.")
    ] = None,
    grid: Annotated[int, typer.Option(min=1, metavar="N", help="Values on each inflation axis.")] = 31,
    cycles: options.Cycles = None,
    final_cycles: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Run the best cells and adaptive inflation at this length."),
    ] = None,
    seed: Seed = 0,
    climatology: options.ClimatologySource = None,
    window: options.Window = None,
    radius: options.Radius = None,
    step_size: options.StepSize = None,
    float64: options.Float64 = False,
    cores: Annotated[int | None, typer.Option(min=1, metavar="N", help="CPU cores to use. Default: all.")] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Share the work between the tasks of a Slurm or Open MPI job.")
    ] = False,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="With no such job: where process 0 listens.")
    ] = None,
    processes: Annotated[int | None, typer.Option(min=1, metavar="N", help="With --coordinator: how many.")] = None,
    process_id: Annotated[int | None, typer.Option(min=0, metavar="N", help="With --coordinator: which.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the stopped sweep in --out.")] = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Score a grid of inflation factors, and adaptive inflation beside it.

    \b
    Examples:
      hoopejax sweep lorenz96 --method rtc --members 20 --climatology 12,3
      hoopejax sweep sakov2008 --grid 16
    """
    if len({coordinator is None, processes is None, process_id is None}) > 1:
        raise InputError("--coordinator, --processes and --process-id go together. Give all three or none.")
    if processes is not None and process_id is not None and process_id >= processes:
        raise InputError(f"--process-id must be below --processes, which is {processes}.")
    if out is None and (resume or distributed or coordinator):
        raise InputError("--resume, --distributed and --coordinator need --out, so that there is one folder.")
    use_precision(float64=float64)
    use_cores(cores, all_by_default=True)
    if distributed or coordinator is not None:
        _join_processes(coordinator, processes, process_id)

    from . import _setup
    from ._recipes import find_recipe
    from ._sweep_tables import InflationSweep, claim_folder

    recipe = find_recipe(name)
    sizes = sorted(set(members or recipe.sweep_members or [recipe.members]))
    if sizes[0] < 2:
        raise InputError(f"--members must be a whole number of at least 2, not {sizes[0]}.")
    flags = {"radius": radius, "step_size": step_size}
    out, earlier = claim_folder(out, f"{recipe.name}-sweep", resume=resume, overwrite=overwrite)
    experiment = _setup.build(recipe, seed, cycles, sizes[-1], **flags)
    methods = _setup.choose_methods(recipe, experiment, method)
    chosen = {
        "methods": methods,
        "grid": grid,
        "final_cycles": final_cycles,
        "climatology": climatology,
        "window": window,
    }
    settings = _setup.describe(recipe, experiment, seed, **chosen) | {"members": sizes}
    work = InflationSweep(recipe, out, settings)
    if earlier is not None:
        work.check_settings(earlier)
        if earlier.parent == out:
            return say(f"The sweep is already finished. Its results are in {out}")
    final = experiment if final_cycles is None else _setup.build(recipe, seed, final_cycles, sizes[-1], **flags)
    work.run(experiment, final, *_setup.find_climatology(recipe, final, methods, climatology, seed, window))


def _join_processes(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    import jax

    # That service would take SIGTERM as a notice to be polled, and the sweep would run on.
    jax.config.update("jax_enable_preemption_service", False)
    if coordinator is not None:
        # With no bind address the coordinator would listen on every interface.
        options = {"coordinator_bind_address": coordinator, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(coordinator, processes, process_id, **options)  # pyright: ignore
        return
    try:
        jax.distributed.initialize()
    except ValueError:
        raise InputError("--distributed found no Slurm or Open MPI job. Give --coordinator instead.") from None
