"""What a detector reads of the light that falls on it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from pumjax._core.arithmetic import einsum, root, scale, turns
from pumjax._core.shapes import Readings, Scalar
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

    @property
    def is_ideal(self) -> bool:
        """Whether it reads the light as it is."""
        return not jax.tree.leaves(self)

    @property
    def mixes_frames(self) -> bool:
        """Whether its reading of one frame may depend on the others."""
        return bool(self.user_effects)

    def read(self, light: Readings, propagator: Propagator, mesh: Mesh | None = None) -> Readings:
        """Return the intensities for the light in each pixel, both in the propagator's order of pixels."""
        if self.is_ideal:
            return light
        mesh = None if self.mixes_frames else mesh
        if self.rotation is None and not self.user_effects:  # Any pixel may then count as the origin.
            return each_pattern(mesh, Detector._read, self, light)
        return propagator.arrange(each_pattern(mesh, Detector._read, self, propagator.restore(light)))

    def contrast(self, mean_intensity: Scalar) -> Scalar:
        """Return the share of the speckle's contrast that it leaves. Less hides a wrong image better."""
        contrast = jnp.ones_like(mean_intensity)
        if self.background is not None:
            contrast *= jnp.clip(1 - self.background / mean_intensity, 0, 1) ** 2
        if self.blur is not None:
            contrast *= jnp.exp(-2 * (np.pi * _FINE_FRINGES * self.blur) ** 2)
        return contrast

    def _read(self, light: Readings) -> Readings:
        axes = tuple(range(1, light.ndim))
        if self.blur is not None or self.rotation is not None:
            for axis in axes:
                light = self._blur_and_shear(light, axis)
        if self.user_effects:
            mean = jnp.mean(light)
            light = jnp.fft.fftshift(light, axes) / mean
            for effect in self.user_effects:
                light = effect(light)
            light = mean * jnp.fft.ifftshift(light, axes)
        return light if self.background is None else light + self.background

    def _blur_and_shear(self, light: Readings, axis: int) -> Readings:
        """Blur along one axis, and shear along it: two shears make a small rotation. The frames count as periodic."""
        real, side = light.dtype, light.shape[axis]

        def on_axis(values: Array | np.ndarray, which: int) -> Array:
            return jnp.reshape(values, [-1 if index == which else 1 for index in range(light.ndim)])

        frequency = np.fft.rfftfreq(side).astype(real)
        passed = self._transfer(frequency)
        if self.rotation is None and side <= _MATRIX_SIDE:
            matrix = jnp.fft.irfft(passed, side)[np.subtract.outer(np.arange(side), np.arange(side)) % side]
            return jnp.moveaxis(einsum("...k,ak->...a", jnp.moveaxis(light, axis, -1), matrix), -1, axis)
        spectrum = scale(jnp.fft.rfft(light, axis=axis), on_axis(passed, axis))
        if self.rotation is not None:
            other = 3 - axis
            offset = on_axis(np.fft.fftfreq(light.shape[other], 1 / light.shape[other]).astype(real), other)
            spectrum *= turns((other - axis) * self.rotation * offset * on_axis(frequency, axis))
        return jnp.fft.irfft(spectrum, side, axis=axis)

    def _transfer(self, frequency: np.ndarray) -> Float[Array, " frequency"]:
        """Return the share of each frequency that the blur passes."""
        if self.blur is None:
            return jnp.ones_like(frequency)
        whole = 0 if self.blur_shape is None else self.blur_shape
        passed = jnp.exp(-2 * (np.pi * self.blur * frequency) ** 2 * (1 - whole))
        if self.blur_shape is None:
            return passed
        cosines = np.cos(2 * np.pi * np.outer(frequency, np.arange(-KERNEL_RADIUS, KERNEL_RADIUS + 1)))
        kernel = gaussian_on_pixels(self.blur * root(self.blur_shape))
        return passed * einsum("fk,k->f", cosines.astype(frequency.dtype), kernel)


def gaussian_on_pixels(sigma: Scalar) -> Float[Array, " offset"]:
    """Return the weights of a Gaussian on whole pixels, out to `KERNEL_RADIUS`."""
    offsets = np.arange(-KERNEL_RADIUS, KERNEL_RADIUS + 1).astype(sigma.dtype)
    weights = jnp.exp(-(offsets**2) / (2 * jnp.maximum(sigma, 0.05) ** 2))
    return weights / weights.sum()
