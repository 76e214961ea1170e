"""Spherical harmonics with triangular truncation on a Gaussian grid.

Coefficients are real arrays `[..., part, m, n]`: the real and the imaginary part, the zonal wavenumber m, and
n = l - m for the total wavenumber l. A field is Σ c_m Re[X exp(i m λ)] P_lm(sin φ), with c_0 = 1, c_m = 2 and
∫ P² d(sin φ) = 1. There is room for l = truncation + 1, which meridional derivatives reach.

Both halves of a transform are real matrix products. The Fourier half covers 180° of longitude, for even and
odd m apart, since the other 180° differ only in the sign of the odd waves; so m has an even number of values.
A field of eight levels stays in a core's cache throughout, which gains more than larger products would.
"""

import functools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import einsum, matmul
from ..._xla import keep_in_memory
from ._constants import EARTH_RADIUS

Spectral: TypeAlias = Float[Array, "... 2 m n"]
Gridded: TypeAlias = Float[Array, "... lat lon"]

_HALF_TURN = np.array([1.0, -1.0])  # What 180° of longitude does to even and to odd waves.


def gaussian_latitudes(count: int) -> Float[np.ndarray, " lat"]:
    """The latitudes in degrees, from south to north."""
    return np.degrees(np.arcsin(np.polynomial.legendre.leggauss(count)[0]))


def sphere(truncation: int) -> "Sphere":
    """The tables for a truncation."""
    return _sphere(truncation, jnp.result_type(float))


@functools.cache
def _sphere(truncation: int, precision: np.dtype) -> "Sphere":
    """Each precision has its own tables, since JAX remembers the one in which it first met a NumPy array."""
    return Sphere(truncation)


