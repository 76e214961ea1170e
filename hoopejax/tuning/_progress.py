"""What a tuning has done so far, and the file from which it resumes."""

import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import digest, from_names
from .._errors import InputError, log
from ..storage._checkpoint import from_numpy, read_arrays, to_numpy, write_checkpoint
from ._descent import Descent, Position, StepReport
from ._settings import Free

_PAUSE_SECONDS = 10.0


class Progress(NamedTuple):
    """The position, each step's loss and single values, and the candidates by the number of steps before them."""

    position: Position
    loss: Float[np.ndarray, " steps"]
    history: dict[str, Float[np.ndarray, " steps"]]
    candidates: dict[int, Free]

    def after(self, position: Position, report: StepReport) -> "Progress":
        """The progress after one more window of each stream."""
        if not report.is_step:
            return self._replace(position=position)
        history = {name: np.append(values, report.values[name]) for name, values in self.history.items()}
        return Progress(position, np.append(self.loss, report.loss), history, self.candidates)


class ProgressFile:
    """The checkpoint of a tuning. It is known by the traced operations of a step, and by the data."""

    def __init__(self, path: str | Path, descent: Descent, first: Progress) -> None:
        from ..storage._identity import identify_program  # It imports pandas.

        self.path, self._first, self._due = Path(path), first, 0.0
        step = descent.compiled_step.trace(first.position, descent.data, apart=False).jaxpr
        arrays = map(to_numpy, jax.tree.leaves((descent.data.shared, descent.data.stacked, descent.data.counted)))
        data = digest(*arrays, descent.window, descent.batch, list(first.position.free))
        self._identity = {**identify_program(step), "data": data}

    def read(self) -> Progress:
        """The stored progress, or the first if there is no file."""
        if not self.path.exists():
            return self._first
        remedy = "Give another path, or remove the file to start again."
        complaint = f"{self.path} is damaged, or is no checkpoint of tune. {remedy}"
        arrays, header = read_arrays(self.path, complaint)
        if "tuning" not in header:
            raise InputError(complaint)
        before, now = header["tuning"], self._identity
        if before["data"] != now["data"]:
            raise InputError(f"{self.path} is of a tuning with other data, windows or first settings. {remedy}")
        if before["library"] != now["library"]:
            log.warning(f"{self.path} is of another version of hoopejax or JAX. Its loss and optimizer go unchecked.")
        elif before["program"] != now["program"]:
            raise InputError(
                f"{self.path} is of a tuning with another loss, optimizer or model. The default optimizer depends on "
                f"steps and learning_rate. {remedy}"
            )
        like = self._first._replace(candidates=dict.fromkeys(header["candidates"], self._first.position.free))
        try:
            return jax.tree.map(from_numpy, from_names(like, arrays), like)
        except KeyError:
            raise InputError(complaint) from None

    def write(self, progress: Progress, *, only_if_due: bool = False) -> None:
        """Replace the file whole. It is due every few seconds."""
        if only_if_due and time.monotonic() < self._due:
            return
        write_checkpoint(self.path, progress, {"tuning": self._identity, "candidates": list(progress.candidates)})
        self._due = time.monotonic() + _PAUSE_SECONDS
