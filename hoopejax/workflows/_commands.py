"""The workflows' keywords: the one place that gives each its name, its kind, its default and its help.

The command line makes its flags from these signatures and docstrings. So that its help pages are quick, each
function imports the code that does the work, and with it JAX, only when it is called.
"""

import importlib
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import hoopejax as hj

from .._placement import DEVICES
from ..config import _kinds as kinds
from ..config._kinds import Count, Kind, Limit, Positive, Seed, Shares, Switch, Whole, checked, choice, several, whole
from ..config._methods import Methods
from ..experiments._simulations import SIMULATIONS

if TYPE_CHECKING:
    import pandas as pd

    from ..storage._report import Outcome


def _experiment(value: Any) -> Any:
    return value if isinstance(value, hj.Experiment) else os.fspath(value)


def _table(value: Any) -> Any:
    import pandas as pd

    return value if isinstance(value, pd.DataFrame) else Path(value)


def _names(value: Any) -> list[Any]:
    return value.split(",") if isinstance(value, str) else kinds.as_list(value)


def _memory(value: Any) -> list[float]:
    cycles = [] if kinds.is_word(value, "none") else list(kinds.as_numbers(value))
    kinds.require(all(0 < each < math.inf for each in cycles))
    return cycles


def _hectopascals(value: Any) -> tuple[float, ...]:
    levels = kinds.as_numbers(value)
    kinds.require(10 <= min(levels) <= max(levels) <= 1100)
    return levels


def _pair(value: Any) -> tuple[float, float]:
    first, second = kinds.as_numbers(value)
    return first, second


def _axis(value: Any) -> tuple[float, ...]:
    values = tuple(sorted(set(kinds.as_numbers(value))))
    kinds.require(0 < min(values) <= max(values) < math.inf)
    return values


def _radii(value: Any) -> tuple[float, ...]:
    return (math.inf,) if kinds.is_word(value, "none") or kinds.as_numbers(value) == (math.inf,) else _axis(value)


ExperimentSource = Annotated[Any, Kind("a name, a TOML file or an Experiment", _experiment, "EXPERIMENT")]
Device = Annotated[str, choice(*DEVICES)]
Seconds = Annotated[float, Kind("a number of at least 0", kinds.as_number, "SECONDS", holds=lambda x: x >= 0)]
Date = Annotated[Any, kinds.anything("DATE")]
Bounds = Annotated[Any, Kind("LOWER,UPPER, such as 1,20 or 0,inf", _pair, "LOWER,UPPER", holds=lambda x: x[0] < x[1])]
Boundary = Annotated[str | os.PathLike, kinds.text("DIR|aquaplanet")]
Truncation = Annotated[int, whole(5, 106)]
SpinUpDays = Annotated[int, whole(0, 36_500)]
Levels = Annotated[Any, Kind("in hPa, from 10 to 1100, such as 850,500,250", _hectopascals, "HPA,HPA,...")]
Axis = Annotated[Any, Kind("numbers above 0, such as 1.1,1.2,1.4", _axis, "X,X,...")]
Radii = Annotated[Any, Kind("numbers above 0, such as 2,4,8, or 'none'", _radii, "X,X,...|none")]
Predictors = Annotated[Any, Kind("names", _names, "NAME,NAME")]
_LEARNED = ("inflation", "radius", "climatology", "background", "relaxation", "observation_errors", "time_scale")
Learned = Annotated[Any, several(choice(*_LEARNED))]


def _perform(workflow: str, arguments: dict[str, Any]) -> "Outcome":
    """Call `perform` in the file of a workflow's name, on the device and in the precision that the arguments ask."""
    from ._task import Keywords, computing

    keywords = Keywords(**arguments)
    module = importlib.import_module(f"._{workflow}", __package__)
    with computing(keywords):
        return module.perform(keywords)


