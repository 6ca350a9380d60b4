"""The near field: free space from the mask to the detector."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import AnyArray, concrete, take, xp
from pumjax._core.shapes import Shape
from pumjax._core.units import write_length
from pumjax.model.optics import angular_spectrum, physical
from pumjax.model.optics.interface import Propagator, Sampling

_RATIO_STEPS = 4  # The pitch ratio sizes the tables. It is rounded up to this many steps an octave, to share programs.
_TRACED_RATIO = 2.0  # Stands in for a ratio that is traced when the problem is built.
_PARAXIAL_PHASE = 0.01  # Radians. Where the steepest ray's phase couples the axes by less, each may go by itself.
_SEPARABLE_SIDE = 400  # Up to here two matrices are faster than the padded FFTs.
_VIEW_PER_MARGIN = 4  # From beyond a quarter of the field of view little light gets in, and each pixel is an unknown.
_SAMPLES_PER_MASK_PIXEL = 1.5  # Of a detector pixel that sums its light. Fewer miss fringes, and more cost time.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NearField(physical.PhysicalOptics):
    """A camera some way behind the mask, with no lens. Pass it to a problem as ``optics``.

    The light goes by its angular spectrum, with the transfer function
    ``exp(+2πi·distance·sqrt(wavelength⁻² − |k|²))``.

    Object and detector share their middle, and either may be the larger. No light comes from outside the mask,
    and light that misses the detector is unmeasured. Lengths are in metres, and may be traced.

    Args:
        wavelength: Of the light.
        distance: From the mask to the detector. One number, or one for each pattern.
        pixel: The pitch of the mask and of the object. One number, or (row, column).
        detector_pixel: The detector's pitch, by default ``pixel``. One number, or (row, column).
        pixelated: The mask has flat square pixels, and each detector pixel sums the light on its area.
            False makes both point samples. By default the data choose, and simulations and traced solves take points.
        max_ratio: The largest ``detector_pixel/pixel`` that the tables are sized for. Building a problem sets it,
            unless a pitch is traced then. In that case it is 2 by default.
        gap, mask_first, bandwidth, line_count: See `FarField`.
    """

    wavelength: Any
    distance: Any
    pixel: Any
    detector_pixel: Any = None
    pixelated: bool | None = field(default=None, metadata={"static": True})
    max_ratio: float = field(default=_TRACED_RATIO, kw_only=True, repr=False, metadata={"static": True})
    _offset: Any = field(default=None, kw_only=True, repr=False)
    _paraxial: bool = field(default=False, kw_only=True, repr=False, metadata={"static": True})
    images = True

    @property
    def patterns(self) -> int:
        return checks.array("distance", self.distance).size

    @property
    def _ratio(self) -> AnyArray:
        return np.ones(2, self.pixel.dtype) if self.detector_pixel is None else self.detector_pixel / self.pixel

    @property
    def spread(self) -> AnyArray:
        """The width in mask pixels that one pixel's light spreads to, for each distance and axis."""
        return (self.wavelength / self.pixel)[None] * (abs(self.distance)[:, None] / self.pixel[None])

    def checked(self, stack: Shape, dtype: np.dtype) -> "NearField":
        several = self.patterns > 1
        shapes = {"wavelength": (), "distance": stack[:1] if several else (1,), "pixel": (2,), "detector_pixel": (2,)}
        if self.detector_pixel is None:
            del shapes["detector_pixel"]
        given = {name: physical.lengths(name, getattr(self, name), shape, dtype) for name, shape in shapes.items()}
        checks.choice("pixelated", self.pixelated, (True, False, None))
        physical.check_plane(stack, given["wavelength"], given["pixel"])
        optics = dataclasses.replace(self, **given, **self._checked_light(given["wavelength"], dtype))
        if not concrete(ratio := optics._ratio):
            return optics
        if (ratio == 1).all():
            return dataclasses.replace(optics, detector_pixel=None, max_ratio=1.0)
        steps = math.ceil(_RATIO_STEPS * math.log2(ratio.max()) - 1e-4)
        return dataclasses.replace(optics, max_ratio=2 ** (steps / _RATIO_STEPS))

    def path_difference(self, object_shape: Shape, pattern_shape: Shape) -> AnyArray:
        """A ray that moves sideways by x pixels is longer by ``x²/(2·spread)`` wavelengths."""
        spread = self.spread.max(axis=0).clip(1e-9)
        n, m = (np.array(shape, spread.dtype) for shape in (object_shape, pattern_shape))
        sideways = xp.minimum(spread * (1.0 if self.pixelated else 0.5), (n + m * self._ratio) / 2)
        return (sideways**2 / (2 * spread)).sum()

    def on_the_detector(self) -> "NearField":
        """Return the optics of an object that has the detector's own pixels."""
        pixel = self.pixel if self.detector_pixel is None else self.detector_pixel
        return dataclasses.replace(self, pixel=pixel, detector_pixel=None)

    def from_first_plane(self) -> "NearField":
        """Return the optics from where the light enters the gap, if nothing stood at its end."""
        return self if self.gap is None else dataclasses.replace(self, distance=self.distance + self.gap, gap=None)

    def transform(self, object_shape: Shape, pattern_shape: Shape, slope: int | None) -> Propagator:
        # A ratio beyond the tables' size would lose rays unseen. NaN ends the solve as non-finite instead.
        ratio = xp.where(self._ratio <= 1.001 * self.max_ratio, self._ratio, np.nan)
        offset = np.zeros(2, ratio.dtype) if self._offset is None else self._offset
        geometry = angular_spectrum.Geometry(
            *map(xp.asarray, (self.wavelength, self.distance, self.pixel, ratio, offset))
        )
        samples = max(2, math.ceil(_SAMPLES_PER_MASK_PIXEL * self.max_ratio)) if self.pixelated else 1
        pixels = angular_spectrum.Pixels(bool(self.pixelated), slope, samples)
        separable = self._paraxial and max(*object_shape, *pattern_shape) <= _SEPARABLE_SIDE
        if self.detector_pixel is None and not separable:
            return angular_spectrum.convolution(geometry, object_shape, pattern_shape, pixels)
        counts = tuple(
            angular_spectrum.frequency_count((n + m * self.max_ratio) / 2, pixels.pixelated)
            for n, m in zip(object_shape, pattern_shape, strict=True)
        )
        spectrum = angular_spectrum.sampled_spectrum(geometry, object_shape, pattern_shape, counts, pixels)
        return spectrum.separated() if separable else spectrum.transform()

    def sampling(self, object_shape: Shape, pattern_shape: Shape) -> Sampling:
        ratio, spread = self._ratio[None], self.spread
        n, m = (np.array([shape], spread.dtype) for shape in (object_shape, pattern_shape))
        bandwidth = ratio * n / xp.maximum(spread, n)
        lit = xp.minimum((n + spread) / (m * ratio), 1)
        rows, columns = (
            np.abs(physical.centred(side, spread.dtype)) <= width / 2
            for side, width in zip(object_shape, (m * ratio)[0], strict=True)
        )
        return Sampling(
            bandwidth.max(axis=0),
            xp.mean(xp.prod(lit * xp.minimum(2 * bandwidth, 1), axis=1)),
            rows[:, None] & columns[None],
            curved=True,
            varied=xp.ptp(self.distance) > 0,
        )

    def check_shapes(self, name: str, object_shape: Shape, pattern_shape: Shape) -> None:
        """Any shapes will do."""

    def natural_shape(self, object_shape: Shape) -> Shape:
        if not concrete(self._ratio):
            raise ValueError("The pitches are traced, so they cannot set the detector's size. Give pattern_shape.")
        return tuple(round(2 * n / float(ratio)) for n, ratio in zip(object_shape, self._ratio, strict=True))

    def of_frames(self, frames: AnyArray) -> "NearField":
        return self if self.patterns == 1 else dataclasses.replace(self, distance=take(self.distance, frames))

    def for_many_patterns(self) -> "NearField":
        if not concrete(self):
            return self
        sines = self.wavelength / self.pixel * (1.0 if self.pixelated else 0.5)
        coupling = np.pi / 2 * np.abs(self.distance).max() / self.wavelength * np.prod(sines.astype(float) ** 2)
        return dataclasses.replace(self, _paraxial=bool(coupling < _PARAXIAL_PHASE))

    def lit_shape(self, pattern_shape: Shape) -> Shape:
        """Return the object whose light can reach the detector: its field of view, and a margin."""
        if not concrete(self):
            raise ValueError("The optics are traced, so they cannot set the object's size. Give a mask of ones.")
        view = np.ceil(np.array(pattern_shape) * self._ratio - 1e-3)
        margin = np.minimum(np.ceil(self.from_first_plane().spread.max(axis=0) / 2), view // _VIEW_PER_MARGIN)
        return tuple(int(side) for side in view + 2 * margin)

    def shortcomings(self, masks: np.ndarray, pattern_shape: Shape, underdetermined: bool) -> list[str]:
        frames = max(len(masks), self.patterns)  # Frames may share their mask, or their distance.
        shape, spread = masks.shape[1:], np.broadcast_to(self.spread, (frames, 2))
        width, sampling = np.array(pattern_shape) * self._ratio, self.sampling(shape, pattern_shape)
        landing = []
        for n, across, reach in zip(shape, width, spread.T, strict=True):
            lit = min(n, across)
            sideways = np.abs(reach[:, None] * np.fft.fftfreq(n)[None])
            landing.append(np.clip(((lit + across) / 2 - sideways) / lit, 0, 1))
        spectrum = np.broadcast_to(np.abs(np.fft.fft2(masks)) ** 2, (frames, *shape))
        share = float(np.einsum("ja,jb,jab->", *landing, spectrum) / spectrum.sum())
        fits = np.abs(self.distance).max() * np.min(width / spread.max(axis=0).clip(1e-9))
        remedy = (
            f"It is {write_length(np.min(width * self.pixel))} wide, and a mask pixel's light spreads over "
            f"{write_length(np.max(spread * self.pixel[None]))}. Lower the distance to {write_length(fits / 2)}, "
            "or use a larger detector or wider mask pixels."
        )
        messages = physical.missed_light(share, remedy)
        if underdetermined and (finest := float(sampling.bandwidth.max())) > 1.001:
            messages.append(
                f"The detector undersamples the speckle: one grain spans {1 / finest:.2f} detector pixels, and should "
                f"span at least 1. Use detector pixels of {write_length(np.max(self._ratio * self.pixel) / finest)}, "
                "a longer distance, or more patterns."
            )
        return messages + super().shortcomings(masks, pattern_shape, underdetermined)
