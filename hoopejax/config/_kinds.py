"""How settings are checked: the kinds of their values, and the sections and functions that declare them.

A kind accepts a Python value, a TOML value or the text of a flag. One message names the first setting that is wrong.
This file imports neither JAX nor NumPy, because the command line builds its help pages from it.
"""

import contextlib
import dataclasses
import functools
import inspect
import json
import math
import operator
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, ParamSpec, Self, TypeVar

import pydantic

import hoopejax as hj

from .._errors import InputError, argument, listing, spell_arguments, suggestion


@dataclasses.dataclass(frozen=True)
class Kind:
    """How to read one kind of value. Write `Annotated[type, Kind(...)]` in a model or a `checked` function.

    Attributes:
        wanted: Completes the sentence "NAME must be ...".
        convert: Brings a value to its one form. It raises `ValueError` or `TypeError` if it cannot, or an
            `InputError` that has a better message.
        metavar: What stands for the value in the command's help. None makes the flag a switch.
        repeats: Whether the flag may be repeated.
        choices: The words among which a message looks for the one that was meant.
        holds: A condition on the converted value.
    """

    wanted: str
    convert: Callable[[Any], Any]
    metavar: str | None = "VALUE"
    repeats: bool = False
    choices: tuple[str, ...] = ()
    holds: Callable[[Any], Any] = lambda _: True

    def read(self, value: Any) -> Any:
        """The converted value. An error's message lacks only the setting's name at its start."""
        if self.repeats:
            one = dataclasses.replace(self, repeats=False)
            return [one.read(each) for each in as_list(value)]
        try:
            converted = self.convert(value)
            require(self.holds(converted))
            return converted
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            hint = suggestion(str(value), self.choices)
            raise ValueError(f"must be {self.wanted}, not {value!r:.200}.{hint}") from None

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return pydantic.PlainValidator(self.read).__get_pydantic_core_schema__(Any, handler)


def require(condition: object) -> None:
    """Within a kind's `convert`, refuse the value unless the condition holds."""
    if not condition:
        raise ValueError


def as_list(value: Any) -> list[Any]:
    """The values of a setting that takes one or several."""
    is_one = isinstance(value, str | Mapping) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0
    return [value] if is_one else list(value)


def as_number(value: Any) -> float:
    """One number, which may be infinite. True, false and NaN are not numbers."""
    require(not isinstance(value, bool) and getattr(value, "ndim", 0) == 0)
    number = float(str(value)) if hasattr(value, "dtype") else float(value)  # A float32 keeps its printed digits.
    require(not math.isnan(number))
    return number


def as_numbers(value: Any) -> tuple[float, ...]:
    """The numbers in a sequence, or between the commas of a text."""
    return tuple(map(as_number, value.split(",") if isinstance(value, str) else as_list(value)))


def is_word(value: Any, word: str) -> bool:
    """Whether the value is this word, in any case."""
    return isinstance(value, str) and value.strip().lower() == word


def _as_whole(value: Any) -> int:
    require(not isinstance(value, bool))
    return int(value) if isinstance(value, str) else operator.index(value)


def whole(least: int, most: float = math.inf) -> Kind:
    """A whole number in a range."""
    limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    return Kind(f"a whole number {limits}", _as_whole, "N", holds=lambda number: least <= number <= most)


def choice(*words: str) -> Kind:
    """One of some words. Its case does not matter, nor whether it has `-` or `_`."""
    spellings = {word.replace("_", "-"): word for word in words}

    def convert(value: Any) -> str | None:
        return spellings.get(str(value).lower().replace("_", "-"))

    return Kind(f"one of {listing(words, 24)}", convert, "|".join(spellings), choices=words, holds=bool)


def several(kind: Kind) -> Kind:
    """One value of a kind or a list of them, always as a list. Its flag may be repeated."""
    return dataclasses.replace(kind, repeats=True)


