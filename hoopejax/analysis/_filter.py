"""A local filter: its settings, one analysis, and its step in the cycle."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import Leaf, as_leaf, copy_with, field_names, in_range, is_traced, to_floating
from .._errors import InputError, listing, log
from .._xla import per_platform
from ..geometry._grid import Grid
from ..observations._network import AnyNetwork, check_inside
from ..observations._observations import Observations
from ..observations._padding import drop_padding, pad_setting, padded_length, with_padding, without_places
from ..observations._stray import refuse_codes
from ._climatology import Climatology
from ._ensemble import Ensemble, check_members, check_values
from ._groups import Update, widest_taper
from ._hoope import PSO, RTC
from ._inflation import Adaptive, Factors, Multiplicative, Relaxation, follows_drift, memory_of, per_field, with_factors
from ._localization import Taper
from ._method import Method, MethodState, StepInfo
from ._plan import Layout, Sizes, lay_out
from ._result import Analysis
from ._scheme import Scheme, mapped_scheme
from ._screening import check_errors, holds_variances
from ._update import update

if TYPE_CHECKING:
    from ..cycle._problem import Problem

AnyFilter = TypeVar("AnyFilter", bound="Filter")


class Filter(Method):
    """A filter that updates each point by a `Scheme`. Make one with `LETKF`, `EnKF`, `EAKF` or `LocalFilter`.

    Args:
        localization: `GaussianTaper` or `GaspariCohn`. None makes one global update. A field with one value per
            member is global, and sees every observation at full weight.
        inflation: `Multiplicative` or `Adaptive`. None is no inflation.
        constraint: `PSO` or `RTC` makes this HOOPE-EnKF.
        relaxation: `RTPS` or `RTPP`, toward the prior as it is after inflation and RTC. It undoes PSO's
            pseudo-observations along with the real ones, unless it is given `keep_constraint=True`.
        rotate: Whether to turn the analysis anomalies by a random mean-preserving rotation. It needs a key.
        gross_error: Reject an observation whose innovation exceeds this many times √(error variance + forecast
            variance). The forecast's is taken before inflation.
        updates: An `Update` by field name, for fields that are not analysed in every cycle from every
            observation. A lone array is called "state" or "parameters".
        inflate: "everywhere", or only where something is "observed". Then a value that no used observation reaches
            stays as it was forecast: it is not inflated, relaxed or constrained, and its adaptive factor is kept.
    """

    scheme: eqx.AbstractClassVar[Scheme]
    localization: Taper | None = None
    inflation: Multiplicative | Adaptive = eqx.field(
        default=None, converter=lambda x: Multiplicative() if x is None else x
    )
    constraint: PSO | RTC | None = None
    _: dataclasses.KW_ONLY
    relaxation: Relaxation | None = None
    rotate: bool = eqx.field(default=False, static=True, converter=bool)
    gross_error: Leaf | None = eqx.field(default=None, converter=in_range("gross_error", above=0))
    updates: dict[str, Update] = eqx.field(default=None, converter=lambda given: dict(given or {}))
    inflate: Literal["everywhere", "observed"] = eqx.field(default="everywhere", static=True)
    _layout: Layout | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        for name, value, kinds, example in (
            ("localization", self.localization, Taper, "GaussianTaper(radius)"),
            ("inflation", self.inflation, Multiplicative | Adaptive, "Multiplicative(state, parameters) or Adaptive()"),
            ("constraint", self.constraint, PSO | RTC, "PSO(climatology) or RTC(climatology)"),
            ("relaxation", self.relaxation, Relaxation, "RTPS(state) or RTPP(state)"),
        ):
            if value is not None and not isinstance(value, kinds):
                raise InputError(f"{name} must be an object such as {example}, not {type(value).__name__}.")
        if wrong := [name for name, rule in self.updates.items() if not isinstance(rule, Update)]:
            raise InputError(f"updates[{wrong[0]!r}] must be an object such as Update(every=2).")
        is_joint = isinstance(self.constraint, PSO) and self.constraint.joint
        if is_joint and self.localization is not None:
            raise InputError("PSO(joint=True) needs localization=None.")
        if is_joint and self.relaxation is not None and self.relaxation.keep_constraint:
            raise InputError("A relaxation cannot keep the constraint of PSO(joint=True). Use PSO or RTC.")
        if self.inflate not in ("everywhere", "observed"):
            raise InputError(f"inflate must be 'everywhere' or 'observed', not {self.inflate!r}.")

    def analyse(
        self,
        ensemble: Ensemble,
        observations: Observations,
        grid: Grid | None = None,
        *,
        predicted: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
        cycle: ArrayLike = 0,
    ) -> Analysis:
        """One analysis. It needs no model.

        Args:
            ensemble: The forecast.
            observations: One row of observations.
            grid: Where the fields lie. Localization and interpolation need it.
            predicted: Each member's forecast of the observations, shape (members, observations), if you have
                it already. The default applies the observations' operator.
            key: For the random rotation and a scheme's noise.
            cycle: The number of analyses before this one, for fields that are not analysed in every cycle.

        Returns:
            The analysis. With adaptive inflation, continue with `letkf.with_inflation(analysis.inflation)`.
        """
        check_members(ensemble)
        if not isinstance(observations, Observations):
            raise InputError(f"observations must be Observations(values, ...), not {type(observations).__name__}.")
        if observations.values.ndim != 1:
            raise InputError(
                f"One analysis takes one row, not shape {observations.values.shape}. Pass observations[cycle]."
            )
        given, ensemble, count = ensemble, to_floating(ensemble), observations.values.shape[0]
        check_values(given, dtype := jax.tree.leaves(ensemble)[0].dtype)
        if predicted is not None:
            predicted = as_leaf(predicted, "predicted")
            if predicted.shape != (wanted := (ensemble.size, count)):
                raise InputError(f"predicted has shape {predicted.shape}, but (members, observations) is {wanted}.")
        _check_problem(self, ensemble, observations, grid, key)
        if predicted is None:
            _check_places(observations, grid)
        if is_traced(self, ensemble, observations, grid, key, predicted, cycle):
            laid_out = _laid_out(self, ensemble.size, observations, grid, None)
            return _update(laid_out, ensemble, observations, grid, key, predicted, jnp.asarray(cycle))

        size = padded_length(observations)
        laid_out = _laid_out(self, ensemble.size, observations, grid, size)
        if predicted is None:
            predicted = _predict(with_padding(observations, ensemble.state, grid), ensemble.state, grid)
        if predicted.shape[1] < size:
            padding = [(0, 0), (0, size - predicted.shape[1])]
            predicted = jnp.pad(predicted, padding) if is_traced(predicted) else np.pad(predicted, padding)
        row = without_places(observations, size)
        analysis = _update(laid_out, ensemble, row, grid, key, predicted, np.asarray(cycle))
        if not holds_variances(observations, dtype) and not is_traced(predicted):
            analysis = copy_with(analysis, forecast_variance=np.asarray(predicted, float).var(0, ddof=1)[:count])
            return copy_with(analysis, innovation=analysis.innovation[:count])
        return drop_padding(analysis, count)

    @property
    def climatology(self) -> Climatology | None:
        """The constraint's climatology, if there is a constraint."""
        return None if self.constraint is None else self.constraint.climatology

    @property
    def needs_key(self) -> bool:
        """Whether an analysis draws random numbers."""
        return self.rotate or self.scheme.needs_noise

    def with_inflation(self, inflation: Multiplicative | Adaptive | None) -> Self:
        """The same filter with another inflation."""
        changed = copy_with(self, inflation=Multiplicative() if inflation is None else inflation)
        Filter.__check_init__(changed)
        return changed

    def with_scheme(self, scheme: Scheme) -> "LocalFilter":
        """A filter with the same settings, and another update of each point."""
        names = [field.name for field in dataclasses.fields(Filter) if field.init]
        return LocalFilter(scheme, **{name: getattr(self, name) for name in names})

    def with_factors(self, factors: Ensemble | None) -> Self:
        if factors is None or not isinstance(self.inflation, Adaptive):
            return self
        return copy_with(self, inflation=with_factors(self.inflation, factors))

    def init(self, ensemble: Ensemble, problem: "Problem") -> MethodState:
        return MethodState(ensemble, factors=_adaptive_factors(self.inflation, problem.fields(ensemble)))

    def step(self, state: MethodState, problem: "Problem") -> tuple[MethodState, StepInfo]:
        forecast = problem.forecast(state.ensemble)
        analysis, earlier = problem.within_bounds(eqx.Partial(update, self.with_factors(state.factors)), forecast)
        states = problem.add(forecast.ensemble, Ensemble(analysis.increments.state)).state
        factors = _adaptive_factors(analysis.inflation, forecast.fields)
        following = MethodState(Ensemble(states, analysis.ensemble.parameters), factors=factors)
        return following, StepInfo(forecast, analysis=analysis, earlier=earlier)

    def prepare(self, state: MethodState, problem: "Problem") -> tuple[Self, Observations]:
        refuse_own_analyse(self)
        check_members(state.ensemble)
        fields, changes = problem.field_shapes(state.ensemble), {}
        observations, grid = problem.observations, problem.grid
        if self.gross_error is None:
            refuse_codes(observations, ", or give the filter a gross_error")
        if off_grid := _off_grid(self, fields, grid):
            changes["updates"] = self.updates | dict.fromkeys(off_grid, Update(every=0))
            if is_traced(problem.cycle) or not problem.cycle:
                log.warning(
                    f"The state's {listing(off_grid)} will not be analysed, since its shape does not end in the "
                    "grid's. To say that it is only carried, name it in View(model, carried=[...])."
                )
        if self.constraint is not None:
            climatology = problem.in_free_values(self.constraint.climatology)
            changes["constraint"] = copy_with(self.constraint, climatology=climatology)
        rows = with_padding(observations, fields.state, grid) if problem.may_pad else observations
        size = None if rows is observations else rows.values.shape[-1]
        _check_problem(self, fields, observations, grid, problem._key)
        _check_places(observations, grid)
        return _laid_out(copy_with(self, **changes), fields.size, observations, grid, size), rows

    @property
    def _forecasts_from_prior(self) -> bool:
        """Whether the observations are forecast anew once the members are inflated and constrained."""
        return False

    def _for_network(self, grid: Grid | None, network: AnyNetwork | None) -> Self:
        """The laid-out filter with whatever else it needs to know of the observations' places."""
        return self


