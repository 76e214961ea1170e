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

from ..._arrays import as_leaf, check_range, from_names, name_leaves
from ..._errors import InputError, require_known
from ..._migrations import upgrade_climatology
from ...analysis._climatology import Climatology
from ...analysis._filter import Filter, LocalFilter
from ...analysis._hoope import PSO, RTC
from ...analysis._method import Method
from ...calibration._calibrate import Calibration
from ...config._filter import PARTS
from ...cycle._closures import Perceptron, with_model
from ...cycle._experiment import Experiment
from ...models._closure import Splines, StateDependent
from .._netcdf import SIGNATURES, load_netcdf
from .._output import check_version, write_json, write_netcdf
from .._text import read_text

_SWITCHES = ("joint", "physical", "logarithm", "keep_constraint")
_WRAPPER = ("neighbours", "memory", "mean", "std", "scale", "predictors", "logarithm")
_CONSTRAINTS: dict[str, Any] = {"letkf": None, "nohoope": None, "pso": PSO, "rtc": RTC}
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
    variables = _variables(climatology.mean, "mean") | _variables(climatology.std, "std")
    if climatology.correlation is not None:
        variables["correlation"] = (["value", "other_value"], np.asarray(climatology.correlation))
    if isinstance(source, Calibration):
        variables |= _variables(source.samples, "samples", ("chain", "draw"))
        variables |= _variables(source.runs.parameters, "design", ("run",))
        variables["statistics"] = (["run", "statistic"], np.asarray(source.runs.statistics))
    write_netcdf(xr.Dataset(variables, attrs={"physical": int(climatology.physical)}), path, settings)


def _tree(dataset: xr.Dataset, part: str) -> PyTree:
    root: dict[str, Any] = {}
    for variable in dataset.filter_by_attrs(part=part).data_vars.values():
        *parents, last = [part, *json.loads(variable.attrs["field"])]
        branch = root
        for key in parents:
            branch = branch.setdefault(key, {})
        branch[last] = variable.to_numpy()
    return root[part]


def read_climatology(path: str | Path) -> Climatology:
    """Read what `write_climatology` wrote, or the climatology in a summary.json."""
    path = Path(path)
    with _reading(path, "climatology", "Give a climatology.nc or a summary.json of hoopejax's."):
        with path.open("rb") as file:
            is_netcdf = file.read(8).startswith(SIGNATURES)
        if is_netcdf:
            dataset = upgrade_climatology(load_netcdf(path))
            check_version(path, dataset.attrs["format_version"])
            correlation = dataset["correlation"].to_numpy() if "correlation" in dataset else None
            mean, std, physical = _tree(dataset, "mean"), _tree(dataset, "std"), dataset.attrs["physical"]
        else:
            summary = _read_json(path)
            check_version(path, summary["format_version"])
            stored = summary["climatology"]
            for key in stored:  # A misspelt one would leave its setting at the default.
                require_known(key, ("mean", "std", "correlation", "physical"), "A climatology has no key")
            mean, std, correlation = stored["mean"], stored["std"], stored.get("correlation")
            physical = stored.get("physical", "calibration" in summary)
        return Climatology(mean, std, correlation, physical=bool(physical))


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
    with _reading(path, "tuned settings", "Give a tuned_*.json of `hoopejax tune`."):
        record, letkf = _read_json(path), experiment.letkf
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
    for key in stored:
        require_known(key, (*_WRAPPER, "kind", "weights"), "The closure has no key")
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
