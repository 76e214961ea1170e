"""The sections and keys of an experiment file, and the kinds of value that only it has."""

# ruff: noqa: RUF012 - pydantic copies a default list or dict for each model.

import datetime
import math
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from .._errors import listing, require_known
from ._filter import FilterSettings
from ._kinds import Count, Fraction, Kind, Members, Positive, Sampler, Section, Whole, as_list, as_number, require
from ._methods import Methods


def _array(value: Any) -> np.ndarray:
    """A number, or nested lists of numbers."""
    cells = np.array(value, object)
    require(cells.size and all(type(cell) in (int, float) for cell in cells.flat))
    return cells.astype(float)


def _by_name(kind: Kind) -> Kind:
    """One value of a kind, or a table with a value for some names."""

    def convert(value: Any) -> Any:
        return {name: kind.read(each) for name, each in value.items()} if isinstance(value, dict) else kind.read(value)

    return Kind(kind.wanted, convert)


def _or_name(kind: Kind) -> Kind:
    """A value of a kind, or text."""
    return Kind(f"{kind.wanted}, or a name in the Python file", lambda x: x if isinstance(x, str) else kind.read(x))


def _axis(value: Any) -> Any:
    if isinstance(value, dict):
        require(set(value) == {"first", "last", "count"} and type(value["count"]) is int)
        first, last = _NUMBERS.read([value["first"], value["last"]])
        return np.linspace(first, last, max(value["count"], 0))
    require(type(value) in (int, list))
    return value if type(value) is int else _NUMBERS.read(value)


def _is_shape(value: Any) -> bool:
    are_sizes = isinstance(value, list) and all(type(size) is int and size > 0 for size in value)
    return are_sizes or value in ("grid", "levels")


def _carried(value: Any) -> np.ndarray:
    require(set(map(type, np.array(value, object).flat)) in ({bool}, {int}, {float}, {int, float}))
    return np.array(value)


_LISTS = "or lists of them of one length"
_NUMBERS = Kind(f"a finite number, {_LISTS}", _array, holds=lambda x: np.isfinite(x).all())
_SIZES = Kind(f"a number that is not negative, {_LISTS}", _array, holds=lambda x: ((x >= 0) & (x < math.inf)).all())
_SHARE = Kind("a share of the value, such as 0.1", as_number, holds=lambda x: 0 <= x < math.inf)
_POSITIVE = Kind("a finite number above 0", as_number, holds=lambda x: 0 < x < math.inf)
_TIMES = (int, float, str, datetime.date, datetime.datetime)

Numbers = Annotated[Any, _NUMBERS]
NumbersOrName = Annotated[Any, _or_name(_NUMBERS)]
BoundValues = Annotated[Any, Kind(f"a number, inf or -inf, {_LISTS}", _array, holds=lambda x: not np.isnan(x).any())]
Sizes = Annotated[Any, _SIZES]
SizesByName = Annotated[Any, _by_name(_SIZES)]
ShareByName = Annotated[Any, _by_name(_SHARE)]
PositiveByName = Annotated[Any, _by_name(_POSITIVE)]
Axis = Annotated[Any, Kind("a number of points, a list of coordinates, or {first, last, count}", _axis)]
Shape = Annotated[Any, Kind('"grid", "levels" or a list of sizes', lambda x: x, holds=_is_shape)]
Start = Annotated[Any, Kind("a number or a date", lambda x: x, holds=lambda x: type(x) in _TIMES)]
Carried = Annotated[Any, _or_name(Kind('numbers, true or false, "key"', _carried))]
OneOrMore = BeforeValidator(as_list)
Names = Annotated[list[str], OneOrMore]
Ends = Annotated[list[Positive], Field(min_length=2, max_length=2)]


LENGTHS = ("correlation_length", "vertical_correlation_length")
_GRID_KEYS = {  # Those that are needed, and those that may be added.
    "line": ({"x"}, set()),
    "ring": ({"x"}, {"period"}),
    "plane": ({"x", "y"}, {"x_period", "y_period"}),
    "sphere": ({"lon", "lat"}, set()),
    "file": ({"file"}, {"variable", "coordinates", "period"}),
}
_KEYS_OF_ANY_OBSERVATIONS = set("interval operators placeless extent relative_error relative_to correlated".split())


class ModelSection(Section):
    ALTERNATIVES = ("step", "vector_field", "external", "object")
    NEEDS = {
        "step vector_field external": "step_size",
        "step_size constants": "step vector_field external",
        "solver rtol atol max_steps": "vector_field",
        "workers": "external",
    }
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
        return next(iter(self.chosen(*self.ALTERNATIVES)))


