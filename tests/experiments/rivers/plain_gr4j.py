"""GR4J as Perrin, Michel and Andréassian (2003) print it, in Python's floats, with whole convolutions."""

import math

import numpy as np


def gr4j(precipitation, evapotranspiration, x1, x2, x3, x4):
    store, runoff = 0.3 * x1, []
    for rain, demand in zip(precipitation, evapotranspiration, strict=True):
        wet, dry, level = math.tanh(max(rain - demand, 0) / x1), math.tanh(max(demand - rain, 0) / x1), store / x1
        soaked = x1 * (1 - level**2) * wet / (1 + level * wet)
        store += soaked - store * (2 - level) * dry / (1 + (1 - level) * dry)
        percolation = store * (1 - (1 + (4 / 9 * store / x1) ** 4) ** -0.25)
        store -= percolation
        runoff.append(percolation + max(rain - demand, 0) - soaked)

    times = np.arange(math.ceil(2 * x4) + 1) / x4
    first = [t**2.5 if t < 1 else 1 for t in times]
    second = [t**2.5 / 2 if t <= 1 else 1 - (2 - t) ** 2.5 / 2 if t < 2 else 1 for t in times]
    slow, quick = (np.convolve(runoff, np.diff(curve))[: len(runoff)] for curve in (first, second))

    store, discharge = 0.5 * x3, []
    for routed, direct in zip(0.9 * slow, 0.1 * quick, strict=True):
        exchange = x2 * (store / x3) ** 3.5
        store = max(0, store + routed + exchange)
        outflow = store * (1 - (1 + (store / x3) ** 4) ** -0.25)
        store -= outflow
        discharge.append(outflow + max(0, direct + exchange))
    return np.array(discharge)


def weather(days, seed=0):
    """Showers, and seasons of evapotranspiration and temperature."""
    random, summer = np.random.default_rng(seed), -np.cos(2 * np.pi * np.arange(days) / 365)
    return {
        "precipitation": random.exponential(9, days) * (random.random(days) < 0.4),
        "evapotranspiration": 1.8 + 1.6 * summer,
        "temperature": 5 + 10 * summer + random.normal(0, 3, days),
    }
