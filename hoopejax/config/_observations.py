"""The observations of an experiment file: their table, a twin's network, and their errors."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from .._errors import InputError, listing, require_known, suggestion
from ..geometry._grid import Grid, distance, point_coordinates, positions
from ..io.observations._read import field_observed, read_observations
from ..observations._correlation import is_correlation
from ..observations._network import Network
from ..observations._observations import Observations
from ..observations._stray import find_code, find_spike
from ..screening._fates import first_row
from ._code import UserCode
from ._kinds import keys_of
from ._schema import CorrelatedSection, ObservationsSection, ObserveSection


def observation_file(section: ObservationsSection, path: Path, known: list[str]) -> pd.DataFrame:
    """The table of observations.file, whose kinds are all among `known`."""
    kinds = section.kinds | dict.fromkeys(section.skip)
    spelling = {name: getattr(section, name) for name in ("encoding", "decimal", "date_order", "missing_values")}
    with keys_of("observations"):
        table = read_observations(path, format=section.format, kinds=kinds, **spelling)
    if "time" not in table:
        raise InputError(f"{path} has no times. Add a column 'time'.")
    names: dict[str, str] = {}
    for kind in filter(None, table["variable"].unique()):
        if (name := field_observed(kind, known)) is None:
            raise InputError(
                f"{first_row(table, table['variable'] == kind)}: unknown variable {kind!r}. The "
                f"fields and operators are {listing(known)}.{suggestion(kind, known)} Map it in "
                "observations.kinds, or leave it out with observations.skip."
            )
        names[kind] = name
    return table.assign(variable=table["variable"].astype(object).map(names.get))


def refuse_strays(table: pd.DataFrame, observations: Observations) -> None:
    """Refuse a code for a missing value, or a spike, among the table's readings that a run would use."""
    assert observations.network is not None
    values, kinds = np.asarray(observations.values), np.asarray(observations.network.variable)
    errors = np.broadcast_to(observations.error_std, values.shape)
    for kind in np.unique(kinds).tolist():
        used = (kinds == kind) & ~np.isnan(values)
        series, error = values[used], float(np.median(errors[used]))
        if (stray := find_code(series, error) or find_spike(series, error)) is not None:
            raise InputError(
                f"{first_row(table, table['value'] == stray)}: {stray:.10g} is far from the other readings "
                f"of {kind!r}. If it marks a gap, add observations.missing_values = [{stray:.10g}]. Or let the filter "
                "reject what is far from its forecast, with filter.gross_error = 10. A limit of 1e30 keeps all."
            )


def _every_place(source: Any, grid: Grid | None) -> dict[str, np.ndarray]:
    if grid is None:
        return {"x": np.arange(math.prod(source.shape))}
    places = point_coordinates(grid)
    if source.ndim == 0:
        return {name: values[:1] for name, values in places.items()}
    if source.ndim <= len(grid.shape) or grid.levels is None:
        return places
    return {"level": grid.levels.repeat(math.prod(grid.shape))} | {
        name: np.tile(values, len(grid.levels)) for name, values in places.items()
    }


def twin_network(
    observe: Mapping[str, ObserveSection],
    state: Mapping[str, Any],
    operators: Mapping[str, Callable[..., Array]],
    grid: Grid | None,
) -> pd.DataFrame:
    """The kinds, places and errors of one cycle of [twin.observe]."""
    tables, known = [], [*state, *operators]
    for kind, section in observe.items():
        require_known(kind, known, "twin.observe: the model has no field or operator")
        source = jax.eval_shape(operators[kind], state) if kind in operators else state[kind]
        places = section.places or _every_place(source, grid)
        wanted = {"x"} if grid is None else set(grid.coordinate_names)
        if set(places) - ({"level"} if grid and grid.levels is not None else set()) != wanted:
            raise InputError(f"twin.observe.{kind} needs {listing(sorted(wanted))}, not {listing(places)}.")
        if len({x.shape for x in places.values()} - {()}) > 1 or any(x.ndim > 1 for x in places.values()):
            raise InputError(f"twin.observe.{kind} needs one entry per observation in each list.")
        columns = dict(zip(places, map(np.ravel, np.broadcast_arrays(*places.values())), strict=True))
        tables.append(pd.DataFrame({"variable": kind, "error_std": section.error_std, **columns}))
    return pd.concat(tables, ignore_index=True)