class GridSection(Section):
    ALTERNATIVES = ("kind", "file")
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
    ALTERNATIVES = ("mean std", "file")
    NEEDS = {"shape correlation_length vertical_correlation_length": "mean", "bounded_by": "lower upper"}
    mean: Numbers = None
    std: Sizes = None
    shape: Shape = None
    correlation_length: Positive | None = None
    vertical_correlation_length: Positive | None = None
    file: str | None = None
    lower: BoundValues = np.array(-np.inf)
    upper: BoundValues = np.array(np.inf)
    bounded_by: Literal["limit", "clip", "transform"] = "limit"
    radius: Positive | None = None
    vertical_radius: Positive | None = None


class ParameterSection(FieldSection):
    time_scale: Sizes = None
    noise: Sizes = None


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
    ALTERNATIVES = ("correlation", "length")
    variable: Names
    correlation: NumbersOrName = None
    length: Positive | None = None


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
    NEEDS = {"vertical_radius taper max_observations": "radius", "predictors logarithm": "learn_climatology"}
    learn_climatology: bool = False
    predictors: Names | None = None
    logarithm: bool | None = None
    regions: list | str | None = None


class CovarianceSection(Section):
    """The arguments of a `StaticCovariance`."""

    state: SizesByName = 0.0
    parameters: SizesByName = 0.0
    radius: Positive | None = None
    vertical_radius: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _has_deviations(self) -> Self:
        if not self.chosen("state", "parameters"):
            raise ValueError("needs the standard deviation of 'state' or of 'parameters'.")
        return self


class VariationalSection(Section):
    """The arguments of `FourDVar`. B is that of the filter's members, a static `background`, or a hybrid of both."""

    NEEDS = {"ensemble_weight": "background"}
    background: CovarianceSection | None = None
    ensemble_weight: Fraction | None = None
    model_error: CovarianceSection | None = None
    window: Whole | None = None
    shift: Count | None = None
    iterations: Count | None = None
    tolerance: Fraction | None = None
    draws: Count | None = None
    draw_iterations: Whole | None = None


class IEnKSSection(Section):
    lag: Count | None = None
    iterations: Count | None = None
    drift: dict[str, float] | None = None
    fallback: bool | None = None


class ParticleSection(Section):
    bandwidth: Positive | None = None
    resample_below: Fraction | None = None


class ClimatologySection(Section):
    ALTERNATIVES = ("mean std", "file")
    NEEDS = {"times": "mean", "repeat": "times"}
    mean: dict[str, Numbers] = {}
    std: dict[str, Numbers] = {}
    times: Numbers = None
    repeat: bool = False
    correlation: Numbers = None
    correlation_length: PositiveByName = None
    vertical_correlation_length: PositiveByName = None
    file: str | None = None


class CalibrationSection(Section):
    lower: dict[str, Numbers]
    upper: dict[str, Numbers]
    statistics: list[str] = ["mean", "std"]
    lags: list[Count] = []
    lead_in: Whole = 100
    runs: Annotated[int, Field(ge=3)] = 100
    window: Annotated[int, Field(ge=2)] = 30
    sampler: Sampler | None = None
    iterations: Count | None = None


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
    parameters: dict[str, ParameterSection] = {}
    observations: ObservationsSection
    filter: FilterSection = FilterSection()
    variational: VariationalSection = VariationalSection()
    ienks: IEnKSSection = IEnKSSection()
    particle: ParticleSection = ParticleSection()
    climatology: ClimatologySection | None = None
    calibration: CalibrationSection | None = None
    truth: TruthSection | None = None
    twin: TwinSection | None = None
    sweep: SweepSection = SweepSection()

    @property
    def method_sections(self) -> dict[str, Section]:
        """Those that hold the options of one kind of method."""
        return self.chosen("variational", "ienks", "particle")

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
        for name, field in (self.state | self.parameters).items():
            for key in field.chosen("radius", "vertical_radius"):
                if getattr(self.filter, key) in (None, math.inf):
                    raise ValueError(f"gives {name!r} a {key} of its own, so it needs filter.{key} for the others.")
        return self

    @pydantic.model_validator(mode="after")
    def _parameters_are_named(self) -> Self:
        for part in ("climatology", "calibration"):
            if (section := getattr(self, part)) is None:
                continue
            if not self.parameters:
                raise ValueError(f"has [{part}], but no [parameters] to estimate.")
            for key, given in section.chosen("mean", "std", "lower", "upper").items():
                for name in given:
                    require_known(name, self.parameters, f"{part}.{key}: the file has no parameter")
                for name in self.parameters:
                    require_known(name, given, f"{part}.{key} has no value for")
        for key, given in self.climatology.chosen(*LENGTHS).items() if self.climatology else ():
            for name in given if isinstance(given, dict) else ():
                require_known(name, self.parameters, f"climatology.{key}: the file has no parameter")
        for name in self.twin.parameters if self.twin else ():
            require_known(name, self.parameters | self.model.constants, "twin.parameters: the file has no parameter")
        return self
