"""SPEEDY's cost per member-day in float32, against jcm's in the same run (Linux).

    uv venv jcm-env && uv pip install --python jcm-env jcm==3.0.0
    python benchmarks/speedy.py jcm-env/bin/python

Each contender is a process of its own. They take turns, so that all meet the same load.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

MEMBERS = 30
ROUNDS = 5
JCM_DAYS = 5  # Of one member: jcm gains nothing from vmap.


def ours() -> tuple[Callable[[], object], int]:
    """A function that runs the ensemble for a day on all of this process's cores, and its member-days."""
    import jax
    import numpy as np
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    import hoopejax as hj

    cores = len(os.sched_getaffinity(0))
    jax.config.update("jax_num_cpu_devices", max(n for n in range(1, cores + 1) if MEMBERS % n == 0))
    mesh, by_member = Mesh(np.array(jax.devices("cpu")), "member"), PartitionSpec("member")
    model = hj.Speedy(hj.io.read_speedy_boundary())
    states = jax.tree.map(lambda x: np.stack([x] * MEMBERS), model.start_from_rest())
    thresholds = np.random.default_rng(0).uniform(5, 15, (2, MEMBERS, *model.grid.shape))
    parameters = {"qthr1": thresholds[0], "qthr2": thresholds[1]}
    states, parameters = jax.device_put((states, parameters), NamedSharding(mesh, by_member))

    def day(model: hj.Speedy, states: object, parameters: object) -> object:
        return model.advance(states, parameters, 0.0, model.steps_per_day)

    specs = (PartitionSpec(), by_member, by_member)
    shared_day = jax.jit(jax.shard_map(day, mesh=mesh, in_specs=specs, out_specs=by_member))

    def run() -> None:
        nonlocal states
        states = jax.block_until_ready(shared_day(model, states, parameters))
        assert np.isfinite(states.now.temperature).all()

    return run, MEMBERS


def jcm() -> tuple[Callable[[], object], int]:
    """The same for jcm, on the same grid and boundary, with our 40-minute step in place of its 30."""
    from importlib import resources

    import jax
    import numpy as np
    from jcm.forcing import ForcingData
    from jcm.model import Model
    from jcm.physics.speedy.speedy_coords import get_speedy_coords
    from jcm.terrain import TerrainData

    data, coords = resources.files("jcm.data.bc.t30.clim"), get_speedy_coords()
    model = Model(coords=coords, time_step=40, terrain=TerrainData.from_file(data / "terrain.nc", coords))
    forcing = ForcingData.from_file(data / "forcing.nc", coords=coords, align_mode="wrap_year")

    def run() -> None:
        jax.block_until_ready(model.run(forcing=forcing, save_interval=JCM_DAYS, total_time=JCM_DAYS))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model.dycore_state))

    return run, JCM_DAYS


def serve(contender: str, cores: str) -> None:
    """Time one run for each line of standard input."""
    if cores == "one":
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    run, member_days = {"hoopejax": ours, "jcm": jcm}[contender]()
    for _ in sys.stdin:
        cpu, wall = time.process_time(), time.perf_counter()
        run()
        print(json.dumps([time.process_time() - cpu, time.perf_counter() - wall, member_days]), flush=True)


def main(jcm_python: str) -> None:
    contenders = [
        (jcm_python, "jcm", "one"),
        (sys.executable, "hoopejax", "one"),
        (sys.executable, "hoopejax", "all"),
    ]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    workers = [subprocess.Popen([python, __file__, *what], env=environment, **options) for python, *what in contenders]

    def turn(worker: subprocess.Popen) -> list[float]:
        print(file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    first, *rounds = [[turn(worker) for worker in workers] for _ in range(ROUNDS + 1)]
    print("model     cores  CPU s/member-day (range)  wall s  CPU / jcm's  compilation, CPU s")
    for index, (_, name, cores) in enumerate(contenders):
        workers[index].communicate()
        cpu, wall = ([each[index][k] / each[index][2] for each in rounds] for k in (0, 1))
        ratio = statistics.median(cost / (each[0][0] / each[0][2]) for cost, each in zip(cpu, rounds, strict=True))
        compilation = first[index][0] - statistics.median(cpu) * first[index][2]
        print(
            f"{name:<10}{cores:<7}{statistics.median(cpu):.3f} ({min(cpu):.3f} to {max(cpu):.3f})    "
            f"{statistics.median(wall):<8.3f}{ratio:<13.3f}{compilation:.0f}"
        )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        serve(*sys.argv[1:])
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
