"""What the commands share: messages, tables, and the cores that they use."""

import codecs
import contextlib
import io
import math
import os
import shlex
import subprocess
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from .._messages import table_number

if TYPE_CHECKING:
    from ..storage._outcome import Outcome

_IN_ASCII = {"√": "sqrt", "²": "^2", "−": "-", "×": "x", "°": " deg", "…": "...", "≥": ">=", "≤": "<=", "→": "->"}


def say(message: str) -> None:
    """Print plain text, never markup, to standard error."""
    print(message, file=sys.stderr, flush=True)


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


def show(outcome: "Outcome") -> None:
    """Print a workflow's tables, and where its files are. Of several processes, only the first has any."""
    for title, table in outcome.tables.items():
        print_table(title, [str(table.index.name), *table.columns], table.itertuples())
    if outcome.summary:
        say(f"Results and figures are in {outcome.out}")


def use_all_cores_by_default() -> None:
    """Give JAX a CPU device for each core, unless the user has chosen their number in JAX's own way."""
    from ..sweeps._devices import use_all_cores

    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(InputError):  # A program that calls the command may have started JAX.
            use_all_cores()
