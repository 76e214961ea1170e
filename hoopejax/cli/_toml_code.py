"""The user's Python file, and the model that an experiment file makes of it."""

import contextlib
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._arrays import digest
from .._errors import InputError, listing, suggestion
from ..geometry._grid import Grid
from ..models._external import ExternalModel
from ..models._function import StepModel
from ..models._model import Model
from ..models._ode import ODEModel
from ._toml_schema import GridSection, Specification


class UserCode:
    """A Python file, run once. It may import the files beside it."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"model.file: there is no file {path}. Paths count from the experiment file.")
        self.path = path.resolve()
        self._module = types.ModuleType(f"_hoopejax_model_{digest(str(self.path))[:12]}")
        self._module.__file__ = str(self.path)
        sys.modules[self._module.__name__] = self._module
        if str(self.path.parent) not in sys.path:
            sys.path.append(str(self.path.parent))
        with self.blamed():
            exec(compile(path.read_bytes(), self.path, "exec", dont_inherit=True), vars(self._module))

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn an exception that passed through the file into a message with its line."""
        try:
            yield
        except Exception as error:
            lines = [
                line
                for raised in (error, error.__cause__)
                if raised is not None
                for frame, line in traceback.walk_tb(raised.__traceback__)
                if frame.f_code.co_filename == str(self.path)
            ]
            text = str(error).split("\n")[0]
            if isinstance(error, SyntaxError) and error.filename == str(self.path):
                lines, text = [error.lineno], error.msg
            if not lines:
                raise
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            raise InputError(f"{self.path}, line {lines[-1]}: {kind}{text}") from None

    def get(self, name: str, key: str) -> Any:
        """What the file calls `name`, which the experiment file gives as `key`."""
        if name not in (known := vars(self._module)):
            own = [n for n, x in known.items() if not n.startswith("_") and not isinstance(x, types.ModuleType)]
            hint = suggestion(name, own) or f" It defines {listing(own)}."
            raise InputError(f"{key}: {self.path.name} does not define {name!r}.{hint}")
        return known[name]

    def function(self, name: str, key: str) -> Callable[..., Any]:
        """The same, if it is a function."""
        if not callable(found := self.get(name, key)):
            raise InputError(f"{key}: {name!r} in {self.path.name} is not a function.")
        return found


def _grid(section: GridSection | None) -> Grid | None:
    if section is None:
        return None
    axes = section.chosen("x", "y", "lon", "lat", "levels", "period", "surface")
    if section.kind == "sphere" and any(isinstance(axes[name], int) for name in ("lon", "lat")):
        raise InputError("grid: give lon and lat in degrees, as lists or as {first, last, count}.")
    return getattr(Grid, section.kind)(**axes)


def build_model(specification: Specification, code: UserCode) -> Model:
    """The model of [model] and [grid]."""
    section, kind = specification.model, specification.model.kind
    name, key = getattr(section, kind), f"model.{kind}"
    if kind == "object":
        if not isinstance(model := code.get(name, key), Model):
            raise InputError(f"{key}: {name!r} is not a model, such as hoopejax.StepModel(step).")
        return model
    make = {"step": StepModel, "vector_field": ODEModel, "external": ExternalModel}[kind]
    options = section.chosen("step_size", "solver", "rtol", "atol", "max_steps", "workers")
    return make(code.function(name, key), constants=section.constants, grid=_grid(specification.grid), **options)
