"""An assimilation problem, ready to run."""

from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from ..analysis._ensemble import Ensemble
from ..analysis._method import Method, check_method
from ..models._model import Model
from ..observations._observations import Observations
from ._assimilate import assimilate
from ._result import Result
from ._scores import Truth


class Experiment(eqx.Module):
    """The arguments of `assimilate` that make up a problem. One with a truth is a twin experiment.

    Attributes:
        letkf: The set-up's usual filter, with no climatology, or any other `Method`.
        model, ensemble, observations, truth, spin_up, key: See `assimilate`.
    """

    model: Model
    letkf: Method
    ensemble: Ensemble
    observations: Observations
    truth: Truth | None = None
    spin_up: int = eqx.field(static=True, default=0)
    key: PRNGKeyArray | None = None
    _learned: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    """The names of the parts that have been learned. They tell a tuned file what to hand on."""

    def run(self, letkf: Method | None = None, **options: Any) -> Result:
        """Assimilate all the observations, with the usual method or another. `options` go to `assimilate`."""
        method = self.letkf if letkf is None else check_method(letkf).beside(self.letkf)
        own = {"truth": self.truth, "spin_up": self.spin_up, "key": self.key}
        return assimilate(self.model, method, self.ensemble, self.observations, **(own | options))
