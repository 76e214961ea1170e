"""An experiment file as a recipe for `run`, `calibrate`, `sweep` and `tune`."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from .._arrays import to_floating
from .._errors import InputError
from ..analysis._climatology import Climatology, moments
from ..analysis._ensemble import Ensemble
from ..analysis._inflation import Adaptive, Multiplicative
from ..analysis._letkf import LETKF
from ..analysis._localization import GaspariCohn, GaussianTaper
from ..calibration._calibrate import Calibration
from ..cycle._diagnostics import departures
from ..cycle._forecast import forecast
from ..cycle._result import Result
from ..cycle._scores import Score
from ..experiments._experiment import Experiment
from ..io._limits import require_memory
from ..io.observations._binning import Binned, bin_observations
from ..io.results._climatology import read_climatology
from ..models._external import ExternalModel, run_members
from ..models._model import grid_of, steps_in
from ..observations._observations import Observations
from ._diagnostics_report import report_with_diagnostics
from ._recipes import Recipe
from ._terminal import say
from ._toml_code import UserCode, build_model
from ._toml_data import Fields, observation_file, read_truth, twin_network
from ._toml_runs import calibrate_on_observations, make_twin
from ._toml_schema import FilterSection, read_specification

_BYTES_PER_OBSERVATION = 500


def _filter(section: FilterSection) -> LETKF:
    taper = GaussianTaper if section.taper == "gaussian" else GaspariCohn
    return LETKF(
        None if section.radius is None else taper(section.radius, section.vertical_radius, capacity=None),
        Adaptive() if section.inflation == "adaptive" else Multiplicative(*section.inflation),
        rotate=section.rotate,
        gross_error=section.gross_error,
    )


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the experiment file before a message that does not start with a file."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path.resolve().parent)):
            raise
        raise InputError(f"{path}: {error}") from None


class _File:
    """All of an experiment file that depends on no flag."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.resolve().parent
        self.given = given = read_specification(path)
        with _naming(path):
            self.code = UserCode(self.folder / given.model.file)
            self.model = build_model(given, self.code)
            self.grid = grid_of(self.model)
            if given.filter.radius is not None and self.grid is None:
                raise InputError("filter.radius needs a [grid].")
            self.steps = steps_in(self.model, given.observations.interval, "observations' interval")
            self.fields = Fields(given, self.folder, self.grid)
            self.operators = {
                kind: self.code.function(name, f"observations.operators.{kind}")
                for kind, name in given.observations.operators.items()
            }
            with self.code.blamed():
                self.table = self._table()
                self.binned = self._bin(given.cycles)
                self._try_model(self.binned.observations)
            self.climatology = self._climatology()

    def _table(self) -> pd.DataFrame:
        section, twin = self.given.observations, self.given.twin
        fields = jax.eval_shape(self.model.fields, self.fields.mean.state)
        if twin is not None and twin.observe:
            return twin_network(twin.observe, fields, self.operators, self.grid)
        return observation_file(section, self.folder / str(section.file), [*fields, *self.operators])

    def _bin(self, cycles: int | None) -> Binned:
        section, table = self.given.observations, self.table
        if section.file is None and cycles is not None:
            needed = cycles * len(table) * _BYTES_PER_OBSERVATION
            require_memory(needed, f"A twin of {cycles:,} cycles", "Run fewer cycles.")
            times = np.repeat(np.arange(1, cycles + 1) * section.interval, len(table))
            table = table.iloc[np.tile(np.arange(len(table)), cycles)].assign(time=times, value=0.0)
        options = section.chosen("interval", "start", "time_unit", "timing", "max_quality")
        return bin_observations(table, grid=self.grid, cycles=cycles, operators=self.operators, **options)

    def _try_model(self, observations: Observations) -> None:
        """One step of one member, so that a slip in the user's functions shows before any long work."""
        lone = jax.tree.map(lambda x: x[None], self.fields.mean)
        if isinstance(self.model, ExternalModel):
            run_members(self.model, self.model.constants, lone.state, lone.parameters, 0.0, 1)
        eqx.filter_eval_shape(forecast, self.model, to_floating(lone), observations[0], 0.0, self.steps)

    def _climatology(self) -> Climatology | None:
        if (section := self.given.climatology) is None:
            return None
        found = read_climatology(self.folder / section.file) if section.file else None
        found = found or Climatology(section.mean, section.std)
        moments(found, to_floating(jax.tree.map(lambda x: x[None], self.fields.mean.parameters)))
        return found

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> Experiment:
        """See `Recipe.build`."""
        given, state, truth = self.given, None, None
        member_key, start_key, error_key, rotation_key = jax.random.split(key, 4)
        with _naming(self.path), self.code.blamed():
            if (spin_up := cycles // 10 if given.spin_up is None else given.spin_up) >= cycles:
                raise InputError(f"spin_up is {spin_up}, which leaves none of {cycles} cycles. Run more.")
            binned = self.binned if cycles == len(self.binned.observations) else self._bin(cycles)
            say(f"{given.observations.file or 'The twin'}: {binned}")
            observations = binned.observations
            if given.twin is not None:
                true = {
                    name: self.code.function(x, f"twin.parameters.{name}") if isinstance(x, str) else x
                    for name, x in given.twin.parameters.items()
                }
                first = jax.tree.map(lambda x: x[0], self.fields.draw(start_key, 1).state)
                start = Ensemble(first, self.fields.mean.parameters)
                state, truth, observations = make_twin(
                    self.model, start, true, observations, given.twin.lead_in, error_key
                )
            elif given.truth is not None:
                path = self.folder / given.truth.file
                truth = read_truth(path, given.observations, cycles, self.fields.mean, self.grid)
            ensemble = self.fields.draw(member_key, members, state)
        return Experiment(self.model, _filter(given.filter), ensemble, observations, truth, spin_up, rotation_key)

    def calibrate(self, experiment: Experiment, _: PRNGKeyArray, key: PRNGKeyArray, **options: Any) -> Calibration:
        """See `Recipe.calibrate`."""
        with _naming(self.path), self.code.blamed():
            if not self.given.parameters:
                raise InputError("there are no [parameters] to calibrate.")
            if self.given.calibration is None:
                mend = "" if self.climatology else " Or give a [climatology], or use --method nohoope."
                raise InputError(f"the offline step needs a section [calibration].{mend}")
            return calibrate_on_observations(self.given.calibration, self.code, experiment, key, **options)

    def scores(self, result: Result) -> dict[str, Array]:
        """Every field's scores. Those of the first of each part also stand as "state" and "parameter"."""
        scores = result.summary()
        for names, part in ((self.given.state, "state"), (self.given.parameters, "parameter")):
            first = next((name for name in names if f"{name}_rmse" in scores), None)
            for prefix in ("", "smoothed_") if first else ():
                for measure in dataclasses.fields(Score):
                    if (value := scores.get(f"{prefix}{first}_{measure.name}")) is not None:
                        scores.setdefault(f"{prefix}{part}_{measure.name}", value)
        return scores


def recipe_from_toml(path: Path) -> Recipe:
    """Read an experiment file, run the Python file that it names, and read its data."""
    file = _File(path)
    given, climatology = file.given, file.climatology
    stored = None if given.chosen("members") else file.fields.stored
    recipe = Recipe(
        path.stem,
        file.build,
        cycles=len(file.binned.observations),
        members=stored or given.members,
        calibrate=file.calibrate,
        scores=file.scores,
        sweep_members=tuple(given.sweep.members),
        state_inflation=(given.sweep.state_inflation[0], given.sweep.state_inflation[1]),
        parameter_inflation=(given.sweep.parameter_inflation[0], given.sweep.parameter_inflation[1]),
        climatology=None if climatology is None else lambda: climatology,
        extra=departures,
        flags={"model.file": file.code.path},  # So that a run is not resumed with other code.
    )
    return dataclasses.replace(recipe, report=functools.partial(report_with_diagnostics, recipe))
