"""A river's record, and the model and the filter that a choice of settings makes for it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, ScalarLike, Shaped

import hoopejax as hj

from ..._errors import InputError, argument, listing
from ._gr4j import GR4J, WEATHER

ESTIMATED = ("x1", "x2", "x3")
_NOT_NEGATIVE = ("precipitation", "discharge")
_WARM_UP = 365
_FEWEST_READINGS = 60
_FIRST_SPREAD = 0.03  # Of the climatology's std. HOOPE's spread grows from there, and NOHOOPE's stays near it.
_UNHELD = 1e6  # A climatology this much wider moves no parameter by as much as rounding does.
_LOW_FLOW = 0.03  # Of the mean flow. Below it, the gauge's error no longer shrinks with the flow.
# A flood that comes early would be taken for a large one if the gauge could add to the water that is on its way.
_NOT_ANALYSED = ("snow", "to_routing", "to_outlet", "channel")

RiverSettings = Mapping[str, ArrayLike]
"""The arguments of `GR4J`, and the entries of `USUAL_ERRORS` and `USUAL_DRIFT`."""

USUAL_ERRORS = {
    "precipitation_noise": 0.08,
    "production_noise": 0.001,
    "routing_noise": 0.003,
    "error_noise": 0.007,
    "error_days": 8.5,
    "trend_noise": 0.012,
    "trend_days": 0.7,
    "channel_days": 0.2,
    "gauge_error": 0.015,
}
"""Daily noise and the gauge's error, as shares of what they act on, and the times of `GaugedRiver`."""
USUAL_DRIFT = {"capacity_width": 0.015, "exchange_width": 0.3, "renewal": 0.01}
"""The climatology's std, over x1 and x3 and over √(1 + x2²), and how fast the parameters' spread is renewed."""


