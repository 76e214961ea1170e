"""Covariances for 4D-Var, each as a transform U from white control variables, with B = U Uᵀ."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import Leaf, as_leaf, centre, check_range, einsum, in_range, is_traced, matmul
from .._errors import InputError
from .._xla import with_guards
from ..analysis._ensemble import Ensemble
from ..analysis._inflation import Multiplicative, per_field
from ..geometry._grid import Grid, distance, point_positions

_MOST_PAIRS = 20_000**2
_FEWEST_POINTS_FOR_FFT, _FEWEST_COLUMNS_FOR_FFT = 1000, 32

Root = Callable[[Float[Array, "*lead points"]], Float[Array, "*lead points"]]


class Transform(NamedTuple):
    """A zero control, and the linear map from a control and the members to one member's increments."""

    zero: PyTree
    increments: Callable[[PyTree, Ensemble | None], Ensemble]


class Covariance(eqx.Module):
    """A covariance of the state's fields and the parameters together."""

    @property
    def needs_ensemble(self) -> bool:
        """Whether it is made from members."""
        return False

    @abc.abstractmethod
    def transform(self, like: Ensemble, grid: Grid | None) -> Transform:
        """Its square root, for fields with the shapes of the ensemble `like`."""


def a_covariance(name: str, *, optional: bool = False) -> Callable[[Any], Any]:
    """The converter of a field that holds a covariance."""

    def check(value: Any) -> Any:
        if not isinstance(value, Covariance) and not (optional and value is None):
            raise InputError(
                f"{name} must be a covariance such as StaticCovariance(std) or MatrixCovariance(matrix), "
                f"not {type(value).__name__}."
            )
        return value

    return check


def _check_radius(radius: ArrayLike | None) -> Leaf | None:
    if radius is not None and np.ndim(radius):
        raise InputError("A radius must be one number.")
    return check_range(radius, "radius", above=0)


class StaticCovariance(Covariance):
    """A fixed covariance: a standard deviation for each value, and a Gaussian correlation within each field.

    Args:
        state, parameters: The standard deviations: one number, an array of a field's shape, or a pytree with
            one of those per field. Zero holds a value fixed.
        radius: The σ of the correlation exp(-r² / 2σ²), in the grid's unit of distance. None is none.
        vertical_radius: The same along the grid's levels.
    """

    state: PyTree[Leaf] = eqx.field(converter=in_range("The state's standard deviation", least=0))
    parameters: PyTree[Leaf] = eqx.field(default=0.0, converter=in_range("The parameters' standard deviation", least=0))
    radius: Leaf | None = eqx.field(default=None, kw_only=True, converter=_check_radius)
    vertical_radius: Leaf | None = eqx.field(default=None, kw_only=True, converter=_check_radius)

    def transform(self, like: Ensemble, grid: Grid | None) -> Transform:
        std = per_field(self, like)
        roots = _CorrelationRoot(grid, self.radius, self.vertical_radius, jax.tree.leaves(like)[0].dtype)

        def increments(control: Ensemble, _: Ensemble | None) -> Ensemble:
            return jax.tree.map(lambda white, std: std * roots.correlate(white), control, std)

        return Transform(jax.tree.map(jnp.zeros_like, std), increments)


class MatrixCovariance(Covariance):
    """A fixed covariance that is written out in full. It may be singular.

    Args:
        matrix: Of the state's values, then the parameters', flattened in the order of `jax.tree.leaves`. One
            that covers only the state holds the parameters fixed.
        scale: A factor on it.
    """

    root: Leaf
    scale: Leaf

    def __init__(self, matrix: ArrayLike, scale: ArrayLike = 1.0) -> None:
        matrix = as_leaf(matrix, "matrix")
        check_range(matrix, "matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise InputError(f"matrix must be square, not of shape {matrix.shape}.")
        self.root = jnp.linalg.cholesky(matrix) if is_traced(matrix) else _root(np.asarray(matrix))
        self.scale = check_range(scale, "scale", least=0)

    @classmethod
    def from_samples(cls, state: PyTree, parameters: PyTree = None, scale: ArrayLike = 1.0) -> Self:
        """The covariance of samples on the first axis, such as the outputs of a free run."""
        leaves = [np.atleast_1d(np.asarray(x, float)) for x in jax.tree.leaves((state, parameters))]
        if len(lengths := {len(x) for x in leaves}) != 1 or min(lengths) < 2:
            raise InputError("Every field needs the same number of samples, at least 2, on its first axis.")
        samples = np.concatenate([x.reshape(len(x), -1) for x in leaves], 1)
        return cls(np.atleast_2d(np.cov(samples, rowvar=False)), scale)

    def transform(self, like: Ensemble, grid: Grid | None) -> Transform:
        one = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), like)
        flat, unflatten = ravel_pytree(one)
        size, sizes = len(self.root), sorted({len(ravel_pytree(one.state)[0]), len(flat)})
        if size not in sizes:
            wanted = ", or with the parameters ".join(map(str, sizes))
            raise InputError(f"matrix covers {size} values, but the state has {wanted}.")
        root = (jnp.sqrt(self.scale) * self.root).astype(flat.dtype)

        def increments(control: Array, _: Ensemble | None) -> Ensemble:
            return unflatten(jnp.pad(matmul(root, control), (0, len(flat) - size)))

        return Transform(flat[:size], increments)


