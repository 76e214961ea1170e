"""The models of `simulate`. This file imports no JAX, because the command line makes its help pages from it."""

from typing import Any, NamedTuple


class Simulation(NamedTuple):
    """A sentence about a model, its keywords with their defaults, and how `simulate` places its run."""

    summary: str
    defaults: dict[str, Any]
    values: int = 1  # The numbers at a point of a ring, or in all of another model. Small work goes to the CPU.
    suffix: str = "-simulation"  # After the model's name, in that of the usual folder.


SIMULATIONS = {
    "lorenz96": Simulation(
        "Lorenz96 on a ring.", {"cycles": 2000, "size": 40, "forcing": 8.0, "interval": 0.05, "step_size": 0.0125}
    ),
    "two-scale-lorenz96": Simulation(
        "Lorenz96 with small scales: the truth of the paper's experiment.",
        {"cycles": 2000, "size": 9, "forcing": 14.0, "interval": 0.05, "step_size": 0.0005},
        values=21,
    ),
    "lorenz63": Simulation("Lorenz's three-variable model.", {"cycles": 2000, "interval": 0.05, "step_size": 0.01}),
    "speedy": Simulation(
        "Run the SPEEDY atmosphere from rest. Writes speedy.nc, maps.png and summary.json.",
        {"days": 30, "start": "1982-01-01", "members": 1, "truncation": 30, "save_every": 24}
        | dict.fromkeys(("boundary", "rh_cnv", "thresholds")),
        values=200_000,
        suffix="",
    ),
}
