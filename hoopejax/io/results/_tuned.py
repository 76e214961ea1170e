"""Tuned settings in JSON files."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._arrays import as_leaf, check_range, name_leaves
from ..._errors import InputError
from ..._rows import from_names
from ...analysis._climatology import Climatology
from ...analysis._filter import Filter, LocalFilter
from ...analysis._hoope import PSO, RTC
from ...analysis._method import Method
from ...config._filter import PARTS
from ...cycle._experiment import Experiment
from ...models._closure import Splines, StateDependent
from ...tuning._closures import Perceptron, with_model
from .._output import check_version, write_json
from ._json import check_keys, read_json, reading

_WRAPPER = ("neighbours", "memory", "mean", "std", "scale", "predictors", "logarithm")
_CONSTRAINTS: dict[str, Any] = {"letkf": None, "nohoope": None, "pso": PSO, "rtc": RTC}
_CLOSURES = {"perceptron": Perceptron, "splines": Splines}


def method_of(experiment: Experiment) -> str:
    """The name of its filter's method, or "custom" for a method that is no filter."""
    letkf = experiment.letkf
    if not isinstance(letkf, Filter):
        return "custom"
    if letkf.constraint is not None:
        return "pso" if isinstance(letkf.constraint, PSO) else "rtc"
    return "nohoope" if jax.tree.leaves(experiment.ensemble.parameters) else "letkf"


def filter_record(experiment: Experiment) -> dict[str, Any]:
    """The settings of its filter that tuning can move, as JSON can hold them. Another method has only its name."""
    letkf = experiment.letkf
    record: dict[str, Any] = {"method": method_of(experiment)}
    if not isinstance(letkf, Filter):
        return record
    for name, kinds in PARTS.items():
        part = getattr(letkf, name)
        kind = next((key for key, known in kinds.items() if type(part) is known), None)
        if part is not None and kind is None:
            raise InputError(f"A file cannot hold {type(part).__name__}. Use eqx.tree_serialise_leaves.")
        record[name] = part and {"kind": kind, **vars(part)}
    climatology = letkf.constraint and vars(letkf.constraint.climatology)
    return {**record, "climatology": climatology, "joint": getattr(letkf.constraint, "joint", False)}


def write_tuned(
    experiment: Experiment,
    path: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    error_factor: float = 1.0,
) -> None:
    """Write a filter's inflation, localization, relaxation and climatology, and the model's closure, as JSON.

    Of your own `Scheme`, or of a `Method` that is no filter, it writes the name of the class and the arrays.

    Args:
        experiment: Such as `tune(...).experiment`.
        path: The file.
        settings: A record of how it was made.
        error_factor: What `read_tuned` is to multiply the observations' `error_std` and `relative_error` by.
    """
    closure, model = None, experiment.model
    if isinstance(model, StateDependent):
        closure = {name: getattr(model, name) for name in _WRAPPER}
        closure["kind"] = next((kind for kind, known in _CLOSURES.items() if type(model.closure) is known), "custom")
        closure["weights"] = _stored_weights(model.closure)
    record = {**filter_record(experiment), "error_factor": error_factor, "closure": closure}
    own = _own_part(experiment.letkf)
    if own is not None:
        record["own"] = {"kind": type(own).__name__, "weights": _stored_weights(own)}
    write_json(record, path, settings or {})


def _own_part(method: Method) -> PyTree:
    """What a file cannot build: a user's scheme, or a whole method that is no filter."""
    if isinstance(method, LocalFilter):
        return method.scheme
    return None if isinstance(method, Filter) else method


def _stored_weights(module: PyTree) -> dict[str, Any]:
    weights = name_leaves(eqx.filter(module, eqx.is_inexact_array), "weights")
    return {name: {"shape": x.shape, "values": np.ravel(x)} for name, x in weights.items()}


def _read_weights(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: check_range(as_leaf(x["values"], name), name).reshape(x["shape"]) for name, x in stored.items()}


