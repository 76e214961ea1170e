"""What the cycle asks of a method of assimilation."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int, PyTree

from .._errors import InputError
from ..observations._observations import Observations
from ..observations._stray import refuse_codes
from ._climatology import Climatology
from ._ensemble import Ensemble
from ._inflation import Adaptive, Multiplicative
from ._result import Analysis
from ._screening import check_errors

if TYPE_CHECKING:
    from ..cycle._problem import Problem


class MethodState(NamedTuple):
    """What a method hands from one cycle to the next. Its shapes and types must not change.

    Attributes:
        ensemble: The last analysis, with the model's own states. The cycle scores and saves it.
        own: Any other arrays that the method needs. Checkpoints keep them.
        factors: The factors of an adaptive inflation, for each value of each field.
    """

    ensemble: Ensemble
    own: PyTree = None
    factors: Ensemble | None = None


class Forecast(NamedTuple):
    """An ensemble at the time of a row of observations, before these are assimilated.

    Attributes:
        ensemble: The members, with the model's own states.
        fields: The same members as an analysis sees them.
        predicted: Each member's forecast of the observations.
        earlier: With a `Smoother`, the fields of the last analyses, as (members, lag, ...).
        failures: How many members of an external model failed, and were replaced.
    """

    ensemble: Ensemble
    fields: Ensemble
    predicted: Float[Array, "members observations"]
    earlier: Ensemble | None = None
    failures: Int[Array, ""] | None = None


class StepInfo(NamedTuple):
    """What a method reports of one cycle. Only the forecast is required.

    Attributes:
        forecast: The one that the innovations and the diagnostics are taken from.
        details: Any arrays. The result holds them as `details`, time first.
        analysis: A full account. Without one, the cycle takes it that every observation was used.
        earlier: The forecast's `earlier` analyses, revised. A `Smoother` needs them.
        spread: The standard deviation of each field and each whole parameter, with no axis of members. It is for a
            method whose members do not show it.
    """

    forecast: Forecast
    details: PyTree = None
    analysis: Analysis | None = None
    earlier: Ensemble | None = None
    spread: Ensemble | None = None


class Method(eqx.Module):
    """A way to go from one analysis to the next. A subclass writes `step`, and `init` if it has a state of its own.

    The cycle scans, scores, saves, resumes, sweeps and tunes any method. Its array fields can be swept and learned.
    """

    @abc.abstractmethod
    def step(self, state: MethodState, problem: "Problem") -> tuple[MethodState, StepInfo]:
        """Advance the state by one interval, and assimilate `problem.observations`."""

    def init(self, ensemble: Ensemble, problem: "Problem") -> MethodState:
        """The state before the first step. The problem has no observations yet."""
        return MethodState(ensemble)

    @property
    def lookahead(self) -> int:
        """How many rows of observations a step reads beyond its own."""
        return 0

    @property
    def forecast_inflation(self) -> Multiplicative | Adaptive | None:
        """The inflation that the forecast in `StepInfo` has yet to get. The likelihood and diagnostics allow for it."""
        inflation = getattr(self, "inflation", None)
        return inflation if isinstance(inflation, Multiplicative | Adaptive) else None

    def prepare(self, state: MethodState, problem: "Problem") -> tuple[Self, Observations]:
        """The method and the observations that a run is to use. This is the place to refuse a problem.

        It is called before the run is compiled. The state is the first, and `problem.observations` holds all rows.
        """
        refuse_codes(problem.observations, "")
        check_errors(problem.observations, jax.tree.leaves(problem.field_shapes(state.ensemble))[0].dtype)
        return self, problem.observations

    def with_factors(self, factors: Ensemble | None) -> Self:
        """The method at the inflation factors of a `MethodState`."""
        return self

    def beside(self, usual: "Method") -> Self:
        """The method with whatever it lacks taken from an experiment's usual one."""
        return self


def check_method(method: Method) -> Method:
    """Return the method, or refuse an object that is not one."""
    if not isinstance(method, Method):
        raise InputError(f"letkf must be a filter such as LETKF(), or another Method, not {type(method).__name__}.")
    return method


def climatology_of(method: Any) -> Climatology | None:
    """The climatology that a method holds its parameters to, if it has one."""
    return getattr(method, "climatology", None)
