"""A microscope with an LED array, for Fourier ptychography. Its mask is the pupil."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.arithmetic import phasor, root
from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax._core.shapes import Array, Field, Shape, Waves
from pumjax._core.units import write_length
from pumjax.model.optics.interface import Optics, PointSamples, Sampling
from pumjax.model.optics.physical import lengths

_ROOM = 1.05  # The object's grid holds so much more than the synthetic aperture, in case the array lies a little off.
_MOST_PIXELS = 2**28  # Of the object.


@jax.tree_util.register_static
@dataclass(frozen=True)
class _ImagePlane(PointSamples):
    """From the light behind the pupil, with zero frequency in the middle, to the camera."""

    unitary = True

    def forward(self, waves: Waves) -> Field:
        return xp.fft.ifft2(xp.fft.ifftshift(waves, (-2, -1)), norm="ortho")

    def adjoint(self, field: Field) -> Waves:
        return xp.fft.fftshift(xp.fft.fft2(field, norm="ortho"), (-2, -1))

    def arrange(self, patterns: Array) -> Array:
        return xp.fft.fftshift(patterns, (-2, -1))

    def restore(self, values: Array) -> Array:
        return xp.fft.ifftshift(values, (-2, -1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Microscope(Optics):
    """A microscope that takes one frame for each LED of an array. Pass it to a problem as ``optics``, with no mask.

    Frame j is lit by ``exp(+2πi·directions[j]·r/wavelength)``. Lengths are in metres, and pairs are (row, column).

    Args:
        wavelength: Of the light.
        na: The objective's numerical aperture.
        pixel: The camera's, at the sample.
        directions: The sines of each frame's light, shape (J, 2). See also `from_positions` and `from_grid`.
        defocus: How far the camera's plane lies beyond the sample, as a first guess.
        height: From the LEDs to the sample. With it, each part of a wide frame gets its own angles.
        fine: The object's pixels along a side of the camera's. Building a problem sets it.
    """

    wavelength: Any
    na: Any
    pixel: Any
    directions: Any
    defocus: Any = 0.0
    height: Any = field(default=None, kw_only=True)
    fine: int = field(default=0, kw_only=True, repr=False, metadata={"static": True})
    images = hides_slow_phase = True

    @classmethod
    def from_positions(
        cls, wavelength: Any, na: Any, pixel: Any, positions: Any, height: Any, defocus: Any = 0.0
    ) -> "Microscope":
        """Take the directions from each LED's row and column beside the axis. Light from +x travels towards −x."""
        positions = checks.array("positions", positions)
        checks.between("height", height, 1e-6, 1e3, "It runs from the LEDs to the sample, in metres.")
        return cls(wavelength, na, pixel, sines_of(-positions / height), defocus, height=height)

    @classmethod
    def from_grid(
        cls,
        wavelength: Any,
        na: Any,
        pixel: Any,
        side: int,
        pitch: Any,
        height: Any,
        order: str = "rows",
        defocus: Any = 0.0,
    ) -> "Microscope":
        """Take them from a square of LEDs around the axis.

        Its ``order`` is "rows", "snake" if every other row runs back, or "spiral": from the middle to the next column,
        then to the next row, and so on around.
        """
        checks.count("side", side)
        checks.choice("order", order, ("rows", "snake", "spiral"))
        rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
        columns = np.where((order == "snake") & (np.arange(side**2) // side % 2 == 1), -columns, columns)
        if order == "spiral":
            steps = np.concatenate([[1j**leg] * (leg // 2 + 1) for leg in range(2 * side)])[: side**2 - 1]
            path = np.cumsum([0, *steps])
            rows, columns = (path - path.mean()).imag, (path - path.mean()).real
        return cls.from_positions(wavelength, na, pixel, pitch * np.column_stack([rows, columns]), height, defocus)

    @property
    def object_pixel(self) -> Any:
        return self.pixel / max(self.fine, 1)

    def checked(self, stack: Shape, dtype: np.dtype) -> "Microscope":
        shapes: dict[str, Shape] = {"wavelength": (), "pixel": (2,), "defocus": ()}
        given = {name: lengths(name, getattr(self, name), shape, dtype) for name, shape in shapes.items()}
        directions = checks.array("directions", self.directions)
        checks.shaped("directions (one pair for each frame)", directions, (stack[0], 2))
        checks.between("the size of each direction", root((directions**2).sum(axis=1)), 0, 0.999, "They are sines.")
        checks.between("na", self.na, 1e-4, 0.999)
        height = self.height if self.height is None else lengths("height", self.height, (), dtype)
        na = checks.array("na", self.na).astype(dtype)
        optics = dataclasses.replace(self, **given, na=na, directions=directions.astype(dtype), height=height)
        if not concrete(optics.wavelength, optics.pixel, na, directions):
            if not self.fine:
                raise ValueError(
                    "The microscope's lengths are traced, so they cannot set the object's grid. Give fine=."
                )
            return optics
        if (largest := optics.wavelength / (2 * na)) < optics.pixel.max():
            raise ValueError(
                f"The pupil is wider than the frames' frequencies, so a pixel of {write_length(optics.pixel.max())} "
                f"is too large. It is the camera's over the magnification, and may be at most {write_length(largest)}."
            )
        needed = 2 * _ROOM * (abs(directions).max(axis=0) + na) * optics.pixel / optics.wavelength
        return dataclasses.replace(optics, fine=self.fine or math.ceil(needed.max()))

    def first_pupil(self, shape: Shape) -> AnyArray:
        """Return the stated defocus on the frames' frequencies. The coupling holds the pupil's outline."""
        down, across = (np.fft.fftshift(np.fft.fftfreq(side)).astype(self.pixel.dtype) for side in shape)
        square = (down[:, None] * self.wavelength / self.pixel[0]) ** 2 + (
            across[None] * self.wavelength / self.pixel[1]
        ) ** 2
        return phasor(-math.tau * self.defocus / self.wavelength * square / (1 + root(xp.maximum(1 - square, 0))))

    def propagator(self, object_shape: Shape, pattern_shape: Shape) -> _ImagePlane:
        return _ImagePlane()

    def misaligned(self, stretch: Array, offset: Array, pattern_shape: Shape) -> Optics:
        raise ValueError("A microscope has no distance and no centre. Leave those out of the instrument.")

    def sampling(self, object_shape: Shape, pattern_shape: Shape) -> Sampling:
        return Sampling(xp.minimum(2 * self.na * self.pixel / self.wavelength, 0.5), curved=True, varied=True)

    def check_shapes(self, name: str, object_shape: Shape, pattern_shape: Shape) -> None:
        if len(pattern_shape) != 2 or tuple(object_shape) != tuple(pattern_shape):
            raise ValueError(
                f"{name}: a frame has shape {pattern_shape}, but the pupil {object_shape}. Make them equal."
            )
        if self.fine**2 * math.prod(pattern_shape) > _MOST_PIXELS:
            raise ValueError(
                f"The object would have {self.fine} times the frames' side. Check the units, or crop them."
            )

    def natural_shape(self, object_shape: Shape) -> Shape:
        return object_shape


def sines_of(tangents: AnyArray) -> AnyArray:
    """Return the directions of rays that move sideways by so much for each length along the axis."""
    return tangents / root(1 + (tangents**2).sum(axis=-1, keepdims=True))


def tangents_of(sines: AnyArray) -> AnyArray:
    """Undo `sines_of`."""
    return sines / root(1 - (sines**2).sum(axis=-1, keepdims=True))
