"""Reading an experiment file, with one message for the first key that is wrong."""

import collections
import contextlib
import json
import re
import tomllib
import typing
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._messages import spell_arguments
from ..io._text import encoding_advice, read_text
from ._schema import Specification
from ._validation import validate

FORMAT_VERSION = 1

_SYNTAX_HINTS = (
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"^```", "Remove the lines of backticks."),
    (r"[\u00a0\u200b\u3000]", "The line holds an unusual space. Type it again."),
    (r"[“”‘’]", "Use straight quotes."),
    (r"=\s*[-+]?\d+,\d", "Write a decimal point."),
    (r"=\s*(?!true|false)[^\W\d]", "Put text in quotes."),
)


def keys_of(section: str, **elsewhere: str) -> contextlib.AbstractContextManager[None]:
    """A block in which messages name arguments as the keys of a section. `elsewhere` gives others for some."""

    def spell(name: str, value: Any) -> str:
        key = f"{elsewhere.get(name, section)}.{name}"
        return key if value is None else f"{key} = {json.dumps(value, default=str)}"

    return spell_arguments(spell)


def _homes() -> dict[str, str]:
    """For each key that belongs in just one section, a sentence that says so."""
    sections = collections.defaultdict(list)
    for name, field in Specification.model_fields.items():
        for part in (field.annotation, *typing.get_args(field.annotation)):
            for key in getattr(part, "model_fields", ()):
                sections[key].append(f"{name}.NAME" if name in ("state", "parameters") else name)
    homes = {key: f" It belongs in [{names[0]}]." for key, names in sections.items() if len(names) == 1}
    for key in ("format_version", "method", "members", "cycles", "spin_up"):
        homes[key] = " It belongs at the top, before the first section."
    return homes


def read_specification(path: Path) -> Specification:
    """Read and check an experiment file. It runs none of the user's code."""
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(str(error).replace(encoding_advice(), "Save it as UTF-8, as TOML requires.")) from None
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = next((f" {advice}" for pattern, advice in _SYNTAX_HINTS if re.search(pattern, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    if type(version := content.get("format_version")) is int and version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}. Upgrade hoopejax to read it.")
    try:
        with spell_arguments(lambda key, _: key):
            return validate(Specification, content, _homes())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
