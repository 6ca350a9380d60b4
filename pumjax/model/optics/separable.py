"""Fourier sums between any two even grids, one axis at a time: by matrices if they are small, and else by FFTs."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from pumjax._core.arithmetic import einsum, norm, scale, turns
from pumjax._core.matrices import eigh

_MATRIX_SIZE = 128  # Of `FourierSum.size`. Up to here a matrix is the faster on a CPU.
_POWER_STEPS = 200  # They find a gain that stands out from the others by 2%.

Planes = Complex[Array, "frame y x"]
Samples = Complex[Array, "frame sample y x"]
"""Several samples of each pixel: all pairs of one along the rows and one along the columns."""


class FourierSum(NamedTuple):
    """``out[s, a] = Σ_t after[t, s, a] · Σ_k exp(2πi·rate·targets[s, a]·sources[k]) · before[t, k] · in[k]``.

    Sources and targets lie 1 apart. A frame axis has length 1 if all frames share it.
    """

    rate: Float[Array, " frame"]
    sources: Float[np.ndarray, " source"]
    targets: Float[Array, "sample target"]
    before: Complex[Array, "frame term source"]
    after: Complex[Array, "frame term sample target"]

    @property
    def size(self) -> float:
        """The entries of its matrix for each number that its FFTs would transform."""
        (terms, sources), targets = self.before.shape[1:], self.targets.shape[1]
        return sources * targets / (sources + targets) / terms

    def matrix(self) -> Complex[Array, "frame sample target source"]:
        """Return the sum as a matrix."""
        waves = turns(self.rate[:, None, None, None] * self.targets[None, ..., None] * self.sources[None, None, None])
        return waves * jnp.sum(self.after[..., None] * self.before[:, :, None, None], axis=1)

    def chirp(self) -> "Chirp":
        """Return the sum as a convolution, by ``2uv = u² + v² − (u − v)²`` (Bluestein, 1970)."""
        from scipy.fft import next_fast_len  # Slow to import, and only large frames need it.

        def of_squares(places: Array) -> Array:
            return turns(self.rate[:, None, None] / 2 * places[None] ** 2)

        count = self.targets.shape[1]
        length = next_fast_len(len(self.sources) + count - 1, real=True)
        lags = np.roll(np.arange(count - length, count), count).astype(self.sources.dtype)
        kernel = of_squares(self.targets[:, :1] - self.sources[0] + lags[None]).conj()
        before = self.before * of_squares(jnp.asarray(self.sources)[None])
        return Chirp(before, jnp.fft.fft(kernel), self.after * of_squares(self.targets)[:, None])

    def largest_gain(self, weights: Float[Array, " target"]) -> Float[Array, ""]:
        """Return the largest eigenvalue of ``A†WA``, for a sum A that all frames share."""
        weighted = lax.stop_gradient(self._replace(after=scale(self.after, jnp.sqrt(weights)[None, None, None])))
        if self.size <= _MATRIX_SIZE:
            matrix = weighted.matrix().reshape(-1, len(self.sources))
            return eigh(einsum("ka,kb->ab", matrix.conj(), matrix))[0][-1]
        chirp, start = weighted.chirp(), np.random.default_rng(0).normal(size=(1, 1, len(self.sources)))

        def amplified(_: int, x: Array) -> Array:
            return chirp.adjoint(chirp.forward(scale(x, 1 / norm(x))))

        return norm(lax.fori_loop(0, _POWER_STEPS, amplified, jnp.asarray(start, chirp.kernel.dtype)))


class Chirp(NamedTuple):
    """A `FourierSum` along the last axis, as a chirp-z transform."""

    before: Complex[Array, "frame term source"]
    kernel: Complex[Array, "frame sample frequency"]
    after: Complex[Array, "frame term sample target"]

    def forward(self, x: Complex[Array, "frame line source"]) -> Complex[Array, "frame sample line target"]:
        """Return the sums."""
        spectrum = jnp.fft.fft(x[:, None] * self.before[:, :, None], self.kernel.shape[-1])
        sums = jnp.fft.ifft(spectrum[:, :, None] * self.kernel[:, None, :, None])[..., : self.after.shape[-1]]
        return jnp.sum(sums * self.after[..., None, :], axis=1)

    def adjoint(self, y: Complex[Array, "frame sample line target"]) -> Complex[Array, "frame line source"]:
        """Return the adjoint of `forward`."""
        spectrum = jnp.fft.fft(y[:, None] * self.after[..., None, :].conj(), self.kernel.shape[-1])
        sums = jnp.fft.ifft(jnp.sum(spectrum * self.kernel[:, None, :, None].conj(), axis=2))
        return jnp.sum(sums[..., : self.before.shape[-1]] * self.before[:, :, None].conj(), axis=1)


class Chirps(NamedTuple):
    """A `Chirp` for each axis."""

    rows: Chirp
    columns: Chirp

    def forward(self, x: Planes) -> Samples:
        """Transform both axes."""
        for axis in self:
            lines = x.swapaxes(-1, -2)
            x = axis.forward(lines.reshape(len(x), -1, lines.shape[-1]))
            x = x.reshape(len(x), -1, lines.shape[-2], x.shape[-1])
        return x

    def adjoint(self, y: Samples) -> Planes:
        """Return the adjoint of `forward`."""
        for axis in reversed(self):
            lines = axis.adjoint(y.reshape(len(y), axis.kernel.shape[1], -1, y.shape[-1]))
            y = lines.reshape(len(y), -1, y.shape[-2], lines.shape[-1]).swapaxes(-1, -2)
        return y[:, 0]


class Matrices(NamedTuple):
    """A matrix for each axis. `Chirps` describes the methods."""

    rows: Complex[Array, "frame sample target source"]
    columns: Complex[Array, "frame sample target source"]

    def forward(self, x: Planes) -> Samples:
        x = contract("jtbl,jsal->jstab", self.columns, contract("jsak,jkl->jsal", self.rows, x))
        return x.reshape(len(x), -1, *x.shape[-2:])

    def adjoint(self, y: Samples) -> Planes:
        y = y.reshape(len(y), self.rows.shape[1], self.columns.shape[1], *y.shape[-2:])
        return contract("jsak,jsal->jkl", self.rows.conj(), contract("jtbl,jstab->jsal", self.columns.conj(), y))


Separable = Matrices | Chirps


def separable(rows: FourierSum, columns: FourierSum) -> Separable:
    """Return the faster form of two sums. The other has the same map, but may order a pixel's samples otherwise."""
    if math.sqrt(rows.size * columns.size) <= _MATRIX_SIZE:
        return Matrices(rows.matrix(), columns.matrix())
    return Chirps(rows.chirp(), columns.chirp())


def contract(spec: str, matrix: Array, x: Array) -> Array:
    """Return a complex ``einsum`` from one real one, which a CPU runs about three times faster."""
    first, second, result = spec.replace("->", ",").split(",")
    block = jnp.array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    return lax.complex(*einsum(f"PQ{first},Q{second}->P{result}", block, jnp.stack([x.real, x.imag])))
