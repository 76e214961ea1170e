"""Closed forms and small models that the tests of the filter share."""

import jax.numpy as jnp
import numpy as np

import hoopejax as hj


class Linear(hj.Model):
    matrix: np.ndarray
    step_size = 1.0

    def step(self, state, parameters, time):
        return jnp.asarray(self.matrix, state.dtype) @ state


class Clock(hj.RungeKutta):
    """The state is (t, t²/2), which Runge-Kutta integrates exactly."""

    step_size = 0.25

    def tendency(self, state, parameters, time):
        return jnp.stack([jnp.ones_like(state[0]), time + 0 * state[0]])


def moments(members):
    members = np.asarray(members).reshape(len(members), -1)
    return members.mean(0), np.atleast_2d(np.cov(members.T))


def kalman_update(mean, covariance, operator, values, variances):
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + np.diag(variances))
    return mean + gain @ (values - operator @ mean), covariance - gain @ operator @ covariance


def assert_moments(members, mean, covariance, tolerance=1e-9):
    found = moments(members)
    np.testing.assert_allclose(found[0], mean, atol=tolerance, rtol=0)
    np.testing.assert_allclose(found[1], covariance, atol=tolerance, rtol=0)
