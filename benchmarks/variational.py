"""The scores and costs of 3D-Var and 4D-Var.

python benchmarks/variational.py standard|paper [--seeds 0 1 2]
"""

import argparse
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import hoopejax as hj

CLIMATOLOGY = hj.Climatology(11.9, 3.0)
PARAMETER_STDS = (0.5, 1.5, 4.0)


def timed(method: hj.FourDVar, twin: hj.Experiment, compiled: dict[Any, Callable]) -> dict[str, float]:
    """The summary of a run, and its times. Each structure is compiled once."""
    arguments, before = jax.device_put((method, twin)), time.process_time()
    if (structure := jax.tree.structure(arguments)) not in compiled:
        run = eqx.filter_jit(lambda method, twin: method.run(twin, save=False).summary())
        compiled[structure] = run.lower(*arguments).compile()
    cpu, wall = time.process_time(), time.perf_counter()
    summary = {name: float(value) for name, value in compiled[structure](*arguments).items()}
    return summary | {
        "compile": cpu - before,
        "cpu": time.process_time() - cpu,
        "wall": time.perf_counter() - wall,
    }


def show(label: str, summary: dict[str, float], *scores: str) -> None:
    names = (*scores, "converged", "iterations", "compile", "cpu", "wall")
    print(f"{label:<44}", *(f"{name} {summary[name]:.3f}" for name in names), sep="  ", flush=True)


def standard(seeds: list[int]) -> None:
    """DAPPER's recorded scores are in the labels."""
    compiled = {}
    for seed in seeds:
        often, seldom = (
            hj.experiments.sakov2008(jax.random.key(seed), cycles=4000, interval=each) for each in (0.05, 0.2)
        )
        climate = hj.simulate(seldom.model, seldom.ensemble.state[0], cycles=20_000, interval=0.2)[1]
        for label, twin, background, window in (
            ("3D-Var, 0.02 climate (0.41)", often, hj.MatrixCovariance.from_samples(climate, scale=0.02), 0),
            ("4D-Var, 0.2 climate", seldom, hj.MatrixCovariance.from_samples(climate, scale=0.2), 1),
            ("4D-Var, 0.2 I (0.46)", seldom, hj.MatrixCovariance(np.eye(40), 0.2), 1),
            ("4D-Var, 0.1 I, window 2 (0.39)", seldom, hj.MatrixCovariance(np.eye(40), 0.1), 2),
            ("4D-Var, 0.02 I, window 4 (0.37)", seldom, hj.MatrixCovariance(np.eye(40), 0.02), 4),
        ):
            method = hj.FourDVar(background, window=window, shift=1)
            show(f"{label}, seed {seed}", timed(method, twin, compiled), "state_mean_rmse")


def paper(seeds: list[int]) -> None:
    """With and without the climatological term, at several widths of the parameters' background."""
    compiled = {}
    for seed in seeds:
        twin = hj.experiments.two_scale_lorenz96(jax.random.key(seed), cycles=3000)
        backgrounds = {f"static, F std {std}": hj.StaticCovariance(0.3, std) for std in PARAMETER_STDS}
        backgrounds["hybrid"] = hj.HybridCovariance(hj.StaticCovariance(0.3, 1.5), hj.EnsembleCovariance(3.0))
        for name, background in backgrounds.items():
            for label, climatology in (("4D-Var", None), ("HOOPE-4D-Var", CLIMATOLOGY)):
                letkf = hj.LETKF(
                    hj.GaussianTaper(3.0), hj.Adaptive(parameter_rule="miyoshi"), climatology and hj.RTC(climatology)
                )
                method = hj.FourDVar(background, window=4, climatology=climatology)
                summary = timed(method, dataclasses.replace(twin, letkf=letkf), compiled)
                scores = ("state_rmse", "parameter_rmse", "parameter_correlation")
                show(f"{label}, {name}, seed {seed}", summary, *scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=["standard", "paper"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    chosen = parser.parse_args()
    {"standard": standard, "paper": paper}[chosen.problem](chosen.seeds)
