"""What optics with real lengths share: checks on the lengths, and a detector whose pixels have an area."""

import abc
import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, as_complex, root, scale, unit
from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax._core.shapes import Array, Field, Frames, Readings, Scalar, Shape, Waves
from pumjax._core.units import write_length
from pumjax.model.optics import spectrum
from pumjax.model.optics.interface import Optics, Propagator
from pumjax.model.optics.separable import Separable

_RANGES = {
    "wavelength": (1e-13, 0.05, "nm"),  # From electrons to microwaves.
    "pixel": (1e-13, 0.05, "µm"),
    "detector_pixel": (1e-13, 0.05, "µm"),
}
_MAX_DISTANCE = 1e3
_MAX_WAVELENGTH_IN_PIXELS = 100  # Beyond this a mask's pixels are so far below the wavelength that a unit is wrong.
_TRACED_LINES = 7  # Stands in for the number of wavelengths if the lengths are traced. It serves 64 pixels at 2.5%.
_LEAST_LIGHT = 0.5  # A detector that catches less of the light misses most of it.


def lengths(name: str, value: Any, shape: Shape, dtype: np.dtype) -> AnyArray:
    """Return one length, or one for each entry of ``shape``, as an array of that shape."""
    values = checks.array(name, value)
    checks.shaped(name, values, (), *[(1,)] * bool(shape), shape)
    if name in _RANGES:
        low, high, unit_name = _RANGES[name]
        hint = "Lengths are in metres."
        if concrete(values) and values.dtype.kind != "c" and high < (most := float(values.max())) < np.inf:
            hint += f" For {most:g} {unit_name} write {most:g}e-{9 if unit_name == 'nm' else 6}."
        checks.between(name, values, low, high, hint)
    else:
        checks.between(name, values, -_MAX_DISTANCE, _MAX_DISTANCE, "Lengths are in metres.")
    return xp.broadcast_to(values.astype(dtype), shape)


def check_plane(stack: Shape, wavelength: AnyArray, pixel: AnyArray) -> None:
    """Refuse volumes, and a mask so fine that light could not leave it."""
    if len(stack) != 3:
        raise ValueError("optics describe a flat mask and detector, but ndim is 3. Leave optics out for a volume.")
    if concrete(wavelength, pixel) and wavelength > _MAX_WAVELENGTH_IN_PIXELS * pixel.min():
        raise ValueError(
            f"wavelength is {write_length(wavelength)}, which is {wavelength / pixel.min():.3g} times the pixel of "
            f"{write_length(pixel.min())}. Check the units: lengths are in metres."
        )


def missed_light(share: float, remedy: str) -> list[str]:
    """Say so if the detector catches less than half of the light."""
    return [f"The detector catches only about {share:.0%} of the light. {remedy}"] * bool(share < _LEAST_LIGHT)


def centred(count: int, dtype: np.dtype) -> np.ndarray:
    """Return the positions of ``count`` pixels around their middle."""
    return (np.arange(count) - (count - 1) / 2).astype(dtype)


