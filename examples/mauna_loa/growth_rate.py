"""Estimate the changing growth rate of carbon dioxide at Mauna Loa, and forecast years that no setting saw.

    pip install ".[examples]"
    python examples/mauna_loa/growth_rate.py [FIGURE.png]

The data are weekly means from 1958 to 2001, in the public domain, as statsmodels ships them: Keeling, C.D.
and T.P. Whorf, 2004, Carbon Dioxide Information Analysis Center, Oak Ridge National Laboratory.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from statsmodels.datasets import co2

import hoopejax as hj

WEEK = 7 / 365.25  # Model time is in years.
CYCLE = 4  # Weeks between analyses.
HELD_OUT_FROM = pd.Timestamp("1986-01-01")
LEADS = np.array([4, 26, 52])  # Weeks.
MEMBERS = 12
SPIN_UP = 26  # Cycles.
ERROR_STD = 0.35  # ppm: the scatter of a week about a smooth seasonal curve.
INFLATION = {
    "trend": [1.0, 1.15, 1.3, 1.6, 2.2],
    "seasons": [1.02, 1.05, 1.1],
    "growth": [1.1, 1.3, 2.0, 4.0],
}


def tendency(state: dict, parameters: dict, time: float) -> dict:
    """A trend that grows, and two oscillators for the yearly and half-yearly breathing of the land."""
    rate = 2 * jnp.pi * jnp.array([1.0, 2.0])
    return {
        "trend": parameters["growth"],
        "seasons": rate * jnp.stack([state["seasons"][1], -state["seasons"][0]]),
    }


def concentration(state: dict) -> jax.Array:
    """What is measured, in ppm."""
    return state["trend"] + state["seasons"][0].sum()


def main(figure: str | None = None, inflation: dict = INFLATION) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The RMS errors of the held-out forecasts by method and lead, and the estimated growth rates."""
    series = co2.load_pandas().data["co2"]
    binned = hj.io.bin_observations(
        {"time": series.index, "value": series.to_numpy(), "error_std": ERROR_STD, "variable": "co2"},
        CYCLE * WEEK,
        start=series.index[0],
        time_unit="year",
        cycles=(len(series) - 1) // CYCLE,
        operators={"co2": concentration},
    )
    print(binned)
    weeks = CYCLE * np.arange(1, len(binned.observations) + 1)  # The row of each analysis in `series`.
    training = int((series.index[weeks] < HELD_OUT_FROM).sum())
    rises = (series - series.shift(52))[series.index < HELD_OUT_FROM].iloc[-520:] / (52 * WEEK)
    print(f"Growth in the last ten training years: {rises.mean():.2f} ± {rises.std():.2f} ppm a year")

    model = hj.ODEModel(tendency, WEEK, rtol=1e-6, atol=1e-5)
    noise = jax.random.normal(jax.random.key(0), (MEMBERS, 6))
    noise -= noise.mean(0)
    state = {"trend": series.iloc[0] + 2 * noise[:, 0], "seasons": 2 * noise[:, 1:5].reshape(-1, 2, 2)}

    def run(method: jax.Array, trend: float, seasons: float, growth: float) -> dict:
        spread, climatology_std = method
        letkf = hj.LETKF(
            inflation=hj.Multiplicative({"trend": trend, "seasons": seasons}, growth),
            constraint=hj.RTC(hj.Climatology(rises.mean(), climatology_std)),
        )
        ensemble = hj.Ensemble(state, {"growth": rises.mean() + spread * noise[:, 5]})
        result = hj.assimilate(model, letkf, ensemble, binned.observations, save=hj.Save(innovations=True))
        misfit = jnp.nanmean(result.innovation[SPIN_UP:training] ** 2)
        return {"misfit": misfit, "mean": result.state.mean | result.parameters.mean}

    # One compilation serves all three: a very wide climatology constrains nothing, and members that all have
    # one growth rate keep it.
    methods = {"HOOPE-RTC": [rises.std()] * 2, "NOHOOPE": [rises.std(), 1e4], "fixed growth rate": [0.0, 1e4]}
    sweep = hj.sweep(run, {"method": list(methods.values()), **inflation})

    @jax.jit
    @jax.vmap
    def forecast(state: dict, growth: jax.Array) -> jax.Array:
        return hj.simulate(model, state, {"growth": growth}, cycles=int(LEADS.max()), keep=concentration)[1]

    issued = np.arange(training, np.searchsorted(weeks, len(series) - LEADS.max()))
    forecasts, rates = {}, {}
    for index, name in enumerate(methods):
        cells = sweep.isel(method=index)
        best = cells.isel(cells["misfit"].argmin(...))
        print(f"{name}: inflation", {field: float(best[field]) for field in inflation})
        rates[name] = best["mean.growth"].to_numpy()
        start = {field: best[f"mean.{field}"].to_numpy()[issued] for field in state}
        forecasts[name] = np.asarray(forecast(start, rates[name][issued]))[:, LEADS - 1]
    known, now = series.ffill().to_numpy(), weeks[issued, None]
    forecasts["persistence"] = known[now]
    forecasts["a year before, plus that year's rise"] = known[now + LEADS - 52] + known[now] - known[now - 52]
    measured = series.to_numpy()[now + LEADS]
    errors = {name: np.sqrt(np.nanmean((x - measured) ** 2, 0)) for name, x in forecasts.items()}
    scores = pd.DataFrame(errors, pd.Index(LEADS, name="lead in weeks")).T
    print(f"\nRMS error in ppm of {len(issued)} forecasts from {HELD_OUT_FROM.year} on\n{scores.round(3)}")

    rates["rise over the past year"] = (series - series.shift(52)).to_numpy()[weeks] / (52 * WEEK)
    rates = pd.DataFrame(rates, series.index[weeks]).iloc[SPIN_UP:]
    if figure is not None:
        axes = rates.plot(style=["-", "-", "--", "k."], figsize=(10, 4), ylabel="growth, ppm a year", ms=2)
        axes.axvline(HELD_OUT_FROM, color="grey", lw=1)
        axes.figure.savefig(figure, dpi=130, bbox_inches="tight")
    return scores, rates


if __name__ == "__main__":
    main(*sys.argv[1:2])