@checked
def run(
    experiment: ExperimentSource,
    *,
    method: Methods | None = None,
    members: kinds.Members | None = None,
    cycles: Count | None = None,
    paper: Switch = False,
    seed: Seed = 0,
    inflation: kinds.Inflation | None = None,
    inflate: kinds.Inflate | None = None,
    rtps: Shares | None = None,
    rtpp: Shares | None = None,
    radius: Limit | None = None,
    vertical_radius: Limit | None = None,
    taper: kinds.TaperName | None = None,
    max_observations: Count | None = None,
    gross_error: Limit | None = None,
    rotate: Switch | None = None,
    climatology: kinds.ClimatologySource | None = None,
    learn_climatology: Switch = False,
    predictors: Predictors | None = None,
    logarithm: Switch | None = None,
    tuned: Annotated[str | os.PathLike, Kind("a path", Path, "DIR|FILE")] | None = None,
    lag: Whole = 0,
    lag_damping: kinds.Fraction = 0.9,
    iterations: Count | None = None,
    ensemble_weight: kinds.Fraction | None = None,
    bandwidth: Positive | None = None,
    held_variance: Positive | None = None,
    window: Count | None = None,
    step_size: Positive | None = None,
    bounds: Bounds | None = None,
    stations: kinds.File | None = None,
    boundary: Boundary | None = None,
    truncation: Truncation | None = None,
    spin_up_days: SpinUpDays | None = None,
    pressure_levels: Levels | None = None,
    perfect_model: Switch = False,
    observations: Annotated[Any, Kind("a path or a DataFrame", _table, "FILE")] | None = None,
    catchment: kinds.File | None = None,
    calibrate_until: Date | None = None,
    float64: Switch = False,
    device: Device = "auto",
    cores: Count | None = None,
    checkpoint_every: Seconds = 20.0,
    resume: Switch = False,
    out: kinds.Folder | None = None,
    overwrite: Switch = False,
) -> "Outcome":
    """Calibrate, assimilate, score and draw, as `hoopejax run` does. A stopped run can be resumed.

    Each keyword takes its flag's text or a plain Python value. `inflation` and `climatology` also take an object,
    and `observations` a `DataFrame`. The sizes and the filter's settings are by default the experiment's.

    Args:
        experiment: A name such as "lorenz96", a TOML file, or an `Experiment` with any `Method`.
        method: The LETKF is nohoope, pso and rtc, or letkf if there are no parameters, and those are the default.
            The others are enkf, eakf and ienks, each also with -pso or -rtc; constant-spread; particle; 4dvar and
            4dvar-nohoope.
        members: The size of the ensemble.
        cycles: The number of analyses.
        paper: Run the published length.
        seed: The seed of every random draw.
        inflation: Adaptive, the same with Miyoshi's rule for parameters too, or factors on the prior covariance. One
            factor is the state's alone.
        inflate: With "observed", inflate only where and when something is observed.
        rtps: Relax toward the prior's spread by this share. 0 turns relaxation off.
        rtpp: Relax toward the prior's perturbations by this share.
        radius: The localization radius, which is the Gaussian's σ, or "none".
        vertical_radius: The same along the grid's levels.
        taper: How an observation's weight falls with distance.
        max_observations: Let each point use only so many observations, its nearest.
        gross_error: Reject an innovation beyond so many times √(error² + spread²), or "none".
        rotate: Whether to rotate the analysis anomalies at random.
        climatology: The parameters' mean and standard deviation, or a file of them. It spares the calibration.
        learn_climatology: Let the climatology learn to follow the state.
        predictors: The fields that it follows.
        logarithm: Whether it learns the parameters' logarithm.
        tuned: The folder or the file of the settings that `tune` found.
        lag: Also smooth with so many later cycles. For ienks it is the length of the window, by default 1.
        lag_damping: The factor on the smoother's increments for each cycle of lag.
        iterations: The most that ienks or 4dvar takes in a window. Default: 10 and 100.
        ensemble_weight: For 4dvar, the weight of the members' covariance beside the static one.
        bandwidth: For particle, the factor on the usual width of the jitter. Default: 1.
        held_variance: For constant-spread, the parameters' variance over that of their first members. Default: 1.
        window: The cycles in each of the calibration's windows. Fewer give a wider climatology. Default: 30.
        step_size: The forecast's time step.
        bounds: The lower and the upper limit of the parameters that the model receives.
        stations: For speedy, a CSV file with columns lon and lat. Default: 416, placed like radiosondes.
        boundary: For speedy, the boundary data. Default: the Earth's, downloaded once.
        truncation: For speedy, the largest wavenumber. Default: 30.
        spin_up_days: For speedy, the days from rest to 1982. Default: 365.
        pressure_levels: For speedy, observe at these levels in hPa, and not at the model's.
        perfect_model: For speedy, use the true RH_cnv, and estimate no parameter.
        observations: For speedy, a table of real observations to assimilate in place of a twin's.
        catchment: For river, a CSV file of the daily weather and discharge.
        calibrate_until: For river, the last day that calibration and tuning see.
        float64: Compute in double precision.
        device: Where to compute. With "auto", small work goes to the CPU, and the rest to JAX's default device.
        cores: The CPU cores that share the work. By default the commands take all for a sweep and for speedy.
        checkpoint_every: The least time between checkpoints, in seconds.
        resume: Continue the stopped job in `out`, if there is one.
        out: The folder for the results. Default: a new one under results/.
        overwrite: Replace results that are already there.
    """
    return _perform("run", locals())


