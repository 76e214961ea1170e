"""Does the forecast's time step matter? `python benchmarks/forecast_step.py METHOD STEP [STEP ...]`

The paper's experiment at full length, with 20 members and adaptive inflation, from 32 first ensembles that differ
by 1e-3. Chaos makes them independent runs on one truth.
"""

import dataclasses
import sys

import jax
import numpy as np

import hoopejax as hj


def compare(twin: hj.Experiment, method: str, steps: list[float]) -> None:
    climatology = hj.Climatology(11.7, 2.9)
    constraint = {"nohoope": None, "pso": hj.PSO(climatology), "rtc": hj.RTC(climatology)}[method]
    letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Adaptive(parameter_rule="miyoshi"), constraint)
    for step in steps:

        def run(shift: jax.Array, step: float = step) -> hj.Result:
            ensemble = hj.Ensemble(twin.ensemble.state + shift, twin.ensemble.parameters)
            changed = dataclasses.replace(twin, model=hj.Lorenz96(9, step_size=step), ensemble=ensemble)
            return changed.run(letkf, save=hj.Save.scores_only())

        runs = hj.sweep(run, {"shift": 1e-3 * np.arange(32)}, progress=False)
        scores = (runs[name].to_series() for name in ("parameter_rmse", "parameter_correlation"))
        ranges = ", ".join(f"{x.name} {x.median():.3f} ({x.min():.3f} to {x.max():.3f})" for x in scores)
        print(f"{method}, step {step:g}: {int(runs['diverged'].sum())} of 32 diverged; {ranges}", flush=True)


if __name__ == "__main__":
    hj.use_all_cores(1)
    compare(hj.experiments.two_scale_lorenz96(jax.random.key(2)), sys.argv[1], [float(x) for x in sys.argv[2:]])
