"""What an experiment file says of its parameters in the long run: their climatology, and the law that moves them."""

import dataclasses
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

import hoopejax as hj

from .._errors import InputError
from ..cycle._bounds import in_free_values
from ..models._clock import Clock, check_period, move_parameters
from ..models._model import grid_of
from ._fields import FirstMembers
from ._schema import LENGTHS, ClimatologySection

_KEY_OF_DRIFT = 2**31 - 2  # Beyond the number of any field, and apart from that of the members.
_ANY_STD = np.array(1e-6)  # For a parameter that has no time scale, whose std the law does not read.


def _moments(section: ClimatologySection, key: str) -> dict[str, Any]:
    """The mean or the std by parameter. With `times`, a list has one row for each of them."""
    moments = dict(getattr(section, key))
    for name, values in moments.items():
        if section.times is not None and values.ndim:
            if (len(values),) != section.times.shape:
                raise InputError(
                    f"climatology.{key}.{name} has {len(values)} rows, but needs one for each of the list "
                    "climatology.times, or one number for all times."
                )
            moments[name] = hj.Forcing(values, section.times)
    return moments


def read_climatology(first: FirstMembers, folder: Path, model: hj.Model, *, physical: bool) -> hj.Climatology | None:
    """That of [climatology], checked against the parameters. With `physical`, the model holds free values."""
    if (section := first.settings.climatology) is None:
        return None
    if section.file is not None:
        found = hj.io.read_climatology(folder / section.file)
    else:
        found = hj.Climatology(_moments(section, "mean"), _moments(section, "std"))
    if section.times is not None and not found.varies:
        raise InputError("climatology.times needs a mean or a std that is a list, with one row for each time.")
    changes = section.chosen("correlation", "repeat", *LENGTHS) | ({"physical": True} if physical else {})
    found = dataclasses.replace(found, **changes)
    at_start = found.at(0.0)
    eqx.filter_eval_shape(at_start.sample, jax.random.key(0), 1, first.mean.parameters, grid=grid_of(model))
    in_free_values(model, at_start)
    return found


def with_drift(model: hj.Model, first: FirstMembers, climatology: hj.Climatology | None, *, physical: bool) -> hj.Model:
    """The model whose parameters move by their `time_scale` and `noise`, if any has one.

    With no climatology, the law keeps each at the `mean` and `std` of its own section.
    """
    sections, means = first.settings.parameters, first.mean.parameters
    time_scale, noise = (
        {name: getattr(section, key) for name, section in sections.items() if section.chosen(key)} or None
        for key in ("time_scale", "noise")
    )
    if time_scale is None and noise is None:
        return model
    if climatology is None:
        for name in time_scale or ():
            if sections[name].file is not None or not (sections[name].std > 0).all():
                raise InputError(f"parameters.{name}.time_scale needs a [climatology], or a mean and a std above 0.")
        stds = {name: x.std if x.std is not None and x.std.all() else _ANY_STD for name, x in sections.items()}
        climatology = hj.Climatology(means, stds, physical=physical)
    lengths = {name: first.lengths_of(name, mean) for name, mean in means.items()}
    by_key = {key: {name: own[key] for name, own in lengths.items() if key in own} or None for key in LENGTHS}
    return hj.Drifting(model, dataclasses.replace(climatology, **by_key), time_scale, noise=noise)


def true_drift(
    model: hj.Model, first: FirstMembers, cycles: int, steps: int, key: PRNGKeyArray
) -> dict[str, Float[Array, "cycles *shape"]]:
    """A twin's true values of the parameters that move: one more member's course under their law."""
    moving = [name for name, section in first.settings.parameters.items() if section.chosen("time_scale", "noise")]
    if not moving:
        return {}
    start = first.draw(key, 1)
    clock = Clock.start(model, 0.0, jax.random.fold_in(key, _KEY_OF_DRIFT))
    check_period(model, clock, cycles * steps)

    def advance(parameters: PyTree, cycle: Array) -> tuple[PyTree, PyTree]:
        during, after = move_parameters(model, parameters, clock.later(model, cycle, steps), steps)
        return after, jax.vmap(model.whole_parameters)(start.state, during)

    course = jax.lax.scan(advance, start.parameters, jnp.arange(cycles))[1]
    return {name: course[name][:, 0] for name in moving}