@checked
def sweep(
    experiment: ExperimentSource,
    *,
    method: Methods | None = None,
    members: Annotated[Any, several(whole(2))] | None = None,
    grid: Count = 31,
    cycles: Count | None = None,
    final_cycles: Count | None = None,
    seed: Seed = 0,
    inflate: kinds.Inflate | None = None,
    rtps: Shares | None = None,
    rtpp: Shares | None = None,
    radius: Limit | None = None,
    gross_error: Limit | None = None,
    climatology: kinds.ClimatologySource | None = None,
    lag: Count | None = None,
    iterations: Count | None = None,
    window: Count | None = None,
    step_size: Positive | None = None,
    float64: Switch = False,
    device: Device = "auto",
    cores: Count | None = None,
    distributed: Switch = False,
    coordinator: Annotated[str, kinds.text("HOST:PORT")] | None = None,
    processes: Count | None = None,
    process_id: Whole | None = None,
    resume: Switch = False,
    out: kinds.Folder | None = None,
    overwrite: Switch = False,
) -> "Outcome":
    """Score a grid of inflation factors, and adaptive inflation beside it, as `hoopejax sweep` does.

    The grid's scores are the outcome's `datasets["sweep"]`. The particle filter's axis is its bandwidth, and the
    second axis of constant-spread is the variance that it holds. To sweep other settings, use `hoopejax.sweep`.

    Args:
        members: The sizes of the ensemble. Default for lorenz96: 10, 20 and 40.
        grid: The number of values on each inflation axis.
        final_cycles: Run the best cells and adaptive inflation at this length.
        distributed: Share the work between the tasks of a Slurm or Open MPI job.
        coordinator: With no such job, the address at which process 0 listens.
        processes: With a `coordinator`, the number of processes.
        process_id: With a `coordinator`, the number of this process.
        lag: For ienks, the cycles in its window. Default: 1.
        experiment, method, cycles, seed, inflate, rtps, rtpp, radius, gross_error, climatology: See `run`.
        iterations, window, step_size, float64, device, cores, resume, out, overwrite: See `run`.
    """
    return _perform("sweep", locals())


@checked
def compare(
    experiment: ExperimentSource,
    *,
    method: Methods | None = None,
    members: kinds.Members | None = None,
    particles: kinds.Members | None = None,
    cycles: Count | None = None,
    training_cycles: Count | None = None,
    seed: Seed = 0,
    score: Annotated[str, kinds.text("FIELD|innovation")] | None = None,
    inflations: Axis | None = None,
    parameter_inflations: Axis | None = None,
    radii: Radii | None = None,
    bandwidths: Axis | None = None,
    held_variances: Axis | None = None,
    inflate: kinds.Inflate | None = None,
    rtps: Shares | None = None,
    rtpp: Shares | None = None,
    vertical_radius: Limit | None = None,
    taper: kinds.TaperName | None = None,
    max_observations: Count | None = None,
    gross_error: Limit | None = None,
    rotate: Switch | None = None,
    climatology: kinds.ClimatologySource | None = None,
    learn_climatology: Switch = False,
    predictors: Predictors | None = None,
    logarithm: Switch | None = None,
    lag: Count | None = None,
    iterations: Count | None = None,
    ensemble_weight: kinds.Fraction | None = None,
    window: Count | None = None,
    step_size: Positive | None = None,
    float64: Switch = False,
    device: Device = "auto",
    cores: Count | None = None,
    resume: Switch = False,
    out: kinds.Folder | None = None,
    overwrite: Switch = False,
) -> "Outcome":
    """Score and time each method at its best setting, as `hoopejax compare` does.

    A sweep over the first cycles chooses each method's setting, and only the later cycles score it. The outcome's
    `scores` have each method's "score", "standard_error", "run_seconds", "compile_seconds", "best" and "notes", and
    its `datasets` have the sweeps.

    Args:
        method: A name as for `run`. Default: letkf, enkf, eakf and ienks, with RTC if there is a climatology, and
            particle for up to 10 values.
        particles: The size of the particle filter's ensemble. Default: 1000.
        training_cycles: Choose the settings on so many first cycles. Default: the spin-up and a third of the rest.
        score: The field whose RMSE counts, or "innovation" for the forecasts of the observations. Default: the first
            parameter with a truth, or else the first such field of the state, or else "innovation".
        inflations: The factors to try on the state's prior covariance. Default: eight, from 1 to 2.6.
        parameter_inflations: Those on the parameters'. Default: five, from 1 to 4.
        radii: The localization radii to try. Default: the experiment's, times five factors from 0.35 to 3.
        bandwidths: The particle filter's to try. Default: seven, from 0.35 to 2.8.
        held_variances: Those of constant-spread to try. Default: five, from 0.01 to 1.
        lag: For ienks, the cycles in its window. Default: 1.
        experiment, members, cycles, seed, inflate, rtps, rtpp, vertical_radius, taper, max_observations: See `run`.
        gross_error, rotate, climatology, learn_climatology, predictors, logarithm, iterations: See `run`.
        ensemble_weight, window, step_size, float64, device, cores, resume, out, overwrite: See `run`.
    """
    return _perform("compare", locals())


