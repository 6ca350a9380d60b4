"""Fourier sums between any two even grids, one axis at a time: by matrices if they are small, and else by FFTs."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from pumjax._core.arithmetic import as_complex, einsum, norm, scale, turns
from pumjax._core.arrays import stop_gradient, xp
from pumjax._core.control import repeat
from pumjax._core.matrices import eigh
from pumjax._core.shapes import Array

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
        return waves * xp.sum(self.after[..., None] * self.before[:, :, None, None], axis=1)

    def chirp(self) -> "Chirp":
        """Return the sum as a convolution, by ``2uv = u² + v² − (u − v)²`` (Bluestein, 1970)."""
        from scipy.fft import next_fast_len  # Slow to import, and only large frames need it.

        def of_squares(places: Array) -> Array:
            return turns(self.rate[:, None, None] / 2 * places[None] ** 2)

        count = self.targets.shape[1]
        length = next_fast_len(len(self.sources) + count - 1, real=True)
        lags = np.roll(np.arange(count - length, count), count).astype(self.sources.dtype)
        kernel = of_squares(self.targets[:, :1] - self.sources[0] + lags[None]).conj()
        before = self.before * of_squares(xp.asarray(self.sources)[None])
        return Chirp(before, xp.fft.fft(kernel), self.after * of_squares(self.targets)[:, None])

    def largest_gain(self, weights: Float[Array, " target"]) -> Float[Array, ""]:
        """Return the largest eigenvalue of ``A†WA``, for a sum A that all frames share."""
        weighted = stop_gradient(self._replace(after=scale(self.after, xp.sqrt(weights)[None, None, None])))
        if self.size <= _MATRIX_SIZE:
            matrix = weighted.matrix().reshape(-1, len(self.sources))
            return eigh(einsum("ka,kb->ab", matrix.conj(), matrix))[0][-1]
        chirp, start = weighted.chirp(), np.random.default_rng(0).normal(size=(1, 1, len(self.sources)))

        def amplified(x: Array) -> Array:
            return chirp.adjoint(chirp.forward(scale(x, 1 / norm(x))))

        return norm(repeat(_POWER_STEPS, amplified, start.astype(chirp.kernel.dtype) + 0 * chirp.kernel[:, :1, :1]))


class Chirp(NamedTuple):
    """A `FourierSum` along the last axis, as a chirp-z transform."""

    before: Complex[Array, "frame term source"]
    kernel: Complex[Array, "frame sample frequency"]
    after: Complex[Array, "frame term sample target"]

    def forward(self, x: Complex[Array, "frame line source"]) -> Complex[Array, "frame sample line target"]:
        """Return the sums."""
        spectrum = xp.fft.fft(x[:, None] * self.before[:, :, None], self.kernel.shape[-1])
        sums = xp.fft.ifft(spectrum[:, :, None] * self.kernel[:, None, :, None])[..., : self.after.shape[-1]]
        return xp.sum(sums * self.after[..., None, :], axis=1)

    def adjoint(self, y: Complex[Array, "frame sample line target"]) -> Complex[Array, "frame line source"]:
        """Return the adjoint of `forward`."""
        spectrum = xp.fft.fft(y[:, None] * self.after[..., None, :].conj(), self.kernel.shape[-1])
        sums = xp.fft.ifft(xp.sum(spectrum * self.kernel[:, None, :, None].conj(), axis=2))
        return xp.sum(sums[..., : self.before.shape[-1]] * self.before[:, :, None].conj(), axis=1)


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
    """A complex matrix for each axis, as a real one of twice the size, which a CPU runs about three times faster.

    `Chirps` describes the methods.
    """

    rows: Float[Array, "frame sample target 2 2 source"]
    columns: Float[Array, "frame sample target 2 2 source"]

    def forward(self, x: Planes) -> Samples:
        half = einsum("jsaPQk,jQkl->jsaPl", self.rows, xp.stack([x.real, x.imag], 1))
        y = einsum("jsaQl,jtbPQl->jstabP", half, self.columns)
        return as_complex(y[..., 0], y[..., 1]).reshape(len(y), -1, *y.shape[3:5])

    def adjoint(self, y: Samples) -> Planes:
        y = y.reshape(len(y), self.rows.shape[1], self.columns.shape[1], *y.shape[-2:])
        half = einsum("jstabP,jtbPQl->jsaQl", xp.stack([y.real, y.imag], -1), self.columns)
        x = einsum("jsaPQk,jsaPl->jQkl", self.rows, half)
        return as_complex(x[:, 0], x[:, 1])


def matrices(rows: Array, columns: Array) -> Matrices:
    """Return two complex matrices of the shape (frame, sample, target, source) as a transform."""

    def as_real(z: Array) -> Array:
        return xp.stack([xp.stack([z.real, -z.imag], -2), xp.stack([z.imag, z.real], -2)], -3)

    return Matrices(as_real(rows), as_real(columns))


Separable = Matrices | Chirps


def separable(rows: FourierSum, columns: FourierSum) -> Separable:
    """Return the faster form of two sums. The other has the same map, but may order a pixel's samples otherwise."""
    if math.sqrt(rows.size * columns.size) <= _MATRIX_SIZE:
        return matrices(rows.matrix(), columns.matrix())
    return Chirps(rows.chirp(), columns.chirp())
