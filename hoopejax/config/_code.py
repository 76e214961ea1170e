"""The user's Python file."""

import ast
import contextlib
import functools
import importlib
import inspect
import numbers
import os
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .._arrays import digest
from .._errors import InputError, require_known

_DEEPEST = 6
_searched: set[Path] = set()
"""The folders that users' files have added to `sys.path`."""


def _find_imports(path: Path, folder: Path, found: dict[str, Path]) -> dict[str, Path]:
    """Add to `found` the modules in `folder` that a file imports, directly or through one another."""
    try:
        nodes = ast.walk(ast.parse(path.read_bytes()))
    except (SyntaxError, ValueError):  # Running the file reports it.
        return found
    for node in nodes:
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        package = []
        if isinstance(node, ast.ImportFrom):
            package = [*path.relative_to(folder).parts[: -node.level], *(node.module or "").split(".")]
        for parts in ([*filter(None, package), *alias.name.split(".")] for alias in node.names):
            for depth in range(1, len(parts) + 1) if parts[0] != "hoopejax" else ():
                name, stem = ".".join(parts[:depth]), folder.joinpath(*parts[:depth])
                for file in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
                    if name not in found and os.path.isfile(file):  # noqa: PTH113
                        found[name] = file
                        _find_imports(file, folder, found)
    return found


def _data_in(value: Any, name: str, modules: set[str], depth: int = _DEEPEST) -> dict[str, np.ndarray]:
    """The data in a value by name: also that in containers, and in the objects and closures of some `modules`."""
    if isinstance(value, pd.DataFrame):
        return {name: np.array(value.select_dtypes("number"), float)}
    if isinstance(value, str):  # One that stands alone, or is a path, often names a run's scratch files.
        return {name: np.array(value)} if depth < _DEEPEST and os.sep not in value else {}
    is_series = isinstance(value, list | tuple) and all(isinstance(each, numbers.Real) for each in value)
    if is_series or isinstance(value, numbers.Number | np.generic | np.ndarray | jax.Array | pd.Series | xr.DataArray):
        is_plain = getattr(getattr(value, "dtype", np.dtype(float)), "kind", "O") in "biufc"
        return {name: array} if is_plain and (array := np.array(value)).dtype != object else {}
    is_own = getattr(value, "__module__", None) in modules
    if isinstance(value, dict | xr.Dataset | np.lib.npyio.NpzFile):
        parts = dict(value)
    elif isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    elif isinstance(value, functools.partial):
        parts = dict(enumerate(value.args)) | value.keywords
    elif isinstance(value, types.FunctionType):
        parts = {"defaults": value.__defaults__, **inspect.getclosurevars(value).nonlocals} if is_own else {}
    else:
        parts = getattr(value, "__dict__", {}) if is_own or isinstance(value, types.SimpleNamespace) else {}
    inner = (
        _data_in(part, f"{name}.{key}", modules, depth - 1)
        for key, part in parts.items()
        if depth and not str(key).startswith("__")
    )
    return {key: array for each in inner for key, array in each.items()}


class UserCode:
    """A Python file, run once. It may import the files beside it.

    Attributes:
        imports: Those files, by module name.
    """

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"model.file: there is no file {path}. Paths count from the experiment file.")
        self.path = path.resolve()
        self._module = types.ModuleType(f"_hoopejax_model_{digest(str(self.path))[:12]}")
        self._module.__file__ = str(self.path)
        sys.modules[self._module.__name__] = self._module
        self.imports = _find_imports(self.path, self.path.parent, {})
        self._refresh_imports()
        with self.blame_errors():
            exec(compile(path.read_bytes(), self.path, "exec", dont_inherit=True), vars(self._module))

    def _refresh_imports(self) -> None:
        """Make `import` read the files beside this one, though an earlier experiment had modules of their names."""
        folder = self.path.parent
        if folder in _searched or str(folder) not in sys.path:
            earlier = [entry for entry in sys.path if Path(entry) in _searched - {folder}]
            sys.path[:] = [*(entry for entry in sys.path if Path(entry) not in _searched), str(folder), *earlier]
            _searched.add(folder)
        for name in self.imports:
            file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
            depth = name.count(".") + (file.name == "__init__.py")
            if file.is_absolute() and file.parents[depth] in {folder, *_searched}:
                del sys.modules[name]
        importlib.invalidate_caches()

    def arrays(self) -> dict[str, Any]:
        """The data at the top level of the file and of its imports, as arrays.

        A lone number counts only if a function names it, since it may be a clock's reading or a job's number.
        """
        modules = {self.path.stem: self._module} | {x: sys.modules[x] for x in self.imports if x in sys.modules}
        paths = [self.path, *(path for name, path in self.imports.items() if name in modules)]
        nodes = (ast.walk(ast.parse(path.read_bytes())) for path in paths)
        bodies = [node for each in nodes for node in each if isinstance(node, ast.FunctionDef | ast.Lambda)]
        named = {getattr(node, "id", getattr(node, "attr", "")) for body in bodies for node in ast.walk(body)}
        found, own = {}, {module.__name__ for module in modules.values()}
        for prefix, module in modules.items():
            for name, value in vars(module).items():
                if not name.startswith("__") and (name in named or not np.isscalar(value)):
                    found |= _data_in(value, f"{prefix}.{name}", own)
        return found

    @contextlib.contextmanager
    def blame_errors(self) -> Iterator[None]:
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
        known = vars(self._module)
        if name not in known:
            own = [n for n, x in known.items() if not n.startswith("_") and not isinstance(x, types.ModuleType)]
            require_known(name, own, f"{key}: {self.path.name} does not define")
        return known[name]

    def function(self, name: str, key: str) -> Callable[..., Any]:
        """The same, if it is a function."""
        if not callable(found := self.get(name, key)):
            raise InputError(f"{key}: {name!r} in {self.path.name} is not a function.")
        return found
