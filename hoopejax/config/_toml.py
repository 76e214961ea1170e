"""An experiment file as an `Experiment`."""

import collections
import contextlib
import dataclasses
import math
import re
import tomllib
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

import hoopejax as hj

from .._arrays import name_leaves, to_floating
from .._errors import InputError, listing, log, spell_arguments
from ..cycle._problem import forecast_cycle, prepare_members
from ..io._limits import require_memory
from ..io._text import encoding_advice, read_text
from ..models._clock import Clock, Moment, step_through
from ..models._function import run_members
from ..models._model import grid_of, innermost, steps_in
from ._code import UserCode
from ._fields import FirstMembers, read_truth
from ._filter import UNBOUNDED
from ._free_runs import calibrate_on_observations, check_forcing, make_twin
from ._kinds import Count, File, Members, Seed, checked, keys_of, validate
from ._methods import METHOD_NAME, METHODS
from ._model import build_model, transform_parameters, wrap_model
from ._observations import observation_file, refuse_strays, twin_network, with_errors
from ._priors import read_climatology, true_drift, with_drift
from ._schema import Specification

_FORMAT_VERSION = 1
_BYTES_PER_OBSERVATION = 500
_SYNTAX_HINTS = (
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"^```", "Remove the lines of backticks."),
    (r"[\u00a0\u200b\u3000]", "The line holds an unusual space. Type it again."),
    (r"[“”‘’]", "Use straight quotes."),
    (r"=\s*[-+]?\d+,\d", "Write a decimal point."),
    (r"=\s*(?!true|false)[^\W\d]", "Put text in quotes."),
)


def _homes() -> dict[str, str]:
    """For each key, a sentence that says where it belongs."""
    sections = collections.defaultdict(list)
    for name, field in Specification.model_fields.items():
        for part in (field.annotation, *typing.get_args(field.annotation)):
            for key in getattr(part, "model_fields", ()):
                sections[key].append(f"{name}.NAME" if name in ("state", "parameters") else name)
    homes = {}
    for key, names in sections.items():
        names = sorted(dict.fromkeys(names), key=lambda name: name.endswith("NAME"))
        homes[key] = f" It belongs in {' or '.join(f'[{name}]' for name in names)}."
    for key in ("format_version", "method", "members", "cycles", "spin_up"):
        homes[key] = " It belongs at the top, before the first section."
    return homes