class LocalFilter(Filter):
    """The filter of your own `Scheme`. The other arguments are those of `Filter`."""

    scheme: Scheme = eqx.field(kw_only=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(self, scheme: Scheme, *settings: Any, **named_settings: Any) -> None:
        if not isinstance(scheme, Scheme):
            given = f"the class {scheme.__name__}" if isinstance(scheme, type) else type(scheme).__name__
            raise InputError(f"scheme must be an object of a subclass of Scheme, such as ETKF(), not {given}.")
        super().__init__(*settings, **named_settings)
        self.scheme = scheme


def refuse_own_analyse(filter: Filter) -> None:
    """Refuse a subclass with its own `analyse`, which a run would never call."""
    if type(filter).analyse is not Filter.analyse:
        raise InputError(
            f"{type(filter).__name__} overrides analyse, which runs do not call. Write the update of one point as a "
            "Scheme for LocalFilter, or the whole step as a Method."
        )


def _adaptive_factors(inflation: Multiplicative | Adaptive | None, fields: Ensemble) -> Ensemble | None:
    if not isinstance(inflation, Adaptive):
        return None
    factors = per_field(inflation, fields)
    if not follows_drift(inflation, fields):
        return factors
    return Factors(factors.state, factors.parameters, memory_of(inflation, fields))


def _off_grid(filter: Filter, fields: Ensemble, grid: Grid | None) -> list[str]:
    """The state's arrays that a localized filter cannot place, beside some that it can."""
    if filter.localization is None or grid is None:
        return []
    shapes = dict(zip(field_names(fields.state, "state"), jax.tree.leaves(fields.state), strict=True))
    placed = {name for name, field in shapes.items() if field.shape[1:][-len(grid.shape) :] == grid.shape}
    return [
        name for name, field in shapes.items() if placed and field.ndim > 1 and name not in {*placed, *filter.updates}
    ]


@eqx.filter_jit
def _update(*arguments: Any) -> Analysis:
    return per_platform(update, *arguments)[0]


@eqx.filter_jit
def _predict(observations: Observations, state: PyTree, grid: Grid | None) -> Array:
    return jax.vmap(lambda fields: observations.predict(fields, grid))(state)


def _check_problem(
    filter: Filter, fields: Ensemble, observations: Observations, grid: Grid | None, key: PRNGKeyArray | None
) -> None:
    """Refuse settings that do not fit the problem."""
    names = field_names(fields.state, "state") + field_names(fields.parameters, "parameters")
    network = observations.network
    check_errors(observations, jax.tree.leaves(fields)[0].dtype, screened=filter.gross_error is not None)
    for name, rule in filter.updates.items():
        if name not in names:
            raise InputError(f"updates names {name!r}, but the fields are {', '.join(names)}.")
        if rule.kinds is not None and (network is None or network.variable is None):
            raise InputError(f"updates[{name!r}] chooses kinds, so the observations need Network(variable=...).")
    if filter.constraint is not None and not jax.tree.leaves(fields.parameters):
        raise InputError("A constraint holds parameters to a climatology, but the ensemble has no parameters.")
    if filter.needs_key and key is None:
        cause = "rotate=True" if filter.rotate else type(filter.scheme).__name__
        raise InputError(f"{cause} draws random numbers. Pass a key.")
    if (taper := filter.localization) is not None:
        if grid is None or network is None:
            raise InputError("Localization needs a grid, and observations with a network that says where they are.")
        if taper.vertical_radius is not None and grid.levels is None:
            raise InputError("vertical_radius needs a grid with levels.")


def _check_places(observations: Observations, grid: Grid | None) -> None:
    """Refuse observations that are to be interpolated, but lie outside the grid."""
    if observations.operator is None and observations.network is not None and grid is not None:
        check_inside(grid, observations.network)


def _laid_out(
    filter: AnyFilter, members: int, observations: Observations, grid: Grid | None, size: int | None
) -> AnyFilter:
    """The filter with its layout, made while the radius and the places may be known. Rows are padded to `size`."""
    count = observations.values.shape[-1]
    kinds = [rule.kinds for rule in filter.updates.values() if rule.kinds is not None]
    listed = observations.error_correlation is not None or mapped_scheme(filter.scheme) is not None
    taper = widest_taper(filter.localization, filter.updates)
    layout = lay_out(taper, kinds, grid, observations.network, Sizes(members, count, size, listed))
    laid_out = copy_with(filter, _layout=layout, gross_error=pad_setting(filter.gross_error, count, size or count))
    return laid_out._for_network(grid, observations.network)
