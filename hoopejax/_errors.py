"""What goes wrong and how the user is told: the exception for bad input, the log, and the words of their messages.

A message names an argument through `argument`, and so holds `overwrite=True` in Python and `--overwrite` under
`cli`. No finished message is ever rewritten, so a user's own text in it stays as it is.
"""

import contextlib
import contextvars
import difflib
import logging
import os
from collections.abc import Callable, Collection, Iterable, Iterator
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


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, with a space before it, or nothing."""
    lowered = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), lowered, n=1)
    return f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""


def require_known(name: str, known: Collection[str], problem: str) -> None:
    """Refuse a name that is not known. The message is the `problem`, the name, and the nearest name or all of them."""
    if name not in known:
        raise InputError(f"{problem} {name!r}.{suggestion(name, known) or f' It has {listing(known)}.'}")
