"""The keys of an experiment file, and one message for the first that is wrong."""

import datetime
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field, PlainValidator

from .._errors import InputError, listing, suggestion
from ..io._text import ENCODING_MEND, read_text

FORMAT_VERSION = 1

_MODEL_KINDS = ("step", "vector_field", "external", "object")
_KEYS_OF_A_KIND = {
    "step": {"step_size", "constants"},
    "vector_field": {"step_size", "constants", "solver", "rtol", "atol", "max_steps"},
    "external": {"step_size", "constants", "workers"},
    "object": set(),
}
_GRID_KEYS = {"line": {"x"}, "ring": {"x"}, "plane": {"x", "y"}, "sphere": {"lon", "lat"}}
_SYNTAX_HINTS = (
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"^```", "Remove the lines of backticks."),
    (r"[\u00a0\u200b\u3000]", "The line holds an unusual space. Type it again."),
    (r"[“”‘’]", "Use straight quotes."),
    (r"=\s*[-+]?\d+,\d", "Write a decimal point."),
    (r"=\s*(?!true|false)[^\W\d]", "Put text in quotes."),
)


def _numbers(value: Any) -> np.ndarray:
    cells = np.array(value, object)
    if not cells.size or not all(type(x) in (int, float) and np.isfinite(x) for x in cells.flat):
        raise ValueError(f"must be a finite number, or lists of them of one length, not {value!r:.60}.")
    return cells.astype(float)


def _axis(value: Any) -> Any:
    if isinstance(value, dict) and set(value) == {"first", "last", "count"} and type(value["count"]) is int:
        first, last = _numbers([value["first"], value["last"]])
        return np.linspace(first, last, max(value["count"], 0))
    if type(value) is not int and not isinstance(value, list):
        raise ValueError("must be a number of points, a list of coordinates, or {first, last, count}.")
    return value if type(value) is int else _numbers(value)


def _shape(value: Any) -> Any:
    sizes = isinstance(value, list) and all(type(size) is int and size > 0 for size in value)
    if not sizes and value not in ("grid", "levels"):
        raise ValueError(f'must be "grid", "levels" or a list of sizes, not {value!r}.')
    return value


def _start(value: Any) -> Any:
    if type(value) not in (int, float, str, datetime.date, datetime.datetime):
        raise ValueError(f"must be a number or a date, not {value}.")
    return value


def _inflation(value: Any) -> Any:
    factors = value if isinstance(value, list) else [value]
    sound = len(factors) in (1, 2) and all(type(x) in (int, float) and 0 < x < np.inf for x in factors)
    if not sound and value != "adaptive":
        raise ValueError(f'must be "adaptive", a factor, or [state, parameters], not {value!r}.')
    return factors if sound else value


