"""Tuned settings in JSON files."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._arrays import as_leaf, check_range, field_names
from ..._errors import InputError
from ...analysis._climatology import Climatology
from ...analysis._hoope import PSO
from ...config._filter import CONSTRAINTS, PARTS, build_constraint, build_part
from ...cycle._experiment import Experiment
from ...models._closure import StateDependent
from ...models._splines import Splines
from ...tuning._closures import Perceptron, with_model
from .._output import FORMAT_VERSION, write_json
from ._json import check_keys, read_json

_WRAPPER = ("neighbours", "memory", "mean", "std", "scale", "predictors", "logarithm")
_CLOSURES = {"perceptron": Perceptron, "splines": Splines}


def method_of(experiment: Experiment) -> str:
    """The name of its filter's method."""
    if (constraint := experiment.letkf.constraint) is not None:
        return "pso" if isinstance(constraint, PSO) else "rtc"
    return "nohoope" if jax.tree.leaves(experiment.ensemble.parameters) else "letkf"


def filter_record(experiment: Experiment) -> dict[str, Any]:
    """The settings of its filter that tuning can move, as JSON can hold them."""
    letkf = experiment.letkf
    record: dict[str, Any] = {"method": method_of(experiment)}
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
        closure["weights"] = {
            name: {"shape": x.shape, "values": np.ravel(x)} for name, x in _weights(model.closure).items()
        }
    record = {**filter_record(experiment), "error_factor": error_factor, "closure": closure}
    write_json(record, path, settings or {})


def _weights(closure: PyTree) -> dict[str, Any]:
    arrays = eqx.filter(closure, eqx.is_inexact_array)
    return dict(zip(field_names(arrays, "weights"), jax.tree.leaves(arrays), strict=True))


def read_tuned(path: str | Path, experiment: Experiment) -> Experiment:
    """The experiment with the settings that `write_tuned` or `hoopejax tune` wrote.

    Its ensemble size, observations and length may differ from those of the tuning. For a closure of your own
    design, pass an experiment that has one of the same shape.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    record = read_json(path)
    try:
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise InputError(f"It has format version {version}. Upgrade hoopejax to read it.")
        return _apply_record(record, experiment)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"{error} is lacking or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"{path} holds no tuned settings ({cause}). Give a tuned_*.json of `hoopejax tune`.") from None


def _apply_record(record: dict[str, Any], experiment: Experiment) -> Experiment:
    method, estimated = record["method"], bool(jax.tree.leaves(experiment.ensemble.parameters))
    if (method != "letkf") != estimated:
        had = "no parameters, but this one has some" if estimated else "parameters, but this one has none"
        raise InputError(f"It was tuned on an experiment with {had}. Tune this one.")
    parts = {name: build_part(name, record[name]) for name in PARTS}
    climatology = Climatology(**record["climatology"]) if CONSTRAINTS[method] else None
    constraint = build_constraint(method, climatology, joint=record["joint"])
    factor = check_range(record["error_factor"], "error_factor", above=0)
    experiment = dataclasses.replace(
        experiment,
        letkf=dataclasses.replace(experiment.letkf, constraint=constraint, **parts),
        observations=eqx.tree_at(
            lambda x: jax.tree.leaves((x.error_std, x.relative_error)),
            experiment.observations,
            replace_fn=lambda error: error * float(factor),
        ),
    )
    return experiment if record["closure"] is None else _with_closure(record["closure"], experiment)


def _with_closure(stored: dict[str, Any], experiment: Experiment) -> Experiment:
    check_keys(stored, (*_WRAPPER, "kind", "weights"), "The closure")
    weights = {
        name: check_range(as_leaf(x["values"], name), name).reshape(x["shape"]) for name, x in stored["weights"].items()
    }
    model, wrapper = experiment.model, {name: stored[name] for name in _WRAPPER if name in stored}
    if stored["kind"] in _CLOSURES:
        closure = _CLOSURES[stored["kind"]](**weights)
    else:
        like = _weights(model.closure) if isinstance(model, StateDependent) else {}
        shapes = [{name: x.shape for name, x in each.items()} for each in (like, weights)]
        if not isinstance(model, StateDependent) or shapes[0] != shapes[1]:
            raise InputError(
                f"Its closure is of your own design, with the arrays {shapes[1]}. "
                "Give the experiment such a closure first, with add_closure."
            )
        arrays, rest = eqx.partition(model.closure, eqx.is_inexact_array)
        closure = eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), map(weights.get, like)), rest)
    experiment = with_model(experiment, closure, **wrapper)
    one = jax.tree.map(lambda x: x[0], experiment.ensemble)
    try:
        jax.eval_shape(lambda: experiment.model.whole_parameters(one.state, one.parameters))
    except (TypeError, ValueError):
        raise InputError("Its closure was learned for other fields than this experiment's. Tune this one.") from None
    return experiment
