"""Progress that can be read in a terminal and in a batch job's log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from .._messages import log
from ..io._progress import progress_bar

_FEWEST_SHOWN = 3


@contextlib.contextmanager
def progress(title: str, total: int, unit: str) -> Iterator[Callable[[], None]]:
    """A function to call when one more of `total` is done. Where no bar can move, each tenth is logged."""
    done, start, shown = 0, time.monotonic(), total >= _FEWEST_SHOWN
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    with progress_bar(title, total, shown=shown) if shown and live else contextlib.nullcontext() as show:

        def advance() -> None:
            nonlocal done
            done += 1
            if show is not None:
                show(done)
            elif shown and 10 * done // total > 10 * (done - 1) // total:
                share, seconds = done / total, time.monotonic() - start
                log.info(f"{title}: {done:,} of {total:,} {unit} ({share:.0%}), {seconds:.0f} s")

        yield advance