def read_specification(path: Path) -> Specification:
    """Read and check an experiment file. It runs none of the user's code."""
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(str(error).replace(encoding_advice(), "Save it as UTF-8, as TOML requires.")) from None
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = next((f" {advice}" for pattern, advice in _SYNTAX_HINTS if re.search(pattern, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    if type(version := content.get("format_version")) is int and version > _FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}. Upgrade hoopejax to read it.")
    with _name_the_file(path), spell_arguments(lambda key, _: key):
        return validate(Specification, content, _homes())


@checked
def load_experiment(
    path: File,
    *,
    seed: Seed = 0,
    cycles: Count | None = None,
    members: Members | None = None,
    method: Annotated[str, METHOD_NAME] | None = None,
) -> hj.Experiment:
    """The experiment that a TOML file describes, as `hoopejax run` makes it. This runs the Python file that it names.

    Args:
        path: The file.
        seed: Of the first members, and of a twin's truth and observations.
        cycles, members: The defaults are the file's.
        method: A name as for `run`. The default is the file's first, or else its filter with no constraint. A method
            that holds the parameters to a climatology takes the file's [climatology].
    """
    file = ExperimentFile(Path(path))
    settings = file.settings
    name = method or next(iter(settings.method), "nohoope")
    named = METHODS[name]
    if named.constraint and (settings.parameters or named.has_parameters) and file.climatology() is None:
        raise InputError(f"{path}: method={name!r} needs [parameters] and a section [climatology].")
    experiment = file.build(jax.random.key(seed), cycles=cycles or file.cycles, members=members or file.members)
    built = named.build(file.usual_filter, file.climatology(), settings.method_sections)
    experiment = dataclasses.replace(experiment, letkf=built)
    if settings.filter.learn_climatology and named.can_learn:
        return hj.learn_climatology(experiment, **settings.filter.chosen("predictors", "logarithm"))
    return experiment


def _step_on_host(model: Any, states: Any, parameters: Any, time: Any) -> Any:
    run_members(model, model.constants, states, parameters, float(time), 1)
    return states


@contextlib.contextmanager
def _name_the_file(path: Path) -> Iterator[None]:
    """Put the experiment file before a message that does not start with a file."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path.resolve().parent)):
            raise
        raise InputError(f"{path}: {error}") from None


class ExperimentFile:
    """All of an experiment file that depends on no argument. Making one runs the user's code and reads the data.

    Attributes:
        settings: The file's sections and keys.
        cycles, members: The defaults.
        model: The model that the filter runs.
        usual_filter: That of [filter], with no constraint.
        has_transform: Whether the file bounds a parameter by a transform. The ensemble then holds free values, but
            all numbers in the file are still in the parameter's own units.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.resolve().parent
        self.settings = settings = read_specification(path)
        with _name_the_file(path):
            self.code = UserCode(self.folder / settings.model.file)
            self._bare = build_model(settings, self.code, self.folder)
            self.grid = grid_of(self._bare)
            if settings.filter.radius not in (None, math.inf) and self.grid is None:
                raise InputError("filter.radius needs a [grid].")
            self.steps = steps_in(self._bare, settings.observations.interval, "observations' interval")
            self.fields = FirstMembers(settings, self.folder, self.grid, self.code)
            self._physical = wrap_model(self._bare, settings, self.code, self.folder)
            self.model = transform_parameters(self._physical, settings)
            self.has_transform = self.model is not self._physical
            self.operators = {
                kind: self.code.function(name, f"observations.operators.{kind}")
                for kind, name in settings.observations.operators.items()
            }
            with self.code.blame_errors():
                lone = to_floating(jax.tree.map(lambda x: x[None], self.fields.mean))
                lone = hj.Ensemble(self.fields.make_states(lone.state, jax.random.key(0)), lone.parameters)
                self.table = self._read_table(lone)
                self.binned = self._bin(settings.cycles)
                self._try_model(lone, self.binned.observations)
            self._climatology = read_climatology(self.fields, self.folder, self.model, physical=self.has_transform)
            self.model = with_drift(self.model, self.fields, self._climatology, physical=self.has_transform)
            self.usual_filter = self._build_filter()
        self.cycles = len(self.binned.observations)
        self.members = (None if settings.chosen("members") else self.fields.stored) or settings.members

    def _read_table(self, lone: hj.Ensemble) -> pd.DataFrame:
        section, twin = self.settings.observations, self.settings.twin
        fields = jax.eval_shape(self.model.fields, jax.tree.map(lambda x: x[0], lone.state))
        if self.settings.model.chosen("make_state", "fields") and not (
            isinstance(fields, dict) and fields.keys() == self.settings.state.keys()
        ):
            raise InputError(
                f"The model's fields must be a dict of {listing(self.settings.state)}, as in [state], but are "
                f"{listing(name_leaves(fields, 'value'))}. Name the function that picks them in model.fields."
            )
        if twin is not None and twin.observe:
            return twin_network(twin.observe, fields, self.operators, self.grid)
        return observation_file(section, self.folder / str(section.file), [*fields, *self.operators])

    def _bin(self, cycles: int | None) -> hj.io.Binned:
        section, table = self.settings.observations, self.table
        options = section.chosen("interval", "start", "time_unit", "timing", "max_quality")
        if section.file is None and cycles is not None:
            needed = cycles * len(table) * _BYTES_PER_OBSERVATION
            require_memory(needed, f"A twin of {cycles:,} cycles", "Run fewer cycles.")
            times = np.repeat(np.arange(1, cycles + 1) * section.interval, len(table))
            table = table.iloc[np.tile(np.arange(len(table)), cycles)].assign(time=times, value=0.0)
            options = section.chosen("interval")
        if extents := section.extent | dict.fromkeys(section.placeless, math.inf):
            options["extents"] = extents
        if section.correlated:
            options["fixed_network"] = True
        with keys_of("observations"):
            binned = hj.io.bin_observations(table, grid=self.grid, cycles=cycles, operators=self.operators, **options)
        if self.settings.twin is None and self.settings.filter.gross_error is None:
            refuse_strays(table, binned.observations)
        return dataclasses.replace(binned, observations=with_errors(binned.observations, section, self.grid, self.code))

    def _try_model(self, lone: hj.Ensemble, observations: hj.Observations) -> None:
        """One step of one member, so that a slip in the user's functions shows before any long work."""
        model = self._physical
        check_forcing(model, observations[:1])
        clock = Clock.start(model, 0.0, jax.random.key(0))
        lone = prepare_members(model, lone, clock)
        if isinstance(innermost(model), hj.ExternalModel):  # Outside compiled code, where an error keeps its line.
            step_through(model, lone.state, lone.parameters, Moment(clock), _step_on_host)
        eqx.filter_eval_shape(forecast_cycle, model, lone, observations[0], clock, self.steps)

    def _build_filter(self) -> hj.Filter:
        """That of [filter], with its regions and each field's own radii."""
        settings, regions = self.settings, self.settings.filter.regions
        fields = (settings.state | settings.parameters).items()
        radii = {name: field.chosen("radius", "vertical_radius") for name, field in fields}
        updates = {name: hj.Update(**own) for name, own in radii.items() if own}
        letkf = settings.filter.amend(hj.LETKF(inflation=hj.Adaptive(), updates=updates))
        if regions is None:
            return letkf
        labels = self.code.get(regions, "filter.regions") if isinstance(regions, str) else regions
        if self.grid is None or np.array(labels, object).shape != self.grid.shape:
            raise InputError("filter.regions needs a [grid], and a label for each of its points, in the grid's shape.")
        taper = letkf.localization or hj.GaussianTaper(UNBOUNDED)
        return dataclasses.replace(letkf, localization=dataclasses.replace(taper, regions=labels))

    def climatology(self) -> hj.Climatology | None:
        """That of [climatology], if there is one."""
        return self._climatology

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> hj.Experiment:
        """The experiment at one size."""
        settings, state, truth = self.settings, None, None
        member_key, start_key, error_key, run_key = jax.random.split(key, 4)
        with _name_the_file(self.path), self.code.blame_errors():
            spin_up = cycles // 10 if settings.spin_up is None else settings.spin_up
            if spin_up >= cycles:
                raise InputError(f"spin_up is {spin_up}, which leaves none of {cycles} cycles. Run more.")
            binned = self.binned if cycles == len(self.binned.observations) else self._bin(cycles)
            log.info(f"{settings.observations.file or 'The twin'}: {binned}")
            check_forcing(self.model, observations := binned.observations)
            if settings.twin is not None:
                drifting = true_drift(self.model, self.fields, cycles, self.steps, start_key)
                twin = make_twin(self._physical, self.fields, observations, drifting, start_key, error_key)
                state, truth, observations = twin
            elif settings.truth is not None:
                path = self.folder / settings.truth.file
                truth = read_truth(path, settings.observations, cycles, self.fields.mean, self.grid)
            ensemble = self.fields.draw(member_key, members, state)
        return hj.Experiment(self.model, self.usual_filter, ensemble, observations, truth, spin_up, run_key)

    def calibrate(self, experiment: hj.Experiment, twin_key: Array, key: Array, **options: Any) -> hj.Calibration:
        """The offline step of [calibration]. It uses the observations alone, and so has no use for `twin_key`."""
        with _name_the_file(self.path), self.code.blame_errors():
            if self.has_transform:
                experiment = dataclasses.replace(experiment, model=self._physical)
            return calibrate_on_observations(self.settings, self.code, experiment, key, **options)

    def other_files(self) -> dict[str, Path]:
        """Every other file that the experiment reads, under the key that names it."""
        settings = self.settings
        sections = {name: getattr(settings, name) for name in ("model", "grid", "observations", "truth", "climatology")}
        sections |= {"forcing" + f".{index}" * bool(index): each for index, each in enumerate(settings.forcing)}
        for part in ("state", "parameters"):
            sections |= {f"{part}.{name}": field for name, field in getattr(settings, part).items()}
        named = {f"{key}.file": self.folder / x.file for key, x in sections.items() if x is not None and x.file}
        return named | {f"module {name}": path for name, path in self.code.imports.items()}

    def held_arrays(self) -> dict[str, np.ndarray]:
        """The data that the user's code holds, which it may have read from files that we do not know."""
        own = eqx.filter(self._bare, eqx.is_array) if self.settings.model.kind == "object" else None
        return self.code.arrays() | {f"model's {name}": x for name, x in name_leaves(own, "value").items()}
