"""The stochastic ensemble Kalman filter (Burgers, van Leeuwen and Evensen 1998).

Each of the k members assimilates the observations plus its own draw ε of their errors:

    xᵃ = xᵇ + K (yᵒ + ε - yᵇ),    K = Xᵇ Yᵇᵀ [Yᵇ Yᵇᵀ + (k - 1) R]⁻¹

The draws are centred, so the mean is that of the Kalman filter. The gain takes the exact R, and not the draws'
covariance. With Z = R^-½ Yᵇ / √(k - 1), it holds Zᵀ (1 + Z Zᵀ)⁻¹ = (1 + Zᵀ Z)⁻¹ Zᵀ, of which the smaller is solved.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._arrays import safe_sqrt
from ._filter import Filter
from ._scheme import Point, Scheme


class StochasticEnKF(Scheme):
    """The update of the stochastic filter at one point."""

    needs_noise: ClassVar[bool] = True

    def increments(self, point: Point) -> Float[Array, "members values"]:
        assert point.noise is not None
        members, count = point.observed.shape
        scale = safe_sqrt(point.weights / (members - 1))
        observed = scale * point.observed
        innovations = scale * (point.innovation + point.noise - point.observed)
        if count < members:
            return _through_inverse(innovations, observed.T @ observed, observed.T @ point.anomalies)
        return _through_inverse(innovations, observed @ observed.T, point.anomalies, observed.T)


def _through_inverse(first: Array, gram: Array, last: Array, *between: Array) -> Array:
    """The product of the first, those between, (1 + gram)⁻¹ and the last, in the order that costs least."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    # Far beyond the largest condition number, this keeps the matrix positive definite.
    diagonal = jnp.maximum(1, 4 * jnp.finfo(gram.dtype).eps * jnp.trace(gram))
    factor = (jnp.linalg.cholesky(gram + diagonal * identity, symmetrize_input=False), True)
    solved = [cho_solve(factor, last)] if last.shape[1] <= len(gram) else [cho_solve(factor, identity), last]
    return jnp.linalg.multi_dot([first, *between, *solved])


class EnKF(Filter):
    """The stochastic ensemble Kalman filter, with perturbed observations. `Filter` describes the arguments.

    With a localization each point has a gain of its own, in which the taper multiplies R⁻¹ as in the `LETKF`. An
    observation has the same perturbations at every point. It needs a key.
    """

    scheme: ClassVar[Scheme] = StochasticEnKF()