@checked
def tune(
    experiment: ExperimentSource,
    *,
    method: Methods | None = None,
    members: kinds.Members | None = None,
    cycles: Count | None = None,
    seed: Seed = 0,
    inflation: kinds.Inflation | None = None,
    inflate: kinds.Inflate | None = None,
    rtps: Shares | None = None,
    rtpp: Shares | None = None,
    radius: Limit | None = None,
    gross_error: Limit | None = None,
    climatology: kinds.ClimatologySource | None = None,
    learn: Learned | None = None,
    learn_closure: Switch = False,
    closure: Annotated[str, choice("linear", "network")] | None = None,
    neighbours: Whole | None = None,
    memory: Annotated[Any, Kind("'none' or positive numbers such as 2,6,18", _memory, "N,N,...|none")] | None = None,
    steps: Count = 300,
    step_cycles: Count | None = None,
    training_cycles: Annotated[int, whole(2)] | None = None,
    learning_rate: Positive = 0.05,
    lag: Whole = 0,
    lag_damping: kinds.Fraction = 0.9,
    iterations: Count | None = None,
    ensemble_weight: kinds.Fraction | None = None,
    forecast: Whole = 0,
    step_size: Positive | None = None,
    float64: Switch = False,
    device: Device = "auto",
    out: kinds.Folder | None = None,
    overwrite: Switch = False,
) -> "Outcome":
    """Learn the filter's settings from observations, then score it on later ones, as `hoopejax tune` does.

    Give the outcome's `out` to `run` as `tuned`.

    Args:
        method: Default: rtc, or letkf if there are no parameters.
        inflation: The inflation to start from. Default: fixed factors.
        climatology: The climatology to start from. Default: the experiment's, or the first ensemble's own.
        learn: The settings to learn. Default: inflation, radius, climatology and 4D-Var's background.
        learn_closure: Also learn to predict the parameters from the local state.
        closure: That closure's form. Default: linear.
        neighbours: The points that it sees on each side. Default: 2.
        memory: The cycles in the running means that it sees. Default: 2,6,18.
        steps: The number of gradient steps.
        step_cycles: The cycles behind each step's gradient. Default: 100.
        training_cycles: Learn from so many first cycles. Default: the spin-up, and at least a third.
        learning_rate: Adam's largest step.
        forecast: Also score forecasts of up to so many cycles.
        experiment, members, cycles, seed, inflate, rtps, rtpp, radius, gross_error, lag, lag_damping: See `run`.
        iterations, ensemble_weight, step_size, float64, device, out, overwrite: See `run`.
    """
    return _perform("tune", locals())


