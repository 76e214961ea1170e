"""A linear model with a parameter, and the textbook answers for it."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy.linalg import block_diag

import hoopejax as hj

SIZE = 3


class Linear(hj.Model):
    """x → A x + g θ."""

    matrix: np.ndarray
    coupling: np.ndarray
    step_size: float = eqx.field(static=True, default=1.0)

    def step(self, state, parameters, time):
        return self.matrix @ state + self.coupling * parameters


def first_two(state):
    return state[:2]


class Problem(NamedTuple):
    """Vectors and matrices are of (x, θ)."""

    model: Linear
    mean: np.ndarray
    background: np.ndarray
    model_error: np.ndarray
    observations: hj.Observations

    @property
    def ensemble(self):
        return hj.Ensemble(self.mean[None, :SIZE], self.mean[None, SIZE])


def random_problem(seed, cycles):
    random = np.random.default_rng(seed)

    def covariance(size):
        root = random.standard_normal((size, size))
        return root @ root.T / size + 0.1 * np.eye(size)

    model = Linear(random.standard_normal((SIZE, SIZE)) / 2, random.standard_normal(SIZE))
    observations = hj.Observations(
        random.standard_normal((cycles, 2)),
        random.uniform(0.3, 1, (cycles, 2)),
        operator=first_two,
        mask=random.random((cycles, 2)) > 0.25,
    )
    errors = block_diag(covariance(SIZE) / 4, 0)
    return Problem(model, random.standard_normal(SIZE + 1), covariance(SIZE + 1), errors, observations)


def transition(model):
    return np.block([[model.matrix, model.coupling[:, None]], [np.eye(SIZE + 1)[-1]]])


def kalman_update(mean, covariance, values, std, indices=(0, 1)):
    present = ~np.isnan(values)
    operator = np.eye(len(mean))[list(indices)][present]
    total = operator @ covariance @ operator.T + np.diag(std[present] ** 2)
    gain = np.linalg.solve(total, operator @ covariance).T
    return mean + gain @ (values[present] - operator @ mean), covariance - gain @ operator @ covariance


def kalman_smoother(model, mean, covariance, model_error, values, stds):
    """The filtered and the Rauch-Tung-Striebel means, from the initial time on."""
    step, filtered, forecasts = transition(model), [(mean, covariance)], []
    for row, std in zip(values, stds, strict=True):
        mean, covariance = filtered[-1]
        forecasts.append((step @ mean, step @ covariance @ step.T + model_error))
        filtered.append(kalman_update(*forecasts[-1], row, std))
    smoothed = [filtered[-1][0]]
    for (mean, covariance), (ahead, spread) in zip(filtered[-2::-1], forecasts[::-1], strict=True):
        smoothed.append(mean + covariance @ step.T @ np.linalg.solve(spread, smoothed[-1] - ahead))
    return np.array([mean for mean, _ in filtered]), np.array(smoothed[::-1])
