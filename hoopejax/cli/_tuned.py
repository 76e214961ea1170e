"""`run --tuned`: the settings that `hoopejax tune` found."""

from pathlib import Path

from .._errors import InputError
from ..analysis._climatology import Climatology
from ..experiments._experiment import Experiment
from ..io.results._tuned import method_of, read_tuned


def tuned_file(folder: Path, method: str) -> Path:
    """Where `tune` writes a method's settings."""
    return folder / f"tuned_{method}.json"


def apply_tuned(path: Path, experiment: Experiment) -> tuple[Experiment, Climatology | None, str]:
    """The experiment with the settings of a file or of `tune`'s folder, their climatology and method."""
    if path.is_dir():
        files = sorted(path.glob(tuned_file(path, "*").name))
        if not files:
            raise InputError(f"--tuned {path} holds no tuned settings. Give the --out of `hoopejax tune`.")
        if len(files) > 1:
            raise InputError(f"--tuned {path} holds several methods. Give one file, such as {files[-1]}.")
        path = files[0]
    experiment = read_tuned(path, experiment)
    constraint = experiment.letkf.constraint
    return experiment, None if constraint is None else constraint.climatology, method_of(experiment)
