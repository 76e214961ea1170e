"""The settings of hybrid 4D-Var in the SPEEDY experiment."""

import hoopejax as hj

from ...models.speedy._columns import SIGMA
from ._setup import ERROR_STD

# Half the observations' errors. Humidity falls off with height, about as σ³.
_STATIC_STD = {name: std / 2 for name, std in ERROR_STD.items()} | {"q": ERROR_STD["q"] / 2 * SIGMA[:, None, None] ** 3}

HYBRID_FOUR_D_VAR = {
    "background": hj.StaticCovariance(_STATIC_STD, radius=500.0),
    "ensemble_weight": 0.8,
    "iterations": 20,
    "draws": 4,
    "draw_iterations": 3,
}
