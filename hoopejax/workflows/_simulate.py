"""`simulate`: a free run of a model, with no observations."""

from .._placement import check_device, on_cpu_if_small
from ..experiments._catalog import named_free_run
from ..experiments._simulations import SIMULATIONS
from ..storage._job import ResultsJob
from ..storage._report import Outcome, ReportWriter
from ._task import Keywords


def perform(keywords: Keywords) -> Outcome:
    given = keywords.given(*(name for model in SIMULATIONS.values() for name in model.defaults))
    free_run = named_free_run(keywords.model, given)
    check_device()
    job = ResultsJob(keywords.out, free_run.folder, {}, overwrite=keywords.overwrite, kind="simulation")
    with on_cpu_if_small(free_run.values * given.get("size", 1), is_all_work=True), job.claimed():
        report = ReportWriter(job.out, {})
        return report.finish(free_run.run(report, keywords.seed, **SIMULATIONS[keywords.model].defaults | given))
