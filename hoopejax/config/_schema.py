"""The sections and keys of an experiment file."""

# ruff: noqa: RUF012 - pydantic copies a default list or dict for each model.

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from .._errors import listing, suggestion
from ._file_kinds import (
    Axis,
    BoundValues,
    Carried,
    Ends,
    Names,
    Numbers,
    NumbersOrName,
    OneOrMore,
    Shape,
    ShareByName,
    Sizes,
    SizesByName,
    Start,
)
from ._filter import FilterSettings
from ._kinds import Count, Members, Positive, Whole
from ._methods import Methods
from ._validation import Section
from ._variational import VariationalSection

_MODEL_KINDS = ("step", "vector_field", "external", "object")
_KEYS_OF_A_KIND = {
    "step": {"step_size", "constants"},
    "vector_field": {"step_size", "constants", "solver", "rtol", "atol", "max_steps"},
    "external": {"step_size", "constants", "workers"},
    "object": set(),
}
_KEYS_OF_ANY_KIND = {"file", "pass_key", "make_state", "fields", "add_increments"}
_GRID_KEYS = {  # Those that are needed, and those that may be added.
    "line": ({"x"}, set()),
    "ring": ({"x"}, {"period"}),
    "plane": ({"x", "y"}, {"x_period", "y_period"}),
    "sphere": ({"lon", "lat"}, set()),
    "file": ({"file"}, {"variable", "coordinates", "period"}),
}
_KEYS_OF_ANY_OBSERVATIONS = set("interval operators placeless extent relative_error relative_to correlated".split())


class ModelSection(Section):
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
    pass_key: bool = False
    make_state: str | None = None
    fields: str | None = None
    add_increments: str | None = None

    @property
    def kind(self) -> str:
        """The key that names the model."""
        return next(iter(self.chosen(*_MODEL_KINDS)))

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(self.chosen(*_MODEL_KINDS)) != 1:
            raise ValueError(f"needs exactly one of {listing(_MODEL_KINDS)}: a name in {self.file}.")
        if idle := self.model_fields_set - {self.kind} - _KEYS_OF_ANY_KIND - _KEYS_OF_A_KIND[self.kind]:
            raise ValueError(f"has {listing(sorted(idle))}, which {self.kind!r} does not use. Remove it.")
        if self.step_size is None and self.kind != "object":
            raise ValueError("needs 'step_size', the model time of one step.")
        return self


class GridSection(Section):
    kind: Literal["line", "ring", "plane", "sphere"] | None = None
    x: Axis = None
    y: Axis = None
    lon: Axis = None
    lat: Axis = None
    levels: Axis = None
    period: Positive | None = None
    x_period: Positive | None = None
    y_period: Positive | None = None
    surface: int = -1
    file: str | None = None
    variable: str | None = None
    coordinates: Annotated[list[str], Field(min_length=2, max_length=2)] | None = None

    @pydantic.model_validator(mode="after")
    def _its_axes(self) -> Self:
        if len(self.chosen("kind", "file")) != 1:
            raise ValueError("needs 'kind' and its axes, or else the 'file' that holds the grid.")
        source = self.kind or "file"
        wanted, optional = _GRID_KEYS[source]
        if idle := self.model_fields_set - wanted - optional - {"kind", "levels", "surface"}:
            raise ValueError(f"of a {source} takes {listing(sorted(wanted | optional))}, not {listing(sorted(idle))}.")
        if absent := wanted - self.model_fields_set:
            raise ValueError(f"of a {source} needs {listing(sorted(absent))}.")
        if self.file is not None and self.levels is None and self.chosen("surface"):
            raise ValueError("has 'surface', which needs 'levels'.")
        return self


class FieldSection(Section):
    mean: Numbers = None
    std: Numbers = None
    shape: Shape = None
    file: str | None = None
    lower: BoundValues = np.array(-np.inf)
    upper: BoundValues = np.array(np.inf)
    bounded_by: Literal["limit", "clip", "transform"] = "limit"

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        given = set(self.chosen("mean", "std", "shape", "file"))
        if given != {"file"} and given - {"shape"} != {"mean", "std"}:
            raise ValueError("needs 'mean' and 'std', or else 'file'.")
        if self.file is None and (self.std < 0).any():
            raise ValueError("has a negative 'std'.")
        if self.chosen("bounded_by") and not self.chosen("lower", "upper"):
            raise ValueError("has 'bounded_by', which needs 'lower' or 'upper'.")
        return self


class StateSection(FieldSection):
    additive_noise: Sizes = None
    multiplicative_noise: Sizes = None


class _TextFileSection(Section):
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    missing_values: list[float] = []


class ForcingSection(_TextFileSection):
    file: str
    variables: Names | dict[str, str] | None = None
    label: Literal["start", "end"] = "start"
    repeat: bool = False
    additive_noise: SizesByName = None
    multiplicative_noise: SizesByName = None


