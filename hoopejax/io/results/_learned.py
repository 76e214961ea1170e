"""Files of what one job learns and another uses: climatologies and tuned settings. Users may have edited the JSON."""

import contextlib
import dataclasses
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from ..._arrays import check_range, copy_with, is_within, name_leaves
from ..._errors import InputError, listing, log, require_known
from ..._migrations import upgrade_climatology, upgrade_tuned
from ...analysis._climatology import Climatology
from ...analysis._filter import Filter, LocalFilter
from ...analysis._hoope import PSO
from ...analysis._method import Method, check_method
from ...calibration._calibrate import Calibration
from ...config._filter import PARTS
from ...config._methods import METHODS, as_kind, name_of
from ...cycle._closures import Perceptron, with_model
from ...cycle._experiment import Experiment
from ...models._closure import Splines, StateDependent
from ...models._forcing import Forced
from ...models._model import innermost, replace_leaves, wrappers_of
from ...models.speedy._speedy import Speedy
from .._netcdf import SIGNATURES, load_netcdf
from .._output import check_version, write_json, write_netcdf
from .._text import read_text
from ._records import (
    arguments_of,
    describe,
    describe_arrays,
    read_array,
    rebuild,
    rebuild_parts,
    weights_of,
    with_weights,
)

_SWITCHES = ("joint", "physical", "logarithm", "keep_constraint", "repeat")
_WRAPPER = ("neighbours", "memory", "mean", "std", "scale", "predictors", "logarithm")
_UNTUNED = ("rotate", "gross_error", "updates", "inflate")  # An experiment keeps these settings of its filter.
_ERRORS = ("observations.error_std", "observations.relative_error")
_LENGTHS = ("correlation_length", "vertical_correlation_length")
_CLOSURES = {"perceptron": Perceptron, "splines": Splines}


@contextlib.contextmanager
def _reading(path: Path, content: str, remedy: str) -> Iterator[None]:
    """Within this block, every complaint names the file, and a file of another form is said to hold no `content`."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        yield
    except InputError as error:
        is_named = re.match(rf"{re.escape(str(path))}[ ,:]", str(error))
        raise InputError(str(error) if is_named else f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f" ({error} is lacking or unknown)" if isinstance(error, KeyError) else f" ({error})"
        raise InputError(f"{path} holds no {content}{'' if 'NoneType' in cause else cause}. {remedy}") from None


def _read_json(path: Path) -> Any:
    """A file's object, or None. Bad syntax, a key that stands twice, or text for a switch is refused by its line."""
    text = read_text(path, strict=False) if path.stat().st_size else ""
    if "{" not in text:
        return None

    def refuse(pattern: str, problem: str) -> InputError:
        lines = [str(text.count("\n", 0, found.start()) + 1) for found in re.finditer(pattern, text)]
        return InputError(f"{path}, line {' or '.join(lines) or 'unknown'}: {problem}")

    def check(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {}
        for key, value in pairs:
            quoted = rf'"{re.escape(key)}"\s*:\s*'
            if key in found:
                raise refuse(quoted, f"{key!r} stands twice in one object. Remove one.")
            if key in _SWITCHES and isinstance(value, str):
                raise refuse(f'{quoted}"', f"{key!r} is the text {value!r}. Write true or false, without quotes.")
            found[key] = value
        return found

    try:
        return json.loads(text, object_pairs_hook=check)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: {error.msg}. Correct the JSON.") from None


def _variables(tree: PyTree, part: str, leading: tuple[str, ...] = ()) -> dict[str, Any]:
    """One variable per leaf. Its attributes say where it belongs, so that any name survives."""
    variables = {}
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(tree)):
        keys = [getattr(entry, "key", None) for entry in path]
        if not all(isinstance(key, str) for key in keys):
            raise InputError("Only a climatology of one array, or of dicts with text keys, can be written.")
        plain = all(str(key).isidentifier() for key in keys)
        name = "_".join([part, *map(str, keys)]) if plain and len(keys) < 2 else f"{part}_{index}"
        own = [f"{name}_dim_{axis}" for axis in range(np.ndim(leaf) - len(leading))]
        variables[name] = ([*leading, *own], np.asarray(leaf), {"part": part, "field": json.dumps(keys)})
    return variables


