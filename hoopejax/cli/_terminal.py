"""How messages and tables appear on a terminal."""

import codecs
import contextlib
import io
import logging
import math
import os
import shlex
import subprocess
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from .._errors import log, table_number

_IN_ASCII = {"√": "sqrt", "²": "^2", "−": "-", "×": "x", "°": " deg", "…": "...", "≥": ">=", "≤": "<=", "→": "->"}


def say(message: str) -> None:
    """Print plain text, never markup, to standard error."""
    print(message, file=sys.stderr, flush=True)


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        say("Warning: " * (record.levelno >= logging.WARNING and not message.startswith("Note: ")) + message)


@contextlib.contextmanager
def messages_to_terminal() -> Iterator[None]:
    """A block in which the notes and warnings of the library go to standard error."""
    handler, level, propagate = _Terminal(), log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def quote(word: str | os.PathLike) -> str:
    """A word of a command, as this system's shell needs it."""
    return subprocess.list2cmdline([word]) if os.name == "nt" else shlex.quote(os.fspath(word))


def _spell_out(error: Any) -> tuple[str | bytes, int]:
    """ASCII for a character that a stream's encoding lacks. A byte of a path that it could not decode goes back."""
    character, end = error.object[error.start], error.start + 1
    if "\udc80" <= character <= "\udcff" and not error.encoding.startswith(("utf-16", "utf-32")):
        return character.encode("ascii", "surrogateescape"), end
    name = unicodedata.name(character, "")
    spelled = name.split()[-1].lower() if name.startswith("GREEK SMALL") else ascii(character)[1:-1]
    return _IN_ASCII.get(character, spelled), end


def spell_out_on_any_console() -> None:
    """Make the standard streams take any text, whatever their encoding."""
    codecs.register_error("hoopejax", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="hoopejax")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, with a dash for a number that is missing."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(value: Any) -> Text:
        if isinstance(value, str | int):
            return Text(str(value))
        return Text(table_number(float(value)) if value is not None and math.isfinite(value) else "-")

    table = Table(title=Text(title), box=box.SIMPLE_HEAD, min_width=len(title))
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row))
    Console().print(table)
