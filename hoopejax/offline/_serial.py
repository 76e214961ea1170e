"""The EAKF's pass over all observations. It comes before the tiles, so that no result depends on how they are cut."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError
from ..analysis._eakf import EAKF, adjust_observations
from ..analysis._localization import Weigher
from ..analysis._tile import TileObservations
from ..geometry._grid import point_coordinates, positions
from ..geometry._neighbours import Neighbours
from ..io.model_files._description import EnsembleFiles
from ..io.model_files._reader import EnsembleReader
from ._filter import TiledFilter
from ._tiling import LocalObservations
from ._workers import with_progress

_LISTED_AT_ONCE = 2**22


def departures_in_turn(
    ensemble: EnsembleFiles, filter: TiledFilter, observations: LocalObservations
) -> Float[np.ndarray, "members observations"] | None:
    """The `departures` of all observations. Only a localized EAKF has them."""
    taper, grid = filter.whole.localization, ensemble.grid
    if not isinstance(filter.whole, EAKF) or taper is None or grid is None:
        return None
    if own := [name for name, rule in filter.whole.updates.items() if rule.kinds is not None or rule.radii]:
        raise InputError(
            f"In analyze the EAKF adjusts the observations once for all fields, so updates[{own[0]!r}] cannot have "
            "kinds or a radius of its own. Analyse that field by itself, or use the LETKF."
        )
    observed = observations.around(None)
    places, count = observed.positions, len(observed.innovation)
    if places is None or not count:
        return observed.anomalies
    vertical = None if taper.vertical_radius is None else observed.vertical
    inflated = np.sqrt(_nearest_factors(ensemble, filter, observed._replace(vertical=vertical))) * observed.anomalies
    search, cutoff = Neighbours(grid, places), taper.support * float(taper.radius)
    listed = search.most_within(places, cutoff)
    batches = np.array_split(np.arange(count), math.ceil(count * listed / _LISTED_AT_ONCE))
    with jax.enable_x64(True):
        given = jax.device_put((grid.surface_only, taper, places, None, vertical, None, places, None))
        rows, adjust = jnp.array((inflated - observed.innovation).T), jax.jit(adjust_observations, donate_argnums=0)
        for turns in with_progress(batches, "Observations in turn", len(batches), "batches"):
            rows = adjust(rows, Weigher(*given), turns, search.nearest(places[:, turns], listed, cutoff))
        return np.asarray(rows).T


def _nearest_factors(
    ensemble: EnsembleFiles, filter: TiledFilter, observed: TileObservations
) -> Float[np.ndarray, " observations"]:
    """The largest inflation of the state at each observation's nearest point and level, as in `Filter.analyse`."""
    assert ensemble.grid is not None and observed.positions is not None
    idle = {name for name, rule in filter.whole.updates.items() if not rule.every}
    local = {name: x for name, x in filter.whole.inflation.state.items() if ensemble.fields[name].grid}
    found, nearest = np.zeros(len(observed.innovation)), np.full(len(observed.innovation), np.inf)
    if not any(x.ndim for x in local.values()) and len({float(x) for x in local.values()}) < 2:
        return found + float(next(iter(local.values()), filter.observed_inflation()))
    for name in local.keys() - idle:
        grid = ensemble.fields[name].grid
        assert grid is not None
        whole, points = tuple(slice(0, size) for size in grid.shape), point_coordinates(grid)
        search = Neighbours(ensemble.grid, np.asarray(positions(ensemble.grid, points)))
        homes = search.nearest(observed.positions, 1, math.inf)[:, 0]
        with EnsembleReader(ensemble) as reader:
            levels = None if observed.vertical is None else reader.level_coordinates(name, whole)
        factors = filter.for_tile([name], whole).inflation.state[name]
        shape = (ensemble.fields[name].layers, math.prod(grid.shape))
        for layer, values in enumerate(np.broadcast_to(factors, shape)):
            apart = 0.0
            if levels is not None:
                apart = np.nan_to_num(np.abs(np.broadcast_to(levels, shape)[layer, homes] - observed.vertical))
            is_better = (apart < nearest) | ((apart == nearest) & (values[homes] > found))
            found, nearest = np.where(is_better, values[homes], found), np.minimum(apart, nearest)
    return found