def _find_block(key: str, section: CorrelatedSection, network: Network) -> Int[np.ndarray, " size"]:
    """The columns of a block: those at its places, or else all of its kinds, each in the order of its places."""
    kinds, own = np.asarray(network.variable), network.coordinates | {"level": network.level}
    for kind in section.variable:
        require_known(kind, np.unique(kinds).tolist(), f"{key}.variable: the network has no kind")
    if not section.places:
        return np.concatenate([np.flatnonzero(kinds == kind) for kind in section.variable])
    if foreign := [name for name in section.places if own.get(name) is None]:
        raise InputError(f"{key} has {foreign[0]!r}, which the observations do not.")
    try:
        lists = np.broadcast_arrays(section.variable, *map(np.ravel, section.places.values()))
    except ValueError:
        raise InputError(f"{key} needs one entry per observation in each list.") from None
    columns = []
    for kind, *place in zip(*(values.tolist() for values in lists), strict=True):
        match = kinds == kind
        for name, value in zip(section.places, place, strict=True):
            apart = (own[name] - value + 180) % 360 - 180 if name == "lon" else own[name] - value
            match &= np.abs(apart) <= 1e-6 * (abs(value) or 1)
        if match.sum() != 1:
            at = ", ".join(f"{name} = {value:g}" for name, value in zip(section.places, place, strict=True))
            raise InputError(
                f"{key} needs one observation of {kind!r} at {at} in a cycle, but there are {match.sum()}."
            )
        columns.append(match.argmax())
    return np.array(columns)


def _block_matrix(
    key: str, section: CorrelatedSection, columns: np.ndarray, network: Network, grid: Grid | None, code: UserCode
) -> Float[np.ndarray, "size size"]:
    size = len(columns)
    if section.length is not None:
        if grid is None:
            raise InputError(f"{key}.length needs a [grid].")
        points = jnp.asarray(positions(grid, {name: x[columns] for name, x in network.coordinates.items()}))
        matrix = np.exp(-np.asarray(distance(grid, points[:, :, None], points[:, None]), float) / section.length)
        for labels in (network.variable, network.level):
            matrix *= 1 if labels is None else labels[columns, None] == labels[columns]
    else:
        given = section.correlation
        given = code.get(given, f"{key}.correlation") if isinstance(given, str) else given
        try:
            matrix = np.array(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{key}.correlation: {section.correlation!r} is not a matrix of numbers.") from None
        matrix = np.where(np.eye(size, dtype=bool), 1, matrix) if matrix.ndim == 0 else matrix
    if not (matrix.shape == (size, size) and np.isfinite(matrix).all() and is_correlation(matrix)):
        raise InputError(
            f"{key} gives no correlation matrix. The block has {size} observations, so it needs {size} by {size} "
            "numbers: symmetric and positive definite, with ones on the diagonal."
            + " Are two observations at one place?"
            * (section.length is not None)
        )
    return matrix


def with_errors(
    observations: Observations, section: ObservationsSection, grid: Grid | None, code: UserCode
) -> Observations:
    """The observations with their relative errors and the blocks of [[observations.correlated]]."""
    network, relative, blocks = observations.network, section.relative_error, []
    assert network is not None and network.variable is not None
    if isinstance(relative, dict):
        for kind in relative:
            require_known(kind, np.unique(network.variable).tolist(), "relative_error: the network has no kind")
        relative = np.array([relative.get(kind, 0.0) for kind in network.variable])
    for index, block in enumerate(section.correlated):
        assert isinstance(network, Network)
        key = "observations.correlated" + f".{index}" * bool(index)
        columns = _find_block(key, block, network)
        taken = np.isin(columns, [column for before, _ in blocks for column in before])
        if taken.any() or len(set(columns)) < len(columns):
            raise InputError(f"{key} names an observation of {str(network.variable[columns[taken.argmax()]])!r} again.")
        blocks.append((columns, _block_matrix(key, block, columns, network, grid, code)))
    return observations.with_errors(
        relative_error=relative, relative_to=section.relative_to, error_correlation=blocks or None
    )
