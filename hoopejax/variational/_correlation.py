"""Square roots W of Gaussian correlations between a grid's points, and between its levels."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Leaf, einsum
from .._errors import InputError
from .._xla import with_guards
from ..geometry._grid import Grid, distance, point_positions

_MOST_PAIRS = 20_000**2
_FEWEST_POINTS_FOR_FFT, _FEWEST_COLUMNS_FOR_FFT = 1000, 32

Root = Callable[[Float[Array, "*lead points"]], Float[Array, "*lead points"]]


def vertical_root(levels: np.ndarray, radius: Leaf, dtype: np.dtype) -> Float[Array, "levels levels"]:
    """W as a matrix."""
    return _kernel(jnp.asarray(levels[:, None] - levels, dtype), _widths(levels), radius)


def horizontal_root(grid: Grid, radius: Leaf, dtype: np.dtype) -> Root:
    """The product with W: by an FFT along evenly spaced columns, and otherwise by a matrix."""
    points, x = math.prod(grid.shape), list(grid.axes.values())[-1]
    even, step = np.linspace(x[0], x[-1], len(x), retstep=True)
    is_large = points >= _FEWEST_POINTS_FOR_FFT and len(x) >= _FEWEST_COLUMNS_FOR_FFT
    by_fft = is_large and grid.places is None and (np.abs(x - even) < 1e-3 * abs(step)).all()
    if points * (points // len(x) if by_fft else points) > _MOST_PAIRS:
        raise InputError(f"A radius links all {points} points, which is too many. Use a coarser grid, or no radius.")
    places = jnp.asarray(point_positions(grid), dtype)
    if by_fft:
        closed = grid.period is not None and abs(len(x) - grid.period / abs(step)) < 1e-3
        return _root_by_fft(grid, places.reshape(len(places), -1, len(x)), radius, len(x) if closed else 2 * len(x))
    matrix = _kernel(distance(grid, places[:, :, None], places[:, None]), _areas(grid), radius)
    return lambda white: einsum("...q,pq->...p", white, matrix)


def _root_by_fft(grid: Grid, places: Float[Array, "space rows columns"], radius: Leaf, length: int) -> Root:
    """The product with `_kernel`. Between two rows that is a convolution, which zeros pad to a circle of `length`."""
    _, rows, columns = places.shape
    lags = np.minimum(np.arange(length), length - np.arange(length)).clip(max=columns - 1)
    kernel = _gaussian(distance(grid, places[:, :, None, :1], places[:, None, :, lags]), radius)
    spectra = with_guards(jnp.fft.rfft, jnp.stack([kernel, kernel**2])).real  # An even function has real ones.
    spectra = jnp.moveaxis(spectra, -1, 1)

    def convolve(spectrum: Float[Array, "waves rows rows"], values: Float[Array, "*lead points"]) -> Array:
        waves = jnp.fft.rfft(values.reshape(-1, rows, columns), length)
        real, imaginary = einsum("wrs,cfsw->cfrw", spectrum, jnp.stack([waves.real, waves.imag]))
        return jnp.fft.irfft(jax.lax.complex(real, imaginary), length)[..., :columns].reshape(values.shape)

    areas = _areas(grid)
    sizes = jnp.asarray(areas / areas.max(), places.dtype)
    scale = jax.lax.rsqrt(with_guards(convolve, spectra[1], sizes))
    return lambda white: scale * with_guards(convolve, spectra[0], jnp.sqrt(sizes) * white)


def _gaussian(distances: Float[Array, "*shape"], radius: Leaf) -> Float[Array, "*shape"]:
    values = jnp.exp(-((distances / jnp.asarray(radius, distances.dtype)) ** 2))
    return jnp.where(values > 1e-9, values, 0)  # Products that underflow are slow.


def _widths(axis: np.ndarray, period: float | None = None) -> Float[np.ndarray, " points"]:
    """The length that each coordinate stands for."""
    if len(axis) == 1:
        return np.ones(1)
    order = np.argsort(axis)
    gaps = np.diff(axis[order])
    around = math.inf if period is None else period - gaps.sum()
    ends = (around, around) if 0 < around <= 2 * gaps.max() else (gaps[0], gaps[-1])
    gaps = np.concatenate([ends[:1], gaps, ends[1:]])
    return ((gaps[1:] + gaps[:-1]) / 2)[np.argsort(order)]


def _areas(grid: Grid) -> Float[np.ndarray, " points"]:
    """The space that each point stands for. Curvilinear and unstructured grids count as evenly spaced."""
    if grid.places is not None:
        return np.ones(math.prod(grid.shape))
    *rows, columns = grid.axes.values()
    heights = _widths(rows[0], grid.y_period) if rows else np.ones(1)
    if grid.kind == "sphere":
        south, north = (np.radians(np.clip(rows[0] + side * heights / 2, -90, 90)) for side in (-1, 1))
        polar = (np.abs(rows[0]) + heights > 90) & (np.abs(rows[0]) < 90)
        # Euler and Maclaurin's end correction: the midpoint rule gives a polar cap a twelfth too much.
        heights = (np.sin(north) - np.sin(south)) * np.where(polar, 11 / 12, 1)
    return np.outer(heights, _widths(columns, grid.period)).ravel()


def _kernel(distances: Float[Array, "points points"], sizes: np.ndarray, radius: Leaf) -> Float[Array, "points points"]:
    """W, such that W Wᵀ has a unit diagonal and is near exp(-r² / 2σ²): two Gaussians of σ / √2, convolved.

    Unlike the Gaussian itself, that product is a valid correlation on a ring or a sphere.
    """
    kernel = _gaussian(distances, radius) * jnp.asarray(np.sqrt(sizes / sizes.max()), distances.dtype)
    return kernel * jax.lax.rsqrt((kernel**2).sum(1, keepdims=True))