def _with_weights(module: PyTree, stored: dict[str, Any], what: str, remedy: str) -> PyTree:
    """The user's module with the stored arrays, which must have the names and the shapes of its own."""
    weights = _read_weights(stored)
    arrays, rest = eqx.partition(module, eqx.is_inexact_array)
    shapes = {name: x.shape for name, x in weights.items()}
    if module is None or shapes != {name: x.shape for name, x in name_leaves(arrays, "weights").items()}:
        raise InputError(f"{what}, with the arrays {shapes}. {remedy}")
    return eqx.combine(from_names(arrays, weights, "weights"), rest)


def read_tuned(path: str | Path, experiment: Experiment) -> Experiment:
    """The experiment with the settings that `write_tuned` or `hoopejax tune` wrote.

    Its ensemble size, observations and length may differ from those of the tuning. The experiment keeps its scheme.
    For a closure, a scheme or a method of your own design, pass an experiment that has one of the same shape.
    """
    path = Path(path)
    with reading(path, "tuned settings", "Give a tuned_*.json of `hoopejax tune`."):
        record, letkf = read_json(path), experiment.letkf
        check_version(path, record["format_version"])
        if "own" in record:
            letkf = _with_own_part(record["own"], letkf)
        if record["method"] != "custom":
            letkf = _with_filter_settings(record, letkf, bool(jax.tree.leaves(experiment.ensemble.parameters)))
        factor = float(check_range(record["error_factor"], "error_factor", above=0))
        observations = eqx.tree_at(
            lambda x: jax.tree.leaves((x.error_std, x.relative_error)),
            experiment.observations,
            replace_fn=lambda error: error * factor,
        )
        experiment = dataclasses.replace(experiment, letkf=letkf, observations=observations)
        return experiment if record["closure"] is None else _with_closure(record["closure"], experiment)


def _with_own_part(stored: dict[str, Any], method: Method) -> Method:
    own = _own_part(method)
    what, remedy = f"It was tuned for a {stored['kind']}", "Give the experiment such a scheme or method first."
    if type(own).__name__ != stored["kind"]:
        raise InputError(f"{what}, but this experiment has a {type(own or method).__name__}. {remedy}")
    own = _with_weights(own, stored["weights"], what, remedy)
    return method.with_scheme(own) if isinstance(method, Filter) else own


def _with_filter_settings(record: dict[str, Any], letkf: Method, has_parameters: bool) -> Method:
    if not isinstance(letkf, Filter):
        raise InputError(f"It holds a filter's settings, but this experiment has a {type(letkf).__name__}.")
    method = record["method"]
    if (method != "letkf") != has_parameters:
        had = "no parameters, but this one has some" if has_parameters else "parameters, but this one has none"
        raise InputError(f"It was tuned on an experiment with {had}. Tune this one.")
    parts: dict[str, Any] = dict.fromkeys([*PARTS, "constraint"])
    for name, kinds in PARTS.items():
        if record[name] is not None:
            arguments = dict(record[name])
            parts[name] = kinds[arguments.pop("kind").replace("-", "_")](**arguments)
    if _CONSTRAINTS[method] is not None:
        climatology = Climatology(**record["climatology"])
        parts["constraint"] = PSO(climatology, joint=True) if record["joint"] else _CONSTRAINTS[method](climatology)
    return dataclasses.replace(letkf, **parts)


def _with_closure(stored: dict[str, Any], experiment: Experiment) -> Experiment:
    check_keys(stored, (*_WRAPPER, "kind", "weights"), "The closure")
    model, wrapper = experiment.model, {name: stored[name] for name in _WRAPPER if name in stored}
    if stored["kind"] in _CLOSURES:
        closure = _CLOSURES[stored["kind"]](**_read_weights(stored["weights"]))
    else:
        own = model.closure if isinstance(model, StateDependent) else None
        remedy = "Give the experiment such a closure first, with add_closure."
        closure = _with_weights(own, stored["weights"], "Its closure is of your own design", remedy)
    experiment = with_model(experiment, closure, **wrapper)
    one = jax.tree.map(lambda x: x[0], experiment.ensemble)
    try:
        jax.eval_shape(lambda: experiment.model.whole_parameters(one.state, one.parameters))
    except (TypeError, ValueError):
        raise InputError("Its closure was learned for other fields than this experiment's. Tune this one.") from None
    return experiment
