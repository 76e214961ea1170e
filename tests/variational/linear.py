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


class Estimates(NamedTuple):
    """Means and standard deviations, from the initial time on."""

    filtered: np.ndarray
    smoothed: np.ndarray
    filtered_std: np.ndarray
    smoothed_std: np.ndarray


def kalman_smoother(model, mean, covariance, model_error, values, stds):
    """The Kalman filter, and the smoother of Rauch, Tung and Striebel."""
    step, filtered, forecasts = transition(model), [(mean, covariance)], []
    for row, std in zip(values, stds, strict=True):
        mean, covariance = filtered[-1]
        forecasts.append((step @ mean, step @ covariance @ step.T + model_error))
        filtered.append(kalman_update(*forecasts[-1], row, std))
    smoothed = [filtered[-1]]
    for (mean, covariance), (ahead, spread) in zip(filtered[-2::-1], forecasts[::-1], strict=True):
        gain, (later, its_covariance) = np.linalg.solve(spread, step @ covariance).T, smoothed[-1]
        smoothed.append((mean + gain @ (later - ahead), covariance + gain @ (its_covariance - spread) @ gain.T))
    both = (filtered, smoothed[::-1])
    means = (np.array([mean for mean, _ in series]) for series in both)
    return Estimates(*means, *(np.sqrt([matrix.diagonal() for _, matrix in series]) for series in both))
