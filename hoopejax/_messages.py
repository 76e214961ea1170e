"""Messages that read well both in Python and on the command line.

A message names an argument through `argument`, and so holds `overwrite=True` in Python and `--overwrite` under
`cli`. No finished message is ever rewritten, so a user's own text in it stays as it is.
"""

import contextlib
import contextvars
import logging
import os
from collections.abc import Callable, Iterator
from typing import Any

Spelling = Callable[[str, Any], str]

log = logging.getLogger("hoopejax")
"""Notes for the user: `info` for what is being done, and `warning` for what they should not miss."""


def _as_keyword(name: str, value: Any) -> str:
    if value is None:
        return name
    return f"{name}={os.fspath(value) if isinstance(value, os.PathLike) else value!r}"


_spelling: contextvars.ContextVar[Spelling] = contextvars.ContextVar("spelling", default=_as_keyword)


def argument(name: str, value: Any = None) -> str:
    """An argument as the user would type it, with a value if one is given."""
    return _spelling.get()(name, value)


@contextlib.contextmanager
def spell_arguments(spelling: Spelling) -> Iterator[None]:
    """Within this block, `argument` uses another spelling."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


def table_number(value: float) -> str:
    """Three decimals, or two digits where those would show fewer, as for a humidity in kg/kg."""
    return f"{value:#.2g}" if 0 < abs(value) < 0.01 else f"{value:.3f}"
