"""`simulate`: a free run of a model, with no observations."""

from .._errors import InputError, argument
from .._placement import check_device, on_cpu_if_small
from ..experiments._free_runs import run_freely
from ..experiments._simulations import SIMULATIONS
from ..storage._job import ResultsJob
from ..storage._report import Outcome, ReportWriter
from ._task import Keywords


def perform(keywords: Keywords) -> Outcome:
    model, simulation = keywords.model, SIMULATIONS[keywords.model]
    given = keywords.given(*(name for each in SIMULATIONS.values() for name in each.defaults))
    for name in sorted(given.keys() - simulation.defaults.keys()):
        raise InputError(f"{argument(name)} does not apply to {model}. Leave it out.")
    check_device()
    job = ResultsJob(keywords.out, model + simulation.suffix, {}, overwrite=keywords.overwrite, kind="simulation")
    with on_cpu_if_small(simulation.values * given.get("size", 1), is_all_work=True), job.claimed():
        report = ReportWriter(job.out, {})
        return report.finish(run_freely(model, report, keywords.seed, simulation.defaults | given))
