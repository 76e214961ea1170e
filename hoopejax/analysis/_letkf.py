"""The LETKF's settings and what it returns."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays import as_leaf, check_range, copy_with, field_names, to_floating
from .._errors import InputError
from .._xla import per_platform
from ..geometry._grid import Grid
from ..observations._as_data import as_data, drop_padding, is_traced, pad_setting, pad_to, size_as_data, without_places
from ..observations._network import check_inside
from ..observations._observations import Observations
from ._ensemble import Ensemble, check_members
from ._groups import Update
from ._hoope import PSO, RTC
from ._inflation import Adaptive, Multiplicative, Relaxation
from ._localization import Taper
from ._plan import lay_out
from ._precision import check_errors, check_values, holds_variances
from ._result import Analysis
from ._settings import Settings
from ._update import update


class LETKF(Settings):
    """The local ensemble transform Kalman filter, on the state and the parameters together (Eqs. 6-11).

    Args:
        localization: `GaussianTaper` or `GaspariCohn`. None gives the global ETKF. A field with one value per
            member is global, and sees every observation at full weight.
        inflation: `Multiplicative` or `Adaptive`. None is no inflation.
        constraint: `PSO` or `RTC` makes this HOOPE-EnKF.
        relaxation: `RTPS` or `RTPP`, toward the prior as it is after inflation and RTC. It undoes PSO's
            pseudo-observations along with the real ones, unless it is given `keep_constraint=True`.
        rotate: Whether to turn the analysis anomalies by a random mean-preserving rotation. It needs a key.
        gross_error: Reject an observation whose innovation exceeds this many of its `error_std`.
        updates: An `Update` by field name, for fields that are not analysed in every cycle from every
            observation. A lone array is called "state" or "parameters".
        inflate: "everywhere", or only where something is "observed". Then a value that no used observation reaches
            stays as it was forecast: it is not inflated, relaxed or constrained, and its adaptive factor is kept.
    """

    def __init__(
        self,
        localization: Taper | None = None,
        inflation: Multiplicative | Adaptive | None = None,
        constraint: PSO | RTC | None = None,
        *,
        relaxation: Relaxation | None = None,
        rotate: bool = False,
        gross_error: ArrayLike | None = None,
        updates: Mapping[str, Update] | None = None,
        inflate: Literal["everywhere", "observed"] = "everywhere",
    ) -> None:
        for name, value, kinds, example in (
            ("localization", localization, Taper, "GaussianTaper(radius)"),
            (
                "inflation",
                inflation,
                Multiplicative | Adaptive,
                "Multiplicative(state, parameters) or Adaptive()",
            ),
            ("constraint", constraint, PSO | RTC, "PSO(climatology) or RTC(climatology)"),
            ("relaxation", relaxation, Relaxation, "RTPS(state) or RTPP(state)"),
            *((f"updates[{name!r}]", value, Update, "Update(every=2)") for name, value in (updates or {}).items()),
        ):
            if value is not None and not isinstance(value, kinds):
                raise InputError(f"{name} must be an object such as {example}, not {type(value).__name__}.")
        if isinstance(constraint, PSO) and constraint.joint and localization is not None:
            raise InputError("PSO(joint=True) needs localization=None.")
        if isinstance(constraint, PSO) and constraint.joint and relaxation is not None and relaxation.keep_constraint:
            raise InputError("A relaxation cannot keep the constraint of PSO(joint=True). Use PSO or RTC.")
        if inflate not in ("everywhere", "observed"):
            raise InputError(f"inflate must be 'everywhere' or 'observed', not {inflate!r}.")
        self.inflate, self._layout = inflate, None
        self.localization, self.constraint, self.relaxation = localization, constraint, relaxation
        self.inflation = Multiplicative() if inflation is None else inflation
        self.rotate = bool(rotate)
        self.gross_error = check_range(gross_error, "gross_error", above=0)
        self.updates = dict(updates or {})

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
            key: For the random rotation.
            cycle: The number of analyses before this one, for fields that are not analysed in every cycle.

        Returns:
            The analysis. With adaptive inflation, go on with `letkf.with_inflation(analysis.inflation)`.
        """
        check_members(ensemble)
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
        problem, interpolated = (ensemble, observations, grid, key), predicted is None
        if is_traced((self, problem, predicted, cycle)):
            letkf = prepare_filter(self, *problem, interpolated=interpolated)
            return _update(letkf, *problem, predicted, jnp.asarray(cycle))

        size = size_as_data(observations)
        letkf = prepare_filter(self, *problem, interpolated=interpolated, size=size)
        if predicted is None:
            predicted = _predict(as_data(observations, ensemble.state, grid), ensemble.state, grid)
        if predicted.shape[1] < size and not is_traced(predicted):
            predicted = pad_to(predicted, size, 0)
        elif predicted.shape[1] < size:
            predicted = jnp.pad(predicted, [(0, 0), (0, size - count)])
        analysis = _update(letkf, ensemble, without_places(observations, size), grid, key, predicted, np.asarray(cycle))
        if not holds_variances(observations, dtype) and not is_traced(predicted):
            analysis = copy_with(analysis, forecast_variance=np.asarray(predicted, float).var(0, ddof=1)[:count])
            return copy_with(analysis, innovation=analysis.innovation[:count])
        return drop_padding(analysis, count)

    def with_inflation(self, inflation: Multiplicative | Adaptive) -> "LETKF":
        """The same filter with another inflation."""
        return eqx.tree_at(lambda letkf: letkf.inflation, self, inflation)


