"""Observed values with their errors: as given, kind by kind, or drawn from a known truth."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._arrays import (
    Leaf,
    array_module,
    as_leaf,
    check_range,
    copy_with,
    is_traced,
    name_leaves,
    normal,
    power_of_two,
    safe_sqrt,
    spread,
)
from .._errors import InputError
from ..geometry._grid import Grid
from ._correlation import CorrelationLike, ErrorCorrelation, as_correlation
from ._network import AnyNetwork, of_areas
from ._operators import PressureLevels, apply_operator, interpolate


class Observations(eqx.Module):
    """What was observed: one row for a single analysis, or one row per cycle.

    Args:
        values: Shape (observations,) or (cycles, observations). NaN marks a missing value.
        error_std: The standard deviation of the errors: one number, one per observation, or one per value.
        network: Where the observations are. Localization needs it.
        operator: A function from one member's fields to its (observations,). The default interpolates to
            the network, or, with no network, observes every value of the state. If some observations have an
            `extent`, it may return those alone, and the others are interpolated.
        interval: The model time between rows. The first row is one interval after the initial ensemble.
        mask: False where a value is to be left out. It has the same effect as NaN.
        offset: When each observation was made, counted from its cycle's analysis: from minus one interval up
            to 0. It is then compared with the forecast at its own time. None puts all at the analysis time.
        relative_error: For errors that grow with the value, their share of it, in the shapes that `error_std`
            may have. The variance is then error_std² + (relative_error × value)².
        relative_to: Which value that is. "forecast" takes the ensemble's mean square of the true value, and
            "observed" the observed one, which gives more weight to readings that happen to be low.
        error_correlation: The correlation matrix of one row's errors, or a list of blocks `(indices, matrix)`.
            Observations in no block, and those of different rows, have independent errors.
    """

    values: Leaf
    error_std: Leaf
    network: AnyNetwork | None
    operator: Callable[[PyTree], Array] | None
    offset: Leaf | None
    interval: float | None = eqx.field(static=True)
    relative_error: Leaf | None
    relative_to: str = eqx.field(static=True)
    error_correlation: ErrorCorrelation | None

    def __init__(
        self,
        values: ArrayLike | list,
        error_std: ArrayLike | list,
        *,
        network: AnyNetwork | None = None,
        operator: Callable[[PyTree], Array] | None = None,
        interval: float | None = None,
        mask: ArrayLike | list | None = None,
        offset: ArrayLike | list | None = None,
        relative_error: ArrayLike | list | None = None,
        relative_to: Literal["forecast", "observed"] = "forecast",
        error_correlation: CorrelationLike = None,
    ) -> None:
        values = as_leaf(values, "values")
        if values.ndim not in (1, 2):
            raise InputError(f"values must have shape (observations,) or (cycles, observations), not {values.shape}.")
        if network is not None and len(network) != values.shape[-1]:
            raise InputError(f"values has shape {values.shape}, but the network has {len(network)} observations.")
        for places in jax.tree.leaves(network):
            _as_fitting(places, values, "The network")
        error_std = _as_fitting(error_std, values, "error_std")
        if mask is not None:
            mask = _as_fitting(mask, values, "mask")
            values = (jnp if is_traced(values, mask) else np).where(mask, values, np.nan)
        if not is_traced(values) and np.isinf(values).any():
            raise InputError("values holds an infinity. Mark a missing observation with NaN.")
        if not is_traced(error_std):
            present = ~np.isnan(error_std if is_traced(values) else values)
            check_range(np.where(present | ~np.isnan(error_std), error_std, 1), "error_std", above=0)
        self.values, self.error_std, self.network, self.operator = values, error_std, network, operator
        self.interval = None if interval is None else float(check_range(interval, "interval", above=0))
        self.offset = None if offset is None else _as_fitting(offset, values, "offset")
        if self.offset is not None and not is_traced(self.offset):
            earliest = self.interval and -self.interval * (1 + 1e-6)
            check_range(np.nan_to_num(self.offset), "offset", least=earliest, most=0)
        self.relative_error = _check_relative_error(relative_error, relative_to, values)
        self.relative_to = relative_to
        self.error_correlation = as_correlation(error_correlation, values.shape[-1])

    def with_errors(
        self,
        *,
        relative_error: ArrayLike | list | None = None,
        relative_to: Literal["forecast", "observed"] = "forecast",
        error_correlation: CorrelationLike = None,
    ) -> Self:
        """The same observations with these three arguments in place of their own."""
        return copy_with(
            self,
            relative_error=_check_relative_error(relative_error, relative_to, self.values),
            relative_to=relative_to,
            error_correlation=as_correlation(error_correlation, self.values.shape[-1]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, cycles: Any) -> Self:
        """The row of one cycle, or the rows of a slice of cycles."""
        if self.values.ndim != 2:
            raise InputError("These observations are of one time, so they have no cycles to choose from.")
        if isinstance(cycles, slice) and cycles.step not in (None, 1):
            raise InputError("A slice of observations must be of consecutive cycles. Mask the others instead.")

        def rows(array: Leaf) -> Leaf:
            xp = jnp if is_traced(cycles) else array_module(array)
            return array if array.ndim < 2 else xp.broadcast_to(array, self.values.shape)[cycles]

        def by_cycle(observations: Observations) -> list[Leaf]:
            errors = (observations.error_std, observations.relative_error)
            levels = observations.operator if isinstance(observations.operator, PressureLevels) else None
            return jax.tree.leaves((observations.values, errors, observations.offset, observations.network, levels))

        return eqx.tree_at(by_cycle, self, replace_fn=rows)

    def predict(self, fields: PyTree, grid: Grid | None = None) -> Float[Array, " observations"]:
        """What would be observed, with no error, if one member's `fields` were the truth."""
        predicted = apply_operator(fields, self.operator, self.network, grid)
        if predicted.shape != self.values.shape[-1:]:
            source = "The operator returns" if self.operator else "With no network or operator, the state gives"
            raise InputError(f"{source} shape {predicted.shape}, but a row of values has {self.values.shape[-1:]}.")
        return predicted

    def total_error_std(
        self, forecast_mean: Float[Array, "*rows observations"], forecast_variance: ArrayLike = 0.0
    ) -> Float[Array, "*rows observations"]:
        """The errors' standard deviation with the part that grows with the value. It is 1 where one is missing."""
        return self._error_std(forecast_mean, safe_sqrt(jnp.asarray(forecast_variance, forecast_mean.dtype)))

    def error_std_for(self, mean: Array, anomalies: Float[Array, "members observations"]) -> Array:
        """`total_error_std` for an ensemble's forecast, whose variance float32 may not hold."""
        return self._error_std(mean, spread(anomalies))

    def _error_std(self, forecast_mean: Array, forecast_std: Array) -> Array:
        values = jnp.asarray(self.values, forecast_mean.dtype)
        present = ~jnp.isnan(values)
        error_std = jnp.where(present, jnp.asarray(self.error_std, values.dtype), 1)
        if self.relative_error is None:
            return error_std
        share = jnp.where(present, jnp.asarray(self.relative_error, values.dtype), 0)
        if self.relative_to == "observed":
            return jnp.hypot(error_std, share * jnp.where(present, values, 0))
        mean, std = (jnp.where(present, part, 0) for part in (forecast_mean, forecast_std))
        unit = power_of_two(error_std, share * mean, share * std)
        return unit * jnp.sqrt(sum((part / unit) ** 2 for part in (error_std, share * mean, share * std)))

    def decorrelate(
        self, scaled: Float[Array, "*lead observations"], present: Bool[Array, " observations"]
    ) -> tuple[Float[Array, "*lead observations"], Float[Array, ""]]:
        """Misfits whose errors are independent, and the logarithm of the determinant of the errors' correlation.

        Args:
            scaled: Misfits over `total_error_std`, and zero for observations that are not present.
            present: Which observations count.
        """
        if self.error_correlation is None:
            return scaled, jnp.zeros((), scaled.dtype)
        return self.error_correlation.decorrelate(scaled, present)

    def draw_errors(
        self, key: PRNGKeyArray, exact: Float[Array, "*rows observations"]
    ) -> Float[Array, "*rows observations"]:
        """Gaussian errors for observations whose true values are `exact`."""
        noise, error_std = normal(key, exact.shape, exact.dtype), jnp.asarray(self.error_std, exact.dtype)
        if self.error_correlation is not None:
            noise = self.error_correlation.correlate(noise)
        if self.relative_error is not None:
            error_std = jnp.hypot(error_std, jnp.asarray(self.relative_error, exact.dtype) * exact)
        return error_std * noise


