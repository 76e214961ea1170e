"""`simulate`: a free run of a model, with no observations."""

from pathlib import Path
from typing import Any

from .._placement import check_device, on_cpu_if_small
from ..config._arguments import File, Numbers, given, workflow
from ..experiments._catalog import named_free_run
from ..storage._outcome import Outcome
from ..storage._report import Report
from ..storage._results import ResultsJob


@workflow
def simulate(
    model: str,
    *,
    cycles: int | None = None,
    size: int | None = None,
    forcing: float | None = None,
    interval: float | None = None,
    step_size: float | None = None,
    days: int | None = None,
    start: Any = None,
    boundary: File | None = None,
    members: int | None = None,
    truncation: int | None = None,
    rh_cnv: float | None = None,
    thresholds: Numbers | None = None,
    save_every: int | None = None,
    seed: int = 0,
    device: str = "auto",
    out: File | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Run a model freely, as `hoopejax simulate` does. An argument that is left out has that command's default.

    Args:
        model: "lorenz96", "two-scale-lorenz96", "lorenz63" or "speedy".
        cycles, interval, step_size: For Lorenz's models: the number of outputs, the time between them, and the step.
        size, forcing: For those on a ring: the number of points, and the constant forcing.
        days, start, save_every: For "speedy": the length, the date of rest, and the hours between records.
        boundary, members, truncation: For "speedy": its boundary data, ensemble size and largest wavenumber.
        rh_cnv, thresholds: For "speedy": its convection thresholds, as a share of saturation or as two in g/kg.
        seed, device, out, overwrite: See `run`.
    """
    chosen = given(cycles=cycles, size=size, forcing=forcing, interval=interval, step_size=step_size)
    chosen |= given(days=days, start=start, boundary=boundary, members=members, truncation=truncation)
    chosen |= given(rh_cnv=rh_cnv, thresholds=thresholds, save_every=save_every)
    free_run = named_free_run(model, chosen)
    check_device()
    job = ResultsJob(None if out is None else Path(out), free_run.folder, {}, overwrite=overwrite, kind="simulation")
    with on_cpu_if_small(free_run.values * (size or 1), is_all_work=True), job.claimed():
        report = Report(job.out, {})
        return report.finish(free_run.run(report, seed, **chosen))