class _PlacesSection(Section):
    x: Numbers = None
    y: Numbers = None
    lon: Numbers = None
    lat: Numbers = None
    level: Numbers = None

    @property
    def places(self) -> dict[str, np.ndarray]:
        """The coordinates that the file gives."""
        return self.chosen("x", "y", "lon", "lat", "level")


class CorrelatedSection(_PlacesSection):
    variable: Names
    correlation: NumbersOrName = None
    length: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(self.chosen("correlation", "length")) != 1:
            raise ValueError("needs 'correlation', a number or a matrix, or else a 'length'.")
        return self


class ObservationsSection(_TextFileSection):
    interval: Positive
    file: str | None = None
    start: Start = 0.0
    time_unit: str | None = None
    timing: Literal["exact", "nearest"] = "exact"
    operators: dict[str, str] = {}
    kinds: dict[str, str] = {}
    skip: list[str] = []
    max_quality: float = 3.0
    format: Literal["csv", "netcdf", "obs_seq", "miyoshi"] | None = None
    placeless: Names = []
    extent: dict[str, Positive] = {}
    relative_error: ShareByName = None
    relative_to: Literal["forecast", "observed"] = "forecast"
    correlated: Annotated[list[CorrelatedSection], OneOrMore] = []


class FilterSection(FilterSettings):
    learn_climatology: bool = False
    predictors: Names | None = None
    logarithm: bool | None = None

    @pydantic.model_validator(mode="after")
    def _has_radius(self) -> Self:
        if self.radius is None and (idle := self.chosen("vertical_radius", "taper", "max_observations")):
            raise ValueError(f"has {listing(idle)}, which needs 'radius'.")
        if not self.learn_climatology and (idle := self.chosen("predictors", "logarithm")):
            raise ValueError(f"has {listing(idle)}, which needs 'learn_climatology = true'.")
        return self


class ClimatologySection(Section):
    mean: dict[str, Numbers] = {}
    std: dict[str, Numbers] = {}
    file: str | None = None

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.model_fields_set not in ({"file"}, {"mean", "std"}):
            raise ValueError("needs 'mean' and 'std', or else only 'file'.")
        return self


class CalibrationSection(Section):
    lower: dict[str, Numbers]
    upper: dict[str, Numbers]
    statistics: list[str] = ["mean", "std"]
    lags: list[Count] = []
    lead_in: Whole = 100
    runs: Annotated[int, Field(ge=3)] = 100
    window: Annotated[int, Field(ge=2)] = 30


class TruthSection(Section):
    file: str


class ObserveSection(_PlacesSection):
    error_std: Positive


class TwinSection(Section):
    parameters: dict[str, NumbersOrName] = {}
    lead_in: Whole = 0
    observe: dict[str, ObserveSection] = {}


class SweepSection(Section):
    members: list[Members] = []
    state_inflation: Ends = [1.0, 2.0]
    parameter_inflation: Ends = [1.0, 2.0]


class Specification(Section):
    """A whole experiment file."""

    format_version: Literal[1]
    method: Methods = ()
    members: Members = 20
    cycles: Count | None = None
    spin_up: Whole | None = None
    model: ModelSection
    grid: GridSection | None = None
    forcing: Annotated[list[ForcingSection], OneOrMore] = []
    state: Annotated[dict[str, StateSection], Field(min_length=1)]
    carried: dict[str, Carried] = {}
    parameters: dict[str, FieldSection] = {}
    observations: ObservationsSection
    filter: FilterSection = FilterSection()
    variational: VariationalSection = VariationalSection()
    climatology: ClimatologySection | None = None
    calibration: CalibrationSection | None = None
    truth: TruthSection | None = None
    twin: TwinSection | None = None
    sweep: SweepSection = SweepSection()

    @pydantic.model_validator(mode="after")
    def _sections_agree(self) -> Self:
        synthetic = self.twin is not None and bool(self.twin.observe)
        about_a_file = self.observations.model_fields_set - _KEYS_OF_ANY_OBSERVATIONS
        about_a_file -= {"start", "time_unit"} if self.forcing else set()
        taken = self.parameters | self.model.constants
        for wrong, problem in (
            (self.truth and self.twin, "has both [truth] and [twin]. Keep one."),
            (self.grid and self.model.kind == "object", "has a [grid], but a model object brings its own."),
            (not synthetic and not self.observations.file, "needs observations.file, or [twin.observe]."),
            (synthetic and about_a_file, f"has [twin.observe], so remove {listing(sorted(about_a_file))}."),
            (synthetic and not self.cycles, "needs 'cycles' at its top, the length of the twin."),
            (self.state.keys() & self.parameters, "has one name in both [state] and [parameters]."),
            (self.state.keys() & self.carried, "has one name in both [state] and [carried]."),
            (self.model.pass_key and "key" in taken, "has model.pass_key, so no parameter or constant can be 'key'."),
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