class EnsembleCovariance(Covariance):
    """The members' covariance, times a Gaussian of the distance between each two values (Lorenc 2003).

    Args:
        radius, vertical_radius: That Gaussian's σ. None does not localize. A global value is linked to every
            point, by a weight that is near 1 only if the radius spans the grid.
        inflation: Factors on the covariance.
    """

    radius: Leaf | None = eqx.field(default=None, converter=_check_radius)
    vertical_radius: Leaf | None = eqx.field(default=None, converter=_check_radius)
    inflation: Multiplicative = eqx.field(default=None, kw_only=True, converter=lambda given: given or Multiplicative())

    def __check_init__(self) -> None:
        if not isinstance(self.inflation, Multiplicative):
            raise InputError(f"inflation must be a Multiplicative(state, parameters), not {self.inflation!r}.")

    @property
    def needs_ensemble(self) -> bool:
        return True

    def transform(self, like: Ensemble, grid: Grid | None) -> Transform:
        if like.size < 2:
            raise InputError("An ensemble covariance needs at least 2 members.")
        roots = _CorrelationRoot(grid, self.radius, self.vertical_radius, jax.tree.leaves(like)[0].dtype)
        scales = jax.tree.map(lambda x: jnp.sqrt(x / (like.size - 1)), per_field(self.inflation, like))
        levels = 1 if roots.vertical is None else len(roots.vertical)
        points = math.prod(grid.shape) if grid and roots.horizontal else 1

        def increments(control: Array, members: Ensemble | None) -> Ensemble:
            weights = roots.multiply(control)

            def combine(field: Array, scale: Array) -> Array:
                return scale * (centre(field)[1] * roots.place(weights, control, field.shape[1:])).sum(0)

            return jax.tree.map(combine, members, scales)

        return Transform(jnp.zeros((like.size, levels, points), jax.tree.leaves(like)[0].dtype), increments)


class HybridCovariance(Covariance):
    """(1 - weight) × a fixed covariance + weight × an `EnsembleCovariance`."""

    static: Covariance = eqx.field(converter=a_covariance("static"))
    ensemble: Covariance = eqx.field(converter=a_covariance("ensemble"))
    weight: Leaf = eqx.field(default=0.5, converter=in_range("weight", least=0, most=1))

    @property
    def needs_ensemble(self) -> bool:
        return self.static.needs_ensemble or self.ensemble.needs_ensemble

    def transform(self, like: Ensemble, grid: Grid | None) -> Transform:
        parts = self.static.transform(like, grid), self.ensemble.transform(like, grid)
        weight = jnp.asarray(self.weight, jax.tree.leaves(like)[0].dtype)

        def increments(control: tuple, members: Ensemble | None) -> Ensemble:
            both = (part.increments(own, members) for part, own in zip(parts, control, strict=True))
            return jax.tree.map(lambda a, b: jnp.sqrt(1 - weight) * a + jnp.sqrt(weight) * b, *both)

        return Transform(tuple(part.zero for part in parts), increments)


def _root(matrix: np.ndarray) -> np.ndarray:
    """A square root, from the correlations, so that fields of very different size keep their digits."""
    std = np.sqrt(np.abs(matrix.diagonal()), dtype=float)
    scaled = matrix / np.outer(*[np.where(std > 0, std, 1)] * 2)
    values, vectors = np.linalg.eigh(scaled)
    if not np.allclose(scaled, scaled.T, atol=1e-5) or values[0] < -1e-5 * max(values[-1], 1):
        raise InputError("matrix must be symmetric, with no negative eigenvalue.")
    return std[:, None] * vectors * np.sqrt(np.maximum(values, 0))


class _CorrelationRoot:
    """The square roots W of Gaussian correlations along a grid and along its levels. Each is None without a radius."""

    def __init__(self, grid: Grid | None, radius: Leaf | None, vertical_radius: Leaf | None, dtype: np.dtype) -> None:
        self.grid, self.horizontal, self.vertical = grid, None, None
        if radius is not None:
            if grid is None:
                raise InputError("A radius needs a model with a grid.")
            self.horizontal = horizontal_root(grid, radius, dtype)
        if vertical_radius is not None:
            if grid is None or grid.levels is None:
                raise InputError("vertical_radius needs a grid with levels.")
            distances = jnp.asarray(grid.levels[:, None] - grid.levels, dtype)
            self.vertical = _kernel(distances, _widths(grid.levels), vertical_radius)

    def _lies(self, shape: tuple[int, ...]) -> tuple[bool, bool]:
        """Whether a field lies on the grid, and whether at every level."""
        if self.grid is None or shape[-len(self.grid.shape) :] != self.grid.shape:
            return False, False
        levels = self.grid.levels
        return True, levels is not None and shape[: -len(self.grid.shape)][-1:] == levels.shape

    def multiply(self, white: Float[Array, "rows levels points"]) -> Float[Array, "rows levels points"]:
        """The product of W with each row."""
        if self.vertical is not None and white.shape[1] > 1:
            white = einsum("kl,rlp->rkp", self.vertical, white)
        return white if self.horizontal is None else self.horizontal(white)

    def correlate(self, white: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """White noise in a field's shape, correlated as far as the field lies on the grid."""
        local, layered = self._lies(white.shape)
        if not local or self.grid is None:
            return white
        levels = white.shape[-len(self.grid.shape) - 1] if layered else 1
        return self.multiply(white.reshape(-1, levels, math.prod(self.grid.shape))).reshape(white.shape)

    def place(self, weights: Array, white: Array, shape: tuple[int, ...]) -> Float[Array, "members *#shape"]:
        """Each member's weight, of unit variance, at each value of a field. `weights` is `multiply(white)`."""
        local, layered = self._lies(shape)
        if not local or self.grid is None:
            return white.sum((1, 2)).reshape(-1, *[1] * len(shape)) / math.sqrt(white[0].size)
        across = (1,) * len(self.grid.shape) if self.horizontal is None else self.grid.shape
        if self.vertical is not None and not layered:
            weights = weights[:, self.grid.surface, None]
        own = (weights.shape[1], *across) if layered else across
        return weights.reshape(-1, *[1] * (len(shape) - len(own)), *own)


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
