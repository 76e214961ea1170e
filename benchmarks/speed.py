"""Our speed beside its baselines, in one run: `python benchmarks/speed.py [CASE ...]`.

Each measurement runs in a process of its own, on one core unless it says otherwise. A time is the least of a few
repeats, after compilation. DAPPER is installed into an environment of its own in the user's cache, unless
DAPPER_PYTHON names an interpreter that has it. If HOOPEJAX_BASELINE names another checkout, the commands of that
one are timed too.
"""

import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import platformdirs

HERE = Path(__file__).parent
Figures = dict[str, float]


def timed_in_turns(functions: Sequence[Callable], *arguments: Any, units: int = 1, repeats: int = 5) -> list[Figures]:
    """CPU and wall seconds per unit of each jitted function, the CPU seconds of its compilation, and its memory."""
    import jax

    programs = []
    for function in functions:
        started = time.process_time()
        compiled = jax.jit(function).lower(*arguments).compile()
        figures = {"compile": time.process_time() - started, "cpu": float("inf"), "wall": float("inf")}
        memory, parts = compiled.memory_analysis(), ("argument", "output", "temp", "generated_code")
        programs.append((compiled, figures | {"bytes": sum(getattr(memory, f"{x}_size_in_bytes") for x in parts)}))
    for compiled, figures in programs * repeats:
        cpu, wall = time.process_time(), time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        figures["cpu"] = min(figures["cpu"], (time.process_time() - cpu) / units)
        figures["wall"] = min(figures["wall"], (time.perf_counter() - wall) / units)
        figures["score"] = float(jax.tree.leaves(result)[0].mean())
    return [figures for _, figures in programs]


def timed(function: Callable, *arguments: Any, **options: int) -> Figures:
    return timed_in_turns([function], *arguments, **options)[0]


def paper_problem(cycles: int) -> tuple[Any, Callable]:
    """The paper's twin experiment, and RTC on it as a function of the two inflation factors."""
    import jax

    import hoopejax as hj

    twin = hj.experiments.two_scale_lorenz96(jax.random.key(0), cycles=cycles)

    def run(state: jax.Array, parameters: jax.Array, **options: Any) -> hj.Result:
        letkf = hj.LETKF(hj.GaussianTaper(3.0), hj.Multiplicative(state, parameters), hj.RTC(hj.Climatology(12.0, 3.0)))
        return twin.run(letkf, **{"save": hj.Save.scores_only(), **options})

    return twin, run


def inflation_axes() -> dict[str, Any]:
    """The paper's 31 x 31 grid."""
    import numpy as np

    return {"state": np.linspace(1.05, 2.55, 31), "parameters": np.linspace(1.05, 7.05, 31)}


def inflation_pairs() -> Any:
    """The same, with one row for each setting."""
    import numpy as np

    return np.stack(np.meshgrid(*inflation_axes().values()), -1).reshape(-1, 2).astype("float32")


def our_sweep() -> Figures:
    import hoopejax as hj

    hj.use_all_cores()
    cycles = 1000
    run, started = paper_problem(cycles)[1], time.process_time()
    cost = hj.sweep(run, inflation_axes(), progress=False).attrs
    compiling = time.process_time() - started - cost["cpu_seconds"]
    return {name: cost[f"{name}_seconds"] / (961 * cycles) for name in ("cpu", "wall")} | {"compile": compiling}


