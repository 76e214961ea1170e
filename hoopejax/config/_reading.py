"""Reading an experiment file, with one message for the first key that is wrong."""

import contextlib
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pydantic

from .._errors import InputError, suggestion
from .._messages import spell_arguments
from ..io._text import encoding_mend, read_text
from ._schema import Specification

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


def _name_parts(place: tuple[str | int, ...]) -> list[str]:
    """The parts of a key's name. The first of several sections of one name goes without its number."""
    return [str(part) for at, part in enumerate(place) if part != 0 or place[at - 1] not in ("forcing", "correlated")]


def _message(error: Mapping[str, Any]) -> str:
    where, given = ".".join(_name_parts(error["loc"])) or "the file", error["input"]
    if error["type"] == "value_error":
        return f"{where} {error['ctx']['error']}"
    if error["type"] == "missing":
        return f"{where} is missing. Add it."
    if error["type"] in ("model_type", "dict_type"):
        return f"{where} must be a section or a table, such as {{name = 1}}, not {given!r:.60}."
    choices = re.findall(r"'(.*?)'", error["msg"]) if error["type"] == "literal_error" else []
    rule = re.sub(r"^\w+ should", "must", error["msg"]).split(" after validation")[0]
    return f"{where} {rule}, not {given!r:.60}.{suggestion(str(given), choices)}"


def read_specification(path: Path) -> Specification:
    """Read and check an experiment file. It runs none of the user's code."""
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(str(error).replace(encoding_mend(), "Save it as UTF-8, as TOML requires.")) from None
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = next((f" {mend}" for pattern, mend in _SYNTAX_HINTS if re.search(pattern, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    if type(version := content.get("format_version")) is int and version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}. Upgrade hoopejax to read it.")
    try:
        return Specification.model_validate(content)
    except pydantic.ValidationError as errors:
        # A mistyped key comes first, since it may be why another is missing.
        first = min(errors.errors(), key=lambda error: error["type"] != "value_error")
        raise InputError(f"{path}: {_message(first)}") from None
