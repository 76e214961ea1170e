"""The LETKF's settings and what it returns."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from .._arrays import Leaf, check_range, copy_with, field_names, to_floating
from .._errors import InputError
from ..geometry._grid import Grid
from ..observations._network import Network, check_inside
from ..observations._observations import Observations
from ._ensemble import Ensemble, check_members
from ._groups import Update
from ._hoope import PSO, RTC
from ._inflation import Adaptive, Multiplicative, Relaxation
from ._localization import Taper
from ._plan import capacity_for
from ._result import Analysis
from ._update import update


class LETKF(eqx.Module):
    """The local ensemble transform Kalman filter, on the state and the parameters together (Eqs. 6-11).

    Args:
        localization: `GaussianTaper` or `GaspariCohn`. None gives the global ETKF. A field with one value per
            member is global, and sees every observation at full weight.
        inflation: `Multiplicative` or `Adaptive`. None is no inflation.
        constraint: `PSO` or `RTC` makes this HOOPE-EnKF.
        relaxation: `RTPS` or `RTPP`, toward the prior as it is after inflation and constraint.
        rotate: Whether to turn the analysis anomalies by a random mean-preserving rotation. It needs a key.
        gross_error: Reject an observation whose innovation exceeds this many of its `error_std`.
        updates: An `Update` by field name, for fields that are not analysed in every cycle from every
            observation. A lone array is called "state" or "parameters".
    """

    localization: Taper | None
    inflation: Multiplicative | Adaptive
    constraint: PSO | RTC | None
    relaxation: Relaxation | None
    rotate: bool = eqx.field(static=True)
    gross_error: Leaf | None
    updates: dict[str, Update]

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
        letkf = prepare_filter(self, ensemble, observations, grid, key, interpolated=predicted is None)
        arrays = jax.tree.map(jnp.asarray, (predicted, cycle))
        return _update(letkf, to_floating(ensemble), observations, grid, key, *arrays)[0]

    def with_inflation(self, inflation: Multiplicative | Adaptive) -> "LETKF":
        """The same filter with another inflation."""
        return eqx.tree_at(lambda letkf: letkf.inflation, self, inflation)


_update = eqx.filter_jit(update)


def prepare_filter(
    letkf: LETKF,
    fields: Ensemble,
    observations: Observations,
    grid: Grid | None,
    key: PRNGKeyArray | None,
    *,
    interpolated: bool = True,
) -> LETKF:
    """The filter checked against its problem, with its capacity fixed while the radius may still be known."""
    names = field_names(fields.state, "state") + field_names(fields.parameters, "parameters")
    network = observations.network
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
    if (taper := letkf.localization) is None:
        return letkf
    if grid is None or network is None:
        raise InputError("Localization needs a grid, and observations with a network that says where they are.")
    if taper.vertical_radius is not None and grid.levels is None:
        raise InputError("vertical_radius needs a grid with levels.")
    if not isinstance(network, Network) or len(network) == 0:
        return letkf
    return copy_with(letkf, localization=copy_with(taper, capacity=capacity_for(taper, grid, network)))
