"""The localized Kalman update of each point on its own, in NumPy and in gain form."""

import numpy as np

SUPPORT = 2 * (10 / 3) ** 0.5


def gaussian(radii):
    return np.where(radii < SUPPORT, np.exp(-(radii**2) / 2), 0)


def apart(grid, places):
    """The distances (points, observations), from the coordinates alone."""
    own = grid.places or dict(zip(grid.axes, np.meshgrid(*grid.axes.values(), indexing="ij"), strict=True))
    own = {name: values.reshape(-1, 1) for name, values in own.items()}
    if grid.kind == "sphere":
        lon, lat, other_lon, other_lat = map(np.radians, (own["lon"], own["lat"], places["lon"], places["lat"]))
        half = np.sin((lat - other_lat) / 2) ** 2 + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
        return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(half, 1)))
    periods = {"x": grid.period, "y": grid.y_period}
    ways = {name: np.abs(own[name] - places[name]) for name in own}
    ways = [np.minimum(w % p, -w % p) if (p := periods[name]) else w for name, w in ways.items()]
    return np.sqrt(sum(way**2 for way in ways))


def local_moments(members, predicted, values, covariance, weights, factor=1.0):
    """The analysis mean and variance of `members` (members, points).

    A weight w (points, observations) raises an error's variance to σ² / w, and leaves the covariances as they are.
    `covariance` is R, or its diagonal.
    """
    covariance = np.diag(covariance) if np.ndim(covariance) == 1 else covariance
    x, y = (np.sqrt(factor / (len(a) - 1)) * (a - a.mean(0)) for a in (members, predicted))
    mean, variance, innovation = members.mean(0), (x**2).sum(0), values - predicted.mean(0)
    for point, weight in enumerate(weights):
        near = np.flatnonzero((weight > 0) & ~np.isnan(values))
        errors = covariance[np.ix_(near, near)] + np.diag(covariance[near, near] * (1 / weight[near] - 1))
        across = x[:, point] @ y[:, near]
        gain = np.linalg.solve(y[:, near].T @ y[:, near] + errors, across)
        mean[point] += gain @ innovation[near]
        variance[point] -= gain @ across
    return mean, variance


def assert_local_moments(members, expected, tolerance=1e-9):
    members = np.asarray(members).reshape(len(members), -1)
    np.testing.assert_allclose((members.mean(0), members.var(0, ddof=1)), expected, atol=tolerance, rtol=0)