Numbers = Annotated[Any, PlainValidator(_numbers)]
NumbersOrFunction = Annotated[Any, PlainValidator(lambda x: x if isinstance(x, str) else _numbers(x))]
Axis = Annotated[Any, PlainValidator(_axis)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Whole = Annotated[int, Field(ge=0)]
Members = Annotated[int, Field(ge=2)]
Ends = Annotated[list[Positive], Field(min_length=2, max_length=2)]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"has no key {key!r}.{_hint(key, cls)}")
        return given

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of these keys that the file gives."""
        return {name: getattr(self, name) for name in names if name in self.model_fields_set}


class ModelSection(_Section):
    file: str
    step: str | None = None
    vector_field: str | None = None
    external: str | None = None
    object: str | None = None
    step_size: Positive | None = None
    constants: dict[str, Numbers] = {}
    solver: str | None = None
    rtol: Positive | None = None
    atol: Positive | None = None
    max_steps: Count | None = None
    workers: Count | None = None

    @property
    def kind(self) -> str:
        """The key that names the model."""
        return next(iter(self.chosen(*_MODEL_KINDS)))

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(self.chosen(*_MODEL_KINDS)) != 1:
            raise ValueError(f"needs exactly one of {listing(_MODEL_KINDS)}: a name in {self.file}.")
        if idle := self.model_fields_set - {"file", self.kind} - _KEYS_OF_A_KIND[self.kind]:
            raise ValueError(f"has {listing(sorted(idle))}, which {self.kind!r} does not use. Remove it.")
        if self.step_size is None and self.kind != "object":
            raise ValueError("needs 'step_size', the model time of one step.")
        return self


class GridSection(_Section):
    kind: Literal["line", "ring", "plane", "sphere"]
    x: Axis = None
    y: Axis = None
    lon: Axis = None
    lat: Axis = None
    levels: Axis = None
    period: Positive | None = None
    surface: int = -1

    @pydantic.model_validator(mode="after")
    def _its_axes(self) -> Self:
        optional = {"kind", "levels", "surface", *(["period"] if self.kind == "ring" else [])}
        if (given := self.model_fields_set - optional) != (wanted := _GRID_KEYS[self.kind]):
            raise ValueError(f"of a {self.kind} needs {listing(sorted(wanted))}, not {listing(sorted(given))}.")
        return self


class FieldSection(_Section):
    mean: Numbers = None
    std: Numbers = None
    shape: Annotated[Any, PlainValidator(_shape)] = None
    file: str | None = None

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.model_fields_set != {"file"} and self.model_fields_set - {"shape"} != {"mean", "std"}:
            raise ValueError("needs 'mean' and 'std', or else only 'file'.")
        if self.file is None and (self.std < 0).any():
            raise ValueError("has a negative 'std'.")
        return self


class ObservationsSection(_Section):
    interval: Positive
    file: str | None = None
    start: Annotated[Any, PlainValidator(_start)] = 0.0
    time_unit: str | None = None
    timing: Literal["exact", "nearest"] = "exact"
    operators: dict[str, str] = {}
    kinds: dict[str, str] = {}
    skip: list[str] = []
    max_quality: float = 3.0
    format: Literal["csv", "netcdf", "obs_seq", "miyoshi"] | None = None
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    missing_values: list[float] = []


class FilterSection(_Section):
    radius: Positive | None = None
    vertical_radius: Positive | None = None
    taper: Literal["gaussian", "gaspari-cohn"] = "gaussian"
    inflation: Annotated[Any, PlainValidator(_inflation)] = "adaptive"
    gross_error: Positive | None = None
    rotate: bool = False

    @pydantic.model_validator(mode="after")
    def _has_radius(self) -> Self:
        if self.radius is None and (idle := self.chosen("vertical_radius", "taper")):
            raise ValueError(f"has {listing(idle)}, which needs 'radius'.")
        return self


class ClimatologySection(_Section):
    mean: dict[str, Numbers] = {}
    std: dict[str, Numbers] = {}
    file: str | None = None

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.model_fields_set not in ({"file"}, {"mean", "std"}):
            raise ValueError("needs 'mean' and 'std', or else only 'file'.")
        return self


class CalibrationSection(_Section):
    lower: dict[str, Numbers]
    upper: dict[str, Numbers]
    statistics: list[str] = ["mean", "std"]
    lags: list[Count] = []
    lead_in: Whole = 100
    runs: Annotated[int, Field(ge=3)] = 100
    window: Annotated[int, Field(ge=2)] = 30


class TruthSection(_Section):
    file: str


class ObserveSection(_Section):
    error_std: Positive
    x: Numbers = None
    y: Numbers = None
    lon: Numbers = None
    lat: Numbers = None
    level: Numbers = None


class TwinSection(_Section):
    parameters: dict[str, NumbersOrFunction] = {}
    lead_in: Whole = 0
    observe: dict[str, ObserveSection] = {}


class SweepSection(_Section):
    members: list[Members] = []
    state_inflation: Ends = [1.0, 2.0]
    parameter_inflation: Ends = [1.0, 2.0]


class Specification(_Section):
    """A whole experiment file."""

    format_version: Literal[1]
    members: Members = 20
    cycles: Count | None = None
    spin_up: Whole | None = None
    model: ModelSection
    grid: GridSection | None = None
    state: Annotated[dict[str, FieldSection], Field(min_length=1)]
    parameters: dict[str, FieldSection] = {}
    observations: ObservationsSection
    filter: FilterSection = FilterSection()
    climatology: ClimatologySection | None = None
    calibration: CalibrationSection | None = None
    truth: TruthSection | None = None
    twin: TwinSection | None = None
    sweep: SweepSection = SweepSection()

    @pydantic.model_validator(mode="after")
    def _sections_agree(self) -> Self:
        synthetic = self.twin is not None and bool(self.twin.observe)
        about_a_file = self.observations.model_fields_set - {"interval", "operators"}
        for wrong, problem in (
            (self.truth and self.twin, "has both [truth] and [twin]. Keep one."),
            (self.grid and self.model.kind == "object", "has a [grid], but a model object brings its own."),
            (not synthetic and not self.observations.file, "needs observations.file, or [twin.observe]."),
            (synthetic and about_a_file, f"has [twin.observe], so remove {listing(sorted(about_a_file))}."),
            (synthetic and not self.cycles, "needs 'cycles' at its top, the length of the twin."),
            (self.state.keys() & self.parameters, "has one name in both [state] and [parameters]."),
        ):
            if wrong:
                raise ValueError(problem)
        for name, keys in (("climatology", ("mean", "std")), ("calibration", ("lower", "upper"))):
            if (section := getattr(self, name)) is not None:
                if not self.parameters:
                    raise ValueError(f"has [{name}], but no [parameters] to estimate.")
                for key, given in section.chosen(*keys).items():
                    _check_names(f"{name}.{key}", given, self.parameters, every=True)
        if self.twin is not None:
            _check_names("twin.parameters", self.twin.parameters, self.parameters | self.model.constants)
        return self


def _check_names(where: str, given: Mapping[str, Any], known: Mapping[str, Any], *, every: bool = False) -> None:
    if unknown := [name for name in given if name not in known]:
        hint = suggestion(unknown[0], known) or f" The parameters are {listing(known)}."
        raise ValueError(f"has no parameter {unknown[0]!r}, which {where} names.{hint}")
    if every and (absent := [name for name in known if name not in given]):
        raise ValueError(f"needs {where}.{absent[0]} too.")


def _hint(key: str, section: type[_Section]) -> str:
    """Where a key belongs, if in one other section; else the nearest key of this one."""
    homes = [
        f"in [{kind.__name__.removesuffix('Section').lower()}]"
        for kind in _Section.__subclasses__()
        if key in kind.model_fields and kind not in (FieldSection, ObserveSection, Specification)
    ]
    if key in ("format_version", "members", "cycles", "spin_up"):
        homes = ["at the top, before the first section"]
    if len(homes) == 1:
        return f" It belongs {homes[0]}."
    return suggestion(key, section.model_fields) or f" Its keys are {listing(section.model_fields, 20)}."


def _message(error: Mapping[str, Any]) -> str:
    where, given = ".".join(map(str, error["loc"])) or "the file", error["input"]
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
        raise InputError(str(error).replace(ENCODING_MEND, "Save it as UTF-8, as TOML requires.")) from None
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
