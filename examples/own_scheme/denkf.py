"""A filter of your own: the deterministic EnKF of Sakov and Oke (2008). Run it with `python denkf.py`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import hoopejax as hj


class DEnKF(hj.Scheme):
    """The mean takes the Kalman gain K, and the anomalies take half of it: xᵃ = xᵇ + K d, and Xᵃ = Xᵇ - K Yᵇ / 2."""

    def increments(self, point: hj.Point) -> Float[Array, "members values"]:
        members = len(point.anomalies)
        weighted = point.observed * point.weights  # Yᵇ R⁻¹, with R⁻¹ tapered.
        precision = (members - 1) * jnp.eye(members) + weighted @ point.observed.T
        gain = weighted.T @ jnp.linalg.solve(precision, point.anomalies)  # Kᵀ, as (observations, values).
        return (point.innovation - point.observed / 2) @ gain


if __name__ == "__main__":
    twin = hj.experiments.sakov2008(jax.random.key(0), cycles=5000, members=40)
    denkf = hj.LocalFilter(DEnKF(), localization=None, inflation=hj.Multiplicative(1.01**2))
    print(f"RMSE of the analysis: {twin.run(denkf).scores.state.mean_rmse:.3f}")
