"""Spherical harmonics with triangular truncation on a Gaussian grid.

Coefficients are real arrays `[..., part, m, n]`: the real and the imaginary part, the zonal wavenumber m, and
n = l - m for the total wavenumber l. A field is Σ c_m Re[X exp(i m λ)] P_lm(sin φ), with c_0 = 1, c_m = 2 and
∫ P² d(sin φ) = 1. There is room for l = truncation + 1, which meridional derivatives reach.

Both halves of a transform are real matrix products. The Fourier half covers 180° of longitude, for even and
odd m apart, since the other 180° differ only in the sign of the odd waves; so m has an even number of values.
A field of eight levels stays in a core's cache throughout, which gains more than larger products would.

The Fourier products are a third quicker with longitude before latitude, since they then transpose neither factor.
A turned sphere leaves its fields so, as `[..., lon, lat]`.

On an accelerator those folds and turns would each be a pass over memory, so there a transform is two plain products.
"""

import functools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import matmul
from ..._xla import end_kernel, keep_in_memory, on_accelerator
from ._constants import EARTH_RADIUS

Spectral: TypeAlias = Float[Array, "... 2 m n"]
Gridded: TypeAlias = Float[Array, "... lat lon"]

_HALF_TURN = np.array([1.0, -1.0])  # What 180° of longitude does to even and to odd waves.


def gaussian_latitudes(count: int) -> Float[np.ndarray, " lat"]:
    """The latitudes in degrees, from south to north."""
    return np.degrees(np.arcsin(np.polynomial.legendre.leggauss(count)[0]))


def sphere(truncation: int, *, turned: bool = False) -> "Sphere":
    """The tables for a truncation."""
    return _sphere(truncation, turned, on_accelerator(), jnp.result_type(float))


@functools.cache
def _sphere(truncation: int, turned: bool, plain: bool, precision: np.dtype) -> "Sphere":
    """Each precision has its own tables, since JAX remembers the one in which it first met a NumPy array."""
    return _PlainSphere(truncation) if plain else Sphere(truncation, turned)


