"""The far field of a real bench, whose period is no whole number of detector pixels."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import rsqrt, scale, turns
from pumjax._core.arrays import AnyArray, concrete, stop_gradient, xp
from pumjax._core.shapes import Array, Shape
from pumjax._core.units import write_length
from pumjax.model.optics import physical
from pumjax.model.optics.interface import Sampling
from pumjax.model.optics.separable import FourierSum, separable

_PIXEL_SAMPLES = 2  # On each axis. Enough for any speckle that the detector resolves.
_ENVELOPES = 6  # They give any other to 1e-4, at the strongest curvature that the mask can sample.
_MOST_FRESNEL_ERROR = 0.015  # Of the magnitudes. Beyond this it outweighs the noise of a good exposure.
_FRESNEL_POINTS = 8  # On each axis of mask and detector. They give that error to a few percent of itself.
_UNRELATED_SPECKLE = 0.66  # The magnitudes of two unrelated speckle patterns differ by this much.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FarField(physical.PhysicalOptics):
    """A camera in the Fourier plane of a lens, or far away. Pass it to a problem as ``optics``.

    The wave g that leaves the mask gives the field ``U(x) = Σ_r g(r)·exp(−2πi·r·x/(wavelength·distance))``.

    One period of it holds the light that left the mask. Lengths are in metres, and may be traced.

    Args:
        wavelength: Of the light.
        distance: The lens's focal length, or without a lens the distance from mask to detector.
        pixel: The pitch of the mask and of the object. One number, or (row, column).
        detector_pixel: The detector's pitch. One number, or (row, column).
        pixelated: The mask has flat square pixels, and each detector pixel sums the light on its area.
            False makes both point samples. By default the data choose, and simulations and traced solves take points.
        lens: False is free space, which adds the Fresnel curvature ``exp(iπ·|r|²/(wavelength·distance))``
            around the mask's middle.
        gap: The optical path between object and mask: for glass, its thickness over its index. By default they touch.
            ``distance`` counts from whichever the light meets last.
        mask_first: The light meets the mask before the object.
        bandwidth: The full width at half maximum of a Gaussian spectrum. Or a measured spectrum, as a table with a
            wavelength and its share of the counts in each row.
        line_count: How many wavelengths stand for the spectrum. Building a problem sets it, unless a length is traced
            then.
    """

    wavelength: Any
    distance: Any
    pixel: Any
    detector_pixel: Any
    pixelated: bool | None = field(default=None, metadata={"static": True})
    lens: bool = field(default=True, metadata={"static": True})
    _offset: Any = field(default=None, kw_only=True, repr=False)

    @property
    def period(self) -> AnyArray:
        """The detector pixels that one period spans: ``wavelength·distance/(pixel·detector_pixel)``."""
        return self.wavelength / xp.asarray(self.pixel) * (self.distance / xp.asarray(self.detector_pixel))

    @property
    def _curvature(self) -> AnyArray:
        """How far the local frequency moves from one mask pixel to the next, in periods."""
        return self.pixel / self.wavelength * (self.pixel / self.distance) * (not self.lens)

    def checked(self, stack: Shape, dtype: np.dtype) -> "FarField":
        shapes = {"wavelength": (), "distance": (), "pixel": (2,), "detector_pixel": (2,)}
        given = {name: physical.lengths(name, getattr(self, name), shape, dtype) for name, shape in shapes.items()}
        checks.choice("pixelated", self.pixelated, (True, False, None))
        checks.choice("lens", self.lens, (True, False))
        physical.check_plane(stack, given["wavelength"], given["pixel"])
        checks.between("distance", given["distance"], 1e-13, np.inf, "A far field lies at a positive distance.")
        return dataclasses.replace(self, **given, **self._checked_light(given["wavelength"], dtype))

    def path_difference(self, object_shape: Shape, pattern_shape: Shape) -> AnyArray:
        n, m = (np.array(shape, self.period.dtype) for shape in (object_shape, pattern_shape))
        return (n * (m / self.period / 2 + n * self._curvature / 8)).max()

    def transform(self, object_shape: Shape, pattern_shape: Shape, slope: int | None) -> physical.SeparableTransform:
        offset = (0, 0) if self._offset is None else self._offset
        axes = zip(
            object_shape, pattern_shape, self.period, self._curvature, offset, (slope == 0, slope == 1), strict=True
        )
        sums = [self._sum(*axis) for axis in axes]
        rows, columns = map(self._weights, sums, self.period)
        return physical.SeparableTransform(separable(*sums), xp.outer(rows, columns)[None, None])

    def _sum(self, n: int, m: int, period: Array, curvature: Array, offset: Array, sloped: bool) -> FourierSum:
        """Return the transform along one axis."""
        period, real = xp.asarray(period), period.dtype
        offsets, shares = physical.pixel_samples(_PIXEL_SAMPLES if self.pixelated else 1, real)
        place = physical.centred(n, real)
        targets = xp.asarray(np.arange(m, dtype=real)[None] - (m // 2 + offset) + offsets[:, None])
        # Without a lens each mask pixel has its envelope elsewhere. Those of a few are interpolated for all.
        nodes, blend = _interpolation(place, _ENVELOPES if self.pixelated and not self.lens else 1)
        frequency = targets[None] / period - curvature * nodes[:, None, None]
        envelope = physical.envelope(frequency, sloped) if self.pixelated else xp.ones_like(frequency) + 0j
        before = scale(turns(curvature * place**2 / 2)[None], blend)
        after = scale(envelope, shares[None, :, None] * rsqrt(period))
        return FourierSum(-1 / period[None], place, targets, before[None], after[None])

    def _weights(self, along: FourierSum, period: Array) -> Array:
        """Return the weights of one axis's detector pixels.

        Pixels that lie whole periods apart see the same frequency, and share its weight. The brighter order gets
        more of it, since an object's detail within a mask pixel disturbs the dimmer one more.
        """
        period, m = stop_gradient(period), along.targets.shape[1]
        orders, real = -(-m // len(along.sources)), period.dtype
        twins = np.arange(m, dtype=real)[None] + np.arange(-orders, orders + 1, dtype=real)[:, None] * period
        on_detector = xp.clip(xp.minimum(twins + 1, m - twins), 0, 1)
        light = xp.sinc((twins - m // 2) / period) ** 2 if self.pixelated else xp.ones_like(twins)
        weights = light[orders] * light.max(axis=0) / xp.sum(on_detector * light**2, axis=0)
        return weights / xp.maximum(along.largest_gain(weights), 1)

    def sampling(self, object_shape: Shape, pattern_shape: Shape) -> Sampling:
        period = self.period
        n, m = (np.array(shape, period.dtype) for shape in (object_shape, pattern_shape))
        independent = xp.prod(xp.minimum(period / m, 1) * xp.minimum(2 * n / period, 1))
        return Sampling(n / period, independent, curved=not self.lens)

    def check_shapes(self, name: str, object_shape: Shape, pattern_shape: Shape) -> None:
        if not concrete(self):
            return
        if (self.period < 0.999 * np.array(object_shape)).any():
            raise ValueError(self._undersampled(object_shape))
        if (excess := float(np.max(self._curvature * np.array(object_shape)))) > 1:
            raise ValueError(
                f"Without a lens, {write_length(self.distance)} is in the near field of this mask: its pixels cannot "
                f"sample the Fresnel curvature below {write_length(excess * self.distance)}. "
                "Use NearField (--near-field)."
            )

    def _undersampled(self, object_shape: Shape) -> str:
        speckle = float(np.min(self.period / np.array(object_shape)))
        return (
            f"The detector undersamples the speckle: one grain spans {speckle:.2f} detector pixels, and should span 2. "
            f"Raise the distance to {write_length(2 / speckle * self.distance)}, use detector pixels of "
            f"{write_length(speckle / 2 * self.detector_pixel.max())}, or light only "
            f"{int(self.period.min() / 2)} mask pixels across."
        )

    def natural_shape(self, object_shape: Shape) -> Shape:
        if not concrete(self):
            raise ValueError("The optics are traced, so they cannot set the detector's size. Give pattern_shape.")
        return tuple(round(float(period)) for period in self.period)

    def shortcomings(self, masks: np.ndarray, pattern_shape: Shape, underdetermined: bool) -> list[str]:
        period, shape = self.period, masks.shape[1:]
        spectrum = np.sum(np.abs(np.fft.fft2(masks)) ** 2, axis=0)
        seen = (np.abs(np.fft.fftfreq(n)) * p <= m / 2 for n, m, p in zip(shape, pattern_shape, period, strict=True))
        share = float(spectrum[np.ix_(*seen)].sum() / spectrum.sum())
        cover = float(np.min(np.array(pattern_shape) / period))
        remedy = (
            f"It has {pattern_shape[0]}x{pattern_shape[1]} pixels, and one period of the far field spans "
            f"{period[0]:.1f}x{period[1]:.1f}. Lower the distance to {write_length(cover * self.distance)}, use a "
            f"larger detector, or use mask pixels {math.ceil(1 / cover)} times as wide."
        )
        coarse = underdetermined and (period < 1.99 * np.array(shape)).any()
        messages = physical.missed_light(share, remedy) + [self._undersampled(shape)] * bool(coarse)
        if not self.lens and (error := self._fresnel_error(shape, pattern_shape)) > _MOST_FRESNEL_ERROR:
            messages.append(
                f"Without a lens the rays are too steep for the Fresnel approximation, which puts the magnitudes about "
                f"{error:.0%} off. Use NearField (--near-field), which has no such limit, or wider mask pixels."
            )
        return messages + super().shortcomings(masks, pattern_shape, underdetermined)

    def _fresnel_error(self, object_shape: Shape, pattern_shape: Shape) -> float:
        """Return the relative error of speckle's magnitudes, from the true paths between points of both planes."""
        even = physical.centred(_FRESNEL_POINTS, np.dtype(float)) / _FRESNEL_POINTS
        on_mask, on_detector = (
            np.stack(np.meshgrid(*(even * side for side in sides)), axis=-1).reshape(-1, 2) / float(self.distance)
            for sides in (self.pixel * object_shape, np.minimum(pattern_shape, self.period) * self.detector_pixel)
        )
        square = np.sum((on_detector[:, None] - on_mask[None]) ** 2, axis=-1)  # The ray's slope, squared.
        excess = (np.sqrt(1 + square) - 1 - square / 2) * float(self.distance / self.wavelength)
        ratio = np.exp(2j * np.pi * (excess - excess.mean(axis=1, keepdims=True))) / (1 + square)
        return min(float(np.sqrt(np.mean(np.abs(ratio - 1) ** 2) / 2)), _UNRELATED_SPECKLE)


def _interpolation(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return so many Chebyshev nodes across centred places, and the weight of each node at each place."""
    chebyshev, reach = np.polynomial.chebyshev, len(places) / 2
    nodes = chebyshev.chebpts1(count)
    weights = np.linalg.solve(*(chebyshev.chebvander(x, count - 1).T for x in (nodes, places / reach)))
    return (reach * nodes).astype(places.dtype), weights.astype(places.dtype)