def _check_relative_error(relative_error: Any, relative_to: str, values: Leaf) -> Leaf | None:
    if relative_to not in ("forecast", "observed"):
        raise InputError(f"relative_to must be 'forecast' or 'observed', not {relative_to!r}.")
    if relative_error is None:
        return None
    return check_range(_as_fitting(relative_error, values, "relative_error"), "relative_error", least=0)


def _as_fitting(given: Any, values: Leaf, name: str) -> Leaf:
    """An argument as an array that broadcasts to the shape of the values."""
    array = as_leaf(given, name)
    pairs = zip(array.shape[::-1], values.shape[::-1], strict=False)
    if array.ndim > values.ndim or any(size not in (1, wanted) for size, wanted in pairs):
        raise InputError(f"{name} has shape {array.shape}, which does not fit values of shape {values.shape}.")
    return array


class Kinds(eqx.Module):
    """The observed kinds: each is a field of the state, or has an operator."""

    names: tuple[str, ...] = eqx.field(static=True)
    operators: dict[str, Callable[[PyTree], Array]]

    def __call__(self, fields: PyTree) -> dict[str, Array]:
        """Each kind's field or number, from one member's fields."""
        sources = name_leaves(fields, "state")
        direct = [kind for kind in self.names if kind not in self.operators]
        if len(direct) == 1 and (direct == ["state"] or not isinstance(fields, Mapping)) and len(sources) == 1:
            sources = dict(zip(direct, sources.values(), strict=True))
        if unknown := [kind for kind in direct if kind not in sources]:
            raise InputError(
                f"{unknown[0]!r} is observed, but the state's fields are {', '.join(sources)}. "
                "Rename it, or give it an operator."
            )
        return {
            kind: jnp.asarray(sources[kind] if kind in direct else self.operators[kind](fields)) for kind in self.names
        }