def our_vmap(settings: int) -> Figures:
    """As in the README: the run saves what it does by default, and one score is taken from it."""
    import jax

    cycles = 300
    run = paper_problem(cycles)[1]
    mapped = jax.vmap(lambda pair: run(*pair, save=None, gradient_cut=100).scores.parameters.rmse)
    return timed(mapped, inflation_pairs()[:: 961 // settings], units=settings * cycles, repeats=3)


def plain_sweep(*, by_observations: bool) -> Figures:
    import jax
    import plain

    cycles, point = (12, plain.analyse_point_by_observations) if by_observations else (3, plain.analyse_point)
    twin = paper_problem(cycles)[0]
    data = (twin.ensemble.state, twin.ensemble.parameters, twin.observations.values, twin.truth.parameters)
    run = jax.vmap(lambda pair: plain.rtc_run(pair, *data, (12.0, 3.0), point))
    return timed(run, inflation_pairs(), units=961 * cycles, repeats=3)


def our_sakov2008() -> Figures:
    import jax

    import hoopejax as hj

    experiment = hj.experiments.sakov2008(jax.random.key(0), cycles=3000, members=20)
    return timed(lambda: (lambda result: (result.scores.state.mean_rmse, result))(experiment.run()), units=3000)


def ring(size: int) -> Figures:
    """One cycle of Lorenz96 with half its variables observed, and the growth of the process's peak memory."""
    import jax
    import numpy as np

    import hoopejax as hj

    jax.devices()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    random, cycles = np.random.default_rng(0), 4
    network, letkf = (
        hj.Network(x=np.arange(0, size, 2)),
        hj.LETKF(hj.GaspariCohn(4.0), hj.Multiplicative(1.08)),
    )

    def run(members: jax.Array, values: jax.Array) -> jax.Array:
        observations = hj.Observations(values, 1.0, network=network)
        return hj.assimilate(hj.Lorenz96(size), letkf, hj.Ensemble(members), observations).state.mean

    arrays = (random.normal(size=shape).astype("float32") for shape in ((20, size), (cycles, size // 2)))
    figures = timed(run, *arrays, units=cycles)
    return figures | {"resident": 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)}


def our_atmosphere() -> Figures:
    """u, v, T and ps on SPEEDY's grid, from 416 stations that each observe u, v, T and q at 8 levels, and ps."""
    import jax
    import numpy as np

    import hoopejax as hj

    random, levels = np.random.default_rng(0), np.log([0.025, 0.095, 0.2, 0.34, 0.51, 0.685, 0.835, 0.95])
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    grid = hj.Grid.sphere(lon=np.arange(96) * 3.75, lat=lat, levels=levels)
    rows, columns = np.divmod(random.choice(48 * 96, 416, replace=False), 96)
    network = hj.Network(
        lon=np.repeat(3.75 * columns, 33),
        lat=np.repeat(lat[rows], 33),
        level=np.tile([*np.tile(levels, 4), np.nan], 416),
        variable=[*np.repeat(list("uvtq"), 8), "ps"] * 416,
    )
    shapes = dict.fromkeys("uvtq", (30, 8, 48, 96)) | {"ps": (30, 48, 96)}
    fields = {name: random.normal(size=shape).astype("float32") for name, shape in shapes.items()}
    letkf = hj.LETKF(hj.GaussianTaper(1000.0, 0.1), hj.Adaptive(), updates={"q": hj.Update(every=0)})

    def run(fields: dict[str, jax.Array], values: jax.Array) -> hj.Analysis:
        return letkf.analyse(hj.Ensemble(fields), hj.Observations(values, 1.0, network=network), grid)

    return timed(run, fields, random.normal(size=len(network)).astype("float32"))


def eigh_alone() -> Figures:
    import jax.numpy as jnp
    import numpy as np

    observed = np.random.default_rng(0).normal(size=(36_864, 30, 40)).astype("float32")
    return timed(jnp.linalg.eigh, 29 * np.eye(30, dtype="float32") + observed @ observed.swapaxes(1, 2), repeats=3)


def gradient_and_forward() -> list[Figures]:
    """The gradient in the two inflation factors of the RMSE of F after 10,000 cycles, and that RMSE."""
    import jax

    run = paper_problem(10_000)[1]

    def score(factors: jax.Array) -> jax.Array:
        return run(*factors, gradient_cut=20).scores.parameters.rmse

    return timed_in_turns([jax.grad(score), score], jax.numpy.array([1.55, 2.05]), units=10_000, repeats=15)


MEASUREMENTS: dict[str, Callable[[], Figures | list[Figures]]] = {
    "sweep": our_sweep,
    "vmap": lambda: our_vmap(961),
    "vmap of 31": lambda: our_vmap(31),
    "plain 4 x 4": lambda: plain_sweep(by_observations=True),
    "plain 20 x 20": lambda: plain_sweep(by_observations=False),
    "sakov2008": our_sakov2008,
    "4,000 variables": lambda: ring(4000),
    "40,000 variables": lambda: ring(40_000),
    "atmosphere": our_atmosphere,
    "eigh alone": eigh_alone,
    "gradient, then forward": gradient_and_forward,
}


def dapper_python() -> str:
    """An interpreter that has DAPPER, which needs Python 3.12 or later."""
    if given := os.environ.get("DAPPER_PYTHON"):
        return given
    folder = platformdirs.user_cache_path("hoopejax") / "dapper"
    python = str(folder / "bin" / "python")
    if not (folder / "ready").exists():
        if sys.version_info < (3, 12):
            sys.exit("DAPPER needs Python 3.12. Run this with it, or set DAPPER_PYTHON.")
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "dapper==1.8.1"], check=True)
        (folder / "ready").touch()
    return python


def measure(name: str, cores: int = 1) -> Any:
    """One measurement, in a process that may use only so many cores, printed as a line for each program."""
    command = [sys.executable, __file__, "--measure", name]
    if name == "DAPPER":
        command = [dapper_python(), str(HERE / "dapper_sakov2008.py"), "3000"]
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    output = subprocess.run(
        command,
        stdout=subprocess.PIPE,
        check=True,
        env={**os.environ, "MPLBACKEND": "agg", "JAX_ENABLE_COMPILATION_CACHE": "false"},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    found = json.loads(output.stdout.splitlines()[-1])
    for figures in found if isinstance(found, list) else [found]:
        compiled = f", compile {figures['compile']:.1f} s" if "compile" in figures else ""
        times = f"CPU {figures['cpu'] * 1e6:,.2f} µs, wall {figures['wall'] * 1e6:,.2f} µs"
        print(f"  {name}, {len(allowed)} core(s): {times}{compiled}", flush=True)
    return found


def ratio(words: str, slow: Figures, fast: Figures) -> None:
    print(
        f"  => {words}: {slow['cpu'] / fast['cpu']:.2f}x in CPU time, {slow['wall'] / fast['wall']:.2f}x in wall time"
    )


def sweep() -> None:
    """RTC, 20 members, 961 settings; per setting and cycle"""
    baselines = {name: measure(name) for name in ("plain 4 x 4", "plain 20 x 20")}
    ours = {name: measure(name) for name in ("sweep", "vmap", "vmap of 31")}
    for baseline, name in itertools.product(baselines, ours):
        ratio(f"{baseline} over {name}", baselines[baseline], ours[name])
    ratio("one core over two", ours["sweep"], measure("sweep", 2))


def dapper() -> None:
    """sakov2008, LETKF, 20 members; per cycle"""
    theirs, ours = measure("DAPPER"), measure("sakov2008")
    ratio("DAPPER over ours", theirs, ours)
    print(f"  => with our compilation: {theirs['cpu'] / (ours['cpu'] + ours['compile'] / 3000):.1f}x in CPU time")
    print(f"  => scores: DAPPER {theirs['score']:.3f}, ours {ours['score']:.3f}")


def scaling() -> None:
    """Lorenz96, half observed, 20 members; per cycle"""
    small, large = measure("4,000 variables"), measure("40,000 variables")
    ratio("40,000 over 4,000", large, small)
    for key, words in (("bytes", "XLA's buffers"), ("resident", "growth of the process")):
        print(f"  => {words}: {small[key] / 1e6:.1f} and {large[key] / 1e6:.1f} MB, {large[key] / small[key]:.1f}x")


def atmosphere() -> None:
    """One analysis of 36,864 points with 30 members and 13,728 observations"""
    ratio("eigh of the matrices alone over our whole analysis", measure("eigh alone"), measure("atmosphere"))


def gradient() -> None:
    """RTC, 20 members, 10,000 cycles; per cycle"""
    for cores in (1, 2):
        backward, forward = measure("gradient, then forward", cores)
        ratio("gradient over forward", backward, forward)
    print(f"  => the gradient's buffers: {backward['bytes'] / 1e6:.0f} MB")


def cold_command(checkout: str | Path, *arguments: str) -> Figures:
    """A whole command of some checkout, on all cores and with nothing compiled."""
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "PYTHONPATH": str(Path(checkout).resolve()), "JAX_COMPILATION_CACHE_DIR": folder}
        cpu, wall = sum(os.times()[2:4]), time.perf_counter()
        command = [sys.executable, "-m", "hoopejax", *arguments]
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        figures = {"cpu": sum(os.times()[2:4]) - cpu, "wall": time.perf_counter() - wall}
    print(f"  {' '.join(arguments)}, {checkout}: CPU {figures['cpu']:.1f} s, wall {figures['wall']:.1f} s", flush=True)
    return figures


def compare_command(*arguments: str, turns: int = 1) -> None:
    checkouts = [HERE.parent, *filter(None, [os.environ.get("HOOPEJAX_BASELINE")])]
    rounds = [[cold_command(checkout, *arguments) for checkout in checkouts] for _ in range(turns)]
    ours, *baseline = (min(runs, key=lambda figures: figures["cpu"]) for runs in zip(*rounds, strict=True))
    if baseline:
        ratio("the baseline over ours", baseline[0], ours)


def run_command() -> None:
    """hoopejax run lorenz96, with nothing compiled"""
    compare_command("run", "lorenz96", turns=3)


def sweep_command() -> None:
    """One method and size of hoopejax sweep lorenz96, with nothing compiled"""
    compare_command("sweep", "lorenz96", "--method", "rtc", "--members", "20", "--climatology", "12,3")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (sweep, dapper, scaling, atmosphere, gradient, run_command, sweep_command)}
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(MEASUREMENTS[sys.argv[2]]()))
    elif unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"There is no case {min(unknown)!r}. Choose from {', '.join(cases)}.")
    else:
        for name in sys.argv[1:] or cases:
            print(f"{name}: {cases[name].__doc__}", flush=True)
            cases[name]()
