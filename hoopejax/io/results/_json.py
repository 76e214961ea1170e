"""JSON files that users may have edited."""

import contextlib
import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ..._errors import InputError, listing, suggestion
from .._text import read_text

_SWITCHES = ("joint", "physical", "logarithm", "keep_constraint")


@contextlib.contextmanager
def reading(path: Path, content: str, remedy: str) -> Iterator[None]:
    """Within this block, every complaint names the file, and a file of another form is said to hold no `content`."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        yield
    except InputError as error:
        is_named = re.match(rf"{re.escape(str(path))}[ ,:]", str(error))
        raise InputError(str(error) if is_named else f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f" ({error} is lacking or unknown)" if isinstance(error, KeyError) else f" ({error})"
        raise InputError(f"{path} holds no {content}{'' if 'NoneType' in cause else cause}. {remedy}") from None


def read_json(path: Path) -> Any:
    """A file's object, or None. Bad syntax, a key that stands twice, or text for a switch is refused by its line."""
    text = read_text(path, strict=False) if path.stat().st_size else ""
    if "{" not in text:
        return None

    def refuse(pattern: str, problem: str) -> InputError:
        lines = [str(text.count("\n", 0, found.start()) + 1) for found in re.finditer(pattern, text)]
        return InputError(f"{path}, line {' or '.join(lines) or 'unknown'}: {problem}")

    def check(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {}
        for key, value in pairs:
            quoted = rf'"{re.escape(key)}"\s*:\s*'
            if key in found:
                raise refuse(quoted, f"{key!r} stands twice in one object. Remove one.")
            if key in _SWITCHES and isinstance(value, str):
                raise refuse(f'{quoted}"', f"{key!r} is the text {value!r}. Write true or false, without quotes.")
            found[key] = value
        return found

    try:
        return json.loads(text, object_pairs_hook=check)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: {error.msg}. Correct the JSON.") from None


def check_keys(record: dict[str, Any], known: Collection[str], what: str) -> dict[str, Any]:
    """The record, if all its keys are known. A misspelt one would leave its setting at the default."""
    for key in (key for key in record if key not in known):
        raise InputError(f"{what} has no key {key!r}.{suggestion(key, known) or f' It has {listing(known)}.'}")
    return record
