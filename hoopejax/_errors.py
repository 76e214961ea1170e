"""The exception for bad input, and parts of its messages."""

import difflib
from collections.abc import Iterable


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
