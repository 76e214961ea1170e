"""One 6-hour window of 4D-Var on SPEEDY at T30: its cost, its true error, its time and its memory.

python benchmarks/variational_speedy.py [--iterations 15]

The truth is a month from rest. The background is the truth's own weather of a day before, so its errors
are real flow patterns. All five fields are observed at every third point of every third row.
Exits with status 1 unless the cost and the error of every field fall, within 8 GB.
"""

import argparse
import functools
import resource
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import hoopejax as hj

ERRORS = {"ps": 100.0, "q": 0.5, "t": 1.0, "u": 1.0, "v": 1.0}
STEPS = 9


def stations(fields: dict[str, jax.Array]) -> jax.Array:
    return jnp.concatenate([fields[name][..., 1::3, ::3].ravel() for name in ERRORS])


def main(iterations: int) -> bool:
    model = hj.Speedy(hj.io.read_speedy_boundary())

    def later(state: object, windows: int) -> object:
        for _ in range(windows):
            state = model.run(state, STEPS)[0]
        return state

    def changes(first: object, second: object) -> dict[str, jax.Array]:
        return jax.tree.map(jnp.subtract, model.fields(first), model.fields(second))

    def rms(fields: dict[str, jax.Array]) -> dict[str, np.ndarray]:
        """At each level."""
        return {
            name: np.sqrt((np.square(x) * model.area_weights).sum((-2, -1), keepdims=True))
            for name, x in fields.items()
        }

    older = later(model.start_from_rest(), 4 * 28)
    yesterday = later(older, 4)
    truth = later(yesterday, 4)
    background, true_end = model.add_increments(truth, changes(yesterday, truth)), later(truth, 1)
    end_fields = model.fields(true_end)
    observations = hj.observe(
        jax.tree.map(lambda x: x[None], end_fields),
        stations({name: jnp.full_like(end_fields[name], std) for name, std in ERRORS.items()}),
        jax.random.key(0),
        operator=stations,
        interval=STEPS * model.step_size,
    )
    covariance = hj.StaticCovariance(rms(changes(older, yesterday)), radius=700.0)
    method, ensemble = (
        hj.FourDVar(covariance, iterations=iterations),
        hj.Ensemble(jax.tree.map(lambda x: x[None], background)),
    )

    arguments, start = (method, model, ensemble, observations), time.process_time()
    compiled = eqx.filter_jit(functools.partial(hj.FourDVar.analyse, spread=False)).lower(*arguments).compile()
    cpu, wall = time.process_time(), time.perf_counter()
    analysis = jax.block_until_ready(compiled(*arguments))
    print(
        f"compile {cpu - start:.0f} s of CPU; run {time.process_time() - cpu:.1f} s of CPU,",
        f"{time.perf_counter() - wall:.1f} s of wall",
    )
    report = analysis.convergence
    print(
        f"{observations.values.size} observations; cost {report.initial_cost:.0f} -> {report.cost:.0f}",
        end=" ",
    )
    print(f"in {report.iterations} iterations; gradient ratio {report.gradient_ratio:.3f}")
    improved = bool(report.cost < report.initial_cost)
    for when, before, after, true in (
        ("start", background, analysis.start.state, truth),
        ("end", later(background, 1), analysis.end.state, true_end),
    ):
        errors = (rms(changes(state, true)) for state in (before, jax.tree.map(lambda x: x[0], after)))
        old, new = (jax.tree.map(lambda x: float(np.sqrt(np.mean(x**2))), each) for each in errors)
        print(
            f"RMSE at the {when}:",
            *(f"{name} {old[name]:.3g} -> {new[name]:.3g}" for name in ERRORS),
            sep="  ",
        )
        improved &= all(new[name] < old[name] for name in ERRORS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"peak memory {peak:.2f} GB")
    return improved and peak < 8


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=15)
    sys.exit(0 if main(parser.parse_args().iterations) else 1)
