"""Between the parameters that a bounded model receives and the free values that the filter works on."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .._arrays import field_names, to_floating
from .._messages import log
from ..analysis._climatology import Climatology, moments
from ..analysis._ensemble import Ensemble
from ..models._bounds import Bounded, limit, limit_fields, map_with_bounds
from ..models._closure import StateDependent
from ..models._model import Model, wrappers_of

AnyClimatology = TypeVar("AnyClimatology", Climatology, Climatology | None)


def _transforms(model: Model) -> list[Bounded]:
    return [wrapper for wrapper in wrappers_of(model) if isinstance(wrapper, Bounded) and wrapper.by == "transform"]


def free_parameters(model: Model, parameters: PyTree) -> PyTree:
    """The values to put in an ensemble so that the model receives these parameters."""
    for wrapper in reversed(_transforms(model)):
        parameters = wrapper.free(parameters)
    return parameters


def in_free_values(model: Model, climatology: AnyClimatology) -> AnyClimatology:
    """The climatology as the filter needs it."""
    return free_parameters(model, climatology) if getattr(climatology, "physical", False) else climatology


def warn_of_mixed_spaces(model: Model, climatology: Climatology, parameters: PyTree) -> None:
    """Tell the user if a climatology of free values fits the bounded parameters better than the free ones."""
    if not (transforms := _transforms(model)) or getattr(climatology, "physical", False):
        return
    free = bounded = to_floating(parameters)
    for wrapper in transforms:
        bounded = wrapper.bounded(bounded)
    parts = [jax.tree.leaves(part) for part in (free, bounded, *moments(climatology, free))]
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(parts)):
        return
    for name, *members, mean, std in zip(field_names(free, "the parameter"), *jax.device_get(parts), strict=True):
        as_free, as_bounded = (np.mean(np.abs(x.mean(0) - mean) / np.hypot(x.std(0), std)) for x in members)
        if as_free > max(0.5, 2 * as_bounded):
            log.warning(
                f"The climatology of {name} is taken to be of the transform's free values, but it looks like one of "
                "the parameter itself. If so, make it with Climatology(mean, std, physical=True)."
            )


def limit_estimate(model: Model, estimate: Ensemble) -> Ensemble:
    """Fields and whole parameters, with any leading axes, clipped to the model's bounds."""
    parameters = estimate.parameters
    for wrapper in reversed(wrappers_of(model)):
        if isinstance(wrapper, StateDependent):  # Bounds outside it hold only the remainder.
            break
        if isinstance(wrapper, Bounded) and jax.tree.leaves(parameters):
            parameters = map_with_bounds(limit, jax.tree.map(jnp.asarray, parameters), wrapper.lower, wrapper.upper)
    return Ensemble(limit_fields(model, estimate.state), parameters)