@eqx.filter_jit
def _update(*arguments: Any) -> Analysis:
    return per_platform(update, *arguments)[0]


@eqx.filter_jit
def _predict(observations: Observations, state: PyTree, grid: Grid | None) -> Array:
    return jax.vmap(lambda fields: observations.predict(fields, grid))(state)


def prepare_filter(
    letkf: LETKF,
    fields: Ensemble,
    observations: Observations,
    grid: Grid | None,
    key: PRNGKeyArray | None,
    *,
    interpolated: bool = True,
    size: int | None = None,
) -> LETKF:
    """The filter checked against its problem, and laid out for it while the radius and the places may be known.

    With a `size`, it is for the observations `as_data`, whose rows have that length.
    """
    names = field_names(fields.state, "state") + field_names(fields.parameters, "parameters")
    network = observations.network
    check_errors(observations, jax.tree.leaves(fields)[0].dtype, screened=letkf.gross_error is not None)
    for name, rule in letkf.updates.items():
        if name not in names:
            raise InputError(f"updates names {name!r}, but the fields are {', '.join(names)}.")
        if rule.kinds is not None and (network is None or network.variable is None):
            raise InputError(f"updates[{name!r}] chooses kinds, so the observations need Network(variable=...).")
    if letkf.constraint is not None and not jax.tree.leaves(fields.parameters):
        raise InputError("A constraint holds parameters to a climatology, but the ensemble has no parameters.")
    if letkf.rotate and key is None:
        raise InputError("rotate=True draws random numbers. Pass a key.")
    if interpolated and observations.operator is None and network is not None and grid is not None:
        check_inside(grid, network)
    if (taper := letkf.localization) is not None:
        if grid is None or network is None:
            raise InputError("Localization needs a grid, and observations with a network that says where they are.")
        if taper.vertical_radius is not None and grid.levels is None:
            raise InputError("vertical_radius needs a grid with levels.")
    count, kinds = (
        observations.values.shape[-1],
        [rule.kinds for rule in letkf.updates.values() if rule.kinds is not None],
    )
    correlated = observations.error_correlation is not None
    layout = lay_out(taper, kinds, grid, network, members=fields.size, count=count, size=size, correlated=correlated)
    return copy_with(letkf, _layout=layout, gross_error=pad_setting(letkf.gross_error, count, size or count))


def prepare_rows(
    letkf: LETKF,
    fields: Ensemble,
    observations: Observations,
    grid: Grid | None,
    key: PRNGKeyArray | None,
    *,
    pad: bool,
) -> tuple[LETKF, Observations]:
    """`prepare_filter` for a run, and the observations that the run takes: with `pad`, those `as_data`."""
    rows = as_data(observations, fields.state, grid) if pad else observations
    size = None if rows is observations else rows.values.shape[-1]
    return prepare_filter(letkf, fields, observations, grid, key, size=size), rows
