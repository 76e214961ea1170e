"""A command's flags, made from the signature and the docstring of its workflow."""

import inspect
import re
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer

from ..config._kinds import Kind

_Command = TypeVar("_Command", bound=Callable[..., None])


def as_flag(name: str, value: Any = None) -> str:
    """An argument as it is typed on the command line."""
    flag = "--" + name.replace("_", "-")
    value = ",".join(map(str, value)) if isinstance(value, list | tuple) else value
    return flag if value is None or value is True else f"{flag} {value}"


def with_flags_of(
    workflow: Callable[..., Any], see: Callable[..., Any] | None = None, defaults: Mapping[str, Any] | None = None
) -> Callable[[_Command], _Command]:
    """Give a command `def command(..., **flags)` a flag for each keyword-only argument of a workflow.

    The command receives each flag's text, which the workflow checks. An argument that the command declares itself
    gets no second flag.

    Args:
        workflow: Its annotations have a `Kind` each. Its docstring's "Args:" give the help.
        see: The workflow whose docstring describes the arguments for which this one says "See `NAME`."
        defaults: Only these arguments become flags, with these defaults.
    """
    parameters = inspect.signature(workflow).parameters
    keywords = {name: each.default for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
    helps = (_descriptions(see) if see else {}) | _descriptions(workflow)

    def spell(quoted: re.Match) -> str:
        return as_flag(quoted[1]) if quoted[1] in keywords else quoted[1]

    def decorate(command: _Command) -> _Command:
        own = [each for each in inspect.signature(command).parameters.values() if each.kind is not each.VAR_KEYWORD]
        flags = [
            _flag(parameters[name].replace(default=default), re.sub(r"`(.*?)`", spell, helps.get(name, "")))
            for name, default in (defaults or keywords).items()
            if name not in command.__annotations__
        ]
        vars(command)["__signature__"] = inspect.Signature([*own, *flags])
        command.__annotations__ = {each.name: each.annotation for each in (*own, *flags)}
        return command

    return decorate


def _descriptions(workflow: Callable[..., Any]) -> dict[str, str]:
    """What the "Args:" of a docstring say of each argument, unless that is only to see another workflow."""
    section = (inspect.getdoc(workflow) or "").partition("Args:\n")[2].split("\n\n")[0]
    entries = re.findall(r"^ {4}(\w[\w, ]*): (.*(?:\n {5,}.*)*)", section, re.MULTILINE)
    return {
        name: " ".join(description.split())
        for names, description in entries
        for name in names.split(", ")
        if not re.fullmatch(r"See `\w+`\.", description)
    }


def _find_kind(annotation: Any) -> Kind | None:
    if isinstance(annotation, Kind):
        return annotation
    return next(filter(None, map(_find_kind, typing.get_args(annotation))), None)


def _flag(parameter: inspect.Parameter, help: str) -> inspect.Parameter:
    """The parameter as Typer needs it."""
    kind, flag = _find_kind(parameter.annotation), as_flag(parameter.name)
    assert kind is not None, f"{parameter.name} has no Kind."
    if kind.metavar is None:
        spelling = f"{flag}/--no-{flag[2:]}" if parameter.default is None else flag
        return parameter.replace(annotation=Annotated[bool | None, typer.Option(spelling, help=help)])
    option = typer.Option(flag, metavar=kind.metavar, help=help + " Repeatable." * kind.repeats)
    annotation = Annotated[list[str] | None, option] if kind.repeats else Annotated[str | None, option]
    return parameter.replace(annotation=annotation)
