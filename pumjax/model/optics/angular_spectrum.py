"""Free-space propagation between two finite grids, with no wrap-around and no shape that depends on the distance.

Lengths here are in mask pixels. The spectrum is sampled at a fixed number of frequencies, whose spacing follows
the distance. Rays that land too far out to reach the detector are faded out before they can wrap around.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from pumjax._core.arithmetic import abs2, einsum, root, rsqrt, scale, turns
from pumjax._core.arrays import concrete, stop_gradient, xp
from pumjax._core.control import one_by_one
from pumjax._core.programs import program
from pumjax._core.shapes import Array, Field, Shape, Waves
from pumjax.model.optics import physical
from pumjax.model.optics.fft import backpropagate, pad, propagate, roll
from pumjax.model.optics.separable import FourierSum, Separable, matrices, separable

# Diffraction blurs a ray over a Fresnel zone, so the fade starts and ends this many zones beyond the last useful
# ray. Wider margins are more exact, and need more frequencies.
_FADE_START, _FADE_END = 1.5, 4.5
_MARGIN = _FADE_START + _FADE_END
_LEAST_FREQUENCIES = 512  # An impulse response is computed only once, so even a small one gets this many.
_MOST_ON_HOST = 2**21  # Frequencies in all. NumPy would take longer over more than XLA takes to compile.


class Geometry(NamedTuple):
    """The lengths, in metres."""

    wavelength: Array
    distance: Array
    """Shape (J,) or (1,)."""
    pixel: Array
    ratio: Array
    """The detector's pitch over the mask's, on each axis."""
    offset: Array
    """Of the object's middle from the detector's, in detector pixels."""


class Pixels(NamedTuple):
    """The shape of mask and detector pixels."""

    pixelated: bool
    slope: int | None
    """The axis along which the mask's pixels slope, if any."""
    samples: int
    """Points across each detector pixel."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpectralTransform(physical.AreaDetector):
    """To the spectrum, through the transfer function, and to the detector."""

    analysis: Separable
    transfer: Array
    synthesis: Separable
    weight: Array

    def forward(self, waves: Waves) -> Field:
        return self.synthesis.forward(self.analysis.forward(waves)[:, 0] * self.transfer)

    def adjoint(self, field: Field) -> Waves:
        return self.analysis.adjoint((self.synthesis.adjoint(field) * self.transfer.conj())[:, None])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Convolution(physical.AreaDetector):
    """The same map where mask and detector have one pitch: a linear convolution, by FFT."""

    transfer: Array
    """The rolled transform of one pixel's field, shape (J, samples, ...)."""
    weight: Array
    object_shape: Shape = field(metadata={"static": True})
    pattern_shape: Shape = field(metadata={"static": True})

    def forward(self, waves: Waves) -> Field:
        spectrum = propagate(waves, self.transfer.shape[:1:-1])
        return backpropagate(spectrum[:, None] * self.transfer, self.pattern_shape)

    def adjoint(self, field: Field) -> Waves:
        spectrum = propagate(field, self.transfer.shape[:1:-1]) * self.transfer.conj()
        return backpropagate(spectrum.sum(axis=1), self.object_shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FreeSpace:
    """A `Convolution` between two planes of point samples. Arrays may have further axes first."""

    convolution: Convolution

    def forward(self, x: Array) -> Array:
        """Return the field in the second plane."""
        field = self.convolution.forward(x.reshape(-1, *x.shape[-2:]))
        return field.reshape(*x.shape[:-2], *field.shape[-2:])

    def gathered(self, weights: Array) -> Array:
        """Return for each pixel of the first plane the sum of weights in the second, times its light there."""
        transfer = self.convolution.transfer
        of_light = xp.fft.fft2(abs2(xp.fft.ifft2(transfer)))
        stack = weights.reshape(-1, 1, *weights.shape[-2:]).astype(transfer.dtype)
        total = dataclasses.replace(self.convolution, transfer=of_light).adjoint(stack).real
        return xp.maximum(total, 0).reshape(*weights.shape[:-2], *total.shape[-2:])


def free_space(wavelength: Array, distance: Array, pixel: Array, source: Shape, target: Shape) -> FreeSpace:
    """Return the way between two grids that share their middle. A plane wave along the axis keeps its phase."""
    one = xp.ones_like(pixel)
    geometry = Geometry(xp.asarray(wavelength), xp.reshape(distance, 1), xp.asarray(pixel), one, 0 * one)
    whole = convolution(geometry, source, target, Pixels(False, None, 1))
    carrier = turns(stop_gradient(geometry.distance[0] / geometry.wavelength))
    return FreeSpace(dataclasses.replace(whole, transfer=whole.transfer * carrier.conj()))


def frequency_count(extent: float, pixelated: bool) -> int:
    """Return how many frequencies serve at any distance, for rays that move sideways by at most ``extent``.

    They cover the first period of the spectrum, or the first two of a pixelated mask. The worst distance is the
    one at which the steepest of those rays just reaches the end of the fade.
    """
    extent *= 2 if pixelated else 1
    zone = _FADE_END + math.sqrt(_FADE_END**2 + 2 * extent) + 2
    return 8 * math.ceil((2 * extent + _MARGIN * zone) / 8)


class Spectrum(NamedTuple):
    """What a `SpectralTransform` is made from."""

    analysis: list[FourierSum]
    transfer: Array
    synthesis: list[FourierSum]
    weight: Array

    def transform(self) -> SpectralTransform:
        """Return the transform."""
        return SpectralTransform(separable(*self.analysis), self.transfer, separable(*self.synthesis), self.weight)

    def separated(self) -> physical.SeparableTransform:
        """Return it as one matrix for each axis, which is the same where all rays are paraxial."""
        row, column = (side // 2 for side in self.transfer.shape[1:])
        on_axes = self.transfer[:, :, column], self.transfer[:, row] / self.transfer[:, row, column, None]
        both = (
            einsum("jsak,jkn->jsan", synthesis.matrix() * passed[:, None, None], analysis.matrix()[:, 0])
            for synthesis, passed, analysis in zip(self.synthesis, on_axes, self.analysis, strict=True)
        )
        return physical.SeparableTransform(matrices(*both), self.weight)


def sampled_spectrum(
    geometry: Geometry, object_shape: Shape, pattern_shape: Shape, counts: Shape, pixels: Pixels
) -> Spectrum:
    """Sample the way from mask to detector at ``counts`` frequencies on each axis."""
    pixelated, slope, samples = pixels
    real, distance = geometry.distance.dtype, geometry.distance[:, None]
    offsets, shares = physical.pixel_samples(samples, real)
    analysis, synthesis, sines, fades = [], [], [], []
    for axis, (n, m, count) in enumerate(zip(object_shape, pattern_shape, counts, strict=True)):
        pixel, ratio = geometry.pixel[axis], geometry.ratio[axis]
        wavelength, extent = geometry.wavelength / pixel, stop_gradient(n + m * ratio) / 2
        spread = stop_gradient(wavelength * xp.abs(distance) / pixel)
        zone = xp.sqrt(spread) + 1
        band = _band(count, extent, spread, zone, stop_gradient(wavelength), pixelated)
        spacing, steps = 2 * band / count, physical.centred(count, real)
        k = spacing * steps[None]
        places = physical.centred(m, real)[None] - geometry.offset[axis] + offsets[:, None]
        envelope = physical.envelope(k, sloped=axis == slope) if pixelated else xp.ones_like(k) + 0j
        into = xp.ones((1, 1, n), envelope.dtype), scale(envelope, spacing)[:, None, None]
        analysis.append(FourierSum(-spacing[:, 0], physical.centred(n, real), xp.asarray(steps)[None], *into))
        out = xp.ones((1, 1, count), envelope.dtype), (shares * xp.sqrt(ratio) + 0j)[None, None, :, None]
        synthesis.append(FourierSum(spacing[:, 0] * ratio, steps, places, *out))
        sines.append(wavelength * k)
        fades.append((xp.abs(distance) / pixel, extent + _FADE_START * zone, (_FADE_END - _FADE_START) * zone))
    transfer = _transfer(distance[..., None] / geometry.wavelength, sines[0][:, :, None], sines[1][:, None], fades)
    weight = 1 / _aliases(geometry, object_shape, samples)
    return Spectrum(analysis, transfer, synthesis, weight)


def _band(count: int, extent: Array, spread: Array, zone: Array, wavelength: Array, pixelated: bool) -> Array:
    """Return the highest frequency to keep. The ray of frequency k moves sideways by about ``spread·k``."""
    useful = (extent + _FADE_END * zone) / xp.maximum(spread, 1e-6)
    if not pixelated:
        return xp.minimum(useful, 0.5)
    # The window is count/(2·band) wide. While the steepest ray stays short, it may be narrow and the band wide.
    room = extent + _FADE_START * zone
    steep = xp.minimum(count / (2 * room), useful) * wavelength
    stretched = spread * rsqrt(xp.maximum(1 - 2 * steep**2, 1e-6))
    short = count / (room + xp.sqrt(room**2 + 2 * count * stretched))
    return xp.minimum(useful, xp.maximum(short, count / (2 * (2 * extent + _MARGIN * zone))))


def _transfer(waves: Array, row_sine: Array, column_sine: Array, fades: list[tuple[Array, Array, Array]]) -> Array:
    """Return ``exp(2πi·waves·cos θ)``, faded for stray rays. ``waves`` is the distance in wavelengths."""
    square = row_sine**2 + column_sine**2
    cosine = root(1 - square)
    kept = xp.ones_like(square)
    for sine, (distance, start, width) in zip((row_sine, column_sine), fades, strict=True):
        sideways = stop_gradient(distance[..., None] * xp.abs(sine) / xp.maximum(cosine, 1e-6))
        kept *= xp.cos(np.pi / 2 * xp.clip((sideways - start[..., None]) / width[..., None], 0, 1)) ** 2
    kept = xp.where(square < 1, kept, xp.exp(-2 * np.pi * xp.abs(waves) * root(square - 1)))
    # The carrier is kept apart: it is many turns, which would swamp the rest in float32, and no detector sees it.
    carrier = turns(stop_gradient(waves))
    return scale(carrier * turns(-waves * xp.minimum(square, 1) / (1 + cosine)), kept)


def _aliases(geometry: Geometry, object_shape: Shape, samples: int) -> Array:
    """Count the frequencies that a coarse detector's samples confuse. It bounds ``‖A‖²``."""
    wavelength, distance, pixel, ratio, _ = stop_gradient(geometry)
    spread = (wavelength / pixel**2)[None] * xp.abs(distance)[:, None]
    band = ratio[None] / samples * xp.minimum(np.array([object_shape], spread.dtype) / spread, 1)
    return xp.prod(xp.maximum(xp.ceil(band - 1e-3), 1), axis=1).reshape(-1, 1, 1, 1)


def convolution(geometry: Geometry, object_shape: Shape, pattern_shape: Shape, pixels: Pixels) -> Convolution:
    """Build the convolution with one pixel's field, at every offset between a mask pixel and a detector pixel."""
    from scipy.fft import next_fast_len  # Slow to import, and only this needs it.

    offsets = tuple(n + m - 1 for n, m in zip(object_shape, pattern_shape, strict=True))
    counts = tuple(max(frequency_count((side + 1) / 2, pixels.pixelated), _LEAST_FREQUENCIES) for side in offsets)
    padded = tuple(next_fast_len(side, real=True) for side in offsets)
    response = program(_response, 5) if math.prod(counts) > _MOST_ON_HOST else _response

    def transfer(distance: Array) -> Array:
        return response(object_shape, offsets, counts, padded, pixels, geometry._replace(distance=distance[None]))

    weight = np.ones((1, 1, 1, 1), geometry.distance.dtype)
    transfers = one_by_one(transfer, geometry.distance, not concrete(geometry))
    return Convolution(transfers, weight, object_shape, pattern_shape)


def _response(source: Shape, offsets: Shape, counts: Shape, padded: Shape, pixels: Pixels, geometry: Geometry) -> Array:
    """Return the rolled transform of one pixel's field at one distance."""
    one = sampled_spectrum(geometry, (1, 1), offsets, counts, pixels).transform()
    field = pad(one.forward(xp.ones_like(one.transfer[:, :1, :1]))[0], padded)
    return roll(xp.fft.fft2(xp.roll(field, [1 - n for n in source], (1, 2))), 2)
