"""A run in chunks of the scan, so that it can show its progress, stream its output and be resumed."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._arrays import from_names, name_leaves
from .._errors import InputError
from .._xla import memory_budget, on_accelerator
from ..analysis._ensemble import Ensemble
from ..cycle._assimilate import assimilate_quietly
from ..cycle._experiment import Experiment
from ..cycle._result import Checkpoint, Result, Save, Smoothed
from ..cycle._smoother import Smoother
from ._checkpoint import RowFiles, read_checkpoint, release, start_again, write_checkpoint

_MANY_CHUNKS = 400
_BYTES_PER_VALUE = 64  # The mean, spread, inflation and truth in float64, twice.
_MONITORED = "monitor."


@dataclasses.dataclass(frozen=True)
class Chunks:
    """How a run is cut up, and what is kept of it.

    Attributes:
        longest: The most cycles in a chunk on a CPU. The default suits the size of the state.
        keep_every: Of the saved cycles, keep every n-th and the last.
        monitor: From the experiment of a chunk and its result to named arrays with a row for every cycle.
            They become the run's `extra`.
        stop_if_diverged: Whether to spare the rest of a run that is NaN.
        brief_up_to: The most cycles times members of a run that is quicker than its compilation.
    """

    longest: int | None = None
    keep_every: int = 1
    monitor: Callable[[Experiment, Result], Mapping[str, np.ndarray]] | None = None
    stop_if_diverged: bool = False
    brief_up_to: int = 0

    def is_brief(self, experiment: Experiment) -> bool:
        """Whether the run is quicker than its compilation."""
        return len(experiment.observations) * experiment.ensemble.size <= self.brief_up_to

    def length(self, experiment: Experiment) -> int:
        """The cycles in a chunk. If it divides the run, all chunks share one compilation."""
        cycles = len(experiment.observations)
        values = sum(math.prod(np.shape(leaf)[1:]) for leaf in jax.tree.leaves(experiment.ensemble))
        if on_accelerator():  # Each chunk ends with a wait and a copy to the host, so only memory bounds it.
            usual_chunks, longest = 10, min(50_000, memory_budget() // _BYTES_PER_VALUE // values, cycles // 4)
            longest = max(longest, self.longest or 1)
        else:
            usual_chunks = 4 if self.is_brief(experiment) else 40
            longest = self.longest or max(1, min(5000, 2**22 // values, cycles // 4))
        divisors = [length for length in range(1, longest + 1) if cycles % length == 0]
        length = next((x for x in divisors if x * usual_chunks >= cycles), divisors[-1])
        return length if 4 * length >= longest or length * _MANY_CHUNKS >= cycles else longest

    def kept_rows(self, indices: Int[np.ndarray, " rows"], cycles: int) -> Int[np.ndarray, " kept"]:
        """The places, among these cycle numbers, of those that a run of so many cycles keeps."""
        return np.flatnonzero((indices >= 0) & (((indices + 1) % self.keep_every == 0) | (indices == cycles - 1)))


def run_in_chunks(
    experiment: Experiment,
    save: Save,
    advance: Callable[[int], None],
    smoother: Smoother | None,
    *,
    chunks: Chunks,
    folder: Path,
    seconds: float,
) -> Result:
    """The result of `experiment.run`.

    The series go to the folder chunk by chunk, and the result's arrays are views of them. A checkpoint
    is written at the end, and whenever `seconds` have passed. If there is one, the run continues from it.
    The chunks do not depend on when that was, so neither does the result.
    """
    cycles, length = len(experiment.observations), chunks.length(experiment)
    observations, truth = jax.device_get((experiment.observations, experiment.truth))
    brief = chunks.is_brief(experiment)
    lookahead = experiment.letkf.lookahead

    def run_chunk(first: int, start: Ensemble | Checkpoint) -> tuple[Result, Experiment]:
        """The result of the chunk that begins at this cycle, and the experiment of its own rows."""
        # Rows too few for a whole lookahead join the last chunk, so that there are at most two shapes to compile.
        end = first + length if first + length + lookahead <= cycles else cycles
        chunk = dataclasses.replace(experiment, observations=observations[first:end], truth=truth and truth[first:end])
        options = {"truth": chunk.truth, "spin_up": chunk.spin_up, "key": chunk.key, "save": save, "smoother": smoother}
        read = observations[first : end + lookahead]
        result = assimilate_quietly(chunk.model, chunk.letkf, start, read, cycles=end - first, brief=brief, **options)
        return result, chunk

    result, done, rows, checkpoint = None, 0, RowFiles(folder), folder / "checkpoint.npz"
    if checkpoint.exists():
        result = jax.eval_shape(lambda: run_chunk(0, experiment.ensemble)[0])
        totals, header = read_checkpoint(checkpoint, _totals(result))
        result, rows = _series(result, **totals), RowFiles(folder, header["series"])
        if not (rows.is_whole() and set(name_leaves(_series(result))) <= set(rows.index)):
            raise InputError(f"{folder} has lost some of the output so far. {start_again()}")
        done = int(result.final.cycle)
        advance(done)

    def is_over() -> bool:
        return done == cycles or bool(chunks.stop_if_diverged and result and result.status.diverged)

    written = time.monotonic()
    while not is_over():
        start, so_far = (experiment.ensemble, 0) if result is None else (result.final, result.log_likelihood)
        result, chunk = run_chunk(done, start)
        result = dataclasses.replace(result, log_likelihood=np.add(jax.device_get(result.log_likelihood), so_far))
        rows.append(_new_rows(result, chunk, done, cycles, chunks))
        release((truth, observations))
        done += len(chunk.observations)
        if is_over() or time.monotonic() - written >= seconds:
            rows.sync()
            write_checkpoint(checkpoint, _totals(result), {"series": rows.index})
            written = time.monotonic()
        advance(done)
    assert result is not None
    arrays = rows.arrays()
    monitored = {name.removeprefix(_MONITORED): x for name, x in arrays.items() if name.startswith(_MONITORED)}
    joined = _series(from_names(_series(result), arrays), **_totals(result))
    return dataclasses.replace(joined, extra=monitored) if chunks.monitor else joined


def _totals(result: Result) -> dict[str, PyTree]:
    """All of a result that has no time axis."""
    smoothed = result.smoothed and result.smoothed.scores
    totals = {"final": result.final, "scores": result.scores, "log_likelihood": result.log_likelihood}
    return totals | {"smoothed_scores": smoothed}


def _series(result: Result, smoothed_scores: Any = None, **totals: Any) -> Result:
    """All of a result that has a row for each cycle, with any `_totals` that are given."""
    smoothed = result.smoothed and Smoothed(result.smoothed.state, result.smoothed.parameters, smoothed_scores)
    totals = dict.fromkeys(("final", "scores", "log_likelihood")) | totals
    return dataclasses.replace(result, smoothed=smoothed, **totals)


def _new_rows(result: Result, chunk: Experiment, first: int, cycles: int, chunks: Chunks) -> dict[str, np.ndarray]:
    """What a chunk adds to the series."""
    series, end = jax.device_get(_series(result)), first + len(chunk.observations)
    kept = chunks.kept_rows(np.arange(first, end), cycles)
    rows = {name: values[kept] for name, values in name_leaves(series).items()}
    if result.smoothed is not None and result.smoothed._earlier is not None:
        # The chunk has completed the last entries before it, and the next will complete its own last ones.
        state, parameters = jax.device_get(result.smoothed._earlier)
        own = name_leaves({"smoothed": series.smoothed})
        for name, before in name_leaves({"smoothed": Smoothed(state, parameters, None)}).items():
            indices = np.arange(first - len(before), end if end == cycles else end - len(before))
            rows[name] = np.concatenate([before, own[name]])[chunks.kept_rows(indices, cycles)]
    if chunks.monitor is not None:
        rows |= {_MONITORED + name: values for name, values in chunks.monitor(chunk, series).items()}
    return rows
