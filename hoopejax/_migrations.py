"""All that exists to open what earlier releases stored. The rest of the package knows only today's formats.

"The first release" is commit 656dbbe, and "the second" is aad4885. `tests/released` holds files of both.
"""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ._arrays import digest
from ._errors import log

if TYPE_CHECKING:
    from .storage._job import JobFolder

JOB_LAYOUT = 3
"""The version of a job's folder, in its settings.json."""


def upgrade_job_record(record: dict[str, Any], work: Path) -> dict[str, Any]:
    """The settings.json of the stopped job in `work`, with the values that today's jobs remember."""
    if record.get("layout") == JOB_LAYOUT:
        return record
    # Both releases had only Miyoshi's rule. The second gave SPEEDY's thresholds a floor under it, and a relaxation.
    floor = 1.1 if record["settings"].get("--learn-climatology") else 1.05
    remembered: dict[str, Any] = {"drift_rule": False, "threshold_floor": floor}
    if record.get("first_release", "layout" not in record):
        # The first release always used instrument weighting, and ran HOOPE on SPEEDY with the twin's own set-up.
        remembered |= {"weighting": "instrument", "threshold_floor": None}
    if truths := list(work.glob("truth-*/index.json")):
        remembered["truth"] = max(truths, key=lambda index: index.stat().st_mtime_ns).parent.name
    if (work / "room.json").exists():
        remembered["room"] = json.loads((work / "room.json").read_bytes())
    # Both releases recorded the version 0.1.0, which does not tell them from later code.
    settings = _upgrade_analysis_settings(record["settings"])
    return record | {"remembered": remembered, "settings": settings, "versions": None}


def _upgrade_analysis_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The second release's `analyze` had another name for the factors, and recorded one number of inflation twice."""
    if "--earlier-inflation" not in settings:
        return settings
    settings = settings | {"--stored-factors": settings["--earlier-inflation"]}
    factors = settings["--inflation"]
    is_repeated = isinstance(factors, list) and len(factors) == 2 and factors[0] == factors[1]
    if is_repeated and (factors[0] == 1 or not settings["--parameter"]):
        settings["--inflation"] = factors[:1]
    return settings


def upgrade_analysis_journal(journal: dict[str, Any], inputs: list[str | None]) -> dict[str, Any]:
    """The moves.json of a stopped analysis. The second release kept no stamps, so its files are taken as unchanged."""
    return {"stamps": {}, "inputs": inputs} | journal


def is_sweep_without_arguments(record: Mapping[str, Any]) -> bool:
    """Whether a record is of a sweep of the first release, which stored what its arguments led to in their place."""
    settings = record.get("settings", {})
    return "grid" in settings and "flags" not in settings


def check_first_sweep(job: "JobFolder", settings: Mapping[str, Any]) -> None:
    """Refuse to continue such a sweep with arguments that lead to other `settings`."""
    if is_sweep_without_arguments(job.earlier):
        job.compare(_flat_sweep_settings(settings), _flat_sweep_settings(job.earlier["settings"]))


def _flat_sweep_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(settings, is_leaf=lambda node: not isinstance(node, dict))
    flat = {jax.tree_util.keystr(path, simple=True, separator="."): value for path, value in leaves}
    with contextlib.suppress(AttributeError, ValueError):  # Numbers were recorded as they were typed.
        flat["climatology"] = [float(number) for number in settings["climatology"].split(",")]
    return flat | {"localization": settings["filter"].get("localization") is not None}


def check_first_run(job: "JobFolder", observations: Any, *, is_twin: bool) -> None:
    """A run of the first release kept only a fingerprint of its observations, so it cannot continue with others."""
    before = job.earlier.get("inputs", {}).get("observations")
    if before is None or before == digest(*filter(eqx.is_array_like, jax.tree.leaves(observations))):
        return
    if not is_twin:
        job.refuse("that differs in its observations")
    log.warning("Rounding has changed since this run was stopped, and with it the truth. Each method starts again.")
    job.forget_checkpoints()


def upgrade_checkpoint(arrays: dict[str, np.ndarray], wanted: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of a run's checkpoint, with those of `wanted` that earlier releases did not keep."""
    added = {}
    for name, like in wanted.items():
        if name == "final._failures":  # Failed members were not counted.
            added[name] = np.zeros((), like.dtype)
        elif name == "log_likelihood":  # It was not summed, so that of the whole run is unknown.
            added[name] = np.full(like.shape, np.nan, like.dtype)
        elif "_tallies." in name and name.endswith(".unit"):  # Scores were summed in their field's own unit.
            added[name] = np.ones((), like.dtype)
    return added | arrays


def upgrade_sweep_header(header: dict[str, Any]) -> dict[str, Any]:
    """The header of a sweep's checkpoint. The first release's fingerprint of the function cannot be made again."""
    axes = {name: value for name, value in header["identity"].items() if name.startswith("axis")}
    return {"function": {}, **header, "identity": axes}


def upgrade_climatology(dataset: Any) -> Any:
    """The dataset of a climatology.nc. The first release calibrated the values that the model receives."""
    if "physical" in dataset.attrs:
        return dataset
    return dataset.assign_attrs(physical="statistics" in dataset)


def upgrade_tuned(record: dict[str, Any]) -> dict[str, Any]:
    """A tuned file. Neither release kept a model's constants, or any filter with options of its own."""
    if "arrays" not in record and (record.get("inflation") or {}).get("kind") == "adaptive":
        record = record | {"inflation": record["inflation"] | {"parameter_rule": "miyoshi"}}  # They had no other.
    return {"arrays": {}, "learned": [], "options": {}} | record
