"""Checking settings against a pydantic model, with one message that names the first wrong keyword, flag or key."""

import contextlib
import functools
import inspect
import json
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

import pydantic

from .._errors import InputError, argument, listing, spell_arguments, suggestion

_Model = TypeVar("_Model", bound=pydantic.BaseModel)
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class Section(pydantic.BaseModel):
    """Some settings that belong together. In its rules, a text lists keys with spaces between them.

    Attributes:
        ALTERNATIVES: Groups of keys. Exactly one of the groups must be given, whole.
        NEEDS: For some keys, the keys of which at least one must be given beside them.
    """

    ALTERNATIVES: ClassVar[tuple[str, ...]] = ()
    NEEDS: ClassVar[Mapping[str, str]] = {}
    model_config = pydantic.ConfigDict(
        strict=True, frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_names(cls, given: Any, info: pydantic.ValidationInfo) -> Any:
        for name in given if isinstance(given, dict) else ():
            if name not in cls.model_fields:
                hint = (info.context or {}).get(name) or suggestion(name, cls.model_fields)
                raise ValueError(f"has no key {name!r}.{hint or f' Its keys are {listing(cls.model_fields, 24)}.'}")
        return given

    @pydantic.model_validator(mode="after")
    def _follows_rules(self) -> Self:
        given = {name for name in self.model_fields_set if getattr(self, name) is not False}
        groups = [group.split() for group in self.ALTERNATIVES]
        begun = [group for group in groups if given.intersection(group)]
        if groups and not (len(begun) == 1 and given.issuperset(begun[0])):
            raise ValueError(f"needs {', or else '.join(' and '.join(map(repr, group)) for group in groups)}.")
        for keys, needed in self.NEEDS.items():
            idle = sorted(given.intersection(keys.split()))
            if idle and given.isdisjoint(needed.split()):
                raise ValueError(f"has {listing(idle)}, which needs {' or '.join(map(repr, needed.split()))}.")
        return self

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of these settings that the user gave."""
        return {name: getattr(self, name) for name in names if name in self.model_fields_set}


def validate(model: type[_Model], settings: Mapping[str, Any], hints: Mapping[str, str] | None = None) -> _Model:
    """The model of some settings. One that is None takes its default.

    Args:
        hints: By name, a sentence for a setting that stands in the wrong section.

    Raises:
        InputError: It names the setting through `argument`: as a keyword, a flag or a file's key.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        return model.model_validate(given, context=hints)
    except pydantic.ValidationError as errors:
        # A mistyped key comes first, since it may be why another is missing.
        first = min(errors.errors(), key=lambda error: error["type"] != "value_error")
        raise InputError(_message(first)) from None


def checked(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Validate a function's arguments by their annotations at each call. One that is None takes its default."""
    signature = inspect.signature(function)
    fields: dict[str, Any] = {
        name: (parameter.annotation, ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in signature.parameters.items()
    }

    @functools.cache
    def model() -> type[Section]:
        return pydantic.create_model(function.__name__, __base__=Section, **fields)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        bound = signature.bind(*args, **kwargs)
        bound.arguments.update(validate(model(), bound.arguments))
        return function(*bound.args, **bound.kwargs)

    return call


def keys_of(section: str, **elsewhere: str) -> contextlib.AbstractContextManager[None]:
    """A block in which messages name arguments as the keys of a section. `elsewhere` gives others for some."""

    def spell(name: str, value: Any) -> str:
        key = f"{elsewhere.get(name, section)}.{name}"
        return key if value is None else f"{key} = {json.dumps(value, default=str)}"

    return spell_arguments(spell)


def require_known(name: str, known: Collection[str], problem: str) -> None:
    """Refuse a name that is not known. The message is the `problem`, the name, and the nearest name or all of them."""
    if name not in known:
        raise InputError(f"{problem} {name!r}.{suggestion(name, known) or f' It has {listing(known)}.'}")


def _name(place: tuple[str | int, ...]) -> str:
    """The setting at a place. The first of several sections of one name goes without its number."""
    parts = [str(part) for at, part in enumerate(place) if part != 0 or place[at - 1] not in ("forcing", "correlated")]
    return argument(".".join(parts)) if parts else "the file"


def _message(error: Mapping[str, Any]) -> str:
    name, given = _name(error["loc"]), error["input"]
    if error["type"] == "value_error":
        cause = error["ctx"]["error"]
        if isinstance(cause, InputError):  # It is a whole sentence.
            return f"{name}: {cause}" if error["loc"] else str(cause)
        return f"{name} {cause}"
    if error["type"] == "missing":
        return f"{name} is missing. Add it."
    if error["type"] in ("model_type", "dict_type"):
        return f"{name} must be a section or a table, such as {{name = 1}}, not {given!r:.60}."
    choices = re.findall(r"'(.*?)'", error["msg"]) if error["type"] == "literal_error" else []
    rule = re.sub(r"^\w+ should", "must", error["msg"]).split(" after validation")[0]
    return f"{name} {rule}, not {given!r:.60}.{suggestion(str(given), choices)}"
