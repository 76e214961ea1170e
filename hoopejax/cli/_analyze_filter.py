"""`hoopejax analyze`: the filter that the options describe."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, listing
from ..analysis._climatology import Climatology
from ..analysis._hoope import PSO, RTC
from ..analysis._inflation import Adaptive, Multiplicative
from ..analysis._localization import GaspariCohn, GaussianTaper, Taper
from ..io._netcdf import SIGNATURES, open_netcdf, read_values
from ..io._text import first_bytes
from ..io.ensembles._files import EnsembleFiles
from ..io.results._climatology import read_climatology
from ._analyze import Options
from ._options import flag_of, numbers

_UNBOUNDED = 1e30  # A taper needs a finite radius. At this one every weight is 1.


def _finite_numbers(text: str) -> list[float]:
    """The finite numbers between commas, or none if there is anything else."""
    found = numbers(text) or []
    return found if all(map(math.isfinite, found)) else []


def check_settings(options: Options) -> None:
    """Refuse what is wrong whatever the files hold."""
    for name in ("radius", "vertical_radius", "period", "gross_error", "inflation_floor"):
        if (value := getattr(options, name)) is not None and not value > 0:
            raise InputError(f"{flag_of(name)} is {value:g}. Give a number above zero.")
    starting_factors(options)
    if options.inflation == "adaptive" and options.inflation_file is None:
        raise InputError("--inflation adaptive keeps its factors in a file. Add --inflation-file FILE.")
    if options.method == "nohoope" and options.climatology:
        raise InputError("--climatology has no effect without HOOPE. Add --method pso or --method rtc.")
    if options.method != "nohoope" and not (options.parameter and options.climatology):
        raise InputError(f"--method {options.method} needs --parameter NAME and --climatology MEAN,STD. Add both.")


def starting_factors(options: Options) -> tuple[float, float]:
    """The inflation of the state and of the parameters, where no file has a factor."""
    factors = [1.0] if options.inflation == "adaptive" else _finite_numbers(options.inflation)
    if len(factors) not in (1, 2) or min(factors) <= 0:
        raise InputError(
            f"--inflation {options.inflation}: give a factor above zero such as 1.1, one for the state "
            "and one for the parameters such as 1.1,1.5, or adaptive."
        )
    if len(factors) == 2 and not options.parameter and "." not in options.inflation:
        raise InputError(
            f"--inflation {options.inflation} is one factor for the state and one for the parameters. Name a "
            "--parameter, or give one factor, with a decimal point."
        )
    return factors[0], factors[-1]


def build_taper(options: Options) -> Taper | None:
    """The localization, or None if it is unbounded."""
    radius, vertical = options.radius or math.inf, options.vertical_radius or math.inf
    if math.isinf(radius) and math.isinf(vertical):
        return None
    kind: Any = GaussianTaper if options.taper == "gaussian" else GaspariCohn
    return kind(min(radius, _UNBOUNDED), None if math.isinf(vertical) else vertical)


def build_inflation(
    options: Options,
    state: Mapping[str, np.ndarray],
    parameters: Mapping[str, np.ndarray],
    stored: xr.Dataset | None,
) -> Multiplicative | Adaptive:
    """Fixed factors, or adaptive ones that go on from those that are `stored`."""
    starts = starting_factors(options)
    if stored is None:
        return Multiplicative(*starts)
    factors = [
        {n: stored[n].values if n in stored else np.full(v.shape[1:], start) for n, v in fields.items()} or start
        for fields, start in zip((state, parameters), starts, strict=True)
    ]
    return Adaptive(*factors, floor=options.inflation_floor)


def climatology_sources(options: Options) -> dict[str, list[float] | Path]:
    """For each parameter, its mean and standard deviation or the file that has them."""
    parameters = options.parameter or []
    given: dict[str | None, list[float] | Path] = {}
    for text in options.climatology or ():
        name = next((name for name in parameters if text.startswith(f"{name}=")), None)
        source = text if name is None else text[len(name) + 1 :]
        if len(_finite_numbers(source)) != 2 and not Path(source).is_file():
            raise InputError(
                f"--climatology {text} is neither MEAN,STD nor a file. Either may follow NAME=, where NAME "
                f"is one of {listing(parameters)}."
            )
        if name in given:
            raise InputError(f"--climatology {text} is a second one. Give each parameter one, after NAME=.")
        given[name] = Path(source) if Path(source).is_file() else _finite_numbers(source)
    if given and None not in given and (lacking := [name for name in parameters if name not in given]):
        raise InputError(f"{lacking[0]!r} has no climatology. Add --climatology {lacking[0]}=MEAN,STD.")
    return {name: given.get(name) or given[None] for name in parameters} if given else {}


def _own_moments(path: Path, name: str, ensemble: EnsembleFiles) -> list[np.ndarray] | None:
    """The variables NAME_mean and NAME_std, if a NetCDF file has them."""
    if not first_bytes(path).startswith(SIGNATURES):
        return None
    moments, wanted = [], ensemble.fields[name].dimensions
    with open_netcdf(path) as file:
        keys = (f"{name}_mean", f"{name}_std")
        if not all(key in file.variables for key in keys):
            if "format_version" in file.ncattrs():
                return None
            raise InputError(f"{path} holds no climatology of {name!r}. Add the variables {listing(keys)}.")
        for axis in ensemble.axes.values():
            if axis.name in file.variables:
                own = read_values(file.variables[axis.name])
                if own.shape != axis.values.shape or not np.allclose(own, axis.values, rtol=1e-6, atol=0):
                    raise InputError(f"{path} has other {axis.name!r} than {ensemble.path}. Use one grid.")
        for key in keys:
            values = xr.Variable(file.variables[key].dimensions, read_values(file.variables[key])).squeeze()
            if values.dims and set(values.dims) != set(wanted):
                raise InputError(f"{path}: {key!r} must be one number, or have the dimensions {listing(wanted)}.")
            moments.append(values.transpose(*wanted).values if values.dims else values.values)
    return moments


def _calibrated_moments(path: Path, name: str, only: bool) -> list[Any]:
    """A parameter's part of a climatology that hoopejax wrote. The `only` one may have any name."""
    climatology = read_climatology(path)
    if climatology.correlation is not None and len(climatology.correlation) > 1:
        raise InputError(
            f"{path} holds a correlated climatology, but analyze takes parameters as independent. Give each "
            "as --climatology NAME=MEAN,STD."
        )
    moments = []
    for part in (climatology.mean, climatology.std):
        if isinstance(part, Mapping):
            if name not in part and not (only and len(part) == 1):
                raise InputError(f"{path} has {listing(part)}, but not {name!r}. Add --climatology {name}=MEAN,STD.")
            part = part.get(name, next(iter(part.values())))
        moments.append(part)
    return moments


def build_constraint(options: Options, ensemble: EnsembleFiles) -> PSO | RTC | None:
    """HOOPE's constraint, if the method has one."""
    means, stds = {}, {}
    for name, source in climatology_sources(options).items():
        masked, origin = (
            ensemble.fields[name].masked(),
            source if isinstance(source, Path) else "--climatology",
        )
        if isinstance(source, Path):
            only = len(options.parameter or ()) == 1
            source = _own_moments(source, name, ensemble) or _calibrated_moments(source, name, only)
        if any(isinstance(moment, Mapping) or np.shape(moment) not in ((), masked.shape) for moment in source):
            raise InputError(f"{origin}: give {name!r} one mean and std, or arrays of the shape {masked.shape}.")
        means[name], stds[name] = (np.where(masked, 1.0, moment) for moment in source)
        if not (np.isfinite(means[name]) & np.isfinite(stds[name]) & (stds[name] > 0)).all():
            raise InputError(f"{origin}: give {name!r} a finite mean and a standard deviation above zero.")
    if not means:
        return None
    return (PSO if options.method == "pso" else RTC)(Climatology(means, stds))
