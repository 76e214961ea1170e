"""The entry of every workflow: Python's values take the form of the flags', and JAX's settings are put back."""

import contextlib
import functools
import inspect
import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd

from .._arrays import check_range, count
from .._errors import InputError, listing, suggestion
from .._messages import argument, log
from .._placement import DEVICES, default_platform, on_device
from ..io._limits import within_memory
from ..sweeps._devices import use_all_cores

Numbers = str | float | Sequence[float]
"""One number, several, or text with commas between them."""
File = str | os.PathLike

# By the name of an argument, in whichever workflow has it: what is allowed, or the form that it is given.
_LEAST = {"seed": 0, "lag": 0, "neighbours": 0, "forecast": 0, "spin_up_days": 0, "process_id": 0}
_LEAST |= dict.fromkeys(
    "cycles final_cycles step_cycles window samples steps grid cores processes days size".split(), 1
)
_LEAST |= {"training_cycles": 2, "save_every": 2, "runs": 3, "truncation": 5}
_MOST = {"seed": 2**31 - 1, "spin_up_days": 36_500, "runs": 100, "truncation": 106}
_RANGES = {"lag_damping": {"least": 0, "most": 1}, "rh_cnv": {"least": 0, "most": 1}, "forcing": {}}
_RANGES |= {"checkpoint_every": {"least": 0}, "step_size": {"above": 0}, "interval": {"above": 0}}
_CHOICES = {
    "method": ("nohoope", "pso", "rtc", "letkf"),
    "learn": ("inflation", "radius", "climatology", "relaxation", "observation_errors"),
    "inflate": ("everywhere", "observed"),
    "device": DEVICES,
    "sampler": ("metropolis", "nuts"),
    "closure": ("linear", "network"),
}
_REPEATABLE = {"method", "learn"}
_PATHS = {"out", "tuned", "stations", "catchment", "observations"}
_TEXTS = {"inflation", "climatology", "radius", "bounds", "pressure_levels", "memory", "thresholds", "boundary"}

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def workflow(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Check and convert a function's arguments by their names, and run it with their `device` and precision."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def enter(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        check_switches(function, arguments := signature.bind(*args, **kwargs).arguments)
        arguments = {name: _convert(name, value) for name, value in arguments.items() if value is not None}
        precision = _double_precision() if arguments.get("float64") else contextlib.nullcontext()
        with precision, on_device(arguments.get("device", "auto")), within_memory():
            return function(**arguments)  # pyright: ignore[reportCallIssue]

    return enter


def check_switches(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Refuse text for an argument that is true or false. Python would take "false" for true."""
    for name, value in arguments.items():
        if isinstance(value, str) and function.__annotations__.get(name) in (bool, bool | None):
            raise InputError(f"{argument(name)} must be True or False, not the text {value!r:.60}.")


def _convert(name: str, value: Any) -> Any:
    if name in _REPEATABLE:
        return list(dict.fromkeys(_choose(name, each) for each in as_list(value))) or None
    if name in _CHOICES:
        return _choose(name, value)
    if name in _PATHS and not (name == "observations" and isinstance(value, pd.DataFrame)):
        if not isinstance(value, File):
            raise InputError(f"{argument(name)} must be a path, not {value!r:.60}.")
        return Path(value)
    if name in _TEXTS:
        text = _as_text(value)
        return "none" if isinstance(text, str) and (name, text) in (("radius", "inf"), ("memory", "")) else text
    if name in _LEAST:
        if (value := whole_number(value, name, _LEAST[name])) > _MOST.get(name, math.inf):
            raise InputError(f"{argument(name)} must be at most {_MOST[name]}, not {value}.")
    elif name in _RANGES:
        if not isinstance(value := _as_number(value), numbers.Real):
            raise InputError(f"{argument(name)} must be a number, not {value!r:.60}.")
        if (name, value) != ("checkpoint_every", math.inf):
            return float(check_range(value, argument(name), **_RANGES[name]))
    return value


def whole_number(value: Any, name: str, least: int) -> int:
    """The value of an argument that counts something."""
    return count(_as_number(value), argument(name), least)


def _as_number(value: Any) -> Any:
    for kind in (int, float) if isinstance(value, str) else ():
        with contextlib.suppress(ValueError):
            return kind(value)
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def as_list(value: Any) -> list[Any]:
    """The values of an argument that takes one or several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _choose(name: str, value: Any) -> str:
    if (text := str(value).lower().replace("-", "_")) not in (known := _CHOICES[name]):
        raise InputError(
            f"{argument(name)} must be one of {listing(known)}, not {value!r:.60}.{suggestion(text, known)}"
        )
    return text


def _as_text(value: Any) -> Any:
    """Numbers as the command line spells them. An object such as a `Climatology` stays as it is."""
    if isinstance(value, File):
        return os.fspath(value)
    with contextlib.suppress(ValueError):
        if (values := np.asarray(value)).dtype.kind in "iuf" and values.ndim <= 1:
            return ",".join(map(str, values.ravel()))
    return value


@contextlib.contextmanager
def _double_precision() -> Iterator[None]:
    # The setting of one thread would not reach those in which JAX calls an external model.
    before = jax.enable_x64.get_global()
    jax.config.update("jax_enable_x64", True)
    try:
        with contextlib.nullcontext() if jax.enable_x64.value else jax.enable_x64():
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


def start_cores(cores: int | None) -> None:
    """Give JAX so many CPU devices, if it has not started yet. It cannot be done or undone later."""
    if cores is not None:
        with contextlib.suppress(InputError):
            use_all_cores(cores)


def local_devices(cores: int | None) -> list[Any]:
    """This process's devices of the default device's platform, and of CPU devices no more than `cores`."""
    devices = jax.local_devices(backend=default_platform())
    if cores is None or devices[0].platform != "cpu":
        return devices
    if cores > len(devices):
        log.warning(
            f"JAX has started with {len(devices)} CPU device(s). For more, call use_all_cores() before you use it."
        )
    return devices[:cores]


def given(**arguments: Any) -> dict[str, Any]:
    """Those of the arguments that the user gave."""
    return {name: value for name, value in arguments.items() if value is not None and value is not False}
