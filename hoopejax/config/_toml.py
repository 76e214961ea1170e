"""An experiment file as an `Experiment`."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from .._arrays import count, to_floating
from .._errors import InputError, listing
from .._messages import argument, log
from .._rows import by_name
from ..analysis._climatology import Climatology, moments
from ..analysis._ensemble import Ensemble
from ..analysis._letkf import LETKF
from ..calibration._calibrate import Calibration
from ..cycle._forecast import forecast
from ..experiments._experiment import Experiment
from ..io._limits import require_memory
from ..io.observations._binning import Binned, bin_observations
from ..io.results._climatology import read_climatology
from ..models._external import ExternalModel, run_members
from ..models._model import grid_of, steps_in
from ..observations._observations import Observations
from ._code import UserCode, build_model
from ._data import Fields, observation_file, read_truth, twin_network
from ._filter import CONSTRAINTS, build_inflation, build_taper, with_method
from ._free_runs import calibrate_on_observations, make_twin
from ._schema import FilterSection, read_specification

_BYTES_PER_OBSERVATION = 500


def load_experiment(
    path: str | Path,
    *,
    seed: int = 0,
    cycles: int | None = None,
    members: int | None = None,
    method: str | None = None,
) -> Experiment:
    """The experiment that a TOML file describes, as `hoopejax run` makes it. This runs the Python file that it names.

    Args:
        path: The file.
        seed: Of the first members, and of a twin's truth and observations.
        cycles, members: The defaults are the file's.
        method: "pso" or "rtc" gives the filter that constraint, with the file's [climatology].
    """
    file = ExperimentFile(Path(path))
    if method is not None and method not in CONSTRAINTS:
        raise InputError(f"method must be one of {listing(CONSTRAINTS)}, not {method!r}.")
    if method is not None and CONSTRAINTS[method] and file.climatology is None:
        raise InputError(f"{path}: method={method!r} needs a section [climatology].")
    experiment = file.build(
        jax.random.key(count(seed, "seed", least=0)),
        cycles=count(file.cycles if cycles is None else cycles, "cycles"),
        members=count(file.members if members is None else members, "members", least=2),
    )
    return dataclasses.replace(experiment, letkf=with_method(experiment.letkf, method or "nohoope", file.climatology))


def _build_filter(section: FilterSection) -> LETKF:
    adaptive = section.inflation == "adaptive"
    return LETKF(
        build_taper(section.radius, section.vertical_radius, section.taper),
        build_inflation(() if adaptive else section.inflation, adaptive=adaptive),
        rotate=section.rotate,
        gross_error=section.gross_error,
    )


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
        given: The file's keys.
        cycles, members: The defaults.
        climatology: That of [climatology], if there is one.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.resolve().parent
        self.given = given = read_specification(path)
        with _name_the_file(path):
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
            with self.code.blame_errors():
                self.table = self._read_table()
                self.binned = self._bin(given.cycles)
                self._try_model(self.binned.observations)
            self.climatology = self._read_climatology()
        self.cycles = len(self.binned.observations)
        self.members = (None if given.chosen("members") else self.fields.stored) or given.members

    def _read_table(self) -> pd.DataFrame:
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

    def _read_climatology(self) -> Climatology | None:
        if (section := self.given.climatology) is None:
            return None
        found = read_climatology(self.folder / section.file) if section.file else None
        found = found or Climatology(section.mean, section.std)
        moments(found, to_floating(jax.tree.map(lambda x: x[None], self.fields.mean.parameters)))
        return found

    def build(self, key: PRNGKeyArray, *, cycles: int, members: int) -> Experiment:
        """The experiment at one size."""
        given, state, truth = self.given, None, None
        member_key, start_key, error_key, rotation_key = jax.random.split(key, 4)
        with _name_the_file(self.path), self.code.blame_errors():
            if (spin_up := cycles // 10 if given.spin_up is None else given.spin_up) >= cycles:
                raise InputError(f"spin_up is {spin_up}, which leaves none of {cycles} cycles. Run more.")
            binned = self.binned if cycles == len(self.binned.observations) else self._bin(cycles)
            log.info(f"{given.observations.file or 'The twin'}: {binned}")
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
        return Experiment(self.model, _build_filter(given.filter), ensemble, observations, truth, spin_up, rotation_key)

    def calibrate(self, experiment: Experiment, _: PRNGKeyArray, key: PRNGKeyArray, **options: Any) -> Calibration:
        """The offline step of [calibration]."""
        with _name_the_file(self.path), self.code.blame_errors():
            if not self.given.parameters:
                raise InputError("there are no [parameters] to calibrate.")
            if self.given.calibration is None:
                mend = "" if self.climatology else f" Or give a [climatology], or use {argument('method', 'nohoope')}."
                raise InputError(f"the offline step needs a section [calibration].{mend}")
            return calibrate_on_observations(self.given.calibration, self.code, experiment, key, **options)

    def files(self) -> dict[str, Path]:
        """Every other file that the experiment reads, under the key that names it."""
        given = self.given
        sections = {name: getattr(given, name) for name in ("model", "observations", "truth", "climatology")}
        for part in ("state", "parameters"):
            sections |= {f"{part}.{name}": field for name, field in getattr(given, part).items()}
        named = {f"{key}.file": self.folder / x.file for key, x in sections.items() if x is not None and x.file}
        return named | {f"module {name}": path for name, path in self.code.imports.items()}

    def arrays(self) -> dict[str, np.ndarray]:
        """The data that the user's code holds, which it may have read from files that we do not know."""
        held = self.code.arrays()
        if self.given.model.kind == "object":
            held |= {f"model's {name}": x for name, x in by_name(eqx.filter(self.model, eqx.is_array)).items()}
        return held