class Record(NamedTuple):
    """The weather and the discharge of consecutive days, in mm/day and °C. Missing discharge is NaN."""

    weather: dict[str, Float[np.ndarray, " days"]]
    discharge: Float[np.ndarray, " days"]

    def between(self, first: int, end: int) -> "Record":
        """The days from one index up to another."""
        return jax.tree.map(lambda series: series[first:end], self)

    @property
    def warm_up(self) -> int:
        """The first days, in which the stores forget their start."""
        return min(_WARM_UP, len(self.discharge) // 3)


@dataclasses.dataclass(frozen=True)
class Catchment:
    """A whole record with its dates, and the number of its first days that calibration and tuning see."""

    dates: Shaped[np.ndarray, " days"]
    record: Record
    calibration_days: int

    @property
    def calibration(self) -> Record:
        """All that calibration and tuning are given."""
        return self.record.between(0, self.calibration_days)

    @property
    def calibration_end(self) -> np.datetime64:
        """The last of those days."""
        return self.dates[self.calibration_days - 1]

    @property
    def mean_flow(self) -> float:
        """Of the calibration years."""
        return float(np.nanmean(self.calibration.discharge))


def split_catchment(columns: Any, calibrate_until: Any) -> Catchment:
    """The catchment in a table or a dict of columns, once it is known to allow calibration and forecasts."""
    needed = ("date", *WEATHER[:2], "discharge")
    if not hasattr(columns, "keys") or any(name not in columns for name in needed):
        raise InputError(f"catchment must be a table with the columns {listing(needed)}. See io.read_catchment.")
    dates = np.asarray(columns["date"]).astype("datetime64[D]")
    if len(dates) == 0 or (np.diff(dates) != np.timedelta64(1, "D")).any():
        raise InputError("catchment needs one row for each day, in order. Give NaN for a discharge that is missing.")
    weather = {name: np.asarray(columns[name], float) for name in WEATHER if name in columns}
    record = Record(weather, np.asarray(columns["discharge"], float))
    for name, series in {**weather, "discharge": record.discharge}.items():
        bad = np.isinf(series) if name == "discharge" else ~np.isfinite(series)
        if name in _NOT_NEGATIVE:
            bad |= series < 0
        if bad.any():
            raise InputError(f"The {name} of {dates[bad.argmax()]} is {series[bad.argmax()]:g}. Correct it.")
    last = _parse_day(calibrate_until)
    choice, span = argument("calibrate_until", str(last)), f"The record goes from {dates[0]} to {dates[-1]}."
    if last >= dates[-1]:
        raise InputError(f"{choice} leaves no day to forecast. {span} Give an earlier date.")
    catchment = Catchment(dates, record, int((dates <= last).sum()))
    readings = catchment.calibration.discharge[catchment.calibration.warm_up :]
    readings = readings[~np.isnan(readings)]
    if len(readings) < _FEWEST_READINGS:
        raise InputError(
            f"{choice} leaves {len(readings)} days with a discharge after the warm-up, but calibration needs "
            f"{_FEWEST_READINGS}, and some years are better. {span} Give a later date."
        )
    if readings.min() == readings.max():
        raise InputError(f"The discharge is {readings[0]:g} on every day that {choice} leaves. Give a later date.")
    return catchment


def _parse_day(day: Any) -> np.datetime64:
    text = str(day).strip()
    try:
        parsed = np.datetime64(text)
        if np.datetime_data(parsed.dtype)[0] not in ("Y", "M", "generic"):
            return parsed.astype("datetime64[D]")
    except ValueError:
        pass
    raise InputError(f"{argument('calibrate_until')} must be a day such as 2008-12-31, not {text!r:.60}.")


class GaugedRiver(hj.Model):
    """GR4J's flow, smoothed by a linear channel, with an error that fades with time and has a trend of its own.

    The state gains the "channel"'s outflow, "error" and "trend", in mm/day, and its "discharge" is the sum of the
    first two. The forcing has two more series, "error_shock" and "trend_shock", which are the day's news as shares of
    the flow.

    Attributes:
        channel_days: The mean delay in the channel.
        error_days, trend_days: The times in which each falls to 1/e.
    """

    gr4j: GR4J
    channel_days: ArrayLike
    error_days: ArrayLike
    trend_days: ArrayLike
    step_size = 1.0  # One day.

    def step(self, state: dict[str, Array], parameters: Mapping[str, Array], time: ScalarLike) -> dict[str, Array]:
        given = dict(parameters)
        error_shock, trend_shock = given.pop("error_shock"), given.pop("trend_shock")
        state = self.gr4j.step(state, given, time)
        flow = (state["discharge"] + self.channel_days * state["channel"]) / (1 + self.channel_days)
        trend = jnp.exp(-1 / self.trend_days) * state["trend"]
        error = jnp.maximum(jnp.exp(-1 / self.error_days) * state["error"] + trend, -flow)
        error += (error_shock + trend_shock) * flow
        trend += trend_shock * flow
        return state | {"channel": flow, "error": error, "trend": trend, "discharge": jnp.maximum(flow + error, 0)}


def gr4j_of(settings: RiverSettings, longest_delay: int) -> GR4J:
    """The model of those settings that are its arguments."""
    arguments = {name: value for name, value in settings.items() if name not in USUAL_ERRORS | USUAL_DRIFT}
    return GR4J(**arguments, longest_delay=longest_delay)  # pyright: ignore[reportArgumentType]


def river_climatology(settings: RiverSettings) -> hj.Climatology:
    """Of the parameters that are estimated."""
    mean = {name: jnp.asarray(settings[name], float) for name in ESTIMATED}
    std = {name: settings["capacity_width"] * mean[name] for name in ("x1", "x3")}
    return hj.Climatology(mean, std | {"x2": settings["exchange_width"] * jnp.hypot(1, mean["x2"])}, physical=True)


def _river_filter(settings: RiverSettings, hoope: ArrayLike, nohoope: ArrayLike, members: int) -> hj.LETKF:
    """The filter of HOOPE-RTC, of NOHOOPE, or with neither that for fixed parameters.

    HOOPE inflates the parameters and holds them to their climatology. Chance correlations cost up to one part in
    `members - 1` of their variance each day, so the inflation exceeds that by `renewal`, and they never freeze.
    Inflation alone would run away on parameters that the gauge hardly sees. So NOHOOPE has none, and restores all but
    about the share `renewal` of the spread that an analysis takes.

    All three are one compiled program, in which only HOOPE's climatology is narrow enough to act.
    """
    climatology, renewal = river_climatology(settings), jnp.asarray(settings["renewal"], float)
    std = jax.tree.map(lambda std: jnp.where(hoope, std, _UNHELD * std), climatology.std)
    return hj.LETKF(
        inflation=hj.Multiplicative(parameters=1 + hoope * (1 / (members - 1) + renewal)),
        constraint=hj.RTC(hj.Climatology(climatology.mean, std, physical=True)),
        relaxation=hj.RTPS(0.0, nohoope / (1 + renewal)),
        updates=dict.fromkeys(_NOT_ANALYSED, hj.Update(every=0)),
    )


def _discharge(fields: dict[str, Array]) -> Float[Array, " 1"]:
    return fields["discharge"][None]


class RiverProblem(NamedTuple):
    """All that a river's experiment is made of, apart from the settings that are tuned."""

    record: Record
    mean_flow: ScalarLike
    key: PRNGKeyArray
    members: int
    longest_delay: int


def river_experiment(problem: RiverProblem, settings: RiverSettings, hoope: Any, nohoope: Any) -> hj.Experiment:
    """The assimilation of a record. With neither switch on, all members have the same parameters, which stay fixed."""
    record, mean_flow, key, members, longest_delay = problem
    gr4j, calm = gr4j_of(settings, longest_delay), np.zeros(len(record.discharge))
    model = hj.Forced(
        GaugedRiver(gr4j, *(jnp.asarray(settings[f"{name}_days"], float) for name in ("channel", "error", "trend"))),  # pyright: ignore
        record.weather | {"error_shock": calm, "trend_shock": calm},
        multiplicative={"precipitation": settings["precipitation_noise"]},
        additive={"error_shock": settings["error_noise"], "trend_shock": settings["trend_noise"]},
    )
    model = hj.Noisy(model, multiplicative={name: settings[f"{name}_noise"] for name in ("production", "routing")})
    model = hj.BoundedState(model, lower=dict.fromkeys(("production", "routing", "discharge"), 0.0))
    model = hj.Bounded(model, lower={"x1": 1.0, "x3": 1.0})

    start_key, noise_key = jax.random.split(key)
    climatology, share = river_climatology(settings), (hoope | nohoope) * _FIRST_SPREAD
    draws = climatology.sample(start_key, members)
    parameters = jax.tree.map(lambda mean, x: mean + share * (x - x.mean()), climatology.mean, draws)
    state = gr4j.initial_state() | dict.fromkeys(("channel", "error", "trend"), jnp.zeros(()))
    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (members, *x.shape)), state)
    observations = hj.Observations(
        record.discharge[:, None],
        settings["gauge_error"] * jnp.asarray(_LOW_FLOW * mean_flow),
        operator=_discharge,
        interval=1.0,
        relative_error=settings["gauge_error"],
        relative_to="observed",
    )
    letkf = _river_filter(settings, hoope, nohoope, members)
    return hj.Experiment(model, letkf, hj.Ensemble(states, parameters), observations, key=noise_key)