@checked
def calibrate(
    experiment: ExperimentSource,
    *,
    cycles: Count | None = None,
    seed: Seed = 0,
    window: Count | None = None,
    sampler: kinds.Sampler = "metropolis",
    samples: Count | None = None,
    iterations: Count | None = None,
    step_size: Positive | None = None,
    runs: Annotated[int, whole(3, 100)] | None = None,
    weighting: Annotated[str, choice("variability", "instrument")] | None = None,
    stations: kinds.File | None = None,
    boundary: Boundary | None = None,
    truncation: Truncation | None = None,
    spin_up_days: SpinUpDays | None = None,
    float64: Switch = False,
    device: Device = "auto",
    cores: Count | None = None,
    resume: Switch = False,
    out: kinds.Folder | None = None,
    overwrite: Switch = False,
) -> "Outcome":
    """Find the parameters' climatology, as `hoopejax calibrate` does. It is the outcome's `climatology`.

    Args:
        experiment: A name such as "lorenz96", or a TOML file.
        sampler: MCMC on a surrogate of the runs, or the ensemble smoother, which suits many parameters. An experiment
            file's own sampler takes the place of metropolis.
        samples: The samples that each of four chains keeps.
        iterations: For esmda, the number of updates. Default: 6.
        runs: For speedy, the number of thresholds to run. Default: 100.
        weighting: For speedy, where the statistics' error comes from. Default: variability.
        cycles, seed, window, step_size, stations, boundary, truncation, spin_up_days: See `run`.
        float64, device, cores, resume, out, overwrite: See `run`.
    """
    return _perform("calibrate", locals())


@checked
def simulate(
    model: Annotated[str, choice(*SIMULATIONS)],
    *,
    cycles: Count | None = None,
    size: Count | None = None,
    forcing: kinds.Finite | None = None,
    interval: Positive | None = None,
    step_size: Positive | None = None,
    days: Count | None = None,
    start: Date | None = None,
    boundary: Boundary | None = None,
    members: Count | None = None,
    truncation: Truncation | None = None,
    rh_cnv: kinds.Fraction | None = None,
    thresholds: Annotated[Any, Kind("two numbers in g/kg, such as 10,8", _pair, "QTHR1,QTHR2")] | None = None,
    save_every: Annotated[int, whole(2)] | None = None,
    seed: Seed = 0,
    device: Device = "auto",
    out: kinds.Folder | None = None,
    overwrite: Switch = False,
) -> "Outcome":
    """Run a model freely, as `hoopejax simulate` does. An argument that is left out has that command's default.

    Args:
        model: "lorenz96", "two-scale-lorenz96", "lorenz63" or "speedy".
        cycles: The number of outputs of a Lorenz model.
        size: The number of points on a ring.
        forcing: The constant forcing on a ring.
        interval: The time between outputs.
        step_size: The time step.
        days: The length of a run of speedy.
        start: The date at which its atmosphere is at rest.
        members: The size of its ensemble. The members share the cores.
        truncation: Its largest wavenumber.
        rh_cnv: Its convection thresholds, as a share of saturation. Default: 0.9.
        thresholds: Two fixed convection thresholds in g/kg, in place of `rh_cnv`.
        save_every: The hours between its records, an even number.
        boundary, seed, device, out, overwrite: See `run`.
    """
    return _perform("simulate", locals())


@checked
def benchmark(
    *, case: Annotated[Any, several(kinds.text("NAME"))] | None = None, small: Switch = False, seed: Seed = 0
) -> "pd.DataFrame":
    """Time the default device beside the CPU and beside plain JAX, and check that all give the same numbers.

    It takes some minutes and no data. With no GPU or TPU, the CPU stands in: it runs the program that one would get,
    beside its own, and the problems are smaller.

    Args:
        case: Some of the following. The default is all. "run", "gradient", "sweep", "vmap-sweep" and "large-sweep"
            are RTC on the paper's Lorenz96, and "standard-sweep" is Lorenz96 with 40 variables. "analysis-32",
            "analysis-64", "analysis-100" and "analysis-gradient" analyse a plane. "speedy-forecast",
            "speedy-analysis" and "speedy-cycle" have 30 members at T30, and no twin in plain JAX. "shapes" are eight
            analyses of random shapes, each named as in "shape-40x250x3x20": 40 members, and 250 points with 3 values
            and about 20 observations each. Any such name is a case.
        small: Take a few cycles, settings, points and shapes, and T10. The times then say little.
        seed: The seed of the random shapes.

    Returns:
        A row for each case. `difference` is the root mean square of the device's difference from the CPU, over that of
        the CPU's result, for the worst output. `plain_difference` is the same for plain JAX, and `agrees` says whether
        both are within `tolerance`. The times are wall seconds. `speedup` is plain JAX's time over ours on the device,
        or on the CPU if there is no other. `attrs` names the device, the precision and JAX's version.
    """
    from ..experiments._catalog import choose_cases, compare_devices

    return compare_devices(choose_cases(case or [], seed, small=small), small=small)