@functools.cache
def pixel_samples(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return where to sample a detector pixel of width 1 on one axis, and the root of each sample's weight.

    Two Gauss points integrate a pattern's fringes better than four even ones.
    """
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points / 2).astype(dtype), np.sqrt(weights / 2).astype(dtype)


def envelope(frequency: Array, sloped: bool) -> Array:
    """Return the transform of a pixel of width 1 that is flat, or that has a unit slope and no mean."""
    flat = xp.sinc(frequency)
    if not sloped:
        return as_complex(flat, xp.zeros_like(flat))
    small = xp.abs(frequency) < 0.02
    exact = (xp.cos(np.pi * frequency) - flat) / (2 * np.pi * xp.where(small, 1, frequency))
    return as_complex(xp.zeros_like(flat), xp.where(small, -np.pi / 6 * frequency, exact))


@dataclass(frozen=True, kw_only=True)
class _Light(Optics):
    """The keyword arguments that near and far field share."""

    gap: Any = None
    mask_first: bool = field(default=False, metadata={"static": True})
    bandwidth: Any = None
    line_count: int = field(default=_TRACED_LINES, repr=False, metadata={"static": True})


class PhysicalOptics(_Light):
    """Optics with lengths, whose mask may have flat pixels."""

    wavelength: Any
    distance: Any
    pixel: Any
    detector_pixel: Any

    @abc.abstractmethod
    def transform(self, object_shape: Shape, pattern_shape: Shape, slope: int | None) -> Propagator:
        """Return the propagator of flat pixels, or of pixels that slope along the axis ``slope``."""

    @abc.abstractmethod
    def path_difference(self, object_shape: Shape, pattern_shape: Shape) -> AnyArray:
        """Return by how many wavelengths the paths from the exit wave to one detector pixel may differ."""

    def misaligned(self, stretch: Array, offset: Array, pattern_shape: Shape) -> Optics:
        return dataclasses.replace(self, distance=self.distance * stretch, _offset=offset)  # type: ignore[call-arg]

    def propagator(self, object_shape: Shape, pattern_shape: Shape) -> Propagator:
        return self.transform(object_shape, pattern_shape, None)

    def _checked_light(self, wavelength: AnyArray, dtype: np.dtype) -> dict[str, Any]:
        """Check the keyword arguments that near and far field share, and return those that are set as arrays."""
        checks.choice("mask_first", self.mask_first, (True, False))
        checks.count("line_count", self.line_count)
        given = {}
        if self.gap is not None:
            given["gap"] = lengths("gap", self.gap, (), dtype)
            checks.between("gap", self.gap, 0, _MAX_DISTANCE, "If the light meets the mask first, set mask_first.")
        if self.bandwidth is not None:
            given["bandwidth"] = spectrum.checked_bandwidth(self.bandwidth, wavelength, dtype)
        return given

    def _lines_needed(self, object_shape: Shape, pattern_shape: Shape) -> int:
        across_gap = np.sum(self.wavelength / self.pixel * (self.gap or 0) / self.pixel) / 8  # For the steepest ray.
        paths = self.path_difference(object_shape, pattern_shape) + across_gap + 1  # A mask's relief adds a turn.
        return spectrum.lines_needed(self.bandwidth, self.wavelength, paths)

    def contrast(self, object_shape: Shape, pattern_shape: Shape) -> AnyArray:
        if self.bandwidth is None:
            return 1.0
        return spectrum.contrast_left(
            self.bandwidth, self.wavelength, self.path_difference(object_shape, pattern_shape)
        )

    def with_lines_for(self, object_shape: Shape, pattern_shape: Shape) -> Optics:
        if self.bandwidth is None or not concrete(self):
            return self
        needed = self._lines_needed(object_shape, pattern_shape)
        return dataclasses.replace(self, line_count=min(needed, spectrum.MOST_LINES))

    def lines(self) -> spectrum.Lines:
        """Return the wavelengths that stand for the spectrum."""
        return spectrum.lines_of(xp.asarray(self.bandwidth), self.wavelength, self.line_count)

    def at_line(self, factor: Scalar) -> "PhysicalOptics":
        """Return the optics for one wavelength, which is ``factor`` times their own."""
        return dataclasses.replace(self, wavelength=self.wavelength * factor, bandwidth=None)  # type: ignore[call-arg]

    def shortcomings(self, masks: np.ndarray, pattern_shape: Shape, underdetermined: bool) -> list[str]:
        if self.bandwidth is None or self._lines_needed(masks.shape[1:], pattern_shape) <= spectrum.MOST_LINES:
            return []
        width = write_length(spectrum.full_width(self.bandwidth, self.wavelength))
        return [
            f"A spectrum {width} wide washes out the finer speckle, and {spectrum.MOST_LINES} wavelengths model that "
            "only roughly. Use a filter, fewer mask pixels, or the near field at a short distance."
        ]


class AreaDetector(Propagator):
    """Fields have shape (J, samples, *M) with the axis in the middle, and a pixel sums the power of its samples.

    The first axis of each table is the frames', or has length 1 if they all share it.
    """

    weight: Array
    """The W of `pull_back`. It broadcasts against a field."""

    def of_frames(self, frames: Frames) -> Propagator:
        return jax.tree.map(lambda table: table if len(table) == 1 else table[frames], self)

    def pull_back(self, change: Field) -> Waves:
        return self.adjoint(scale(change, self.weight))

    def power(self, field: Field) -> Readings:
        return xp.sum(abs2(field), axis=1)

    def per_sample(self, values: Readings) -> Array:
        return values[:, None]

    def amplitude(self, field: Field) -> Array:
        return field[:, 0] if field.shape[1] == 1 else scale(unit(field.sum(axis=1)), root(self.power(field)))

    def arrange(self, patterns: Array) -> Array:
        return xp.fft.fftshift(patterns, (-2, -1))

    def restore(self, values: Array) -> Array:
        return xp.fft.ifftshift(values, (-2, -1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SeparableTransform(AreaDetector):
    """One map for each axis, such as a Fourier transform at any frequencies."""

    axes: Separable
    weight: Array

    def forward(self, waves: Waves) -> Field:
        return self.axes.forward(waves)

    def adjoint(self, field: Field) -> Waves:
        return self.axes.adjoint(field)