def on_grid(sources: dict[str, Array], grid: Grid) -> dict[str, Array]:
    """The kinds' fields, with each kind that is one number repeated at every point of the grid."""
    return {kind: x if x.ndim else jnp.broadcast_to(x, grid.shape) for kind, x in sources.items()}


class ObservationsByKind(Observations):
    """Each kind is a field of the state, or a function of the fields, and is taken at the network's places.

    With no grid, a place is an index into the flattened field, and -1 says that the field is one number.
    """

    operators: dict[str, Callable[[PyTree], Array]]

    def __init__(self, *arguments: Any, operators: Mapping[str, Callable[[PyTree], Array]], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.operators = dict(operators)

    def kinds(self) -> Kinds:
        """The function from a member's fields to those of the observed kinds."""
        assert self.network is not None and self.network.variable is not None
        return Kinds(tuple(sorted(set(self.network.variable.tolist()))), self.operators)

    def predict(self, fields: PyTree, grid: Grid | None = None) -> Float[Array, " observations"]:
        """What would be observed, with no error, if one member's `fields` were the truth."""
        network = self.network
        assert network is not None and network.variable is not None
        sources = self.kinds()(fields)
        if grid is not None:
            if wide := [kind for kind in network.variable[of_areas(network)].tolist() if sources[kind].ndim]:
                raise InputError(f"{wide[0]!r} is observed with an extent, so its operator must return one number.")
            return interpolate(on_grid(sources, grid), grid, network)

        indices, start = np.array(network.coordinates["x"], int), 0
        for kind, source in sources.items():
            chosen = network.variable == kind
            if indices[chosen].max() >= source.size or (indices[chosen].min() < 0 and source.size > 1):
                raise InputError(
                    f"{kind!r} has {source.size} values and there is no grid, so its observations need a "
                    f"column 'x' with an index from 0 to {source.size - 1}."
                )
            indices[chosen] = start + np.maximum(indices[chosen], 0)
            start += source.size
        return jnp.concatenate([source.ravel() for source in sources.values()])[indices]


def observe(
    fields: PyTree,
    error_std: ArrayLike | list,
    key: PRNGKeyArray,
    *,
    network: AnyNetwork | None = None,
    grid: Grid | None = None,
    operator: Callable[[PyTree], Array] | None = None,
    interval: float | None = None,
    mask: ArrayLike | list | None = None,
    relative_error: ArrayLike | list | None = None,
    relative_to: Literal["forecast", "observed"] = "forecast",
    error_correlation: CorrelationLike = None,
) -> Observations:
    """Observe a nature run, with Gaussian errors.

    Args:
        fields: The true fields, one row per cycle.
        key: For the errors.
        grid: Where the fields lie, for interpolation to `network`.
        error_std, network, operator, interval, mask, relative_error, relative_to, error_correlation: As in
            `Observations`. A relative error is drawn from the true value.
    """

    def predict(row: PyTree, places: AnyNetwork | None, cycle: Array) -> Array:
        of_cycle = operator
        if isinstance(operator, PressureLevels):
            of_cycle = jax.tree.map(lambda x: jnp.asarray(x)[cycle] if x.ndim == 2 else x, operator)
        return apply_operator(row, of_cycle, places, grid)

    exact = jax.vmap(predict)(fields, network, jnp.arange(len(jax.tree.leaves(fields)[0])))
    check_range(error_std, "error_std", above=0)
    clean = Observations(exact, error_std, network=network, operator=operator, interval=interval, mask=mask)
    clean = clean.with_errors(
        relative_error=relative_error, relative_to=relative_to, error_correlation=error_correlation
    )
    return eqx.tree_at(lambda observations: observations.values, clean, clean.values + clean.draw_errors(key, exact))
