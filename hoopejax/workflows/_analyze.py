"""The public `analyze`. The command's flags and their help are made from it, so it imports JAX only when it runs."""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ParamSpec

from .._errors import InputError, argument
from ..config import _kinds as kinds
from ..config._kinds import Count, File, Kind, Limit, Positive, Shares, Switch, checked, choice, text
from ..config._methods import AnalysisMethod
from ..offline._outcome import AnalysisOutcome

_Arguments = ParamSpec("_Arguments")
_FILTER_KEYWORDS = (
    "radius vertical_radius taper max_observations max_local inflation inflation_floor inflation_prior_std inflate "
    "rtps rtpp keep_constraint rotate gross_error method climatology"
).split()
_SIZE = re.compile(r"([\d.]+(?:e\+?\d+)?) *(?:([kmgt])(i?)b?|(b))?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class _Repeated(Kind):
    """A kind whose flag may be repeated, and whose `convert` takes all the values at once."""

    repeats: bool = True

    def read(self, value: Any) -> Any:
        return Kind(self.wanted, self.convert, self.metavar).read(value)


def _entries(value: Any) -> list[Any]:
    """The values of a repeated flag. A sequence of numbers is one value."""
    found = kinds.as_list(value)
    return [tuple(found)] if found and all(isinstance(each, numbers.Real) for each in found) else found


def _texts(value: Any) -> tuple[str, ...]:
    """The texts of a repeated flag, where a dict stands for NAME=VALUE and a sequence within for A,B."""
    if isinstance(value, Mapping):
        return tuple(f"{name}={','.join(map(str, kinds.as_list(each)))}" for name, each in value.items())
    return tuple(",".join(map(str, kinds.as_list(each))) for each in kinds.as_list(value))


def _by_name(wanted: str, convert: Callable[[str], Any], metavar: str, unnamed: str = "") -> Kind:
    """NAME=VALUE, as a dict. A value with no name gets the name `unnamed`, if there is one."""

    def convert_all(value: Any) -> dict[str, Any]:
        found = {}
        for entry in _texts(value if isinstance(value, Mapping) else _entries(value)):
            name, _, given = (part.strip() for part in entry.rpartition("="))
            kinds.require((name or unnamed) and given)
            kinds.require(found.setdefault(name or unnamed, convert(given)) == convert(given))
        return found

    return _Repeated(f"{metavar}{wanted}, once for each name", convert_all, metavar)


def _ends(text: str) -> tuple[float, float]:
    low, high = (
        open_end if end.strip() in ("", "None") else float(end)
        for end, open_end in zip(text.split(","), (-math.inf, math.inf), strict=True)
    )
    kinds.require(low < high)
    return low, high


def _box(text: str) -> tuple[float, float | None]:
    sizes = kinds.as_numbers(text)
    kinds.require(len(sizes) in (1, 2) and all(0 < size < math.inf for size in sizes))
    return sizes[0], sizes[1] if len(sizes) == 2 else None


def _coordinates(value: Any) -> tuple[str, ...]:
    found = _texts(value)
    return (",".join(found),) if len(found) == 2 and "," not in "".join(found) else found


def _bytes(value: Any) -> float:
    """A plain number counts GB below 1000, and bytes from 100,000 on."""
    parts = _SIZE.fullmatch(str(value).strip())
    if parts is None:
        raise ValueError
    number, prefix, binary, in_bytes = float(parts[1]), *parts.groups()[1:]
    kinds.require(0 < number < math.inf and (prefix or in_bytes or not 1000 <= number < 1e5))
    if prefix:
        return number * (1024 if binary else 1000) ** ("kmgt".index(prefix.lower()) + 1)
    return number if in_bytes or number >= 1e5 else number * 1e9


def _inflation(value: Any) -> Any:
    return value if hasattr(value, "data_vars") else kinds.INFLATION.convert(value)


_BOXES = _by_name(" with numbers above zero", _box, "[KIND=]SIZE[,THICKNESS]", unnamed="*")
_TIME = Kind("a time", str, "WHEN")


def _with_one_filter(function: Callable[_Arguments, AnalysisOutcome]) -> Callable[_Arguments, AnalysisOutcome]:
    """Refuse a filter's keyword beside `filter`. Only here can a keyword that was typed be told from its default."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> AnalysisOutcome:
        for name in _FILTER_KEYWORDS if keywords.get("filter") is not None else ():
            is_stored_factors = name == "inflation" and hasattr(keywords.get(name), "data_vars")
            if keywords.get(name) is not None and not is_stored_factors:
                raise InputError(
                    f"{argument(name)} is a setting of the filter, and {argument('filter')} is given too. Set it in "
                    "the filter, or leave one of the two out."
                )
        return function(*args, **keywords)

    return call


@_with_one_filter
@checked
def analyze(
    ensemble: Any,
    observations: Any = None,
    output: File | None = None,
    *,
    overwrite: Switch = False,
    table: File | None = None,
    tabulate: Switch = True,
    dry_run: Switch = False,
    map: File | None = None,
    filter: Any = None,
    radius: Limit | None = None,
    vertical_radius: Limit | None = None,
    taper: kinds.TaperName = "gaussian",
    max_observations: Count | None = None,
    max_local: Count | None = None,
    inflation: Annotated[Any, dataclasses.replace(kinds.INFLATION, convert=_inflation)] = 1.0,
    inflation_file: File | None = None,
    inflation_floor: Positive = 1.0,
    inflation_prior_std: Positive | None = None,
    inflate: kinds.Inflate | None = None,
    rtps: Shares | None = None,
    rtpp: Shares | None = None,
    keep_constraint: Switch = False,
    rotate: Switch = False,
    seed: kinds.Seed | None = None,
    gross_error: Limit = 10.0,
    parameter: Annotated[Any, _Repeated("text", _texts, "NAME")] = None,
    method: AnalysisMethod = "nohoope",
    climatology: Annotated[Any, _Repeated("a climatology", _entries, "[NAME=]MEAN,STD|FILE")] = None,
    variable: Annotated[Any, _Repeated("text", _texts, "NAME")] = None,
    member_dimension: Annotated[str, text("NAME")] | None = None,
    vertical_scale: Annotated[str, choice("log", "linear")] | None = None,
    surface: Annotated[str, choice("first", "last")] | None = None,
    period: Positive | None = None,
    mask: Annotated[Any, _Repeated("text", _texts, "[FIELD=]VARIABLE")] = None,
    bounds: Annotated[Any, _by_name(" with LOW below HIGH", _ends, "NAME=LOW,HIGH")] = None,
    levels: Annotated[Any, _Repeated("text", _texts, "VARIABLE")] = None,
    units: Annotated[Any, _by_name("", str, "NAME=UNITS")] = None,
    coordinates: Annotated[Any, _Repeated("text", _coordinates, "[FIELD=]LON,LAT")] = None,
    grid_file: Annotated[Any, kinds.anything("FILE")] = None,
    ignore_times: Switch = False,
    max_departure: Limit = 30.0,
    forecast: Annotated[Any, _Repeated("files", lambda files: files, "'FILES'")] = None,
    time: Annotated[Any, _TIME] = None,
    kind: Annotated[Any, _by_name("", str, "KIND=VARIABLE")] = None,
    skip: Annotated[Any, _Repeated("text", _texts, "KIND")] = None,
    start: Annotated[Any, _TIME] = None,
    end: Annotated[Any, _TIME] = None,
    max_quality: Annotated[float, Kind("a number", kinds.as_number, "X")] = 3.0,
    winds: Annotated[str, choice("earth", "grid")] | None = None,
    thin: Annotated[Any, _BOXES] = None,
    superob: Annotated[Any, _BOXES] = None,
    superob_correlation: kinds.Fraction = 0.0,
    terrain: Annotated[str, text("[FIELD=]VARIABLE")] | None = None,
    terrain_temperature: Annotated[str, text("VARIABLE")] | None = None,
    max_height_difference: Limit = 500.0,
    format: Annotated[str, choice("csv", "netcdf", "ioda", "obs_seq", "miyoshi")] | None = None,
    encoding: Annotated[str, text("NAME")] | None = None,
    decimal: Annotated[str, choice("point", "comma")] | None = None,
    date_order: Annotated[str, choice("dmy", "mdy")] | None = None,
    missing_value: Annotated[Any, kinds.several(Kind("a number", float, "X"))] = None,
    level_units: Annotated[str, text("UNITS")] | None = None,
    memory: Annotated[float | str, Kind("a size with its unit, such as 500MB or 4GB", _bytes, "SIZE")] | None = None,
    cores: Count | None = None,
    scheduler: Annotated[Any, kinds.anything("ADDRESS")] = None,
    float32: Switch = False,
    resume: Switch = False,
) -> AnalysisOutcome:
    """One analysis of your own ensemble and observations, as `hoopejax analyze` makes it.

    Each keyword but `filter` and `tabulate` is the flag of that name. It takes the flag's text, or the plain Python
    value: a list for a flag that is repeated, a pair for `A,B`, and a dict for `NAME=VALUE`. `inflation` also takes
    the `inflation` that the last call returned, and `scheduler` a Dask `Client` or cluster.

    Args:
        ensemble: A file, a Zarr store, a `Dataset` or a named `DataArray` with a member dimension; a list with one
            for each member; or a pattern with `*`. What you pass is not changed.
        observations: A file, a `DataFrame` with the columns of a CSV file, or a list of those. A dry run needs none.
        output: Where the analysis goes: a file, or a folder if the ensemble is several files. With none, the
            analysis is returned in memory.
        overwrite: Replace an output that is there, even the ensemble itself.
        table: Write each observation's forecast, analysis and fate, as .csv or .nc.
        tabulate: Whether the outcome's `observations` get the analysis, which takes one more pass over the files.
        dry_run: Show what was understood, and make no analysis.
        map: Draw the grid and the observations' fates.
        filter: An `LETKF`, `EnKF`, `EAKF` or `LocalFilter`, in place of the keywords from `radius` to `climatology`.
            Of those, `inflation_file`, `seed` and `parameter` still apply.
        radius: The taper's σ, in km on a sphere and else in the grid's units.
        vertical_radius: The same along the levels: in ln p for pressure, else in their units.
        taper: How weight falls with distance.
        max_observations: Let each point use only its N nearest observations.
        max_local: Another name for `max_observations`.
        inflation: Factors on the prior covariance. One number is the state's alone.
        inflation_file: Adapt the inflation: read the factors from this file, if it exists, and update it.
        inflation_floor: The smallest adaptive factor.
        inflation_prior_std: How far an adaptive factor is thought to move in one cycle. Default: 0.04.
        inflate: With 'observed', change only the values that an observation reaches.
        rtps: Relax the spread by this share of the way back to the prior's.
        rtpp: Relax the anomalies by this share of the way back to the prior's.
        keep_constraint: Let the relaxation undo only the real observations, and not those of pso.
        rotate: Turn the analysis anomalies by a random rotation, which needs `seed`.
        seed: For the rotation and a scheme's noise. Give another in each cycle.
        gross_error: Reject an innovation beyond X √(error² + spread²).
        parameter: A variable that is a parameter.
        method: nohoope, pso or rtc for the LETKF. Or enkf or eakf, each also with -pso or -rtc.
        climatology: For pso and rtc: one for all parameters, or one for each name.
        variable: Analyse only these fields.
        member_dimension: The dimension that counts members.
        vertical_scale: How levels are measured and interpolated. Default: log for pressure.
        surface: The level at which fields without levels lie.
        period: Close a line into a ring of this length.
        mask: Analyse only where this variable is not zero.
        bounds: Keep a field within these. An end may be empty.
        levels: Each point's pressure, height or depth: a variable, or a sum such as P+PB.
        units: Overrule the units of a variable of the ensemble.
        coordinates: The variables that place the points.
        grid_file: Has the coordinates, levels, masks or terrain that the members lack.
        ignore_times: Accept members that are valid at different times, and observations of any.
        max_departure: Refuse a member that strays X times as far from the median as the others.
        forecast: The same members at other times, for a 4D-LETKF: a file or a quoted pattern.
        time: The one to analyse, if the ensemble has several. The others serve as `forecast`.
        kind: Which variable a kind observes. * stands for any text.
        skip: Leave out a kind of observation.
        start: Leave out observations before this time.
        end: Leave out observations from this time on.
        max_quality: Reject an observation whose quality value is above X.
        winds: Whether observed components point east and north, or along the grid.
        thin: Keep one observation of a kind in each box, in the radii's units.
        superob: Average those in each box into one.
        superob_correlation: The correlation of the errors within such a box.
        terrain: The ground's height or geopotential, to which stations' values are brought.
        terrain_temperature: The air's temperature there. Default: the standard atmosphere's.
        max_height_difference: Reject the pressure or temperature of a station that is more metres from the terrain.
        format: Of the observations. Default: detected.
        encoding: Of text that is not UTF-8, such as cp1252.
        decimal: The decimal mark, if the numbers leave it open.
        date_order: How to read 01/02/2024.
        missing_value: A number that means missing, such as -999.
        level_units: Of the observations' levels, such as hPa.
        memory: The budget, such as 4GB; on a cluster, that of each thread. Default: by the cores.
        cores: How many cores to use. Default: all.
        scheduler: Run the tiles on the workers of this Dask scheduler, or of its scheduler file.
        float32: Compute in single precision.
        resume: Refuse to start afresh if a stopped analysis of the output had other settings.

    Raises:
        InputError: An argument or a file cannot be used. Nothing has been written.
    """
    arguments = dict(locals())
    from ..offline._run import run_analysis

    return run_analysis(arguments)
