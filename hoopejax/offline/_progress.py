"""Progress that can be read in a terminal and in a batch job's log."""

import contextlib
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from .._messages import log
from ..io._progress import progress_bar

_FEWEST_SHOWN = 3
_Item = TypeVar("_Item")


def with_progress(items: Iterable[_Item], title: str, total: int, unit: str) -> Iterator[_Item]:
    """Yield the items, and show how many of `total` are done. Where no bar can move, each tenth is logged."""
    start, shown = time.monotonic(), total >= _FEWEST_SHOWN
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    with progress_bar(title, total) if shown and live else contextlib.nullcontext() as show:
        for done, item in enumerate(items, 1):
            yield item
            if show is not None:
                show(done)
            elif shown and 10 * done // total > 10 * (done - 1) // total:
                log.info(
                    f"{title}: {done:,} of {total:,} {unit} ({done / total:.0%}), {time.monotonic() - start:.0f} s"
                )