def text(metavar: str) -> Kind:
    """Text or a path, as text."""
    return Kind("text", os.fspath, metavar)


def anything(metavar: str) -> Kind:
    """A value that is passed on as it is, and checked where it is used."""
    return Kind("anything", lambda value: value, metavar)


class WholePair(tuple):
    """Two numbers from text with no decimal point, such as 1,1. The user may have meant a decimal comma."""


def _state_and_parameters(value: Any) -> tuple[float, ...]:
    found = as_numbers(value)
    require(len(found) in (1, 2) and all(0 <= each < math.inf for each in found))
    is_doubtful = isinstance(value, WholePair) or (isinstance(value, str) and len(found) == 2 and "." not in value)
    return WholePair(found) if is_doubtful else found


def _inflation(value: Any) -> Any:
    for word in ("adaptive", "miyoshi"):
        if is_word(value, word):
            return word
    if isinstance(value, hj.Multiplicative | hj.Adaptive):
        return value
    require(0 not in as_numbers(value))
    return _state_and_parameters(value)


def _limit(value: Any) -> float:
    return math.inf if is_word(value, "none") else as_number(value)


def _climatology(value: Any) -> Any:
    if isinstance(value, hj.Climatology):
        return value
    with contextlib.suppress(TypeError, ValueError):
        mean, std = as_numbers(value)
        if math.isfinite(mean) and 0 < std < math.inf:
            return mean, std
    require(os.path.isfile(Path(value)))  # noqa: PTH113 - Path.is_file raises an error for a long text.
    return Path(value)


def _switch(value: Any) -> bool:
    require(value in (True, False))
    return bool(value)


INFLATION = Kind(
    "'adaptive', a positive factor for the state such as 1.08, two with the parameters', or 'miyoshi'",
    _inflation,
    "adaptive|miyoshi|STATE[,PARAMETERS]",
    choices=("adaptive", "miyoshi"),
)
_SHARES = "a share for the state such as 0.9, or two for the state and the parameters"
CLIMATOLOGY = Kind("MEAN,STD with STD above 0, such as 12,3, or a file that exists", _climatology, "MEAN,STD|FILE")

Switch = Annotated[bool, Kind("True or False", _switch, None)]
Whole = Annotated[int, whole(0)]
Count = Annotated[int, whole(1)]
Members = Annotated[int, whole(2)]
Seed = Annotated[int, whole(0, 2**31 - 1)]
Finite = Annotated[float, Kind("a finite number", as_number, "X", holds=math.isfinite)]
Positive = Annotated[float, Kind("a finite number above 0", as_number, "X", holds=lambda x: 0 < x < math.inf)]
Fraction = Annotated[float, Kind("a number from 0 to 1", as_number, "X", holds=lambda x: 0 <= x <= 1)]
File = Annotated[str | os.PathLike, Kind("a path", Path, "FILE")]
Folder = Annotated[str | os.PathLike, Kind("a path", Path, "DIR")]

Limit = Annotated[Any, Kind("a number above 0, or 'none'", _limit, "X|none", holds=lambda x: x > 0)]
"""A number above zero. "none" becomes infinity, which sets no limit."""
Inflation = Annotated[Any, INFLATION]
""""adaptive" or "miyoshi", an inflation object, or a tuple of the state's factor and perhaps the parameters'."""
Shares = Annotated[Any, Kind(_SHARES, _state_and_parameters, "STATE[,PARAMETERS]")]
"""A tuple of the state's share and perhaps the parameters'."""
ClimatologySource = Annotated[Any, CLIMATOLOGY]
"""A `Climatology`, a tuple of a mean and a standard deviation, or the `Path` of a file."""
TaperName = Annotated[str, choice("gaussian", "gaspari-cohn")]
Sampler = Annotated[str, choice("metropolis", "nuts", "esmda")]
Inflate = Annotated[str, choice("everywhere", "observed")]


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