class Sphere:
    """Transforms and derivatives on the smallest grid, in eights of longitudes, that is free of aliasing."""

    def __init__(self, truncation: int) -> None:
        longitude_count = -(-(3 * truncation + 1) // 8) * 8
        self.shape = (longitude_count // 2, longitude_count)
        self.longitudes = np.arange(longitude_count) * 360 / longitude_count
        self.latitudes = gaussian_latitudes(self.shape[0])
        sine, self.weights = np.polynomial.legendre.leggauss(self.shape[0])
        cosine = np.sqrt(1 - sine**2)
        self.sine, self.cosine = sine[:, None], cosine[:, None]

        m = np.arange(truncation // 2 * 2 + 2)[:, None]
        n = np.arange(truncation + 2)
        total = m + n
        self.is_zonal = m == 0
        self.is_resolved = total <= truncation
        self.is_wave = total > 0
        self.minus_laplacian = total * (total + 1) / EARTH_RADIUS**2
        self.relative_scale = total * (total + 1) / (truncation * (truncation + 1))
        self._inverse_laplacian = -(self.is_wave / np.where(self.is_wave, self.minus_laplacian, 1))

        # sin φ P_l = ε_l P_(l-1) + ε_(l+1) P_(l+1)
        epsilon, epsilon_next = (np.sqrt((k**2 - m**2) / (4 * k**2 - 1)) for k in (total, total + 1))
        legendre = (
            _legendre_functions(epsilon, sine, cosine) * ((total <= truncation + 1) & (m <= truncation))[..., None]
        )
        self._synthesis = legendre
        self._vector_synthesis = legendre / cosine
        # SPEEDY's analysis stops at n = truncation, which leaves out the last zonal mode.
        self._analysis = (legendre * self.weights * (n <= truncation)[:, None]).transpose(0, 2, 1)
        self._vector_analysis = self._analysis / cosine[:, None]

        angle = _even_waves_first(m) * np.radians(self.longitudes[: longitude_count // 2])
        waves = np.stack([np.cos(angle), -np.sin(angle)], axis=1)
        self._fourier_analysis = waves.reshape(2, len(m), -1) / longitude_count
        self._fourier_synthesis = np.concatenate([waves[:1], 2 * waves[1:]]).reshape(2, len(m), -1)

        self._zonal_factor = np.stack([-m, m]) / EARTH_RADIUS
        self._gradient_factors = np.stack([(1 - total) * epsilon, (total + 2) * epsilon_next]) / EARTH_RADIUS
        # Integration by parts turns a meridional derivative of a flux into one of the Legendre functions.
        padded = np.pad(self._vector_analysis, [(0, 0), (0, 0), (1, 1)]) / EARTH_RADIUS
        lower, higher = ((total + 1) * epsilon)[:, None], (total * epsilon_next)[:, None]
        self._northward_analysis = higher * padded[..., 2:] - lower * padded[..., :-2]

    def to_grid(self, coefficients: Spectral) -> Gridded:
        """The field with these coefficients."""
        return self._synthesise(coefficients, self._synthesis)

    def to_spectral(self, field: Gridded) -> Spectral:
        """The coefficients of a field, up to the truncation."""
        return self._analyse(field, self._analysis) * self.is_resolved

    def zonal_mean(self, coefficients: Spectral) -> Float[Array, "... lat 1"]:
        """The zonal mean of the field with these coefficients."""
        return matmul(coefficients[..., 0, 0, :], self._synthesis[0])[..., None]

    def gradient(self, coefficients: Spectral) -> tuple[Gridded, Gridded]:
        """The eastward and the northward derivative, per metre."""
        return (
            self._synthesise(self._eastward(coefficients), self._vector_synthesis),
            self._synthesise(self._northward(coefficients), self._vector_synthesis),
        )

    def winds(self, vorticity: Spectral, divergence: Spectral) -> tuple[Gridded, Gridded]:
        """(u, v) = k × ∇ψ + ∇χ, where ∇²ψ is the vorticity and ∇²χ the divergence."""
        stream, potential = vorticity * self._inverse_laplacian, divergence * self._inverse_laplacian
        u = self._eastward(potential) - self._northward(stream)
        v = self._eastward(stream) + self._northward(potential)
        return self._synthesise(u, self._vector_synthesis), self._synthesise(v, self._vector_synthesis)

    def curl_and_divergence(self, eastward: Gridded, northward: Gridded) -> tuple[Spectral, Spectral]:
        """The curl and the divergence of a vector field, up to the truncation."""
        curl = self._eastward(self._analyse(northward, self._vector_analysis))
        curl -= self._analyse(eastward, self._northward_analysis)
        return curl * self.is_resolved, self.divergence(eastward, northward)

    def divergence(self, eastward: Gridded, northward: Gridded) -> Spectral:
        """The divergence of a vector field, up to the truncation."""
        zonal = self._eastward(self._analyse(eastward, self._vector_analysis))
        return (zonal + self._analyse(northward, self._northward_analysis)) * self.is_resolved

    def _eastward(self, coefficients: Spectral) -> Spectral:
        """The product with i m / a."""
        return coefficients[..., ::-1, :, :] * self._zonal_factor

    def _northward(self, coefficients: Spectral) -> Spectral:
        """cos φ times the northward derivative, which couples l to l - 1 and l + 1."""
        unpadded = [(0, 0)] * (coefficients.ndim - 1)
        lower = jnp.pad(coefficients[..., :-1], [*unpadded, (1, 0)])
        higher = jnp.pad(coefficients[..., 1:], [*unpadded, (0, 1)])
        return self._gradient_factors[0] * lower + self._gradient_factors[1] * higher

    def _synthesise(self, coefficients: Spectral, legendre: np.ndarray) -> Gridded:
        *leading, _, m, n = coefficients.shape
        by_wave = keep_in_memory(coefficients).reshape(-1, 2, m // 2, 2, n).transpose(3, 2, 1, 0, 4).reshape(m, -1, n)
        fourier = matmul(by_wave, _even_waves_first(legendre)).reshape(2, m, -1)
        even, odd = einsum("pwr,pwx->prx", fourier, self._fourier_synthesis)
        field = even[:, None] + _HALF_TURN[:, None] * odd[:, None]
        return keep_in_memory(field).reshape(*leading, *self.shape)

    def _analyse(self, field: Gridded, legendre: np.ndarray) -> Spectral:
        m, latitude_count, n = legendre.shape
        halves = field.reshape(-1, 2, self.shape[1] // 2)
        folded = keep_in_memory(halves[:, 0] + _HALF_TURN[:, None, None] * halves[:, 1])
        fourier = einsum("pwx,prx->pwr", self._fourier_analysis, folded)
        by_wave = matmul(fourier.reshape(m, -1, latitude_count), _even_waves_first(legendre))
        coefficients = by_wave.reshape(2, m // 2, 2, -1, n).transpose(3, 2, 1, 0, 4)
        return coefficients.reshape(*field.shape[:-2], 2, m, n)


def _even_waves_first(table: Float[np.ndarray, "m ..."]) -> Float[np.ndarray, "m ..."]:
    return np.concatenate([table[0::2], table[1::2]])


def _legendre_functions(
    epsilon: Float[np.ndarray, "m n"], sine: np.ndarray, cosine: np.ndarray
) -> Float[np.ndarray, "m n lat"]:
    """The normalised functions P_lm, by recurrence in l from the sectoral functions P_mm."""
    m = np.arange(len(epsilon))[:, None]
    norm = np.sqrt(np.cumprod((2 * m + 1) / np.maximum(2 * m, 1), axis=0) / 2)
    functions = [np.zeros((len(m), len(sine))), norm * cosine**m]
    for n in range(1, epsilon.shape[1]):
        functions.append((sine * functions[-1] - epsilon[:, [n - 1]] * functions[-2]) / epsilon[:, [n]])
    return np.stack(functions[1:], axis=1)
