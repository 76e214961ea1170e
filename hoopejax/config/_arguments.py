"""A check for `analyze`, until it takes `checked`."""

from collections.abc import Callable, Mapping
from typing import Any

from .._errors import InputError
from .._messages import argument


def check_switches(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Refuse text for an argument that is true or false. Python would take "false" for true."""
    for name, value in arguments.items():
        if isinstance(value, str) and function.__annotations__.get(name) in (bool, bool | None):
            raise InputError(f"{argument(name)} must be True or False, not the text {value!r:.60}.")
