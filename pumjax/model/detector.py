"""What a detector reads of the light that falls on it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from pumjax._core.arithmetic import einsum, root, scale, turns
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Readings, Scalar, Shape
from pumjax.model.optics.devices import each_pattern
from pumjax.model.optics.interface import Propagator

KERNEL_RADIUS = 5  # Of a Gaussian on whole pixels. It holds standard deviations up to about 2.
_MATRIX_SIDE = 512  # Up to here a matrix blurs faster than two FFTs.
_FINE_FRINGES = 0.4  # Cycles per pixel. A blur takes about as much of the speckle's contrast as it takes of these.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detector:
    """A detector with the defects that `Instrument` describes. What is None is ideal, and costs nothing."""

    blur: Scalar | None = None
    blur_shape: Scalar | None = None
    rotation: Scalar | None = None
    user_effects: tuple[Callable[[Readings], Readings], ...] = ()
    """Each is a pytree, and gets all frames at once: centred, and scaled to a mean of 1."""
    background: Scalar | None = None
    filters: tuple[Array, ...] = ()
    """For each axis its blur and shear: a real matrix, or a complex factor on the spectrum. See `with_filters`."""

    @property
    def is_ideal(self) -> bool:
        """Whether it reads the light as it is."""
        return not jax.tree.leaves(self)

    @property
    def mixes_frames(self) -> bool:
        """Whether its reading of one frame may depend on the others."""
        return bool(self.user_effects)

    @property
    def _takes_any_order(self) -> bool:
        """Whether any pixel may count as the origin, and any axis as the first."""
        return self.rotation is None and not self.user_effects

    def with_filters(self, pattern_shape: Shape, propagator: Propagator) -> "Detector":
        """Return the detector with its tables."""
        if self.blur is None and self.rotation is None:
            return self
        shape = (1, *pattern_shape)
        shape = propagator.arrange(np.zeros(shape, bool)).shape if self._takes_any_order else shape
        return dataclasses.replace(self, filters=tuple(self._filter(shape, axis) for axis in range(1, len(shape))))

    def read(self, light: Readings, propagator: Propagator, mesh: Mesh | None = None) -> Readings:
        """Return the intensities for the light in each pixel, both in the propagator's order of pixels."""
        if self.is_ideal:
            return light
        mesh = None if self.mixes_frames else mesh
        if self._takes_any_order:
            return each_pattern(mesh, Detector._read, self, light)
        return propagator.arrange(each_pattern(mesh, Detector._read, self, propagator.restore(light)))

    def contrast(self, mean_intensity: Scalar) -> Scalar:
        """Return the share of the speckle's contrast that it leaves. Less hides a wrong image better."""
        contrast = xp.ones_like(mean_intensity)
        if self.background is not None:
            contrast = contrast * xp.clip(1 - self.background / mean_intensity, 0, 1) ** 2
        if self.blur is not None:
            contrast = contrast * xp.exp(-2 * (np.pi * _FINE_FRINGES * self.blur) ** 2)
        return contrast

    def _read(self, light: Readings) -> Readings:
        axes = tuple(range(1, light.ndim))
        for axis, table in enumerate(self.filters, 1):
            light = _filtered(light, table, axis)
        if self.user_effects:
            mean = xp.mean(light)
            light = xp.fft.fftshift(light, axes) / mean
            for effect in self.user_effects:
                light = effect(light)
            light = mean * xp.fft.ifftshift(light, axes)
        return light if self.background is None else light + self.background

    def _filter(self, shape: Shape, axis: int) -> Array:
        """Blur along one axis, and shear along it: two shears make a small rotation. The frames count as periodic."""
        real, side = jax.tree.leaves((self.blur, self.rotation))[0].dtype, shape[axis]

        def on_axis(values: Array | np.ndarray, which: int) -> Array:
            return xp.reshape(values, [-1 if index == which else 1 for index in range(len(shape))])

        frequency = np.fft.rfftfreq(side).astype(real)
        passed = self._transfer(frequency)
        if self.rotation is None:
            if side > _MATRIX_SIDE:
                return on_axis(passed + 0j, axis)
            return xp.fft.irfft(passed, side)[np.subtract.outer(np.arange(side), np.arange(side)) % side]
        other = 3 - axis
        offset = on_axis(np.fft.fftfreq(shape[other], 1 / shape[other]).astype(real), other)
        return scale(turns((other - axis) * self.rotation * offset * on_axis(frequency, axis)), on_axis(passed, axis))

    def _transfer(self, frequency: np.ndarray) -> Float[Array, " frequency"]:
        """Return the share of each frequency that the blur passes."""
        if self.blur is None:
            return xp.ones_like(frequency)
        whole = 0 if self.blur_shape is None else self.blur_shape
        passed = xp.exp(-2 * (np.pi * self.blur * frequency) ** 2 * (1 - whole))
        if self.blur_shape is None:
            return passed
        cosines = np.cos(2 * np.pi * np.outer(frequency, np.arange(-KERNEL_RADIUS, KERNEL_RADIUS + 1)))
        kernel = gaussian_on_pixels(self.blur * root(self.blur_shape))
        return passed * (cosines.astype(frequency.dtype) * kernel[None]).sum(axis=1)


def _filtered(light: Readings, table: Array, axis: int) -> Readings:
    if xp.iscomplexobj(table):
        return xp.fft.irfft(xp.fft.rfft(light, axis=axis) * table, light.shape[axis], axis=axis)
    return xp.moveaxis(einsum("...k,ak->...a", xp.moveaxis(light, axis, -1), table), -1, axis)


def gaussian_on_pixels(sigma: Scalar) -> Float[Array, " offset"]:
    """Return the weights of a Gaussian on whole pixels, out to `KERNEL_RADIUS`."""
    offsets = np.arange(-KERNEL_RADIUS, KERNEL_RADIUS + 1).astype(sigma.dtype)
    weights = xp.exp(-(offsets**2) / (2 * xp.maximum(sigma, 0.05) ** 2))
    return weights / weights.sum()
