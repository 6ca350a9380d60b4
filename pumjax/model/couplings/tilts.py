"""Tilted light moves the object's spectrum behind a microscope's pupil, which is the mask.

The whole frequencies of a tilt choose a patch of the spectrum. What is left moves the pupil instead, which no camera
can tell from it. So the object stays periodic, and its bright zero frequency leaks into no dark field.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from pumjax._core.arithmetic import abs2, angle, as_complex, phasor, root, scale, unit
from pumjax._core.arrays import concrete, take, xp
from pumjax._core.programs import program
from pumjax._core.shapes import ALL, Array, Frames, Masks, Object, OnMasks, OnObject, Scalar, Shape, Waves
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import local_mean
from pumjax.model.optics.interface import Sampling
from pumjax.model.optics.microscope import Microscope, sines_of, tangents_of

_EDGE = 0.25  # In frequencies. A wider one would dim the frames whose LEDs lie just within it.
_MOST_STEP = 1.2  # Between neighbouring directions, over the aperture. Their pupils then overlap by 28%.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tilts(Coupling):
    """Each wave is the light behind the pupil, with zero frequency in the middle."""

    directions: Float[Array, "frame 2"]
    na: Scalar
    cycles: Float[Array, " 2"]
    """In one of the camera's pixels, for a sine of 1."""
    fine: int = field(metadata={"static": True})
    periodic: bool = field(default=False, metadata={"static": True})
    """Whether the frames are, as simulated ones may be. Measured ones are fitted with margins."""
    margins: Shape = field(default=(0, 0), metadata={"static": True})
    """The frames' pixels on each side that only stand for what lies around the view."""
    open_changes = ("ramp", "shift")

    @classmethod
    def of(cls, optics: Microscope) -> "Tilts":
        """Return the coupling of a checked microscope."""
        return cls(optics.directions, optics.na, optics.pixel / optics.wavelength, optics.fine)

    @property
    def frame_count(self) -> int:
        return len(self.directions)

    @property
    def off_axis(self) -> Float[Array, " frame"]:
        """The sine of each LED's angle to the axis."""
        return root((self.directions**2).sum(axis=1))

    def object_shape(self, mask_shape: Shape) -> Shape:
        return tuple(self.fine * side for side in mask_shape)

    def mask_shape(self, object_shape: Shape) -> Shape:
        if any(side % self.fine for side in object_shape):
            raise ValueError(f"The object has shape {object_shape}. Make each side a multiple of {self.fine}.")
        return tuple(side // self.fine for side in object_shape)

    def of_frames(self, frames: Int[Array, " chosen"]) -> "Tilts":
        return dataclasses.replace(
            self, directions=take(self.directions, frames), amplitudes=take(self.amplitudes, frames)
        )

    def with_array(self, shift: Any = None, turn: Any = 0, height: Any = 1) -> "Tilts":
        """Return the coupling of an array that is turned, at a multiple of its height, and shifted by tangents."""
        down, across = tangents_of(self.directions).T / height
        turned = xp.stack([xp.cos(turn) * down - xp.sin(turn) * across, xp.sin(turn) * down + xp.cos(turn) * across], 1)
        directions = sines_of(turned if shift is None else turned + shift[None])
        return dataclasses.replace(self, directions=directions.astype(self.directions.dtype))

    def places(self, shape: Shape) -> tuple[Int[Array, "frame 2"], Float[Array, "frame 2"]]:
        """Return each patch's corner in the `spectrum_of`, and the fraction of a frequency that is left."""
        shifts = self.directions * (self.cycles * np.array(shape, self.cycles.dtype))[None]
        middle = np.array([self.fine * side // 2 + side - side // 2 for side in shape], np.int32)
        return middle[None] - xp.round(shifts).astype(np.int32), shifts - xp.round(shifts)

    def spectrum_of(self, f: Object) -> Object:
        """Return the object's spectrum, with zero frequency in the middle and room for a patch on each side."""
        spectrum = scale(xp.fft.fftshift(xp.fft.fft2(f, norm="ortho")), 1 / self.fine)
        return xp.pad(spectrum, [(side, side) for side in self.mask_shape(f.shape)])

    def object_of(self, spectrum: Object) -> Object:
        """Undo `spectrum_of`."""
        rows, columns = (side // (self.fine + 2) for side in spectrum.shape)
        return scale(xp.fft.ifft2(xp.fft.ifftshift(spectrum[rows:-rows, columns:-columns]), norm="ortho"), self.fine)

    def in_pupil(self, shape: Shape, fraction: Any = (0, 0)) -> tuple[Array, Array]:
        """Return the row and the column of each frequency, where the pupil's radius is 1."""
        down, across = (
            (np.arange(side, dtype=self.cycles.dtype) - side // 2 + fraction[axis])
            / (side * self.cycles[axis] * self.na)
            for axis, side in enumerate(shape)
        )
        return xp.broadcast_to(down[:, None], shape), xp.broadcast_to(across[None], shape)

    def outline(self, shape: Shape, fraction: Any = (0, 0)) -> Float[Array, "y x"]:
        """Return the share of each frequency that passes the pupil."""
        down, across = self.in_pupil(shape, fraction)
        radius = min(shape) * self.cycles.min() * self.na
        return xp.clip((1 - root(down**2 + across**2)) * radius / _EDGE + 0.5, 0, 1)

    def moved(self, slopes: tuple[Array, Array], fraction: Float[Array, " 2"]) -> Array:
        """Return the outline, and the change of the phase, of a pupil that has moved by a fraction of a frequency."""
        return scale(phasor(fraction[0] * slopes[0] + fraction[1] * slopes[1]), self.outline(slopes[0].shape, fraction))

    def _patches(self, f: Object, frames: Frames) -> Waves:
        shape, spectrum = self.mask_shape(f.shape), jnp.asarray(self.spectrum_of(f))
        return jax.vmap(lambda corner: lax.dynamic_slice(spectrum, corner, shape))(self.places(shape)[0][frames])

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        """They are linear in the pupil but for its slopes, which matter only to that fraction."""
        pupil = jnp.where(x.mask[0] == 0, lax.stop_gradient(beyond_its_edge(x.mask[0])), x.mask[0])
        moved = jax.vmap(self.moved, (None, 0))(
            slopes_of(lax.stop_gradient(pupil)), self.places(pupil.shape)[1][frames]
        )
        return self._patches(x.object, frames) * moved * pupil[None]

    def light_on_object(self, mask: Masks) -> OnObject:
        """That of a mean frequency in the synthetic aperture. No pixel gets more than another."""
        shape = self.object_shape(mask.shape[1:])
        light = self._light_on_spectrum(mask)
        return xp.full(shape, light.sum() / xp.count_nonzero(light) / self.fine**2, light.dtype)

    @program
    def _light_on_spectrum(self, mask: Masks) -> OnObject:
        shape, (corners, fractions) = mask.shape[1:], self.places(mask.shape[1:])
        light = abs2(self._exposed(jax.vmap(self.outline, (None, 0))(shape, fractions) * mask))
        blank = jnp.zeros([(self.fine + 2) * side for side in shape], light.dtype)
        total = jax.vjp(lambda x: jax.vmap(lambda at: lax.dynamic_slice(x, at, shape))(corners), blank)[1](light)[0]
        return total[shape[0] : -shape[0], shape[1] : -shape[1]]

    @program
    def light_on_mask(self, f: Object) -> OnMasks:
        return (
            abs2(self._exposed(self._patches(f, ALL))).sum(axis=0, keepdims=True)
            * self.outline(self.mask_shape(f.shape))[None] ** 2
        )

    def shown_part(self, f: Object) -> Object:
        """Return what lies within the synthetic aperture."""
        unexposed = dataclasses.replace(self, amplitudes=None)
        within = unexposed._light_on_spectrum(np.ones((1, *self.mask_shape(f.shape)), f.dtype)) > 0.5
        return xp.fft.ifft2(xp.fft.fft2(f) * xp.fft.ifftshift(within)).astype(f.dtype)

    def lit(self, mask: Masks) -> Bool[Array, "*object"]:
        view = [self.fine * (side - 2 * n) for side, n in zip(mask.shape[1:], self.margins, strict=True)]
        return np.pad(np.ones(view, bool), [(self.fine * n,) * 2 for n in self.margins])

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        apart = root(((self.directions[:, None] - self.directions[None]) ** 2).sum(axis=-1))
        step, most = xp.median(xp.where(apart > 0, apart, 2).min(axis=1)), _MOST_STEP * self.na
        figures = (
            f"{step:.3g} apart. Bring them within {most:.3g}"
            if concrete(step, most)
            else "too far apart. Bring them nearer"
        )
        return {f"the pupils overlap too little, since the directions lie {figures}, by a greater height.": step > most}


def beyond_its_edge(pupil: Array) -> Array:
    """Return a pupil's phase, carried two frequencies on where it is zero."""
    mean = as_complex(local_mean(pupil.real), local_mean(pupil.imag))
    return xp.where(mean == 0, 0, unit(mean))


def slopes_of(pupil: Array) -> tuple[Array, Array]:
    """Return the slopes of its phase along both axes, for each frequency."""

    def along(axis: int) -> Array:
        step = xp.roll(pupil, -1, axis) * pupil.conj()
        return angle(step + xp.roll(step, 1, axis))

    return along(0), along(1)