class Sphere:
    """Transforms and derivatives on the smallest grid, in eights of longitudes, that is free of aliasing."""

    def __init__(self, truncation: int, turned: bool = False) -> None:
        self.turned = turned
        longitude_count = -(-(3 * truncation + 1) // 8) * 8
        self.shape = (longitude_count // 2, longitude_count)
        self.longitudes = np.arange(longitude_count) * 360 / longitude_count
        self.latitudes = gaussian_latitudes(self.shape[0])
        sine, self.weights = np.polynomial.legendre.leggauss(self.shape[0])
        cosine = np.sqrt(1 - sine**2)
        self.sine, self.secant = (x if turned else x[:, None] for x in (sine, 1 / cosine))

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
        # SPEEDY's analysis stops at n = truncation, which leaves out the last zonal mode.
        self._analysis = (legendre * self.weights * (n <= truncation)[:, None]).transpose(0, 2, 1)

        angle = _even_waves_first(m) * np.radians(self.longitudes[: longitude_count // 2])
        waves = np.stack([np.cos(angle), -np.sin(angle)], axis=1)
        self._fourier_analysis = waves.reshape(2, len(m), -1) / longitude_count
        self._fourier_synthesis = np.concatenate([waves[:1], 2 * waves[1:]]).reshape(2, len(m), -1).swapaxes(1, 2)

        self._zonal_factor = np.stack([-m, m]) / EARTH_RADIUS
        eastward = waves[:, ::-1] * _even_waves_first(self._zonal_factor.swapaxes(0, 1)) / longitude_count
        self._fourier_transport = np.concatenate([self._fourier_analysis, -eastward.reshape(2, len(m), -1)], axis=2)
        has_higher = n < n[-1]
        self._gradient_factors = np.stack([(1 - total) * epsilon, (total + 2) * epsilon_next * has_higher])
        # Integration by parts turns a meridional derivative of a flux into one of the Legendre functions.
        self._flux_factors = np.stack([-(total + 1) * epsilon, total * epsilon_next * has_higher])
        padded = np.pad(self._analysis / cosine[:, None], [(0, 0), (0, 0), (1, 1)]) / EARTH_RADIUS
        lower, higher = self._flux_factors[:, :, None]
        self._northward_analysis = lower * padded[..., :-2] + higher * padded[..., 2:]

    def to_grid(self, coefficients: Spectral, factor: float | np.ndarray = 1.0) -> Gridded:
        """The field with these coefficients, times a number or a `factor` for each latitude."""
        *leading, _, m, n = coefficients.shape
        by_wave = keep_in_memory(coefficients).reshape(-1, 2, m // 2, 2, n).transpose(3, 2, 1, 0, 4).reshape(m, -1, n)
        fourier = matmul(by_wave, _even_waves_first(self._synthesis)).reshape(2, m, -1)
        latitudes, longitudes = self.shape
        sums = matmul(self._fourier_synthesis, fourier)
        even, odd = sums.reshape(2, longitudes // 2, -1, latitudes).swapaxes(1, 2)
        field = (even[:, None] + _HALF_TURN[:, None, None] * odd[:, None]) * np.ravel(factor)
        field = keep_in_memory(field).reshape(*leading, longitudes, latitudes)
        return field if self.turned else keep_in_memory(field.swapaxes(-1, -2))

    def to_spectral(self, field: Gridded) -> Spectral:
        """The coefficients of a field, up to the truncation."""
        return self._analyse([field], self._fourier_analysis, self._analysis) * self.is_resolved

    def zonal_mean(self, coefficients: Spectral) -> Float[Array, "... lat 1"]:
        """The zonal mean of the field with these coefficients."""
        return jnp.expand_dims(matmul(coefficients[..., 0, 0, :], self._synthesis[0]), -2 if self.turned else -1)

    def gradient(self, coefficients: Spectral) -> tuple[Gridded, Gridded]:
        """The eastward and the northward derivative, per metre."""
        slopes = jnp.stack([self._eastward(coefficients), _couple(coefficients, self._gradient_factors)])
        eastward, northward = self.to_grid(slopes, self.secant)
        return eastward, northward

    def winds(self, vorticity: Spectral, divergence: Spectral) -> tuple[Gridded, Gridded]:
        """(u, v) = k × ∇ψ + ∇χ, where ∇²ψ is the vorticity and ∇²χ the divergence."""
        u, v = self.wind_coefficients(vorticity, divergence)
        return self.to_grid(u, self.secant), self.to_grid(v, self.secant)

    def wind_coefficients(self, vorticity: Spectral, divergence: Spectral) -> tuple[Spectral, Spectral]:
        """Those of u cos φ and v cos φ."""
        padded = np.pad(self._inverse_laplacian, [(0, 0), (1, 1)])
        northward = self._gradient_factors * np.stack([padded[:, :-2], padded[:, 2:]])
        return (
            self._eastward(divergence, self._inverse_laplacian) - _couple(vorticity, northward),
            self._eastward(vorticity, self._inverse_laplacian) + _couple(divergence, northward),
        )

    def curl_and_divergence(self, eastward: Gridded, northward: Gridded) -> tuple[Spectral, Spectral]:
        """The curl and the divergence of a vector field, up to the truncation."""
        u, v = (self._analyse([x * self.secant], self._fourier_analysis, self._analysis) for x in (eastward, northward))
        factors = self._flux_factors * self.is_resolved
        return (
            self._eastward(v, self.is_resolved) - _couple(u, factors),
            self._eastward(u, self.is_resolved) + _couple(v, factors),
        )

    def budget(self, source: Gridded, eastward: Gridded, northward: Gridded) -> Spectral:
        """A source less the divergence of a flux, up to the truncation."""
        zonal = self._analyse([source, eastward * self.secant], self._fourier_transport, self._analysis)
        return (zonal - self._analyse([northward], self._fourier_analysis, self._northward_analysis)) * self.is_resolved

    def _eastward(self, coefficients: Spectral, factor: float | np.ndarray = 1.0) -> Spectral:
        """The product with i m / a, and with a real factor."""
        return coefficients[..., ::-1, :, :] * (self._zonal_factor * factor)

    def _analyse(self, fields: list[Gridded], waves: np.ndarray, legendre: np.ndarray) -> Spectral:
        """The sum of the transforms of some fields. `waves` holds the Fourier table of each, side by side."""

        def fold(field: Gridded) -> Float[Array, "parity x level lat"]:
            halves = (field if self.turned else field.swapaxes(-1, -2)).reshape(-1, 2, self.shape[1] // 2, latitudes)
            first, second = halves.transpose(1, 2, 0, 3)
            return first + _HALF_TURN[:, None, None, None] * second

        m, latitudes, n = legendre.shape
        folded = keep_in_memory(jnp.concatenate([fold(field) for field in fields], axis=1))
        fourier = matmul(waves, folded.reshape(*folded.shape[:2], -1))
        by_wave = matmul(fourier.reshape(m, -1, latitudes), _even_waves_first(legendre))
        coefficients = by_wave.reshape(2, m // 2, 2, -1, n).transpose(3, 2, 1, 0, 4)
        return keep_in_memory(coefficients).reshape(*fields[0].shape[:-2], 2, m, n)


class _PlainSphere(Sphere):
    """The same transforms, in which the waves lead both products. So no array is transposed, even under `vmap`."""

    def __init__(self, truncation: int) -> None:
        super().__init__(truncation)
        angle = np.arange(len(self._synthesis))[:, None] * np.radians(self.longitudes)
        waves = np.stack([np.cos(angle), -np.sin(angle)])
        self._fourier_synthesis = waves * np.where(self.is_zonal, 1, 2)
        self._fourier_analysis = waves / len(self.longitudes)
        self._fourier_transport = np.concatenate([waves, -waves[::-1] * self._zonal_factor], 2) / len(self.longitudes)

    def to_grid(self, coefficients: Spectral, factor: float | np.ndarray = 1.0) -> Gridded:
        legendre = jnp.asarray(np.stack([self._synthesis * np.ravel(factor)] * 2), coefficients.dtype)
        part = coefficients.ndim - 3
        axes = ((part + 2,), (2,)), ((part, part + 1), (0, 1))
        fourier = lax.dot_general(coefficients, legendre, axes, "highest")
        return jnp.tensordot(fourier, self._fourier_synthesis, ((0, 1), (0, 1)), precision="highest")

    def _analyse(self, fields: list[Gridded], waves: np.ndarray, legendre: np.ndarray) -> Spectral:
        pairs = zip(np.split(waves, len(fields), 2), end_kernel(fields), strict=True)
        fourier = functools.reduce(jnp.add, (jnp.tensordot(*pair, (2, -1), precision="highest") for pair in pairs))
        axes = ((fourier.ndim - 1,), (2,)), ((0, 1), (0, 1))
        by_wave = lax.dot_general(fourier, jnp.asarray(np.stack([legendre] * 2), fourier.dtype), axes, "highest")
        return jnp.moveaxis(by_wave, (0, 1), (-3, -2))


def _couple(coefficients: Spectral, factors: Float[np.ndarray, "2 m n"]) -> Spectral:
    """A meridional derivative: the coefficients of l - 1 and of l + 1 with these factors, over the radius.

    The flat array is shifted, which vectorises. What that brings in at the end of a row has a factor of zero.
    """
    zero, flat = jnp.zeros(1, coefficients.dtype), coefficients.ravel()
    padded = jnp.pad(flat, 1) if on_accelerator() else keep_in_memory(jnp.concatenate([zero, flat, zero]))
    lower, higher = padded[:-2].reshape(coefficients.shape), padded[2:].reshape(coefficients.shape)
    return factors[0] / EARTH_RADIUS * lower + factors[1] / EARTH_RADIUS * higher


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