def write_climatology(
    source: Climatology | Calibration, path: str | Path, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a climatology as NetCDF. A calibration adds its samples and its runs."""
    climatology = source.climatology if isinstance(source, Calibration) else source
    variables, attributes = {}, {"physical": int(climatology.physical)}
    for part in _LENGTHS if climatology.varies else ("mean", "std", *_LENGTHS):
        variables |= _variables(getattr(climatology, part), part)
    if climatology.varies:
        series = {part: getattr(climatology, part) for part in ("mean", "std", "repeat")}
        attributes |= {"series": json.dumps(describe(series))}
    if climatology.correlation is not None:
        variables["correlation"] = (["value", "other_value"], np.asarray(climatology.correlation))
    if isinstance(source, Calibration):
        variables |= _variables(source.samples, "samples", ("chain", "draw"))
        variables |= _variables(source.runs.parameters, "design", ("run",))
        variables["statistics"] = (["run", "statistic"], np.asarray(source.runs.statistics))
    write_netcdf(xr.Dataset(variables, attrs=attributes), path, settings)


def _tree(dataset: xr.Dataset, part: str) -> PyTree:
    root: dict[str, Any] = {}
    for variable in dataset.filter_by_attrs(part=part).data_vars.values():
        *parents, last = [part, *json.loads(variable.attrs["field"])]
        branch = root
        for key in parents:
            branch = branch.setdefault(key, {})
        branch[last] = variable.to_numpy()
    return root.get(part)


def read_climatology(path: str | Path) -> Climatology:
    """Read what `write_climatology` wrote, or the climatology in a summary.json."""
    path = Path(path)
    with _reading(path, "climatology", "Give a climatology.nc or a summary.json of hoopejax's."):
        with path.open("rb") as file:
            is_netcdf = file.read(8).startswith(SIGNATURES)
        if is_netcdf:
            dataset = upgrade_climatology(load_netcdf(path))
            check_version(path, dataset.attrs["format_version"])
            parts = {part: _tree(dataset, part) for part in ("mean", "std", *_LENGTHS)}
            parts |= rebuild_parts(json.loads(dataset.attrs.get("series", "{}")))
            correlation = dataset["correlation"].to_numpy() if "correlation" in dataset else None
            return Climatology(**parts, correlation=correlation, physical=dataset.attrs["physical"])
        summary = _read_json(path)
        check_version(path, summary["format_version"])
        for key in summary["climatology"]:  # A misspelt one would leave its setting at the default.
            require_known(key, [field.name for field in dataclasses.fields(Climatology)], "A climatology has no key")
        return Climatology(**{"physical": "calibration" in summary} | rebuild_parts(summary["climatology"]))


def method_of(experiment: Experiment) -> str:
    """The name of its method, or "custom" if that has none."""
    return name_of(experiment.letkf, bool(jax.tree.leaves(experiment.ensemble.parameters)))


def method_record(experiment: Experiment) -> dict[str, Any]:
    """Its method as JSON can hold it. Of a filter, the settings that belong to the observations are left out."""
    letkf, record = experiment.letkf, {"method": method_of(experiment)}
    if not isinstance(letkf, Filter):
        return record | {"own": describe(letkf)}
    options = {name: part for name, part in arguments_of(letkf).items() if name not in (*_UNTUNED, "constraint")}
    parts = {name: options.pop(name) for name in PARTS}
    if isinstance(letkf, LocalFilter):
        parts["own"] = options.pop("scheme")
    parts["climatology"] = letkf.climatology and arguments_of(letkf.climatology)
    return record | describe(parts | {"joint": getattr(letkf.constraint, "joint", False), "options": options})


def write_tuned(
    experiment: Experiment,
    path: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    error_factor: float = 1.0,
) -> None:
    """Write the method, the model's constants and closure, and any other array that `tune` has learned, as JSON.

    Of a class of your own, such as a `Scheme` or a network, it writes the name and the arrays. Nothing is pickled.

    Args:
        experiment: Such as `tune(...).experiment`.
        path: The file.
        settings: A record of how it was made.
        error_factor: What `read_tuned` is to multiply the observations' `error_std` and `relative_error` by, in
            place of setting them to learned values. A factor also suits observations with other errors.
    """
    closure, model = None, experiment.model
    if isinstance(model, StateDependent):
        closure = {name: getattr(model, name) for name in _WRAPPER}
        closure["kind"] = next((kind for kind, known in _CLOSURES.items() if type(model.closure) is known), "custom")
        closure["weights"] = describe_arrays(weights_of(model.closure))
    arrays, learned = _other_arrays(experiment)
    if error_factor != 1:
        arrays = {name: array for name, array in arrays.items() if name not in _ERRORS}
    record = {**method_record(experiment), "error_factor": error_factor, "closure": closure}
    record |= {"learned": [name for name in arrays if name in learned], "arrays": describe_arrays(arrays)}
    write_json(record, path, settings or {})


def _places(experiment: Experiment) -> dict[str, str]:
    """The name of each floating-point array outside the closure, under the name that it would have with no closure."""
    names = [name if eqx.is_inexact_array(leaf) else None for name, leaf in name_leaves(experiment).items()]
    places = jax.tree.unflatten(jax.tree.structure(experiment), names)
    if isinstance(places.model, StateDependent):
        places = copy_with(places, model=places.model.model)
    return name_leaves(places)


def _constants(experiment: Experiment) -> list[str]:
    """Those `_places` that are constants of the model. A forcing and SPEEDY's maps and tables are data."""
    places = jax.tree.unflatten(jax.tree.structure(experiment), name_leaves(experiment))
    data: list[PyTree] = [(each.values, each._phase) for each in wrappers_of(places.model) if isinstance(each, Forced)]
    if isinstance(inner := innermost(places.model), Speedy):
        data.append((inner.surface, inner.damping))
    skipped = set(jax.tree.leaves(data))
    return [name for name, place in _places(experiment).items() if is_within(name, "model") and place not in skipped]


def _other_arrays(experiment: Experiment) -> tuple[dict[str, Any], set[str]]:
    """The arrays to keep beside the method and the closure, and the names of those that were learned.

    The model's constants go together. They count as learned unless the experiment tells that only other things were.
    """
    leaves, places, constants = name_leaves(experiment), _places(experiment), _constants(experiment)
    learned = {name for name, place in places.items() if place in experiment._learned}
    untuned = tuple(f"letkf.{name}" for name in _UNTUNED) if isinstance(experiment.letkf, Filter) else ()
    learned = {name for name in learned if not is_within(name, "letkf") or name.startswith(untuned)}
    marks = set(experiment._learned) - {"letkf", "model.closure"}
    has_new_wrapper = not marks <= set(leaves)  # The model's arrays have had other names since they were learned.
    if not experiment._learned or has_new_wrapper or learned.intersection(constants):
        learned.update(constants)
    errors = [name for name in _ERRORS if name in leaves and leaves[name].ndim < 2]
    kept = learned.union(constants, errors)
    return {name: leaves[place] for name, place in places.items() if name in kept}, learned


def read_tuned(path: str | Path, experiment: Experiment, *, constants: bool | None = None) -> Experiment:
    """The experiment with all that was learned, from a file of `write_tuned` or `hoopejax tune`.

    Args:
        path: The file.
        experiment: Its ensemble size, observations and length may differ from those of the tuning. For a network, a
            scheme or a method of your own design, it needs one of the same shape. A scheme of your own stays if the
            file is of an LETKF.
        constants: Whether to take the file's constants of the model, errors of the observations, and any other
            arrays outside the method and the closure. The default takes those that were learned.
    """
    path = Path(path)
    with _reading(path, "tuned settings", "Give a tuned_*.json of `hoopejax tune`."):
        record = _read_json(path)
        check_version(path, record["format_version"])
        record = upgrade_tuned(record)
        experiment = dataclasses.replace(experiment, letkf=_read_method(record, experiment))
        experiment = _with_arrays(record, experiment, constants)
        factor = float(check_range(record["error_factor"], "error_factor", above=0))
        errors = {name: leaf * factor for name, leaf in name_leaves(experiment).items() if name in _ERRORS}
        experiment = replace_leaves(experiment, errors)
        return experiment if record["closure"] is None else _with_closure(record["closure"], experiment)


def _read_method(record: dict[str, Any], experiment: Experiment) -> Method:
    letkf, named = experiment.letkf, METHODS[record["method"]]
    if not named.fits(experiment):
        had = "parameters, but this one has none" if named.has_parameters else "no parameters, but this one has some"
        raise InputError(f"It was tuned on an experiment with {had}. Tune this one.")
    if not named.is_filter:
        return check_method(rebuild(record["own"], letkf))
    if not isinstance(letkf, Filter):
        raise InputError(f"It holds a filter's settings, but this experiment has a {type(letkf).__name__}.")
    parts = rebuild_parts({name: record[name] for name in PARTS}, letkf)
    parts["constraint"] = None
    if named.constraint is not None:
        climatology = Climatology(**rebuild_parts(record["climatology"], letkf.climatology))
        parts["constraint"] = PSO(climatology, joint=True) if record["joint"] else named.build_constraint(climatology)
    if "own" in record:
        letkf = letkf.with_scheme(rebuild(record["own"], letkf.scheme))
    letkf = as_kind(letkf, named.kind)
    return dataclasses.replace(letkf, **parts, **rebuild_parts(record["options"], letkf))


def _with_arrays(record: dict[str, Any], experiment: Experiment, constants: bool | None) -> Experiment:
    """The experiment with those of the file's `arrays` that `constants` asks for."""
    stored = {name: read_array(name, array) for name, array in record["arrays"].items()}
    taken = {name: stored[name] for name in (record["learned"] if constants is None else stored if constants else ())}
    places, leaves = _places(experiment), name_leaves(experiment)
    own = {name: leaves[place] for name, place in places.items()}
    needed = _constants(experiment) if any(is_within(name, "model") for name in taken) else []
    for name in (*taken, *needed):
        sizes = [f"of shape {side[name].shape}" if name in side else "missing" for side in (stored, own)]
        if sizes[0] != sizes[1]:
            raise InputError(
                f"{name} is {sizes[0]} in it, but {sizes[1]} in this experiment. Give the experiment the same model "
                "and kind of errors, or take only the method and the closure, by read_tuned(constants=False)."
            )
    if constants is None:
        left = [name for name in stored if name not in taken and name in own and own[name].shape == stored[name].shape]
        if others := [name for name in left if not np.allclose(own[name], stored[name], 1e-6, 0, equal_nan=True)]:
            log.warning(
                f"The settings were tuned with other values of {listing(others)}, which were not learned. The "
                "experiment keeps its own. To take those of the tuning, use read_tuned(constants=True)."
            )
    changes = {places[name]: array for name, array in taken.items()}
    learned = tuple(sorted({*experiment._learned, *changes}))
    return dataclasses.replace(replace_leaves(experiment, changes), _learned=learned)


def _with_closure(stored: dict[str, Any], experiment: Experiment) -> Experiment:
    for key in stored:
        require_known(key, (*_WRAPPER, "kind", "weights"), "The closure has no key")
    model, wrapper = experiment.model, {name: stored[name] for name in _WRAPPER if name in stored}
    if stored["kind"] in _CLOSURES:
        weights = {name: check_range(read_array(name, x), name) for name, x in stored["weights"].items()}
        closure = _CLOSURES[stored["kind"]](**weights)
    else:
        own = model.closure if isinstance(model, StateDependent) else None
        remedy = "Give the experiment such a closure first, with add_closure."
        closure = with_weights(own, stored["weights"], "Its closure is of your own design", remedy)
    experiment = with_model(experiment, closure, **wrapper)
    one = jax.tree.map(lambda x: x[0], experiment.ensemble)
    try:
        jax.eval_shape(lambda: experiment.model.whole_parameters(one.state, one.parameters))
    except (TypeError, ValueError):
        raise InputError("Its closure was learned for other fields than this experiment's. Tune this one.") from None
    return experiment
